"""Common correlated effects against dense least squares and plm."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.factors import rank
from multipanel.estimators.factors.balanced import CrossSections
from tests.estimators.factors.twins import DESIGNS, DenseCce, averages, factor_panel, loaded
from tests.support import DenseFit, dummies, panel, real_data, reference_cases

XS, ALL, INDEX = ["x", "z"], ["x", "z", "y"], ["i", "j", "t"]
CCE = "y ~ x + z + cce(i:j, t)"


def fixed(groupings):
    return "".join(f" + fe({grouping})" for grouping in groupings)


def twin(data, unit="i:j", others=(), plain=False, columns=None):
    columns = averages(data, ALL, unit, "t", plain) if columns is None else columns
    return DenseCce(data, XS, unit, loaded(data, unit, columns), dummies(data, *others))


@pytest.mark.parametrize("others", [(), ("i:t", "j:t")])
@pytest.mark.parametrize("design", DESIGNS)
def test_pooled_and_mean_group(design, others):
    data, unit = factor_panel(design)
    model = mp.model(f"y ~ x + z + cce({unit}, t){fixed(others)}", data, singletons="keep")
    dense, pooled, mean = twin(data, unit, others), model.fit(), model.fit("mean_group")
    count = len(dense.units)
    assert (pooled.method, pooled.df_resid) == ("cce", len(data) - dense.rank - 2)
    assert pooled.df_resid_inference == mean.df_resid_inference == round(dense.effective) - 1
    assert_allclose(pooled.params, dense.params, 1e-8)
    assert_allclose(pooled.resid, dense.resid, atol=1e-8)
    assert_allclose(pooled.cov_params(), dense.factor * dense.pesaran(), 1e-7)
    printed = pooled.with_cov("paper").cov_params()
    assert_allclose(printed, dense.pesaran() * count / (count - 1), 1e-7)
    clustered = pooled.with_cov(cluster=unit).cov_params()
    assert_allclose(clustered, dense.factor * dense.clustered(), 1e-7)
    assert_allclose(mean.details.unit_params, dense.slopes, 1e-6)
    assert_allclose(mean.params, dense.mean, 1e-7)
    assert_allclose(mean.cov_params(), dense.factor * dense.spread(), 1e-7)


def test_every_path_of_the_engine(path):
    data, _ = factor_panel("holed")
    result = mp.fit(f"{CCE} + fe(i:t)", data, averages="plain", singletons="keep")
    assert_allclose(result.params, twin(data, others=["i:t"], plain=True).params, 1e-8)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "terms",
    [
        "cce({}, t) + fe(i:t) + fe(j:t)",
        "cce({0}, t) + fe(0 + t | {0}) + fe(i:t) + fe(t) + fe(0 + w | j)",
        "cce({0}, t) + cce({0}, i:t) + fe(i:t)",
        "ife({}, t, rank=1) + fe(i:t) + fe(j:t)",
    ],
)
def test_rank_from_the_known_null_space(design, terms, monkeypatch):
    data, unit = factor_panel(design)
    model = mp.model(f"y ~ x + {terms.format(unit)}", data)
    expected = model.fit(maxiter=2).df_resid
    monkeypatch.setattr(rank, "DENSE_AT_ONCE", 0)
    monkeypatch.setattr(CrossSections, "of", lambda *arguments: None)
    monkeypatch.setattr(rank.Absorber, "_rank_by_sampling", None)
    assert model.fit(maxiter=2).df_resid == expected


def test_effective_units_of_a_complete_grid():
    result = mp.fit(f"{CCE} + fe(i:t) + fe(j:t)", factor_panel("complete")[0])
    assert result.details.effective_units == pytest.approx(4 * 4)
    assert any("average out slowly" in note for note in result.notes)


def test_local_factors_and_observed_common_variables():
    data = panel("holed", (5, 5, 30)).assign(oil=lambda d: np.sin(d.t))
    formula = f"{CCE} + cce(i:j, i:t) + cce(i:j, j:t) + fe(0 + t + oil | i:j)"
    data = data[data.groupby(["i", "t"]).x.transform("size") > 1]
    columns = [averages(data, ALL, "i:j", period) for period in ("t", "i:t", "j:t")]
    dense = twin(data, columns=np.hstack([*columns, data[["t", "oil"]]]))
    assert_allclose(mp.fit(formula, data).params, dense.params, 1e-8)


def test_loadings_by_country_and_by_industry():
    data = panel("holed", (6, 6, 8))
    sides = [
        loaded(data, a, averages(data, ALL, a, b, True)) for a, b in (("j", "i:t"), ("i", "j:t"))
    ]
    dense = DenseCce(data, XS, "i:j", np.zeros((len(data), 1)), np.hstack(sides))
    model = mp.model("y ~ x + z + cce(j, i:t) + cce(i, j:t)", data)
    result = model.fit(averages="plain", cluster="i:j")
    assert_allclose(result.params, dense.params, 1e-8)
    assert_allclose(result.cov_params(), dense.factor * dense.clustered(), 1e-7)
    with pytest.raises(mp.UnsupportedError, match=r"Write fe\(i:j\)"):
        model.fit("mean_group")


def test_lags_go_by_time_value():
    data = panel("complete", (4, 4, 20)).query("t != 9").assign(year=lambda d: 1990 + 5 * d.t)
    means = data.groupby("t")[["y", "x"]].mean()
    columns = np.hstack([means.reindex(data.t - lag) for lag in range(3)])
    known = ~np.isnan(columns).any(axis=1)
    result = mp.fit("y ~ x + z + cce(i:j, year)", data, cce_lags=2, cce_vars=["y", "x"])
    assert result.dropped == {"no lagged average": 4 * 16}
    assert_allclose(result.params, twin(data[known], columns=columns[known]).params, 1e-8)
    assert_allclose(result.details.averages["cce(i:j, year)"].iloc[:, :2], means)
    with pytest.raises(mp.UnsupportedError, match="outside the fitted sample"):
        result.with_cov("bootstrap", cluster="i:j")


def test_an_average_of_a_column_outside_the_model():
    data, _ = factor_panel("holed")
    dense = twin(data, columns=averages(data, ["x", "w"], "i:j", "t"))
    assert_allclose(mp.fit(CCE, data, cce_vars=["x", "w"]).params, dense.params, 1e-8)


@pytest.mark.parametrize("method", ["cce", "mean_group"])
def test_jackknife(method):
    data = panel("complete", (4, 4, 21))
    parts = data, data[data.t < 10], data[data.t >= 10]
    whole, first, second = (mp.fit(CCE, part, method) for part in parts)
    result = mp.fit(CCE, data, method, bias_correction="jackknife")
    assert_allclose(result.params, 2 * whole.params - (first.params + second.params) / 2, 1e-8)
    if method == "mean_group":
        slopes = [fit.details.unit_params for fit in (whole, first, second)]
        assert_allclose(result.bse, (2 * slopes[0] - (slopes[1] + slopes[2]) / 2).sem(), 1e-8)
        return
    moves = [np.array([d.x[r].T @ d.resid[r] for r in d.units]) @ d.bread for d in map(twin, parts)]
    moves = 2 * moves[0] - (moves[1] + moves[2]) / 2
    assert_allclose(result.cov_params(), moves.T @ moves * 16 / 15, 1e-8)
    by_origin = moves.reshape(4, 4, 2).sum(axis=1)
    clustered = result.with_cov(cluster="i", small_sample="none")
    assert_allclose(clustered.cov_params(), by_origin.T @ by_origin, 1e-8)


def test_partial_pooling():
    data, _ = factor_panel("holed")
    own = loaded(data, "i:j", np.column_stack([averages(data, ALL, "i:j", "t"), data.x]))
    dense, units = DenseFit(data.y, data[["z"]], own), dummies(data, "i:j")
    slopes = dense.coefficients[-25:]
    weights = np.column_stack([dense.inverse[-25:].mean(axis=0), dense.inverse[0]])
    moves = units.T @ (weights * dense.resid[:, None])
    moves[:, 0] += (slopes - slopes.mean()) / 25
    result = mp.fit(f"{CCE} + fe(1 + x | i:j)", data)
    assert_allclose(result.model.fit("mean_group").params, result.params)
    assert_allclose(result.params, [slopes.mean(), dense.params[0]], 1e-8)
    assert_allclose(result.cov_params(), moves.T @ moves * 25 / 24, 1e-7)


@pytest.mark.parametrize("others", ["", " + fe(i:t)"])
def test_a_treaty_is_averaged_where_it_changes(others):
    data = panel("complete", (5, 5, 14))
    data["treaty"] = ((data.i + data.j) % 2 == 0) * (data.t > 2 + data.i + data.j) * 1.0
    result = mp.fit(f"y ~ x + treaty + cce(i:j, t){others}", data, "mean_group")
    slopes = result.details.unit_params
    assert result.details.unit_counts.to_dict() == {"x": 25, "treaty": 13}
    assert_allclose(result.params, slopes.mean())
    assert any("over 13 of 25 units" in note for note in result.notes)
    if not others:
        assert_allclose(result.bse, slopes.sem())
    pooled = mp.fit(f"y ~ x + treaty + cce(i:j, t){others}", data)
    assert_allclose(pooled.bse, pooled.with_cov(cluster="i:j").bse)


def test_regressors_that_coincide_in_a_unit_have_no_slopes_there():
    data = panel("complete", (4, 4, 12))
    data.loc[(data.i == 0) & (data.j == 0), "z"] = 2 * data.x
    assert mp.fit(CCE, data, "mean_group").details.unit_params.loc[0, 0].isna().all()


@pytest.mark.parametrize("method", ["cce", "mean_group"])
def test_absorbed_regressors_and_constant_averages(method):
    data = panel("holed", (5, 5, 18)).assign(far=lambda d: np.sqrt(d.i + 2 * d.j))
    result = mp.fit("y ~ x + z + far + cce(i:j, t)", data, method)
    assert_allclose(result.params[XS], mp.fit(CCE, data, method).params, 1e-8)
    assert np.isnan(result.params["far"])
    common = mp.fit("y ~ x + z + np.sin(t) + cce(i:j, t)", data, method)
    assert any("np.sin(t): absorbed by cce(i:j, t)" in note for note in common.notes)
    observed = mp.fit(f"{CCE} + fe(0 + np.sin(t) | i:j)", data, method)
    assert_allclose(common.params[XS], observed.params, 1e-8)


def test_short_units_are_dropped_but_enter_the_averages():
    data = panel("complete", (5, 5, 12)).query("i > 0 or t < 3 + j")
    columns, length = averages(data, ALL, "i:j", "t"), data.groupby(["i", "j"]).t.transform("size")
    pooled, mean = mp.fit(CCE, data), mp.fit(CCE, data, "mean_group")
    assert (pooled.dropped, mean.dropped) == ({"short unit": 3 + 4}, {"short unit": 3 + 4 + 5})
    assert_allclose(pooled.params, twin(data, columns=columns).params, 1e-8)
    assert_allclose(mean.params, twin(data[length > 5], columns=columns[length > 5]).mean, 1e-8)
    assert any("no finite variance" in note for note in mean.notes)


def test_other_covariances():
    data, _ = factor_panel("complete")
    dense, result = twin(data), mp.fit(CCE, data, index=INDEX)
    variance = dense.resid @ dense.resid / result.df_resid
    assert_allclose(result.with_cov("nonrobust").cov_params(), variance * dense.bread)
    moves = dummies(data, "i").T @ (dense.x * dense.resid[:, None]) @ dense.bread
    assert_allclose(result.with_cov(cluster="i", small_sample="none").cov_params(), moves.T @ moves)
    for method in ("cce", "mean_group"):
        fitted = mp.fit(CCE, data, method, cov_type="CR3", cluster="i")
        shifts = [mp.fit(CCE, data[data.i != i], method).params - fitted.params for i in range(5)]
        assert_allclose(fitted.bse**2, 0.8 * np.square(shifts).sum(axis=0), 1e-7)


@pytest.mark.parametrize("method", ["cce", "mean_group"])
def test_the_bootstrap_agrees_with_the_default(method):
    data = mp.datasets.simulate({"i": 8, "j": 8, "t": 15}, effects={"i:j": 1.0, "t": 1.0})
    result = mp.fit("y ~ x1 + cce(i:j, t)", data, method)
    drawn = result.with_cov("bootstrap", cluster="i:j", cov_kwds={"reps": 100})
    assert_allclose(drawn.bse, result.bse, 3 * 200**-0.5)


@pytest.mark.parametrize("terms", ["cce(i:j, t)", "ife(i:j, t, rank=1)"])
def test_what_is_not_estimated_is_refused(terms):
    data, _ = factor_panel("complete")
    for method in (model := mp.model(f"y ~ x + {terms}", data, index=INDEX)).methods:
        result = model.fit(method)
        for call in (
            lambda r: r.predict(data),
            lambda r: r.effects("i:j"),
            lambda r: r.with_cov("CR2", cluster="i"),
            lambda r: r.with_cov("HC3"),
        ):
            with pytest.raises(mp.UnsupportedError):
                call(result)
        assert_allclose(result.get_margeff().margeff_se, result.bse)
        assert not result.hausman().applies and not mp.diagnostics.serial(result).applies
        assert len(pickle.dumps(result.without_data())) < len(pickle.dumps(result)) / 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (CCE, {"subset": "t < 4"}, "too few periods for the factors.*factor_msm"),
        (CCE, {"subset": "t < 5", "method": "mean_group"}, "too few periods.*2 slopes"),
        (CCE, {"cce_lags": 2}, "too few periods"),
        (CCE, {"cce_lags": 99}, "too many for 12 periods"),
        (CCE, {"subset": "t < 8", "bias_correction": "jackknife"}, "first half.*too few"),
        (CCE, {"subset": "(i == 0) & (j == 0)"}, "several units"),
        (CCE, {"cce_vars": ["yy"]}, "neither a column"),
        (CCE, {"cce_vars": []}, "takes the names"),
        (CCE, {"averages": "raw"}, "not available"),
        ("y ~ x + cce(i:t, t)", {}, "lies inside the other"),
        ("y ~ x + cce(i:j, i:t)", {"cce_lags": 1}, "cannot tell the time"),
        ("y ~ cce(i:j, t)", {"method": "mean_group"}, "no slope to average"),
        (f"{CCE} + fe(1 + x | i)", {}, "vary by i:j"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(formula, factor_panel("complete")[0], **options)


@pytest.mark.parametrize("case", [c for c in reference_cases("factors") if "cce" in c.id])
def test_plm(case):
    *unit, time = case["index"]
    formula, expected = f"{case['formula']} + cce({':'.join(unit)}, {time})", case["results"]
    method = "mean_group" if case["id"].endswith("mg") else "cce"
    # Adjusted averages are plm's only on balanced data.
    averages = "plain" if "unbalanced" in case["title"] else None
    result = mp.fit(formula, real_data(case["data"]), method, averages=averages)
    coefficients, errors = pd.Series(expected["coef"]), pd.Series(expected["se"]["default"])
    names = result.params.index
    assert result.nobs == expected["nobs"]
    assert_allclose(result.params, coefficients[names], case["rtol"])
    assert_allclose(result.bse, errors[names], case["rtol"])
    if "y.bar" in coefficients:
        loadings, own = result.details.loadings, ["Intercept", *(names + ".bar"), "y.bar"]
        assert_allclose(loadings.mean(), coefficients[own], case["rtol"])
        assert_allclose(loadings.sem(), errors[own], case["rtol"])


def test_plm_on_produc():
    """pcce(log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp, Produc), with model "p" and "mg"."""
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp + cce(state, year)"
    model = mp.model(formula, real_data("produc.csv"))
    assert_allclose(model.fit().params, [0.043237, 0.036392, 0.820963, -0.002093], atol=6e-7)
    assert_allclose(model.fit().bse, [0.104113, 0.036843, 0.139020, 0.001497], atol=6e-7)
    mean = model.fit("mean_group").params
    assert_allclose(mean, [0.089985, 0.033578, 0.625866, -0.003118], atol=6e-7)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("cce", [-0.256279766002, 0.154285677373]), ("mean_group", [0.003137327103, 0.10356208474])],
)
def test_plms_convention_on_unbalanced_data(method, expected):
    """pcce(log(emp) ~ log(wage), EmplUK) of plm 2.6-2, with model "p" and "mg"."""
    formula = "log(emp) ~ log(wage) + cce(firm, year)"
    result = mp.fit(formula, real_data("empluk.csv"), method, convention="plm")
    assert_allclose([*result.params, *result.bse], expected, 1e-8)
