"""The least-squares fit that holds under a test's null, on a result's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from multipanel.api import Model
from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Stopping, Term
from multipanel.effects.basis import make_basis
from multipanel.errors import Note, OptionError, warn
from multipanel.estimators.features import ANY_AVERAGES, ROW_OPTIONS, Feature, listed
from multipanel.estimators.mixed.fitting import Mixed, MixedOptions
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.problem import Partialled, Problem, partial_out, term_of, terms_of
from multipanel.estimators.regression import dynamic_notes
from multipanel.formula import Effect, Grouping, parse_groupings
from multipanel.inference.outcomes import TestResult
from multipanel.kernels import operations
from multipanel.results.results import Results

Value = TypeVar("Value")

LINEAR = ROW_OPTIONS | {
    Feature.FIXED_EFFECTS,
    Feature.FIXED_SLOPES,
    *ANY_AVERAGES,
    Feature.RANDOM_EFFECTS,
    Feature.RANDOM_SLOPES,
}
# Probes need fewer digits than estimates do.
PROBE_STOPPING = Stopping(tol=1e-6)
TREND = replace(CONSTANT, intercept=False)


class NotApplicable(Exception):
    """Carries the reason to the public function, which returns it in a ``TestResult``."""


@dataclass(frozen=True, eq=False)
class NullModel:
    """``residuals`` are in the outcome's units."""

    problem: Problem
    terms: dict[Effect, Term]
    partialled: Partialled
    residuals: Floats
    ssr: float

    @classmethod
    def fit(cls, problem: Problem, terms: dict[Effect, Term]) -> NullModel:
        # Reuse what the fit absorbed, but leave no further copy of the data with the result.
        memo: dict[object, Any] = {}
        if (key := (tuple(terms), Stopping())) in problem.memo:
            absorber, known = problem.memo[key]
            memo[key] = absorber, dict(known)
        partialled = partial_out(replace(problem, memo=memo), terms, Stopping(), remember=True)
        residuals, ssr = operations.combine_columns(
            partialled.columns, partialled.fit.residual_factors(), problem.weights
        )
        model = cls(problem, terms, partialled, residuals, ssr)
        if model.df <= 0 or problem.magnitudes.is_exact_fit(ssr):
            raise NotApplicable("with its effects taken as fixed, the model fits exactly")
        return model

    @property
    def weights(self) -> Floats | None:
        return self.problem.weights

    @property
    def df(self) -> int:
        return self.problem.nobs - self.partialled.rank.value - len(self.partialled.fit.kept)

    @property
    def is_pooled(self) -> bool:
        return set(self.terms) <= {CONSTANT}

    @cached_property
    def root_weights(self) -> Floats:
        return np.ones(len(self.residuals)) if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def errors(self) -> Floats:
        """The residuals, scaled to errors of equal variance."""
        return self.residuals if self.weights is None else self.residuals * self.root_weights

    @cached_property
    def regressors(self) -> Floats:
        """What the effects leave of the regressors, orthonormal under the weights."""
        return self.partialled.columns @ self.partialled.fit.transform().T

    def loadings(self, term: Term) -> Floats:
        """A term's columns, made orthonormal under the weights within each of its levels."""
        basis = make_basis(term, term.codes, self.weights, 0.0)
        return np.sqrt(basis.inverse)[term.codes] if basis.loadings is None else basis.loadings

    def off_effects(self, values: Floats, stopping: Stopping = PROBE_STOPPING) -> Floats:
        if self.partialled.absorber is None:
            return values.copy()
        solution = self.partialled.absorber.absorb(values, stopping)
        if not solution.converged:
            raise NotApplicable("the solver did not converge on the effects")
        return solution.residuals

    def off_model(self, values: Floats, stopping: Stopping = PROBE_STOPPING) -> Floats:
        """The residuals of any columns on the effects and the regressors."""
        left = self.off_effects(values, stopping)
        weighted = left if self.weights is None else left * self.weights[:, None]
        left -= self.regressors @ (self.regressors.T @ weighted)
        return left

    def doubts(self) -> Iterator[Note]:
        if not self.partialled.solution.converged or self.partialled.rank.kind != "exact":
            yield Note("The solver did not converge or a rank is not exact: the test is rough.")


class Study:
    """A result under test. It keeps the last null model, which the next test often shares."""

    def __init__(self, result: Results) -> None:
        if not isinstance(result, Results):
            raise OptionError("The first argument must be a result of mp.fit.")
        self.result = result
        self.clock: Any = None
        self._last: NullModel | None = None
        self._derived: dict[object, Any] = {}

    @property
    def sample(self) -> Sample:
        return self.result.model._sample

    @cached_property
    def problem(self) -> Problem:
        model = self.result.model
        assert isinstance(model, Model)
        if other := model._features - LINEAR:
            raise NotApplicable(f"it is for linear models without {listed(other, ' or ')}")
        if self.result.method == "mean_group_iv":
            raise NotApplicable("it rests on least squares, and this fit on instruments")
        problem, options = Problem.of(self.sample), self.result._fit.options
        if isinstance(options, MixedOptions) and options.mundlak:
            problem = replace(Mixed.of(self.sample, options).problem, memo={})
        if self.result.method == "fgls":
            return replace(problem, weights=self.result._fit.rows("A test").scores.weights, memo={})
        return problem

    @property
    def is_dynamic(self) -> bool:
        return bool(dynamic_notes(self.sample, always=True))

    @cached_property
    def implied(self) -> dict[Effect, Term]:
        """What differences and unit means allow for, though the formula does not name it."""
        method, sample, unit = self.result.method, self.sample, self.sample.index.unit
        terms: dict[Effect, Term] = {}
        if method in ("first_difference", "between") and unit is not None:
            units = term_of(sample.factor(unit))
            if not any(term.spans(units) for term in terms_of(sample).values()):
                terms[Effect("fixed", unit)] = units
        elif method == "first_difference" and not sample.spec.fixed:
            terms[CONSTANT] = Term.constant(len(sample.values))
        if method == "first_difference" and sample.recipe.design.has_intercept:
            periods, _ = sample.periods("A test")
            trend = (periods - periods.mean())[:, None]
            terms[TREND] = replace(Term.constant(len(trend)), slopes=trend, has_intercept=False)
        return terms

    def effects(self, without: Sequence[Grouping] = ()) -> dict[Effect, Term]:
        """The model's terms, all as fixed ones, less the plain intercepts of some groupings."""
        return {
            replace(effect, kind="fixed"): term
            for effect, term in (terms_of(self.sample) | self.implied).items()
            if effect.slopes or effect.grouping not in without
        }

    def intercepts(self, groupings: Iterable[Grouping]) -> dict[Effect, Term]:
        return {Effect("fixed", g): term_of(self.sample.factor(g)) for g in groupings}

    def null_model(self, terms: Mapping[Effect, Term]) -> NullModel:
        """The fit with these terms, and with a constant if the result's model spans one."""
        problem, terms = self.problem, dict(terms)
        lacks_constant = not problem.starts_with_ones and not any(e.intercept for e in terms)
        if lacks_constant and any(effect.intercept for effect in self.sample.spec.fixed):
            terms[CONSTANT] = Term.constant(len(problem.values))
        if self._last is None or set(self._last.terms) != set(terms):
            self._last, self._derived = None, {}  # free their columns first
            self._last = NullModel.fit(problem, terms)
        return self._last

    def derived(self, key: object, compute: Callable[[], Value]) -> Value:
        """What follows from the last null model is kept as long as that is."""
        if key not in self._derived:
            self._derived[key] = compute()
        value: Value = self._derived[key]
        return value

    def assumptions(self) -> Iterator[Note]:
        """What a test that rests on spherical errors and exogenous regressors must add."""
        if self.result.method == "fgls":
            yield Note("The test takes the fit's estimated weights as known.", quiet=True)
        if self.result.cov_type != "nonrobust":
            yield Note(
                "This test takes the errors as otherwise independent and of equal variance, unlike "
                "the fit's covariance."
            )


def read_groupings(text: object, argument: str) -> list[Grouping]:
    if not isinstance(text, str):
        raise OptionError(f"{argument} takes groupings in one string, such as 'i:j + t'.")
    return list(parse_groupings(text)) if text.strip() else []


def given_text(terms: Iterable[Effect]) -> str:
    """The end of a null hypothesis, which names the maintained terms."""
    names = [str(effect) for effect in terms if effect.grouping.factors]
    return f", given {' + '.join(names)}" if names else ""


def with_notes(test: TestResult, notes: Iterable[Note]) -> TestResult:
    notes = list(notes)
    warn(notes)
    return replace(test, notes=(*test.notes, *(note.text for note in notes)))
