"""The engine's one entry: a set of terms, weights and penalties, ready to be solved for."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel import kernels
from multipanel.arrays import Floats, probe_generator
from multipanel.effects import sparse
from multipanel.effects.basis import Basis
from multipanel.effects.coarse import coarse_preconditioner
from multipanel.effects.dense import DenseFactor
from multipanel.effects.grid import find_grid
from multipanel.effects.iterative import (
    ConjugateGradients,
    Operator,
    Stopping,
)
from multipanel.effects.rank import Rank, exact_rank
from multipanel.effects.system import ReducedSystem
from multipanel.effects.terms import Arrangement, Penalty, Term
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory

DENSE_AT_ONCE = 1_000
DENSE_IF_SLOW = 4_000
FEW_LINKS = 0.15
NULL_SAMPLES = 48
RANK_PROBES = 24
DEFAULT_STOPPING = Stopping()


@dataclass(frozen=True, eq=False)
class Solution:
    """``residuals`` are v - Da. ``coefficients`` has an array per term: level, slope, column."""

    residuals: Floats
    coefficients: tuple[Floats, ...]
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class _Panel:
    """The coefficients of some columns, in the order of elimination."""

    coefficients: list[Floats]
    iterations: int
    converged: bool


class Absorber:
    """Solves (D'WD + Λ) a = D'W v for the columns v of any array.

    The largest term is eliminated exactly. The rest is solved in closed form on a complete grid, by
    a Cholesky factor when it is small, and otherwise by conjugate gradients. A fixed term that
    another fixed term spans is left out, and gets coefficients of zero.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        weights: Floats | None = None,
        penalties: Sequence[Penalty] | None = None,
    ) -> None:
        self.terms = tuple(terms)
        self.penalties = tuple([0.0] * len(terms) if penalties is None else penalties)
        self.order = _order_of_elimination(self.terms, self.penalties)
        self.solved_terms = [self.terms[at] for at in self.order]
        self.rows = Arrangement(self.solved_terms)
        self._weigh(weights)

    def reweighted(self, weights: Floats | None) -> Absorber:
        """The same terms under other weights. The rows are not arranged again."""
        other = copy.copy(self)
        other._weigh(weights)
        if self._iteration is not None and self._iteration[0] == self.system.product:
            other._iteration = other.system.product, self._iteration[1]
        return other

    def _weigh(self, weights: Floats | None) -> None:
        self.weights = weights
        self.system = ReducedSystem(self.rows, weights, [self.penalties[at] for at in self.order])
        self.grid = find_grid(self.solved_terms) if weights is None and self.system.size else None
        self._is_small = self.system.kernels is kernels.plain
        self._factor: DenseFactor | None = None
        self._iteration: tuple[Operator, int] | None = None
        self._cheap: Operator | None = None
        self._strong: Operator | None = None
        self._rank: Rank | None = None

    def absorb(
        self,
        values: Floats,
        stopping: Stopping = DEFAULT_STOPPING,
        start: Sequence[Floats] | None = None,
        starts_with_ones: bool = False,
        overwrite: bool = False,
    ) -> Solution:
        """Fit the terms to each column. ``start`` takes the coefficients of an earlier solution.

        ``starts_with_ones`` promises that the first column is all ones, which may save its solve.
        With ``overwrite``, the residuals may take the place of ``values``.
        """
        values, lead = self.rows.sort(values), self.system.lead
        skip = starts_with_ones and lead.transform is None and not lead.is_penalised
        # A sorted copy is ours, so the residuals can take its place.
        residuals = np.empty(values.shape) if self.rows.places is None and not overwrite else values
        panels = [
            self._absorb_panel(values, columns, width, residuals, stopping, start)
            for columns, width in self.system.panels(values.shape[1], int(skip))
        ]
        if skip:
            residuals[:, 0] = 0.0
            ones = [
                np.full((t.n_levels, t.depth, 1), float(t is self.rows.lead))
                for t in self.solved_terms
            ]
            panels.insert(0, _Panel(ones, 0, True))
        return self._join(residuals, panels)

    def solve(self, rhs: Sequence[Floats], stopping: Stopping = DEFAULT_STOPPING) -> Solution:
        """Solve for a ready right-hand side D'g, shaped like coefficients. Residuals are -Da."""
        residuals = np.empty((self.rows.n_rows, rhs[0].shape[2]))
        panels = self.system.panels(residuals.shape[1])
        return self._join(
            residuals, [self._solve_panel(rhs, *panel, residuals, stopping) for panel in panels]
        )

    def factor(self) -> DenseFactor:
        """The Cholesky factor of the reduced matrix."""
        if self._factor is None:
            check_memory(
                32.0 * self.system.size**2,
                f"A dense factor for {self.system.size:,} effects",
                "Use fewer or coarser effects.",
            )
            self._factor = DenseFactor(self.system)
        return self._factor

    @property
    def bases(self) -> dict[int, Basis]:
        """By position in ``terms``, for those that are solved for."""
        return dict(zip(self.order, [self.system.lead, *self.system.bases], strict=True))

    @property
    def rank(self) -> Rank:
        """The rank of D. The terms must all be fixed."""
        if self._rank is None:
            self._rank = self._find_rank()
        return self._rank

    def log_determinant(self) -> float:
        """log |D'WD + Λ|, without the redundant fixed levels."""
        total = self.system.lead.log_determinant()
        if self.system.size:
            total += self.factor().log_determinant()
        return total + sum(
            b.log_determinant() for b in self.system.bases if b.transform is not None
        )

    def null_vectors(self, count: int, seed: int = 0) -> tuple[Floats, ...]:
        """Random coefficients a with Da = 0. A linear form is estimable if it is zero on them."""
        rng = probe_generator(seed)
        draws, fitted = [], np.zeros((self.rows.n_rows, count))
        for term in self.terms:
            draw = rng.standard_normal((term.n_levels, term.depth, count))
            if term.slopes is not None:
                lengths = np.sqrt(np.mean(term.slopes**2, axis=0))
                draw /= np.where(lengths > 0, lengths, 1.0)[:, None]
            draws.append(draw)
            fitted += evaluate(term, draw)
        found = self.absorb(fitted).coefficients
        return tuple(draw - part for draw, part in zip(draws, found, strict=True))

    def _absorb_panel(
        self,
        values: Floats,
        columns: slice,
        width: int,
        residuals: Floats,
        stopping: Stopping,
        start: Sequence[Floats] | None,
    ) -> _Panel:
        system = self.system
        others, iterations, converged = np.zeros((0, width)), 0, True
        if system.size:
            first = (
                None if start is None else self._pack(start, columns, width, Basis.from_original)
            )
            rhs, squares = system.reduce(values, columns.start, width)
            others, iterations, converged = self.solve_reduced(rhs, squares, stopping, first)
        means = np.zeros((*system.lead.inverse.shape, width))
        system.finish(values, columns.start, others, means, residuals)
        return _Panel(
            system.unpack(means, others, columns.stop - columns.start), iterations, converged
        )

    def _solve_panel(
        self,
        rhs: Sequence[Floats],
        columns: slice,
        width: int,
        residuals: Floats,
        stopping: Stopping,
    ) -> _Panel:
        system, used = self.system, columns.stop - columns.start
        means = np.zeros((*system.lead.inverse.shape, width))
        means[..., :used] = system.lead.right_hand_side(rhs[self.order[0]][..., columns])
        others, iterations, converged = (
            self._pack(rhs, columns, width, Basis.right_hand_side),
            0,
            True,
        )
        if system.size:
            size = system.inverse @ others**2 + np.einsum(
                "lk,lkc->c", system.lead.inverse, means**2
            )
            reduced = others + system.reduce(None, 0, width, means.copy())[0]
            # Without rows there is no residual to measure against, so aim near rounding level.
            squares = np.array([1e6 * size, 0 * size, 0 * size])
            others, iterations, converged = self.solve_reduced(reduced, squares, stopping)
        system.finish(None, columns.start, others, means, residuals)
        return _Panel(system.unpack(means, others, used), iterations, converged)

    def _pack(
        self,
        by_term: Sequence[Floats],
        columns: slice,
        width: int,
        change: Callable[[Basis, Floats], Floats],
    ) -> Floats:
        panel = np.zeros((self.system.size, width))
        parts = zip(self.order[1:], self.system.bases, self.system.split(panel), strict=True)
        for at, basis, part in parts:
            part[..., : columns.stop - columns.start] = change(basis, by_term[at][..., columns])
        return panel

    def _join(self, residuals: Floats, panels: list[_Panel]) -> Solution:
        by_term = zip(self.order, *(panel.coefficients for panel in panels), strict=True)
        found = {
            at: parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
            for at, *parts in by_term
        }
        coefficients = tuple(
            found[at] if at in found else np.zeros((term.n_levels, term.depth, residuals.shape[1]))
            for at, term in enumerate(self.terms)
        )
        iterations = max(panel.iterations for panel in panels)
        return Solution(
            self.rows.unsort(residuals), coefficients, iterations, all(p.converged for p in panels)
        )

    def solve_reduced(
        self, rhs: Floats, squares: Floats, stopping: Stopping, start: Floats | None = None
    ) -> tuple[Floats, int, bool]:
        """A panel that solves the reduced system, the iterations, and whether they converged."""
        system = self.system
        if self._is_small and system.size <= (100 if self.grid else DENSE_AT_ONCE):
            return self.factor().solve(rhs), 0, True
        if self.grid is not None:
            penalties = [float(basis.penalty) for basis in [system.lead, *system.bases]]
            parts = self.grid.solve(self.solved_terms, penalties, [rhs[s] for s in system.spans])
            return np.concatenate(parts), 0, True
        if self._iteration is None:
            self._iteration = self._plan_iteration()
        product, patience = self._iteration
        search, done = ConjugateGradients(system, product, rhs, squares, start), False
        if self._strong is None:
            self._cheap = self._cheap or coarse_preconditioner(system)
            done = search.run(
                self._cheap, stopping.tol, min(3 * patience, stopping.maxiter), patience
            )
        if not done and (self._strong is not None or search.iterations < stopping.maxiter):
            self._strong = self._strong or self._strong_preconditioner()
            done = search.run(self._strong, stopping.tol, stopping.maxiter)
        return search.solution, search.iterations, done

    def _plan_iteration(self) -> tuple[Operator, int]:
        """The product with S, and how many cheap iterations a strong preconditioner is worth."""
        system = self.system
        positions = sparse.graph_terms(system, DENSE_IF_SLOW // 4)
        if system.size <= DENSE_IF_SLOW or not positions:
            return system.product, 60
        share = max(sparse.link_share(system, at) for at in positions)
        if share >= FEW_LINKS or self._is_small:
            return system.product, int(100 + 200 * share)
        explicit = sparse.ExplicitMatrix.of(system, positions[0])
        return (system.product, 40) if explicit is None else (explicit.product, 120)

    def _strong_preconditioner(self) -> Operator:
        if self.system.size <= DENSE_IF_SLOW:
            return self.factor().solve
        return sparse.GraphPreconditioner(
            self.system, sparse.graph_terms(self.system, DENSE_IF_SLOW // 4)
        )

    def _find_rank(self) -> Rank:
        system = self.system
        lead = int(np.count_nonzero(system.lead.inverse))
        if not system.size:
            return Rank(lead)
        if self.grid is not None:
            return Rank(self.grid.rank(self.solved_terms))
        if self.weights is not None and self.weights.max() > 1e4 * self.weights.min():
            # Uneven weights blur the pivots, and the rank does not depend on them.
            return Absorber(self.solved_terms).rank
        if any(term.slopes is not None for term in self.solved_terms):
            if system.size > DENSE_IF_SLOW:
                return self._rank_by_sampling()
            factor = self.factor()
            return Rank(lead + factor.rank, "exact" if factor.rank_is_clear else "approximate")
        if self._is_small and system.size <= DENSE_AT_ONCE and self.factor().rank_is_clear:
            return Rank(lead + self.factor().rank)
        rank = exact_rank(self.rows)
        return rank if rank.kind == "exact" else self._rank_by_probes(rank)

    def _rank_by_probes(self, bound: Rank) -> Rank:
        """The rows less the trace of the projection off D, which random signs estimate."""
        n_rows, rng = self.rows.n_rows, probe_generator()
        scale = 1.0 if self.weights is None else self.weights[:, None] ** -0.5
        total, used = 0.0, 0
        # The estimate of the df has a relative variance below 2 / total; aim at 1% of them.
        while used < RANK_PROBES and total < 20_000:
            found = self.absorb(scale * rng.choice([-1.0, 1.0], (n_rows, 4)), Stopping(tol=1e-4))
            if not found.converged:
                return bound
            total, used = total + float(np.sum((found.residuals / scale) ** 2)), used + 4
        return Rank(max(n_rows - round(total / used), bound.value), "approximate")

    def _rank_by_sampling(self) -> Rank:
        """For many slopes: span the null space of S if it is small, else estimate its size."""
        system, rng = self.system, probe_generator()
        root = np.sqrt(system.inverse)[:, None]
        full = int(np.count_nonzero(system.lead.inverse) + np.count_nonzero(root))
        samples, overlaps = [], []
        for _ in range(NULL_SAMPLES // 4):
            signs = rng.choice([-1.0, 1.0], (system.size, 4))
            image = system.product(signs * root)
            squares = np.tile(np.full(4, 1e2 * system.size), (3, 1))
            found, _, done = self.solve_reduced(image, squares, Stopping(tol=1e-12), None)
            null = np.divide(signs * root - found, root, out=np.zeros(found.shape), where=root > 0)
            samples.append(null)
            overlaps += np.sum(null * signs, axis=0).tolist()
            spanned = int(np.sum(np.linalg.svd(np.hstack(samples), compute_uv=False) > 1e-3))
            if done and spanned <= 4 * len(samples) - 3:
                return Rank(full - spanned)
        return Rank(full - round(float(np.mean(overlaps))), "approximate")


def evaluate(term: Term, coefficients: Floats) -> Floats:
    """D a for one term, with a column for each column of coefficients."""
    if term.slopes is None:
        return operations.take_rows(np.ascontiguousarray(coefficients[:, 0]), term.codes)
    total = np.zeros((len(term.codes), coefficients.shape[2]))
    for k in range(term.depth):
        total += coefficients[:, k].take(term.codes, axis=0) * term.slopes[:, k, None]
    return total


def level_sums(term: Term, values: Floats, weights: Floats | None) -> Floats:
    """Z'W times the columns, by level, column of the term, and column."""
    if term.slopes is None:
        return operations.group_sums(term.codes, term.n_levels, values, weights)[:, None]
    scales = (column.copy() if weights is None else column * weights for column in term.slopes.T)
    sums = [operations.group_sums(term.codes, term.n_levels, values, scale) for scale in scales]
    return np.stack(sums, axis=1)


def _order_of_elimination(terms: Sequence[Term], penalties: Sequence[Penalty]) -> list[int]:
    is_fixed = [isinstance(penalty, float | int) and penalty == 0 for penalty in penalties]
    order: list[int] = []
    for at in sorted(range(len(terms)), key=lambda k: (-terms[k].size, not terms[k].is_sorted)):
        if not (is_fixed[at] and any(is_fixed[k] and terms[k].spans(terms[at]) for k in order)):
            order.append(at)
    return order
