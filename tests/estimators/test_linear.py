"""ols, within, between and first_difference against least squares on explicit dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DESIGNS, DenseFit, annihilator, dummies, panel

PAIRS = "fe(i:j) + fe(i:t) + fe(j:t)"
INDEX = ["i", "j", "t"]


def check(result, dense, rows=slice(None)):
    assert result.df_resid == dense.df_resid
    assert_allclose(result.params, dense.params, 1e-8)
    assert_allclose(result.cov_params(), dense.cov, 1e-8)
    assert_allclose(result.resid, dense.resid[rows], atol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "effects", ["i j t", "i:j", "i:j t", "j:t", "i:t j:t", "i:j i:t j:t", "t i i:j j:t"]
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_within(path, design, effects, weights):
    data, groupings = panel(design), effects.split()
    formula = "y ~ x + z + " + " + ".join(f"fe({g})" for g in groupings)
    result = mp.fit(formula, data, weights=weights, singletons="keep")
    check(result, DenseFit(data.y, data[["x", "z"]], dummies(data, *groupings), weights and data.w))


@pytest.mark.parametrize("design", ["complete", "no_self_flow", "holed"])
def test_within_in_four_dimensions(path, design):
    data, groupings = panel(design, (5, 5, 4, 4)), ["i:j:s", "i:j:t", "j:s:t", "i:s:t"]
    result = mp.fit("y ~ x + " + " + ".join(f"fe({g})" for g in groupings), data, singletons="keep")
    check(result, DenseFit(data.y, data[["x"]], dummies(data, *groupings)))


def test_degrees_of_freedom_of_a_full_grid(path):
    assert mp.fit(f"y ~ x + {PAIRS}", panel("complete", (4, 5, 6))).df_resid == 59
    assert mp.fit(f"y ~ x + {PAIRS}", panel("complete", (10, 10, 5))).df_resid == 323


@pytest.mark.parametrize("design", DESIGNS)
def test_fixed_slopes(path, design):
    data = panel(design).assign(year=lambda d: d.t + 2000)
    formula = "y ~ x + fe(1 + year | i:j) + fe(0 + z | t) + fe(j:t)"
    result = mp.fit(formula, data, singletons="keep", weights="w")
    trends, slopes = (
        dummies(data, "i:j") * data[["t"]].to_numpy(),
        dummies(data, "t") * data[["z"]].to_numpy(),
    )
    check(
        result,
        DenseFit(
            data.y, data[["x"]], np.hstack([dummies(data, "i:j", "j:t"), trends, slopes]), data.w
        ),
    )
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-6)


def test_slopes_without_intercepts_keep_the_intercept(path):
    data = panel()
    result = mp.fit("y ~ x + fe(0 + z | i)", data)
    check(
        result,
        DenseFit(
            data.y, data.assign(one=1)[["one", "x"]], dummies(data, "i") * data[["z"]].to_numpy()
        ),
    )


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC3"}, {"cluster": "j", "small_sample": "none"}]
)
def test_averaged_slopes_equal_sum_coded_dummies(path, options):
    data = panel()
    result = mp.fit("y ~ x + z + fe(1 + x | i) + fe(1 + x | t)", data, method="within", **options)
    peer = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.j, "use_correction": False}}
        if "cluster" in options
        else options
    )
    expected = smf.ols("y ~ z + x * C(i, Sum) + x * C(t, Sum)", data).fit(**peer)
    assert result.df_resid == expected.df_resid
    assert_allclose(result.params, expected.params[["x", "z"]], 1e-7)
    assert_allclose(result.cov_params(), expected.cov_params().loc[["x", "z"], ["x", "z"]], 1e-6)
    assert_allclose(result.predict(data), expected.fittedvalues, atol=1e-6)


def test_averaged_slopes_leave_out_levels_without_a_slope():
    data = panel().assign(x=lambda d: d.x.mask(d.i == 0, 1.0))
    result = mp.fit("y ~ x + fe(x | i)", data, method="within")
    slopes = [np.polyfit(part.x, part.y, 1)[0] for _, part in data.query("i > 0").groupby("i")]
    assert result.params["x"] == pytest.approx(np.mean(slopes))
    assert "leaves out 1 level" in result.notes[0]
    assert_allclose(result.effects("i")["x"], [np.nan, *slopes])
    assert mp.fit("y ~ x + fe(x | i)", data).method == "mean_group"


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x", "y ~ 1"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_ols_statistics_equal_statsmodels(formula, weights):
    data = panel()
    result, expected = (
        mp.fit(formula, data, weights=weights),
        smf.wls(formula, data, weights=data.w if weights else 1.0).fit(),
    )
    names = (
        "params bse tvalues pvalues nobs df_resid df_model resid fittedvalues ssr scale rsquared "
        "rsquared_adj llf aic bic"
    )
    for name in [*names.split(), *(["fvalue", "f_pvalue"] if "x" in formula else [])]:
        assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-12, err_msg=name)
    assert_allclose(result.conf_int(0.1), expected.conf_int(0.1))


def test_ill_conditioned_regressors_keep_their_digits(path):
    data = panel(shape=(7, 7, 20)).assign(year=lambda d: d.t + 2000.0)
    raw = mp.fit("y ~ x + year + I(year**2) + I(year**3) + fe(i:j) + fe(j)", data, cov_type="HC1")
    centred = mp.fit("y ~ x + t + I(t**2) + I(t**3) + fe(i:j) + fe(j)", data, cov_type="HC1")
    assert_allclose(raw.params.iloc[[0, 3]], centred.params.iloc[[0, 3]], 1e-7)
    assert_allclose(raw.bse.iloc[[0, 3]], centred.bse.iloc[[0, 3]], 1e-5)


@pytest.mark.parametrize("more", ["", " + fe(f)"])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_absorbed_regressors_are_dropped_and_named(path, more, dtype):
    data, rng = panel(), np.random.default_rng(0)
    data["dist"] = rng.normal(size=(7, 7))[data.i, data.j]
    data["both"] = (30 + data.dist + rng.normal(size=(7, 7))[data.j, data.t]).astype(dtype)
    data["shifted"] = data.x + 5 * data.dist
    with pytest.warns(mp.MultipanelWarning, match=r"dist: absorbed by fe\(i:j\)"):
        result = mp.fit(f"y ~ dist + x + both + shifted + {PAIRS}{more}", data)
    expected = mp.fit(f"y ~ x + {PAIRS}{more}", data)
    assert_allclose(result.params, [np.nan, expected.params["x"], np.nan, np.nan])
    assert_allclose(result.bse["x"], expected.bse["x"])
    assert any("both: absorbed by" in note and "together" in note for note in result.notes)
    assert any("shifted: collinear" in note for note in result.notes)
    assert not result.f_test("dist = 0").applies


def test_large_effects_do_not_hide_a_regressor(path):
    data = panel()
    shift = 1e6 * np.random.default_rng(0).normal(size=(7, 7))[data.j, data.t]
    result = mp.fit(f"y ~ x + {PAIRS}", data.assign(x=data.x + shift, y=data.y - shift))
    assert_allclose(result.params, mp.fit(f"y ~ x + {PAIRS}", data).params, 1e-8)
    assert any("of the variation of x" in note for note in result.notes)


def chain(workers):
    rng = np.random.default_rng(0)
    worker = np.arange(workers).repeat(4)
    data = pd.DataFrame({"w": worker, "f": worker + np.tile([0, 0, 1, 1], workers)})
    data["x"] = rng.normal(size=len(data)) + 0.05 * data.f
    return data.assign(y=data.x + rng.normal(size=len(data)) + 0.1 * data.w)


@pytest.mark.parametrize("workers", [300, 40_000])
def test_chain_does_not_converge_falsely(path, workers):
    data = chain(workers)
    result, expected = mp.fit("y ~ x + fe(w) + fe(f)", data), mp.fit("y ~ x + fe(w:f)", data)
    assert result.converged
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-10)


def test_no_convergence_shows_everywhere(compiled):
    with pytest.warns(mp.MultipanelWarning, match="did not converge"):
        results = mp.fit(["y ~ x + fe(w) + fe(f)", "y ~ x + fe(w) + re(f)"], chain(300), maxiter=2)
    for result in (*results, results):
        assert "NOT CONVERGED" in result.summary().as_text()
        assert "NOT CONVERGED" in result.summary().as_latex()
    assert not any(result.converged for result in results)


@pytest.mark.parametrize("design", ["complete", "holed", "replicated"])
def test_between(design):
    data = panel(design)
    means = data.groupby(["i", "j"]).mean().assign(one=1)
    dense = DenseFit(means.y, means[["one", "x", "z"]], dummies(means))
    check(mp.fit("y ~ x + z", data, index=INDEX, method="between"), dense)
    check(mp.model("y ~ x + z + fe(i:j)", data).fit("between"), dense)
    coarser = mp.fit("y ~ x + fe(i)", data, index=INDEX, method="between")
    check(coarser, DenseFit(means.y, means[["x"]], dummies(means.reset_index(), "i")))
    assert coarser.resid.index.equals(means.index)
    with pytest.raises(mp.UnsupportedError, match="varies within the units"):
        mp.fit("y ~ x + fe(t)", data, index=INDEX, method="between")
    with pytest.raises(mp.DataError, match="varies within the units"):
        coarser.with_cov(cluster="t")


@pytest.mark.parametrize("design", ["complete", "no_self_flow", "holed", "disconnected"])
def test_first_differences_equal_differenced_dummies(path, design):
    data = panel(design)
    pairs = data.reset_index().merge(data.reset_index().assign(t=data.t + 1), on=INDEX)
    difference = np.eye(len(data))[pairs.index_x] - np.eye(len(data))[pairs.index_y]
    weights = 2 / (1 / pairs.w_x + 1 / pairs.w_y)
    dense = DenseFit(
        difference @ data.y,
        difference @ data[["x", "z"]],
        difference @ dummies(data, "i:t", "j:t"),
        weights,
    )
    check(
        mp.fit(f"y ~ x + z + {PAIRS}", data, index=INDEX, method="first_difference", weights="w"),
        dense,
    )
    with pytest.raises(mp.UnsupportedError, match="neither"):
        mp.fit("y ~ x + fe(f)", data, index=INDEX, method="first_difference")


def test_degenerate_models():
    data = panel()
    empty = mp.fit("y ~ fe(i)", data, cluster="i")
    assert empty.params.empty
    assert "no slopes" in str(empty.summary())
    assert mp.fit("y ~ x + fe(i)", data).cov_params().shape == (1, 1)
    assert any(
        "exactly" in note for note in mp.fit("y ~ x + fe(i)", data.assign(y=data.x + data.i)).notes
    )
    assert np.isnan(mp.fit("y ~ x", data.assign(x=3.0)).params["x"])


def test_within_transformation(path):
    data = (
        panel()
        .assign(x=lambda d: d.x.mask(d.index == 5))
        .set_index(pd.RangeIndex(len(panel())) * 2)
    )
    found = mp.within(data, "fe(i:t) + fe(j:t)", ["y", "x"])
    known = data.dropna()
    assert found.index.equals(data.index)
    assert found.loc[10].isna().all()
    assert_allclose(
        found.dropna(), annihilator(dummies(known, "i:t", "j:t")) @ known[["y", "x"]], atol=1e-7
    )
    with pytest.raises(mp.FormulaError, match="only fe"):
        mp.within(data, "re(i)", ["y"])


@pytest.mark.parametrize(
    "terms", ["fee + gross + net", "gross + net + fee", "gross + I(1 * net) + I(2 * fee)"]
)
def test_float32_rounding_earns_no_coefficient(terms):
    data = panel().assign(gross=lambda d: 2000 + d.x, fee=lambda d: d.z)
    data = data.assign(net=data.gross - data.fee).astype(
        dict.fromkeys(["gross", "fee", "net"], np.float32)
    )
    assert mp.fit(f"y ~ {terms} + fe(i)", data).params.isna().tolist() == [False, False, True]
