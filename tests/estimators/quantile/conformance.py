"""The models on which tests/test_conformance.py tries the quantile methods."""

import pytest

BY_METHOD = {
    "exact": [
        ("y ~ x + z + b + fe(i:j) + fe(t)", {}),
        ("y ~ x + z + b + re(i) + re(j:t)", {"mundlak": True}),
    ],
    "smooth": [("y ~ x + z + b + fe(i:j) + fe(t) + fe(0 + w | j)", {"cluster": "i + j"})],
    "horowitz": [("y ~ x + z + b + fe(i) + fe(j)", {"cov_type": "newey_west"})],
    "canay": [("y ~ x + z + b + fe(i:j) + fe(t)", {})],
    "minimum_distance": [("y ~ x + z + b + fe(t)", {})],
}


def cases(name):
    for number, (formula, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], "quantile": 0.37, **options}
        yield pytest.param((formula, options), id=f"quantile-{name}-{number}")
