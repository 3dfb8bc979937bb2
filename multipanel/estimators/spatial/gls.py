"""Henderson's equations of the filtered model, in which the fixed design is BD."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Solution, Stopping, Term
from multipanel.effects.absorber import DENSE_IF_SLOW, evaluate
from multipanel.estimators.least_squares import qr_triangle
from multipanel.estimators.problem import penalty_rows
from multipanel.estimators.spatial import probes
from multipanel.estimators.spatial.filters import ErrorFilter
from multipanel.kernels.runtime import tick


def design_of(terms: Sequence[Term]) -> Any:
    """The terms' columns side by side, as a sparse matrix."""
    blocks = []
    for term in terms:
        n_rows, depth = len(term.codes), term.depth
        values = np.ones(n_rows) if term.slopes is None else term.slopes.ravel()
        columns = (term.codes[:, None].astype(np.int64) * depth + np.arange(depth)).ravel()
        starts = np.arange(n_rows + 1) * depth
        blocks.append(sparse.csr_array((values, columns, starts), (n_rows, term.size)))
    return sparse.hstack(blocks, format="csr")


def whitener(gram: Floats) -> Floats:
    """R such that RR' is a generalised inverse, with a column for each dimension."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    upper, order, rank, _ = lapack.dpstrf(gram / np.outer(lengths, lengths), tol=1e-11)
    root = np.zeros((len(gram), rank))
    root[order[:rank] - 1] = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
    return np.asarray(root / lengths[:, None])


def span_probes(
    terms: Sequence[Term], ranks: Any, stopping: Stopping, limit: int = 0
) -> probes.Probes:
    """Columns whose expected outer product is the projection on the terms."""
    if len(ranks) * sum(term.size for term in terms) <= (limit or probes.EXACT_CELLS):
        design = design_of(terms)
        return probes.Probes(design @ whitener((design.T @ design).toarray()), True)
    signs = probes.random_signs(ranks, len(ranks), 3)
    return probes.Probes(signs - Absorber(terms).absorb(signs, stopping).residuals, False)


class Gls:
    """Penalised least squares on some terms, of which the first ``n_filtered`` are multiplied by B.

    A ``ratio`` is a term's variance over the error's: infinite if it is fixed. The residuals of v
    are Pv. Without a filtered term, this is one call of the engine.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        ratios: Sequence[float],
        n_filtered: int,
        error: ErrorFilter,
        stopping: Stopping,
    ) -> None:
        self._all = tuple(terms)
        self._live = [k for k, ratio in enumerate(ratios) if ratio > 0]
        self.terms = [terms[k] for k in self._live]
        self._penalties = [1 / float(ratio) if ratio > 0 else 0.0 for ratio in ratios]
        self._n_filtered = 0 if error.is_identity else sum(k < n_filtered for k in self._live)
        self._error, self._stopping = error, stopping
        self._size = sum(term.size for term in self.terms)
        self.converged = True

    def fit(self, columns: Floats) -> Solution:
        """A term without variance has coefficients of zero."""
        if not self.terms:
            found = Solution(columns, (), 0, True)
        elif self._n_filtered:
            found = self._filtered_fit(columns)
        else:
            found = self._absorber.absorb(columns, self._stopping)
        self.converged &= found.converged
        own = dict(zip(self._live, found.coefficients, strict=True))
        coefficients = tuple(
            own[k] if k in own else np.zeros((term.n_levels, term.depth, columns.shape[1]))
            for k, term in enumerate(self._all)
        )
        return Solution(found.residuals, coefficients, found.iterations, found.converged)

    def triangle(self, solution: Solution) -> Floats:
        """R with R'R = V'PV, for the columns V that were fitted."""
        return qr_triangle(solution.residuals, None, penalty_rows(self._penalties, solution))

    def part(self, solution: Solution, chosen: range) -> Floats:
        """The fit by some of the terms, before any filter."""
        total = np.zeros(solution.residuals.shape)
        for k in chosen:
            total += evaluate(self._all[k], solution.coefficients[k])
        return total

    def log_determinant(self) -> float:
        """log |Ω| over the error's variance, if all terms are random; NaN if it is out of reach."""
        if not self.terms:
            return 0.0
        if self._n_filtered and not self._is_small:
            return math.nan
        if self._n_filtered:
            value = np.linalg.slogdet(self._gram)[1]
        elif self._absorber.system.size > DENSE_IF_SLOW:
            return math.nan
        else:
            value = self._absorber.log_determinant()
        return float(value - np.log(self._ridge).sum())

    @cached_property
    def _absorber(self) -> Absorber:
        return Absorber(self.terms, None, [self._penalties[k] for k in self._live])

    @cached_property
    def _ridge(self) -> Floats:
        sizes = [term.size for term in self.terms]
        return np.repeat([self._penalties[k] for k in self._live], sizes)

    @property
    def _is_small(self) -> bool:
        return len(self.terms[0].codes) * self._size <= probes.EXACT_CELLS

    @cached_property
    def _designs(self) -> tuple[Any, Any]:
        whole = design_of(self.terms).tocsc()
        cut = sum(term.size for term in self.terms[: self._n_filtered])
        return whole[:, :cut].tocsr(), whole[:, cut:].tocsr()

    def _spread(self, coefficients: Floats) -> Floats:
        filtered, plain = self._designs
        upper, lower = np.split(coefficients, [filtered.shape[1]])
        return np.asarray(self._error.apply(filtered @ upper) + plain @ lower)

    def _gather(self, columns: Floats) -> Floats:
        filtered, plain = self._designs
        return np.vstack([filtered.T @ self._error.apply(columns, True), plain.T @ columns])

    @cached_property
    def _gram(self) -> Floats:
        return self._gather(self._spread(np.eye(self._size))) + np.diag(self._ridge)

    @cached_property
    def _root(self) -> Floats:
        return whitener(self._gram)

    def _by_term(self, stacked: Floats) -> tuple[Floats, ...]:
        parts = np.split(stacked, np.cumsum([term.size for term in self.terms])[:-1])
        pairs = zip(parts, self.terms, strict=True)
        return tuple(part.reshape(term.n_levels, term.depth, -1) for part, term in pairs)

    def _filtered_fit(self, columns: Floats) -> Solution:
        if self._is_small:
            solved, steps, done = self._root @ (self._root.T @ self._gather(columns)), 0, True
        else:
            solved, steps, done = self._conjugate_gradients(columns)
        return Solution(columns - self._spread(solved), self._by_term(solved), steps, done)

    def _conjugate_gradients(self, columns: Floats) -> tuple[Floats, int, bool]:
        """The engine solves the equations without B, so only B's condition slows the search."""

        def precondition(gradient: Floats) -> Floats:
            parts = self._absorber.solve(self._by_term(gradient), self._stopping).coefficients
            return np.vstack([part.reshape(-1, gradient.shape[1]) for part in parts])

        solved, gradient = np.zeros((self._size, columns.shape[1])), self._gather(columns)
        direction = precondition(gradient)
        size = np.sum(gradient * direction, axis=0)
        goal = self._stopping.tol**2 * np.square(columns).sum(axis=0)
        for step in range(self._stopping.maxiter):
            if not (is_open := size > goal).any():
                return solved, step, True
            tick("absorbing filtered effects")
            image = self._gather(self._spread(direction)) + self._ridge[:, None] * direction
            length = is_open * size / np.where(is_open, np.sum(direction * image, axis=0), 1.0)
            solved += length * direction
            gradient -= length * image
            steepest = precondition(gradient)
            size, last = np.sum(gradient * steepest, axis=0), size
            direction = steepest + is_open * size / np.where(is_open, last, 1.0) * direction
        return solved, self._stopping.maxiter, False
