"""The tests of dependence against pairwise correlations, plm, and seeded simulations."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import multipanel as mp
from multipanel.diagnostics import cd, cd_exponent, correlations
from tests.support import panel, real_data, reference_cases

INDEX = ["i", "j", "t"]
PLM = {"sclm": "scaled_lm", "bcsclm": "corrected_lm", "rho": "mean_rho", "absrho": "mean_abs_rho"}


def pairwise(data, values, is_pair=lambda one, other: True):
    """Each pair's correlation and common periods."""
    unit = [name for name in "ijs" if name in data]
    wide = data.assign(v=values).pivot(index="t", columns=unit, values="v")
    r, periods = wide.corr().to_numpy(), (wide.notna() * 1).T @ (wide.notna() * 1)
    pairs = [
        (r[a, b], periods.iat[a, b])
        for a, b in itertools.combinations(range(wide.shape[1]), 2)
        if is_pair(wide.columns[a], wide.columns[b]) and not np.isnan(r[a, b])
    ]
    return np.array(pairs).T


def long(table):
    i, t = np.indices(table.shape).reshape(2, -1)
    return pd.DataFrame({"i": i, "t": t, "y": table.ravel()})


@pytest.mark.parametrize("groups", [None, "i:t"])
@pytest.mark.parametrize("design", ["complete", "no_self_flow", "holed", "disconnected", "four"])
def test_against_pairwise_correlations(design, groups, monkeypatch):
    monkeypatch.setattr(correlations, "BLOCK", 4)
    data = panel("holed", (3, 3, 6, 3)) if design == "four" else panel(design, (5, 5, 6))
    index = ["i", "j", *"s" * (design == "four"), "t"]
    result = mp.fit("y ~ x + fe(i:j)", data, index=index, singletons="keep")
    r, periods = pairwise(data, result.resid, lambda a, b: not groups or a[0] == b[0])
    count, lm = len(r), periods @ r**2
    expected = {
        "cd": np.sqrt(periods) @ r / count**0.5,
        "lm": lm,
        "scaled_lm": (lm - count) / (2 * count) ** 0.5,
        "mean_rho": r.mean(),
        "mean_abs_rho": np.abs(r).mean(),
    }
    if groups:
        expected["corrected_lm"] = (lm - np.sum(periods / (periods - 1))) / (2 * count) ** 0.5
    raw = data.assign(e=result.resid)
    for kind, value in expected.items():
        assert_allclose(cd(result, kind=kind, groups=groups).statistic, value, 1e-9)
        assert_allclose(cd(raw, "e", index=index, kind=kind, groups=groups).statistic, value, 1e-9)
    assert cd(result, kind="lm", groups=groups).df == count


@pytest.mark.parametrize("case", [c for c in reference_cases("factors") if "_cd_" in c.id])
def test_plm(case):
    data = real_data(case["data"])
    result = mp.fit(case["formula"], data, index=case["index"])
    for name, expected in case["results"]["tests"].items():
        if name == "cd_local":
            continue
        if name == "cd_unit_regressions":
            test = cd(mp.fit(case["formula"], data, "mean_group", index=case["index"]))
        else:
            test = cd(result, kind=PLM.get(name, name))
        assert_allclose(test.statistic, expected["statistic"], case["rtol"])
        assert_allclose(test.pvalue, expected.get("p", np.nan), 1e-6, 1e-300)
        assert test.df == expected.get("df")


def test_plms_local_test():
    case = next(c for c in reference_cases("factors") if c.id == "test_cd_produc").values[0]
    weights = real_data(case["weights_file"])
    weights = mp.Weights(weights.set_index(weights.columns[0]).iloc[::-1, ::-1], on="state")
    result = mp.fit(case["formula"], real_data(case["data"]), index=case["index"])
    expected = case["results"]["tests"]["cd_local"]["statistic"]
    assert_allclose(cd(result, spatial=weights).statistic, expected, case["rtol"])


def test_neighbouring_origins_of_one_destination():
    data, chain = panel("holed", (5, 5, 8)), np.eye(5, k=1)
    r, periods = pairwise(data, data.y, lambda a, b: abs(a[0] - b[0]) == 1 and a[1] == b[1])
    test = cd(data, "y", index=INDEX, spatial=mp.Weights(chain, on="i", ids=range(5)))
    assert_allclose(test.statistic, np.sqrt(periods) @ r / len(r) ** 0.5)
    with pytest.raises(mp.DataError, match="lack 1 label"):
        cd(data, "y", index=INDEX, spatial=mp.Weights(chain, on="i", ids=range(1, 6)))


def test_many_units_take_the_variant_or_a_sample(monkeypatch):
    data = panel("holed", (8, 8, 12))
    exact = cd(data, "y", index=INDEX, kind="mean_abs_rho")
    monkeypatch.setattr(correlations, "MOST_PAIRS", 100)
    monkeypatch.setattr(correlations, "SAMPLED_PAIRS", 700)
    z = data.groupby(["i", "j"]).y.transform(stats.zscore).groupby(data.t)
    sums = (z.sum() ** 2 - z.apply(lambda v: v @ v)).sum() / 2
    expected = sums / np.sqrt((z.size() * (z.size() - 1) / 2).sum())
    assert_allclose(cd(data, "y", index=INDEX).statistic, expected)
    sampled = cd(data, "y", index=INDEX, kind="mean_abs_rho")
    assert "random 651 of the 2,016 pairs" in sampled.notes[0]
    assert_allclose(sampled.statistic, exact.statistic, atol=0.03)


def test_weighted_cd():
    rng = np.random.default_rng(1)
    table = rng.normal(size=(12, 40))
    table[1] += 3 * table[0]
    signs = np.random.default_rng(5).spawn(1)[0].choice([-1.0, 1.0], (12, 1))
    weighted, plus = (
        cd(long(table), "y", index=["i", "t"], kind=kind, rng=5).statistic
        for kind in ("cdw", "cdw_plus")
    )
    assert_allclose(weighted, cd(long(table * signs), "y", index=["i", "t"]).statistic)
    r = np.abs(np.corrcoef(table)[np.triu_indices(12, 1)])
    assert_allclose(plus - weighted, r[r > 2 * np.sqrt(np.log(12) / 40)].sum())
    assert plus > weighted


def test_cd_star_is_centred_where_cd_is_not():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        table = rng.normal(0.7, 0.7, (60, 1)) * rng.normal(size=60) + rng.normal(size=(60, 60))
        found.append(cd(long(table), "y", index=["i", "t"], kind="cd_star").statistic)
    assert abs(np.mean(found)) < 0.4 and 0.7 < np.std(found) < 1.3
    assert not cd(long(table)[1:], "y", index=["i", "t"], kind="cd_star").applies


@pytest.mark.parametrize(
    "terms", ["fe(i:j) + fe(i:t)", "C(t)", "re(t) + fe(i:j)", "cce(i:j, t)", "ife(i:j, t, rank=1)"]
)
def test_after_period_effects_or_factors(terms):
    data = mp.datasets.simulate({"i": 6, "j": 6, "t": 25}, effects={"t": 1.0}, keep=0.9)
    result = mp.fit(f"y ~ x1 + x2 + {terms}", data, index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match="means nothing"):
        cd(result, kind="cd")
    with pytest.warns(mp.MultipanelWarning, match="not the CD test"):
        test = cd(result, draws=39)
    shuffled = mp.fit(result.model.spec, data.sample(frac=1, random_state=0), index=INDEX)
    assert test.pvalue == cd(shuffled, draws=39).pvalue > 0.05
    rng = np.random.default_rng(1)
    shocks = (rng.normal(size=(6, 6, 3)) @ rng.normal(size=(3, 25)))[data.i, data.j, data.t]
    dependent = mp.fit(result.model.spec, data.assign(y=data.y + shocks), index=INDEX)
    assert cd(dependent, draws=39).pvalue == 1 / 40
    assert not cd_exponent(result, kind="average").applies


def noise_panel(seed, shape=(8, 8, 30), by_unit=0.0, by_period=0.0, rho=0.0):
    """Independent units. The variances are lognormal, with these deviations of their roots."""
    rng = np.random.default_rng(seed)
    x, errors = rng.normal(size=(2, *shape))
    errors = signal.lfilter([1], [1, -rho], errors)
    errors *= rng.lognormal(0, by_unit, (*shape[:2], 1)) * rng.lognormal(0, by_period, shape[2])
    data = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=INDEX)
    return data.assign(x=x.ravel(), y=(x + errors).ravel(), year=data.t // 2)


@pytest.mark.parametrize("design", [{"by_unit": 0.7}, {"by_period": 0.3}, {"rho": 0.4}])
def test_simulated_lm_takes_no_uneven_errors_for_dependence(design):
    formula = "y ~ x + fe(i:j) + fe(i:t) + fe(j:t)"
    fits = [mp.fit(formula, noise_panel(seed, **design), index=INDEX) for seed in range(10)]
    # The mean of ten uniform p-values is 0.55, with a deviation of 0.09. Even noise gives 0.1.
    assert np.mean([cd(fit, draws=9, rng=k).pvalue for k, fit in enumerate(fits)]) > 0.3


@pytest.mark.parametrize("links", [None, (np.array([0, 1]), np.array([3, 2]))])
def test_products_of_squares(links):
    z = np.random.default_rng(0).normal(size=(4, 6))
    table = correlations.Table(z, np.ones(z.shape, bool), np.array([0, 1, 1, 0]), links)
    expected = np.sum((z[0] * z[3]) ** 2 + (z[1] * z[2]) ** 2) / 6
    assert_allclose(table.products_of_squares(), expected)


@pytest.mark.parametrize(
    ("terms", "is_centred"),
    [
        *((terms, True) for terms in ("fe(year)", "fe(i:year)", "C(year)", "re(origin_period)")),
        *((terms, False) for terms in ("t", "fe(i:j:year)", "fe(late)")),
    ],
)
def test_effects_by_time_under_other_names(terms, is_centred):
    data = noise_panel(0).eval("origin_period = 100 * i + t").eval("late = t > 12")
    test = cd(mp.fit(f"y ~ x + fe(i:j) + {terms}", data, index=INDEX), draws=3)
    assert test.name.startswith("Simulated") == is_centred


@pytest.mark.parametrize(
    ("terms", "design", "kind", "message"),
    [
        ("fe(1 + t | i:j)", {}, "corrected_lm", "own slopes"),
        ("fe(i:j)", {"by_period": 0.3}, "corrected_lm", "differ between periods"),
        ("fe(i:j)", {"rho": 0.15}, "corrected_lm", "serial correlation"),
        ("fe(i:j)", {"rho": 0.8}, "cd", "serial correlation"),
        ("fe(i:j) + fe(i:t)", {}, "cdw_plus", "no other reason"),
        ("fe(i:j) + fe(t)", {"by_unit": 0.7}, "cd_star", "so noisy"),
    ],
)
def test_other_causes_of_rejection_are_warned_of(terms, design, kind, message):
    result = mp.fit(f"y ~ x + {terms}", noise_panel(0, **design), index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match=message):
        cd(result, kind=kind)
    assert not any(message in n for n in cd(noise_panel(0), "y", index=INDEX, kind=kind).notes)


@pytest.mark.parametrize("count", [53, 118, 200])
def test_band_of_pairs_allows_for_missed_ones(count):
    rng = np.random.default_rng(4)
    loadings = rng.uniform(0.5, 1.5, (200, 1)) * (np.arange(200) < count)[:, None]
    data = long(rng.normal(loadings * rng.normal(size=100)))
    low, high = cd_exponent(data, "y", index=["i", "t"], kind="pairs").conf_int()[0]
    assert low < np.log(count) / np.log(200) <= high < low + 0.1


def test_exponent_from_averages():
    rng = np.random.default_rng(2)
    loadings = rng.uniform(0.5, 1.5, (100, 1)) * (np.arange(100) < 40)[:, None]
    table = loadings * rng.normal(size=80) + rng.normal(size=(100, 80))
    centred = table - table.mean(axis=1, keepdims=True)
    variance = np.mean(centred.mean(axis=0) ** 2)
    fits = [stats.linregress(centred.mean(axis=0) / variance**0.5, row) for row in centred]
    fits.sort(key=lambda fit: -abs(fit.slope / fit.stderr))
    kept = itertools.takewhile(
        lambda pair: abs(pair[1].slope / pair[1].stderr) > stats.norm.isf(0.025 / (100 - pair[0])),
        enumerate(fits),
    )
    mean, noise = np.mean([f.slope for _, f in kept]), np.mean([80 * f.stderr**2 for f in fits])
    expected = 1 + (np.log(variance / mean**2) - noise / (100 * variance)) / (2 * np.log(100))
    found, scaled = (cd_exponent(long(table * s), "y", index=["i", "t"]) for s in (1, 1e6))
    assert_allclose(found.statistic, expected)
    assert_allclose(scaled.conf_int(), found.conf_int())
    assert found.conf_int()[0, 0] < np.log(40) / np.log(100) < found.conf_int()[0, 1]


def test_short_units_do_not_pass_for_loaded_ones():
    rng = np.random.default_rng(3)
    loadings = rng.uniform(0.5, 1.5, (2000, 1)) * (np.arange(2000) < 300)[:, None]
    data = long(rng.normal(loadings * rng.normal(size=60))).query("i < 1000 or (t + i) % 20 == 0")
    found = cd_exponent(data[(data.i < 1000) | (data.i % 2 == 0)], "y", index=["i", "t"])
    assert (
        found.conf_int()[0, 0] < np.log(300 / 1000 * 1500) / np.log(1500) < found.conf_int()[0, 1]
    )


def test_exponent_from_pairs():
    data = panel("holed", (5, 5, 60))
    result = mp.fit("y ~ x + fe(i:j)", data, index=INDEX)
    r, periods = pairwise(data, result.resid)
    count = np.sum(np.abs(r) * periods**0.5 > stats.norm.isf(0.025 / 300**0.5))
    assert_allclose(cd_exponent(result).statistic, np.log(25 + 2 * count) / (2 * np.log(25)))
    assert "band" in repr(cd_exponent(result))
    assert "most pairs share fewer" in cd_exponent(mp.fit("y ~ x", panel(), index=INDEX)).reason


def test_diagnose_lists_those_that_hold():
    data = panel("complete", (4, 4, 30))
    plain, loaded = mp.fit(["y ~ x + fe(i:j)", "y ~ x + cce(i:j, t)"], data, index=INDEX)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        one, other = mp.diagnose(plain), mp.diagnose(loaded)
    assert one.statistic["cd"] == cd(plain).statistic and not one.applies["cd: simulated_lm"]
    assert other.pvalue["cd: simulated_lm"] == cd(loaded).pvalue and not other.applies["cd"]
    assert other.statistic["cd_exponent"] == cd_exponent(loaded).statistic


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": ["i", "t"]}, "repeat one"),
        ({"index": None}, "Pass index="),
        ({"kind": "rho"}, "not available"),
        ({"rank": 2}, "is for kind='cd_star'"),
        ({"groups": "f"}, "varies within the units"),
        ({"spatial": np.eye(3)}, "takes one mp.Weights"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        cd(panel(), "y", **{"index": INDEX, **options})


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"method": "between"}, {"weights": "f", "weights_type": "frequency"}],
)
def test_fits_without_such_residuals(options):
    result = mp.fit("f ~ x", panel(), index=INDEX, **options)
    assert not cd(result).applies and not cd_exponent(result).applies
