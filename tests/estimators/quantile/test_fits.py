"""The quantile estimators against quantreg and against their dense twins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from multipanel.estimators.quantile import methods, programme
from tests.estimators.quantile import twins
from tests.support import DESIGNS, codes, dummies, panel, real_data, reference_cases

INDEX = ["i", "j", "t"]
PANELS = [pytest.param((name, (6, 6, 6), ("i:j", "i:t", "j:t")), id=name) for name in DESIGNS]
PANELS.append(pytest.param(("holed", (4, 4, 4, 5), ("i:j:s", "i:t", "t:s")), id="four"))


def formula(*groupings):
    return " + ".join(["y ~ x + z", *(f"fe({g})" for g in groupings)])


def arrays(data, *groupings):
    return data.y.to_numpy(), data[["x", "z"]].to_numpy(), dummies(data, *groupings)


@pytest.mark.parametrize("case", reference_cases("quantile"))
def test_quantreg(case):
    data = real_data(case["data"])
    data = data.query(case["sample"]) if "sample" in case else data
    method = "canay" if "canay" in case["id"] else "exact"
    results = mp.fit(case["formula"], data, method, quantile=[0.25, 0.5, 0.75])
    for result, theirs in zip(results, case["results"]["quantiles"].values(), strict=True):
        assert result.converged and result.nobs == case["results"]["nobs"]
        assert result.details.objective == pytest.approx(theirs["objective"], 1e-8)
        if not theirs["solvers_agree"]:
            continue
        names = [name.replace(" ", "") for name in result.params.index]
        assert_allclose(result.params, [theirs["coef"][name] for name in names], case["rtol"])
        errors, rtol = theirs["se"]["ker"], case["rtol"]
        if "ker_interior_point" in theirs["se"]:
            # The slopes are unique but the effects are not, and the errors rest on the residuals.
            # Those of quantreg's own two solvers differ by up to 8e-3.
            errors, rtol = theirs["se"]["ker_interior_point"], 1e-3
        assert_allclose(result.bse, [errors[name] for name in names], rtol)


def test_grunfeld():
    """rq(inv ~ value + capital + factor(firm), tau), quantreg 5.94."""
    model = mp.model(
        "inv ~ value + capital + fe(firm)", real_data("grunfeld"), quantile=[0.25, 0.75]
    )
    found = [[*r.params, r.details.objective] for r in model.fit()]
    expected = [[0.0570581, 0.1985913, 2157.20463], [0.1015665, 0.2418238, 2432.29406]]
    assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize("design", PANELS)
def test_exact_fit_and_its_sandwich(design):
    data, tau = panel(*design[:2]), 0.3
    result = mp.fit(formula(*design[2]), data, quantile=tau, singletons="keep")
    y, x, effects = arrays(data, *design[2])
    params, objective = twins.programme(y, np.hstack([x, effects]), tau)
    assert result.method == "exact" and result.converged
    assert result.details.objective == pytest.approx(objective, 1e-9)
    assert_allclose(result.params, params[:2], 1e-6)
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)
    u = result.resid.to_numpy()
    lever = twins.levers(twins.full_rank(x, effects), u, twins.bandwidth(u, tau))[:, :2]
    assert_allclose(result.cov_params(), tau * (1 - tau) * lever.T @ lever, 1e-6)


@pytest.mark.parametrize("design", PANELS)
def test_smoothed_fits(design):
    data, tau, h = panel(*design[:2]), 0.7, 0.8
    y, x, effects = arrays(data, *design[2])
    full, start = twins.full_rank(x, effects), None
    for method in ("smooth", "horowitz"):
        options = {"quantile": tau, "bandwidth": h, "singletons": "keep", "tol": 1e-12}
        result = mp.fit(formula(*design[2]), data, method, **options)
        expected = twins.smoothed(y, full, tau, h, start)
        assert result.converged
        assert_allclose(result.params, expected[:2], 1e-6)
        start = expected


def test_conjugate_gradients_give_the_same(monkeypatch, path):
    data, text = panel(shape=(9, 9, 9)), formula("i:j", "i:t", "j:t")
    expected = mp.fit(text, data, quantile=0.4, bandwidth=0.3)
    for module in (programme, methods):
        monkeypatch.setattr(module, "DENSE_AT_ONCE", 0)
    result = mp.fit(text, data, quantile=0.4, bandwidth=0.3)
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-4)
    model = mp.model(text, data, quantile=0.4)
    assert model.fit().method == model.methods[0] == "smooth"
    assert "smooth: Smoothed" in model.explain()


@pytest.mark.parametrize("kind", ["tied", "heavy", "outlier", "zeros"])
def test_hard_outcomes_reach_the_optimum(kind):
    data, rng = panel(), np.random.default_rng(1)
    data["y"] = {
        "tied": data.y.round(),
        "heavy": data.y + rng.standard_cauchy(len(data)) ** 3,
        "outlier": data.y.mask(data.index == 0, 1e7),
        "zeros": data.y.clip(lower=data.y.quantile(0.7)),
    }[kind]
    y, x, effects = arrays(data, "i:j", "t")
    for tau in (1e-4, 0.02, 0.5, 0.9):
        result = mp.fit(formula("i:j", "t"), data, quantile=tau)
        expected = twins.programme(y, np.hstack([x, effects]), tau)[1]
        assert result.converged and result.details.objective == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("method", ["exact", "smooth"])
def test_an_outliers_size_does_not_matter(method):
    data = panel(shape=(12, 12, 8))
    near, far = (
        mp.fit(
            formula("i", "t"), data.assign(y=data.y.mask(data.index == 0, y)), method, quantile=0.4
        )
        for y in (1e2, 1e8)
    )
    assert near.converged and far.converged
    assert_allclose(far.params, near.params, 1e-6 if method == "exact" else 0.02)


def test_weights_slopes_and_offsets():
    data = panel()
    result = mp.fit(
        "y ~ x + offset(2 * f) + fe(1 + z | i) + fe(t)", data, quantile=0.6, weights="w"
    )
    own = dummies(data, "i")
    design = np.column_stack([data.x, own, own * data.z.to_numpy()[:, None], dummies(data, "t")])
    params, objective = twins.programme(data.y - 2 * data.f, design, 0.6, data.w.to_numpy())
    assert_allclose([result.params.x, result.details.objective], [params[0], objective], 1e-8)
    assert_allclose(result.predict(data), data.y - result.resid, atol=1e-9)


def test_identities():
    data, text = panel(), formula("i:j", "t")
    exact = mp.fit(text, data, quantile=0.3)
    mirrored = mp.fit(text, data.assign(y=3 * data.t**2 - data.y), quantile=0.7)
    assert_allclose(mirrored.params, -exact.params, 1e-8)
    assert_allclose(mp.fit(text, data, quantile=0.3, bandwidth=1e-4).params, exact.params, 1e-3)
    assert_allclose(mp.fit(text, data, quantile=0.3, penalty=0).params, exact.params)
    pooled = mp.fit(formula(), data, quantile=0.3)
    assert_allclose(mp.fit(text, data, quantile=0.3, penalty=1e3).params, pooled.params, 1e-7)
    alone = mp.fit("y ~ 1", data, quantile=0.33).params.item()
    assert alone == pytest.approx(np.quantile(data.y, 0.33, method="inverted_cdf"))
    assert mp.fit("y ~ fe(i)", data, quantile=0.33).resid.groupby(data.i).min().max() < 0


@pytest.mark.parametrize("design", PANELS)
@pytest.mark.parametrize("penalty", [0.0, 0.37])
@pytest.mark.parametrize("n_shared", [0, 1, 3])
def test_shared_and_penalised_effects(design, penalty, n_shared):
    data, groupings, taus = panel(*design[:2]), design[2], [0.3, 0.8]
    y, x, _ = arrays(data)
    options = {"penalty": {groupings[0]: penalty}, "singletons": "keep"}
    options |= {"shared_effects": " + ".join(groupings[:n_shared])} if n_shared else {}
    results = mp.fit(formula(*groupings), data, quantile=taus, **options)
    blocks = [np.kron(np.eye(2), np.column_stack([x, np.ones(len(y))]))]
    for at, grouping in enumerate(groupings):
        blocks.append(
            np.kron(np.ones((2, 1)) if at < n_shared else np.eye(2), dummies(data, grouping))
        )
    costs = np.zeros(sum(block.shape[1] for block in blocks))
    costs[6 : 6 + blocks[1].shape[1]] = penalty * (2 if n_shared else 1)
    stacked = np.tile(y, 2), np.hstack(blocks), np.repeat(taus, len(y))
    expected = twins.programme(*stacked, 1.0, costs)[1]
    found = sum(
        r.details.objective + penalty * r.effects(groupings[0]).abs().sum() for r in results
    )
    assert found == pytest.approx(expected, 1e-8) and all(r.converged for r in results)
    assert_allclose(results[1].predict(data), results[1].fittedvalues, atol=1e-8)


@pytest.mark.parametrize("design", PANELS)
def test_canay(design):
    data = panel(*design[:2])
    y, x, effects = arrays(data, *design[2])
    first = effects @ np.linalg.lstsq(np.hstack([x, effects]), y, rcond=1e-10)[0][2:]
    params, objective = twins.programme(y - first, np.column_stack([x, np.ones(len(y))]), 0.33)
    with pytest.warns(mp.MultipanelWarning, match="first-step effects as known"):
        result = mp.fit(formula(*design[2]), data, "canay", quantile=0.33, singletons="keep")
    assert_allclose([*result.params, result.details.objective], [*params[:2], objective], 1e-7)
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("design", PANELS)
def test_minimum_distance(design):
    data, tau = panel(*design[:2]), 0.41
    data.loc[data.index[:3], "t"] = 99
    precision, total = 0, 0
    for _, level in data[data.t < 99].groupby("t"):
        x = np.column_stack([level.x, level.z, np.ones(len(level))])
        params = twins.programme(level.y, x, tau)[0]
        u = level.y.to_numpy() - x @ params
        lever = twins.levers(x, u, twins.bandwidth(u, tau))[:, :2]
        own = np.linalg.inv(tau * (1 - tau) * lever.T @ lever)
        precision, total = precision + own, total + own @ params[:2]
    result = mp.fit(formula("t"), data, "minimum_distance", quantile=[0.6, tau])[1]
    assert_allclose(result.params, np.linalg.solve(precision, total), 1e-6)
    assert_allclose(result.cov_params(), np.linalg.inv(precision), 1e-6)
    assert result.dropped == {methods.SHORT_LEVEL: 3} and len(result.resid) == len(data) - 3


@pytest.mark.parametrize("design", PANELS[:4])
@pytest.mark.parametrize("lags", [0, 2])
def test_analytic_correction(design, lags):
    data, groupings = panel(*design[:2]), ("i:j", "t")
    options = {"quantile": 0.7, "index": INDEX, "singletons": "keep"}
    plain = mp.fit(formula(*groupings), data, **options)
    options |= {"bias_correction": "analytic", "bias_lags": lags}
    result = mp.fit(formula(*groupings), data, **options)
    _, x, effects = arrays(data, *groupings)
    groups = [codes(data, g) for g in groupings]
    bias = twins.analytic_bias(data, x, plain.resid.to_numpy(), 0.7, groups, effects, lags)
    assert_allclose(plain.params - result.params, bias, 1e-6)
    assert_allclose(list(result.details.bias.values()), bias, 1e-6)


@pytest.mark.parametrize("periods", [8, 10])
def test_an_outlier_does_not_move_the_analytic_correction(periods):
    # With 8 rows, the effect at 0.75 may lie anywhere between a level's sixth and seventh.
    data, found = panel("complete", (8, 8, periods)), []
    is_far = (data.i == 0) & (data.j == 0) & (data.t < 2)
    for size in (1e2, 1e6):
        moved = data.assign(y=data.y + size * is_far)
        result = mp.fit(formula("i:j"), moved, quantile=0.75, bias_correction="analytic")
        found.append(np.array(list(result.details.bias.values())))
        assert (np.abs(found[-1]) < result.bse).all()
    assert_allclose(*found, atol=0.01)


def test_jackknife_halves_each_level_in_time():
    data, options = panel(shape=(5, 5, 13)), {"quantile": 0.7, "bandwidth": 0.5, "tol": 1e-12}
    by_pair = data.groupby(["i", "j"]).t
    place, size = by_pair.rank() - 1, by_pair.transform("size")
    cuts = [place < size // 2, place < (size + 1) // 2]
    whole, *halves = (
        mp.fit(formula("i:j"), part, **options).params
        for part in [data, *(data[side] for cut in cuts for side in (cut, ~cut))]
    )
    result = mp.fit(formula("i:j"), data, index=INDEX, bias_correction="jackknife", **options)
    assert_allclose(result.params, 2 * whole - sum(halves) / 4, 1e-6)


@pytest.mark.parametrize(("groupings", "share"), [(("i:j", "i:t", "j:t"), 1), ("ijt", 0.5)])
def test_jackknife_halves_every_index(groupings, share):
    data, options = panel("complete", (8, 8, 8)), {"quantile": 0.7, "bandwidth": 0.5, "tol": 1e-12}
    rng, text = np.random.default_rng(3), formula(*groupings)
    cuts = [rng.permutation(8)[data.i] < 4, rng.permutation(8)[data.j] < 4, data.t < 4]
    whole = mp.fit(text, data, **options).params
    gaps = [whole - mp.fit(text, data[s], **options).params for cut in cuts for s in (cut, ~cut)]
    result = mp.fit(text, data, index=INDEX, bias_correction="jackknife", rng=3, **options)
    assert_allclose(result.params, whole + share * sum(gaps) / 2, 1e-6)


def test_random_and_correlated_random_effects():
    data = panel(shape=(9, 9, 6))
    result = mp.fit("y ~ x + z + re(i) + re(j)", data, quantile=0.4)
    pooled = mp.fit("y ~ x + z", data, quantile=0.4, cluster="i + j")
    pd.testing.assert_frame_equal(result.tidy(), pooled.tidy())
    means = data.groupby(["i", "j"])[["x", "z"]].transform("mean") - data[["x", "z"]].mean()
    wide = data.assign(a=means.x, b=means.z)
    expected = mp.fit("y ~ x + z + a + b", wide, quantile=0.4, cluster="i:j")
    result = mp.fit("y ~ x + z + re(i:j)", data, quantile=0.4, mundlak=True)
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-6)
    test = result.details.mundlak_test
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected.wald_test("a, b").statistic, 2))
    assert_allclose(result.predict(data), expected.fittedvalues, atol=1e-8)
