"""The test of serial correlation after dynamic GMM."""

from __future__ import annotations

from multipanel.diagnostics.null_model import Study
from multipanel.estimators.dynamic.records import DynamicDetails
from multipanel.estimators.options import check_count
from multipanel.inference.outcomes import TestResult
from multipanel.kernels.runtime import running
from multipanel.results.dynamic import DynamicInference
from multipanel.results.results import Results


def ar(result: Results, order: int = 2) -> TestResult:
    """Test that the differenced errors are uncorrelated at a lag (Arellano and Bond, 1991).

    Differences of white noise correlate at order 1. A rejection at order m ≥ 2 says that the
    outcome's lags up to m are no valid instruments.

    >>> import multipanel as mp
    >>> formula = "y ~ lag(y) + x1 + x2 + gmm(y, 2:3) + fe(i:j) + fe(i:t) + fe(j:t)"
    >>> result = mp.fit(formula, mp.datasets.simulate(), index=["i", "j", "t"])
    >>> [mp.diagnostics.ar(result, order).pvalue < 0.01 for order in (1, 2, 3)]
    [True, False, False]
    """
    check_count("order", order)
    details = Study(result).result.details
    if not isinstance(details, DynamicDetails):
        reason = "it follows dynamic GMM; for other fits, use mp.diagnostics.serial"
        return TestResult(f"Arellano-Bond AR({order}) test", "no serial correlation", reason=reason)
    if order in details.ar:
        return details.ar[order]
    with running(result._fit.threads):
        inference = DynamicInference.of(result._fit, result._request, f"The AR({order}) test")
        return inference.serial_correlation(int(order))
