"""The reduced matrix formed in full, and its pivoted Cholesky factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from multipanel.arrays import Codes, Floats
from multipanel.effects.system import ReducedSystem
from multipanel.effects.terms import Term
from multipanel.kernels.runtime import tick

DENSE_CELLS = 4_000_000
# Pivots are shares of a level's own weight. Rounding leaves about 1e-15 of a redundant level,
# and the weakest link of a chain of 10,000 levels keeps about 1e-4.
NULL_PIVOT = 1e-11
SURE_PIVOT = 1e-7


@dataclass(frozen=True, eq=False)
class Columns:
    """A sparse matrix with a few entries in each row, at ``codes`` plus ``offsets``."""

    codes: tuple[Codes, ...]
    offsets: tuple[int, ...]
    loadings: Floats | None
    size: int

    @classmethod
    def of_lead(cls, system: ReducedSystem) -> Columns:
        n_levels, depth = system.lead.inverse.shape
        offsets = tuple(range(0, n_levels * depth, n_levels))
        codes = (system.rows.lead_codes(),) * depth
        return cls(codes, offsets, system.lead.loadings, n_levels * depth)

    @classmethod
    def of_others(cls, system: ReducedSystem) -> Columns:
        return cls(system.codes, system.offsets, system.loadings, system.size)

    @classmethod
    def of_terms(cls, terms: Sequence[Term]) -> Columns:
        codes = tuple(term.codes for term in terms for _ in range(term.depth))
        bounds = np.cumsum([0, *(t.n_levels for t in terms for _ in range(t.depth))]).tolist()
        loadings = None
        if any(term.slopes is not None for term in terms):
            ones = np.ones(len(codes[0]))
            loadings = np.column_stack([ones if t.slopes is None else t.slopes for t in terms])
        return cls(codes, tuple(bounds[:-1]), loadings, bounds[-1])

    def sparse(self, weights: Floats | None) -> Any:
        from scipy.sparse import csr_array

        at = np.column_stack([c + o for c, o in zip(self.codes, self.offsets, strict=True)])
        entries = np.ones(at.shape) if self.loadings is None else self.loadings
        entries = entries if weights is None else entries * weights[:, None]
        bounds = np.arange(0, at.size + 1, at.shape[1])
        return csr_array((entries.ravel(), at.ravel(), bounds), shape=(len(at), self.size))


def crosstab(left: Columns, right: Columns, weights: Floats | None) -> Any:
    """L'WR: an array while that is small, and else a sparse matrix."""
    if left.size * right.size > DENSE_CELLS:
        return left.sparse(weights).T.tocsr() @ right.sparse(None)
    table = np.zeros(left.size * right.size)
    for a, left_codes in enumerate(left.codes):
        firsts = (left_codes.astype(np.intp) + left.offsets[a]) * right.size
        scale = _times(weights, left.loadings, a)
        for b, right_codes in enumerate(right.codes):
            entries = _times(scale, right.loadings, b)
            totals = np.bincount(firsts + right_codes, entries)
            table[right.offsets[b] : right.offsets[b] + len(totals)] += totals
    return table.reshape(left.size, right.size)


def _times(scale: Floats | None, loadings: Floats | None, column: int) -> Floats | None:
    if loadings is None:
        return scale
    return loadings[:, column] if scale is None else scale * loadings[:, column]


def as_dense(matrix: Any) -> Floats:
    dense: Floats = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return dense


def _self_product(matrix: Any) -> Floats:
    if isinstance(matrix, np.ndarray) or matrix.nnz < 0.03 * matrix.shape[0] * matrix.shape[1]:
        return as_dense(matrix.T @ matrix)
    matrix, step = matrix.tocsr(), DENSE_CELLS // matrix.shape[1] + 1
    total = np.zeros((matrix.shape[1],) * 2)
    for first in range(0, matrix.shape[0], step):
        chunk = matrix[first : first + step].toarray()
        total += chunk.T @ chunk
        tick("forming the reduced matrix")
    return total


def reduced_matrix(system: ReducedSystem) -> Floats:
    """S = D'WD + Λ - C'(Z'WZ + Λ)⁻¹C, with Z the lead, D the other terms and C = Z'WD."""
    others = Columns.of_others(system)
    matrix = as_dense(crosstab(others, others, system.weights))
    links = crosstab(Columns.of_lead(system), others, system.weights)
    matrix -= _self_product(links * np.sqrt(system.lead.inverse.T.reshape(-1, 1)))
    for span, basis in zip(system.spans, system.bases, strict=True):
        if basis.is_penalised:
            at = np.arange(span.start, span.stop).reshape(basis.inverse.shape[::-1]).T
            matrix[at[:, :, None], at[:, None, :]] += basis.penalty
    return matrix


class DenseFactor:
    """S, scaled to the levels' weights, as R'R on the columns that are not redundant."""

    def __init__(self, system: ReducedSystem) -> None:
        scale = np.sqrt(system.inverse)
        matrix = reduced_matrix(system)
        matrix *= scale
        matrix *= scale[:, None]
        # LAPACK does not hold the first pivot against the tolerance.
        is_null = matrix.diagonal().max() <= NULL_PIVOT
        factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=NULL_PIVOT, overwrite_a=True)
        self.rank = 0 if is_null else int(rank)
        self.size = system.size
        self._kept = pivots[: self.rank] - 1
        self._scale = scale[self._kept, None]
        self._upper = np.asfortranarray(factor[: self.rank, : self.rank])

    @property
    def rank_is_clear(self) -> bool:
        """Whether a wide gap separates the pivots that were kept from rounding."""
        return self.rank == 0 or bool(self._upper[-1, -1] ** 2 > SURE_PIVOT)

    @property
    def independent(self) -> Floats:
        """1 for each column that is kept, and 0 for a redundant one."""
        return np.bincount(self._kept, minlength=self.size).astype(float)

    def solve(self, rhs: Floats) -> Floats:
        solution = np.zeros(rhs.shape)
        if self.rank:
            scaled = lapack.dpotrs(self._upper, rhs[self._kept] * self._scale)[0]
            solution[self._kept] = scaled * self._scale
        return solution

    def quadratic(self, rhs: Floats) -> float:
        """tr(B'S⁻B)."""
        if not self.rank:
            return 0.0
        half = lapack.dtrtrs(self._upper, rhs[self._kept] * self._scale, trans=1)[0]
        return float(np.square(half).sum())

    def inverse_root(self) -> Floats:
        """T with TT' = S⁻."""
        root = np.zeros((self.size, self.rank))
        if self.rank:
            root[self._kept] = np.triu(lapack.dtrtri(self._upper)[0]) * self._scale
        return root

    def log_determinant(self) -> float:
        """Of S, without its redundant columns."""
        return float(2 * np.log(self._upper.diagonal() / self._scale[:, 0]).sum())
