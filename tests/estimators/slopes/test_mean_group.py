"""Mean group, trimmed mean group and Graham-Powell against their dense twins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.slopes import periods
from tests.estimators.slopes.twins import dense_mean_group, movers, sloped
from tests.support import DESIGNS, dummies

INDEX = ["i", "j", "t"]
METHODS = ["mean_group", "trimmed_mean_group", "graham_powell"]
MODELS = {
    "plain": ("x + z + fe(i:j)", {"slopes": ["x", "z"]}),
    "periods": ("x + z + fe(i:j) + fe(t)", {"slopes": ["x", "z"], "effects": ["t"]}),
    "trend": (
        "x + w + fe(1 + x + t | i:j) + fe(t)",
        {"slopes": ["x"], "nuisance": ["t"], "common": ["w"], "effects": ["t"]},
    ),
    "gravity": ("x + fe(i:j) + fe(i:t) + fe(j:t)", {"slopes": ["x"], "effects": ["i:t", "j:t"]}),
    "subset": ("x + w + fe(x + z | i:j)", {"slopes": ["x"], "nuisance": ["z"], "common": ["w"]}),
}


def assert_equals_twin(result, twin):
    count = len(twin.moves)
    assert_allclose(result.params, twin.params, 1e-7)
    assert_allclose(result.cov_params(), twin.moves.T @ twin.moves * count / (count - 1), 1e-6)
    assert_allclose(result.details.unit_params, twin.unit_params, 1e-6, 1e-7)
    assert_allclose(result.details.unit_weights, twin.shares, 1e-8)
    assert_allclose(result.resid[twin.resid.index], twin.resid, atol=1e-7)
    statistic = twin.gap @ np.linalg.solve(twin.gaps.T @ twin.gaps, twin.gap)
    assert result.hausman().statistic == pytest.approx(statistic, 1e-6)
    assert result.nobs == len(twin.data)


@pytest.mark.parametrize("manner", ["chamberlain", "joint"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_dense_twin(design, model, manner):
    data, (terms, parts) = sloped(design, (7, 7, 7)), MODELS[model]
    method = METHODS[(DESIGNS.index(design) + list(MODELS).index(model)) % 3]
    result = mp.fit(f"y ~ {terms}", data, method, index=INDEX, common_terms=manner)
    twin = dense_mean_group(
        data.loc[result.resid.index], "i:j", method=method, manner=manner, **parts
    )
    assert_equals_twin(result, twin)
    assert result.nobs + sum(result.dropped.values()) == len(data)
    if "slope not identified" not in result.dropped and model != "gravity":
        assert result.nobs == len(movers(data, "i:j", parts["slopes"] + parts.get("nuisance", [])))
    if method == "trimmed_mean_group":
        count = len(parts["slopes"])
        assert_allclose(result.with_cov("paper").cov_params().iloc[:count, :count], twin.printed)
    assert_allclose(result.predict(data.loc[twin.data.index]), result.fittedvalues[twin.data.index])


@pytest.mark.parametrize("manner", ["chamberlain", "joint"])
@pytest.mark.parametrize(
    ("unit", "effects"), [("i:j:s", ["s:t"]), ("i", ["j:s:t"]), ("j:s", ["i:t", "i:j"])]
)
def test_four_dimensions_on_every_path(unit, effects, manner, path):
    data = sloped("holed", (5, 4, 3, 6), unit).rename(columns={"t": "s", "s": "t"})
    formula = " + ".join([f"y ~ x + w + fe(x | {unit})", *(f"fe({g})" for g in effects)])
    result = mp.fit(formula, data, "trimmed_mean_group", common_terms=manner, tol=1e-12)
    kept = data.loc[result.resid.index]
    twin = dense_mean_group(kept, unit, ["x"], "trimmed_mean_group", (), ["w"], effects, manner)
    assert_equals_twin(result, twin)
    assert result.nobs > 0.9 * len(data)


def test_the_direct_path_for_periods_equals_the_engine(monkeypatch):
    data, formula = sloped("holed", (7, 7, 7)), "y ~ x + w + fe(1 + x + t | i:j) + fe(t)"
    direct = mp.fit(formula, data)
    monkeypatch.setattr(periods, "MOST_PERIODS", 0)
    engine = mp.fit(formula, data)
    assert (
        direct.df_resid
        == engine.df_resid
        == mp.fit(formula, data.loc[direct.resid.index], "within").df_resid
    )
    assert_allclose(direct.cov_params(), engine.cov_params(), 1e-8)
    assert_allclose(direct.effects("t"), engine.effects("t"), atol=1e-8)


def test_as_many_periods_as_coefficients():
    data = sloped("complete", (9, 9, 3))
    result = mp.fit("y ~ x + z + fe(t)", data, "trimmed_mean_group", index=INDEX)
    twin = dense_mean_group(data, "i:j", ["x", "z"], result.method, effects=["t"], manner="joint")
    assert_equals_twin(result, twin)
    assert_allclose(result.effects("t"), twin.phi - twin.phi.mean())
    assert "estimated jointly" in str(result)
    assert result.df_resid == 0 and np.isnan([result.scale, result.rsquared_adj]).all()
    assert result.f_test("x = z").df == (1, 80)
    # New values of a regressor are predicted with the units' own slopes.
    moved = result.predict(data.assign(x=data.x + 1)) - data.y
    assert_allclose(moved.groupby([data.i, data.j]).mean(), twin.unit_params[:, 0])
    assert_allclose(result.without_data().effects("i:j")[["x", "z"]], twin.unit_params)
    with pytest.raises(mp.IdentificationError, match="common_terms='joint'"):
        result.model.fit("mean_group", common_terms="chamberlain")


@pytest.mark.parametrize("manner", ["chamberlain", "joint"])
def test_errors_of_period_effects(manner):
    data = sloped("holed", (7, 7, 6))
    result = mp.fit("y ~ x + w + fe(x | i:j) + fe(t)", data, common_terms=manner)
    twin = dense_mean_group(data, "i:j", ["x"], "mean_group", (), ["w"], ["t"], manner)
    centring, count = np.eye(6) - 1 / 6, len(twin.moves)
    errors = np.linalg.norm(twin.phi_moves[:, 1:] @ centring, axis=0) * (count / (count - 1)) ** 0.5
    assert_allclose(result.effects("t", constraint="sum"), np.c_[centring @ twin.phi[1:], errors])
    test = result.with_cov("HC0").effects("t", contrast={1: 1, 0: -1})
    assert test.sd == pytest.approx(np.linalg.norm(twin.phi_moves[:, 2] - twin.phi_moves[:, 1]))
    with pytest.raises(mp.UnsupportedError, match="no standard errors for fe"):
        result.effects("i:j", constraint="sum")


def test_graham_powell_with_period_effects_is_their_stacked_moments():
    data = sloped("complete", (16, 16, 2)).sort_values(INDEX)
    w = np.stack([np.ones((256, 2)), data.x.to_numpy().reshape(-1, 2)], axis=2)
    y, signed = data.y.to_numpy().reshape(-1, 2), np.linalg.det(w)
    spread = min(signed.std(ddof=1), np.subtract(*np.percentile(signed, [75, 25])) / 1.34)
    is_mover = abs(signed) > spread / 2 * 256 ** (-1 / 3)
    inverse = np.linalg.inv(w)

    def moments(slope, shift):
        own = np.einsum("ukt,ut->uk", inverse, y - [0, shift])
        stayers = signed**2 * (inverse[:, :, 1] * own).sum(axis=1)
        return np.c_[is_mover * (own[:, 1] - slope), ~is_mover * stayers]

    jacobian = np.array([(moments(*step) - moments(0, 0)).sum(axis=0) for step in np.eye(2)])
    estimates = -moments(0, 0).sum(axis=0) @ np.linalg.inv(jacobian)
    errors = np.linalg.norm(moments(*estimates) @ np.linalg.inv(jacobian), axis=0)
    shuffled = data.sample(frac=1, random_state=0)
    result = mp.fit("y ~ x + fe(t)", shuffled, "graham_powell", index=INDEX)
    shift = result.effects("t", contrast={1: 1, 0: -1})
    assert_allclose([result.params["x"], shift.effect], estimates)
    assert_allclose([result.bse["x"], shift.sd], errors)
    assert result.details.trimmed_share == pytest.approx(1 - is_mover.mean())
    assert "joint" in result.hausman().reason
    assert result.model.fit("graham_powell", common_terms="joint").hausman().applies


def test_demeaning_removes_period_means_first_and_keeps_the_trend():
    data = sloped("holed", (5, 5, 12))
    result = mp.fit("y ~ x + fe(x + z + t | i:j) + fe(t)", data, common_terms="demean")
    demeaned = data.assign(**mp.within(data, "fe(t)", ["x", "y", "z"]))
    assert_equals_twin(result, dense_mean_group(demeaned, "i:j", ["x"], "mean_group", ["z", "t"]))
    for refused in (lambda: result.predict(data), lambda: result.effects("t")):
        with pytest.raises(mp.UnsupportedError):
            refused()


def test_the_default_error_ignores_the_size_of_the_slope():
    data = sloped("complete", (9, 9, 3))
    one, other = (
        mp.fit(f"I(y + {shift} * x) ~ x + fe(i:j)", data, "trimmed_mean_group") for shift in (0, 10)
    )
    assert other.bse["x"] == pytest.approx(one.bse["x"])
    assert other.with_cov("paper").bse["x"] > 1.5 * one.with_cov("paper").bse["x"]


def test_a_restriction_as_the_only_averaged_slope():
    data = sloped("complete", (7, 7, 5))
    formula = "y ~ x + offset(0.5 * x) + fe(1 + x + I(x + z) | i:j)"
    both = mp.fit("y ~ x + z + fe(i:j)", data, "mean_group").t_test("x - z = 0.5")
    assert mp.fit(formula, data).tvalues["x"] == pytest.approx(both.statistic)


def test_the_tail_index_and_its_exponent():
    data = sloped("complete", (12, 12, 3))
    result = mp.fit("y ~ x + fe(i:j)", data, "trimmed_mean_group", trim_exponent="hill")
    d = data.groupby(["i", "j"]).x.var()
    z = np.sort(1 / d)[::-1]
    hill = [(m + 1) / np.log(z[:m] / z[m]).sum() for m in (12, 5)]
    assert_allclose(result.details.tail_indices, np.c_[hill, hill / np.sqrt([13, 6])])
    assert result.details.tail_index == pytest.approx(hill[0])
    exponent = 1 / (1 + 2 * hill[1]) + 0.01
    weights = np.minimum(1, d / d.mean() * 144**exponent)
    assert result.details.trim_exponent == pytest.approx(exponent)
    assert_allclose(result.details.unit_weights, weights / weights.sum())


def test_clusters_add_up_the_units():
    data = sloped("no_self_flow", (12, 12, 5))
    result = mp.fit("y ~ x + fe(t)", data, "trimmed_mean_group", index=INDEX)
    twin = dense_mean_group(data, "i:j", ["x"], result.method, effects=["t"])
    units = twin.data.drop_duplicates(["i", "j"])
    same = {g: dummies(units, g) @ dummies(units, g).T for g in "ij"}
    shared = np.any(
        [np.equal.outer(units[a].values, units[b].values) for a in "ij" for b in "ij"], 0
    )
    for options, linked in [
        ({"cluster": "i"}, same["i"]),
        ({"cluster": "i + j"}, np.maximum(same["i"], same["j"])),
        ({"cov_type": "dyadic"}, shared),
    ]:
        clustered = result.with_cov(**options)
        assert_allclose(clustered.cov_params(), twin.moves.T @ linked @ twin.moves * 12 / 11)
        assert clustered.df_resid_inference == 11
        statistic = twin.gap**2 / (twin.gaps.T @ linked @ twin.gaps)
        assert_allclose(clustered.hausman().statistic, statistic.item())
        assert clustered.hausman(robust=False).statistic == result.hausman().statistic
    assert_allclose(result.with_cov(cluster="i:j").bse, result.bse)
    assert result.df_resid_inference == np.inf
    with pytest.raises(mp.DataError, match="t varies within the units of i:j"):
        result.with_cov(cluster="t")


def test_refits():
    data = sloped("holed", (6, 6, 8))
    model = mp.model("y ~ x + fe(i:j) + fe(t)", data, index=INDEX)
    result = model.fit("trimmed_mean_group", cov_type="CR3", cluster="i")
    left_out = [
        mp.fit(model.spec, data[data.i != i], result.method, index=INDEX).params for i in range(6)
    ]
    assert_allclose(result.bse, np.sqrt(5 / 6 * np.square(left_out - result.params.values).sum()))
    drawn = result.with_cov("bootstrap", cluster="i:j", cov_kwds={"reps": 100})
    assert drawn.bse["x"] == pytest.approx(result.with_cov().bse["x"], rel=0.3)
    assert drawn.hausman().statistic == pytest.approx(result.with_cov().hausman().statistic)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"cov_type": kind}
            for kind in ("HC2", "HC3", "newey_west", "driscoll_kraay", "groupwise")
        ),
        {"cov_type": "CR2", "cluster": "i"},
        {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"method": "wild"}},
    ],
)
def test_covariances_of_rows_are_refused(options):
    with pytest.raises(mp.UnsupportedError, match="whole units"):
        mp.fit("y ~ x", sloped("complete", (4, 4, 6)), "mean_group", index=INDEX, **options)


@pytest.mark.parametrize("level", [0.0, 0.3, 1e9])
def test_stayers_and_short_units_are_dropped_counted_and_named(level, path):
    data = sloped("complete", (8, 1, 8)).query("i != 5 or t < 2")
    rounding = 1 + 2.0**-52 * (data.t % 2)
    data = data.assign(z=data.z.mask(data.i == 2, level * rounding), i="u" + data.i.astype(str))
    with pytest.warns(mp.MultipanelWarning) as caught:
        result = mp.fit("y ~ x + z + fe(i)", data, "mean_group")
    assert result.dropped == {"short unit": 2, "stayer": 8}
    assert "too short for 2 slopes of their own: u5." in str(caught[0].message)
    assert "in which z is constant or collinear: u2." in " ".join(str(result).split())
    expected = mp.fit("y ~ x + z + fe(i)", data[~data.i.isin(["u2", "u5"])], "mean_group")
    assert_allclose(result.tidy(), expected.tidy())
    assert result.predict(data).isna().sum() == 10
    assert result.model.fit("mean_group").dropped == result.dropped


@pytest.mark.parametrize("method", [*METHODS, "mean_observation", "mean_group_iv"])
@pytest.mark.parametrize("fault", ["zero", "float32"])
def test_variation_that_is_rounding_gives_no_slope(fault, method):
    data = sloped("complete", (4, 4, 24))
    is_odd = (data.i == 1) & (data.j == 2)
    if fault == "zero":
        data.loc[is_odd, "z"] = np.log(3 * data.w) - np.log(data.w) - np.log(3)
        assert data.z[is_odd].nunique() > 1
    else:
        data.loc[is_odd, "z"] = 0.37 * data.x + 1
        data = data.astype({"x": np.float32, "z": np.float32})
    formula = f"y ~ {'lag(y) + ' * method.endswith('iv')}x + z + fe(i:j)"
    result, expected = (mp.fit(formula, d, method, index=INDEX) for d in (data, data[~is_odd]))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert any("Dropped 1 " in note and "(1, 2)" in note for note in result.notes)


@pytest.mark.parametrize(("manner", "own"), [("chamberlain", " + x"), ("joint", "")])
def test_common_terms_that_use_many_rows_warn_of_small_errors(manner, own):
    data, terms = sloped("complete", (8, 8, 6)), "z + fe(i:t) + fe(j:t)"
    result = mp.fit(f"y ~ x + fe(x | i:j) + {terms}", data, common_terms=manner)
    spare, left = (
        mp.fit(f"y ~ fe(1{own} | i:j){more}", data).df_resid for more in ("", f" + {terms}")
    )
    share = 1 - (spare / left * 63 / 64) ** -0.5
    assert f"some {share:.0%} too small" in " ".join(result.notes)
    assert not mp.fit("y ~ x + z + fe(x | i:j) + fe(t)", data, common_terms=manner).notes


def test_a_unit_that_decides_the_mean_is_named():
    data, formula = sloped("complete", (5, 5, 12)), "y ~ x + fe(x | i:j)"
    assert not mp.fit(formula, data).notes
    data.loc[(data.i == 1) & (data.j == 2), "x"] *= 1e-4
    assert "most of the mean's variance: (1, 2)" in mp.fit(formula, data).notes[0]


@pytest.mark.parametrize(
    "options", [{"cov_type": "CR3"}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 10}}]
)
def test_failed_refits_recommend_a_covariance_that_works(options):
    data = sloped("complete", (7, 3, 12))
    result = mp.fit("y ~ x + z:C(i) + fe(x | i:j)", data)
    with pytest.raises(mp.IdentificationError, match="cov_type='cluster'"):
        result.with_cov(cluster="i", **options)
    assert result.with_cov("cluster", cluster="i").bse.x > 0


def test_a_unit_that_alone_determines_a_period_is_dropped():
    data = sloped("complete", (6, 6, 6))
    extra = data.query("i == 0 and j < 2 and t < 2").assign(i=9, t=lambda d: d.t + 10)
    result = mp.fit("y ~ x + fe(x | i:j) + fe(t)", pd.concat([data, extra]))
    assert result.dropped == {"slope not identified": 4}
    assert_allclose(result.tidy(), mp.fit("y ~ x + fe(x | i:j) + fe(t)", data).tidy())


@pytest.mark.parametrize("manner", ["auto", "joint", "demean"])
@pytest.mark.parametrize(
    ("column", "terms"),
    [
        ("i * 0.1 + j", "fe(i:j)"),
        ("2 * x", "fe(i:j)"),
        ("sin(t)", "fe(i:j) + fe(t)"),
        ("sin(t * i + t)", "fe(i:j) + fe(i:t)"),
        ("sin(t + j)", "fe(1 + x + bad | i) + fe(j:t)"),
    ],
)
def test_an_unidentified_mean_names_the_regressor(column, terms, manner):
    data = sloped("complete", (5, 5, 8)).eval(f"bad = {column}")
    with pytest.raises(mp.IdentificationError, match="mean slope of bad is not identified"):
        mp.fit(f"y ~ x + bad + {terms}", data, "mean_group", index=INDEX, common_terms=manner)


@pytest.mark.parametrize("terms", ["x:i + fe(x | i:j)", "fe(x | i:j) + fe(0 + x | j)"])
def test_a_common_term_that_the_slopes_hold_is_an_error(terms):
    data = sloped("complete", (5, 5, 8)).eval("twin = x")
    with pytest.raises(mp.IdentificationError, match="mean slope of x is not identified"):
        mp.fit(f"y ~ x + {terms.replace('0 + x', '0 + twin')}", data)


def test_a_common_regressor_that_the_effects_absorb_has_no_estimate():
    data = sloped("holed", (6, 6, 8))
    result = mp.fit(
        "y ~ sin(t) + x + I(i * j) + w + fe(x | i:j) + fe(t)".replace("sin", "np.sin"), data
    )
    expected = mp.fit("y ~ x + w + fe(x | i:j) + fe(t)", data)
    assert result.params.isna().tolist() == [True, False, True, False]
    for kind in (None, "paper"):
        assert_allclose(result.with_cov(kind).tidy().dropna(), expected.with_cov(kind).tidy())


def test_slopes_without_intercepts():
    data = sloped("holed", (6, 1, 12))
    result = mp.fit("y ~ 0 + x", data, "mean_group", index=["i", "t"])
    slopes = data.groupby("i").apply(lambda part: part.x @ part.y / (part.x @ part.x))
    assert_allclose([result.params["x"], result.bse["x"]], [slopes.mean(), slopes.sem()])
    assert_allclose(result.effects("i")["x"], slopes)
    assert_allclose(result.predict(data), result.fittedvalues)
    formula = "y ~ x + fe(0 + x | i)"
    assert_allclose(mp.fit(formula, data).params, mp.fit(formula, data, "within").params)


def test_a_trend_has_no_hausman_test():
    result = mp.fit("y ~ t + fe(i:j)", sloped("complete", (5, 5, 3)), "mean_group")
    assert "not defined" in result.hausman().reason
    assert result.details.tail_index == np.inf and not result.notes


@pytest.mark.parametrize(
    ("formula", "shape", "text"),
    [
        ("y ~ x", (5, 5, 4), "25 units had fewer than 5 rows"),
        ("y ~ lag(y) + x", (5, 5, 12), "Nickell"),
        ("y ~ x", (2, 2, 12), "only 4 units"),
        ("I(2 * x + i) ~ x", (4, 4, 6), "fits the outcome exactly"),
        ("y ~ x + fe(i:t) + fe(j:t)", (5, 5, 3), "miss much of the noise"),
    ],
)
def test_warnings(formula, shape, text):
    with pytest.warns(mp.MultipanelWarning) as caught:
        mp.fit(formula, sloped("complete", shape), "mean_group", index=INDEX)
    assert any(text in str(warning.message) for warning in caught)


def test_the_default_methods_and_bad_options():
    data = sloped("complete", (4, 4, 6))
    assert mp.model("y ~ x + fe(x | i) + fe(t)", data).methods[0] == "mean_group"
    assert "mean_group" not in mp.model("y ~ x + fe(x | i) + fe(x | t)", data).methods
    for options in ({"trim_exponent": 0}, {"trim_exponent": "Hill"}, {"common_terms": "dmg"}):
        with pytest.raises(mp.OptionError, match=next(iter(options))):
            mp.fit("y ~ x + fe(i)", data, "trimmed_mean_group", **options)
    with pytest.raises(mp.UnsupportedError, match=r"cannot take family=.*: ml"):
        mp.fit("f ~ x + fe(i)", data, "mean_group", family="poisson")
    with pytest.raises(mp.UnsupportedError, match="needs averaged fe"):
        mp.fit("y ~ x + fe(t | i)", data, "mean_group")
    with pytest.raises(mp.IdentificationError, match="single level"):
        mp.fit("y ~ x + fe(i)", data[data.i == 0], "mean_group")
    within, mean = (mp.fit("y ~ x + fe(i:j)", data, method) for method in ("within", "mean_group"))
    assert "mean-group fit" in mp.hausman(mean, within).reason
    assert_allclose(mean.get_margeff().margeff_se, mean.bse)
