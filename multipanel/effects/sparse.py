"""The reduced system of badly connected data, such as workers and firms, as a graph.

An intercept term's own block of S is the Laplacian of the graph in which the lead's groups link
the term's levels, as workers who move link firms. These kernels have no NumPy twin, so small data
reach them only when diagonal preconditioning has proved slow.
"""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.effects.iterative import diagonal_preconditioner
from multipanel.effects.system import ReducedSystem
from multipanel.kernels.runtime import run_aside, tick

SAMPLED_ROWS = 2_500
WIDEST_BORDER = 48


def graph_terms(system: ReducedSystem, fewest_levels: int) -> list[int]:
    """The positions of the terms whose block is a large graph."""
    if not system.rows.lead.has_intercept:
        return []
    return [
        at
        for at, (term, basis) in enumerate(zip(system.rows.others, system.bases, strict=True))
        if term.has_intercept
        and term.n_levels >= fewest_levels
        and isinstance(basis.penalty, float)
    ]


def link_share(system: ReducedSystem, at: int) -> float:
    """Roughly, the share of rows that bring a term's new level to their group of the lead."""
    rows, term = system.rows, system.rows.others[at]
    lead_codes, links, seen = rows.lead_codes(), 0, 0
    for first in range(0, rows.n_rows, max(rows.n_rows // 8, SAMPLED_ROWS)):
        groups = lead_codes[first : first + SAMPLED_ROWS].astype(np.int64)
        cells = np.sort(groups * term.n_levels + term.codes[first : first + SAMPLED_ROWS])
        links += int(np.count_nonzero(np.diff(cells)) - np.count_nonzero(np.diff(groups)))
        seen += len(cells)
    return links / seen


class ExplicitMatrix:
    """S as one term's graph, bordered by the dense columns of the small terms, such as years.

    A product then costs as much as the links between levels, which are far fewer than the rows.
    """

    def __init__(self, system: ReducedSystem, at: int, graph: tuple[Codes, Floats, Floats]) -> None:
        self._span = system.spans[at]
        self._ends, self._strengths, excess = graph
        self._diagonal = excess + float(system.bases[at].penalty)
        self._small = np.delete(np.arange(system.size), self._span)
        self._border = np.empty((system.size, len(self._small)))
        for columns, width in system.panels(len(self._small)):
            units, used = np.zeros((system.size, width)), np.arange(columns.stop - columns.start)
            units[self._small[columns], used] = 1.0
            self._border[:, columns] = system.product(units)[:, used]

    @classmethod
    def of(cls, system: ReducedSystem, at: int) -> ExplicitMatrix | None:
        """None unless the other terms are small and the graph is sparse."""
        from multipanel.kernels import laplacian

        rows, term = system.rows, system.rows.others[at]
        border = system.size - term.n_levels
        if (
            rows.lead.slopes is not None
            or term.slopes is not None
            or border > WIDEST_BORDER
            or border * system.size > rows.n_rows
        ):
            return None
        ends, strengths, excess, is_whole = run_aside(
            laplacian.link_levels,
            rows.starts,
            term.codes,
            system.weights,
            float(system.lead.penalty),
            term.n_levels,
        )
        return cls(system, at, (ends, strengths, excess)) if is_whole else None

    def product(self, panel: Floats) -> Floats:
        from multipanel.kernels import laplacian

        result = np.empty(panel.shape)
        wide, small = self._span, self._small
        laplacian.graph_product(
            self._ends, self._strengths, self._diagonal, panel[wide], result[wide]
        )
        across = laplacian.border_product(
            self._border[wide], panel[small], panel[wide], result[wide]
        )
        result[small] = across + self._border[small] @ panel[small]
        tick("absorbing effects")
        return result


class GraphPreconditioner:
    """Nearly inverts the blocks of the terms at ``positions``, and is diagonal for the others."""

    def __init__(self, system: ReducedSystem, positions: list[int]) -> None:
        from multipanel.kernels import laplacian

        self._diagonal = diagonal_preconditioner(system)
        self._factors = []
        lead_penalty = system.lead.penalty if isinstance(system.lead.penalty, float) else 0.0
        for at in positions:
            term, basis = system.rows.others[at], system.bases[at]
            ends, strengths = run_aside(
                laplacian.eliminate_groups,
                system.rows.starts,
                term.codes,
                system.weights,
                lead_penalty,
                term.n_levels,
            )
            tick("preconditioning")
            if basis.is_penalised:
                levels = np.arange(term.n_levels, dtype=np.int32)
                to_ground = np.column_stack([levels, np.full_like(levels, term.n_levels)])
                ends = np.concatenate([ends, to_ground])
                strengths = np.concatenate([strengths, np.full(term.n_levels, basis.penalty)])
            factor = run_aside(laplacian.factorize, ends, strengths, term.n_levels)
            intercepts = slice(system.spans[at].start, system.spans[at].start + term.n_levels)
            # Among slopes, the intercept's column has been scaled to length 1.
            scale = None if basis.transform is None else 1 / basis.transform[:, 0, :1]
            self._factors.append((intercepts, scale, factor))

    def __call__(self, residual: Floats) -> Floats:
        from multipanel.kernels import laplacian

        result = self._diagonal(residual)
        for span, scale, factor in self._factors:
            result[span] = residual[span] if scale is None else residual[span] * scale
            laplacian.substitute(*factor, result[span])
            if scale is not None:
                result[span] *= scale
        return result
