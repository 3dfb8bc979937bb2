"""Common factors of the regressors, by principal components on a panel that may have holes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.layout import Factor
from multipanel.effects import Stopping
from multipanel.errors import DataError, Note
from multipanel.estimators.slopes.batches import UnitBasis
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick

MOST_FACTORS = 8
CLEAR_RATIO = 1.5
# The count compares sums of squares, which settle long before the factors do.
COUNTING = Stopping(tol=0.03, maxiter=30)


@dataclass(frozen=True, eq=False)
class Components:
    """``values`` has a row for each period, and orthonormal columns. They leave ``squares``."""

    values: Floats
    squares: float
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

    def _table(self, column: Floats | float) -> Floats:
        """By unit and period."""
        units = self.nuisance.units
        table = np.zeros((len(units), self.periods.n_levels))
        table[units.codes, self.periods.codes] = column
        return table

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        """Of Σ XX' over the units, with zeros in the holes. The largest come first."""
        units, count = self.nuisance.units, self.periods.n_levels
        check_memory(
            8.0 * count * (len(units) + 4 * count),
            f"Factors of {len(units):,} units over {count:,} periods",
            "Use longer periods, or rank=0.",
        )
        products = np.zeros((count, count))
        for table in map(self._table, self.values.T):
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
            return Components(factors, float(self._eigen[0][rank:].sum()))
        rounding = 1e-26 * np.square(self.values).sum()
        for _ in range(stopping.maxiter):
            step, gain, squares = self._step(factors)
            if gain <= max(stopping.tol**2 * squares, rounding):
                return Components(factors, squares)
            factors = np.linalg.qr(factors + step)[0]
            tick("estimating factors")
        return Components(factors, squares, converged=False)

    def _step(self, factors: Floats) -> tuple[Floats, float, float]:
        """The best change at the present loadings, its gain, and the sum of squares before it."""
        basis, (count, rank) = self.basis(factors), factors.shape
        coordinates, units, codes = basis.coordinates(self.values), basis.units, self.periods.codes
        loadings = basis.coefficients(coordinates)[:, -rank:]
        left = basis.residuals(self.values, coordinates)
        gradient = operations.group_sums(codes, count, units.combine(left, loadings.mT))
        squares = (loadings @ loadings.mT).reshape(len(units), -1)
        normal = (self._table(1.0).T @ squares).reshape(-1, rank, rank)
        step = (np.linalg.pinv(normal, hermitian=True) @ gradient[..., None])[..., 0]
        return step, float(np.sum(step * gradient)), float(np.square(left).sum())

    def count(self) -> tuple[int, list[Note]]:
        """The number of factors with the largest ratio of successive eigenvalues, and any doubt.

        With holes, the fall in the sum of squares by each further factor stands for its eigenvalue.
        """
        units = self.nuisance.units
        length = int(np.median(units.counts - self.nuisance.rank()))
        limit = min(MOST_FACTORS, (min(length, len(units) * self.values.shape[1]) - 1) // 2)
        if limit < 1:
            raise DataError("The panel is too small to count its factors. Give rank= as a number.")
        sizes = self._eigen[0][: limit + 1]
        if not self.is_balanced:
            left = [self.components(rank, COUNTING).squares for rank in range(1, limit + 2)]
            sizes = -np.diff([np.square(self.values).sum(), *left])
        sizes = sizes.clip(min=1e-14 * sizes.max())
        ratios = sizes[:-1] / sizes[1:]
        rank = int(ratios.argmax()) + 1
        if ratios.max() < CLEAR_RATIO:
            text = (
                f"No factor stands out: the largest ratio of eigenvalues is {ratios.max():.2f}, so "
                f"the count of {rank} is arbitrary. If there are none, leave out rank=."
            )
            return rank, [Note(text)]
        text = f"The count of factors, {rank}, is at its limit, so there may be more."
        return rank, [Note(text)] * (rank == limit)
