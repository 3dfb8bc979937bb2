"""The warning that nothing but the functional form identifies a correction for selection."""

import numpy as np
import pytest

import multipanel as mp


@pytest.mark.parametrize(
    ("outcome", "extra", "is_excluded"),
    [
        ("x + fe(t)", "z", True),
        ("x + C(t)", "z", True),
        ("x + C(t)", "late", False),
        ("0 + x + C(t)", "late", False),
        ("x + fe(t)", "late", False),
        ("x + z + fe(t)", "rescaled", False),
    ],
)
def test_an_included_regressor_under_another_name(outcome, extra, is_excluded):
    x, z, u, v = np.random.default_rng(0).normal(size=(4, 400))
    t = np.arange(400) % 4
    data = {"x": x, "z": z, "t": t, "late": 1.0 * (t > 1), "rescaled": 1e6 * z + 3}
    data |= {"d": x + z + u > 0, "y": x + u + v}
    result = mp.fit(f"y ~ {outcome}", data, select=f"d ~ x + {extra}")
    assert any("only the functional form" in note for note in result.notes) != is_excluded
