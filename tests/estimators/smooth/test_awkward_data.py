"""Variables that are skewed, few-valued, or mostly between groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from tests.estimators.smooth.twins import curved, local_weights


def long_tailed(kind):
    """z has slope 1, and moves with the curve, which bends where most of x lies."""
    rng, n = np.random.default_rng(1), 1500
    x = rng.standard_cauchy(n) if kind == "cauchy" else np.append(rng.random(n - 1), 1e6)
    curve, g = np.sin(4 * pd.Series(x).rank() / n), rng.integers(30, size=n)
    z = rng.normal(curve, 0.5)
    y = rng.normal(2 * curve + z + rng.standard_normal(30)[g], 0.5)
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": y})


def persistent(groups, within, effect, noise=1.0, curve=np.positive, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), 15)
    x = rng.normal(rng.random(groups)[g], within)
    y = rng.normal(curve(x) + effect * rng.standard_normal(groups)[g], noise)
    return pd.DataFrame({"x": x, "g": g, "y": y})


@pytest.mark.filterwarnings("ignore:In .* the window has too few")
@pytest.mark.parametrize("kind", ["cauchy", "outlier"])
def test_a_long_tail_does_not_choose_the_bandwidth(kind):
    result = mp.fit("y ~ s(x) + z + fe(g)", long_tailed(kind))
    assert abs(result.params["z"] - 1) < 3 * result.bse["z"] < 0.1


def test_a_curve_that_is_too_smooth_says_so():
    data, formula = long_tailed("outlier"), "y ~ s(x) + z + re(g)"
    with pytest.warns(mp.MultipanelWarning, match="residuals still vary with x"):
        mp.fit(formula, data, bandwidth="rule_of_thumb")
    for h, is_noted in ((2.0, True), (0.1, False)):
        summary = str(mp.fit(formula, data, bandwidth=h).summary())
        assert ("residuals still vary" in summary) == is_noted


def test_the_search_leaves_windows_that_hold_one_value():
    data = persistent(300, 0, 3).assign(x=lambda d: (10 * d.x).round())
    details = mp.fit("y ~ s(x) + re(g)", data).details
    assert details.bandwidth > 1
    assert details.curve([5]).gradient.notna().all()


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_curve_does_not_choose_empty_windows(seed):
    """There the mean predicts, which can beat any noisy curve."""
    data = persistent(30, 0, 1, curve=np.zeros_like, seed=seed)
    details = mp.fit("y ~ s(x) + re(g)", data, "local_linear_pooled").details
    assert details.effective_df < 20


@pytest.mark.filterwarnings("ignore::multipanel.MultipanelWarning")
@pytest.mark.parametrize(("within", "h"), [(0, 0.001), (0.002, 0.01), (0.01, 0.03)])
def test_variances_beside_a_curve_that_could_fit_every_group(within, h):
    data = persistent(40, within, 3)
    found = mp.fit("y ~ s(x) + re(g)", data, bandwidth=h).variance_components
    assert_allclose(found, mp.fit("y ~ x + re(g)", data).variance_components, 0.25)


@pytest.mark.parametrize("terms", ["re(i:j)", "re(i:j) + re(j:t)", "fe(i) + re(j:t)"])
def test_a_wide_window_gives_the_linear_variances(terms):
    data = curved()
    linear = mp.fit(f"y ~ x + z + {terms}", data)
    result = mp.fit(f"y ~ s(x) + z + {terms}", data, bandwidth=1e7)
    assert_allclose(result.variance_components, linear.variance_components, 1e-6)
    assert_allclose(result.bse["z"], linear.bse["z"], 1e-6)


def test_cross_validation_warns_where_no_window_is_narrow_enough():
    data = persistent(40, 0.02, 1, 0.05, lambda x: np.sin(6 * x))
    with pytest.warns(mp.MultipanelWarning) as caught:
        mp.fit("y ~ s(x) + fe(g)", data)
    assert any("too sparse to cross-validate" in str(own.message) for own in caught)


def test_a_clustered_band_counts_the_clusters_in_the_window():
    data = persistent(30, 0, 1)
    found = mp.fit("y ~ s(x)", data, bandwidth=0.2, cluster="g").details.curve([0.5]).iloc[0]
    weights = local_weights(data[["x"]].to_numpy(), [[0.5]], 0.2, 1.0)[0, 0]
    parts = np.bincount(data.g, weights**2)
    effective = parts.sum() ** 2 / np.square(parts).sum()
    assert effective < 12
    critical = (found.conf_high - found.estimate) / found.std_error
    assert_allclose(critical, stats.t.ppf(0.975, effective - 1), 1e-8)
