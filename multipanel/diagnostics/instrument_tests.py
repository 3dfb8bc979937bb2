"""Tests of a model with ``[x ~ z]``, under the covariance of its result."""

from __future__ import annotations

from multipanel.diagnostics.null_model import Study
from multipanel.errors import OptionError, check_choice
from multipanel.inference.outcomes import TestResult
from multipanel.results.influences import EXOGENEITY, FIRST_STAGE
from multipanel.results.results import Results

NONE = "the fit has no instrumented regressor"


def endogeneity(result: Results) -> TestResult:
    """Test that the instrumented regressors are exogenous: their controls' coefficients are zero.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().eval("z = x1 + sin(7 * x2)")
    >>> result = mp.fit("I(y > 0) ~ [x1 ~ z] + fe(t)", data, family="probit")
    >>> mp.diagnostics.endogeneity(result).null
    'x1 is exogenous'
    """
    tests = {test.name: test for test in Study(result).result._tests}
    return tests.get(EXOGENEITY) or TestResult(EXOGENEITY, "exogenous regressors", reason=NONE)


def weak_iv(result: Results, regressor: str | None = None) -> TestResult:
    """The F statistic of the excluded instruments in one regressor's linear first stage.

    ``regressor`` is needed only if several are endogenous.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().eval("z = x1 + sin(7 * x2)")
    >>> result = mp.fit("I(y > 0) ~ [x1 ~ z] + fe(t)", data, family="probit", cluster="i:j")
    >>> mp.diagnostics.weak_iv(result).statistic > 10
    True
    """
    tests = {
        test.name.removeprefix(FIRST_STAGE): test
        for test in Study(result).result._tests
        if test.name.startswith(FIRST_STAGE)
    }
    if not tests:
        return TestResult("First-stage F", "irrelevant instruments", reason=NONE)
    if regressor is None and len(tests) > 1:
        raise OptionError(
            f"Each of {', '.join(tests)} has its own first stage. Name one, as in "
            f"weak_iv(result, {next(iter(tests))!r})."
        )
    name = next(iter(tests)) if regressor is None else regressor
    check_choice("regressor", name, tests)
    return tests[name]
