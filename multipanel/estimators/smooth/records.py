"""What a fit with s() leaves for its result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.smooth.bandwidth import Choice
from multipanel.estimators.smooth.cells import LATTICE_ENTRIES, Cells
from multipanel.estimators.smooth.local import LocalFits
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.smoothers import Smoother
from multipanel.estimators.smooth.window import derivatives, monomials
from multipanel.formula import Effect

LANDMARKS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


@dataclass(frozen=True, eq=False)
class Curve:
    """All that the curve's values need: the cells' sums of weights and of the working outcome.

    ``landmarks`` has a row for each of the quantiles ``LANDMARKS`` of the variables.
    """

    names: tuple[str, ...]
    cells: Cells
    masses: Floats
    table: Floats
    landmarks: Floats

    def values(self, x: Floats) -> Floats:
        """m at any number of points; NaN outside the data and where a window is too thin."""
        window, found = self.cells.window, np.full(len(x), np.nan)
        inside = np.flatnonzero(window.covers(x))
        points = window.coordinates(x[inside])
        anchors = self.cells.anchors(points)
        order = np.lexsort(anchors.T[::-1])
        inside, points, anchors = inside[order], points[order], anchors[order]
        is_first = np.append(True, (anchors[1:] != anchors[:-1]).any(axis=1))[: len(inside)]
        owners, firsts = np.cumsum(is_first) - 1, np.append(np.flatnonzero(is_first), len(inside))
        step = int(LATTICE_ENTRIES / self.cells.entries_per_window()) + 1
        for at in range(0, len(firsts) - 1, step):
            edges = firsts[at : at + step + 1]
            rows = slice(edges[0], edges[-1])
            fits, own = LocalFits(self.cells, anchors[edges[:-1]], self.masses), owners[rows] - at
            readings = monomials(points[rows] - anchors[rows], fits.terms)
            values = np.sum(readings * fits.coefficients(self.table)[own, :, 0], axis=1)
            found[inside[rows]] = np.where(fits.is_estimable(readings, own)[:, 0], values, np.nan)
        return found

    def readings(self, x: Floats) -> tuple[Floats, Mask]:
        """The tables of weights of m and then of each derivative, at a few points inside the data.

        Their last two axes, like those of the mask of what is estimable, are part and point.
        """
        window, count = self.cells.window, len(x)
        points = window.coordinates(x)
        anchors = self.cells.anchors(points)
        fits, offsets = LocalFits(self.cells, anchors, self.masses), points - anchors
        parts = [monomials(offsets, fits.terms)]
        parts += [derivatives(offsets, fits.terms, axis) for axis in range(x.shape[1])]
        tables = [fits.transposed(own[:, :, None] * np.eye(count)[:, None]) for own in parts]
        is_known = np.array([fits.is_estimable(own)[:, 0] for own in parts])
        if not window.degree:
            tables[1:] = [fits.constant_derivative(axis) for axis in range(x.shape[1])]
            is_known[1:] = (fits.heights > 0).sum(axis=1) > 1
        units = np.append(1.0, window.unit)[:, None]
        return np.stack(tables, axis=2) / units, is_known & is_known[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothRows(RowData):
    """``curve`` holds m at the rows, and ``regressors`` the tables that smooth the linear terms.

    ``errors`` describes Ω, and ``variance_df`` those of its variances that were estimated. The
    smoother's solves are recorded in ``solver``.
    """

    sample: Sample
    smoother: Smoother
    solver: Precision
    errors: Precision
    variance_df: dict[Effect, float]
    curve: Floats
    regressors: Floats

    @property
    def own_sample(self) -> Sample:
        return self.sample

    def weights(self, table: Floats) -> Floats:
        """The rows' weights in readings of the curve, with what passes through the slopes."""
        weights = self.smoother.weights(table, self.solver.weights_tol)
        if self.regressors.shape[2]:
            slopes = self.scores.columns * self.errors.row_weights[:, None]
            weights -= slopes @ np.tensordot(self.regressors, table, ((0, 1), (0, 1)))
        return weights


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothEstimate(Estimate):
    curve: Curve
    effective_df: float
    choice: Choice | None
