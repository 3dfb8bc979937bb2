"""The mixed-model equations, factored exactly: their determinant and the traces of their inverse.

The rows are reduced once, to the cross-products of all terms. Each random term then enters as ZΛ
with a ridge of 1, where ΛΛ' is a level's covariance over the error's. Terms are eliminated one by
one while they fall into small blocks, as the largest does and nested ones do; the rest is dense.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from multipanel.arrays import Codes, Floats
from multipanel.effects.absorber import Absorber
from multipanel.effects.dense import DENSE_CELLS, Columns, as_dense
from multipanel.effects.normalise import connected_components
from multipanel.effects.terms import Term
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick

# What one multiplication in a sparse product costs, in those of a dense one.
SPARSE_COST = 150
SMALL_REMAINDER = 300


@dataclass(frozen=True, slots=True)
class Plan:
    """The terms' order, how many go one by one, and the size of what is left."""

    order: tuple[int, ...]
    n_stages: int
    remainder: int
    work: float


def plan_elimination(terms: Sequence[Term]) -> Plan:
    """The cheapest number of stages. ``work`` is that of one factor, in dense multiplications."""
    order = tuple(sorted(range(len(terms)), key=lambda at: -terms[at].size))
    terms = [terms[at] for at in order]
    best, in_stages = Plan(order, 0, 0, 0.0), 0.0
    for stage, term in enumerate(terms):
        remainder = sum(other.size for other in terms[stage + 1 :])
        if stage == 0:
            blocks, sizes = term.codes, np.full(term.n_levels, float(term.depth))
        else:
            of_level = connected_components(terms[: stage + 1])[-1].astype(np.int32)
            blocks, sizes = of_level[term.codes], np.bincount(of_level) * float(term.depth)
        border = _borders(blocks, len(sizes), terms[stage + 1 :])
        own = SPARSE_COST * float(sizes @ (sizes + border) ** 2)
        work = in_stages + min(own, 2.0 * term.size * remainder**2 if stage == 0 else own)
        if stage == 0 or work + remainder**3 < best.work:
            best = Plan(order, stage + 1, remainder, work + remainder**3)
        in_stages += own
        if remainder <= SMALL_REMAINDER or in_stages >= best.work:
            break
    return best


def _borders(blocks: Codes, n_blocks: int, others: Sequence[Term]) -> Floats:
    """How many coefficients of the other terms each block meets."""
    total = np.zeros(n_blocks)
    for term in others:
        cells, count = operations.intersect(blocks, n_blocks, term.codes, term.n_levels)
        block_of_cell = np.empty(count, np.int32)
        block_of_cell[cells] = blocks
        total += term.depth * np.bincount(block_of_cell, minlength=n_blocks)
    return total


class CrossProducts:
    """D'WD for the random terms and the independent columns of the fixed ones."""

    def __init__(
        self, random: Sequence[Term], fixed: Absorber | None, weights: Floats | None, plan: Plan
    ) -> None:
        """``plan`` is for the random terms followed by the solved terms of ``fixed``."""
        check_memory(
            40.0 * plan.remainder**2,
            f"An exact likelihood with {plan.remainder:,} crossed effects",
            "Use traces='stochastic'.",
        )
        terms, masks, self._log_scale = list(random), [np.ones(t.size) for t in random], 0.0
        for term, mask, log_scale in _independent_columns(fixed) if fixed else ():
            terms, masks = [*terms, term], [*masks, mask]
            self._log_scale += log_scale
        self.terms, self.plan, self.n_random = terms, plan, len(random)
        bounds = np.cumsum([0, *(terms[at].size for at in plan.order)]).tolist()
        self.starts = dict(zip(plan.order, bounds, strict=False))
        self._masks = masks
        self.ridge = np.concatenate(
            [masks[at] if at < len(random) else 1 - masks[at] for at in plan.order]
        )
        self.design = Columns.of_terms([terms[at] for at in plan.order]).sparse(None)
        self.weights = weights

    def reweighted(self, weights: Floats) -> CrossProducts:
        """For random terms alone."""
        other = copy.copy(self)
        other.weights = weights
        vars(other).pop("_matrix", None)
        return other

    @cached_property
    def _matrix(self) -> Any:
        weighted = self.design if self.weights is None else self.design * self.weights[:, None]
        return weighted.T.tocsr() @ self.design

    def factor(self, roots: Sequence[Floats]) -> Factor:
        """``roots`` are square, one for each random term."""
        rows, columns, entries = [], [], []
        for at, term in enumerate(self.terms):
            places = self.starts[at] + np.arange(term.size, dtype=np.int32)
            if at < self.n_random:
                places = places.reshape(term.depth, -1)
                rows.append(places.repeat(term.depth, axis=0).ravel())
                columns.append(np.tile(places, (term.depth, 1)).ravel())
                entries.append(roots[at].repeat(term.n_levels))
            else:
                rows.append(places)
                columns.append(places)
                entries.append(self._masks[at])
        where = (np.concatenate(rows), np.concatenate(columns))
        change = sparse.csr_array((np.concatenate(entries), where), shape=self._matrix.shape)
        return Factor(self, change, change.T.tocsr() @ self._matrix @ change, self._log_scale)


def _independent_columns(fixed: Absorber) -> list[tuple[Term, Floats, float]]:
    """Each term, a mask of the columns to keep, and what its change of basis takes off log|D'D|."""
    system = fixed.system
    kept = fixed.factor().independent if system.size else np.zeros(0)
    masks = [
        (system.lead.inverse.T.ravel() > 0).astype(float),
        *(kept[span] for span in system.spans),
    ]
    found = []
    for term, basis, mask in zip(fixed.solved_terms, fixed.bases.values(), masks, strict=True):
        if basis.loadings is None:
            found.append((term, mask, 0.0))
        else:
            orthonormal = replace(term, slopes=fixed.rows.unsort(basis.loadings))
            found.append((orthonormal, mask, basis.log_determinant()))
    return found


@dataclass(frozen=True, eq=False)
class _Stage:
    """One term's block A without its ridge, the inverse with it, and that times the border."""

    block: Any
    inverse: Any
    links: Any


class Factor:
    """Raises ``LinAlgError`` where rounding leaves the equations singular."""

    def __init__(self, products: CrossProducts, change: Any, matrix: Any, log_scale: float) -> None:
        self._products, self._change, self._stages = products, change, []
        self.log_determinant = log_scale
        ridge, plan = products.ridge, products.plan
        for at in plan.order[: plan.n_stages]:
            size = products.terms[at].size
            upper = matrix[:size]
            block, border = upper[:, :size], upper[:, size:]
            inverse, log_determinant = _invert_blocks(block, ridge[:size])
            self._stages.append(_Stage(block, inverse, inverse @ border))
            taken = self._product(border, self._stages[-1].links, len(self._stages))
            matrix, ridge = matrix[size:, size:] - taken, ridge[size:]
            self.log_determinant += log_determinant
        self._rest = as_dense(matrix)
        self._upper = np.zeros((0, 0))
        if len(ridge):
            whole = self._rest.copy()
            whole[np.diag_indices(len(ridge))] += ridge
            self._upper, failed = lapack.dpotrf(whole.T, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError
            self.log_determinant += 2 * float(np.log(self._upper.diagonal()).sum())
        tick("factoring the mixed model")

    def absorb(self, values: Floats) -> tuple[Floats, Floats]:
        """The residuals, and the coefficients that the ridge penalises."""
        products, weights = self._products, self._products.weights
        rhs = products.design.T @ (values if weights is None else values * weights[:, None])
        rhs, heads = self._change.T @ rhs, []
        for stage in self._stages:
            head, rhs = np.split(rhs, [stage.block.shape[0]])
            heads.append(head)
            rhs = rhs - stage.links.T @ head
        solution = lapack.dpotrs(self._upper, rhs)[0] if len(rhs) else rhs
        for stage, head in zip(self._stages[::-1], heads[::-1], strict=True):
            solution = np.vstack([stage.inverse @ head - stage.links @ solution, solution])
        residuals = products.design @ (self._change @ solution)
        return np.subtract(values, residuals, out=residuals), solution[products.ridge > 0]

    def traces(self) -> list[Floats]:
        """Per random term, Λ'(Σ Z'V⁻¹Z)Λ summed over its levels, with the fixed terms out of V⁻¹.

        That is the sum of the level's blocks of I - M⁻¹. It is taken as M⁻¹(M - I), so that a
        variance near zero keeps its digits.
        """
        products, inverse = self._products, self._inverse
        found = []
        for at, term in enumerate(products.terms[: products.n_random]):
            stage, total = products.plan.order.index(at), np.zeros((term.depth,) * 2)
            first = products.starts[at] - (len(products.ridge) - len(inverse))
            first = first if stage >= len(self._stages) else 0
            rows = [
                slice(first + k * term.n_levels, first + (k + 1) * term.n_levels)
                for k in range(term.depth)
            ]
            for a, b in combinations_with_replacement(range(term.depth), 2):
                if stage >= len(self._stages):
                    value = float(np.vdot(inverse[rows[a]], self._rest[rows[b]]))
                else:
                    value = self._stage_trace(stage, rows[a], rows[b], inverse)
                total[a, b] = total[b, a] = value
            found.append(total)
        return found

    def leverage(self) -> Floats:
        """z'ΛM⁻¹Λ'z for each row z; times its weight, that is its leverage."""
        design, total = self._products.design, np.zeros(self._products.design.shape[0])
        order = np.argsort(design.indices[design.indptr[:-1]], kind="stable")
        step = max(DENSE_CELLS // max(len(self._inverse), 40), 256)
        for first in range(0, len(order), step):
            rows = order[first : first + step]
            total[rows] = self._leverage_of(design[rows] @ self._change)
        return total

    def _leverage_of(self, rows: Any) -> Floats:
        total: Floats = np.zeros(rows.shape[0])
        for stage in self._stages:
            own, rest = rows[:, : stage.block.shape[0]], rows[:, stage.block.shape[0] :]
            total += (own @ stage.inverse).multiply(own).sum(axis=1)
            rows = rest - own @ stage.links
        if not len(self._inverse):
            return total
        # The last stage's links are many, so they meet the inverse once a level, not once a row.
        used, places = np.unique(own.indices, return_inverse=True)
        own = sparse.csr_array((own.data, places, own.indptr), (own.shape[0], len(used)))
        linked = _row_forms(own, stage.links[used] @ self._inverse, rest + rows)
        return total + _row_forms(rest, self._inverse, rest) - linked

    @cached_property
    def _inverse(self) -> Floats:
        """Of what the stages leave."""
        if not len(self._upper):
            return self._upper
        inverse: Floats = lapack.dpotri(self._upper)[0]
        inverse += inverse.T
        inverse[np.diag_indices(len(inverse))] /= 2
        return inverse.T

    def _stage_trace(self, at: int, one: slice, other: slice, inverse: Floats) -> float:
        stage = self._stages[at]
        total = stage.inverse[one].multiply(stage.block[other]).sum()
        spread = self._product(stage.links[one], stage.links[other], at + 1)
        for later in self._stages[at + 1 :]:
            size = later.block.shape[0]
            total -= later.inverse.multiply(spread[:size, :size]).sum()
            down = sparse.vstack([-later.links, sparse.eye_array(later.links.shape[1])], "csr")
            spread = (down.T @ spread @ down).tocsr()
        return float(total - np.vdot(inverse, as_dense(spread)))

    def _product(self, left: Any, right: Any, n_done: int) -> Any:
        """left' right: an array if it is what the last stage leaves."""
        width, n_rows = left.shape[1], left.shape[0]
        if n_done < self._products.plan.n_stages:
            return left.T.tocsr() @ right
        if SPARSE_COST * float(np.square(np.diff(left.indptr), dtype=float).sum()) <= (
            2.0 * n_rows * width**2
        ):
            return (left.T.tocsr() @ right).toarray()
        total, step = np.zeros((width, width)), DENSE_CELLS // width + 1
        for first in range(0, n_rows, step):
            total += left[first : first + step].toarray().T @ right[first : first + step].toarray()
        return total


def _row_forms(left: Any, middle: Floats, right: Any) -> Floats:
    """The diagonal of left @ middle @ right', where each row of ``left`` has few entries."""
    counts, owners = np.diff(left.indptr), np.arange(left.shape[0]).repeat(np.diff(right.indptr))
    total = np.zeros(len(owners))
    for k in range(int(counts.max(initial=0))):
        at = (left.indptr[:-1] + k).clip(max=left.nnz - 1)
        total += (left.data[at] * (k < counts))[owners] * middle[
            left.indices[at][owners], right.indices
        ]
    return np.bincount(owners, total * right.data, left.shape[0]).astype(float)


def _invert_blocks(matrix: Any, ridge: Floats) -> tuple[Any, float]:
    """The inverse and log-determinant of a matrix of small unconnected blocks, plus a ridge."""
    from scipy.sparse.csgraph import connected_components as label

    diagonal = matrix.diagonal()
    if matrix.nnz == np.count_nonzero(diagonal):
        diagonal = diagonal + ridge
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError
        return sparse.diags_array(1 / diagonal, format="csr"), float(np.log(diagonal).sum())
    block_of = label(matrix, directed=False)[1]
    size_of = np.bincount(block_of)[block_of]
    order = np.lexsort((block_of, size_of))
    entries, place = matrix.tocoo(), np.empty(len(order), np.int64)
    rows, columns, values, log_determinant = [], [], [], 0.0
    for size in np.unique(size_of):
        members = order[size_of[order] == size]
        place[members] = np.arange(len(members))
        blocks, own = np.zeros((len(members), size)), size_of[entries.row] == size
        blocks[place[entries.row[own]], place[entries.col[own]] % size] = entries.data[own]
        blocks[np.arange(len(members)), np.arange(len(members)) % size] += ridge[members]
        stack = blocks.reshape(-1, size, size)
        pivots = np.linalg.cholesky(stack).diagonal(axis1=1, axis2=2)
        log_determinant += 2 * float(np.log(pivots).sum())
        rows.append(members.repeat(size))
        columns.append(members.reshape(-1, size).repeat(size, axis=0).ravel())
        values.append(np.linalg.inv(stack).ravel())
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), where), shape=matrix.shape), log_determinant
