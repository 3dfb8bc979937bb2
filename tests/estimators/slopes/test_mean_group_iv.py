"""Unit, mean-group and pooled IV against explicit projectors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

import multipanel as mp
from multipanel.estimators.slopes.lag_weights import Criterion
from tests.estimators.slopes import twins
from tests.estimators.slopes.twins import dense_averaged_iv, dynamic, transformed_units
from tests.support import annihilator, dummies

INDEX = ["i", "j", "t"]
FORMULA = "y ~ lag(y) + x + z + fe(i:j)"
TRENDS = "y ~ lag(y) + x + z + fe(1 + lag(y) + x + z + t | i:j)"
PANELS = {
    "complete": lambda: dynamic(),
    "no_self_flow": lambda: dynamic().query("i != j"),
    "holed": lambda: dynamic(periods=70, keep=0.85),
    "disconnected": lambda: dynamic(periods=70).query("(i == 0) == (t < 30)"),
}


def fit(data, formula=FORMULA, **options):
    return mp.fit(formula, data, "mean_group_iv", **{"index": INDEX, **options})


def assert_equals_twin(result, units, lags, **options):
    found = [dense_averaged_iv(y, w, blocks, lags, free, **options) for y, w, blocks, free in units]
    params, details = pd.DataFrame([params for params, _, _ in found]), result.details
    assert_allclose(details.unit_params, params, 1e-7)
    assert_allclose(details.unit_bse, [np.linalg.norm(rows, axis=0) for _, rows, _ in found], 1e-7)
    assert_allclose(details.lag_weights, [weights for _, _, weights in found], atol=1e-7)
    assert_allclose(result.params, params.mean(), 1e-7)
    assert_allclose(result.cov_params(), params.cov() / len(params), 1e-6)
    assert result.df_resid == sum(free - 3 for *_, free in units)


@pytest.mark.parametrize("choice", ["average", "select"])
@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("design", PANELS)
def test_dense_twin(design, trend, choice):
    data = PANELS[design]()
    result = fit(data, TRENDS if trend else FORMULA, iv_lags=(1, 4), iv_choice=choice)
    units = transformed_units(data, "i:j", ["x", "z"], 4, trend)
    assert_equals_twin(result, units, range(1, 5), choice=choice)
    assert result.nobs + sum(result.dropped.values()) == len(data)
    assert_allclose(result.predict(data)[result.resid.index], result.fittedvalues)
    assert_allclose(result.with_cov("paper").bse, result.bse)


def test_four_dimensions_and_another_focus(path):
    data = dynamic((2, 2, 3), 60, keep=0.9)
    result = fit(data, "y ~ lag(y) + x + z", index=list("ijst"), iv_lags=(2, 4), focus="z")
    units = transformed_units(data, "i:j:s", ["x", "z"], 4)
    assert_equals_twin(result, units, range(2, 5), focus=2)
    assert list(result.details.lag_weights.columns) == [2, 3, 4]


def test_fixed_lags_are_two_stage_least_squares():
    data = dynamic(keep=0.9)
    result = fit(data, TRENDS, iv_lags=2)
    for key, part in twins.with_lags(data, "i:j", ["x", "z"], 2).assign(one=1).groupby(["i", "j"]):
        exogenous = ["x", "z", "one", "t"]
        instruments = part[[*exogenous, "x1", "z1", "x2", "z2"]].to_numpy()
        peer = IV2SLS(part.y, part[["y1", *exogenous]], instruments).fit()
        assert_allclose(result.details.unit_params.loc[key], peer.params[:3])
        assert_allclose(result.effects("i:j").loc[key, ["Intercept", "t"]], peer.params[3:])
        few, all_ = (part.y1 @ annihilator(instruments[:, :k]) @ part.y1 for k in (4, 8))
        statistic = (few - all_) / 4 / (all_ / (len(part) - 8))
        assert result.details.first_stage.loc[key].item() == pytest.approx(statistic)


def test_forward_demeaning_gives_the_same():
    data = dynamic((2, 1), 20)
    part = twins.with_lags(data, "i:j", ["x", "z"], 2).query("i == 0")
    later = np.arange(17, 0, -1)[:, None]
    forward = (np.eye(17, 18) - np.triu(np.ones((17, 18)), 1) / later) * np.sqrt(
        later / (later + 1)
    )
    w, z = forward @ part[["y1", "x", "z"]], forward @ part[["x", "z", "x1", "z1", "x2", "z2"]]
    expected = IV2SLS(forward @ part.y, w, z).fit().params
    assert_allclose(fit(data, iv_lags=2).details.unit_params.iloc[0], expected)


def test_the_isotonic_solution_is_the_best_of_all_faces():
    rng = np.random.default_rng(0)
    added = rng.integers(0, 4, (300, 4))
    sizes = np.cumsum(np.c_[np.full(300, 2), added], axis=1)
    costs = rng.chisquare(1, added.shape) * added - rng.random((300, 1)) * added
    criterion = Criterion(rng.chisquare(1, 300) / 30 * (rng.random(300) > 0.05), costs, sizes)
    before = np.tril(np.ones((4, 5)))
    for unit, weights in enumerate(criterion.average()):
        matrix = criterion.bias[unit] * np.outer(sizes[unit], sizes[unit])
        matrix += before.T * costs[unit] @ before
        best = twins.best_on_simplex(matrix, np.zeros(5))
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
        assert weights @ matrix @ weights == pytest.approx(best @ matrix @ best, abs=1e-11)


@pytest.mark.parametrize("trend", [False, True])
def test_factors(trend):
    data = dynamic((6, 6), factors=2)
    result = fit(data, TRENDS if trend else FORMULA, iv_lags=(1, 3), rank="auto")
    assert_equals_twin(result, transformed_units(data, "i:j", ["x", "z"], 3, trend, 2), range(1, 4))
    factors = result.details.factors
    assert list(factors.index) == list(range(3, 40))
    assert_allclose(factors.T @ factors / 37, np.eye(2), atol=1e-12)
    for refused in (lambda: result.predict(data), lambda: result.effects("i:j")):
        with pytest.raises(mp.UnsupportedError):
            refused()


def test_factors_of_an_unbalanced_panel_minimise_the_squares_of_its_cells():
    data = dynamic((6, 6), 50, keep=0.95, factors=2).query("t >= 2 * i")
    result = fit(data, iv_lags=1, rank="auto", tol=1e-10)
    rows, factors = data.loc[result.resid.index], result.details.factors
    assert factors.shape[1] == 2 and result.converged

    def squares(values):
        parts = [part for _, part in rows.groupby(["i", "j"])]
        designs = (np.c_[np.ones(len(part)), values.loc[part.t]] for part in parts)
        pairs = zip(designs, parts, strict=True)
        return sum(np.linalg.lstsq(design, part[["x", "z"]])[1].sum() for design, part in pairs)

    step = 1e-4 * np.random.default_rng(0).normal(size=factors.shape)
    up, down = (squares(factors + sign * step) - squares(factors) for sign in (1, -1))
    assert up > 0 and up == pytest.approx(down, rel=0.01)
    assert not fit(data, iv_lags=1, rank=2, maxiter=1).converged


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"iv_choice": "select"}])
def test_noiseless_data_return_the_slopes(options):
    data = dynamic((4, 4), 60, keep=0.95, factors=2, noise=0)
    assert_allclose(fit(data, **options).details.unit_params, data.attrs["slopes"], 1e-8)


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("rows", ["t >= 0", "4 * i <= t < 60 - 2 * j"])
def test_the_count_of_factors(rank, rows):
    result = fit(dynamic((8, 8), 60, factors=rank).query(rows), iv_lags=1, rank="auto", maxiter=50)
    assert any("No factor stands out" in note for note in result.notes) == (rank == 0)
    assert rank in (0, result.details.factors.shape[1])


def test_standardised_factors_ignore_units():
    data = dynamic((5, 5), factors=1)
    scaled = data.assign(x=data.x * 1e6)
    one, other = (fit(frame, rank=1, standardize=True) for frame in (data, scaled))
    assert_allclose(one.tvalues, other.tvalues, 1e-7)
    with pytest.warns(mp.MultipanelWarning, match="standardize=True"):
        fit(scaled, rank=1)


@pytest.mark.parametrize(("more", "rank"), [("", 0), ("", 1), (" + fe(t)", 0)])
def test_pooled(more, rank):
    data = dynamic((5, 5), 14, factors=rank, keep=1 if rank else 0.95)
    result = fit(data, FORMULA + more, iv_lags=(1, 3), rank=rank, pooled=True)
    y, w, blocks, free = zip(*transformed_units(data, "i:j", ["x", "z"], 3, rank=rank), strict=True)
    rows = twins.with_lags(data, "i:j", ["x", "z"], 3)
    members = dummies(rows, "i:j")
    off = annihilator(np.c_[members, dummies(rows, *["t"] * bool(more))])
    blocks = [off @ np.vstack(block) for block in zip(*blocks, strict=True)]
    y, w = off @ np.concatenate(y), off @ np.vstack(w)
    free = round(np.trace(off)) if more else sum(free)
    params, influence, weights = dense_averaged_iv(y, w, blocks, range(1, 4), free)
    moves, count = members.T @ influence, np.count_nonzero(members.sum(axis=0) > 1)
    assert_allclose(result.params, params)
    assert_allclose(result.cov_params(), moves.T @ moves * count / (count - 1))
    assert_allclose(result.details.lag_weights.loc["pooled"], weights, atol=1e-8)
    assert result.df_resid == free - 3 and result.details.unit_params is None
    z = np.hstack(blocks)
    moments = members.T @ (z * (y - w @ params)[:, None])
    whiten = np.linalg.inv(np.linalg.cholesky(moments.T @ moments)) @ z.T
    hansen = mp.diagnostics.overid(result)
    assert hansen.df == 5
    assert hansen.statistic == pytest.approx(np.linalg.lstsq(whiten @ w, whiten @ y)[1].item())
    stage = np.linalg.pinv(z)
    moves = (members.T @ (stage.T * (annihilator(z) @ w[:, :1])))[:, 2:]
    slopes = (stage @ w[:, 0])[2:]
    wald = slopes @ np.linalg.solve(moves.T @ moves * count / (count - 1), slopes)
    assert mp.diagnostics.weak_iv(result).statistic == pytest.approx(wald / 6)
    if not rank:
        assert_allclose(result.predict(data)[result.resid.index], result.fittedvalues)


def test_lags_come_from_rows_that_the_sample_lacks():
    data = dynamic()
    holed = fit(data.assign(y=data.y.mask(data.t == 20)), iv_lags=3)
    assert holed.nobs == 9 * (40 - 3 - 2)
    assert fit(data, iv_lags=3, subset="t >= 10").nobs == 9 * 30
    assert holed.model.fit("mean_group_iv", iv_lags=1).nobs == 9 * (40 - 1 - 2)


def test_dependent_lags_are_skipped():
    data = dynamic()
    result = fit(data, "y ~ lag(y) + x + z + t + fe(i:j)", iv_lags=3)
    assert_allclose(result.tidy()[:3], fit(data, TRENDS, iv_lags=3).tidy())


def test_several_lags_of_the_outcome_and_error_correction():
    data = dynamic(periods=60)
    result = fit(data, "y ~ lag(y, 1:2) + x")
    assert list(result.details.first_stage.columns) == ["lag(y, 1)", "lag(y, 2)"]
    assert list(result.details.lag_weights.columns) == [4, 5]
    levels, changes = (fit(data, f"{y} ~ lag(y) + x + z", focus="lag(y)") for y in ("y", "diff(y)"))
    assert_allclose(changes.params, levels.params - [1, 0, 0])
    with pytest.raises(mp.IdentificationError, match="Start iv_lags= at 2"):
        fit(data, "y ~ lag(y, 1:2) + x", iv_lags=1)


def test_short_units_and_stayers_are_dropped_and_named():
    data = dynamic((8, 1)).query("(i != 1 or t < 12) and (i != 2 or t < 3)")
    data = data.assign(z=data.z.mask(data.i == 4, 0.1))
    result = fit(data, "y ~ lag(y) + x + z", index=["i", "t"], iv_lags=(1, 3))
    assert (result.dropped["short unit"], result.dropped["stayer"]) == (9, 37)
    text = " ".join(result.notes)
    assert all(part in text for part in ("iv_lags=3: 1.", "instruments: 2.", "collinear: 4."))
    expected = fit(data.query("i not in (1, 2, 4)"), iv_lags=(1, 3))
    assert_allclose(result.tidy(), expected.tidy())


def test_weak_instruments_and_outlying_units_are_warned_of():
    data = dynamic((10, 10), 20)
    data["noise"] = np.random.default_rng(5).normal(size=len(data))
    text = " ".join(fit(data, "y ~ lag(y) + noise", iv_lags=1).notes)
    assert "are weak in" in text and "far from the others" in text
    assert not any("weak" in note or "far" in note for note in fit(dynamic((4, 4), 80)).notes)


def test_the_jackknife_refits_with_the_same_lags():
    data = dynamic((4, 3), factors=1)
    result = fit(data, rank=1, cov_type="CR3", cluster="i")
    shifts = [fit(data[data.i != i], rank=1).params - result.params for i in range(4)]
    assert_allclose(result.bse, np.sqrt(3 / 4 * np.square(shifts).sum(axis=0)))


def test_tests_that_do_not_apply_say_so():
    result = fit(dynamic())
    for test in (result.hausman(), mp.diagnostics.overid(result), mp.diagnostics.weak_iv(result)):
        assert not test.applies and "no instrumented" not in test.reason
    assert list(mp.diagnose(result).query("applies").index) == ["all slopes"]


@pytest.mark.parametrize(
    ("formula", "options", "error", "text"),
    [
        ("y ~ lag(y)", {}, mp.IdentificationError, r"slope of lag\(y, 1\) is not identified"),
        ("y ~ lag(y) + t", {}, mp.IdentificationError, r"slope of lag\(y, 1\) is not identified"),
        ("y ~ lag(y) + t", {"pooled": True}, mp.IdentificationError, r"lag\(y, 1\) is not ident"),
        ("y ~ lag(y) + x + i", {}, mp.IdentificationError, "slope of i is not identified"),
        ("y ~ lag(y) + x + i", {"pooled": True}, mp.IdentificationError, "slope of i is not"),
        ("y ~ x", {}, mp.UnsupportedError, r"Add lag\(y\)"),
        ("y ~ lag(y) + x + fe(t)", {}, mp.UnsupportedError, "rank='auto'"),
        ("y ~ lag(y) + x + fe(lag(y) | i:j)", {}, mp.UnsupportedError, "no common slopes"),
        ("y ~ x + fe(x + lag(y) | i:j)", {}, mp.UnsupportedError, "only inside"),
        ("y ~ lag(y) + x + fe(x + lag(y) | i)", {"rank": 1}, mp.UnsupportedError, "several in one"),
        (FORMULA, {"iv_lags": 15}, mp.IdentificationError, "too short for the instruments"),
        (FORMULA, {"iv_lags": 50}, mp.DataError, "Lower iv_lags"),
        (FORMULA, {"rank": 60}, mp.IdentificationError, "too short"),
        (FORMULA, {"focus": "w"}, mp.OptionError, "no coefficient"),
        *(
            (FORMULA, {"iv_lags": v}, mp.OptionError, "iv_lags")
            for v in (0, (3, 1), (1,), "2", 1.5)
        ),
        ("y ~ lag(y) + q", {"context": {"q": np.arange(360.0)}}, mp.UnsupportedError, "as columns"),
        (FORMULA, {"rank": "ic"}, mp.OptionError, "rank"),
        (FORMULA, {"standardize": True}, mp.OptionError, "Add rank"),
    ],
)
def test_refusals(formula, options, error, text):
    with pytest.raises(error, match=text):
        fit(dynamic(), formula, **options)
