"""Tests that some moments are zero, under a result's covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.errors import MultipanelError
from multipanel.estimators.instruments.contrasts import TestedMoments
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.results.counting import count_effects
from multipanel.results.covariances import Covariances
from multipanel.results.keywords import CLUSTERED, HETEROSKEDASTIC
from multipanel.results.request import read_request

FEW_CLUSTERS = 30


def moment_covariance(covariances: Covariances, moments: TestedMoments) -> Covariance:
    """The plain sandwich of the request's kind; under the nonrobust one, White's or clustered.

    Moments have no leverages and no refits. Their only factor is n / (n - r), for the r effects
    that lie inside no cluster: absorbing those shrinks the residuals.
    """
    request, statistics = covariances.request, covariances.estimate.statistics
    if request.kind == "nonrobust":
        request = replace(read_request(covariances.sample.spec, "HC0"), style=request.style)
    if request.kind in (*CLUSTERED, *HETEROSKEDASTIC):
        kind = "cluster" if request.kind in CLUSTERED else "HC0"
        request = replace(request, kind=kind, keywords={})
    own = replace(covariances, request=replace(request, style="none", repair=False))
    found = own.robust(moments.scores, Covariance.classical(moments.root, moments.variance, None))
    if request.style != "exact":
        return found
    counted = count_effects(own.rows.fixed, statistics.effects_rank, "exact", own.linked())
    return replace(found, inner=found.inner * statistics.nobs / (statistics.nobs - counted))


def moment_test(
    covariances: Covariances | None, moments: TestedMoments, name: str, null: str
) -> TestResult:
    """The chi-squared test: robust, or without ``covariances`` classical."""
    covariance = Covariance.classical(moments.root, moments.variance, None)
    if covariances is not None:
        try:
            covariance = moment_covariance(covariances, moments)
        except MultipanelError as error:
            return TestResult(name, null, reason=str(error))
    count = len(moments.params)
    restrictions = Restrictions(np.eye(count), np.zeros(count), null)
    test = joint_test(restrictions, moments.params, [""] * count, covariance, None)
    is_rough = test.applies and (covariance.n_groups or FEW_CLUSTERS) < FEW_CLUSTERS
    note = f"With {covariance.n_groups} clusters, the p-value of the {name} is only rough."
    return replace(test, name=name, notes=moments.notes + (note,) * is_rough)
