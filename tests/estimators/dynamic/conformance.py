"""The models on which the conformance suite tries dynamic GMM."""

import pytest

BY_METHOD = {
    "difference_gmm": [
        ("gmm(y, 2:3) + fe(i:j) + fe(j:t)", {}),
        ("gmm(y, 2:) + gmm(x, 1:2) + re(i:j)", {"transform": "fod", "collapse": True}),
        ("gmm(y, 2:3) + fe(i:j) + fe(t)", {"steps": 1, "cluster": "i"}),
    ],
    "system_gmm": [("gmm(y, 2:3) + fe(i:j)", {})],
    "anderson_hsiao": [("fe(i:j) + fe(t)", {})],
}


def cases(name):
    for number, (terms, options) in enumerate(BY_METHOD[name], 1):
        options = {"method": name, "index": ["i", "j", "t"], **options}
        yield pytest.param((f"y ~ x + z + b + lag(y) + {terms}", options), id=f"{name}-{number}")
