"""Covariances against sums over all pairs of rows, and tests against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DenseFit, dummies, linked, panel

FORMULA = "y ~ x + z + fe(i:j) + fe(j:t)"
INDEX = ["i", "j", "t"]


def fits(design="holed", weights=None):
    data = panel(design, (7, 7, 9)).query("t != 4")
    result = mp.fit(FORMULA, data, index=INDEX, weights=weights, singletons="keep", tol=1e-11)
    return (
        data,
        result,
        DenseFit(data.y, data[["x", "z"]], dummies(data, "i:j", "j:t"), weights and data.w),
    )


@pytest.mark.parametrize("design", ["complete", "holed", "disconnected"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_heteroskedastic(path, design, weights):
    data, result, dense = fits(design, weights)
    free = np.maximum(1 - dense.leverage, 1e-9)
    for kind, inflation in {
        "HC0": 1,
        "HC1": len(data) / dense.df_resid,
        "HC2": 1 / free,
        "HC3": 1 / free**2,
    }.items():
        expected = (dense.influence.T * inflation) @ dense.influence
        assert_allclose(result.with_cov(kind).cov_params(), expected, 1e-7, err_msg=kind)


@pytest.mark.parametrize("clusters", ["i", "i:j", "i + t", "i:j + i:t + j:t", "i + i:j"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_clustered(path, clusters, weights):
    data, result, dense = fits(weights=weights)
    expected = dense.influence.T @ linked(data, *clusters.split(" + ")) @ dense.influence
    found = result.with_cov(cluster=clusters, small_sample="none", cov_kwds={"repair": False})
    assert_allclose(found.cov_params(), expected, 1e-7)


def test_effects_nested_in_clusters_do_not_count():
    data, result, dense = fits()
    n, pairs, cells = len(data), dummies(data, "i:j").shape[1], dummies(data, "j:t").shape[1]
    raw = result.with_cov(cluster="i", small_sample="none")
    for rule, counted in {
        "exact": dense.rank - pairs,
        "fixest": 2 + cells,
        "stata": 2 + cells,
    }.items():
        found = raw.with_cov(small_sample=rule)
        assert_allclose(found.cov_params(), raw.cov_params() * 7 / 6 * (n - 1) / (n - counted))
        assert found.df_resid_inference == 6
        assert rule in str(found.summary()).lower()
    by_j = result.with_cov(cluster="j")
    assert_allclose(
        by_j.cov_params(),
        by_j.with_cov(small_sample="none").cov_params() * 7 / 6 * (n - 1) / (n - 2),
    )


def test_each_rule_counts_three_pair_effects():
    data, formula = panel("complete", (10, 10, 5)), "y ~ x + fe(i:j) + fe(i:t) + fe(j:t)"
    found = {
        rule: mp.fit(formula, data, small_sample=rule).df_resid
        for rule in ("exact", "stata", "fixest")
    }
    assert found == {"exact": 323, "stata": 319, "fixest": 301}


@pytest.mark.parametrize("design", ["holed", "replicated"])
@pytest.mark.parametrize("lags", [0, 2, 50])
def test_kernel_distance_is_time_and_not_rows(path, design, lags):
    data, result, dense = fits(design, "w")
    kernel = np.maximum(1 - np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2)) / (lags + 1), 0)
    for kind, weights in {
        "driscoll_kraay": kernel,
        "newey_west": kernel * linked(data, "i:j"),
    }.items():
        found = result.with_cov(kind, cov_kwds={"maxlags": lags}, small_sample="none")
        assert_allclose(found.cov_params(), dense.influence.T @ weights @ dense.influence, 1e-7)


@pytest.mark.parametrize("kind", ["cluster", "hac-panel", "hac-groupsum"])
def test_statsmodels_spellings(kind):
    data = panel("complete").sort_values(INDEX)
    units = (data.i * 7 + data.j).to_numpy()
    keywords = {
        "cluster": {"groups": units},
        "hac-panel": {"groups": units, "maxlags": 2},
        "hac-groupsum": {"time": data.t.to_numpy(), "maxlags": 2},
    }[kind]
    expected = smf.ols("y ~ x + z", data).fit(cov_type=kind, cov_kwds=keywords)
    assert_allclose(
        mp.fit("y ~ x + z", data, index=INDEX, cov_type=kind, cov_kwds=keywords).bse, expected.bse
    )


def test_multiway_covariance_that_is_not_positive():
    data = pd.DataFrame({"i": [0, 0, 1, 1], "t": [0, 1, 0, 1], "y": [1.0, -1, -1, 1]})
    with pytest.warns(mp.MultipanelWarning, match="not positive semidefinite"):
        result = mp.fit("y ~ 1", data + 1, cluster="i + t")
    assert result.cov_params().iloc[0, 0] == 0
    assert np.isnan(result.pvalues["Intercept"])
    raw = result.with_cov(cluster="i + t", small_sample="none", cov_kwds={"repair": False})
    assert raw.cov_params().iloc[0, 0] == pytest.approx(-0.25)


def test_repair_checks_eigenvalues_and_ignores_units():
    data = panel(shape=(4, 7, 4), seed=3)
    formula = "y ~ x + z + w + f"
    raw = mp.fit(formula, data, cluster="i + t", cov_kwds={"repair": False}).cov_params()
    assert np.linalg.eigvalsh(raw).min() < 0
    repaired, rescaled = (
        mp.fit(formula, d, cluster="i + t") for d in (data, data.assign(x=data.x * 1e6))
    )
    assert np.linalg.eigvalsh(repaired.cov_params()).min() > -1e-12
    assert_allclose(rescaled.tvalues, repaired.tvalues)


def test_too_few_clusters():
    data = panel().assign(two=lambda d: d.i % 2, four=lambda d: d.i % 4, one=1)
    with pytest.warns(mp.MultipanelWarning, match="only 2 clusters"):
        mp.fit("y ~ x", data, cluster="two")
    result = mp.fit("y ~ x + z + w + f + t", data, cluster="four")
    assert np.isnan(result.fvalue)
    assert "not available" in str(result.f_test("x, z, w, f, t"))
    assert result.f_test("x, z, w").df == (3, 3)
    with pytest.raises(mp.DataError, match="single cluster"):
        result.with_cov(cluster="one")


def test_robust_errors_beside_random_effects_cluster_on_them():
    result = mp.fit("y ~ x + re(i:j) + re(j:t)", panel(), cov_type="HC1")
    assert_allclose(result.bse, result.with_cov(cluster="i:j + j:t").bse)
    with pytest.warns(mp.MultipanelWarning, match=r"re\(j:t\) lies inside none"):
        result.with_cov(cluster="i:j")


@pytest.mark.parametrize(
    "restrictions",
    [
        "x = 1",
        "x = -2 * z, Intercept = 0.5",
        ["x = z", "w"],
        np.eye(4)[1:],
        (np.eye(4)[1:3], [1, -0.5]),
    ],
)
def test_restrictions_equal_statsmodels(restrictions):
    data = panel()
    result, peer = mp.fit("y ~ x + z + w", data), smf.ols("y ~ x + z + w", data).fit()
    f, expected = result.f_test(restrictions), peer.f_test(restrictions)
    assert_allclose(
        [f.fvalue, f.pvalue, *f.df],
        [expected.fvalue, expected.pvalue, expected.df_num, expected.df_denom],
    )
    wald, expected = (
        result.wald_test(restrictions),
        peer.wald_test(restrictions, use_f=False, scalar=True),
    )
    assert_allclose([wald.statistic, wald.pvalue], [expected.statistic, expected.pvalue])
    t, expected = result.t_test(restrictions), peer.t_test(restrictions)
    for name in ("statistic", "pvalue", "effect", "sd"):
        assert_allclose(getattr(t, name), np.squeeze(getattr(expected, name)))
    assert_allclose(t.conf_int(), expected.conf_int())


def test_restrictions_with_awkward_or_redundant_terms():
    result = mp.fit("y ~ x + lag(x) + C(f) + x:z", panel(), index=INDEX)
    assert result.t_test("lag(x,1)").statistic == pytest.approx(result.tvalues["lag(x, 1)"])
    assert result.t_test("C(f)[T.2] - x:z = 1e-3").effect == pytest.approx(
        result.params["C(f)[T.2]"] - result.params["x:z"]
    )
    assert result.f_test("x = 1, 2 * x = 2").df[0] == 1
    for text, message in {
        "x = 1, x = 2": "contradicts",
        "xx = 1": "Did you mean 'x'",
        "x * x = 1": "linear",
    }.items():
        with pytest.raises(mp.OptionError, match=message):
            result.f_test(text)


def test_errors_that_crossed_effects_swamp_are_warned_of():
    (i, j), warned = np.indices((30, 30)).reshape(2, -1), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, error = rng.standard_normal((2, 900))
        y = x + rng.normal(0, 2, 30)[i] + rng.normal(0, 2, 30)[j] + error
        result = mp.fit("y ~ x + re(i) + re(j)", {"i": i, "j": j, "x": x, "y": y})
        robust = result.with_cov("cluster")
        warned.append(any("of the nonrobust one" in note for note in robust.notes))
        assert warned[-1] == (robust.bse / result.bse < 0.7).any()
    assert 0 < sum(warned) < 12
