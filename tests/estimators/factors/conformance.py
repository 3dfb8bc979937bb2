"""The models on which tests/test_conformance.py tries the methods for common factors."""

import pytest

from multipanel.estimators.features import Feature

# The columns o and d keep their labels, and so the order of the units.
BY_METHOD = {
    "cce": [
        ("y ~ x + z + b + cce(i:j, t) + fe(i:t)", {"cce_vars": ["y", "x"]}),
        ("y ~ x + z + b + cce(j, i:t) + cce(i, j:t)", {"cluster": "i + j"}),
    ],
    "mean_group": [("y ~ x + z + b + cce(i, j:t) + fe(1 + x + z | i)", {})],
    "interactive": [("y ~ x + z + b + ife(j:t, i, rank=1) + fe(i:t)", {})],
    "factor_msm": [("y ~ x + z + b + fe(i:j)", {})],
    "factor_dm": [("y ~ x + z + b", {"unit_order": "o:d"})],
    "factor_fd": [("y ~ x + z + b + fe(i:j) + fe(j:t)", {"unit_order": "o:d"})],
}


def covers(estimator):
    is_other_mean = estimator.name == "mean_group" and Feature.AVERAGES not in estimator.needs
    return estimator.name in BY_METHOD and not is_other_mean


def cases(name):
    for number, (formula, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], **options}
        yield pytest.param((formula, options), id=f"factors-{name}-{number}")
