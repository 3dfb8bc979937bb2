"""Chow tests against least squares on explicit interactions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.diagnostics import poolability, pooling
from tests.diagnostics.dense import PAIRS, DenseNull, fitted
from tests.support import dummies, panel


@pytest.fixture(autouse=True, params=["fixed slopes", "interactions"])
def route(request, monkeypatch):
    if request.param == "interactions":
        monkeypatch.setattr(pooling, "DENSE_IF_SLOW", -1)


def check(test, data, maintained, grouping, weights=None, more=()):
    levels = dummies(data, grouping)
    free = [levels * column[:, None] for column in data[["x", "z"]].to_numpy().T]
    null = DenseNull(data, maintained, weights, more)
    full = DenseNull(data, [*maintained, grouping], weights, [*free, *more])
    assert test.df == (null.df - full.df, full.df)
    assert_allclose(test.statistic, (null.ssr / full.ssr - 1) * full.df / test.df[0], 1e-8)


@pytest.mark.parametrize("design", ["holed", "disconnected"])
@pytest.mark.parametrize(
    ("fixed", "random", "grouping", "kind", "maintained", "weights"),
    [
        ([], [], "i:j", None, [], None),
        (PAIRS, [], "t", None, PAIRS, "w"),
        (PAIRS, [], "i:j", None, PAIRS, None),
        (["i:j", "t"], [], "i:j", "all", ["t"], None),
        (["j:t"], ["i"], "i", None, ["j:t", "i"], "w"),
        (["j:t"], [], "i", "slopes", ["j:t", "i"], None),
    ],
)
def test_equals_dense_interactions(design, fixed, random, grouping, kind, maintained, weights):
    result, data = fitted(fixed, random, design, (7, 7, 10), weights=weights)
    check(poolability(result, grouping, kind=kind), data, maintained, grouping, weights)


def test_four_dimensions_and_an_absorbed_regressor(path):
    data, fixed = panel(shape=(4, 4, 5, 3)), ["i:j:s", "i:t"]
    result, data = fitted(fixed, data=data.assign(z=data.groupby(["i", "j"]).z.transform("mean")))
    assert np.isnan(result.params["z"])
    for grouping in ("t", "i:j"):
        check(poolability(result, grouping), data, fixed, grouping)


def test_beside_fixed_slopes_and_under_the_weights_of_fgls():
    data = panel()
    trends = dummies(data, "i") * data[["t"]].to_numpy()
    result = mp.fit("y ~ x + z + fe(1 + t | i) + fe(j)", data)
    check(poolability(result, "i"), data, ["i", "j"], "i", more=[trends])
    result = mp.fit("y ~ x + z + fe(i)", data, "fgls", heteroskedastic="j")
    data["v"] = 1 / data.j.map(result.details.group_variances)
    check(poolability(result, "i"), data, ["i"], "i", "v")


def test_frequency_weights_repeat_rows():
    data = panel()
    weighted = mp.fit("y ~ x + fe(t)", data, weights="f", weights_type="frequency")
    repeated = mp.fit("y ~ x + fe(t)", data.loc[data.index.repeat(data.f)])
    assert poolability(weighted, "i").df == poolability(repeated, "i").df
    assert_allclose(poolability(weighted, "i").statistic, poolability(repeated, "i").statistic)


def test_says_why_it_does_not_apply():
    data = panel()
    assert "too few rows" in poolability(mp.fit("y ~ x", data), "i:j:t").reason
    assert "no common coefficient" in poolability(mp.fit("y ~ fe(i)", data), "i").reason
    for arguments, options in [((), {}), ((["i"],), {}), (("i",), {"kind": "both"})]:
        with pytest.raises(mp.OptionError):
            poolability(mp.fit("y ~ x", data), *arguments, **options)
