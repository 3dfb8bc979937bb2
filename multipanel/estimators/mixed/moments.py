"""Unbiased moment equations for variance components, with any terms on any pattern of rows.

Each equation sets a quadratic form |A(y - Xb)|² equal to its expectation, which is linear in the
variances. With M[..] the projection off some terms, and O the fixed terms and those random terms
that do not contain term k, the form for k has A = M[O] - M[O, k], and the form for the residual has
A = M[all terms]. The methods differ in the regression that gives b.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term, projections
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.mixed.structure import Structure, absorbed_error
from multipanel.estimators.options import Options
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
    df: float
    loadings: dict[Effect, float]

    def __sub__(self, other: Equation) -> Equation:
        loadings = {e: own - other.loadings.get(e, 0.0) for e, own in self.loadings.items()}
        return Equation(self.value - other.value, self.df - other.df, loadings)


Equations = dict[Effect | None, Equation]
"""By the term whose variance each is for; None is the residual."""


@dataclass(frozen=True, eq=False)
class Form:
    """A projection A = M[without] - M[given], or M[without] alone.

    ``traces`` holds tr(Z'AZ) for each random term where that is not zero by construction, and
    ``left`` those of M[given].
    """

    without: Partialled
    given: Partialled | None
    rank: int
    traces: dict[Effect, float]
    left: dict[Effect, float] = field(default_factory=dict)


@dataclass(eq=False)
class Moments:
    """Builds the equations, and records how they were got.

    Without ``corrects``, they ignore that b is estimated.
    """

    problem: Problem
    structure: Structure
    within: Partialled
    has_intercept: bool
    options: Options
    corrects: bool = True
    fallbacks: list[Effect] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    is_exact: bool = True
    converged: bool = True

    @cached_property
    def pooled(self) -> Partialled:
        """The fit with only the fixed terms, or the constant, taken out."""
        return self._project({})

    def residual_form(self) -> Form:
        rank = self.problem.nobs - self.within.rank.value
        if rank <= len(self.within.fit.kept):
            raise IdentificationError(
                "The model has no degrees of freedom for the residual variance: its effects and "
                f"regressors use up all {self.problem.nobs:,} observations. Use fewer or coarser "
                "terms, or give variances=."
            )
        return Form(self.within, None, rank, {})

    def residual_equation(self) -> Equation:
        return self.residual_sum(self.residual_form().without, {})

    def form(self, effect: Effect) -> Form:
        term, random = self.structure.random[effect], self.structure.random
        others = {other: own for other, own in random.items() if not own.refines(term)}
        if self.options.convention == "plm" and self.structure.is_two_way:
            others = {}  # plm compares the raw means of each term's levels
        without, given = self._project(others), self._project({**others, effect: term})
        rank = given.rank.value - without.rank.value
        if rank <= 0:
            raise absorbed_error(effect, " + ".join(map(str, [*self.structure.fixed, *others])))
        rest = {other: own for other, own in random.items() if other not in others}
        left = {other: self._trace(given, own) for other, own in rest.items() if other != effect}
        traces = {
            other: self._trace(without, own) - left.get(other, 0.0) for other, own in rest.items()
        }
        return Form(without, given, rank, traces, left)

    def by_own_regression(self, form: Form) -> Equation:
        """With b from the regression within the form's own space."""
        fit = form.without.fit
        gram = self._gram(form, form.without)
        shares, directions = np.linalg.eigh(gram[:-1, :-1])
        used = shares > LEAST_SHARE
        whiten = directions[:, used] / np.sqrt(shares[used])
        value = float(gram[-1, -1] - np.sum((gram[-1, :-1] @ whiten) ** 2))
        if not self.corrects:
            return Equation(value, form.rank, form.traces)
        loadings = {
            effect: trace
            - float(
                np.sum((self._form_sums(form, effect)[:, fit.kept] @ (fit.whiten @ whiten)) ** 2)
            )
            for effect, trace in form.traces.items()
        }
        return Equation(value, form.rank - whiten.shape[1], loadings)

    def by_regression(self, form: Form, source: Partialled) -> Equation:
        """With b from ``source``, the pooled or the within fit, whose projection is B.

        For orthonormal X, a = Z'AX and c = Z'BX, a term's loading is
        tr(Z'AZ) - 2 tr(c'a) + tr(X'AX c'c).
        """
        fit, gram = source.fit, self._gram(form, source)
        value, spread = float(gram[-1, -1]), gram[:-1, :-1]
        if not self.corrects:
            return Equation(value, form.rank, form.traces)
        if source is self.within:
            # Then c is zero, and the form lies either in B's space or orthogonal to it.
            sign = -1 if form.given is None else 1
            return Equation(value, form.rank + sign * float(spread.trace()), form.traces)
        loadings = {}
        for effect in self.structure.random:
            c = self.sums(source.columns, effect)[:, fit.kept] @ fit.whiten
            loadings[effect] = float(np.sum((c @ spread) * c))
            if effect in form.traces:
                a = self._form_sums(form, effect)[:, fit.kept] @ fit.whiten
                loadings[effect] += form.traces[effect] - 2 * float(np.sum(a * c))
        return Equation(value, form.rank - float(spread.trace()), loadings)

    def all_by_regression(self, source: Partialled, effects: list[Effect]) -> Equations:
        """The equations of the residual and of some terms, all with b from ``source``."""
        is_plm_balanced = self.options.convention == "plm" and self.structure.is_balanced_for_plm
        self.corrects &= not is_plm_balanced
        equations: Equations = {None: self.by_regression(self.residual_form(), source)}
        for effect in effects:
            equation = self.by_regression(self.form(effect), source)
            if is_plm_balanced:
                # plm then counts a term's levels, not the rank of its form.
                n_levels, n_rows = self.structure.random[effect].n_levels, len(self.problem.values)
                equation = Equation(equation.value, n_levels, {effect: n_rows})
            equations[effect] = equation
        return equations

    def by_reduction(self, form: Form, effect: Effect) -> Equation:
        """The fall in the residual sum of squares when the term joins (Henderson, 1953, III)."""
        assert form.given is not None
        before = {e: trace + form.left.get(e, 0.0) for e, trace in form.traces.items()}
        equation = self.residual_sum(form.without, before) - self.residual_sum(
            form.given, form.left
        )
        if equation.df <= 0:
            raise _spanned_error(effect)
        return equation

    def residual_sum(self, partialled: Partialled, traces: dict[Effect, float]) -> Equation:
        fit = partialled.fit
        _, value = operations.combine_columns(
            partialled.columns, fit.residual_factors(), self.problem.weights
        )
        loadings = {
            effect: trace
            - float(np.sum((self.sums(partialled.columns, effect)[:, fit.kept] @ fit.whiten) ** 2))
            for effect, trace in traces.items()
        }
        df = self.problem.nobs - partialled.rank.value - self.corrects * len(fit.kept)
        return Equation(value, df, loadings)

    def require_free_levels(self, effects: list[Effect]) -> None:
        """The pooled residuals say nothing of a term whose dummies the regressors span."""
        traces = {e: self._trace(self.pooled, self.structure.random[e]) for e in effects}
        for effect, left in self.residual_sum(self.pooled, traces).loadings.items():
            if left <= LEAST_SHARE * traces[effect]:
                raise _spanned_error(effect)

    def require_within_slopes(self, method: str) -> None:
        """A regressor without a within slope would pass for variance of the effects."""
        if lost := sorted(set(self.pooled.fit.kept) - set(self.within.fit.kept)):
            raise IdentificationError(
                f"Method {method} needs regressors that vary within the random effects, and "
                f"{self.problem.names[lost[0]]} does not. Use method='swar' or 'walhus'."
            )

    def sums(self, columns: Floats, effect: Effect) -> Floats:
        """Z'W times the columns."""
        term = self.structure.random[effect]
        return operations.group_sums(term.codes, term.n_levels, columns, self.problem.weights)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return self.options.generator()

    def _project(self, random: dict[Effect, Term]) -> Partialled:
        if len(random) == len(self.structure.random):
            return self.within
        terms = {**self.structure.fixed, **random}
        if self.has_intercept and not any(effect.intercept for effect in terms):
            terms[CONSTANT] = Term.constant(len(self.problem.values))
        partialled = partial_out(self.problem, terms, self.options.stopping)
        self.converged &= partialled.solution.converged
        return partialled

    def _trace(self, partialled: Partialled, term: Term) -> float:
        if partialled.absorber is None:
            return float(term.level_weights(self.problem.weights).sum())
        trace, is_exact = projections.residual_trace(partialled.absorber, term, self._rng)
        self.is_exact &= is_exact
        return trace

    def _gram(self, form: Form, source: Partialled) -> Floats:
        """Of A times the orthonormal regressors and the residual of ``source``."""
        given = None if form.given is None else form.given.columns
        change = source.fit.orthonormal_and_residual()
        return operations.gram_of_difference(
            form.without.columns, given, change, self.problem.weights
        )

    def _form_sums(self, form: Form, effect: Effect) -> Floats:
        sums = self.sums(form.without.columns, effect)
        if form.given is not None and effect in form.left:
            sums -= self.sums(form.given.columns, effect)
        return sums


def solve(equations: Equations, known: dict[Effect | None, float]) -> dict[Effect | None, float]:
    """The variances that are not known, each from its own equation."""
    unknown = [effect for effect in equations if effect not in known]

    def loading(row: Equation, effect: Effect | None) -> float:
        return row.df if effect is None else row.loadings.get(effect, 0.0)

    rows = [equations[effect] for effect in unknown]
    matrix = np.array([[loading(row, effect) for effect in unknown] for row in rows])
    targets = [row.value - sum(loading(row, e) * v for e, v in known.items()) for row in rows]
    if not rows:
        return {}
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    if (
        np.linalg.cond(scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300))
        > 1e10
    ):
        raise IdentificationError(
            "The moment equations cannot tell the variances apart. Remove a re() term, or the "
            "regressors that stand for its levels."
        )
    return dict(zip(unknown, np.linalg.solve(matrix, targets).tolist(), strict=True))


def _spanned_error(effect: Effect) -> IdentificationError:
    return IdentificationError(
        f"The variance of {effect} cannot be estimated, because the regressors take up all "
        "differences between its levels. Remove the term or those regressors."
    )
