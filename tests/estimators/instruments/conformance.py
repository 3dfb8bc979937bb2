"""The cases of the static estimators with instruments in the conformance suite."""

import pytest

from multipanel.estimators.features import Feature

BRACKET = "y ~ z + b + [x ~ I(x * f) + I(x * w)]"
CORRELATED = "y ~ x + z + b + re(i:j, correlated = x) + re(j:t) + fe(t)"
BY_METHOD = {
    "2sls": [
        (BRACKET, {}),
        (f"{BRACKET} + fe(i:j) + fe(0 + w | j)", {"cluster": "i + j"}),
        (f"{BRACKET} + fe(i:t)", {"cov_type": "newey_west"}),
    ],
    "liml": [(f"{BRACKET} + fe(i:j)", {})],
    "gmm": [(f"{BRACKET} + fe(i:j) + fe(t)", {"cluster": "i:j"})],
    "between": [(BRACKET, {})],
    "ec2sls": [(f"{BRACKET} + re(i:t) + re(j:t) + fe(i)", {})],
    "g2sls": [(f"{BRACKET} + re(i:j)", {"cluster": "i:j"})],
    "hausman_taylor": [(CORRELATED, {})],
    "hausman_taylor_2sls": [(CORRELATED, {"cluster": "j"})],
    "covariance_gmm": [("y ~ x + z + b + re(i:t, correlated = x)", {"steps": 1})],
    # These need a balanced panel, on which test_hausman_taylor.py runs the suite's checks.
    "amemiya_macurdy": [],
    "breusch_mizon_schmidt": [],
}


def covers(estimator):
    has_instruments = estimator.needs & {Feature.INSTRUMENTS, Feature.CORRELATED}
    return has_instruments and estimator.name in BY_METHOD


def cases(name):
    for number, (formula, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], **options}
        yield pytest.param((formula, options), id=f"instruments-{name}-{number}")
