"""The F test that some effects are absent."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from multipanel.diagnostics.null_model import TREND, NotApplicable, Study, read_groupings
from multipanel.diagnostics.variance_tests import wald_test
from multipanel.errors import OptionError, check_choice
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

NAME = "F test of effects"


def effects(
    result: Results, terms: str | None = None, *, given: str | None = None, kind: str = "f"
) -> TestResult:
    """Test that some effects are absent (Balazsi, Baltagi, Matyas and Pus, 2017, eq. 2.42).

    F = ((RSS₀ - RSS₁) / (r₁ - r₀)) / (RSS₁ / (n - r₁)), from least squares on the result's rows
    with and without those effects, where r is the exact rank of regressors and effects. It serves
    fixed and random effects alike. ``terms`` defaults to all the model's effects, and ``given``,
    those that are maintained, to the rest. Beside re() terms, the fe() terms are always maintained.
    ``kind="wald"`` tests instead the variances that REML or ML has estimated.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j) + fe(i:t) + fe(j:t)", mp.datasets.simulate())
    >>> mp.diagnostics.effects(result, "i:j").pvalue < 0.001
    True
    """
    study = Study(result)
    check_choice("kind", kind, ("f", "wald"))
    if kind == "wald":
        if given is not None:
            raise OptionError("kind='wald' maintains all other terms. Leave out given=.")
        return wald_test(study, terms)
    sample, spec = result.model._sample, result.model.spec
    own = [effect.grouping for effect in spec.effects]
    tested = list(dict.fromkeys(own)) if terms is None else read_groupings(terms, "terms")
    own += [effect.grouping for effect in study.implied if effect.grouping.factors]
    maintained = own if given is None else read_groupings(given, "given")
    if given is not None and (twice := set(tested) & set(maintained)):
        raise OptionError(f"{twice.pop()} is both tested and given. Name it once.")
    if spec.random:
        maintained = [*(effect.grouping for effect in spec.fixed), *maintained]
    maintained = [grouping for grouping in dict.fromkeys(maintained) if grouping not in tested]
    null = f"no effects of {_sum(tested)}" + (f", given {_sum(maintained)}" if maintained else "")
    if not tested:
        return TestResult(NAME, "no effects", reason="the model has no effects; name those to test")
    try:
        with running(result._fit.threads):
            ssr_null, rank_null, sure_null = _fit(study, maintained)
            ssr, rank, sure = _fit(study, maintained + tested)
    except NotApplicable as reason:
        return TestResult(NAME, null, reason=str(reason))
    if rank <= rank_null:
        return TestResult(NAME, null, reason="the maintained terms already span these effects")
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


def _sum(groupings: Iterable[Grouping]) -> str:
    return " + ".join(grouping.name for grouping in groupings)


def _fit(study: Study, groupings: list[Grouping]) -> tuple[float, int, bool]:
    """The residual sum of squares, the rank, and whether both can be relied on."""
    terms = {
        e: term for e, term in study.effects().items() if e.grouping in groupings or e == TREND
    }
    terms |= study.intercepts([g for g in groupings if all(g != e.grouping for e in terms)])
    model = study.null_model(terms)
    return model.ssr, study.sample.nobs - model.df, not list(model.doubts())
