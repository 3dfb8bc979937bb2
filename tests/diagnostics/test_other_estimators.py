"""Tests after estimators whose model is more than their formula says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import panel

INDEX = ["i", "j", "t"]


@pytest.fixture(scope="module")
def data():
    return panel(shape=(6, 6, 6))


def test_mundlak_means_stay_in_the_null_model(data):
    added = data.assign(mean=data.groupby(["i", "j"]).x.transform("mean"))
    results = (
        mp.fit("y ~ x + re(i:j)", data, index=INDEX, mundlak=True),
        mp.fit("y ~ x + mean + re(i:j)", added, index=INDEX),
    )
    found, expected = (mp.diagnose(result).statistic.drop("hausman") for result in results)
    assert expected.drop(["cd: simulated_lm", "cd_exponent"]).notna().all()
    assert_allclose(found, expected, 1e-6)
    found, expected = (mp.diagnostics.slopes(result, "t").statistic for result in results)
    assert found == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("method", "formula", "spelt_out"),
    [
        ("first_difference", "y ~ x - 1", "y ~ x + fe(i:j)"),
        ("first_difference", "y ~ x + fe(t)", "y ~ x + fe(t) + fe(i:j)"),
        ("first_difference", "y ~ x", "y ~ x + fe(0 + t | one) + fe(i:j)"),
        ("between", "y ~ x", "y ~ x + fe(i:j)"),
    ],
)
def test_unit_effects_are_maintained(data, method, formula, spelt_out):
    options, tests = {"index": INDEX, "singletons": "keep"}, mp.diagnostics
    result = mp.fit(formula, data, method=method, **options)
    within = mp.fit(spelt_out, data.assign(one=1), **options)
    for test in (
        lambda fit: tests.effects(fit, "j:t"),
        lambda fit: tests.lm(fit, "j:t"),
        lambda fit: tests.poolability(fit, "i:j"),
        lambda fit: tests.slopes(fit, "i"),
    ):
        found, expected = test(result), test(within)
        assert found.df == expected.df
        assert found.statistic == pytest.approx(expected.statistic, 1e-6)


@pytest.mark.parametrize("options", [{"method": "ols"}, {"gls": "none"}])
def test_hausman_needs_an_efficient_fit(data, options):
    within = mp.fit("y ~ x + fe(i:j)", data)
    assert "not efficient" in mp.hausman(within, mp.fit("y ~ x + re(i:j)", data, **options)).reason
    between = mp.fit("y ~ x", data, index=INDEX, method="between")
    assert "not efficient" in mp.hausman(within, between).reason


def test_hausman_takes_the_sandwich_of_boxes():
    frame = panel(shape=(9, 9, 3))
    frame["y"] = (0.3 * frame.x + np.random.default_rng(1).logistic(size=len(frame)) > 0) * 1
    boxes = mp.fit("y ~ x + fe(i:t) + fe(j:t)", frame, family="logit", method="conditional")
    pooled = mp.fit("y ~ x", frame, family="logit")
    expected = (boxes.params.x - pooled.params.x) ** 2 / (boxes.bse.x**2 - pooled.bse.x**2)
    assert mp.hausman(boxes, pooled).statistic == pytest.approx(expected)
    assert "not efficient" in mp.hausman(pooled, boxes).reason


def test_ratio_needs_nested_selection_equations(data):
    is_seen = data.z + np.random.default_rng(1).normal(size=len(data)) > 0
    frame = data.assign(seen=is_seen * 1, y=data.y.where(is_seen))

    def fit(select, **options):
        return mp.fit("y ~ x", frame, select=f"seen ~ {select}", method="two_part", **options)

    small, full = fit("z"), fit("z + w")
    assert mp.diagnostics.lr(small, full).statistic == pytest.approx(2 * (full.llf - small.llf))
    assert "nested" in mp.diagnostics.lr(fit("x"), full).reason
    assert "nested" in mp.diagnostics.lr(fit("z", select_family="logit"), full).reason


def test_ratio_needs_likelihoods_of_one_kind():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"i": np.arange(120) // 12, "g": np.arange(120) // 4})
    frame["x"], frame["z"] = rng.normal(size=(2, 120))
    frame["y"], frame["count"] = np.arange(120) % 2, rng.poisson(np.exp(frame.i / 5))

    def ratio(family, *fits):
        return mp.diagnostics.lr(*(mp.fit(f, frame, family=family, method=m) for f, m in fits))

    fits = ("y ~ x + fe(i)", "conditional"), ("y ~ x + z + fe(i:g)", "conditional")
    assert "conditional on different" in ratio("logit", *fits).reason
    fits = ("count ~ x + re(i)", "laplace"), ("count ~ x + z + re(i)", "quadrature")
    assert "approximated" in ratio("poisson", *fits).reason
