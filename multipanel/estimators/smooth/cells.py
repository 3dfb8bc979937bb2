"""Rows gathered into cells, between whose centres the kernel is evaluated.

On small data each distinct point is a cell, and the fit is exact. Otherwise the cells are those of
a lattice that hold a row. Only the kernel's weight is shared within a cell: the polynomial keeps
each row's own values, so that the fit is still weighted least squares.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Floats, Ints
from multipanel.effects import Term
from multipanel.effects.absorber import evaluate, level_sums
from multipanel.estimators.smooth.window import Powers, Window, monomial, monomials, powers_up_to
from multipanel.kernels import operations

# Budgets for the pairs of cells that share a window, times the terms of the polynomial.
EXACT_ENTRIES = 10_000_000
LATTICE_ENTRIES = 8_000_000
ROUGH_SHARE = 0.03
EXACT_ROWS = 200_000
# Cells in the half-width of an Epanechnikov window, or in a Gaussian one that smooths as much.
FEWEST_STEPS, MOST_STEPS = 3, 200
SAMPLED_WINDOWS = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """``centres`` are in the window's coordinates. A lattice has a ``step``, and ``places``."""

    window: Window
    centres: Floats
    step: float | None = None
    places: Ints | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}

    @property
    def reach(self) -> float:
        kernel = self.window.kernel
        return kernel.reach if self.step is None else kernel.cell_reach

    def terms(self, multiple: int = 1) -> tuple[Powers, ...]:
        """The powers of a row's offset from its centre that sums over a cell need."""
        degree = 0 if self.step is None else multiple * self.window.degree
        return powers_up_to(degree, self.centres.shape[1])

    @cached_property
    def _tree(self) -> Any:
        return _tree_of(self.centres * self.window.to_kernel)

    def neighbours(self, targets: Floats) -> tuple[Ints, Ints]:
        """The cells in each target's window, in turn, and how many each has."""
        scaled = targets * self.window.to_kernel
        if scaled.shape[1] == 1:
            first, counts = self._spans(scaled)
            shifts = (first - np.cumsum(counts) + counts).repeat(counts)
            return (np.arange(len(shifts)) + shifts).astype(np.int32), counts
        pairs = _tree_of(scaled).sparse_distance_matrix(self._tree, self.reach, np.inf, "ndarray")
        owners = pairs["i"].astype(np.int32)
        counts = np.bincount(owners, minlength=len(targets))
        return pairs["j"].astype(np.int32)[np.argsort(owners, kind="stable")], counts

    def _spans(self, scaled: Floats) -> tuple[Ints, Ints]:
        line = self.centres[:, 0] * self.window.to_kernel[0]
        first = line.searchsorted(scaled[:, 0] - self.reach)
        return first, line.searchsorted(scaled[:, 0] + self.reach, "right") - first

    def entries_per_window(self) -> float:
        count, n_variables = self.centres.shape
        some = self.centres[:: -(-count // SAMPLED_WINDOWS)] * self.window.to_kernel
        if n_variables == 1:
            sizes = self._spans(some)[1]
        else:
            sizes = self._tree.query_ball_point(some, self.reach, np.inf, return_length=True)
        return float(sizes.mean()) * len(powers_up_to(self.window.degree, n_variables))

    def entries(self) -> float:
        return len(self.centres) * self.entries_per_window()

    def anchors(self, points: Floats) -> Floats:
        """Where each point's window is centred: as for the rows of its cell, if it has one."""
        if self.step is None or self.places is None:
            return points
        known = pd.MultiIndex.from_arrays(list(self.places.T))
        found = known.get_indexer(pd.MultiIndex.from_arrays(list(_places(points, self.step).T)))
        return np.where(found[:, None] < 0, points, self.centres[found])


@dataclass(frozen=True, eq=False)
class Binned:
    """The rows in their cells. A table has an entry for each cell, term and column."""

    cells: Cells
    term: Term

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The table of the columns' sums, each row times the powers of its offset."""
        return level_sums(self.term, values, weights)

    def rows(self, table: Floats) -> Floats:
        """The transpose of ``sums``: each cell's polynomial at its rows."""
        return evaluate(self.term, table)

    def masses(self, weights: Floats) -> Floats:
        """The sums of columns of weights, with the powers that normal equations need."""
        term = self.term
        offsets = np.zeros((len(weights), 0)) if term.slopes is None else term.slopes[:, 1:]
        scales = (
            monomial(offsets, powers) if any(powers) else None for powers in self.cells.terms(2)
        )
        sums = [operations.group_sums(term.codes, term.n_levels, weights, own) for own in scales]
        return np.stack(sums, axis=1)


def gather(window: Window, x: Floats, weights: Floats) -> Binned:
    """The finest cells that the budgets allow."""
    points, share = window.coordinates(x), ROUGH_SHARE if window.is_rough else 1.0
    if len(x) <= EXACT_ROWS:
        exact = _distinct(window, points)
        if exact.cells.entries() <= share * EXACT_ENTRIES:
            return exact
    steps = FEWEST_STEPS
    cells, codes = _lattice(window, points, weights, steps)
    while True:
        room = (share * LATTICE_ENTRIES / cells.entries()) ** (0.5 / x.shape[1])
        if (finer := min(int(steps * room), MOST_STEPS)) < 1.25 * steps:
            break
        steps = finer
        cells, codes = _lattice(window, points, weights, steps)
    if len(x) <= EXACT_ROWS and exact.cells.entries() <= 1.5 * cells.entries():
        return exact
    slopes = monomials(points - cells.centres[codes], cells.terms()) if window.degree else None
    return Binned(cells, Term(codes, np.bincount(codes), slopes))


def _distinct(window: Window, points: Floats) -> Binned:
    numbered = (np.unique(column, return_inverse=True) for column in points.T)
    codes, count = _combined((own.astype(np.int32), len(values)) for values, own in numbered)
    centres = np.empty((count, points.shape[1]))
    centres[codes] = points
    return Binned(Cells(window, centres), Term(codes, np.bincount(codes)))


def _lattice(window: Window, points: Floats, weights: Floats, steps: int) -> tuple[Cells, Codes]:
    """A centre is the mean of its rows, which is exact for a variable with few values."""
    step = 2.34 / window.kernel.rule / steps
    places = _places(points, step)
    numbered = (operations.number_values(column.copy()) for column in places.T)
    codes, count = _combined((own, len(values)) for own, values in numbered)
    centres = operations.group_sums(codes, count, points, weights)
    centres = centres / operations.level_sums(codes, count, weights)[:, None]
    of_cells = np.empty((count, points.shape[1]), np.int64)
    of_cells[codes] = places
    return Cells(window, centres, step, of_cells), codes


def _places(points: Floats, step: float) -> Ints:
    # An odd shift keeps round values off the borders, where rounding would choose their cell.
    return (points / step + 0.381966).astype(np.int64)


def _combined(by_axis: Iterable[tuple[Codes, int]]) -> tuple[Codes, int]:
    (codes, count), *others = by_axis
    for other in others:
        codes, count = operations.intersect(codes, count, *other)
    return codes, count


def _tree_of(points: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points)
