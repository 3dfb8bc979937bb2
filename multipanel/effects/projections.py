"""Traces and diagonals of the projection off a set of fixed terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.absorber import DENSE_IF_SLOW, Absorber
from multipanel.effects.dense import DENSE_CELLS, Columns, as_dense, crosstab
from multipanel.effects.grid import find_grid
from multipanel.effects.iterative import Stopping
from multipanel.effects.terms import Term
from multipanel.errors import LimitError
from multipanel.kernels.runtime import run_blocks, tick

MOST_PROBES = 32
NOISE_SHARE = 1 / 64
EXACT_TRACE_WORK = 5e10
LEVERAGE_LEVELS = 10_000
LEVERAGE_WORK = 1e11


def residual_trace(absorber: Absorber, term: Term, rng: np.random.Generator) -> tuple[float, bool]:
    """tr(Z'WMZ) for the dummies Z of ``term``, and whether it is exact.

    Where the exact trace is too dear, the part that is due to the terms after the lead is a mean
    over random vectors of signs (Hutchinson, 1990).
    """
    system, n_rows = absorber.system, absorber.rows.n_rows
    if absorber.grid is not None and (grid := find_grid([*absorber.solved_terms, term])):
        return n_rows / term.n_levels * grid.rank([term], beyond=absorber.solved_terms), True
    term = absorber.rows.sort_term(term)
    total = n_rows if system.weights is None else float(system.weights.sum())
    total -= _lead_trace(absorber, term)
    if not system.size:
        return total, True
    if system.size <= DENSE_IF_SLOW and system.size**2 * term.n_levels <= EXACT_TRACE_WORK:
        return total - _reduced_trace(absorber, term), True
    return total - _probed_trace(absorber, term, total, rng), False


def _lead_trace(absorber: Absorber, term: Term) -> float:
    system = absorber.system
    if system.lead.loadings is not None:
        links = crosstab(Columns.of_lead(system), _columns(term), system.weights)
        return float((links * links).sum())
    return float(np.sum(cell_squares(absorber, term) * system.lead.inverse[:, 0]))


def cell_squares(absorber: Absorber, term: Term) -> Floats:
    """Per level of the lead, the sum of the squared weights of its cells with a sorted term."""
    system, starts = absorber.system, absorber.rows.starts
    squares = run_blocks(
        lambda groups: system.kernels.cell_squares(
            starts[groups.start : groups.stop + 1], term.codes, system.weights, term.n_levels
        ),
        absorber.rows.blocks,
    )
    return np.concatenate(squares)


def _reduced_trace(absorber: Absorber, term: Term) -> float:
    system = absorber.system
    lead, others, own = Columns.of_lead(system), Columns.of_others(system), _columns(term)
    direct = crosstab(own, others, system.weights)
    to_lead = crosstab(own, lead, system.weights)
    from_lead = crosstab(lead, others, system.weights) * system.lead.inverse.T.reshape(-1, 1)
    total, step = 0.0, DENSE_CELLS // system.size + 1
    for first in range(0, term.n_levels, step):
        levels = slice(first, min(first + step, term.n_levels))
        reduced = as_dense(direct[levels]) - as_dense(to_lead[levels] @ from_lead)
        total += absorber.factor().quadratic(reduced.T)
        tick("computing traces")
    return total


def _probed_trace(absorber: Absorber, term: Term, upper: float, rng: np.random.Generator) -> float:
    """The part of ``upper`` that the terms after the lead take, from as few probes as will do."""
    system, total, used = absorber.system, 0.0, 0
    # The error of a quadratic form is the square of the solver's.
    stopping = Stopping(tol=1e-3)
    heaviest = float(term.level_weights(system.weights).max())
    while used < MOST_PROBES:
        signs = rng.choice([-1.0, 1.0], (term.n_levels, 4))
        rhs, squares = system.reduce_effects(term.codes, signs), np.full((3, 4), upper)
        total += float(np.sum(rhs * absorber.solve_reduced(rhs.copy(), squares, stopping)[0]))
        used += 4
        # Half of: a bound on the probes' variance, and one below the sampling variance of a
        # quadratic form with this trace.
        noise, sampling = heaviest * total / used**2, (upper - total / used) ** 2 / term.n_levels
        if noise <= NOISE_SHARE * sampling:
            break
    return total / used


def _columns(term: Term) -> Columns:
    return Columns((term.codes,), (0,), None, term.n_levels)


def leverage(absorber: Absorber) -> Floats:
    """The diagonal of D (D'WD)⁻ D'; times a row's weight, it is the row's leverage."""
    system, rows = absorber.system, absorber.rows
    if absorber.grid is not None:
        return np.full(rows.n_rows, absorber.rank.value / rows.n_rows)
    if system.size > LEVERAGE_LEVELS or system.size * rows.n_rows > LEVERAGE_WORK:
        raise LimitError(
            f"HC2 and HC3 need each row's exact leverage, which is out of reach for "
            f"{rows.n_rows:,} rows with {system.size:,} effects beside the largest term. "
            "Use cov_type='HC1' or cluster=."
        )
    if system.lead.loadings is None:
        diagonal = system.lead.inverse[:, 0].repeat(rows.lead.counts)
    else:
        diagonal = np.square(system.lead.loadings).sum(axis=1)
    for fitted, *_ in _root_panels(absorber):
        diagonal += np.einsum("ij,ij->i", fitted, fitted)
    return rows.unsort(diagonal[:, None])[:, 0]


def inverse_root_panels(absorber: Absorber) -> Iterator[list[Floats]]:
    """Coefficients, by term, whose outer products add up to (D'WD + Λ)⁻ less the lead's own."""
    for _, means, panel in _root_panels(absorber):
        width = panel.shape[1]
        found = dict(zip(absorber.order, absorber.system.unpack(means, panel, width), strict=True))
        yield [
            found[at] if at in found else np.zeros((term.n_levels, term.depth, width))
            for at, term in enumerate(absorber.terms)
        ]


def _root_panels(absorber: Absorber) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For columns of a root of S⁻: the fit, the lead's coefficients, and the columns."""
    system = absorber.system
    root = absorber.factor().inverse_root() if system.size else np.zeros((0, 0))
    for columns, width in system.panels(root.shape[1]):
        panel, fitted = np.zeros((system.size, width)), np.empty((absorber.rows.n_rows, width))
        panel[:, : columns.stop - columns.start] = root[:, columns]
        means = np.zeros((*system.lead.inverse.shape, width))
        system.finish(None, 0, panel, means, fitted)
        yield fitted, means, panel
