"""A linear model as arrays, and its fit with any effects partialled out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.layout import Factor
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Penalty, Rank, Solution, Stopping, Term
from multipanel.estimators.least_squares import LeastSquares, Magnitudes, least_squares
from multipanel.formula import Effect
from multipanel.kernels import operations

CONFIRMING_TOL = 1e-13


def term_of(factor: Factor, slopes: Floats | None = None, has_intercept: bool = True) -> Term:
    return Term(factor.codes, factor.counts, slopes, has_intercept, factor.is_sorted, factor.axes)


def terms_of(sample: Sample) -> dict[Effect, Term]:
    """The engine's term for each effect of the sample's recipe."""
    return {
        recipe.effect: term_of(
            sample.factor(recipe.effect.grouping), slopes, recipe.effect.intercept
        )
        for recipe, slopes in zip(sample.recipe.effects, sample.slopes, strict=True)
    }


@dataclass(frozen=True, eq=False)
class Problem:
    """``values`` holds the regressors and then the outcome, less the ``offset``.

    ``identities`` name the columns across the models of one layout, whose ``memo`` then keeps the
    columns that have been absorbed.
    """

    values: Floats
    names: list[str]
    precision: Floats
    weights: Floats | None = None
    is_frequency: bool = False
    offset: Floats | None = None
    order: Sequence[int] | None = None
    starts_with_ones: bool = False
    identities: Sequence[object] = ()
    memo: dict[object, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample) -> Problem:
        columns = [column.identity for column in sample.recipe.design.columns]
        outcome = sample.spec.outcome
        identities = [
            *columns,
            (outcome, sample.spec.offsets) if sample.spec.offsets else frozenset({(outcome, "")}),
        ]
        return cls(
            sample.values,
            sample.names,
            sample.precision,
            sample.weights,
            sample.is_frequency,
            sample.offset,
            starts_with_ones=sample.recipe.design.has_intercept,
            identities=identities,
            memo=sample.layout.memo,
        )

    @property
    def nobs(self) -> int:
        if self.is_frequency and self.weights is not None:
            return round(float(self.weights.sum()))
        return len(self.values)

    @cached_property
    def log_weights(self) -> float:
        """The sum of the logs of analytic weights, which the likelihood needs."""
        return (
            0.0 if self.weights is None or self.is_frequency else float(np.log(self.weights).sum())
        )

    @cached_property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes.of(self.values, self.weights, self.precision)


@dataclass(frozen=True, eq=False)
class Partialled:
    """The columns less their fit by some effects, and the least squares on what is left."""

    effects: tuple[Effect, ...]
    absorber: Absorber | None
    solution: Solution
    fit: LeastSquares

    @property
    def columns(self) -> Floats:
        return self.solution.residuals

    @property
    def rank(self) -> Rank:
        return Rank(0) if self.absorber is None else self.absorber.rank

    def effect_estimates(self) -> tuple[Floats, ...]:
        """The effects' coefficients for the outcome less the regressors' part."""
        factors = self.fit.residual_factors()
        return tuple(np.einsum("lkc,c->lk", part, factors) for part in self.solution.coefficients)


def partial_out(
    problem: Problem,
    terms: dict[Effect, Term],
    stopping: Stopping,
    penalties: Sequence[float] | None = None,
    remember: bool = False,
) -> Partialled:
    """Least squares after the fixed terms, or generalised least squares given ``penalties``.

    u'Wv is computed as (Wu)'(Wv) + a'Λa, whose error is of second order in the solver's.
    With ``remember``, the absorber and its columns serve later models on the same rows.
    """
    floor, noise = problem.magnitudes.floor, problem.magnitudes.noise
    if not terms:
        fit = least_squares(problem.values, problem.weights, floor, None, problem.order, noise)
        return Partialled((), None, Solution(problem.values, (), 0, True), fit)

    def regress(solution: Solution) -> LeastSquares:
        ridge = penalty_rows(penalties, solution) if penalties and any(penalties) else None
        return least_squares(
            solution.residuals, problem.weights, floor, ridge, problem.order, noise
        )

    if remember and problem.identities:
        absorber, solution = _absorb_once(problem, terms, stopping)
    else:
        absorber = Absorber(list(terms.values()), problem.weights, penalties)
        solution = absorber.absorb(problem.values, stopping, None, problem.starts_with_ones)
    fit = regress(solution)
    if (
        fit.is_delicate
        and solution.iterations
        and solution.converged
        and stopping.tol > CONFIRMING_TOL
    ):
        # The solver's error must not pass for a difference between collinear regressors.
        tighter = replace(stopping, tol=CONFIRMING_TOL)
        solution = absorber.absorb(problem.values, tighter, solution.coefficients)
        fit = regress(solution)
    return Partialled(tuple(terms), absorber, solution, fit)


def penalty_rows(penalties: Sequence[Penalty], solution: Solution) -> Floats:
    """Rows whose cross-product is a'Λa. Each term's penalty must be a number."""
    width = solution.residuals.shape[1]
    pairs = zip(penalties, solution.coefficients, strict=True)
    rows = [np.sqrt(penalty) * part.reshape(-1, width) for penalty, part in pairs if penalty]
    return np.concatenate([np.zeros((0, width)), *rows])


def _absorb_once(
    problem: Problem, terms: dict[Effect, Term], stopping: Stopping
) -> tuple[Absorber, Solution]:
    key = (tuple(terms), stopping)
    if key not in problem.memo:
        problem.memo[key] = Absorber(list(terms.values()), problem.weights), {}
    absorber, known = problem.memo[key]
    new = [at for at, identity in enumerate(problem.identities) if identity not in known]
    if new:
        is_whole = len(new) == len(problem.identities)
        values = problem.values if is_whole else problem.values.take(new, axis=1)
        solution = absorber.absorb(values, stopping, None, problem.starts_with_ones and new[0] == 0)
        known.update({problem.identities[at]: (solution, k) for k, at in enumerate(new)})
    return absorber, _assemble([known[identity] for identity in problem.identities])


def _assemble(sources: list[tuple[Solution, int]]) -> Solution:
    first = sources[0][0]
    if sources == [(first, k) for k in range(first.residuals.shape[1])]:
        return first
    residuals = operations.pick_columns([(solution.residuals, k) for solution, k in sources])
    coefficients = tuple(
        np.stack([solution.coefficients[term][..., k] for solution, k in sources], axis=-1)
        for term in range(len(first.coefficients))
    )
    iterations = max(solution.iterations for solution, _ in sources)
    return Solution(residuals, coefficients, iterations, all(s.converged for s, _ in sources))
