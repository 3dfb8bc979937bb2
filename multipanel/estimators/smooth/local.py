"""Kernel-weighted least squares around many points, from sums over cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from multipanel.arrays import Floats, Ints, Mask
from multipanel.estimators.smooth.cells import Cells
from multipanel.estimators.smooth.window import Powers, monomial, powers_up_to
from multipanel.kernels.runtime import check_memory

# Below this share of the largest, an eigenvalue of a window's normal equations is rounding.
SINGULAR = 1e-11
ESTIMABLE = 1e-5


class LocalFits:
    """The polynomial around each of ``targets`` (Sun, Lin and Li, 2017, eq. 7.5).

    ``masses`` are the cells' sums of row weights: one column, or one for each column that is
    fitted. Coefficients are by target, term and column. Where a window has too few distinct points
    they are one of many solutions, all of which agree at those points.
    """

    def __init__(self, cells: Cells, targets: Floats, masses: Floats) -> None:
        window, n_variables = cells.window, targets.shape[1]
        if len(targets) > 1_000:
            check_memory(
                48.0 * len(targets) * cells.entries_per_window(),
                f"Smoothing in {n_variables} variables at {len(targets):,} points",
                "Use a smaller bandwidth=, or move a variable out of s() into a linear term.",
            )
        self.cells, self.masses = cells, masses
        self.terms = powers_up_to(window.degree, n_variables)
        self._members, counts = cells.neighbours(targets)
        self._starts = np.append(0, np.cumsum(counts))
        gaps = cells.centres.take(self._members, axis=0) - targets.repeat(counts, axis=0)
        heights = window.kernel.height(gaps * window.to_kernel).prod(axis=1)
        self._gaps = None if window.degree else gaps
        wanted = powers_up_to(2 * window.degree, n_variables)
        self._matrices: dict[Powers, Any] = {}
        moments = np.zeros((len(targets), len(wanted), masses.shape[2]))
        for powers in wanted:
            matrix = self._matrix(monomial(gaps, powers, heights))
            for out, source, factor in _shifts(powers, cells.terms(2), wanted):
                moments[:, out] += factor * (matrix @ masses[:, source])
            if powers in self.terms:
                self._matrices[powers] = matrix
        places = [[wanted.index(_added(a, b)) for b in self.terms] for a in self.terms]
        values, self._vectors = np.linalg.eigh(moments.transpose(0, 2, 1)[..., places])
        self._is_null = values <= np.maximum(SINGULAR * values[..., -1:], 1e-200)
        scales = ~self._is_null / np.where(self._is_null, 1.0, values)
        self.inverse = (self._vectors * scales[..., None, :]) @ self._vectors.swapaxes(-1, -2)

    def _matrix(self, values: Floats) -> Any:
        shape = len(self._starts) - 1, len(self.cells.centres)
        return sparse.csr_array((values, self._members, self._starts), shape)

    @property
    def heights(self) -> Any:
        """The kernel's weights, by target and cell."""
        return self._matrices[self.terms[0]]

    @property
    def is_thin(self) -> Mask:
        """Whether a target's window has too few distinct points for the polynomial."""
        return np.asarray(self._is_null[:, 0].any(axis=1))

    def coefficients(self, table: Floats) -> Floats:
        """``table`` holds the cells' weighted sums of the outcomes."""
        sums = np.zeros((len(self.inverse), len(self.terms), table.shape[2]))
        for powers, matrix in self._matrices.items():
            for out, source, factor in _shifts(powers, self.cells.terms(), self.terms):
                sums[:, out] += factor * (matrix @ table[:, source])
        return self._solved(sums)

    def transposed(self, readings: Floats) -> Floats:
        """The weights that combinations of the coefficients give to the entries of a table."""
        solved, terms = self._solved(readings), self.cells.terms()
        table = np.zeros((len(self.cells.centres), len(terms), readings.shape[2]))
        for powers, matrix in self._matrices.items():
            for out, source, factor in _shifts(powers, terms, self.terms):
                table[:, source] += factor * (matrix.T @ solved[:, out])
        return table

    def _solved(self, sums: Floats) -> Floats:
        """On the first terms alone, if ``sums`` has only those."""
        inverse = self.inverse[..., : sums.shape[1]]
        if inverse.shape[1] == 1:
            return np.asarray(inverse[:, 0] @ sums)
        return np.asarray(np.einsum("tcab,tbc->tac", inverse, sums))

    def is_estimable(self, readings: Floats, owners: Ints | slice = slice(None)) -> Mask:
        """By reading and column of masses. Each combines the coefficients of one target."""
        along = np.einsum("ta,tcab->tcb", readings, self._vectors[owners])
        return np.asarray(np.abs(along * self._is_null[owners]).max(axis=2) < ESTIMABLE)

    def constant_derivative(self, axis: int) -> Floats:
        """For degree 0, the table of weights of each target's derivative along an axis."""
        assert self._gaps is not None
        window, heights = self.cells.window, self.heights
        inside = np.where(heights.data > 0, self._gaps[:, axis] * window.to_kernel[axis], 0.0)
        change = self._matrix(heights.data * window.kernel.decay(inside) * window.to_kernel[axis])
        inverse = self.inverse[:, 0, 0]
        drift = (change @ self.masses[:, 0]) * inverse
        return np.asarray((change.toarray() - drift * heights.toarray()) * inverse).T[:, None]

    @cached_property
    def trace(self) -> float:
        """Of the matrix from outcomes to fitted values. The targets must be the centres."""
        terms, wanted = self.cells.terms(), self.cells.terms(2)
        own = self.masses[:, [[wanted.index(_added(a, b)) for b in terms] for a in terms], 0]
        return float(np.sum(self.inverse[:, 0, : len(terms), : len(terms)] * own))


def _added(one: Powers, other: Powers) -> Powers:
    return tuple(a + b for a, b in zip(one, other, strict=True))


def _shifts(
    of_gap: Powers, of_offset: tuple[Powers, ...], wanted: tuple[Powers, ...]
) -> Iterator[tuple[int, int, int]]:
    """The terms in the expansions of (gap + offset)^wanted with these powers of the gap."""
    for source, powers in enumerate(of_offset):
        if (total := _added(of_gap, powers)) in wanted:
            yield wanted.index(total), source, math.prod(map(math.comb, total, powers))
