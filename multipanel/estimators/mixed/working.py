"""A mixed model made ready for estimating its variances, and its GLS fit at any of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Mask, probe_generator
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import evaluate, level_sums
from multipanel.errors import IdentificationError
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.structure import RESIDUAL, Structure
from multipanel.estimators.mixed.variances import as_ridge, root_of
from multipanel.estimators.problem import Partialled, Problem, partial_out, penalty_rows
from multipanel.estimators.regression import check_degrees_of_freedom
from multipanel.kernels import operations

INDISTINCT = 1e-11

Absorb = Callable[[Floats], tuple[Floats, Floats]]
"""Gives W⁻¹V⁻¹ times some columns, with the fixed terms out, and their penalised coefficients."""


def level_squares(left: Floats, right: Floats | None = None) -> Floats:
    """Of level sums: the products of the term's columns, added over levels and columns."""
    return np.tensordot(left, left if right is None else right, ([0, 2], [0, 2]))


@dataclass(eq=False)
class RidgeSolver:
    """The engine at given ratios of variances. It is built on first use."""

    working: Working
    ratios: Sequence[Floats]
    stopping: Stopping
    with_fixed: bool = True
    converged: bool = True

    @cached_property
    def absorber(self) -> Absorber | None:
        roots = zip(self.working.terms, map(root_of, self.ratios), strict=True)
        pairs = [as_ridge(term, root) for term, root in roots if root.size]
        pairs += [(term, 0.0) for term in self.working.fixed if self.with_fixed]
        if not pairs:
            return None
        terms, penalties = zip(*pairs, strict=True)
        return Absorber(terms, self.working.weights, penalties)

    def absorb(self, values: Floats) -> tuple[Floats, Floats]:
        if self.absorber is None:
            return values, values[:0]
        solution = self.absorber.absorb(values, self.stopping)
        self.converged &= solution.converged
        return solution.residuals, penalty_rows(self.absorber.penalties, solution)


@dataclass(frozen=True, eq=False)
class Weighted:
    """The GLS fit for Ω ∝ V. ``columns`` are W⁻¹V⁻¹ times regressors that are V-orthonormal.

    ``ridge`` holds their penalised coefficients, ``errors`` the idiosyncratic residuals, and
    ``ssr`` the GLS criterion.
    """

    columns: Floats
    ridge: Floats
    whiten: Floats
    errors: Floats
    ssr: float


@dataclass(frozen=True, eq=False)
class Working:
    """``columns`` are the orthonormal regressors and the residual, all without the fixed terms."""

    problem: Problem
    structure: Structure
    parameters: Parameters
    pooled: Partialled
    columns: Floats
    stopping: Stopping

    @classmethod
    def of(cls, problem: Problem, structure: Structure, stopping: Stopping) -> Working:
        pooled = partial_out(problem, structure.fixed, stopping)
        check_degrees_of_freedom(problem.nobs, len(pooled.fit.kept), pooled.rank)
        columns = pooled.columns @ pooled.fit.orthonormal_and_residual()
        parameters = Parameters.of(structure, problem.weights)
        return cls(problem, structure, parameters, pooled, columns, stopping)

    @property
    def weights(self) -> Floats | None:
        return self.problem.weights

    @property
    def terms(self) -> list[Term]:
        return [block.term for block in self.parameters.blocks]

    @property
    def fixed(self) -> list[Term]:
        return list(self.structure.fixed.values())

    @property
    def df_resid(self) -> int:
        return self.problem.nobs - self.pooled.rank.value - len(self.pooled.fit.kept)

    @cached_property
    def unit(self) -> float:
        """The ratio of variances at which an effect is as large as the error of a typical row."""
        return 1.0 if self.weights is None else self.problem.nobs / float(self.weights.sum())

    @cached_property
    def variance(self) -> float:
        """Of the residuals of least squares."""
        return float(operations.gram(self.columns[:, -1:], self.weights).item()) / self.df_resid

    def with_outcome(self, outcome: Floats) -> Working:
        return replace(self, columns=np.hstack([self.columns[:, :-1], self._project(outcome)]))

    def weigh(self, absorb: Absorb) -> Weighted:
        residuals, ridge = absorb(self.columns)
        gram = operations.gram(residuals, self.weights) + ridge.T @ ridge
        whiten = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        factors = np.append(-whiten @ (whiten.T @ gram[:-1, -1]), 1.0)
        errors, ssr = operations.combine_columns(residuals, factors, self.weights)
        ssr += float(np.square(ridge @ factors).sum())
        return Weighted(residuals[:, :-1] @ whiten, ridge[:, :-1] @ whiten, whiten, errors, ssr)

    def cross(self, left: Floats, right: Floats) -> Floats:
        """left' W right."""
        return left.T @ (right if self.weights is None else right * self.weights[:, None])

    def directions(self, errors: Floats) -> tuple[Floats, list[Floats]]:
        """Hₐ W times the errors, for each parameter; and the errors' sums by level."""
        sums = [level_sums(term, errors[:, None], self.weights) for term in self.terms]
        columns = np.empty((len(errors), self.parameters.size))
        for k, (at, row, column) in enumerate(self.parameters.entries):
            swapped = np.zeros(sums[at].shape)
            swapped[:, [row, column]] = sums[at][:, [column, row]]
            columns[:, k] = evaluate(self.terms[at], swapped)[:, 0]
        columns[:, -1] = errors
        return columns, sums

    def rough_variances(self) -> Floats:
        """Positive values of about the right size, from each term's own sums of residuals."""
        matrices, errors = [], self.columns[:, -1:]
        for term in self.terms:
            slopes = np.ones((len(errors), 1)) if term.slopes is None else term.slopes
            sizes = operations.group_sums(term.codes, term.n_levels, slopes**2, self.weights)
            squares = level_squares(level_sums(term, errors, self.weights)).diagonal()
            excess = (squares - self.variance * sizes.sum(axis=0)) / np.square(sizes).sum(axis=0)
            least = 0.1 * self.variance * min(self.unit, term.n_levels / sizes[:, 0].sum())
            matrices.append(np.diag(excess.clip(min=least)))
        left = self.variance - sum(float(m.trace()) for m in matrices) / self.unit
        return self.parameters.pack(matrices, max(left, 0.1 * self.variance))

    def check_identified(self, is_free: Mask) -> None:
        """The Hₐ must stay independent once the regressors and fixed terms are projected off."""
        if self.problem.magnitudes.is_exact_fit(self.variance * self.df_resid):
            raise exact_fit_error()
        free, rng = np.flatnonzero(is_free), probe_generator()
        n_rows, n_probes = len(self.columns), max((term.depth for term in self.terms), default=1)
        before, after = np.zeros(len(is_free)), np.zeros((len(is_free),) * 2)
        for probe in self._project(rng.standard_normal((n_rows, n_probes))).T:
            images = self.directions(probe.copy())[0]
            after += operations.gram(self._project(images), self.weights)
            # Repeats of a row differ by the error alone.
            after[-1, -1] += self.problem.nobs - n_rows
            before += operations.sums_of_squares(images, self.weights)[0]
        before += [self._size_of(at) * n_probes for at, _, _ in self.parameters.entries] + [0]
        for entry in free[after.diagonal()[free] <= INDISTINCT * before[free]]:
            raise IdentificationError(
                f"The variance {self.parameters.label(entry)!r} cannot be estimated, because the "
                "regressors and fixed effects take up all differences between its levels. Remove "
                "it from its re() term, or remove those."
            )
        scale = after.diagonal()[free] ** -0.5
        values, vectors = np.linalg.eigh(after[np.ix_(free, free)] * scale * scale[:, None])
        if len(free) and values[0] <= INDISTINCT:
            labels = [repr(self.parameters.label(k)) for k in free[np.abs(vectors[:, 0]) > 1e-4]]
            raise IdentificationError(
                f"The data cannot tell the variances {' and '.join(labels)} apart. Remove a re() "
                "term, or a slope that does not vary within its levels."
            )

    def _size_of(self, block: int) -> float:
        """A lower bound on what a term's H makes of a random vector that nothing has absorbed."""
        return self.terms[block].n_levels * self.unit**-3

    def _project(self, values: Floats) -> Floats:
        if self.pooled.absorber is not None:
            values = self.pooled.absorber.absorb(values, self.stopping).residuals
        regressors = self.columns[:, :-1]
        return values - regressors @ self.cross(regressors, values)

    def log_scale(self) -> float:
        """log |X'WX| of the regressors as given, whose place the orthonormal ones take."""
        return float(sum(map(math.log, self.pooled.fit.left)))


def exact_fit_error() -> IdentificationError:
    return IdentificationError(
        f"The effects and regressors fit the outcome exactly, so the {RESIDUAL} variance is "
        "zero. Remove the term within whose levels the outcome is constant."
    )
