"""Unbiased moment equations for variance components, with any terms on any pattern of rows.

Each equation sets a quadratic form in residuals equal to its expectation, which is linear in the
variances. With M[..] the projection off some terms, and O the fixed terms and those random terms
that do not contain term k, the form for k is that of A = M[O] - M[O, k], and the form for the
residual that of M[all terms]. Regressing within each A is the method of Swamy and Arora (1972).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping, Term, projections
from multipanel.errors import IdentificationError
from multipanel.estimators.mixed.structure import Structure, absorbed_error
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.formula import Effect, Grouping
from multipanel.kernels import operations

CONSTANT = Effect("fixed", Grouping(()))
# A combination of regressors takes part in a form if this share of it lies in the form's space.
LEAST_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Equation:
    """E(value) = df * residual variance + the sum of loadings times the terms' variances."""

    value: float
    df: int
    loadings: dict[Effect, float]

    def __sub__(self, other: Equation) -> Equation:
        loadings = {e: own - other.loadings.get(e, 0.0) for e, own in self.loadings.items()}
        return Equation(self.value - other.value, self.df - other.df, loadings)


@dataclass(eq=False)
class Moments:
    """Builds the equations, and records how they were got."""

    problem: Problem
    structure: Structure
    within: Partialled
    has_intercept: bool
    stopping: Stopping
    rng: np.random.Generator
    fallbacks: list[Effect] = field(default_factory=list)
    is_exact: bool = True
    converged: bool = True

    def residual_equation(self) -> Equation:
        equation = self._residual_sum(self.within, {})
        if equation.df <= 0:
            raise IdentificationError(
                f"The model has no degrees of freedom for the residual variance: its effects and "
                f"regressors use up all {self.problem.nobs:,} observations. Use fewer or coarser "
                "terms, or give variances=."
            )
        return equation

    def equation(self, effect: Effect, least_df: int) -> Equation:
        """Swamy-Arora's, or below ``least_df`` df Henderson's (1953) method III."""
        term, random = self.structure.random[effect], self.structure.random
        finer = {other: own for other, own in random.items() if own.refines(term)}
        others = {other: own for other, own in random.items() if other not in finer}
        without = self._project(others)
        given = self._project({**others, effect: term})
        rank = given.rank.value - without.rank.value
        if rank <= 0:
            raise absorbed_error(effect, " + ".join(map(str, [*self.structure.fixed, *others])))
        traces = {other: self._trace(without, own) for other, own in finer.items()}
        left = {other: self._trace(given, own) for other, own in finer.items() if other != effect}
        between = {other: trace - left.get(other, 0.0) for other, trace in traces.items()}
        equation = self._between(without, given, rank, between)
        if equation.df >= least_df:
            return equation
        self.fallbacks.append(effect)
        equation = self._residual_sum(without, traces) - self._residual_sum(given, left)
        if equation.df <= 0:
            raise IdentificationError(
                f"The variance of {effect} cannot be estimated, because the regressors take up all "
                "differences between its levels. Remove the term or those regressors."
            )
        return equation

    def _project(self, random: dict[Effect, Term]) -> Partialled:
        if len(random) == len(self.structure.random):
            return self.within
        terms = {**self.structure.fixed, **random}
        if self.has_intercept and not any(effect.intercept for effect in terms):
            terms[CONSTANT] = Term.constant(len(self.problem.values))
        partialled = partial_out(self.problem, terms, self.stopping)
        self.converged &= partialled.solution.converged
        return partialled

    def _trace(self, partialled: Partialled, term: Term) -> float:
        if partialled.absorber is None:
            return float(term.level_weights(self.problem.weights).sum())
        trace, is_exact = projections.residual_trace(partialled.absorber, term, self.rng)
        self.is_exact &= is_exact
        return trace

    def _between(
        self, without: Partialled, given: Partialled, rank: int, traces: dict[Effect, float]
    ) -> Equation:
        fit, weights = without.fit, self.problem.weights
        # Orthonormal regressors and the residual span the same space, and keep all their digits.
        change = np.zeros((len(fit.squares), len(fit.kept) + 1))
        change[fit.kept, :-1], change[:, -1] = fit.whiten, fit.residual_factors()
        gram = operations.gram_of_difference(without.columns, given.columns, change, weights)
        shares, directions = np.linalg.eigh(gram[:-1, :-1])
        used = shares > LEAST_SHARE
        whiten = directions[:, used] / np.sqrt(shares[used])
        value = float(gram[-1, -1] - np.sum((gram[-1, :-1] @ whiten) ** 2))
        loadings = {}
        for effect, trace in traces.items():
            sums = self._sums(without, effect)
            if given is not self.within and effect not in given.effects:
                sums -= self._sums(given, effect)
            loadings[effect] = trace - float(
                np.sum((sums[:, fit.kept] @ (fit.whiten @ whiten)) ** 2)
            )
        return Equation(value, rank - whiten.shape[1], loadings)

    def _residual_sum(self, partialled: Partialled, traces: dict[Effect, float]) -> Equation:
        fit = partialled.fit
        _, value = operations.combine_columns(
            partialled.columns, fit.residual_factors(), self.problem.weights
        )
        loadings = {
            effect: trace
            - float(np.sum((self._sums(partialled, effect)[:, fit.kept] @ fit.whiten) ** 2))
            for effect, trace in traces.items()
        }
        return Equation(value, self.problem.nobs - partialled.rank.value - len(fit.kept), loadings)

    def _sums(self, partialled: Partialled, effect: Effect) -> Floats:
        """Z'W times the projected columns."""
        term = self.structure.random[effect]
        return operations.group_sums(
            term.codes, term.n_levels, partialled.columns, self.problem.weights
        )


def solve(
    equations: dict[Effect, Equation], residual: float, known: dict[Effect, float]
) -> dict[Effect, float]:
    """The variances of the terms that have an equation, given the others'."""
    matrix = [[row.loadings.get(effect, 0.0) for effect in equations] for row in equations.values()]
    targets = [
        row.value - row.df * residual - sum(row.loadings.get(e, 0.0) * v for e, v in known.items())
        for row in equations.values()
    ]
    return (
        dict(zip(equations, np.linalg.solve(matrix, targets).tolist(), strict=True))
        if equations
        else {}
    )
