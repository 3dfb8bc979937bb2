"""The Hausman test of two results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.design import INTERCEPT
from multipanel.data.mask import SINGLETON
from multipanel.data.weights import find_weights
from multipanel.diagnostics.leads_and_lags import differ_by_leads_and_lags, leads_and_lags_test
from multipanel.diagnostics.nested_fits import nested_test
from multipanel.errors import DataError, Note, OptionError, warn
from multipanel.estimators.mixed.fitting import MixedOptions
from multipanel.estimators.mixed.variances import root_of
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.formula import Grouping
from multipanel.formula.spatial import weights_names
from multipanel.inference.contrast import NAME, NULL, contrast_test
from multipanel.inference.outcomes import TestResult
from multipanel.results import curves
from multipanel.results.quantiles import NO_HAUSMAN
from multipanel.results.results import Results


def hausman(consistent: Results, efficient: Results) -> TestResult:
    """Compare the slopes that two fits share: H = d'(V₁ - V₀)⁻d (Hausman, 1978).

    The fits must be of one outcome on the same rows, apart from dropped singletons. If a covariance
    is robust, neither fit is efficient; a within fit and its random-effects form are then compared
    by the robust regression test. The test does not apply if the second fit cannot be efficient.
    Pairs that differ only in their fixed effects, or in their instruments, are compared by the
    variance of their difference, under any covariance.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate(correlation=0.5)
    >>> fixed, random = mp.fit(["y ~ x1 + x2 + fe(i:j)", "y ~ x1 + x2 + re(i:j)"], data)
    >>> mp.hausman(fixed, random).df
    2
    """
    if not isinstance(consistent, Results) or not isinstance(efficient, Results):
        raise OptionError(
            "mp.hausman takes two results of mp.fit: the consistent, then the efficient."
        )
    if any(isinstance(r._fit.estimate, QuantileEstimate) for r in (consistent, efficient)):
        return NO_HAUSMAN
    if consistent.model.spec.smooths or efficient.model.spec.smooths:
        return curves.NO_HAUSMAN
    if differ_by_leads_and_lags(consistent, efficient):
        return leads_and_lags_test(consistent, efficient)
    check_comparable(consistent, efficient)
    if (nested := nested_test(consistent, efficient)) is not None:
        return nested
    if consistent.cov_type != "nonrobust" or efficient.cov_type != "nonrobust":
        return _robust_test(consistent, efficient)
    if not _can_be_efficient(efficient):
        reason = (
            f"the second fit, by {efficient.method}, is not efficient under the null, so the "
            "difference of the covariances is not that of the difference; pass a GLS or ML fit"
        )
        return TestResult(NAME, NULL, reason=reason)
    first, second = consistent.params.dropna(), efficient.params.dropna()
    shared = [name for name in first.index if name in second.index and name != INTERCEPT]
    if not shared:
        return TestResult(NAME, NULL, reason="the fits share no estimated slope")
    test = contrast_test(
        (first[shared] - second[shared]).to_numpy(),
        _root(consistent, first.index.get_indexer(shared)),
        _root(efficient, second.index.get_indexer(shared)),
        keeps_negative=efficient._fit.convention == "plm",
    )
    if not (consistent.converged and efficient.converged):
        test = replace(
            test, notes=(*test.notes, "A fit did not converge, so the test is not reliable.")
        )
    warn(map(Note, test.notes))
    return test


def _root(result: Results, rows: Ints) -> Floats:
    """An estimator's default covariance can be a sandwich, and yet go by the name nonrobust."""
    covariance = result._covariance
    root: Floats = covariance.root[rows] @ root_of(covariance.inner)
    return root


def _can_be_efficient(result: Results) -> bool:
    """Not means of units, least squares beside re() terms, or a fit that needs a sandwich."""
    covariance, fit = result._covariance, result._fit
    if fit.convention == "plm":
        return True
    is_mixed = isinstance(fit.options, MixedOptions)
    is_gls = getattr(fit.options, "gls", "exact") == "exact" and result.method != "ols"
    classical = covariance.variance * np.eye(len(covariance.inner))
    return (
        result.method not in ("between", "hausman_taylor_2sls")
        and (is_gls or not is_mixed)
        and np.allclose(covariance.inner, classical, rtol=1e-9, atol=0)
    )


def check_comparable(one: Results, other: Results) -> None:
    specs = one.model.spec, other.model.spec
    if specs[0].outcome != specs[1].outcome:
        raise DataError(
            f"The fits explain {specs[0].outcome} and {specs[1].outcome}. Compare fits of "
            "one outcome."
        )
    families = [getattr(result._fit.recipe.family, "name", "gaussian") for result in (one, other)]
    if families[0] != families[1]:
        raise DataError(
            f"The fits are of the {' and '.join(families)} families, whose coefficients do not "
            "compare. Fit both with one family."
        )
    if one._fit.recipe.weights != other._fit.recipe.weights:
        raise DataError(
            "The fits have different weights, so they do not compare. Weight them alike."
        )
    for name in weights_names(specs[0]) & weights_names(specs[1]):
        first, second = (find_weights(r._fit.recipe.index.spatial, name) for r in (one, other))
        if not first._equals(second):
            raise DataError(
                "The fits have different spatial weights, so they do not compare. To choose "
                "between weights, compare aic, or name both in one formula."
            )
    counts = [result._fit.n_rows + result.dropped.get(SINGLETON, 0) for result in (one, other)]
    differs = counts[0] != counts[1]
    if not differs and one._fit.estimate.rows is not None and other._fit.estimate.rows is not None:
        differs = not _same_rows(one, other)
    if differs:
        raise DataError(
            f"The fits use different rows ({counts[0]:,} and {counts[1]:,}, singletons included). "
            "Fit both on the same data, with subset= if one lacks some values."
        )


def _same_rows(one: Results, other: Results) -> bool:
    """Judged by the outcome's values, so that the order of the rows plays no part."""
    both_pruned = SINGLETON in one.dropped and SINGLETON in other.dropped
    if both_pruned or one.model.spec.offsets != other.model.spec.offsets:
        return True
    few, many = sorted(
        (np.sort(result.model._sample.values[:, -1]) for result in (one, other)), key=len
    )
    return bool(np.all(many[np.searchsorted(many, few).clip(max=len(many) - 1)] == few))


def _robust_test(consistent: Results, efficient: Results) -> TestResult:
    fixed, mixed = consistent.model.spec, efficient.model.spec
    is_its_fixed_form = (
        consistent.method == "within"
        and bool(mixed.random)
        and set(fixed.regressors) == set(mixed.regressors)
        and set(fixed.effects) == {replace(effect, kind="fixed") for effect in mixed.effects}
    )
    if not is_its_fixed_form:
        reason = (
            "with a robust covariance neither fit is efficient; use result.hausman() of a fit "
            "with re() terms, or of a mean-group fit"
        )
        return TestResult(NAME, NULL, reason=reason)
    if efficient.cov_type == "nonrobust" and consistent.cov_type == "cluster":
        groups = [str(g) if isinstance(g, Grouping) else g for g in consistent._request.groups]
        efficient = efficient.with_cov("cluster", cluster=groups or None)
    return efficient.hausman(robust=True)
