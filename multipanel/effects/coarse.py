"""A preconditioner for the directions that only the penalties determine.

Two terms that share an index can trade any function of it without changing the fit. Under small
penalties those trades are nearly free, and diagonal steps find them slowly. There is one for each
connected component of two terms, and its curvature is known, so it gets a step of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.effects.iterative import Operator, diagonal_preconditioner
from multipanel.effects.rank import LevelGraph
from multipanel.effects.system import ReducedSystem
from multipanel.effects.terms import Arrangement
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class _Trades:
    """``sides`` holds each term's rows of a panel, its levels' components, and its sign."""

    sides: list[tuple[slice, Codes, float]]
    curvature: Floats


def coarse_preconditioner(system: ReducedSystem) -> Operator:
    """The diagonal preconditioner, plus a step for each trade between intercept terms."""
    diagonal, trades = diagonal_preconditioner(system), list(_find_trades(system))

    def apply(residual: Floats) -> Floats:
        result = diagonal(residual)
        for trade in trades:
            steps = np.zeros((len(trade.curvature), residual.shape[1]))
            for span, components, sign in trade.sides:
                steps += sign * operations.group_sums(components, len(steps), residual[span])
            steps /= trade.curvature[:, None]
            for span, components, sign in trade.sides:
                result[span] += (sign * steps).take(components, axis=0)
        return result

    return apply


def _find_trades(system: ReducedSystem) -> Iterator[_Trades]:
    rows = system.rows
    ridges = {
        at: float(system.bases[at].penalty)
        for at, term in enumerate(rows.others)
        if term.slopes is None
    }
    if rows.lead.slopes is None:
        lead_ridge = float(system.lead.penalty)
        for at in [at for at, ridge in ridges.items() if ridge or lead_ridge]:
            of_lead, of_term = _components(rows, at)
            resistance = lead_ridge * (1 - lead_ridge * system.lead.inverse[:, 0])
            curvature = np.bincount(of_lead, resistance) + ridges[at] * np.bincount(of_term)
            if curvature.min() > 0:
                yield _Trades([(system.spans[at], of_term, 1.0)], curvature)
    for one, other in combinations(ridges, 2):
        if ridges[one] or ridges[other]:
            first, second = _components(Arrangement([rows.others[one], rows.others[other]]), 0)
            curvature = ridges[one] * np.bincount(first) + ridges[other] * np.bincount(second)
            yield _Trades(
                [(system.spans[one], first, 1.0), (system.spans[other], second, -1.0)], curvature
            )


def _components(rows: Arrangement, at: int) -> tuple[Codes, Codes]:
    """The component of each level of the lead, and of one other term."""
    of_term = np.unique(LevelGraph(rows, [at]).classes, return_inverse=True)[1].astype(np.int32)
    return of_term[rows.others[at].codes[rows.starts[:-1]]], of_term
