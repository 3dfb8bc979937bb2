"""The units' own columns and one small set of intercepts, absorbed through the matrix D'MD.

It answers as the engine's ``Absorber`` does, but reuses the units' bases, and is direct.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from multipanel.arrays import Floats, probe_generator
from multipanel.effects import Rank, Solution, Stopping, Term
from multipanel.estimators.slopes.batches import UnitBasis
from multipanel.kernels import operations

MOST_PERIODS = 500
MOST_CELLS_PER_ROW = 4
# The units' columns hold a combination of the periods if they leave less than this share of it.
LEAST_LEFT = 1e-10


def suits(basis: UnitBasis, terms: Sequence[Term]) -> bool:
    """Whether a table of all units and periods is about as small as the data."""
    if len(terms) != 1 or terms[0].slopes is not None or terms[0].n_levels > MOST_PERIODS:
        return False
    cells = len(basis.units) * terms[0].n_levels
    return cells <= min(MOST_CELLS_PER_ROW * len(basis.loadings), 2**31 - 1)


class PeriodAbsorber:
    """Coefficients come for the units' loadings, and then for the periods."""

    def __init__(self, basis: UnitBasis, periods: Term) -> None:
        self.basis, self.periods = basis, periods
        count, n_units = periods.n_levels, len(basis.units)
        cells = basis.units.codes * np.int32(count) + periods.codes
        links = np.empty((n_units, basis.loadings.shape[1], count))
        for k, loading in enumerate(basis.loadings.T):
            links[:, k] = operations.level_sums(cells, n_units * count, loading).reshape(-1, count)
        self._links = links.reshape(-1, count)
        scales = periods.counts**-0.5
        reduced = np.eye(count) - operations.gram(self._links, None) * np.outer(scales, scales)
        values, vectors = np.linalg.eigh(reduced)
        is_left, vectors = values > LEAST_LEFT, vectors * scales[:, None]
        self._inverse = vectors[:, is_left] / values[is_left] @ vectors[:, is_left].T
        self._null = vectors[:, ~is_left] / np.linalg.norm(vectors[:, ~is_left], axis=0)
        self.rank = Rank(int(np.count_nonzero(basis.is_new) + is_left.sum()))

    def absorb(self, values: Floats, stopping: Stopping) -> Solution:
        coordinates = self.basis.coordinates(values)
        left = self.basis.residuals(values, coordinates)
        sums = operations.group_sums(self.periods.codes, self.periods.n_levels, left)
        return self._finish(values, coordinates, self._inverse @ sums)

    def solve(self, rhs: Sequence[Floats], stopping: Stopping) -> Solution:
        own, sums = rhs
        effects = self._inverse @ (sums[:, 0] - self._links.T @ own.reshape(-1, own.shape[2]))
        return self._finish(0.0, own, effects)

    def null_vectors(self, count: int) -> tuple[Floats, ...]:
        effects = self._null @ probe_generator().standard_normal((self._null.shape[1], count))
        return self._held(-effects), effects[:, None]

    def _held(self, effects: Floats) -> Floats:
        """The coordinates of the periods' effects in each unit."""
        return (self._links @ effects).reshape(len(self.basis.units), -1, effects.shape[1])

    def _finish(self, values: Floats | float, coordinates: Floats, effects: Floats) -> Solution:
        own = coordinates - self._held(effects)
        fitted = self.basis.units.combine(self.basis.loadings, own)
        fitted += operations.take_rows(effects, self.periods.codes)
        return Solution(np.subtract(values, fitted, out=fitted), (own, effects[:, None]), 0, True)
