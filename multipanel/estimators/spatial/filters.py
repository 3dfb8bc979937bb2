"""The matrix I - Σ cₖWₖ: products, solves, its log-determinant and the derivatives of that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from multipanel.arrays import Floats, Ints, probe_generator
from multipanel.errors import IdentificationError
from multipanel.estimators.spatial.operators import Geometry, Operator
from multipanel.estimators.spatial.probes import Probes, Trace, random_signs
from multipanel.kernels.runtime import tick

MOST_ENTRIES = 2e7
SMALL_BLOCK, DENSE_BLOCK = 200, 4_000
# Bounds on the work of a band factorisation. Maps, whose bands are thin, need far less than that.
MOST_WORK, MOST_WORK_OF_MAPS = 1e9, 1e11
# With more coefficients than this, one inverse of a small block beats a factorisation for each.
FEW_FAMILIES, INVERTED_BLOCK = 4, 1_000
COMPLEX_STEP = 1e-20
MARGIN = 1e-4


class Filter:
    """Slices with the same links are factored once. Past the limits, solves iterate."""

    def __init__(self, operators: Sequence[Operator], geometry: Geometry) -> None:
        self.operators, self.geometry = tuple(operators), geometry
        self.radii = np.array([operator.radius for operator in operators])
        self._solved: dict[Probes, Floats] = {}
        self._factor: tuple[bytes, Any] | None = None
        self._traces: tuple[bytes, list[Trace]] | None = None

    @cached_property
    def grid(self) -> Ints:
        return self.geometry.grid(self.operators)

    @cached_property
    def _matrices(self) -> list[Any] | None:
        """On the first line of the grid; None if a factorisation would fill in too much."""
        rows = self.grid[0]
        if sum({op.chain: op.n_entries(rows) for op in self.operators}.values()) > MOST_ENTRIES:
            return None
        matrices = [operator.matrix(rows) for operator in self.operators]
        if len(rows) <= SMALL_BLOCK or (len(matrices) == 1 and _is_dense(matrices[0])):
            return matrices
        return matrices if _is_factorable(sum(abs(m) for m in matrices)) else None

    @property
    def is_factored(self) -> bool:
        return self._matrices is not None

    @cached_property
    def _eigenvalues(self) -> Any:
        if self._matrices is None or len(self._matrices) != 1:
            return None
        matrix = self._matrices[0]
        is_worth = matrix.shape[0] <= SMALL_BLOCK or _is_dense(matrix)
        return np.linalg.eigvals(matrix.toarray()) if is_worth else None

    def lagged(self, values: Floats, columns: Floats, transpose: bool = False) -> Floats:
        """Σ cₖWₖ times the columns. Operators that differ only in their masks share a product."""
        total = np.zeros(columns.shape)
        for chain in dict.fromkeys(operator.chain for operator in self.operators):
            scale: Any = sum(
                value if op.mask is None else value * op.mask[:, None]
                for value, op in zip(values, self.operators, strict=True)
                if op.chain == chain
            )
            if np.any(scale):
                whole = Operator(chain)
                total += (
                    whole.apply(scale * columns, True)
                    if transpose
                    else scale * whole.apply(columns)
                )
        return total

    def apply(self, values: Floats, columns: Floats, transpose: bool = False) -> Floats:
        return columns - self.lagged(values, columns, transpose) if values.any() else columns

    def solve(self, values: Floats, columns: Floats, transpose: bool = False) -> Floats:
        if not values.any():
            return columns
        if self._matrices is None:
            return self._iterate(values, columns, transpose)
        if self._factor is None or self._factor[0] != values.tobytes():
            self._factor = values.tobytes(), self._factorise(values)
        lines, solved = self.grid.T, np.empty(columns.shape)
        stacked = columns[lines].reshape(len(lines), -1)
        solved[lines] = self._factor[1].solve(stacked, "NT"[transpose]).reshape(*lines.shape, -1)
        return solved

    def solve_probes(self, values: Floats, probes: Probes) -> Floats:
        """A search solves for the same probes at nearby points, so it starts from the last."""
        if self.is_factored or not values.any():
            return self.solve(values, probes.columns)
        self._solved[probes] = self._iterate(
            values, probes.columns, False, self._solved.get(probes)
        )
        return self._solved[probes]

    def contains(self, values: Floats) -> bool:
        """Whether the matrix is invertible all the way from the identity to here."""
        if np.abs(values) @ self.radii < 1 - MARGIN:
            return True
        if self._eigenvalues is not None:
            real = self._eigenvalues.real[np.abs(self._eigenvalues.imag) < 1e-9 * self.radii[0]]
            return bool((values[0] * real).max(initial=0.0) < 1 - MARGIN)
        vector = 1 + 0.5 * probe_generator(2).random((len(self.geometry.ranks), 1))
        vector, growth = vector[self.geometry.ranks], []
        for _ in range(100):
            vector = self.lagged(values, vector / np.abs(vector).max())
            if not vector.any():
                return True
            growth.append(math.log(np.abs(vector).max()))
        return bool(np.mean(growth[70:]) < -MARGIN)

    def log_determinant(self, values: Floats) -> float:
        """NaN where only iteration is possible."""
        if not values.any():
            return 0.0
        if self._matrices is None:
            return math.nan
        if self._eigenvalues is not None:
            pivots = 1 - values[0] * self._eigenvalues
        else:
            pivots = self._factorise(values).U.diagonal()
        return len(self.grid) * float(np.log(np.abs(pivots)).sum())

    def traces(self, values: Floats) -> list[Trace]:
        """tr(Wₖ times the inverse): minus the derivatives of the log-determinant."""
        if self._traces is None or self._traces[0] != values.tobytes():
            self._traces = values.tobytes(), self._find_traces(values)
        return self._traces[1]

    def _find_traces(self, values: Floats) -> list[Trace]:
        if not values.any() and all(len(operator.chain) == 1 for operator in self.operators):
            return [Trace()] * len(values)
        if self._matrices is None:
            signs = self._signs.columns
            solved = self.solve_probes(values, self._signs)
            # A single W has no trace, and leaving its term out removes most of the noise.
            return [
                self._signs.trace(op.apply(solved - signs if len(op.chain) == 1 else solved))
                for op in self.operators
            ]
        if self._eigenvalues is not None:
            ratios = self._eigenvalues / (1 - values[0] * self._eigenvalues)
            return [Trace(len(self.grid) * float(ratios.real.sum()))]
        if len(self._families) > FEW_FAMILIES and (size := self.grid.shape[1]) <= INVERTED_BLOCK:
            inverse = self._factorise(values).solve(np.eye(size))
            return [
                Trace(len(self.grid) * float(own.data @ inverse[own.col, own.row]))
                for own in self._entries
            ]
        found = np.zeros(len(values))
        for family in self._families:
            factor = self._factorise(
                values + 1j * COMPLEX_STEP * np.isin(range(len(values)), family)
            )
            pivots = factor.U.diagonal()[factor.perm_c]
            shares = -len(self.grid) * pivots.imag / pivots.real / COMPLEX_STEP
            for k in family:
                mask = self.operators[k].mask
                is_whole = len(family) == 1 or mask is None
                found[k] = shares.sum() if is_whole else shares @ np.asarray(mask)[self.grid[0]]
        return [Trace(float(value)) for value in found]

    @cached_property
    def _entries(self) -> list[Any]:
        assert self._matrices is not None
        return [sparse.coo_array(matrix) for matrix in self._matrices]

    @cached_property
    def _families(self) -> list[list[int]]:
        """Operators on rows that nothing links, such as periods, share one factorisation."""
        assert self._matrices is not None
        alone = [[k] for k in range(len(self.operators))]
        if any(operator.mask is None for operator in self.operators):
            return alone
        union = sum(abs(matrix) for matrix in self._matrices)
        masks = [np.asarray(operator.mask)[self.grid[0]] for operator in self.operators]
        if any((sparse.csr_array(union) @ mask.astype(float))[~mask].any() for mask in masks):
            return alone
        chains = [operator.chain for operator in self.operators]
        return [[k for k, own in enumerate(chains) if own == c] for c in dict.fromkeys(chains)]

    @cached_property
    def _signs(self) -> Probes:
        ranks = self.geometry.ranks
        return Probes(random_signs(ranks, len(ranks), 1), False)

    def _factorise(self, values: Any) -> Any:
        tick("factoring the spatial weights")
        size, entries = self.grid.shape[1], self._entries
        parts = [(np.ones(size), np.arange(size), np.arange(size))]
        parts += [(-c * own.data, own.row, own.col) for c, own in zip(values, entries, strict=True)]
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csc_array((data, (rows, columns)), (size, size))
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)

    def _iterate(
        self, values: Floats, columns: Floats, transpose: bool, start: Floats | None = None
    ) -> Floats:
        def product(flat: Floats) -> Floats:
            tick("solving the spatial system")
            return self.apply(values, flat.reshape(columns.shape), transpose).ravel()

        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = 1.0
        operator = LinearOperator((columns.size,) * 2, product, dtype=float)
        solved, failed = bicgstab(
            operator,
            (columns / lengths).ravel(),
            None if start is None else (start / lengths).ravel(),
            rtol=1e-10,
            maxiter=2_000,
        )
        if failed:
            raise IdentificationError(
                f"The spatial system is too close to singular at {values.round(4).tolist()} to be "
                "solved. Check the weights, and add the effects that the outcome needs."
            )
        return np.asarray(solved.reshape(columns.shape) * lengths)


def _is_dense(matrix: Any) -> bool:
    size = matrix.shape[0]
    return bool(size <= DENSE_BLOCK and matrix.nnz > 0.05 * size**2)


def _is_factorable(pattern: Any) -> bool:
    size = pattern.shape[0]
    graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size))
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    largest = np.bincount(connected_components(graph, directed=False)[1]).max()
    is_map = widths.mean() < 4 * math.sqrt(largest) and widths.mean() < largest / 15
    return bool(np.square(widths, dtype=float).sum() < (MOST_WORK_OF_MAPS if is_map else MOST_WORK))


class ErrorFilter:
    """B, which makes the errors independent: I - Σ λₖMₖ, or the inverse of I + Σ λₖMₖ."""

    def __init__(self, system: Filter, values: Floats, is_average: bool) -> None:
        self.system, self.is_average = system, is_average
        self.values = -values if is_average else values

    @property
    def is_identity(self) -> bool:
        return not self.values.any()

    def apply(self, columns: Floats, transpose: bool = False) -> Floats:
        act = self.system.solve if self.is_average else self.system.apply
        return act(self.values, columns, transpose)

    def undo(self, columns: Floats, transpose: bool = False) -> Floats:
        act = self.system.apply if self.is_average else self.system.solve
        return act(self.values, columns, transpose)

    def slope(self, k: int, columns: Floats, transpose: bool = False) -> Floats:
        """Minus the derivative of B by λₖ, times the columns."""
        operator = self.system.operators[k]
        if not self.is_average:
            return operator.apply(columns, transpose)
        return self.apply(operator.apply(self.apply(columns, transpose), transpose), transpose)

    def log_determinant(self) -> float:
        return self.system.log_determinant(self.values) * (-1 if self.is_average else 1)
