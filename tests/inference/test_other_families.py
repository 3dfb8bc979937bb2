"""Resampling and the errors of effects for a family that is not linear."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import panel


@pytest.fixture(scope="module")
def data():
    frame = panel(shape=(7, 6, 5))
    return frame.assign(y=np.random.default_rng(0).poisson(np.exp(0.3 * frame.x + 0.1 * frame.t)))


def test_jackknife_refits(data):
    formula = "y ~ x + fe(i:j) + fe(t)"
    result = mp.fit(formula, data, family="poisson", cov_type="CR3", cluster="i")
    left_out = [mp.fit(formula, data[data.i != i], family="poisson").params.x for i in range(7)]
    expected = 6 / 7 * np.sum((np.array(left_out) - result.params.x) ** 2)
    assert result.bse.x**2 == pytest.approx(expected, 1e-5)
    one_step = result.with_cov("CR3", cluster="i", cov_kwds={"refit": False})
    assert "one step" in " ".join(str(one_step).split())
    assert one_step.bse.x == pytest.approx(result.bse.x, 0.1)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_effects_equal_statsmodels(data, kind):
    result = mp.fit("y ~ x + fe(i) + fe(t)", data, family="poisson", cov_type=kind)
    peer = smf.poisson("y ~ x + C(i, Sum) + C(t, Sum)", data).fit(disp=0, cov_type=kind)
    expected = [part.filter(like="C(t") for part in (peer.params, peer.bse)]
    assert_allclose(result.effects("t", constraint="sum")[:-1].T, expected, 1e-5)


def test_effects_without_a_regression_on_them_are_refused(data):
    options = {"family": "poisson", "weights": "f", "weights_type": "frequency"}
    with pytest.raises(mp.UnsupportedError, match="no standard errors"):
        mp.fit("y ~ x + fe(t)", data, **options).effects("t", constraint="sum")


def test_extreme_bootstrap_draws_are_warned_of(data):
    options = {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"reps": 60}}
    lopsided = data.assign(x=data.x * np.where(data.i < 2, 1, 1e-3))
    assert "extreme bootstrap draws" in " ".join(mp.fit("y ~ x", lopsided, **options).notes)
    assert "extreme" not in " ".join(mp.fit("y ~ x", data, **options).notes)


def test_effects_under_frequency_weights_name_the_cause(data):
    result = mp.fit("y ~ x + fe(t)", data, family="poisson", weights="f", weights_type="frequency")
    with pytest.raises(mp.MultipanelError, match="under frequency weights"):
        result.effects("t", constraint="sum")
