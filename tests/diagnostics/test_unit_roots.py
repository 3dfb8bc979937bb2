"""The tests of Im, Pesaran and Shin and of Pedroni, and dynamic OLS."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.diagnostics import random_walks
from multipanel.diagnostics.cointegration_tests import KINDS, Pedroni
from multipanel.diagnostics.unit_roots import MeanDickeyFuller
from tests.support import TESTS, DenseFit, dummies, real_data

INDEX = ["i", "j", "t"]
unit_root, cointegration = mp.diagnostics.unit_root, mp.diagnostics.cointegration


def walks(seed=0, shape=(5, 6, 16), ragged=True):
    """x and z are random walks, y is cointegrated with x, and its error moves with x's shocks."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=INDEX)
    shocks = rng.standard_normal((3, *shape))
    data["x"], data["z"] = shocks[:2].cumsum(axis=-1).reshape(2, -1)
    data["noise"] = shocks[2].ravel()
    data["y"] = data.x + data.i + data.noise + 0.8 * shocks[0].ravel()
    return data[data.t >= 2 * ragged * (data.j % 2)].sample(frac=1, random_state=0)


def test_plm_with_and_without_its_correction():
    """``purtest(y, test="ips", exo="intercept", lags=, dfcor=)``, up to its table's error."""
    data, options = real_data("grunfeld.csv"), {"index": ["firm", "year"], "lags": 1}
    assert unit_root(data, "inv", **options).statistic == pytest.approx(2.55019, abs=0.05)
    with pytest.warns(mp.MultipanelWarning, match="rejects too often"):
        test = unit_root(data, "inv", convention="plm", **options)
    assert test.statistic == pytest.approx(2.326587, abs=0.05)


def test_house_prices():
    (case,) = json.loads((TESTS / "reference" / "unit_roots.json").read_text())
    data, options = real_data(case["data"]), {"index": case["index"], "lags": 2}
    for name, convention in (("ips", "plm"), ("ips_dfcor", None)):
        test = unit_root(data, case["formula"], convention=convention, **options)
        assert test.statistic == pytest.approx(case["results"][name], abs=0.05)


def test_simulated_moments_are_the_published_ones():
    """Table 3 of Im, Pesaran and Shin, as plm has it: 20 periods after two lags."""
    found = random_walks._simulate(MeanDickeyFuller(2, 1), 23, 65_536)
    assert [found.mean(), found.var()] == pytest.approx([-1.428, 0.969], abs=0.02)


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
@pytest.mark.parametrize(("lags", "trend"), [(0, "c"), (2, "c"), (1, "ct")])
def test_each_units_t_statistic(lags, trend):
    from statsmodels.tsa.stattools import adfuller

    series = np.random.default_rng(0).standard_normal((4, 20)).cumsum(axis=1)
    expected = [adfuller(one, lags, trend, autolag=None)[0] for one in series]
    assert_allclose(MeanDickeyFuller(lags, len(trend)).parts(series[None])[:, 0], expected, 1e-10)


def pedroni_by_loops(series, n_fixed, reach):
    """The seven statistics before their standardisation, with one lag in the ADF regressions."""
    length, rows = series.shape[-1], []

    def fit(y, *columns):
        x = np.column_stack(columns)
        params = np.linalg.lstsq(x, y)[0]
        return params, y - x @ params, np.linalg.inv(x.T @ x)

    def long_run(u):
        weights = np.clip(1 - abs(np.subtract.outer(*[np.arange(len(u))] * 2)) / (reach + 1), 0, 1)
        return u @ weights @ u / len(u)

    for *x, y in np.moveaxis(series, 1, 0):
        e = fit(y, *x, *np.vander(np.arange(length), n_fixed).T)[1]
        shocks = fit(np.diff(y), *np.diff(x), *np.ones((n_fixed - 1, length - 1)))[1]
        u, de = fit(e[1:], e[:-1])[1], np.diff(e)
        b = np.sum(e[:-1] * de - (long_run(u) - np.mean(u**2)) / 2)
        params, v, inverse = fit(de[1:], e[1:-1], de[:-1])
        star = [1 / inverse[0, 0], params[0] / inverse[0, 0], v @ v / (len(v) - 2)]
        rows.append([e[:-1] @ e[:-1], b, long_run(u), *star, long_run(shocks)])
    *sums, scale = np.transpose(rows)
    a, b, s, a_star, b_star, s_star = sums
    pa, pb, ps, pa_star, pb_star, ps_star = np.mean(np.array(sums) / scale, axis=1)
    return {
        "panel_v": length**2 / pa,
        "panel_rho": length * pb / pa,
        "panel_t": pb / np.sqrt(pa * ps),
        "panel_adf": pb_star / np.sqrt(pa_star * ps_star),
        "group_rho": np.mean(length * b / a),
        "group_t": np.mean(b / np.sqrt(s * a)),
        "group_adf": np.mean(b_star / np.sqrt(s_star * a_star)),
    }


@pytest.mark.parametrize("n_fixed", [1, 2])
def test_pedronis_statistics_against_loops(n_fixed):
    series = np.random.default_rng(1).standard_normal((3, 5, 18)).cumsum(axis=-1)
    for kind, expected in pedroni_by_loops(series, n_fixed, 2).items():
        statistic = Pedroni(kind, 3, n_fixed, 1, None)
        assert_allclose(statistic.combine(statistic.parts(series).mean(axis=0)), expected, 1e-10)


def test_null_statistics_are_standard_normal_on_unequal_lengths():
    found = []
    for seed in range(40):
        data = walks(seed)
        result = mp.fit("z ~ x + fe(i:j)", data, index=INDEX)
        tests = [cointegration(result, kind=kind) for kind in KINDS]
        found.append([test.statistic for test in (*tests, unit_root(data, "z", index=INDEX))])
    assert np.abs(np.mean(found, axis=0)).max() < 3 / np.sqrt(40)
    assert np.abs(np.std(found, axis=0) - 1).max() < 3 / np.sqrt(80)


@pytest.mark.parametrize("kind", KINDS)
def test_cointegration_is_found_whatever_the_units_and_the_effects(kind):
    data = walks()
    test = cointegration(mp.fit("y ~ x + fe(i:j) + fe(t)", data, index=INDEX), kind=kind)
    assert test.pvalue < 1e-3
    moved = data.assign(x=1e-8 * data.x, y=1e8 * (data.y + 9 * np.sin(data.t)))
    other = mp.fit("y ~ x + re(i:j) + fe(t)", moved.sort_index(), index=INDEX)
    assert cointegration(other, kind=kind).statistic == pytest.approx(test.statistic, 1e-8)


def test_many_units_are_standardised_by_normal_sums(monkeypatch):
    result = mp.fit("z ~ x + fe(i:j)", walks(shape=(10, 18, 16)), index=INDEX)
    resampled = cointegration(result, kind="panel_rho").statistic
    monkeypatch.setattr(random_walks, "MOST_RESAMPLED", 0)
    normal = cointegration(result, kind="panel_rho").statistic
    assert normal != resampled and normal == pytest.approx(resampled, abs=0.05)


def test_stationary_series_residuals_and_period_means():
    data = walks()
    assert unit_root(data, "noise", index=INDEX).pvalue < 1e-6
    result = mp.fit("y ~ x + fe(i:j)", data, index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match="only indicative"):
        of_result = unit_root(result)
    own = unit_root(data.assign(e=result.resid).set_index(INDEX), "e")
    assert of_result.statistic == pytest.approx(own.statistic)
    data["less mean"] = data.z - data.groupby("t").z.transform("mean")
    assert unit_root(data, "z + 5 * sin(t)", index=INDEX, demean=True).statistic == pytest.approx(
        unit_root(data, "less mean", index=INDEX).statistic
    )


def test_gaps_short_units_and_constant_ones_are_reported():
    data = walks(ragged=False)
    gap, short, flat = ((data.i == 0) & (data.j == j) for j in range(3))
    spoilt = data.assign(z=data.z.mask(flat, 0.1))[~(gap & (data.t == 3) | short & (data.t > 5))]
    with pytest.warns(mp.MultipanelWarning):
        test = unit_root(spoilt, "z", index=INDEX)
    clean = unit_root(data[~(short | flat | gap & (data.t <= 3))], "z", index=INDEX)
    assert test.statistic == pytest.approx(clean.statistic)
    for words in ("leaves out 3 of", "1 unit with under 8 periods", "1 unit with constant"):
        assert words in " ".join(test.notes)
    spoilt = data.assign(x=data.x.mask(flat, 0.1))
    test = cointegration(mp.fit("y ~ x + fe(i:j)", spoilt, index=INDEX))
    assert "1 unit with constant" in " ".join(test.notes)


def test_refusals():
    data = walks()
    assert "use fewer lags" in unit_root(data, "z", index=INDEX, lags=7).reason
    with pytest.raises(mp.DataError, match="one row for each unit and period"):
        unit_root(data, "z", index=["i", "t"])
    with pytest.raises(mp.OptionError, match="needs to know the unit"):
        unit_root(data, "z")
    with pytest.raises(mp.DataError, match="Did you mean 'noise'"):
        unit_root(data, "noize", index=INDEX)
    with pytest.raises(mp.OptionError, match="the data and a column"):
        unit_root(data, index=INDEX)
    for terms, words in {
        "lag(y) + x": "holds the outcome",
        "x + C(t)": "no integrated series",
        "i + fe(i:j)": "no regressor in levels varies",
        "x + fe(1 + t | i:j)": "has only slopes",
        "lag(y) + x + gmm(y, 2:2)": "without gmm()",
    }.items():
        assert words in cointegration(mp.fit(f"y ~ {terms}", data, index=INDEX)).reason


def dynamic_ols(data, reach, **options):
    terms = f" + lag(diff(x), -{reach}:{reach})" * (reach > 0)
    return mp.fit(f"y ~ x + z{terms} + fe(i:j) + fe(j:t)", data, index=INDEX, **options)


def with_changes(data):
    """Leads and lags by hand, on a panel with gaps."""
    cells = data.set_index(INDEX).x

    def at(shift):
        return cells.reindex(pd.MultiIndex.from_frame(data[INDEX].assign(t=data.t - shift))).values

    return data.assign(**{f"d{k}": at(k) - at(k + 1) for k in (-1, 0, 1)}).dropna()


def hac_meat(influence, rows, lags):
    same = np.equal.outer(*[(rows.i * 99 + rows.j).to_numpy()] * 2)
    weights = np.clip(1 - abs(np.subtract.outer(*[rows.t.to_numpy()] * 2)) / (lags + 1), 0, 1)
    return influence.T @ (same * weights) @ influence


def test_dynamic_ols_and_its_hausman_test_against_dummies():
    data = walks().iloc[15:]
    options = {"cov_type": "newey_west", "cov_kwds": {"maxlags": 3}, "small_sample": "none"}
    longer, shorter = (dynamic_ols(data, q, singletons="keep", **options) for q in (1, 0))
    rows = with_changes(data)
    effects = dummies(rows, "i:j", "j:t")
    full = DenseFit(rows.y, rows[["x", "z", "d-1", "d0", "d1"]], effects)
    assert longer.nobs == len(rows) == len(data) - sum(longer.dropped.values())
    assert_allclose(longer.params, full.params, 1e-8)
    assert_allclose(longer.cov_params(), hac_meat(full.influence, rows, 3), 1e-7)

    plain = DenseFit(rows.y, rows[["x", "z"]], effects)
    gap, moves = full.params[:2] - plain.params, full.influence[:, :2] - plain.influence
    expected = gap @ np.linalg.solve(hac_meat(moves, rows, 3), gap)
    for test in (mp.hausman(longer, shorter), mp.hausman(shorter, longer)):
        assert (test.statistic, test.df) == (pytest.approx(expected, 1e-7), 2)

    variance = full.cov[:2, :2] - plain.cov * (full.ssr / full.df_resid) / (
        plain.ssr / plain.df_resid
    )
    classical = mp.hausman(longer.with_cov("nonrobust"), shorter)
    assert classical.statistic == pytest.approx(gap @ np.linalg.solve(variance, gap), 1e-7)
    assert list(mp.long_run(longer).index) == ["x", "z"]
    assert "regression on x, z, after fe(j:t)" in cointegration(longer).notes[0]
    with pytest.raises(mp.DataError, match="has rows or weights that the other lacks"):
        mp.hausman(longer, dynamic_ols(data[data.i > 0], 0))


def test_leads_and_lags_remove_the_bias_that_the_test_finds():
    data = walks(shape=(20, 20, 16))
    static, one, two = (dynamic_ols(data, reach, cluster="i:j") for reach in range(3))
    assert static.t_test("x = 1").pvalue < 1e-6 and one.t_test("x = 1").pvalue > 0.05
    assert mp.hausman(one, static).pvalue < 1e-6 and mp.hausman(two, one).pvalue > 0.05
