"""Common factors of the regressors, by principal components on a panel that may have holes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.layout import Factor
from multipanel.effects import Stopping
from multipanel.errors import DataError
from multipanel.estimators.slopes.batches import UnitBasis
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick

MOST_FACTORS = 8
# The count compares sums of squares, which settle long before the factors do.
COUNTING = Stopping(tol=1e-3, maxiter=30)


@dataclass(frozen=True, eq=False)
class Components:
    """``values`` has a row for each period, and orthonormal columns."""

    values: Floats
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Series:
    """Columns that are net of the units' ``nuisance``, with at most one row per unit and period."""

    values: Floats
    nuisance: UnitBasis
    periods: Factor

    @property
    def is_balanced(self) -> bool:
        return len(self.values) == len(self.nuisance.units) * self.periods.n_levels

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        """Of Σ XX' over the units, with zeros in the holes. The largest come first."""
        units, count = self.nuisance.units, self.periods.n_levels
        check_memory(
            8.0 * count * (len(units) + 4 * count),
            f"Factors of {len(units):,} units over {count:,} periods",
            "Use longer periods, or rank=0.",
        )
        table, products = np.zeros((len(units), count)), np.zeros((count, count))
        for column in self.values.T:
            table[units.codes, self.periods.codes] = column
            products += table.T @ table
        values, vectors = np.linalg.eigh(products)
        return values[::-1], vectors[:, ::-1]

    def basis(self, factors: Floats) -> UnitBasis:
        """Each unit's nuisance columns, and then its own rows of the factors."""
        columns = np.hstack([self.nuisance.loadings, factors[self.periods.codes]])
        return self.nuisance.units.basis(columns)

    def components(self, rank: int, stopping: Stopping) -> Components:
        """With holes, least squares on the cells that there are, by turns in loadings and factors.

        The loadings are fitted beside the nuisance columns, since a factor's mean differs between
        units that are seen in different periods.
        """
        factors = self._eigen[1][:, :rank]
        if self.is_balanced:
            return Components(factors)
        least = stopping.tol**2 * np.square(self.values).sum()
        for _ in range(stopping.maxiter):
            step, gain = self._step(factors)
            if gain <= least:
                return Components(factors)
            factors = np.linalg.qr(factors + step)[0]
            tick("estimating factors")
        return Components(factors, converged=False)

    def _step(self, factors: Floats) -> tuple[Floats, float]:
        """The change that is best at the present loadings, and the fall in the sum of squares."""
        basis, (count, rank) = self.basis(factors), factors.shape
        coordinates, units, codes = basis.coordinates(self.values), basis.units, self.periods.codes
        loadings = basis.coefficients(coordinates)[:, -rank:]
        scores = units.combine(basis.residuals(self.values, coordinates), loadings.mT)
        gradient = operations.group_sums(codes, count, scores)
        squares = (loadings @ loadings.mT).reshape(len(units), -1)
        normal = operations.group_sums(codes, count, squares[units.codes]).reshape(-1, rank, rank)
        step = (np.linalg.pinv(normal, hermitian=True) @ gradient[..., None])[..., 0]
        return step, float(np.sum(step * gradient))

    def count(self) -> tuple[int, int]:
        """The number of factors with the largest ratio of successive eigenvalues, and its limit.

        With holes, the fall in the sum of squares by each further factor stands for its eigenvalue.
        """
        units = self.nuisance.units
        length = int(np.median(units.counts - self.nuisance.rank()))
        limit = min(MOST_FACTORS, (min(length, len(units) * self.values.shape[1]) - 1) // 2)
        if limit < 1:
            raise DataError("The panel is too small to count its factors. Give rank= as a number.")
        sizes = self._eigen[0][: limit + 1]
        if not self.is_balanced:
            fits = (self.components(rank, COUNTING).values for rank in range(1, limit + 2))
            left = [np.square(self.basis(fit).residuals(self.values)).sum() for fit in fits]
            sizes = -np.diff([np.square(self.values).sum(), *left])
        sizes = sizes.clip(min=1e-14 * sizes.max())
        return int(np.argmax(sizes[:-1] / sizes[1:])) + 1, limit
