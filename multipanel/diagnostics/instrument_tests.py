"""Tests of a model with instruments, under the covariance of its result."""

from __future__ import annotations

from multipanel.diagnostics.null_model import Study
from multipanel.errors import OptionError, check_choice
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.gmm_core import VALID
from multipanel.estimators.slopes.records import InstrumentedDetails
from multipanel.formula.spatial import has_outcome_lag
from multipanel.inference.outcomes import TestResult
from multipanel.results.results import Results

NONE = "the fit has no instrumented regressor"
OVERID = {"hansen": titles.HANSEN, "sargan": titles.SARGAN, "difference": titles.DIFFERENCE}
BY_REGRESSOR = {"first_stage": titles.FIRST_STAGE, "conditional": titles.CONDITIONAL}
JOINT = {"cragg_donald": titles.CRAGG_DONALD, "kleibergen_paap": titles.KLEIBERGEN_PAAP}


def endogeneity(result: Results) -> TestResult:
    """Test that the instrumented regressors are exogenous (Wu, 1973; Hausman, 1978).

    Their first-stage residuals join the model, and then have coefficients of zero.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().eval("z = x1 + sin(7 * x2)")
    >>> result = mp.fit("I(y > 0) ~ [x1 ~ z] + fe(t)", data, family="probit")
    >>> mp.diagnostics.endogeneity(result).null
    'x1 is exogenous'
    """
    return _first(result, titles.EXOGENEITY, "exogenous regressors")


def overid(result: Results, *, kind: str | None = None) -> TestResult:
    """Test the overidentifying restrictions: J = g'S⁻g for the moments g = Z'u.

    ``kind`` is ``"sargan"`` (Sargan, 1958), which needs errors of equal variance; ``"hansen"``
    (Hansen, 1982), which is robust; or ``"difference"``, for the level equations of system GMM.
    The default is Sargan's under the nonrobust covariance, and else Hansen's.
    """
    check_choice("kind", kind, (None, *OVERID))
    if kind is None:
        kind = "sargan" if Study(result).result.cov_type == "nonrobust" else "hansen"
    return _first(result, OVERID[kind], VALID)


def weak_iv(
    result: Results, regressor: str | None = None, *, kind: str = "first_stage"
) -> TestResult:
    """The F statistic of the excluded instruments in one regressor's linear first stage.

    ``regressor`` is needed only if several are endogenous. Then ``kind="conditional"`` asks
    whether the instruments move it apart from the others (Sanderson and Windmeijer, 2016), and
    ``"cragg_donald"`` and its robust form ``"kleibergen_paap"`` judge all regressors at once.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().eval("z = x1 + sin(7 * x2)")
    >>> result = mp.fit("I(y > 0) ~ [x1 ~ z] + fe(t)", data, family="probit", cluster="i:j")
    >>> mp.diagnostics.weak_iv(result).statistic > 10
    True
    """
    check_choice("kind", kind, (*BY_REGRESSOR, *JOINT))
    if kind in JOINT:
        if regressor is not None:
            raise OptionError(f"kind={kind!r} covers all regressors. Leave out {regressor!r}.")
        return _first(result, JOINT[kind], "weak instruments")
    tests = _named(result, BY_REGRESSOR[kind])
    if not tests:
        return _first(result, BY_REGRESSOR[kind], "irrelevant instruments")
    if regressor is None and len(tests) > 1:
        raise OptionError(
            f"Each of {', '.join(tests)} has its own first stage. Name one, as in "
            f"weak_iv(result, {next(iter(tests))!r})."
        )
    name = next(iter(tests)) if regressor is None else regressor
    check_choice("regressor", name, tests)
    return tests[name]


def _named(result: Results, title: str) -> dict[str, TestResult]:
    """The tests whose names start with the title, by the rest of the name."""
    tests = Study(result).result._fit.estimate.tests + result._tests
    return {test.name.removeprefix(title): test for test in tests if test.name.startswith(title)}


def _first(result: Results, title: str, null: str) -> TestResult:
    for test in _named(result, title).values():
        return test
    spec = result.model.spec
    has_any = spec.instrumented or spec.lag_instruments or any(e.correlated for e in spec.random)
    has_any = has_any or isinstance(result.details, InstrumentedDetails) or has_outcome_lag(spec)
    reason = f"this {result.method} fit has no such test" if has_any else NONE
    return TestResult(title.removesuffix(" of "), null, reason=reason)
