"""The spatial estimators against their dense twins."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.spatial import filters, probes
from tests.estimators.spatial.twins import (
    DESIGNS,
    LINKS,
    WEIGHTS,
    Dense,
    dense_weights,
    fit,
    flows,
    point_of,
)
from tests.support import annihilator, dummies

# Terms, options, the columns of the lags and of the errors, fixed and random groupings.
MODELS = {
    "lag": ("slag(y, Wo) + fe(i:j) + fe(j:t)", {}, "i", "", ("i:j", "j:t"), ()),
    "two lags": ("slag(y, Wo) + slag(y, Wd) + fe(i:j) + fe(t)", {}, "ij", "", ("i:j", "t"), ()),
    "error": ("serr(Wd) + fe(i:j) + fe(i:t)", {}, "", "j", ("i:j", "i:t"), ()),
    "nested": ("slag(y, Wo) + serr(Wd) + re(i/j)", {}, "i", "j", (), ("i", "i:j")),
    "mixed": ("slag(y, Wo) + serr(Wd) + fe(j:t) + re(i:j)", {}, "i", "j", ("j:t",), ("i:j",)),
    "outside": (
        "serr(Wd) + fe(t) + re(i:j)",
        {"re_position": "outside"},
        "",
        "j",
        ("t",),
        ("i:j",),
    ),
    "average": ('serr(Wd, kind="ma") + fe(j) + re(i:t)', {}, "", "j", ("j",), ("i:t",)),
    "crossed": ("slag(y, Wo) + fe(t) + re(i:j) + re(j:t)", {}, "i", "", ("t",), ("i:j", "j:t")),
}


def both(name, data, **more):
    terms, options, lags, errors, fixed, random = MODELS[name]
    matrices = ([dense_weights(data, on) for on in own] for own in (lags, errors))
    dense = Dense(data, *matrices, fixed, random, "ma" in terms, bool(options))
    return fit(terms, data, **options, **more), dense


def assert_solves(result, dense, adjust=True):
    point = point_of(result)
    scores = dense.scores(point, adjust)
    assert result.converged
    assert_allclose(np.where(point == 0, scores.clip(min=0), scores), 0, atol=2e-6)
    p, slopes, e = dense.profile(point)
    assert_allclose(result.params[: len(slopes)], slopes, 1e-7)
    assert_allclose(result.scale, e @ p @ e / (dense.basis.shape[1] if adjust else dense.n), 1e-8)
    assert_allclose(result.llf, dense.log_likelihood(point), 1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_ml_solves_the_centred_scores(design, name):
    assert_solves(*both(name, flows(design)))


@pytest.mark.parametrize("name", ["two lags", "mixed", "outside", "average"])
def test_unadjusted_ml_and_its_observed_information(name):
    result, dense = both(name, flows(), adjust=False)
    assert_solves(result, dense, adjust=False)
    point = point_of(result)
    steps = 1e-4 * np.eye(len(point))
    hessian = [
        (dense.scores(point + s, False) - dense.scores(point - s, False)) / 2e-4 for s in steps
    ]
    count = len(result.params) - 2
    assert_allclose(result.bse[2:] ** 2, np.linalg.inv(-np.array(hessian)).diagonal()[:count], 1e-4)


@pytest.mark.parametrize("name", ["two lags", "mixed", "outside", "average"])
def test_expected_information(name):
    result, dense = both(name, flows(), cov_kwds={"form": "expected"})
    expected, size = np.linalg.inv(dense.information(point_of(result))), len(result.params)
    assert_allclose(result.cov_params(), expected[:size, :size], 1e-6, 1e-10)


def test_origin_destination_product_and_coefficients_by_period():
    data = flows("no_self_flow")
    wo, wd = dense_weights(data, "i"), dense_weights(data, "j")
    result = fit("slag(y, Wo) + slag(slag(y, Wd), Wo) + fe(i:j)", data)
    assert_solves(result, Dense(data, [wo, wo @ wd], [], ("i:j",)))
    result = fit("slag(y, Wo) + re(i/j)", data, spatial_by="t")
    assert list(result.params.index[3:]) == [f"slag(y, Wo)[{t}]" for t in range(4)]
    by_period = [wo * (data.t == t).to_numpy()[:, None] for t in range(4)]
    assert_solves(result, Dense(data, by_period, [], (), ("i", "i:j")))


def test_fixed_slopes_offsets_and_dropped_regressors():
    data = flows().eval("flat = i + j")
    result = fit("flat + slag(y, Wo) + serr(Wd) + fe(i:j) + fe(0 + w | t) + offset(2 * z)", data)
    assert np.isnan(result.params["flat"])
    dense = Dense(data, [dense_weights(data, "i")], [dense_weights(data, "j")], ("i:j",))
    off = annihilator(np.hstack([dense.d, dummies(data, "t") * data[["w"]].to_numpy()]))
    dense.basis = np.linalg.svd(off)[0][:, : round(np.trace(off))]
    assert_allclose(dense.scores(point_of(result)), 0, atol=2e-6)
    assert_allclose(result.params[:2] + np.array([0, 2]), dense.profile(point_of(result))[1], 1e-7)


@pytest.mark.parametrize("name", ["two lags", "mixed", "outside"])
def test_the_routes_for_large_data(name, monkeypatch):
    """Iterative solves and random probes, which the result owns up to."""
    data = flows()
    exact = both(name, data)[0]
    monkeypatch.setattr(probes, "EXACT_CELLS", 0)
    monkeypatch.setattr(probes, "MOST_RANDOM", 24)
    monkeypatch.setattr(filters, "MOST_ENTRIES", 0)
    result = both(name, data)[0]
    share = result.details.simulation_error
    # Each of three sets of 24 probes adds at most 1/24 of the sampling variance.
    assert (
        result.converged and 0 < share**2 < 3 / 24 and any("simulated" in n for n in result.notes)
    )
    assert (abs(result.params - exact.params) < 3 * share * exact.bse).all()
    if name == "two lags":
        assert_allclose(
            both(name, data.sample(frac=1, random_state=0))[0].params, result.params, 1e-6
        )


def test_sparse_factors_agree_with_eigenvalues(monkeypatch):
    data = flows("complete")
    expected = both("nested", data)[0]
    monkeypatch.setattr(filters.Filter, "_eigenvalues", None)
    result = both("nested", data)[0]
    assert_allclose(
        [*result.params, *result.bse, result.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-6,
    )


@pytest.mark.parametrize("name", ["lag", "two lags", "nested", "mixed", "crossed"])
@pytest.mark.parametrize("design", DESIGNS)
def test_two_stage_least_squares(design, name):
    result, dense = both(name, flows(design), method="2sls")
    params, bread, _, _ = dense.two_stage(point_of(result))
    size = len(params)
    assert_allclose(result.params[:size], params, 1e-7)
    assert_allclose(result.cov_params().iloc[:size, :size], result.scale * bread, 1e-6, 1e-12)


@pytest.mark.parametrize("kind", ["ar", "ma"])
@pytest.mark.parametrize(
    ("design", "random", "steps"),
    [
        *((d, ("i", "i:j"), 1) for d in DESIGNS),
        ("holed", ("i:j", "i:t"), 1),
        ("holed", ("i:j",), 2),
    ],
)
def test_moments(design, random, steps, kind):
    data, effects = flows(design), " + ".join(f"re({g})" for g in random)
    result = fit(
        f'slag(y, Wo) + serr(Wd, kind="{kind}") + {effects}', data, method="gm", steps=steps
    )
    dense = Dense(
        data, [dense_weights(data, "i")], [dense_weights(data, "j")], (), random, kind == "ma"
    )
    lam, residual, *others = dense.moments(steps == 2)
    assert_allclose(result.params["serr"], lam, atol=1e-6)
    assert_allclose(result.variance_components, [*np.clip(others, 0, None), residual], 1e-5)


def test_robust_errors_and_other_endogenous_regressors():
    data = flows().eval("q = w + sin(3 * x)")
    result = fit("slag(y, Wo) + [w ~ q] + fe(i:j)", data, cluster="i:j", singletons="keep")
    lags = " + ".join(f"slag({v}, Wo) + slag(slag({v}, Wo), Wo)" for v in "xzq")
    expected = fit(
        f"[slag(y, Wo) + w ~ q + {lags}] + fe(i:j)", data, cluster="i:j", singletons="keep"
    )
    assert result.method == "2sls"
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-8)
    classical = result.with_cov("nonrobust"), expected.with_cov("nonrobust")
    assert_allclose(*(mp.diagnostics.weak_iv(r, "w").statistic for r in classical), 1e-8)
    assert_allclose(mp.impacts(result), mp.impacts(expected), 1e-6)


def test_best_instruments():
    data = flows()
    first, dense = both("lag", data, method="2sls")
    w, a = dense.lags[0], dense.matrices(point_of(first))[0]
    data["best"] = w @ np.linalg.solve(a, a @ dense.y - first.resid.to_numpy())
    expected = fit("[slag(y, Wo) ~ best] + fe(i:j) + fe(j:t)", data, singletons="keep")
    assert_allclose(
        both("lag", data, method="2sls", best_instruments=True)[0].params, expected.params
    )


@pytest.mark.parametrize("name", ["lag", "nested", "mixed", "outside", "average"])
def test_prediction_is_the_conditional_mean_of_a_new_period(name):
    data = flows()
    result, dense = both(name, data)
    point = point_of(result)
    a, (p, _, e) = dense.matrices(point)[0], dense.profile(point)
    noise = dense.matrices(np.append(point[: len(point) - len(dense.z)], [0] * len(dense.z)))[1]
    assert_allclose(result.resid, noise @ p @ e, atol=1e-7)
    expected = np.linalg.solve(a, a @ dense.y - noise @ p @ e)
    for own in (result, pickle.loads(pickle.dumps(result.without_data()))):
        assert_allclose(own.predict(data.drop(columns="y")), expected, atol=1e-7)


def test_impacts_and_their_errors():
    data = flows()
    result = fit("slag(x, Wd) + slag(y, Wo) + slag(y, Wd) + fe(i:j)", data)
    wo, wd, eye = dense_weights(data, "i"), dense_weights(data, "j"), np.eye(len(data))

    def of_x(b):
        effects = np.linalg.solve(eye - b[3] * wo - b[4] * wd, b[0] * eye + b[2] * wd) / len(data)
        return np.array([np.trace(effects), effects.sum() - np.trace(effects), effects.sum()])

    b, table, kinds = result.params.to_numpy(), mp.impacts(result), ["direct", "indirect", "total"]
    gradients = np.array([(of_x(b + s) - of_x(b - s)) / 2e-6 for s in 1e-6 * np.eye(5)])
    assert list(table.index) == ["x", "z"]
    assert_allclose(table.loc["x", kinds], of_x(b), 1e-9)
    variances = np.diag(gradients.T @ result.cov_params().to_numpy() @ gradients)
    assert_allclose(table.loc["x", [f"{k}_std_error" for k in kinds]] ** 2, variances, 1e-6)


def test_hausman_tests_the_means_at_the_variances_of_the_fit():
    data = flows()
    result = fit("slag(y, Wo) + re(i:j)", data)
    dense = Dense(data, [dense_weights(data, "i")], [], (), ("i:j",))
    means = data.groupby(["i", "j"])[["x", "z"]].transform("mean").to_numpy()
    p, _, e = dense.profile(point_of(result))
    score = means.T @ p @ e / result.scale
    off = (p - p @ dense.x @ np.linalg.solve(dense.x.T @ p @ dense.x, dense.x.T @ p)) / result.scale
    cross = means.T @ off @ dense.lags[0] @ dense.y * result.bse["slag(y, Wo)"]
    variance = means.T @ off @ means - np.outer(cross, cross)
    assert_allclose(result.hausman().statistic, score @ np.linalg.solve(variance, score), 1e-6)
    assert not result.hausman(robust=True).applies
    result, dense.x = fit("slag(y, Wo) + re(i:j)", data, method="2sls"), np.hstack([means, dense.x])
    params, bread, _, _ = dense.two_stage(point_of(result))
    expected = params[:2] @ np.linalg.solve(bread[:2, :2], params[:2]) / result.scale
    assert_allclose(result.hausman().statistic, expected, 1e-7)


def test_dynamic_gmm_instruments_the_lag():
    data = flows("complete")
    data["wy"] = dense_weights(data, "i") @ data.y
    result = fit("lag(y) + slag(y, Wo) + fe(i:j)", data, method="difference_gmm")
    expected = fit("lag(y) + wy + gmm(y, 2:) + gmm(wy, 2:) + fe(i:j)", data)
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-8)
    with pytest.warns(mp.MultipanelWarning, match="same period's impacts"):
        assert list(mp.impacts(result).index) == ["x", "z"]
    with pytest.raises(mp.UnsupportedError):
        mp.long_run(result)


def test_eigenfilter_is_forward_selection():
    data = flows("no_self_flow")
    one, other = (w.eigenvectors(2) for w in WEIGHTS.values())
    data["y"] += 3 * data.i.map(one.e2) * data.j.map(other.e1)
    result = fit("fe(i:t) + fe(j:t)", data)
    chosen = mp.eigenfilter(result, count=2)
    assert chosen.columns[0] == "Wo_e2_Wd_e1" and all(name.count("_") == 3 for name in chosen)
    assert_allclose(chosen.iloc[:, 0], data.i.map(one.e2) * data.j.map(other.e1))
    assert fit(" + ".join([*chosen, "fe(i:t) + fe(j:t)"]), data.join(chosen)).bic < result.bic


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("slag(y, Wo) + fe(i)", {"method": "within"}, r"cannot take slag\(\) of the outcome"),
        ("exp(slag(y, Wo) / 9)", {"method": "ols"}, "cannot take slag"),
        ("slag(y, Wo)", {"family": "poisson"}, "No method"),
        ("slag(y, Wo):w", {}, "no plain spatial lag"),
        ("[w ~ slag(y, Wo)]", {}, "no plain spatial lag"),
        ("slag(y)", {}, "several weights"),
        ("slag(y, W)", {}, "no weights called 'W'"),
        ("serr()", {"spatial": None}, "need weights"),
        ('serr(Wo) + serr(Wd, kind="ma")', {}, "of one kind"),
        ("slag(y, Wo)", {"cluster": "i"}, "method='2sls'"),
        (
            "slag(y, Wo)",
            {"method": "2sls", "cov_type": "bootstrap", "cluster": "i"},
            "not available",
        ),
        ("slag(y, Wo) + fe(i:j) + re(f)", {"spatial_by": "x"}, "coarser grouping"),
        ("serr(Wd) + fe(i:j)", {"method": "gm", "steps": 2}, "centred scores"),
        ("fe(i)", {"cov_kwds": {"form": "expected"}}, "for spatial fits"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        fit(terms, flows(), **options)


def test_what_results_refuse():
    result = fit("slag(y, Wo) + fe(i:j)", flows())
    calls = [
        result.get_margeff,
        lambda: mp.counterfactual(result, flows(), elasticity=-4),
        lambda: result.effects("i:j", constraint="sum"),
    ]
    for call in [*calls, lambda: result.predict(effects=False)]:
        with pytest.raises(mp.UnsupportedError):
            call()
    applies, kinds = (
        mp.diagnose(result).applies,
        ["joint", "lag", "error", "robust_lag", "robust_error"],
    )
    assert list(applies.index[applies]) == ["all slopes", *(f"spatial: {kind}" for kind in kinds)]
    assert (
        "adjusted" in mp.diagnostics.lr(result, fit("fe(i:j)", flows(), singletons="keep")).reason
    )


def test_likelihood_ratio():
    data = flows()
    small, full = fit("re(i:j)", data, method="ml"), fit("serr(Wd) + re(i:j)", data)
    test = mp.diagnostics.lr(full, small)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (full.llf - small.llf)))
    assert mp.diagnostics.lr(fit("slag(y, Wo)", data), fit("1", data)).df == 1


def test_likelihood_ratio_needs_the_same_weights_and_options():
    data = flows()
    swapped = {"Wo": WEIGHTS["Wd"], "Wd": WEIGHTS["Wo"]}
    for term in ("slag(y, Wo)", "slag(x, Wo)", "serr(Wd)"):
        full, other = fit(f"{term} + w", data), fit(term, data, spatial=swapped)
        assert mp.diagnostics.lr(full, fit(term, data)).df == 1
        for compare in (mp.diagnostics.lr, mp.hausman):
            with pytest.raises(mp.DataError, match="different spatial weights"):
                compare(full, other)
    outside = fit("serr(Wd) + re(i:j)", data, re_position="outside")
    assert "nested" in mp.diagnostics.lr(fit("serr(Wd) + re(i:j) + w", data), outside).reason
    for term in ("slag(y, Wo)", "serr(Wd)"):
        by_period = fit(term, data, spatial_by="t")
        assert mp.diagnostics.lr(by_period, fit(term, data)).df == 3
        assert "nested" in mp.diagnostics.lr(by_period, fit(term, data, spatial_by="i")).reason


def test_a_prediction_says_when_it_lacks_neighbours():
    data = flows("complete")
    result, short = fit("slag(y, Wo)", data), fit("slag(y, Wo)", data.query("i > 0"))
    with pytest.warns(mp.MultipanelWarning, match="lack 1 label of i"):
        result.predict(data.query("i > 0"))
    assert "lack 1 label of i" in " ".join(short.notes)
    with warnings.catch_warnings(action="error"):
        result.predict(data.query("t == 1"))
        short.predict(data.query("i > 0"))


def test_aggregate_lags_on_the_full_grid():
    data = flows()
    full = mp.complete(data, ["i", "j", "t"])
    for name in "xy":
        full[f"{name}_total"] = full.groupby(["i", "t"])[name].transform("sum")
        totals = data.pivot_table(name, "i", "t", "sum").to_numpy()
        data[f"{name}_lag"] = (LINKS["i"] @ totals / LINKS["i"].sum(1)[:, None])[data.i, data.t]
    found = fit("[slag(y_total, Wo) ~ slag(x_total, Wo)]", full)
    assert_allclose(found.params, fit("[y_lag ~ x_lag]", data).params, 1e-9)


def test_equal_weights_are_not_identified_beside_time_effects():
    equal = mp.Weights(pd.DataFrame(1 - np.eye(6)), on="i")
    for term in ("slag(y)", "serr()"):
        for options in ({}, {"method": "gm"}, {"adjust": False}):
            with pytest.raises(mp.IdentificationError):
                fit(f"{term} + fe(j:t)", flows("complete"), spatial=equal, **options)


def test_an_estimate_at_the_edge_says_so():
    data = flows("complete")
    blocks = mp.Weights(pd.DataFrame(np.kron(np.eye(2), 1 - np.eye(3))), on="j")
    with pytest.warns(mp.MultipanelWarning, match="edge of the region"):
        assert not fit(
            "serr() + fe(i:j)", data.eval("y = y + 1e7 * sin(i * t)"), spatial=blocks
        ).converged


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(mp.MultipanelWarning, match="did not converge"):
        assert not fit("slag(y, Wo) + re(i:j)", flows(), maxiter=1).converged


def test_a_lag_coefficient_for_each_origin_maximises_the_likelihood():
    data = flows()
    result, w = fit("slag(y, Wo)", data, spatial_by="i"), dense_weights(data, "i")
    x = np.column_stack([np.ones(len(w)), data.x, data.z])

    def likelihood(rho):
        a = np.eye(len(w)) - rho[data.i, None] * w
        ssr = np.linalg.lstsq(x, a @ data.y)[1][0]
        return np.linalg.slogdet(a)[1] - len(w) / 2 * np.log(ssr)

    rho = result.params.to_numpy()[3:]
    scores = [(likelihood(rho + h) - likelihood(rho - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_allclose(scores, 0, atol=1e-5)


def test_impacts_say_when_terms_share_a_column():
    data = flows("complete")
    for terms in ("I(x**2)", "x:z", "slag(I(x**2), Wo)"):
        with pytest.warns(mp.MultipanelWarning, match="both depend on x"):
            mp.impacts(fit(f"slag(y, Wo) + {terms}", data))
    result = fit("slag(y, Wo) + slag(x, Wo) + lag(x) + rev(x) + C(j)", data)
    with warnings.catch_warnings(action="error"):
        mp.impacts(result)
