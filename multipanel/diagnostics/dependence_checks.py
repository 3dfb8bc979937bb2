"""The tests of dependence as ``mp.diagnose`` runs them: only where their p-values hold."""

from __future__ import annotations

from multipanel.diagnostics.dependence import (
    NAMES,
    NEED_RAW_SHOCKS,
    NULL,
    TAKEN_OUT,
    Settings,
    dependence_test,
)
from multipanel.diagnostics.exponent import NAME, exponent_of
from multipanel.diagnostics.null_model import NotApplicable, Study
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.inference.outcomes import TestResult


def dependence_check(study: Study, kind: str) -> TestResult:
    try:
        series = _series(study)
        if kind in NEED_RAW_SHOCKS and series.is_centred:
            raise NotApplicable(TAKEN_OUT)
        if kind == "simulated_lm" and not series.is_centred:
            raise NotApplicable("it is needed only after period effects or factors")
        return dependence_test(series, kind, Settings())
    except NotApplicable as reason:
        return TestResult(NAMES[kind], NULL, reason=str(reason))


def exponent_check(study: Study) -> TestResult:
    try:
        return exponent_of(_series(study))
    except NotApplicable as reason:
        return TestResult(NAME, "", reason=str(reason))


def _series(study: Study) -> UnitSeries:
    """The null distributions are known after least squares, which ``problem`` checks for."""
    if not study.sample.spec.common_factors:
        _ = study.problem
    return UnitSeries.of(study.result, None, {})
