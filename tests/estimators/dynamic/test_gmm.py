"""Dynamic GMM against its dense twin, and what it says of bad models."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import cli
from multipanel.estimators.dynamic import blocks
from tests.estimators.dynamic.twins import DenseGmm, flows, index_of, look_up
from tests.support import linked

INDEX = ["i", "j", "t"]
EFFECTS = " + fe(i:j) + fe(i:t) + fe(j:t)"
TERMS = "y ~ lag(y) + x + p + [q ~ z] + gmm(y, 2:3) + gmm(p, 1:1)"
NEEDED_OPTIONS = {"fgls": {"heteroskedastic": "i"}, "bayes": {"draws": 10, "burn_in": 0}}
AR1 = "y ~ lag(y) + x + gmm(y, 2:3)"


def fit(formula, data, **options):
    return mp.fit(formula, data, index=index_of(data), **options)


def twin(data, effects=(), **options):
    data = data.assign(y1=look_up(data, data, "y", 1))
    lags = {"y": (2, 3), "p": (1, 1)}
    return DenseGmm(data, ["y1", "x", "p", "q"], ["x", "z"], lags, effects, **options)


def assert_as_dense(result, dense):
    details = result.details
    assert (result.nobs, details.n_instruments) == (dense.nobs, dense.n_instruments)
    assert_allclose(result.params, dense.params, 1e-7)
    assert_allclose(result.cov_params(), dense.cov, 1e-6, 1e-12)
    expected = pd.Series(dense.resid[: dense.nobs]).sort_values()
    assert_allclose(result.resid.sort_values(), expected, atol=1e-7)
    tests = [details.hansen, details.sargan, *(mp.diagnostics.ar(result, m) for m in (1, 2, 3))]
    expected = [dense.hansen, dense.sargan, *map(dense.ar, (1, 2, 3))]
    assert_allclose([test.statistic for test in tests], expected, 1e-6)
    assert details.hansen.df == dense.n_instruments - len(dense.params)


@pytest.mark.parametrize("method", ["difference_gmm", "system_gmm"])
@pytest.mark.parametrize("design", ["complete", "no_self_flow", "holed", "disconnected", "four"])
def test_absorbed_effects_on_each_design(design, method):
    data = flows("holed", (5, 5, 3, 6)) if design == "four" else flows(design)
    effects = ["i:t", "j:t", *["s:t"] * (design == "four")]
    formula = TERMS + "".join(f" + fe({g})" for g in [":".join(index_of(data)[:-1]), *effects])
    assert_as_dense(fit(formula, data, method=method), twin(data, effects, method=method))


@pytest.mark.parametrize("method", ["difference_gmm", "system_gmm"])
@pytest.mark.parametrize(
    "options",
    [{}, {"steps": 1}, {"collapse": True}, {"transform": "fod"}, {"transform": "fod", "steps": 1}],
    ids=str,
)
def test_options(method, options):
    data = flows()
    result = fit(f"{TERMS} + fe(i:j)", data, method=method, **options)
    dense = twin(data, method=method, **options)
    assert_as_dense(result, dense)
    if method == "system_gmm":
        test = mp.diagnostics.overid(result, kind="difference")
        assert_allclose(test.statistic, dense.hansen - dense.hansen_without(dense.levels), 1e-6)
    if method == "difference_gmm" or "steps" not in options:
        assert_allclose(result.with_cov("nonrobust").cov_params(), dense.plain, 1e-6, 1e-12)


def test_coarser_clusters_weight_the_moments_and_hold_some_effects(path, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_CELLS", 30)
    data, options = flows(shape=(16, 5, 6)), {"cluster": "i", "collapse": True}
    result, dense = fit(TERMS + EFFECTS, data, **options), twin(data, ["i:t", "j:t"], **options)
    assert_as_dense(result, dense)
    assert 1 < dense.kappa < 1.15 and result.df_resid_inference == 15
    raw = fit(TERMS + EFFECTS, data, collapse=True, cluster=data.i, small_sample="none")
    assert_allclose(raw.cov_params() * dense.kappa, dense.cov, 1e-6)
    assert_allclose(raw.details.hansen.statistic, dense.hansen * dense.kappa, 1e-6)


def test_other_clusters_keep_the_estimates_and_their_influences():
    data = flows(shape=(12, 12, 5))
    result, dense = fit(f"{TERMS} + fe(i:j)", data), twin(data)
    for ways in (["i"], ["i", "j"]):
        other = result.with_cov(cluster=" + ".join(ways), cov_kwds={"repair": False})
        assert_allclose(other.params, dense.params, 1e-7)
        expected = dense.moves.T @ linked(dense.rows, *ways) @ dense.moves
        assert_allclose(other.cov_params(), expected, 1e-6)
        assert "only within i:j" in other.details.hansen.notes[0]
    assert_allclose(fit(f"{TERMS} + fe(i:j)", data, cluster="i + j").params, dense.params, 1e-7)
    for kind in ("HC1", "cluster"):
        assert_allclose(result.with_cov(kind).bse, result.bse)


def test_first_stages_and_subsets_of_instruments():
    data = flows()
    result, dense = fit(TERMS + EFFECTS, data), twin(data, ["i:t", "j:t"])
    for name, column in {"lag(y, 1)": 0, "p": 2, "q": 3}.items():
        test = mp.diagnostics.weak_iv(result, name)
        assert test is result.details.first_stage_f[name]
        assert_allclose(test.statistic, dense.first_stage_f(column, 1), 1e-6)
    stages = result.details.first_stage
    assert_allclose(stages.loc["z", "q"], np.linalg.lstsq(dense.z, dense.x[:, 3], 1e-9)[0][1])
    assert {"x", "lag(y, 2)[2]", "lag(p, 1)[5]"} < set(stages.index)
    test = result.details.difference_in_hansen["z"]
    assert_allclose([test.statistic, test.df], [dense.hansen - dense.hansen_without([1]), 1], 1e-6)
    second_lag = fit("y ~ lag(y, 1:2) + gmm(y, 2:3)", data).details.first_stage_f["lag(y, 2)"]
    assert second_lag.statistic == np.inf


def test_reciprocity_clusters_on_the_pair():
    data = flows(shape=(12, 12, 6), phi=0.3)
    formula = "y ~ lag(y) + x + [rev(y) ~ rev(x)] + gmm(y, 2:3) + gmm(rev(y), 2:3)" + EFFECTS
    result = fit(formula, data)
    ready = data[data.i != data.j].assign(
        low=np.minimum(data.i, data.j), high=np.maximum(data.i, data.j)
    )
    ready = ready.assign(
        y1=look_up(data, ready, "y", 1), **{f"r{v}": look_up(data, ready, v, 0, True) for v in "xy"}
    )
    lags = {"y": (2, 3), "ry": (2, 3)}
    dense = DenseGmm(ready, ["y1", "x", "ry"], ["x", "rx"], lags, ["i:t", "j:t"], "low:high")
    assert_as_dense(result, dense)
    assert "clustered by pair(i, j)" in result.summary().as_text()
    with pytest.warns(mp.MultipanelWarning, match="part a flow from its reverse"):
        fit(formula, data, cluster="i:j")


@pytest.mark.parametrize(
    ("short", "method", "written"),
    [
        ("lag(y) + x", "difference_gmm", "gmm(y, 2:)"),
        ("lag(y) + rev(y) + p + gmm(p, 1:2)", None, "gmm(y, 2:) + gmm(rev(y), 2:)"),
        ("I(lag(y)) + x + gmm(lag(y), 1:)", None, "gmm(y, 2:)"),
        ("lag(y) + lag(y):x + rev(lag(y))", "system_gmm", "gmm(y, 2:) + gmm(rev(y), 2:)"),
    ],
)
def test_regressors_from_the_outcome_default_to_its_lags(short, method, written):
    data = flows("no_self_flow", (14, 14, 5), phi=0.3)
    found = fit(f"y ~ {short} + fe(i:j)", data, method=method)
    expected = fit(f"y ~ {short} + {written} + fe(i:j)", data, method=method)
    assert_allclose(found.tvalues, expected.tvalues, 1e-7)
    assert set(found.details.first_stage) == set(found.params.index) - {"x", "Intercept"}


def test_functions_of_a_predetermined_regressor_do_not_instrument_themselves():
    data = flows()
    result = fit(f"{AR1} + lag(p) + I(p**2) + p:x + gmm(p, 1:2)", data)
    assert list(result.details.first_stage) == ["lag(y, 1)", "lag(p, 1)", "I(p**2)", "p:x"]
    with pytest.warns(mp.MultipanelWarning, match="p is taken as strictly exogenous"):
        fit(f"{AR1} + p + gmm(tanh(p), 1:2)", data)


def test_anderson_hsiao_is_the_nearest_lags_collapsed():
    data = flows()
    for terms, lags in (("lag(y)", "2:2"), ("lag(y, 1:2)", "2:3")):
        result = fit(f"y ~ {terms} + x + gmm(y, 2:){EFFECTS}", data, method="anderson_hsiao")
        expected = fit(f"y ~ {terms} + x + gmm(y, {lags}){EFFECTS}", data, collapse=True)
        assert_allclose(result.tidy(), expected.tidy())
        assert "exactly identified" in mp.diagnostics.overid(result).reason


def test_deviations_equal_differences_on_balanced_data_with_all_lags():
    formula, data = "y ~ lag(y) + gmm(y, 2:) + fe(i:j)", flows("complete")
    results = [fit(formula, data, steps=1, transform=kind) for kind in ("fd", "fod")]
    assert_allclose(*(result.tidy() for result in results))


@pytest.mark.parametrize("method", ["difference_gmm", "system_gmm"])
def test_effects_of_any_size_leave_no_trace(method):
    """The groups g change over time, and the data have holes."""
    data, rng = flows(shape=(12, 12, 6)), np.random.default_rng(1)
    data["g"], data["v"] = (data.i + (data.t > data.j)) % 3, data.y
    effects = rng.normal(0, 100, (2, 12, 6))
    moved = data.assign(y=data.y + effects[0, data.g, data.t] + effects[1, data.j, data.t])
    formula = "y ~ lag(v) + x + gmm(v, 2:3) + fe(i:j) + fe(g:t) + fe(j:t)"
    assert_allclose(*(fit(formula, d, method=method).tidy() for d in (moved, data)), 1e-7)


def test_instruments_come_from_rows_that_the_sample_lacks():
    data = flows()
    data["v"] = data.p.mask(data.j == data.t)
    result = fit("y ~ lag(y) + p + gmm(y, 2:3) + gmm(v, 1:2) + [q ~ z]", data, subset="t >= 2")
    ready = data.assign(y1=np.where(data.t >= 2, look_up(data, data, "y", 1), np.nan))
    dense = DenseGmm(ready, ["y1", "p", "q"], ["p", "z"], {"y": (2, 3), "v": (1, 2)})
    assert_allclose(result.params, dense.params, 1e-7)
    assert "missing v" not in result.dropped
    by_half = fit(f"{AR1} + fe(i:j)", data.assign(late=data.t > 2), by="late")[1]
    assert_allclose(by_half.params, fit(f"{AR1} + fe(i:j)", data, subset="t > 2").params)


def test_time_goes_by_value():
    data = flows(shape=(9, 9, 8)).query("t != 3")
    result = fit(f"{TERMS} + fe(i:j)", data)
    assert_allclose(result.params, twin(data).params, 1e-7)
    dated = data.assign(t=pd.to_datetime((1960 + 5 * data.t).astype(str)))
    assert_allclose(fit(f"{TERMS} + fe(i:j)", dated, period="5Y").params, result.params)


def test_system_gmm_estimates_lasting_regressors_and_only_they_instrument_levels():
    data = flows("complete", (40, 40, 5), shocks=0)
    data["d"] = np.sin(data.i * data.j)
    data = data.assign(y=data.y + data.d, both=data.x + data.d)
    terms = "y ~ lag(y) + x + p + [q ~ z] + gmm(y, 2:3) + gmm(p, 1:1) + fe(i:j)"
    with pytest.warns(mp.MultipanelWarning, match="d must be uncorrelated with the units' effects"):
        result = fit(f"{terms} + d", data, method="system_gmm")
    assert result.f_test("lag(y, 1) = 0.4, x = 1, p = 0.5, d = 0.6").pvalue > 0.05
    hidden = fit(f"{terms} + both", data, method="system_gmm")
    assert hidden.params["both"] == pytest.approx(result.params["d"])
    # x is correlated with the effects, so its level is no instrument, though others use it.
    stacked = fit(f"{terms} + d", data, method="system_gmm", convention="stata")
    assert stacked.t_test("x = 1").pvalue < 1e-6
    with pytest.warns(mp.MultipanelWarning, match="No estimate for d: absorbed by the units'"):
        assert np.isnan(fit(f"{terms} + d", data).params["d"])
    coarse = fit(f"{terms} + fe(i)", data, method="system_gmm")
    assert_allclose(coarse.params, fit(f"{terms} + fe(i:t)", data, method="system_gmm").params)


def test_dropped_regressors_random_effects_and_offsets():
    data = flows().eval("shared = sin(i * t)\ntwice = 2 * x")
    expected = fit(AR1 + EFFECTS, data)
    result = fit(f"{AR1} + shared + twice{EFFECTS.replace('fe(', 're(')}", data)
    assert_allclose(result.tidy().dropna(), expected.tidy(), 1e-7)
    for words in ("shared: absorbed by", "twice: collinear", "like fe()"):
        assert words in " ".join(result.notes)
    assert "removes the effects" in result.hausman().reason
    assert "Variance components" not in result.summary().as_text()
    shifted = fit(f"{AR1} + offset(twice){EFFECTS}", data)
    assert_allclose(shifted.params, expected.params - [0, 2])
    change = (data.y - look_up(data, data, "y", 1)).loc[shifted.resid.index]
    assert_allclose(shifted.fittedvalues + shifted.resid, change)
    assert shifted.nobs + sum(shifted.dropped.values()) == len(data)


@pytest.mark.parametrize(
    ("terms", "options", "error", "words"),
    [
        (
            "lag(y) + p + [q + x ~ z] + gmm(y, 2:2) + gmm(p, 1:1)",
            {"collapse": True},
            "id",
            "under-",
        ),
        ("lag(y) + gmm(y, 7:)", {}, "id", r"gmm\(y, 7:\) gives no instrument"),
        (
            "lag(y) + gmm(y, 2:) + [q ~ sin(i * t)] + fe(i:t)",
            {},
            "id",
            r"sin\(i \* t\) is absorbed",
        ),
        ("lag(y) + gmm(y, 2:) + [q ~ I(i * j)]", {}, "id", "absorbed by the units' effects"),
        ("lag(y) + gmm(sin(i * t), 1:) + fe(i:t)", {}, "id", r"1:\) is absorbed by .* fe\(i:t\)"),
        ("gmm(y, 2:) + fe(i:j)", {}, "id", "No regressor is left"),
        ("lag(y) + gmm(y, 2:) + fe(i:j:t)", {}, "id", "absorbed by"),
        ("lag(y, 1:5) + gmm(y, 2:)", {}, "data", "No unit has two rows"),
        ("lag(y) + gmm(y, 2:) + fe(t)", {"transform": "fod"}, "no", r"dummies such as C\(t\)"),
        ("lag(y) + gmm(y, 2:) + fe(late)", {}, "no", "does neither"),
        ("x + fe(i:j)", {"method": "system_gmm"}, "no", "needs lags as instruments"),
        ("lag(y) + gmm(y, 2:)", {"method": "ols"}, "no", "cannot take gmm.*difference_gmm"),
        ("lag(y) + gmm(y, 2:)", {"cluster": "i:t"}, "data", "varies within i:j"),
        ("lag(y) + x + p + gmm(y, 2:)", {"cluster": "half"}, "id", "Use steps=1"),
        ("lag(y) + gmm(y, 2:)", {"steps": 3}, "option", "steps=3"),
        ("lag(y) + gmm(y, 2:)", {"convention": "fixest"}, "option", "'plm', 'stata'"),
        ("lag(y) + gmm(y, 2:)", {"small_sample": "stata"}, "option", "no meaning"),
        ("lag(y) + gmm(yy, 2:)", {}, "data", "no column 'yy'"),
    ],
)
def test_errors_name_their_cause(terms, options, error, words):
    kind = {"id": mp.IdentificationError, "data": mp.DataError, "option": mp.OptionError}
    data = flows().eval("late = t > 2\nhalf = i > 4")
    with pytest.raises(kind.get(error, mp.UnsupportedError), match=words):
        fit(f"y ~ {terms}", data, **options)


def test_bad_panels():
    data = flows()
    with pytest.raises(mp.DataError, match="several rows have i="):
        fit("y ~ p + gmm(p, 1:)", pd.concat([data, data[:1]]))
    with pytest.raises(mp.OptionError, match="needs to know the unit and the time"):
        mp.fit(AR1, data)
    symmetric = data.assign(y=data.y + look_up(data, data, "y", 0, True))
    with pytest.raises(mp.IdentificationError, match="y is symmetric"):
        fit("y ~ lag(y) + rev(y) + gmm(y, 2:)", symmetric)
    with pytest.raises(mp.OptionError, match="would swap i and the time"):
        mp.fit("y ~ lag(y) + rev(y) + gmm(y, 2:)", data[data.j == 0], index=["i", "t"])
    long = pd.DataFrame({"i": np.arange(450) % 3, "t": np.arange(450) // 3}).eval("y = sin(i * t)")
    with pytest.raises(mp.LimitError, match="collapse=True"):
        fit("y ~ lag(y) + gmm(y, 2:)", long)
    short = fit(AR1, data[data.t < 4])
    assert (
        np.isnan(short.details.ar[2].statistic) and "2 periods apart" in short.details.ar[2].reason
    )


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        (
            "lag(y) + gmm(y, 2:)",
            {"cluster": "i"},
            r"more instruments \(10\) than clusters of i \(9\)",
        ),
        ("lag(y) + gmm(y, 1:)", {}, "Start at lag 2"),
        ("[lag(y) ~ lag(y, 2)] + gmm(x, 1:2)", {"transform": "fod"}, "holds outcomes"),
        ("lag(y) + q + gmm(y, 2:) + gmm(q, 3:)", {}, "instruments of q are weak"),
        ("lag(y) + gmm(y, 2:)", {"cov_type": "nonrobust"}, "Without Windmeijer's"),
        ("lag(y) + gmm(y, 2:) + fe(t)", {"convention": "plm"}, "absorbs no effects"),
    ],
)
def test_warnings(terms, options, words):
    with pytest.warns(mp.MultipanelWarning, match=words):
        fit(f"y ~ {terms}", flows(), **options)


def test_a_sound_fit_warns_of_nothing(recwarn):
    result = fit(TERMS + EFFECTS, flows(shape=(45, 45, 6)))
    assert not recwarn.list
    assert result.f_test("lag(y, 1) = 0.4, x = 1, p = 0.5, q = -0.5").pvalue > 0.05


def test_results_are_right_or_refuse():
    data = flows()
    result = fit(AR1 + EFFECTS, data)
    for call in (
        lambda: result.predict(data),
        lambda: result.effects("i:j"),
        lambda: result.effects("i:j", constraint="sum"),
        lambda: mp.diagnostics.ar(result.without_data(), 3),
        lambda: fit(AR1, data, method="system_gmm", steps=1, cov_type="nonrobust"),
        *(
            lambda kind=kind: result.with_cov(kind)
            for kind in ("HC3", "CR2", "CR3", "bootstrap", "dyadic", "driscoll_kraay", "paper")
        ),
    ):
        with pytest.raises(mp.UnsupportedError):
            call()
    assert np.isnan(result.glance()[["rsquared", "llf"]]).all(axis=None)
    assert_allclose(result.get_margeff().margeff_se, result.bse)
    table = mp.diagnose(result)
    own = {test.name for test in result._tests if test.applies}
    assert set(table.index[table.applies]) == {"all slopes", *own}
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(
        copy.with_cov(small_sample="none").bse, result.with_cov(small_sample="none").bse
    )
    assert mp.diagnostics.ar(result.without_data()).statistic == result.details.ar[2].statistic
    assert not mp.diagnostics.ar(fit("y ~ x", data)).applies


def test_the_command_line_takes_the_options(tmp_path, capsys):
    data, options = flows(), "--index i,j,t --steps 1 --collapse true --transform fod --format json"
    data.to_csv(tmp_path / "flows.csv", index=False)
    assert cli.main(["fit", AR1, str(tmp_path / "flows.csv"), *options.split()]) == 0
    expected = fit(AR1, data, steps=1, collapse=True, transform="fod").params.to_dict()
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected)


def least_squares_methods():
    fixed, random = (
        mp.model(f"y ~ lag(y) + {e}", flows(), index=INDEX) for e in ("fe(i:j)", "re(i:j)")
    )
    gmm = {"difference_gmm", "system_gmm", "anderson_hsiao", "mean_group_iv"}
    for model in (fixed, random):
        for method in model.methods:
            if method not in gmm:
                yield pytest.param(model, method, id=f"{model.spec.effects[0].kind}-{method}")


@pytest.mark.parametrize(("model", "method"), list(least_squares_methods()))
def test_least_squares_with_a_lagged_outcome_and_a_unit_effect_warns(model, method):
    with pytest.warns(mp.MultipanelWarning, match=r"lag\(y, 1\) is built from the outcome"):
        model.fit(method, **NEEDED_OPTIONS.get(method, {}))


@pytest.mark.parametrize(
    "formula",
    [
        "exp(y) ~ exp(lag(y)) + fe(i:j)",
        "diff(y) ~ lag(y) + fe(i:j)",
        "y ~ lag(y) + re(1 + x | i:j)",
        "y ~ x + fe(1 + lag(y) | i:j)",
        "y ~ lag(y) + C(i):C(j)",
        "y ~ lag(y) + [q ~ z] + fe(i:j)",
        "y ~ lag(y) + [q ~ z] + re(i:j)",
    ],
)
def test_it_warns_however_the_model_is_spelt(formula):
    with pytest.warns(mp.MultipanelWarning, match="is built from the outcome"):
        fit(formula, flows())


@pytest.mark.parametrize(
    ("terms", "options", "culprit"),
    [
        ("[q ~ lag(q)]", {}, "lag(q, 1)"),
        ("[q ~ lag(q)] + gmm(q, 2:3)", {}, "lag(q, 1)"),
        ("[q ~ z] + lag(q)", {}, "lag(q, 1)"),
        ("[q ~ z] + I(q**2)", {}, "I(q**2)"),
        ("[q ~ z] + q:x", {}, "q"),
        ("[q ~ z + p] + gmm(p, 1:2)", {}, "p"),
        ("[q ~ lag(q, 2)]", {"transform": "fod"}, "lag(q, 2)"),
        ("[q ~ lag(q, 2)]", {}, None),
        ("[q ~ z] + lag(q) + gmm(q, 2:3)", {}, None),
        ("[p ~ lag(p)] + gmm(p, 1:2)", {}, None),
        ("[q + q:x ~ z + z:x]", {}, None),
        ("[q ~ z + rev(q)]", {}, None),
    ],
)
def test_ordinary_instruments_that_hold_an_endogenous_variable(terms, options, culprit):
    notes = fit(f"{AR1} + {terms}", flows(), **options).notes
    found = [note.partition(" serves as")[0] for note in notes if "ordinary instrument" in note]
    assert found == ([culprit] if culprit else [])


@pytest.mark.parametrize("terms", ["before + x + gmm(y, 2:3)", "before + [q ~ z] + gmm(y, 2:3)"])
def test_a_lag_that_was_made_outside_the_formula_warns(terms):
    data = flows()
    data["before"] = look_up(data, data, "y", 1)
    with pytest.warns(mp.MultipanelWarning, match="stands for none.*exogenous: before"):
        fit(f"y ~ {terms}", data)
    assert not any("stands for none" in note for note in fit(TERMS, data).notes)


def test_no_refusal_recommends_a_biased_method():
    data = flows()
    result = fit(AR1, data)
    for call in (lambda: result.predict(data), lambda: result.effects("i:j")):
        with pytest.raises(mp.UnsupportedError, match="use params or"):
            call()


def test_explain_describes_the_differences():
    data = flows()
    model = mp.model(f"{TERMS} + i{EFFECTS}", data, index=INDEX)
    text, dense = " ".join(model.explain().split()), twin(data, ["i:t", "j:t"])
    assert f"Equations: {dense.nobs:,} in first differences" in text
    assert f"Instruments: {dense.n_instruments}: gmm(y, 2:3)" in text
    assert "No estimate: i Instrumented: lag(y, 1), p, q" in text
    assert f"Residual df: {model.fit().df_resid:,} " in text
    assert "gives no" in mp.model("y ~ lag(y) + gmm(y, 9:)", data, index=INDEX).explain()
