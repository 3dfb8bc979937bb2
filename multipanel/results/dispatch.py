"""Hands a fit to the inference of its kind of estimator."""

from __future__ import annotations

from dataclasses import dataclass, field

from multipanel.estimators.dynamic.records import DynamicRows
from multipanel.estimators.factors.records import FactorDetails
from multipanel.estimators.nonlinear.records import IndexEstimate
from multipanel.estimators.observation.records import ObservationRows
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.estimators.slopes.records import UnitRows
from multipanel.estimators.spatial.records import SpatialRows
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.results import (
    conditional,
    curves,
    families,
    influences,
    instrumental,
    observations,
    quantiles,
    selection,
    spatial,
    unit_means,
)
from multipanel.results.covariances import paper_covariance, residual_df
from multipanel.results.dynamic import DynamicInference
from multipanel.results.factor_covariances import factor_covariance
from multipanel.results.fit import Fit
from multipanel.results.request import Request


@dataclass(frozen=True, eq=False)
class Inference:
    """``hausman`` holds the tests that are settled already, by whether they are robust."""

    fit: Fit
    request: Request
    covariance: Covariance
    df_resid: int
    hausman: dict[bool, TestResult] = field(default_factory=dict)
    tests: tuple[TestResult, ...] = ()


def infer(fit: Fit, request: Request) -> Inference:
    if request.kind == "paper":
        return Inference(fit, request, paper_covariance(fit), fit.estimate.statistics.df_resid)
    if isinstance(fit.estimate, QuantileEstimate):
        request = quantiles.settle(fit, request)
        fit, found, df_resid, tests = quantiles.infer(fit, request)
        hausman = dict.fromkeys((False, True), quantiles.NO_HAUSMAN)
        return Inference(fit, request, found, df_resid, hausman, tests)
    if fit.recipe.smooth is not None:
        fit, found, df_resid = curves.infer(fit, request)
        return Inference(
            fit, request, found, df_resid, dict.fromkeys((False, True), curves.NO_HAUSMAN)
        )
    if isinstance(details := fit.estimate.details, FactorDetails):
        found = factor_covariance(fit, request, details)
        return Inference(fit, request, found, fit.estimate.statistics.df_resid)
    if isinstance(fit.estimate.rows, SpatialRows):
        found, tests = spatial.spatial_covariance(fit, request, fit.estimate.rows)
        return Inference(fit, request, found, fit.estimate.statistics.df_resid, tests=tests)
    spatial.refuse_information(request)
    if isinstance(fit.estimate.rows, DynamicRows):
        fit, found, tests = DynamicInference.of(fit, request).report()
        return Inference(fit, request, found, fit.estimate.statistics.df_resid, tests=tests)
    if (own := conditional.own_covariance(fit, request)) is not None:
        return Inference(fit, request, own, fit.estimate.statistics.df_resid)
    if isinstance(rows := fit.estimate.rows, ObservationRows):
        request = observations.settled(request)
        df_resid = residual_df(fit.estimate, request.style)
        return Inference(fit, request, observations.mean_covariance(fit, request, rows), df_resid)
    request = families.settle_request(fit, request)
    if isinstance(rows, UnitRows):
        covariance = unit_means.unit_covariance(fit, request, rows)
        return Inference(fit, request, covariance, fit.estimate.statistics.df_resid)
    if instrumental.has_instruments(fit):
        fit, found, tests = instrumental.instrumented_covariance(fit, request)
        df_resid = residual_df(fit.estimate, request.style)
        return Inference(fit, request, found, df_resid, tests=tests)
    if joint := fit.rows("A covariance").joint:
        return Inference(fit, request, *selection.joint_covariance(fit, request, joint))
    if influence := influences.influence_of(fit):
        found, tests = influences.influence_covariance(fit, request, influence)
        return Inference(fit, request, found, residual_df(fit.estimate, request.style), tests=tests)
    covariances = families.family_covariances(fit, request, "A covariance")
    is_linear = not isinstance(fit.estimate, IndexEstimate)
    covariance = (
        covariances.of_estimates() if is_linear else families.family_covariance(covariances)
    )
    return Inference(fit, request, covariance, covariances.df_resid)
