"""The F test that some effects are absent."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from multipanel.data.sample import Sample
from multipanel.effects import Stopping, Term
from multipanel.errors import OptionError
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.problem import Problem, partial_out, term_of, terms_of
from multipanel.formula import Effect, Grouping, parse_groupings
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.kernels import operations
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

NAME = "F test of effects"


def effects(result: Results, terms: str | None = None, *, given: str | None = None) -> TestResult:
    """Test that some effects are absent (Balazsi, Baltagi, Matyas and Pus, 2017, eq. 2.42).

    F = ((RSS₀ - RSS₁) / (r₁ - r₀)) / (RSS₁ / (n - r₁)), from least squares on the result's rows
    with and without those effects, where r is the exact rank of regressors and effects. It serves
    fixed and random effects alike. ``terms`` defaults to all the model's effects, and ``given``,
    those that are maintained, to the rest. Beside re() terms, the fe() terms are always maintained.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j) + fe(i:t) + fe(j:t)", mp.datasets.simulate())
    >>> mp.diagnostics.effects(result, "i:j").pvalue < 0.001
    True
    """
    if not isinstance(result, Results):
        raise OptionError("The first argument must be a result of mp.fit.")
    sample, spec = result.model._sample, result.model.spec
    own = [effect.grouping for effect in spec.effects]
    tested = list(dict.fromkeys(own)) if terms is None else _read(terms, "terms")
    maintained = own if given is None else _read(given, "given")
    if given is not None and (twice := set(tested) & set(maintained)):
        raise OptionError(f"{twice.pop()} is both tested and given. Name it once.")
    if spec.random:
        maintained = [*(effect.grouping for effect in spec.fixed), *maintained]
    maintained = [grouping for grouping in dict.fromkeys(maintained) if grouping not in tested]
    null = f"no effects of {_sum(tested)}" + (f", given {_sum(maintained)}" if maintained else "")
    if not tested:
        return TestResult(NAME, "no effects", reason="the model has no effects; name those to test")
    with running(result._fit.threads):
        ssr_null, rank_null, sure_null = _fit(sample, maintained)
        ssr, rank, sure = _fit(sample, maintained + tested)
    if rank <= rank_null:
        return TestResult(NAME, null, reason="the maintained terms already span these effects")
    if sample.nobs <= rank or ssr <= 1e-22 * ssr_null:
        return TestResult(NAME, null, reason="with these effects the fit is exact")
    df = (rank - rank_null, sample.nobs - rank)
    notes = []
    if result.cov_type != "nonrobust":
        notes.append(
            "This test assumes independent errors of equal variance, unlike the fit's covariance."
        )
    if not (sure and sure_null):
        notes.append("A solve did not converge or a rank is not exact, so the test is approximate.")
    return replace(
        f_result(NAME, null, (ssr_null - ssr) / df[0] / (ssr / df[1]), df), notes=tuple(notes)
    )


def _read(text: str, argument: str) -> list[Grouping]:
    if not isinstance(text, str):
        raise OptionError(f"{argument}= takes groupings in one string, such as 'i:j + t'.")
    return list(parse_groupings(text)) if text.strip() else []


def _sum(groupings: Iterable[Grouping]) -> str:
    return " + ".join(grouping.name for grouping in groupings)


def _fit(sample: Sample, groupings: list[Grouping]) -> tuple[float, int, bool]:
    """The residual sum of squares, the rank, and whether both can be relied on."""
    terms = {
        replace(e, kind="fixed"): term
        for e, term in terms_of(sample).items()
        if e.grouping in groupings
    }
    for grouping in groupings:
        if not any(effect.grouping == grouping for effect in terms):
            terms[Effect("fixed", grouping)] = term_of(sample.factor(grouping))
    has_constant = sample.spec.intercept or any(effect.intercept for effect in sample.spec.effects)
    if has_constant and not any(effect.intercept for effect in terms):
        terms[CONSTANT] = Term.constant(sample.layout.n_rows)
    problem = Problem.of(sample)
    # Reuse what the fit absorbed, but keep no further copy of the data.
    partialled = partial_out(
        replace(problem, memo=dict(problem.memo)), terms, Stopping(), remember=True
    )
    _, ssr = operations.combine_columns(
        partialled.columns, partialled.fit.residual_factors(), sample.weights
    )
    rank = partialled.rank
    return (
        ssr,
        rank.value + len(partialled.fit.kept),
        partialled.solution.converged and rank.kind == "exact",
    )
