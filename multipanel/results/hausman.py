"""Hausman tests of one result against its alternative, and of two results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.estimators.instruments.contrasts import TestedMoments
from multipanel.inference import contrast
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.results.clustered import ONLY_SLOPES
from multipanel.results.covariances import Covariances
from multipanel.results.moment_tests import FEW_CLUSTERS, moment_test
from multipanel.results.request import read_request


def regression_test(covariances: Covariances, robust: bool) -> TestResult:
    """The Wald test in the estimator's auxiliary regression.

    The robust form takes the fit's own covariance if that is robust, and else clusters on all
    random effects. Being asymptotic, it has no small-sample factor; under CR2 and CR3 it is an F
    test, and under the wild bootstrap it has a bootstrap p-value.
    """
    name = f"{contrast.NAME} ({'robust' if robust else 'classical'})"
    alternative = covariances.rows.alternative
    if alternative is None:
        reason = "the model has no re() term to test; mp.hausman compares two fits"
        return TestResult(contrast.NAME, contrast.NULL, reason=reason)
    auxiliary = alternative.regression()
    if isinstance(auxiliary, str):
        return TestResult(name, alternative.null, reason=auxiliary)
    if isinstance(auxiliary, TestedMoments):
        return moment_test(covariances if robust else None, auxiliary, name, alternative.null)
    covariance = Covariance.classical(auxiliary.root, auxiliary.variance, None)
    notes: list[str] = []
    if robust:
        request = covariances.request
        if request.kind == "nonrobust":
            request = read_request(covariances.sample.spec, "cluster")
        # A repair would leave a singular matrix, and the test would be void either way.
        style = request.style if request.kind == "CR3" else "none"
        request = replace(request, style=style, repair=False)
        covariance = replace(covariances, request=request).robust(auxiliary.scores, covariance)
        notes += [note.text for note in covariance.notes if note.text == ONLY_SLOPES]
        is_asymptotic = covariance.reference is None and covariance.kind != "CR3"
        if is_asymptotic and (covariance.n_groups or FEW_CLUSTERS) < FEW_CLUSTERS:
            notes.append(
                f"With {covariance.n_groups} clusters, the robust Hausman test rejects too often."
            )
    count = len(auxiliary.params)
    restrictions = Restrictions(np.eye(count), np.zeros(count), alternative.null)
    df = covariance.df if covariance.kind in ("CR2", "CR3") else None
    test = joint_test(restrictions, auxiliary.params, [""] * count, covariance, df)
    return replace(test, name=name, notes=(*test.notes, *notes) if test.applies else ())
