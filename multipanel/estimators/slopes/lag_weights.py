"""Instrumental variables of many units, with first stages averaged over nested instruments.

The weights minimise an approximate mean squared error (Kuersteiner and Okui, 2010).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.estimators.slopes.batches import UnitBasis, Units

# Instruments that explain less than this share of a regressor's length do not move it.
LEAST_RELEVANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Projected:
    """Each unit's regressors and outcome in the ``coordinates`` of its orthonormal instruments.

    ``left`` holds the cross-products of what the instruments leave of them, ``is_new`` marks the
    independent instruments, and ``free`` counts the rows net of the effects. Candidate j has the
    instruments before ``ends[j]``.
    """

    coordinates: Floats
    left: Floats
    is_new: Mask
    free: Ints
    ends: Ints

    @classmethod
    def of(cls, instruments: UnitBasis, values: Floats, free: Ints, ends: Ints) -> Projected:
        coordinates = instruments.coordinates(values)
        left = instruments.residuals(values, coordinates)
        products = instruments.units.products(left, left)
        return cls(coordinates, products, instruments.is_new, free, ends)

    @property
    def sizes(self) -> Ints:
        """By unit and candidate, the number of independent instruments."""
        sizes: Ints = np.cumsum(self.is_new.astype(np.int64), axis=1)[:, self.ends - 1]
        return sizes

    def beyond(self, squares: Floats) -> Floats:
        """By unit and candidate, the sum over the instruments that the candidate lacks."""
        lacks = np.arange(squares.shape[1])[:, None] >= self.ends
        return np.asarray(squares @ lacks.astype(float))

    def column_weights(self, weights: Floats) -> Floats:
        """An instrument has the weight of all the candidates that hold it."""
        holds = np.arange(self.is_new.shape[1]) < self.ends[:, None]
        return np.asarray(weights @ holds.astype(float))

    def _regression(self, column_weights: Floats) -> tuple[UnitBasis, Floats]:
        n_units, length, width = self.coordinates.shape
        rows = (self.coordinates * np.sqrt(column_weights)[..., None]).reshape(-1, width)
        return Units.equal(n_units, length).basis(rows[:, :-1]), rows[:, -1:]

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        """θ = (A' diag(a) A)⁻¹A' diag(a) c for these candidates' weights, and that inverse."""
        basis, outcome = self._regression(self.column_weights(weights))
        params = basis.coefficients(basis.coordinates(outcome))[:, :, 0]
        return params, basis.transform @ basis.transform.mT

    def unidentified(self) -> Mask:
        """Whether the smallest candidate leaves a unit's coefficients open."""
        first = np.eye(len(self.ends))[np.zeros(len(self.free), int)]
        pivots = self._regression(self.column_weights(first))[0].pivots
        squares = np.square(self.coordinates).sum(axis=1) + self.left.diagonal(axis1=1, axis2=2)
        is_open = (pivots == 0) | (pivots * np.sqrt(squares[:, :-1]) * LEAST_RELEVANCE > 1)
        return np.asarray(is_open.any(axis=1))

    def first_stage(self, columns: list[int], n_included: int) -> Floats:
        """By unit, each of these regressors' F statistic of all excluded instruments."""
        count = self.sizes[:, -1:]
        explained = np.square(self.coordinates[:, n_included:, columns]).sum(axis=1)
        variance = self.left[:, columns, columns] / (self.free[:, None] - count)
        with np.errstate(divide="ignore"):
            statistics: Floats = explained / (count - n_included) / variance
        return statistics


@dataclass(frozen=True, eq=False)
class Criterion:
    """S(w) = bias (K'w)² + Σ costs C², where C is the total weight before each later candidate.

    K holds the ``sizes``. Arrays go by unit, and ``costs`` by the candidates after the first.
    """

    bias: Floats
    costs: Floats
    sizes: Ints

    @classmethod
    def of(cls, found: Projected, focus: int, endogenous: int) -> Criterion:
        """For the coefficient ``focus``, from the first stage that Mallows' rule picks."""
        sizes, free = found.sizes, found.free
        left = found.left[:, endogenous, endogenous]
        mallows = found.beyond(found.coordinates[:, :, endogenous] ** 2)
        mallows += 2 * sizes * (left / (free - sizes[:, -1]))[:, None]
        first = np.eye(len(found.ends))[mallows.argmin(axis=1)]
        params, inverse = found.solve(first)
        factors = np.zeros((len(free), params.shape[1] + 1, 2))
        factors[:, :-1, 0], factors[:, -1, 0] = -params, 1.0
        factors[:, :-1, 1] = inverse[:, focus] * free[:, None]
        inside = found.coordinates @ factors
        gains = -np.diff(found.beyond(inside[:, :, 1] ** 2), axis=1)
        inside[:, :, 1] *= 1 - found.column_weights(first)
        moments = (inside.mT @ inside + factors.mT @ found.left @ factors) / free[:, None, None]
        costs = moments[:, 0, :1].clip(min=0) * (gains - moments[:, 1, 1:] * np.diff(sizes, axis=1))
        return cls(moments[:, 0, 1] ** 2, costs, sizes)

    def select(self) -> Floats:
        """All weight on the best candidate (Donald and Newey, 2001)."""
        values = self.bias[:, None] * self.sizes**2
        values[:, :-1] += np.cumsum(self.costs[:, ::-1], axis=1)[:, ::-1]
        weights: Floats = np.eye(values.shape[1])[values.argmin(axis=1)]
        return weights

    def average(self) -> Floats:
        """The exact minimum. S is not convex in w, but it is in C², which must not fall.

        With e the isotonic fit of the costs per instrument, C = min(1, λ/e) for a λ that solves a
        concave, piecewise linear equation, and so is the largest root of its pieces.
        """
        added = np.diff(self.sizes, axis=1)
        levels = _falling_fit(self.costs, added)
        is_costly = levels > 0
        levels = np.where(is_costly, levels, 1.0)
        bias, slopes = self.bias[:, None], np.cumsum(added / levels, axis=1)
        roots = bias * self.sizes / (1 + bias * np.pad(slopes, ((0, 0), (1, 0))))
        roots[:, 1:] *= is_costly
        before = np.where(is_costly, np.minimum(roots.max(axis=1)[:, None] / levels, 1.0), 1.0)
        # A candidate that adds no instrument leaves its weight to the one before it.
        before = np.minimum.accumulate(np.where(added > 0, before, 1.0)[:, ::-1], axis=1)[:, ::-1]
        return np.diff(before, axis=1, prepend=0.0, append=1.0)


def _falling_fit(totals: Floats, weights: Ints) -> Floats:
    """Non-increasing weighted least squares to totals / weights, by the min-max formula."""
    fit = np.full(totals.shape, np.inf)
    for first in range(totals.shape[1]):
        sums, sizes = (np.cumsum(part[:, first:], axis=1) for part in (totals, weights))
        means = np.where(sizes > 0, sums / sizes.clip(min=1), np.nan)
        highest = np.fmax.accumulate(means[:, ::-1], axis=1)[:, ::-1]
        fit[:, first:] = np.fmin(fit[:, first:], highest)
    return np.where(np.isinf(fit), 0.0, fit)
