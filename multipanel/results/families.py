"""How covariances and predictions differ for a family other than the linear model's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.data.layout import Factor
from multipanel.data.sample import Sample
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.nonlinear.records import ClusteredMeat, IndexEstimate, IndexRows
from multipanel.formula import Grouping
from multipanel.inference.covariance import Covariance
from multipanel.kernels.operations import is_nested
from multipanel.results.choices import check_clusters
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.request import Request, read_request

# These need no more than sums of scores, or else fit the model again.
WITHOUT_LEVERAGE = (
    "nonrobust",
    "HC0",
    "HC1",
    "cluster",
    "newey_west",
    "driscoll_kraay",
    "dyadic",
    "conley",
)


def settle_request(fit: Fit, request: Request) -> Request:
    """The estimator's own default, if the caller named no covariance."""
    if request.is_default and fit.estimate.default_covariance is not None:
        given = {"small_sample": request.small_sample, "convention": request.convention}
        request = read_request(fit.recipe.spec, **{**fit.estimate.default_covariance, **given})
    if fit.recipe.choices is not None and request.kind in ("HC0", "HC1"):
        # The observation of a multinomial logit is a whole occasion.
        style = "none" if request.kind == "HC0" else request.style
        return replace(request, kind="cluster", style=style, groups=(fit.recipe.choices.occasion,))
    return request


def family_covariances(fit: Fit, request: Request, user: str) -> Covariances:
    """A sandwich is held against the variance that the data show, whatever their unit."""
    estimate = fit.estimate
    if estimate.rows is not None and estimate.rows.joint is not None:
        raise UnsupportedError(
            f"{user} is not available where the estimates rest on two equations. Use effects() "
            "and predict() for the values without errors."
        )
    if isinstance(estimate, IndexEstimate) and request.kind != "nonrobust":
        statistics = estimate.statistics
        shown = replace(statistics, variance=estimate.pearson / statistics.df_resid)
        fit = replace(fit, estimate=replace(estimate, statistics=shown))
    return Covariances.of(fit, request, user)


def family_covariance(covariances: Covariances) -> Covariance:
    estimate, rows, request = covariances.estimate, covariances.rows, covariances.request
    assert isinstance(estimate, IndexEstimate) and isinstance(rows, IndexRows)
    _check_leverage(rows, request)
    if covariances.sample.recipe.choices is not None:
        check_clusters(covariances.sample, request.kind, covariances.given)
    covariance = covariances.of_estimates()
    if request.kind == "nonrobust":
        statistics, factor = estimate.statistics, 1.0
        if rows.fit.family.has_dispersion:
            factor = statistics.df_resid / covariances.df_resid
        if request.style == "fixest":
            factor *= (statistics.nobs - 1) / covariances.df_resid
        covariance = replace(
            covariance, variance=factor * covariance.variance, inner=factor * covariance.inner
        )
        covariance = replace(covariance, notes=(*covariance.notes, *_doubts(estimate, rows)))
    if estimate.meat is not None:
        covariance = _with_meat(covariance, estimate.meat, covariances)
    if request.convention == "fixest" and rows.fit.family.has_dispersion:
        return covariance
    return asymptotic(covariance, covariances)


def _doubts(estimate: IndexEstimate, rows: IndexRows) -> Iterator[Note]:
    """Why the variance that the family fixes is not that of the data."""
    family, sample = rows.fit.family, rows.fit.sample
    if family.has_dispersion or sample.spec.random or sample.recipe.choices is not None:
        return
    remedy = "Use cov_type='HC1' or cluster=."
    df_resid = estimate.statistics.df_resid
    ratio, margin = estimate.pearson / df_resid, 1.2 + 3 * math.sqrt(2 / df_resid)
    if sample.weights is not None and not sample.is_frequency:
        yield Note(
            f"Nonrobust {family.name} errors take each weight as so many rows, so they depend on "
            f"the weights' unit. {remedy}"
        )
    elif (family.name == "poisson" and not 0.5 / margin < ratio < margin) or (
        sample.trials is not None and sample.trials.max() > 1 and ratio > margin
    ):
        yield Note(
            f"{sample.spec.outcome} varies {ratio:.3g} times as much as the {family.name} family "
            f"allows, so nonrobust errors are too {'small' if ratio > 1 else 'large'}. {remedy}"
        )


def asymptotic(covariance: Covariance, covariances: Covariances) -> Covariance:
    """Likelihoods have no exact t statistics, so only a count of clusters or periods gives df."""
    is_normal = covariances.request.convention in ("fixest", "stata")
    return (
        replace(covariance, df=None)
        if is_normal or (covariance.df == covariances.df_resid and covariance.n_groups is None)
        else covariance
    )


def _check_leverage(rows: IndexRows, request: Request) -> None:
    is_refitted = request.kind == "bootstrap" and request.keywords.get("method") != "wild"
    is_refitted |= bool(request.keywords.get("refit"))
    if rows.leverage_obstacle and request.kind not in WITHOUT_LEVERAGE and not is_refitted:
        raise UnsupportedError(
            f"cov_type={request.kind!r} is not available for this family {rows.leverage_obstacle}. "
            "Use 'HC1' or cluster=."
        )


def _with_meat(covariance: Covariance, meat: ClusteredMeat, covariances: Covariances) -> Covariance:
    request = covariances.request
    if request.kind in ("bootstrap", "CR2", "CR3"):
        return covariance
    pairs = covariances.sample.factor(meat.grouping)
    if request.kind != "cluster" or not _clusters_are(pairs, request, covariances.sample):
        text = (
            f"Only errors clustered by {meat.grouping} have the {meat.description}, so these tend "
            f"to be too small. Use cluster={str(meat.grouping)!r}."
        )
        return replace(covariance, notes=(*covariance.notes, Note(text)))
    factor = 1.0 if request.style == "none" else pairs.n_levels / (pairs.n_levels - 1)
    description = f"clustered by {meat.grouping} ({pairs.n_levels:,}), with the {meat.description}"
    covariance = replace(
        covariance, description=description, inner=factor * meat.matrix, df=meat.df
    )
    if np.isnan(covariance.standard_errors()).any():
        text = f"A variance is not positive after the {meat.description}. Use cov_type='bootstrap'."
        covariance = replace(covariance, notes=(*covariance.notes, Note(text)))
    return covariance


def _clusters_are(pairs: Factor, request: Request, sample: Sample) -> bool:
    first, *others = request.groups
    own = (
        sample.factor(first)
        if isinstance(first, Grouping)
        else sample.outside_factor(first, "cluster=")
    )
    count = pairs.n_levels
    return not others and own.n_levels == count and is_nested(own.codes, count, pairs.codes, count)
