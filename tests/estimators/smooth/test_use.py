"""Bandwidths, predictions, refusals, and what else takes a result."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import cli
from multipanel.estimators.smooth import bandwidth
from multipanel.estimators.smooth.local import LocalFits
from multipanel.estimators.smooth.options import SmoothOptions
from multipanel.estimators.smooth.setup import Setup
from tests.estimators.smooth.twins import curved
from tests.support import codes


@pytest.fixture(scope="module")
def data():
    return curved()


@pytest.fixture(scope="module")
def result(data):
    formula = "y ~ s(log(x)) + z + offset(u) + fe(i) + re(j:t)"
    return mp.fit(formula, data, bandwidth=1.5, index=["i", "j", "t"])


def test_rule_of_thumb(data):
    for kernel, constant in (("epanechnikov", 2.34), ("gaussian", 1.06)):
        found = mp.fit("y ~ s(x, z)", data, bandwidth="rule_of_thumb", kernel=kernel).details
        assert_allclose(found.bandwidth, constant * data[["x", "z"]].std() * len(data) ** (-1 / 6))
        assert found.cross_validation is None


def test_a_chosen_bandwidth_repeats_the_fit(data):
    chosen = mp.fit("y ~ s(x, u) + z + re(i:j)", data)
    trials = chosen.details.cross_validation
    assert_allclose(trials.loc[trials.score.idxmin(), ["x", "u"]], chosen.details.bandwidth)
    again = mp.fit(chosen.model.spec, data, bandwidth=chosen.details.bandwidth[::-1])
    assert_allclose(again.fittedvalues, chosen.fittedvalues, 1e-12)


@pytest.mark.parametrize("terms", ["re(i:j)", "fe(i:j)"])
def test_scores_are_those_of_refits_without_the_groups(terms):
    data, h = curved("complete", (6, 6, 5)), np.array([0.3])
    method = "local_linear" if terms == "fe(i:j)" else "local_linear_pooled"
    setup = Setup.of(mp.model(f"y ~ s(x) + {terms}", data)._sample, SmoothOptions())
    search = bandwidth._Search.of(setup, None, h / 2, 1e-10)
    setup = search.setup
    rows = data.iloc[setup.sample.layout.source_rows()]
    predicted = search.pilot[:, 0].copy()
    for is_held in search.is_held.T:
        assert not set(codes(rows, "i:j")[is_held]) & set(codes(rows, "i:j")[~is_held])
        refit = mp.fit(f"y ~ s(x) + {terms}", rows[~is_held], method, bandwidth=h)
        # Unlike curve(), this extrapolates to the held-out rows at the ends.
        curve = refit._fit.estimate.curve
        fits = LocalFits(
            curve.cells, curve.cells.window.coordinates(setup.x[is_held]), curve.masses
        )
        values = fits.coefficients(curve.table)[:, 0, 0]
        if method == "local_linear":
            values += search.pilot[~is_held].mean() - rows.y[~is_held].mean()
        predicted[is_held] = values
    assert not np.isnan(predicted).any()
    errors = (rows.y - predicted).to_frame("e").assign(i=rows.i, j=rows.j)
    errors = mp.within(errors, terms, "e").e if method == "local_linear" else errors.e
    assert search._score(h) == pytest.approx(np.mean(errors**2), rel=1e-3)


@pytest.mark.parametrize("method", ["local_linear", "local_linear_pooled"])
def test_cross_validation_leaves_out_the_groups_that_share_x(method):
    """Leaving out rows would let the curve learn the pairs' effects."""
    data, rng = mp.datasets.simulate(effects={"i:j": 1.0}, keep=0.7), np.random.default_rng(3)
    data["x"] = rng.random(400)[codes(data, "i:j")]
    data["y"] += np.sin(2 * np.pi * data.x) - data.x1 + 0.5 * data.x2
    result = mp.fit("y ~ s(x) + re(i:j) + re(t)", data, method)
    assert "levels of i:j" in str(result.details)
    found = result.details.curve(bands=False)
    assert np.std(found.estimate - np.sin(2 * np.pi * found.x)) < 0.2
    assert mp.fit("y ~ s(x)", data).details.bandwidth < 0.03


def test_a_regressor_that_varies_only_in_the_trimmed_tails(data):
    marked = data.assign(top=(data.x == 1) * 1.0)
    assert mp.fit("y ~ s(x) + top + re(i:j)", marked).bse.notna().all()


def test_predictions(result, data):
    assert_allclose(result.predict(data), result.fittedvalues, 1e-9)
    curve = result.details.curve(data[["x"]], bands=False)
    assert_allclose(curve["log(x)"], np.log(data.x))
    without = curve.estimate + result.params["z"] * data.z + data.u
    assert_allclose(result.predict(data, effects=False), without, 1e-9)
    assert_allclose(result.predict(effects=False), without, 1e-9)
    effects = result.effects("i")[data.i].to_numpy()
    effects = effects + result.effects("j:t")[list(zip(data.j, data.t, strict=True))].to_numpy()
    assert_allclose(without + effects, result.fittedvalues, 1e-9)
    assert without.mean() == pytest.approx(data.y.mean())


def test_no_extrapolation(data):
    gapped = data[(data.x < 0.3) | (data.x > 0.7)]
    result = mp.fit("y ~ s(x)", gapped, bandwidth=0.1)
    new = pd.DataFrame({"x": [0.2, 0.5, 1.01, np.nan, np.inf]}, list("abcde"))
    with pytest.warns(mp.MultipanelWarning, match="NaN at 3 points"):
        found = result.details.curve(new, uniform=True)
    assert list(found.dropna(how="all", subset=found.columns[1:]).index) == ["a"]
    with pytest.warns(mp.MultipanelWarning, match="NaN at 3 rows"):
        assert_allclose(result.predict(new), found.estimate)
    assert result.details.curve(new[:0].to_numpy()).empty
    assert result.predict(new[2:]).isna().all()


def test_thin_windows(data):
    few = data.assign(x=np.ceil(data.x * 4))
    with pytest.warns(mp.MultipanelWarning, match="too few distinct points"):
        result = mp.fit("y ~ s(x) + fe(i)", few, bandwidth=0.5)
    found = result.details.curve([1, 2, 3, 4])
    dummies = mp.fit("y ~ C(x) + fe(i)", few).params
    assert_allclose(found.estimate[1:] - found.estimate[0], dummies, 1e-6)
    assert found.gradient.isna().all()


def test_a_gap_that_the_effects_absorb(data):
    apart = data.assign(x=data.x + 3 * (data.i == 0))
    with pytest.raises(mp.IdentificationError, match=r"gap .* bandwidth of 2\.\d+ or more"):
        mp.fit("y ~ s(x) + fe(i)", apart, bandwidth=0.3)
    with pytest.warns(mp.MultipanelWarning, match="widened"):
        assert mp.fit("y ~ s(x) + fe(i)", apart, bandwidth="rule_of_thumb").details.bandwidth > 2
    assert mp.fit("y ~ s(x) + fe(j)", apart, bandwidth=0.3).nobs == len(data)


def test_an_outlying_group_is_dropped(data):
    is_far, formula = codes(data, "i:j") == 3, "y ~ s(x) + z + fe(i:j) + fe(t)"
    with pytest.warns(mp.MultipanelWarning, match=f"Dropped {is_far.sum()} rows beyond a gap"):
        result = mp.fit(formula, data.assign(x=data.x + 3 * is_far), bandwidth=0.3, cluster="i")
    assert result.dropped["beyond a gap in s()"] == is_far.sum()
    expected = mp.fit(formula, data[~is_far], bandwidth=0.3, cluster="i")
    pd.testing.assert_frame_equal(result.details.curve(), expected.details.curve())
    pd.testing.assert_series_equal(result.resid, expected.resid)


def test_cross_validation_where_the_effects_take_most_of_x():
    """The rule of thumb then flattens the curve."""
    data, rng = mp.datasets.simulate(effects={"i:j": 1.0}, keep=0.7), np.random.default_rng(3)
    data["x"] = rng.normal(rng.normal(size=400)[codes(data, "i:j")], 0.2)
    data["y"] = 0.3 * (data.y - data.x1 + 0.5 * data.x2) + np.sin(2 * data.x)
    errors = []
    for rule in ("cv", "rule_of_thumb"):
        details = mp.fit("y ~ s(x) + fe(i:j)", data, bandwidth=rule).details
        found = details.curve(np.linspace(-1.5, 1.5, 30), bands=False)
        errors.append(np.std(found.estimate - np.sin(2 * found.x)))
    assert errors[0] < 0.15 < 0.4 < errors[1]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s(text)", {}, "text is categorical"),
        ("s(C(f))", {}, "is categorical"),
        ("s(I(x > 0.5))", {}, "only two values"),
        ("s(bs(x, 4))", {}, "several columns"),
        ("s(y)", {}, "also in s"),
        ("s(x) + s(u)", {}, r"one s\(\) term. Write s\(x, u\)"),
        ("s(I(0 * x))", {}, "no variation left: it is constant"),
        ("s(i) + fe(i:j)", {}, r"i has no variation left: it is absorbed by fe\(i:j\)"),
        ("s(I(i + t)) + fe(i) + fe(t)", {}, r"absorbed by fe\(i\) \+ fe\(t\) together"),
        ("s(x) + t + fe(t)", {}, r"t has no variation left: it is absorbed by fe\(t\)"),
        ("s(x) + x", {"degree": 0}, r"x has no variation left: it is absorbed by s\(x\)"),
        ("s(x) + I(x**2)", {"degree": 2}, r"absorbed by s\(x\) at this bandwidth"),
        ("s(x, I(2 * x))", {}, "collinear with the other variables"),
        (
            "s(x) + fe(i)",
            {"method": "local_linear_pooled"},
            r"cannot take fe\(\).*: local_linear\.",
        ),
        ("s(x) + fe(i)", {"method": "local_linear_twostep"}, r"cannot take fe\(\)"),
        ("s(x) + fe(i)", {"method": "within"}, r"cannot take s\(\)"),
        ("s(x)", {"quantile": 0.5}, r"s\(\) and quantile= together"),
        ("s(x)", {"bandwidth": 0}, "finite and positive"),
        ("s(x)", {"bandwidth": np.nan}, "finite and positive"),
        ("s(x)", {"bandwidth": 1e-6}, "use up all"),
        ("s(x)", {"bandwidth": "auto"}, "Use 'cv', 'rule_of_thumb'"),
        ("s(x)", {"bandwidth": [1, 2]}, "one number for each of x"),
        ("s(x, u)", {"bandwidth": {"x": 1}}, "one number for each of x, u"),
        ("s(x)", {"kernel": "box"}, "kernel='box'"),
        ("s(x)", {"degree": 3}, "degree=3"),
        ("s(x)", {"variances": {"i": 1}}, r"with re\(\) terms"),
        ("s(x)", {"cov_type": "CR2", "cluster": "i"}, r"not available beside s\(\)"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(f"y ~ {formula}", data.assign(text=data.f.map("k{}".format)), **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s(x) + z + I(2 * z)", {}, r"No estimate for I\(2 \* z\)"),
        ("s(x) + I(x**2)", {}, "leaves only .* of the variation of I"),
        ("s(x) + re(t)", {}, r"only 6 levels.*Consider fe\(t\)"),
        ("s(I(i + x / 2)) + fe(i)", {"bandwidth": 1.0}, "may be far outside its band"),
        ("s(lag(y)) + fe(i:j)", {"bandwidth": 9.0, "index": ["i", "j", "t"]}, "Nickell"),
        ("s(x) + fe(i:j)", {"maxiter": 1}, "did not converge"),
        ("s(x, u, z, w, f)", {"bandwidth": 9.0}, "5 variables"),
    ],
)
def test_warnings(data, formula, options, message):
    with pytest.warns(mp.MultipanelWarning, match=message):
        result = mp.fit(f"y ~ {formula}", data, **{"bandwidth": 0.2, **options})
    assert result.converged == ("maxiter" not in options)


def test_what_takes_a_result_is_right_or_refuses(result, data):
    linear = mp.fit("y ~ log(x) + z + offset(u) + fe(i) + fe(j:t)", data)
    for test in (result.hausman(), mp.hausman(linear, result), mp.hausman(result, linear)):
        assert "s()" in test.reason
    table = mp.diagnose(result)
    assert list(table.index[table.applies]) == ["all slopes"]
    for name in set(mp.diagnostics.__all__) - {"unit_root", "cointegration"}:
        try:
            assert not getattr(mp.diagnostics, name)(result).applies, name
        except mp.MultipanelError:
            continue
    for refused in (
        result.get_margeff,
        lambda: result.effects("i", constraint="sum"),
        lambda: mp.long_run(result),
        lambda: mp.impacts(result),
        lambda: mp.counterfactual(result, data, elasticity=-4),
    ):
        with pytest.raises(mp.UnsupportedError):
            refused()
    with pytest.warns(mp.MultipanelWarning, match="no likelihood"):
        assert np.isnan(result.llf)


def test_another_covariance_reaches_the_curve(result, data):
    options = {"cov_type": "driscoll_kraay"}
    direct = mp.fit(result.model.spec, data, bandwidth=1.5, index=["i", "j", "t"], **options)
    later, points = result.with_cov(**options), [-1.0, -0.5]
    pd.testing.assert_frame_equal(later.details.curve(points), direct.details.curve(points))
    assert not np.allclose(later.details.curve(points), result.details.curve(points))


def test_frequency_weights_repeat_rows(data):
    formula, repeated = "y ~ s(x) + fe(i) + re(j:t)", data.loc[data.index.repeat(data.f)]
    weighted = mp.fit(formula, data, weights="f", weights_type="frequency")
    assert_allclose(weighted.details.curve(), mp.fit(formula, repeated).details.curve(), 1e-6)


def test_units_of_the_variable(data):
    one, other = (
        mp.fit("y ~ s(x) + fe(i:j)", data.assign(x=a + b * data.x))
        for a, b in ((0, 1), (5e-6, 1e-8))
    )
    assert other.details.bandwidth == pytest.approx(1e-8 * one.details.bandwidth)
    assert_allclose(other.details.curve().std_error, one.details.curve().std_error, 1e-6)
    assert_allclose(other.details.curve().gradient, 1e8 * one.details.curve().gradient, 1e-6)


def test_copies(result, data):
    copy, small = (pickle.loads(pickle.dumps(own)) for own in (result, result.without_data()))
    pd.testing.assert_frame_equal(copy.details.curve(), result.details.curve())
    assert_allclose(small.predict(data), result.fittedvalues, 1e-9)
    assert_allclose(small.details.curve(bands=False).gradient, result.details.curve().gradient)
    with pytest.raises(mp.UnsupportedError, match="without_data"):
        small.details.curve()


def test_the_summary_shows_the_curve(data):
    result = mp.fit("y ~ s(x) + fe(i)", data, bandwidth=0.2)
    median = np.quantile(data.x, 0.5, method="inverted_cdf")
    found, text = result.details.curve(median).iloc[0], str(result)
    assert "normalisation" in text
    for name in ("estimate", "std_error", "conf_low", "gradient", "gradient_std_error"):
        assert f"{found[name]:.4f}" in text


def test_the_plot(data):
    from matplotlib.figure import Figure

    result = mp.fit("y ~ s(x, u) + fe(i)", data, bandwidth=0.4)
    figure = result.plot(labels={"u": "Share"}, alpha=0.2, ax=Figure().subplots())
    assert [ax.get_xlabel() for ax in figure.axes] == ["x", "Share"]
    expected, ax = result.details.curve(alpha=0.2)[50:], figure.axes[1]
    assert_allclose(ax.lines[0].get_xydata(), expected[["u", "estimate"]])
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(band.agg(["min", "max"]), expected[["conf_low", "conf_high"]])
    assert not result.without_data().plot(ax=Figure().subplots()).axes[0].collections
    with pytest.raises(mp.UnsupportedError, match="needs a smooth term"):
        mp.fit("y ~ x", data).plot("curve")


@pytest.mark.parametrize(("text", "h"), [("0.3,0.5", [0.3, 0.5]), ("rule_of_thumb",) * 2])
def test_the_command_line(data, tmp_path, capsys, text, h):
    formula, file = "y ~ s(x, u) + re(i:j)", tmp_path / "data.csv"
    data.to_csv(file, index=False)
    flags = ["--bandwidth", text, "--kernel", "gaussian", "--degree", "0", "--format", "json"]
    assert cli.main(["fit", formula, str(file), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = mp.fit(formula, data, bandwidth=h, kernel="gaussian", degree=0).details
    assert found["bandwidth"] == pytest.approx(expected.bandwidth.to_dict())
    pd.testing.assert_frame_equal(pd.DataFrame(found["curve"]), expected.curve())
