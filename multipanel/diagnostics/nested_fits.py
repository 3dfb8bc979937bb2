"""Hausman tests of two fits of which one restricts the other, so that their link is known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from multipanel.diagnostics.instrument_tests import endogeneity
from multipanel.diagnostics.null_model import with_notes
from multipanel.effects import Term
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.instruments.contrasts import Contrast, TestedMoments
from multipanel.estimators.instruments.omitted_effects import omitted_contrast
from multipanel.estimators.problem import term_of, terms_of
from multipanel.formula import Effect, ModelSpec, Product
from multipanel.inference.contrast import NAME, NULL
from multipanel.inference.outcomes import TestResult
from multipanel.inference.regression import levels_of
from multipanel.kernels.runtime import running
from multipanel.results.covariances import Covariances
from multipanel.results.moment_tests import moment_test
from multipanel.results.results import Results, make_results

LEAST_SQUARES = ("ols", "within")


def nested_test(consistent: Results, efficient: Results) -> TestResult | None:
    """None if the fits are no such pair, or if plm's convention asks for its plain contrast."""
    wide, narrow = consistent.model.spec, efficient.model.spec
    is_plain = consistent.cov_type == efficient.cov_type == "nonrobust"
    if wide.offsets != narrow.offsets or (is_plain and efficient._fit.convention == "plm"):
        return None
    with running(efficient._fit.threads):
        if _is_fixed_form(consistent, efficient):
            return _robust_as(efficient, consistent).hausman()
        if consistent.method == "2sls" and _is_least_squares(efficient):
            is_same = _terms(wide) == _terms(narrow) and set(wide.effects) == set(narrow.effects)
            is_same &= wide.intercept == narrow.intercept
            return endogeneity(_robust_as(consistent, efficient)) if is_same else None
        if _is_least_squares(consistent) and _is_least_squares(efficient):
            if omitted := _omitted(consistent, efficient):
                return _omitted_test(_robust_as(efficient, consistent), consistent, omitted)
            if _omitted(efficient, consistent):
                reason = "the second fit has the larger effects; pass the consistent fit first"
                return TestResult(NAME, NULL, reason=reason)
    return None


def _terms(spec: ModelSpec) -> set[Product]:
    return {*spec.regressors, *(p for block in spec.instrumented for p in block.endogenous)}


def _is_least_squares(result: Results) -> bool:
    others = features_of(result.model.spec) & {Feature.RANDOM_EFFECTS, Feature.AVERAGED_SLOPES}
    return result.method in LEAST_SQUARES and not others


def _is_fixed_form(fixed: Results, mixed: Results) -> bool:
    """Of a fit with re() terms and instruments. It may lack regressors that it would absorb."""
    one, other = fixed.model.spec, mixed.model.spec
    if not (other.random and (other.instrumented or any(e.correlated for e in other.random))):
        return False
    if fixed.method not in ("within", "2sls") or not _terms(one) <= _terms(other):
        return False
    contrast = mixed._fit.rows("mp.hausman").alternative
    if not isinstance(contrast, Contrast):
        return False
    within = contrast.within
    return (
        set(one.effects) == {replace(e, kind="fixed", correlated=()) for e in other.effects}
        and len(within.roles.regressors) == fixed.params.count()
        and (
            one.instrumented == other.instrumented
            or not (one.instrumented or within.roles.endogenous)
        )
    )


def _robust_as(result: Results, other: Results) -> Results:
    """Under the other's covariance, if only that one is robust."""
    if result.cov_type != "nonrobust" or other.cov_type == "nonrobust":
        return result
    request = replace(other._request, resolved={})
    if result.model.spec.random and not request.groups:
        return result.with_cov("cluster")
    return make_results(result._fit, request)


def _omitted(large: Results, small: Results) -> dict[Effect, Term]:
    """The intercepts that only the large fit has, on the small one's rows; none unless nested."""
    if not _terms(large.model.spec) <= _terms(small.model.spec):
        return {}
    sample = small.model._sample
    own = terms_of(sample)
    more = [recipe.effect for recipe in large._fit.recipe.effects if recipe.effect not in own]
    if any(effect.slopes for effect in more):
        return {}
    terms = {effect: term_of(sample.factor(effect.grouping)) for effect in more}
    shared = {
        e: term for e, term in own.items() if e in {r.effect for r in large._fit.recipe.effects}
    }
    for effect, term in own.items():
        if effect not in shared and not any(t.spans(term) for t in (terms | shared).values()):
            return {}
    return {e: t for e, t in terms.items() if not any(other.spans(t) for other in own.values())}


def _omitted_test(small: Results, large: Results, omitted: dict[Effect, Term]) -> TestResult:
    fit, is_robust = small._fit, small.cov_type != "nonrobust"
    name = f"{NAME} ({'robust' if is_robust else 'classical'})"
    try:
        contrast = omitted_contrast(small.model._sample, fit.estimate, omitted, fit.options)
    except IdentificationError as error:
        return TestResult(name, NULL, reason=str(error))
    if len(contrast.within.roles.regressors) != large.params.count():
        reason = "the second fit has regressors that the first neither has nor absorbs"
        return TestResult(name, contrast.null, reason=reason)
    moments = contrast.regression()
    if isinstance(moments, str):
        return TestResult(name, contrast.null, reason=moments)
    assert isinstance(moments, TestedMoments)
    covariances, notes = Covariances.of(fit, small._request, "mp.hausman"), []
    for effect, term in omitted.items() if is_robust else ():
        if not any(map(levels_of(term).lie_inside, covariances.linked())):
            text = (
                f"Under the null the effects of {effect.grouping} are in the error, but they lie "
                f"inside no cluster, so the test can reject far too often. Add {effect.grouping} "
                "to cluster=."
            )
            notes.append(Note(text))
    # The tested directions are among those that give the variance, which bounds the statistic.
    fewest = min((term.n_levels for term, scale in contrast.random if scale), default=np.inf)
    if not is_robust and fewest - 1 < 1.5 * special.chdtri(len(moments.params), 0.05):
        text = f"An omitted effect has only {fewest} levels, so the test can hardly ever reject."
        notes.append(Note(text))
    if not (small.converged and large.converged):
        notes.append(Note("A fit did not converge, so the test is not reliable."))
    test = moment_test(covariances if is_robust else None, moments, name, contrast.null)
    return with_notes(test, notes)
