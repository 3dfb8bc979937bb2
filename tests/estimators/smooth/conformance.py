"""The models on which tests/test_conformance.py tries the local polynomial methods."""

import pytest

BY_METHOD = {
    "local_linear": [
        ("y ~ s(z) + x + b + fe(i:j) + re(i:t)", {}),
        (
            "y ~ s(z, w) + x + fe(i) + fe(0 + b | t)",
            {"bandwidth": "rule_of_thumb", "kernel": "gaussian", "cluster": "i + j"},
        ),
    ],
    "local_linear_twostep": [("y ~ s(z) + x + b + re(i:t) + re(j:t)", {"bandwidth": 1.0})],
    "local_linear_pooled": [("y ~ s(z) + x + b + re(i:t)", {"degree": 0, "cov_type": "HC1"})],
}


def cases(name):
    for number, (formula, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], **options}
        yield pytest.param((formula, options), id=f"{name}-{number}")
