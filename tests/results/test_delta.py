"""The delta method against gradients worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from tests.support import panel


@pytest.fixture(scope="module")
def result():
    return mp.fit("y ~ x + z + log(w) + x:z + t + fe(i:j) + fe(t)", panel(), cluster="i")


def test_several_expressions(result):
    x, z, w, xz = result.params.dropna()
    found = result.delta(["x / (1 - z) = 0.5", "np.exp(log( w )) * z^2", "abs(z) = sqrt(x) + x:z"])
    effect = np.array([x / (1 - z), np.exp(w) * z**2, -z - x**0.5 - xz])
    gradients = np.array(
        [
            [1 / (1 - z), x / (1 - z) ** 2, 0, 0],
            [0, 2 * z * np.exp(w), np.exp(w) * z**2, 0],
            [-0.5 / x**0.5, -1, 0, -1],
        ]
    )
    covariance = result.cov_params().drop(index="t", columns="t").to_numpy()
    sd = np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    assert_allclose([found.effect, found.sd], [effect, sd], 1e-12)
    assert_allclose(found.pvalue, 2 * stats.t.sf(abs(effect - [0.5, 0, 0]) / sd, 6))
    assert_allclose(found.conf_int(0.1), np.transpose(stats.t.interval(0.9, 6, effect, sd)))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units(scale):
    data = panel()
    one, other = (
        mp.fit("y ~ x + z", d).without_data().delta("x / z")
        for d in (data, data.assign(x=data.x * scale))
    )
    assert other.statistic == pytest.approx(one.statistic, 1e-9)


def test_what_cannot_be_computed(result):
    assert result.delta("x / t").reason == "t has no estimate"
    assert "undefined" in result.delta("log(z)").reason
    for text, message in {
        "xx / z": "Did you mean 'x'",
        "x > z": "smooth",
        "floor(x)": "smooth",
        "__import__('os')": "not allowed",
        "1 + 1": "no coefficient",
        "x z": "Expected ','",
        "": "takes an expression",
    }.items():
        with pytest.raises(mp.MultipanelError, match=message):
            result.delta(text)
