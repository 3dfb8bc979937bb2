"""Preconditioned conjugate gradients on the reduced system."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.system import ReducedSystem
from multipanel.kernels.runtime import tick

Preconditioner = Callable[[Floats], Floats]

SAMPLED_ROWS = 20_000


@dataclass(frozen=True, slots=True)
class Stopping:
    """Stop once the normal equations' residual is below ``tol`` times the absorbed column."""

    tol: float = 1e-8
    maxiter: int = 10_000


class ConjugateGradients:
    """The state of one panel's iteration. Each column steps, and stops, on its own.

    ``squares`` are the sums that the sweep for the right-hand side gave. They set the scale, so no
    tolerance is absolute, and a column is held to what is *left* of it, so large effects cost no
    accuracy.
    """

    def __init__(
        self, system: ReducedSystem, rhs: Floats, squares: Floats, start: Floats | None
    ) -> None:
        self._system = system
        self.solution = np.zeros(rhs.shape) if start is None else start
        self._residual = rhs if start is None else rhs - system.product(start)
        before, after, across = squares
        self._left = across if system.lead.is_penalised else after
        if start is not None:
            self._left = self._left - system.kernels.column_dots(start, rhs + self._residual)
        self._rounding = np.maximum(1e-26 * after, 1e-30 * before)
        self._active = np.ones(rhs.shape[1], bool)
        self.iterations = 0

    def run(self, precondition: Preconditioner, tol: float, until: int) -> bool:
        """Iterate until convergence, which it reports, or until iteration number ``until``."""
        dots, blend = self._system.kernels.column_dots, self._system.kernels.blend
        ones = np.ones(len(self._active))
        direction = precondition(self._residual)
        size = dots(self._residual, direction)
        while True:
            self._active &= size > np.maximum(tol**2 * self._left, self._rounding)
            if not self._active.any() or self.iterations >= until:
                return not self._active.any()
            self.iterations += 1
            image = self._system.product(direction)
            curvature = dots(direction, image)
            self._active &= curvature > 0
            step = np.divide(size, curvature, out=np.zeros(len(size)), where=self._active)
            blend(ones, self.solution, step, direction)
            blend(ones, self._residual, -step, image)
            self._left = self._left - step * size
            preconditioned = precondition(self._residual)
            size, previous = dots(self._residual, preconditioned), size
            # Near rounding level a singular system starts to drift: stop at the first rise.
            self._active &= (size < previous) | (previous > 1e5 * self._rounding)
            carry = np.divide(size, previous, out=np.zeros(len(size)), where=self._active)
            blend(carry, direction, ones, preconditioned)


def diagonal_preconditioner(system: ReducedSystem) -> Preconditioner:
    """Divide by each level's weight. For slopes that is the inverse of the level's block."""

    def apply(residual: Floats) -> Floats:
        result = np.empty(residual.shape)
        system.kernels.scale_rows(system.inverse, residual, result)
        return result

    return apply


class GraphPreconditioner:
    """For badly connected data: nearly invert each intercept term's own block of S.

    That block is the Laplacian of the graph in which the lead's groups link the term's levels, as
    workers who move link firms.
    """

    def __init__(self, system: ReducedSystem, positions: list[int]) -> None:
        from multipanel.kernels import laplacian

        self._system = system
        self._factors = []
        lead_penalty = system.lead.penalty if isinstance(system.lead.penalty, float) else 0.0
        for at in positions:
            term, basis = system.rows.others[at], system.bases[at]
            ends, strengths = laplacian.eliminate_groups(
                system.rows.starts, term.codes, system.weights, lead_penalty, term.n_levels
            )
            tick("preconditioning")
            if basis.is_penalised:
                levels = np.arange(term.n_levels, dtype=np.int32)
                to_ground = np.column_stack([levels, np.full_like(levels, term.n_levels)])
                ends = np.concatenate([ends, to_ground])
                strengths = np.concatenate([strengths, np.full(term.n_levels, basis.penalty)])
            factor = laplacian.factorize(ends, strengths, term.n_levels)
            self._factors.append((system.spans[at], factor))
            tick("preconditioning")

    def __call__(self, residual: Floats) -> Floats:
        from multipanel.kernels import laplacian

        result = diagonal_preconditioner(self._system)(residual)
        for span, factor in self._factors:
            result[span] = residual[span]
            laplacian.substitute(*factor, result[span])
        return result


def graph_terms(system: ReducedSystem, fewest_levels: int) -> list[int]:
    """The positions of the terms that a ``GraphPreconditioner`` can serve."""
    if not system.rows.lead.has_intercept:
        return []
    return [
        at
        for at, term in enumerate(system.rows.others)
        if term.slopes is None and term.n_levels >= fewest_levels
    ]


def link_share(system: ReducedSystem, at: int) -> float:
    """Roughly, the share of rows that bring a term's new level to their group of the lead."""
    rows = system.rows
    codes, lead_codes = rows.others[at].codes, rows.lead_codes()
    stride = max(rows.n_rows // 8, SAMPLED_ROWS)
    links = seen = 0
    for first in range(0, rows.n_rows, stride):
        sample = slice(first, first + SAMPLED_ROWS // 8)
        groups = lead_codes[sample].astype(np.int64)
        cells = np.sort(groups * rows.others[at].n_levels + codes[sample])
        links += int(np.count_nonzero(np.diff(cells)) - np.count_nonzero(np.diff(groups)))
        seen += len(cells)
    return links / seen
