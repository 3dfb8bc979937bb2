"""The three estimators of a curve, each a linear map and its transpose.

Each ends in a local fit of a working outcome. ``tables`` gives the cells' weighted sums of that
outcome, and ``weights`` the rows' weights in any combination of such sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from multipanel.arrays import Floats
from multipanel.estimators.smooth.cells import Binned, gather
from multipanel.estimators.smooth.krylov import gmres
from multipanel.estimators.smooth.local import LocalFits
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.window import Window


@dataclass(frozen=True, eq=False)
class Stage:
    """Local fits at the rows' cells, under row ``weights``: one column, or one for each fit."""

    binned: Binned
    weights: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {"binned": self.binned, "weights": self.weights}

    @classmethod
    def of(cls, window: Window, x: Floats, base: Floats, shares: Floats | float = 1.0) -> Stage:
        return cls(gather(window, x, base), (base * shares)[:, None])

    @cached_property
    def masses(self) -> Floats:
        return self.binned.masses(self.weights)

    @cached_property
    def fits(self) -> LocalFits:
        return LocalFits(self.binned.cells, self.binned.cells.centres, self.masses)

    def smooth(self, table: Floats) -> Floats:
        """Each cell's polynomial, as far as its rows need it."""
        return self.fits.coefficients(table)[:, : table.shape[1]]

    def fitted(self, table: Floats) -> Floats:
        return self.binned.rows(self.smooth(table))

    def transposed(self, values: Floats) -> Floats:
        """The transpose of ``fitted``."""
        return self.fits.transposed(self.binned.sums(values))

    @cached_property
    def metric(self) -> Floats:
        """Makes the norm of a table of polynomials that of their values at the rows."""
        cells = self.binned.cells
        squares = [cells.terms(2).index(tuple(2 * p for p in own)) for own in cells.terms()]
        # Offsets that are only rounding count as none.
        metric = self.masses[:, squares]
        return np.where(metric > 1e-20 * metric[:, :1], metric, 0.0)


class Smoother(Protocol):
    @property
    def stage(self) -> Stage: ...
    def tables(self, values: Floats) -> Floats: ...
    def weights(self, table: Floats, tol: float) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Pooled:
    """The working outcome is the outcome (Sun, Lin and Li, 2017, eq. 7.5)."""

    stage: Stage

    @classmethod
    def of(cls, window: Window, x: Floats, precision: Precision) -> Smoother:
        return cls(Stage.of(window, x, precision.row_weights))

    def tables(self, values: Floats) -> Floats:
        return self.stage.binned.sums(values, self.stage.weights[:, 0])

    def weights(self, table: Floats, tol: float) -> Floats:
        return self.stage.binned.rows(table) * self.stage.weights


@dataclass(frozen=True, eq=False)
class TwoStep:
    """m + Ω^(-1/2)(y - m)/v under weights v², for the pooled m at half the bandwidth (eq. 7.21)."""

    stage: Stage
    first: Smoother
    precision: Precision
    diagonal: Floats

    @classmethod
    def of(cls, window: Window, x: Floats, precision: Precision) -> Smoother:
        if not precision.terms:
            return Pooled.of(window, x, precision)
        diagonal = precision.kept_shares(0.5)
        narrow = replace(window, bandwidth=window.bandwidth / 2)
        stage = Stage.of(window, x, precision.row_weights, diagonal**2)
        return cls(stage, Pooled.of(narrow, x, precision), precision, diagonal[:, None])

    def tables(self, values: Floats) -> Floats:
        first = self.first.stage.fitted(self.first.tables(values))
        whitened = self.precision.root_times(values - first)
        return self.stage.binned.sums(self.stage.weights * first + self.diagonal * whitened)

    def weights(self, table: Floats, tol: float) -> Floats:
        second = self.stage.binned.rows(table)
        direct = self.precision.root_times(self.diagonal * second, tol)
        through = self.first.stage.transposed(self.stage.weights * second - direct)
        return direct + self.first.weights(through, tol)


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """The m that is the fit of m + R(y - m)/d under weights d, the diagonal of R.

    R removes constants, so this holds up to one, and m is given the outcome's mean.
    """

    stage: Stage
    precision: Precision

    @classmethod
    def of(cls, window: Window, x: Floats, precision: Precision) -> Smoother:
        if not precision.terms:
            return Pooled.of(window, x, precision)
        return cls(Stage.of(window, x, precision.row_weights, precision.kept_shares(1)), precision)

    @cached_property
    def _shares(self) -> Floats:
        weights = self.precision.row_weights
        return np.asarray(weights / weights.sum())[:, None]

    @cached_property
    def _means(self) -> Floats:
        """The weights of a table of polynomials in the mean of their values."""
        return self.stage.binned.sums(self._shares)

    def _carried(self, table: Floats, tol: float = 0.0) -> Floats:
        """What a curve adds to the sums of the working outcome. The map is symmetric."""
        values = self.stage.binned.rows(table)
        return self.stage.binned.sums(
            self.stage.weights * values - self.precision.times(values, tol)
        )

    def _solve(self, product: Any, rhs: Floats, metric: Floats, tol: float) -> Floats:
        solution, converged = gmres(product, rhs, metric, tol, self.precision.stopping.maxiter)
        self.precision.converged &= converged
        return solution

    def tables(self, values: Floats) -> Floats:
        stage = self.stage

        def product(table: Floats) -> Floats:
            image = table - stage.smooth(self._carried(table))
            image[:, 0] += total(self._means, table)
            return image

        direct = stage.binned.sums(self.precision.times(values))
        curve = self._solve(
            product, stage.smooth(direct), stage.metric, self.precision.stopping.tol
        )
        # The mean comes off once as the constant that the equation leaves, and once as the curve's.
        level = self._shares.T @ values - 2 * total(self._means, curve)
        return self._carried(curve) + direct + stage.masses[:, : curve.shape[1]] * level

    def weights(self, table: Floats, tol: float) -> Floats:
        stage = self.stage

        def product(sums: Floats) -> Floats:
            carried = self._carried(stage.fits.transposed(sums), tol)
            return np.asarray(sums - carried + self._means * sums[:, 0].sum(axis=0))

        level = total(stage.masses[:, : table.shape[1]], table)
        metric = np.divide(
            1, stage.metric, out=np.zeros(stage.metric.shape), where=stage.metric > 0
        )
        sums = self._solve(
            product, self._carried(table, tol) - 2 * self._means * level, metric, tol
        )
        rows = stage.binned.rows(table + stage.fits.transposed(sums))
        return self.precision.times(rows, tol) + self._shares * level


def total(weights: Floats, table: Floats) -> Floats:
    """Each column's sum of the entries, under a table of weights."""
    return np.asarray((weights * table).sum(axis=(0, 1)))
