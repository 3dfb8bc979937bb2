"""The models on which tests/test_conformance.py tries the mean-group methods."""

import pytest

BY_METHOD = {
    "mean_group": [
        ("y ~ x + z + b + fe(1 + x | i:j) + fe(t)", {}),
        ("y ~ x + z + b + fe(1 + x + z | i) + fe(j:t)", {"common_terms": "demean"}),
    ],
    "trimmed_mean_group": [
        ("y ~ x + z + b + fe(i:j)", {"cluster": "i + j"}),
        ("y ~ x + z + b + fe(1 + x | i:j) + fe(i:t)", {"common_terms": "joint"}),
    ],
    "graham_powell": [("y ~ x + z + b + fe(1 + x + z | i:j)", {"cov_type": "paper"})],
    "mean_group_iv": [
        ("y ~ x + z + b + lag(y) + fe(1 + lag(y) + x + z + b | i)", {"iv_lags": (1, 2)}),
        ("y ~ x + z + b + lag(y) + fe(i:j) + fe(t)", {"iv_lags": (1, 2), "pooled": True}),
    ],
}


def cases(name):
    for number, (formula, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], **options}
        yield pytest.param((formula, options), id=f"{name}-{number}")
