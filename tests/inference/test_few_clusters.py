"""CR2, CR3 and the bootstraps against dense twins, refits and clubSandwich."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from multipanel.effects import absorber
from multipanel.inference import adjustment, cluster_moments
from tests.inference.twins import DenseClusters
from tests.support import dummies, panel, real_data

INDEX = ["i", "j", "t"]
WILD = {"method": "wild", "weights": "rademacher"}
MODELS = {
    "pooled": ([], {}, "i", None),
    "nested": (["i:j"], {}, "i", "w"),
    "crossed": (["j", "t"], {}, "i", None),
    "both": (["i:j", "t"], {}, "i", "w"),
    "three-way": (["i:j", "i:t", "j:t"], {}, "i", None),
    "pairs": (["i:j", "i:t", "j:t"], {}, "i:j", "w"),
    "random": ([], {"i": 0.5, "i:j": 2.0}, "i", "w"),
    "mixed": (["t"], {"i:j": 2.0, "i:t": 0.0}, "i", None),
    "crossed random": (["i:t"], {"i:j": 2.0, "j:t": 0.7}, "i", "w"),
}


def fits(name, design="holed", **options):
    fixed, random, cluster, weights = MODELS[name]
    data = panel(design, (7, 6, 5))
    terms = [*(f"fe({g})" for g in fixed), *(f"re({g})" for g in random)]
    variances = {**random, "residual": 1.3}
    options |= {"variances": variances} if random else {}
    result = mp.fit(
        " + ".join(["y ~ x + z", *terms]),
        data,
        cluster=cluster,
        weights=weights,
        singletons="keep",
        tol=1e-12,
        **options,
    )
    x = data.assign(Intercept=1.0)[result.params.index].to_numpy()
    return result, DenseClusters(data, x, dummies(data, *fixed), cluster, weights, variances)


def assert_cr2(result, dense):
    assert_allclose(result.cov_params(), dense.cov(0.5), 1e-7)
    df = np.array([dense.wishart_df(row) for row in dense.rows])
    assert_allclose(result.tidy().df, df, 1e-7)
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), df), 1e-6)
    assert_allclose(result.conf_int()[1], result.params + stats.t.isf(0.025, df) * result.bse)
    gap = dense.rows[-2] - 2 * dense.rows[-1]
    assert result.t_test("x = 2 * z").df == pytest.approx(dense.wishart_df(gap))
    test, wishart = result.f_test("x = 1, z = -0.5"), dense.wishart_df(dense.rows[-2:])
    statistic = result.wald_test("x = 1, z = -0.5").statistic * (wishart - 1) / (2 * wishart)
    assert_allclose([test.statistic, *test.df], [statistic, 2, wishart - 1], 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_cr2(name):
    assert_cr2(*fits(name, cov_type="CR2"))


@pytest.mark.parametrize("name", ["three-way", "pairs", "crossed random"])
def test_cr2_in_batches_and_by_iteration(monkeypatch, name):
    monkeypatch.setattr(absorber, "DENSE_AT_ONCE", 0)
    for constant in ("BATCH_CELLS", "KEPT_CELLS"):
        monkeypatch.setattr(cluster_moments, constant, 200)
    assert_cr2(*fits(name, "disconnected", cov_type="CR2"))


@pytest.mark.parametrize("outlier", [1, 3000])
def test_degrees_of_freedom_from_many_clusters(monkeypatch, outlier):
    monkeypatch.setattr(adjustment, "FEW_CLUSTERS", 0)
    data = panel(shape=(7, 6, 5))
    data.loc[0, "x"] *= outlier
    result = mp.fit("y ~ x + z + fe(t)", data, cov_type="CR2", cluster="i:j")
    assert_cr2(result, DenseClusters(data, data[["x", "z"]], dummies(data, "t"), "i:j"))


def test_cr2_beside_fixed_slopes():
    data = panel(shape=(7, 6, 5)).assign(year=lambda d: d.t + 2000.0)
    result = mp.fit("y ~ x + z + fe(year | j) + fe(0 + w | i)", data, cov_type="CR2", cluster="i")
    j, i = dummies(data, "j"), dummies(data, "i")
    effects = np.hstack([j, j * data[["t"]].to_numpy(), i * data[["w"]].to_numpy()])
    assert_cr2(result, DenseClusters(data, data[["x", "z"]], effects, "i"))


@pytest.mark.parametrize("cluster", ["i", "j"])
def test_cr2_beside_random_slopes(cluster):
    data = panel(shape=(7, 6, 5)).assign(y=lambda d: d.y + d.x * np.cos(d.i) + 3 * np.sin(d.i**2))
    result = mp.fit("y ~ x + z + fe(t) + re(x | i)", data, cov_type="CR2", cluster=cluster)
    assert np.linalg.eigvalsh(result.cov_re).min() > 0.01
    variances = {"i": result.cov_re.to_numpy(), "residual": result.scale}
    x, fixed = data[["x", "z"]], dummies(data, "t")
    assert_cr2(result, DenseClusters(data, x, fixed, cluster, None, variances))


@pytest.mark.parametrize("name", ["both", "random", "crossed random"])
def test_cr2_twin_is_unbiased_under_the_model(name):
    dense = fits(name)[1]
    maps = dense.maps(0.5)
    assert_allclose(np.einsum("gsn,gtn->st", maps, maps), dense.rows @ dense.rows.T, 1e-8)


# clubSandwich 0.5.8 on lm(log(gsp) ~ log(pcap) + log(emp) + unemp + dummies, Produc), with
# v <- vcovCR(fit, Produc$region, "CR2"): coef_test's SE and df_Satt, and Wald_test's HTZ.
CLUB_SANDWICH = {
    "": (
        [0.1092546708527, 0.1158701382927, 0.0055844581649],
        [5.40454232594, 5.27360109420, 6.60963208440],
        [20.73504821026093, 5.16063408545296, 0.00341425931851],
    ),
    "+ fe(year) + fe(state)": (
        [0.07602863091723, 0.09004444364182, 0.00469119737293],
        [5.16495041912, 4.95918832029, 6.56655312847],
        [61.5153199009, 5.01326012714, 2.96874765883e-04],
    ),
}
PRODUCTION = "log(gsp) ~ log(pcap) + log(emp) + unemp"


@pytest.mark.parametrize("terms", CLUB_SANDWICH)
def test_cr2_equals_club_sandwich(terms):
    result = mp.fit(PRODUCTION + terms, real_data("produc"), cov_type="CR2", cluster="region")
    test = result.f_test("log(emp), unemp")
    found = result.bse[-3:], result.df_resid_inference[-3:], [test.fvalue, test.df[1], test.pvalue]
    assert_allclose(found, CLUB_SANDWICH[terms], 1e-8)


def test_cr3_equals_club_sandwich():
    """vcovCR(fit, cluster, "CR3") of lm(weights = emp), and of plm(model = "random")."""
    data, options = real_data("produc"), {"cov_type": "CR3", "small_sample": "none"}
    weighted = mp.fit(PRODUCTION, data, weights="emp", cluster="region", **options)
    assert_allclose(weighted.bse[1:], [0.11950628304709, 0.10617632790087, 0.00480063961293], 1e-8)
    for convention in (None, "plm"):
        random = mp.fit(PRODUCTION + " + re(state)", data, convention=convention, **options)
        assert_allclose(
            random.bse[1:], [0.06521213553006, 0.06846824446646, 0.00226912343576], 1e-8
        )


def test_cr2_of_single_rows_is_hc2():
    data = panel(shape=(5, 5, 4)).assign(row=lambda d: d.index)
    result = mp.fit("y ~ x + fe(i:j) + fe(t)", data, weights="w", cov_type="HC2")
    assert_allclose(result.with_cov("CR2", cluster="row").bse, result.bse)


@pytest.mark.parametrize("name", MODELS)
def test_cr3_leaves_out_each_cluster(name):
    result, dense = fits(name, cov_type="CR3")
    count, k = result.df_resid_inference + 1, len(dense.params)
    kept = [~members for members in dense.members[:count]]
    shifts = [np.linalg.lstsq(dense.design[g], dense.y[g], 1e-10)[0][:k] for g in kept]
    shifts = np.array(shifts) - dense.params
    assert_allclose(result.cov_params(), (count - 1) / count * shifts.T @ shifts, 1e-7)
    refitted = result.with_cov("CR3", cluster=MODELS[name][2], cov_kwds={"refit": True})
    assert_allclose(refitted.cov_params(), result.cov_params(), 1e-7)


def test_cr3_in_two_ways():
    result = mp.fit("y ~ x + z + fe(i) + fe(t)", panel(), cov_type="CR3", cluster="i + t")
    i, t, both = (result.with_cov("CR3", cluster=g).cov_params() for g in ("i", "t", "i:t"))
    for refit in (True, False):
        found = result.with_cov("CR3", cluster="i + t", cov_kwds={"repair": False, "refit": refit})
        assert_allclose(found.cov_params(), i + t - both, 1e-8)


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_an_estimate_that_one_cluster_determines(kind):
    data = panel().assign(treated=lambda d: (d.i == 0) * (d.t > 2) * 1.0)
    with pytest.warns(mp.MultipanelWarning, match="No standard error for treated: single clusters"):
        result = mp.fit("y ~ x + treated + fe(i)", data, cov_type=kind, cluster="i")
    assert result.bse.isna().tolist() == [False, True]
    assert not result.f_test("x, treated").applies


def test_averaged_slopes_that_lie_inside_the_clusters():
    formula = "y ~ x + z + fe(x | i) + fe(x | t)"
    result = mp.fit(formula, panel(), method="within", cluster="i")
    assert result.bse.isna().tolist() == [True, False]
    assert result.with_cov("CR2", cluster="j").bse.notna().all()


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("pairs", "crossed random")]
)
def test_wild_bootstrap_over_all_signs(name):
    result, dense = fits(name, cov_type="bootstrap", cov_kwds=WILD)
    signs = np.array(list(itertools.product([-1, 1], repeat=7))).T
    unit = np.eye(len(dense.params))
    assert_allclose(result.bse, result.with_cov(cluster="i").bse)
    assert_allclose(result.pvalues * 128, [dense.wild_pvalue(row, 0, signs) for row in unit])
    assert result.t_test("x - z = 1.4").pvalue * 128 == dense.wild_pvalue(
        unit[-2] - unit[-1], 1.4, signs
    )
    expected = dense.wild_pvalue(unit[-2:], [1.1, -0.5], signs) / 128
    assert result.f_test("x = 1.1, z = -0.5").pvalue == expected
    assert result.wald_test("x = 1.1, z = -0.5").pvalue == expected
    for bound, inwards in zip(result.conf_int(0.1).loc["z"], (1e-6, -1e-6), strict=True):
        inside, outside = (
            dense.wild_pvalue(unit[-1], bound + s, signs) for s in (inwards, -inwards)
        )
        assert inside > 12.8 > outside


@pytest.mark.parametrize("name", ["pairs", "crossed random"])
def test_wild_bootstrap_by_random_draws(name):
    keywords = {"method": "wild", "weights": "webb", "reps": 199}
    result, dense = fits(name, cov_type="bootstrap", cov_kwds=keywords)
    draws = np.hstack(list(result._covariance.reference.multipliers.blocks()))
    assert_allclose(np.unique(draws**2), [0.5, 1, 1.5])
    assert result.t_test("x = 1.1").pvalue == (dense.wild_pvalue([1, 0], 1.1, draws) + 1) / 200
    assert result.pvalues["x"] == 1 / 200


def test_many_crossed_effects(monkeypatch):
    expected = {
        kind: fits("three-way", cov_type=kind, cov_kwds=keywords)[0]
        for kind, keywords in {"CR3": {}, "bootstrap": WILD}.items()
    }
    monkeypatch.setattr(cluster_moments, "MOST_CROSSED", 10)
    wild = fits("three-way", cov_type="bootstrap", cov_kwds=WILD)[0]
    assert_allclose(wild.tidy(), expected["bootstrap"].tidy(), 1e-6)
    assert_allclose(wild.with_cov("CR3", cluster="i").bse, expected["CR3"].bse)
    with pytest.raises(mp.LimitError, match="30 effects that cross the clusters"):
        wild.with_cov("CR2", cluster="i")


@pytest.mark.parametrize(
    ("terms", "method"),
    [
        ("re(i:j) + fe(t)", "swar"),
        ("fe(i:j) + fe(j:t)", "within"),
        ("fe(j:t)", "first_difference"),
        ("fe(i:j)", "between"),
    ],
)
def test_pairs_bootstrap_refits_on_relabelled_copies(terms, method):
    data, formula = panel(), f"y ~ x + z + {terms}"
    options = {"method": method, "index": INDEX, "singletons": "keep"}
    result = mp.fit(
        formula, data, cov_type="bootstrap", cluster="i", cov_kwds={"reps": 6}, rng=3, **options
    )
    rng, draws = np.random.default_rng(np.random.default_rng(3).integers(2**63)), []
    for _ in range(6):
        copies = [data[data.i == i].assign(i=at) for at, i in enumerate(rng.integers(7, size=7))]
        draws.append(mp.fit(formula, pd.concat(copies), **options).params)
    assert_allclose(result.cov_params(), np.cov(draws, rowvar=False), 1e-6)


def test_failed_draws_are_counted():
    data = panel().assign(rare=lambda d: (d.i == 0) * 1.0, other=lambda d: (d.i == 1) * 1.0)
    options = {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"reps": 60}}
    with pytest.warns(mp.MultipanelWarning, match="of 60 bootstrap draws failed.*rare had no"):
        mp.fit("y ~ x + rare", data, **options)
    with pytest.raises(mp.IdentificationError, match="draws failed"):
        mp.fit("y ~ x + C(i)", data, **options)


@pytest.mark.parametrize("method", ["pairs", "wild"])
def test_seeds(method):
    def interval(fit_rng=None, **keywords):
        keywords |= {"method": method, "reps": 40}
        options = {"cov_type": "bootstrap", "cluster": "i:j", "cov_kwds": keywords, "rng": fit_rng}
        return mp.fit("y ~ x", panel(), **options).conf_int().loc["x"].tolist()

    assert interval() == interval() != interval(1) == interval(rng=1)


def test_hausman_under_cr2_is_the_test_of_the_within_regressors():
    data, variances = panel(), {"i:j": 2.0, "residual": 1.0}
    options = {"variances": variances, "cluster": "i", "cov_type": "CR2"}
    means = data.groupby(["i", "j"])[["x", "z"]].transform("mean")
    mundlak = mp.fit("y ~ x + z + a + b + re(i:j)", data.assign(a=means.x, b=means.z), **options)
    result = mp.fit("y ~ x + z + re(i:j)", data, **options)
    for kind, keywords in {"CR2": None, "CR3": None, "bootstrap": WILD}.items():
        found, expected = (
            r.with_cov(kind, cluster="i", cov_kwds=keywords) for r in (result, mundlak)
        )
        assert found.hausman().pvalue == pytest.approx(expected.f_test("a, b").pvalue)


def test_refusals():
    result = mp.fit("y ~ x + fe(i:j)", panel(), index=INDEX, method="first_difference")
    for kind, options, message in [
        ("CR2", {}, "needs the clusters"),
        ("CR2", {"cluster": "i + t"}, "one way"),
        ("bootstrap", {"cluster": "t"}, "cut apart"),
        ("bootstrap", {"cluster": "i", "cov_kwds": {"weights": "webb"}}, "Only the wild"),
        ("bootstrap", {"cluster": "i", "cov_kwds": {"reps": 1}}, "2 or more"),
    ]:
        with pytest.raises(mp.MultipanelError, match=message):
            result.with_cov(kind, **options)
