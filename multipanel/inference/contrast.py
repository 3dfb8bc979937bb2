"""The test of Hausman (1978) from two estimates and their covariances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.inference.outcomes import TestResult, chi2_result

NAME = "Hausman test"
NULL = "both estimators are consistent"
NO_GAIN = 1e-8


def contrast_test(
    gap: Floats, consistent: Floats, efficient: Floats, keeps_negative: bool = False
) -> TestResult:
    """Test in the directions where the efficient estimator has the smaller variance.

    Those solve (V₁ - V₀) v = μ V₁ v with μ > 0, so they are free of units, and their number is the
    degrees of freedom. With ``keeps_negative`` the others count too, as in a plain inverse,
    and a negative sum loses its sign, as in plm.
    Each covariance is given as a root: V = root @ root.T.
    """
    upper = np.linalg.qr(consistent.T)[1]
    if not np.all(np.abs(upper.diagonal()) > 0):
        return TestResult(NAME, NULL, reason="the first fit's covariance is singular")
    gap, relative = (solve_triangular(upper, part, trans="T") for part in (gap, efficient))
    gains, directions = np.linalg.eigh(np.eye(len(gap)) - relative @ relative.T)
    used = np.abs(gains) > NO_GAIN if keeps_negative else gains > NO_GAIN
    statistic = float(np.sum((directions.T @ gap)[used] ** 2 / gains[used]))
    if not used.any():
        reason = "the second fit is not the more efficient; pass the consistent fit first"
        return TestResult(NAME, NULL, reason=reason)
    result = chi2_result(NAME, NULL, abs(statistic), int(used.sum()))
    if gains.min() >= -NO_GAIN:
        return result
    treatment = (
        ", and the statistic is negative: like plm, this shows its absolute value, which is no "
        "valid test"
        if statistic < 0
        else ""
        if keeps_negative
        else f", so only {used.sum()} of its {len(gains)} directions are tested"
    )
    note = (
        f"The difference of the covariances is indefinite{treatment}. The regression form, "
        "result.hausman() of the random-effects fit, does not have this fault."
    )
    return replace(result, notes=(note,))
