"""The estimators of Peng and Forchini against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from tests.estimators.factors.twins import DESIGNS, dense_neighbours, factor_panel

INDEX = ["i", "j", "t"]


@pytest.mark.parametrize("has_units", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_against_the_definitions(design, has_units):
    data, unit = factor_panel(design)
    formula = "y ~ x + z" + f" + fe({unit})" * has_units
    model = mp.model(formula, data, index=[*unit.split(":"), "t"])
    for kind in ("msm", "dm", "fd"):
        result = model.fit(f"factor_{kind}")
        params, covariance = dense_neighbours(data, ["x", "z"], unit, [unit] * has_units, kind)
        assert_allclose(result.params, params, 1e-8)
        assert_allclose(result.cov_params(), covariance, 1e-8)
        assert_allclose(result.predict(data), result.fittedvalues, atol=1e-8)
        wald = (params - 1) @ np.linalg.solve(covariance, params - 1)
        assert_allclose(result.wald_test("x = 1, z = 1").pvalue, stats.chi2.sf(wald, 2), 1e-6)
        assert_allclose(result.pvalues, 2 * stats.norm.sf(abs(result.tvalues)))


def test_msm_is_the_fit_with_period_effects():
    data, _ = factor_panel("holed")
    result = mp.fit("y ~ x + z", data, "factor_msm", index=INDEX)
    within = mp.fit("y ~ x + z + fe(t)", data, cluster="i:j", small_sample="none")
    assert_allclose(result.cov_params(), within.cov_params())
    assert_allclose(result.with_cov("paper").cov_params(), within.cov_params())


@pytest.mark.parametrize("method", ["factor_dm", "factor_fd"])
def test_one_period_shifts_and_orders(method):
    data = factor_panel("complete")[0].query("t == 3")

    def fit(frame, **options):
        return mp.fit("y ~ x", frame, method, index=INDEX, **options).params

    ordered = data.sort_values("w")
    x, y = (ordered[name].to_numpy() - ordered[name].mean() for name in "xy")
    z = x[1:] if method == "factor_dm" else np.diff(x)
    assert_allclose(fit(data, unit_order="w"), z @ np.diff(y) / (z @ np.diff(x)))
    labels = list(zip(ordered.i, ordered.j, strict=True))
    assert_allclose(fit(data, unit_order=labels), fit(data, unit_order="w"))
    assert_allclose(fit(data.assign(x=data.x + 50)), fit(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": None}, "Pass index="),
        ({"index": ["i", "t"]}, "several rows have"),
        ({"unit_order": "w"}, "varies within the units"),
        ({"unit_order": [(0, 0)]}, "lacks 24 units"),
        ({"unit_order": 3}, "takes a column"),
        ({"cov_type": "bootstrap", "cluster": "i:j"}, "which units are adjacent"),
        ({"cov_type": "nonrobust"}, "not available"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit("y ~ x", factor_panel("complete")[0], "factor_fd", **{"index": INDEX, **options})
