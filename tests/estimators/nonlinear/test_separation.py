"""Separated rows against a linear programme, and what results say of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import multipanel as mp
from tests.estimators.nonlinear.twins import PAIRS, outcomes
from tests.support import dummies


def separated_by_programme(design, sides):
    """Maximise Σs over 0 ≤ s ≤ 1, with s ≤ side·c where a row has a side and c = 0 elsewhere."""
    edge, width = sides != 0, design.shape[1]
    count = edge.sum()
    found = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        sparse.hstack([-sides[edge, None] * design[edge], sparse.eye(count)]),
        np.zeros(count),
        np.hstack([design[~edge], np.zeros(((~edge).sum(), count))]),
        np.zeros((~edge).sum()),
        [(None, None)] * width + [(0, 1)] * count,
    )
    separated = np.zeros(len(sides), bool)
    separated[edge] = found.x[width:] > 0.5
    return separated


def sparse_case(family, seed):
    """Few rows for each effect, and two rare regressors, so that many rows separate."""
    rng = np.random.default_rng(seed)
    groupings = [["i:t", "j:t"], ["i:j", "i:t", "j:t"], ["i:j", "t"]][seed % 3]
    data = outcomes(shape=(7, 7, 6) if len(groupings) == 3 else (6, 6, 4), seed=seed)
    n = len(data)
    data["d"], data["r"] = rng.random(n) < 0.03, (rng.random(n) < 0.04) * rng.lognormal(0, 2, n)
    data["y"] = (
        (data.y > 2.5) * rng.lognormal(0, 2, n) if family == "poisson" else (data.y > 0.5) * 1
    )
    sides = -1 * (data.y == 0) + (data.y == 1) * (family != "poisson")
    design = np.hstack([data[["x", "d", "r"]].to_numpy(float), dummies(data, *groupings)])
    formula = "y ~ x + d + r" + "".join(f" + fe({g})" for g in groupings)
    if seed % 4 == 3:
        formula += " + fe(0 + z | j)"
        design = np.hstack([design, dummies(data, "j") * data[["z"]].to_numpy()])
    return formula, data, separated_by_programme(design, sides.to_numpy())


def check_case(family, seed):
    """Whether there were separated rows beyond the constant levels."""
    formula, data, separated = sparse_case(family, seed)
    try:
        result = mp.fit(formula, data, family=family, singletons="keep")
    except mp.IdentificationError as error:
        assert ("separation is complete" if separated.all() else "no degrees") in str(error)
        return separated.all()
    assert result.converged
    assert list(result.resid.index) == list(data.index[~separated])
    assert result.dropped.get("separated", 0) == separated.sum()
    assert_allclose(result.predict(data)[separated], data.y[separated])
    return "combination" in " ".join(result.notes)


@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
def test_separated_rows_are_those_of_a_linear_programme(family, path):
    seeds = range(12 if path == "dense" else 4)
    assert sum(check_case(family, seed) for seed in seeds) >= len(seeds) / 4


def test_a_dummy_of_zeros():
    data = {"y": [0, 0, 1, 2, 3, 1, 4, 2], "x": [1, 2, 1, 2, 3, 1, 4, 3], "d": [1, 1] + [0] * 6}
    with pytest.warns(mp.MultipanelWarning) as caught:
        result = mp.fit("y ~ x + d", data, family="poisson")
    assert "2 of 8 rows for separation" in str(caught[0].message)
    assert "No estimate for d: identified only by separated rows" in str(caught[1].message)
    assert result.params["x"] == pytest.approx(0.43578, abs=5e-6) and np.isnan(result.params["d"])
    assert (result.nobs, result.dropped) == (6, {"separated": 2})
    new = result.without_data().predict({"x": [9, 9, 9], "d": [1, 0, -1]})
    assert new[0] == 0 and new[1] > 0 and np.isnan(new[2])
    again = result.model.fit(cov_type="HC0")
    assert (again.dropped, again.notes) == (result.dropped, result.notes)


def test_no_coefficient_that_diverges_is_reported():
    data = outcomes().assign(count=lambda d: d["count"] * (d.t > 0))
    result = mp.fit("count ~ x + C(t) + fe(i)", data, family="poisson")
    expected = mp.fit("count ~ x + fe(t) + fe(i)", data, family="poisson")
    assert result.params.dropna().index.tolist() == ["x"] and "reference level" in result.notes[1]
    for name in ("params", "bse"):
        assert_allclose(getattr(result, name)["x"], getattr(expected, name)["x"], 1e-7)
    assert_allclose(
        result.get_margeff().margeff_se["x"], expected.get_margeff().margeff_se["x"], 1e-7
    )
    assert_allclose(result.predict(data), expected.predict(data), 1e-7)


def test_effects_that_separate_only_together(path):
    """Two blocks of countries, linked by a zero one way. A zero the other way binds them."""
    data = outcomes("complete", (8, 8, 2)).assign(count=lambda d: d["count"] + 1)
    inside = data[(data.i < 4) == (data.j < 4)]
    links = pd.DataFrame({"i": [0, 5], "j": [7, 1], "x": 0.0, "count": 0}, index=[-1, -2])
    formula = "count ~ x + fe(i) + fe(j)"
    one_way = mp.fit(formula, pd.concat([inside, links[:1]]), family="poisson")
    assert one_way.dropped == {"separated": 1}
    assert_allclose(one_way.params, mp.fit(formula, inside, family="poisson").params, 1e-8)
    assert not mp.fit(formula, pd.concat([inside, links]), family="poisson").dropped


def test_constant_levels_and_singletons_go_in_turn():
    rows = [("a", 1, 0), ("a", 2, 0), ("b", 1, 5), ("b", 3, 0), ("c", 2, 0)]
    rows += [(i, t, y) for i in "cde" for t, y in ((3, 1 + ord(i) % 3), (4, 2))]
    data = pd.DataFrame(rows, columns=["i", "t", "y"])
    model = mp.model("y ~ fe(i) + fe(t)", data, family="poisson")
    result = model.fit()
    assert (result.nobs, result.dropped) == (6, {"separated": 4, "singleton": 1})
    assert "6 of 11" in model.explain()
    with pytest.warns(mp.MultipanelWarning, match="NaN in 1 row"):
        assert_allclose(result.predict(data)[:5], [0, 0, np.nan, 0, 0])
    kept = mp.fit("y ~ fe(i) + fe(t)", data, family="poisson", singletons="keep")
    assert kept.dropped == {"separated": 4}


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_complete_separation_is_an_error(family, path):
    with pytest.raises(mp.IdentificationError, match="separation is complete"):
        mp.fit("I(x + i - j > z) ~ x + z + fe(i) + fe(j)", outcomes(), family=family)


def test_rows_that_are_fitted_almost_perfectly_stay():
    data = outcomes()
    data.loc[0, ["x", "chosen", "count"]] = -1e6, 0, 0
    for family, outcome in (("logit", "chosen"), ("probit", "chosen"), ("poisson", "count")):
        result, rest = (
            mp.fit(f"{outcome} ~ x + fe(i)", d, family=family) for d in (data, data[1:])
        )
        assert not result.dropped and result.converged
        assert_allclose(result.params, rest.params, 1e-7)


def test_weights_offsets_and_units_do_not_hide_separation(path):
    data = outcomes().assign(d=lambda d: 1e-9 * ((d["count"] == 0) & (d.t == 1)))
    hidden = data.assign(w=np.where(data.d > 0, 1e-25, 1))
    expected = mp.fit(f"count ~ x{PAIRS}", data[data.d == 0], family="poisson")
    for terms, weights in (("", "w"), (" + offset(log(w))", None)):
        result = mp.fit(f"count ~ x + d{terms}{PAIRS}", hidden, family="poisson", weights=weights)
        assert result.nobs == expected.nobs
        assert_allclose(result.params, [expected.params["x"], np.nan], 1e-7)


@pytest.mark.parametrize("family", ["poisson", "logit"])
@pytest.mark.parametrize("correction", [None, "jackknife"])
def test_a_separated_category_does_not_dilute_the_others_effects(family, correction):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"i": np.arange(600) % 5, "t": np.arange(600) // 5})
    data = data.assign(x=rng.normal(size=600), c=rng.choice(list("abc"), 600))
    data["y"] = (data.x + (data.c == "b") + rng.logistic(size=600) > 0) * (data.c != "c") * 1
    options = {"family": family, "index": ["i", "t"], "bias_correction": correction}
    whole, part = (mp.fit("y ~ x + c + fe(i)", d, **options) for d in (data, data[data.c != "c"]))
    with pytest.warns(mp.MultipanelWarning, match="wholly separated"):
        found = whole.get_margeff().summary_frame().loc["c[T.b]"]
    expected = part.get_margeff().summary_frame().loc["c[T.b]"]
    assert_allclose(found[:2], expected[:2], rtol=1e-2 if correction else 1e-6)
    if correction is None:
        rest = data[data.c != "c"]
        change = whole.predict(rest.assign(c="b")) - whole.predict(rest.assign(c="a"))
        assert found["estimate"] == pytest.approx(change.mean())
