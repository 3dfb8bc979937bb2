"""Kernel-weighted differences against a list of all pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import multipanel as mp
from tests.estimators.selection.twins import INDEX, sandwich, selected_panel
from tests.support import DenseFit, codes, dummies

SELECT = "d ~ x + z + fe(i:j)"
KERNELS = {
    "gaussian": lambda v: np.exp(-(v**2) / 2),
    "epanechnikov": lambda v: (1 - v**2).clip(0),
    "biweight": lambda v: (1 - v**2).clip(0) ** 2,
    "triangular": lambda v: (1 - abs(v)).clip(0),
    "uniform": lambda v: (abs(v) < 1) * 1.0,
}


@pytest.fixture
def data():
    return selected_panel(shape=(12, 12, 5))


def fit(data, terms="", **options):
    options = {"select": SELECT, "index": INDEX, "singletons": "keep", **options}
    return mp.fit(f"y ~ x + w + fe(i:j){terms}", data, "kyriazidou", **options)


def listed(data, theta, kernel, bandwidth, further=()):
    """The estimates, each group's influence, and the gaps of all pairs."""
    rows = data.assign(g=codes(data, "i:j"), a=data[["x", "z"]] @ theta).query("d == 1")
    pairs = rows.merge(rows, on=["g", "i", "j"], suffixes=("", "2")).query("t < t2")
    weights = KERNELS[kernel]((pairs.a2 - pairs.a) / bandwidth) / (
        pairs.g.map(rows.g.value_counts()) - 1
    )
    gaps, pairs = pairs.a2 - pairs.a, pairs[weights > 0]
    changes = pairs[["x2", "w2", "y2"]].to_numpy() - pairs[["x", "w", "y"]].to_numpy()
    dense = DenseFit(changes[:, 2], changes[:, :2], dummies(pairs, *further), weights[weights > 0])
    return dense.params, pd.DataFrame(dense.influence).groupby(pairs.g.to_numpy()).sum(), gaps


@pytest.mark.parametrize("kernel", KERNELS)
def test_all_pairs(data, kernel):
    result = fit(data, kernel=kernel, bandwidth=1.5, small_sample="none")
    params, influence, _ = listed(data, result.details.first_stage.params, kernel, 1.5)
    assert_allclose(result.params, params, 1e-9)
    assert_allclose(result.cov_params(), sandwich(influence.to_numpy()), 1e-8)


def test_further_effects_and_the_first_stage(data, path):
    result = fit(data, " + fe(i:t) + fe(j:t)", bandwidth=3, small_sample="none")
    theta = result.details.first_stage.params
    params, influence, _ = listed(data, theta, "gaussian", 3, ("i:t:t2", "j:t:t2"))
    assert_allclose(result.params, params, 1e-6)
    assert_allclose(result.cov_params(), sandwich(influence.to_numpy()), 1e-5)
    with pytest.warns(UserWarning, match="no within-group variance"):
        peer = ConditionalLogit(data.d, data[["x", "z"]], groups=codes(data, "i:j"))
    assert_allclose(theta, peer.fit(method="newton", disp=False).params, 1e-6)


def test_default_bandwidth_and_its_correction(data):
    result = fit(data, bias_correction="jackknife", small_sample="none")
    theta, count = result.details.first_stage.params, codes(data, "i:j").max() + 1
    spread = np.sqrt(np.mean(listed(data, theta, "gaussian", 1)[2] ** 2))
    assert result.details.bandwidth == pytest.approx(spread * count**-0.2)
    narrow, wide = (listed(data, theta, "gaussian", spread * count**-k) for k in (0.2, 0.02))
    share = count ** (-2 * 0.9 / 5)
    influence = narrow[1].sub(share * wide[1], fill_value=0) / (1 - share)
    assert_allclose(result.params, (narrow[0] - share * wide[0]) / (1 - share), 1e-9)
    assert_allclose(result.cov_params(), sandwich(influence.to_numpy()), 1e-8)
    assert_allclose(result.details.uncorrected, narrow[0], 1e-9)


def test_a_wide_kernel_gives_first_differences_on_two_periods(data):
    data = data[data.t < 2]
    plain = mp.fit("y ~ 0 + x + w", data, "first_difference", index=INDEX)
    assert_allclose(fit(data, bandwidth=1e9).params, plain.params, 1e-9)


def test_resampling_refits_both_stages(data):
    result = fit(data, cluster="i", cov_type="CR3")
    shifts = np.array([fit(data[data.i != i]).params - result.params for i in range(12)])
    assert_allclose(result.cov_params(), 11 / 12 * shifts.T @ shifts, 1e-7)


def test_groups_without_a_selected_row_leave_the_others_nested(data):
    result, count = fit(data), codes(data, "i:j").max() + 1
    assert codes(data[data.d == 1], "i:j").max() + 1 < count
    factor = count / (count - 1) * (result.nobs - 1) / (result.nobs - 2)
    assert_allclose(result.cov_params(), factor * fit(data, small_sample="none").cov_params())
    result = fit(data, cluster="i:j", cov_type="bootstrap", cov_kwds={"reps": 3, "rng": 3})
    rng, draws = np.random.default_rng(np.random.default_rng(3).integers(2**63)), []
    groups = codes(data, "i:j")
    for _ in range(3):
        rows = [np.flatnonzero(groups == g) for g in rng.integers(count, size=count)]
        copies = np.arange(count).repeat([len(part) for part in rows])
        draws.append(fit(data.iloc[np.concatenate(rows)].assign(i=copies)).params)
    assert_allclose(result.cov_params(), np.cov(draws, rowvar=False), 1e-6)
    assert fit(data, cov_type="dyadic").bse["x"] > 0


def test_what_is_constant_in_a_group_has_no_estimate(data):
    result = mp.fit("y ~ x + i + fe(t)", data, "kyriazidou", select=SELECT)
    assert np.isnan(result.params["i"]) and any("both rows" in note for note in result.notes)
    assert any("too few" in note for note in fit(data, bandwidth=0.05).notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": "d ~ z + fe(i) + fe(j)"}, "exactly one fe"),
        ({"select": "d ~ z"}, "exactly one fe"),
        ({"select_family": "probit"}, "no conditional probit"),
        ({"cov_type": "HC1"}, "must be clustered"),
        ({"cluster": "t"}, "t varies within i:j"),
        ({"bandwidth": 0}, "above 0"),
        ({"bandwidth": 1e-9}, "No group has two"),
        ({"kernel": "box"}, "not available"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        fit(data, **options)
