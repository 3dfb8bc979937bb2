import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import multipanel as mp

INDEX = ["i", "j", "t"]
FORMULA = "y ~ x + z + re(i:j) + re(i:t, correlated = x) + re(j:t)"


def long_panel(n=3, periods=300, keep=1.0, spread=1.0, seed=0):
    """x loads on the effect of i and t, by an amount that differs over i with ``spread``."""
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((n, n, periods)).reshape(3, -1)
    v, zeta, noise = rng.normal(size=(3, n, periods))
    x = (1 + spread * np.linspace(-1, 1, n))[i] * v[i, t] + noise[i, t]
    z, error = rng.normal(size=(2, len(i)))
    y = x - z + rng.normal(size=(n, n))[i, j] + v[i, t] + zeta[j, t] + error
    data = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "z": z, "y": y})
    return data[rng.random(len(data)) < keep]


def moments(data, params):
    """By period, from a cube with NaN in its holes."""
    n, periods = data.i.max() + 1, data.t.max() + 1
    e, z = np.full((2, n, n, periods), np.nan)
    e[data.i, data.j, data.t], z[data.i, data.j, data.t] = (
        data.y - data[["x", "z"]] @ params,
        data.z,
    )
    e, z = (np.ma.masked_invalid(cube) for cube in (e, z))
    e, z = e - e.mean(2, keepdims=True), z - z.mean(2, keepdims=True)
    found = [(z * e)[..., 1:].mean((0, 1))[None]]
    for cube in (e, e.swapaxes(0, 1)):
        now, before = cube[..., 1:], cube[..., :-1]
        for products in (now * now, now * before):
            found.append(products.mean(1) - products.mean(1).mean(0))
        for i in range(n):
            others = before[np.arange(n) != i]
            found.append((now[i] * others).mean((0, 1))[None])
    return np.ma.concatenate(found).filled(0).T


@pytest.mark.parametrize("keep", [1.0, 0.75])
def test_against_the_moments_written_out(keep):
    data = long_panel(keep=keep)
    one, two = (mp.fit(FORMULA, data, "covariance_gmm", index=INDEX, steps=s) for s in (1, 2))
    # The first step gives all moments the unit of the squared error.
    within = mp.fit("y ~ x + z + fe(i:j)", data)
    z = data.z - data.groupby(["i", "j"]).z.transform("mean")
    units = np.append(np.sqrt(within.ssr / (z @ z)), np.ones(18))
    first = moments(data, one.params[1:].to_numpy())
    weights = np.diag(units**2), np.linalg.pinv(first.T @ first / len(first), 1e-10)
    for result, weight in zip((one, two), weights, strict=True):
        values, vectors = np.linalg.eigh(weight)
        root = vectors * np.sqrt(values.clip(0))
        found = optimize.least_squares(
            lambda b, root=root: moments(data, b).mean(0) @ root,
            [1, -1],
            "3-point",
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
        )
        assert_allclose(result.params[1:], found.x, 1e-6)
        bread = np.linalg.inv(found.jac.T @ found.jac)
        scores = moments(data, found.x) @ root @ found.jac @ bread / len(first)
        expected = scores.T @ scores if result is one else bread / len(first)
        assert_allclose(result.bse[1:], np.sqrt(expected.diagonal()), 1e-5)
    test = mp.diagnostics.overid(two)
    assert_allclose(test.statistic, 2 * found.cost * len(first), 1e-6)
    assert test.df == np.linalg.matrix_rank(first, 1e-8) - 2


def test_it_recovers_the_slope_only_if_the_units_differ():
    result = mp.fit(FORMULA, long_panel(6, 2000), "covariance_gmm", index=INDEX)
    assert abs(result.params["x"] - 1) < 3 * result.bse["x"] < 0.1
    assert len(result.notes) == 1 and "experimental" in result.notes[0]
    with pytest.warns(mp.MultipanelWarning, match="hardly identify"):
        mp.fit(FORMULA, long_panel(6, 2000, spread=0), "covariance_gmm", index=INDEX)


def test_refusals():
    data = long_panel(periods=20)
    with pytest.raises(mp.IdentificationError, match="Pass steps=1"):
        mp.fit(FORMULA, data, "covariance_gmm", index=INDEX)
    with pytest.raises(mp.OptionError, match="two units and the time"):
        mp.fit(FORMULA, data, "covariance_gmm")
    with pytest.warns(mp.MultipanelWarning, match="reject too often"):
        result = mp.fit(FORMULA, data, "covariance_gmm", index=INDEX, steps=1)
    assert_allclose(result.with_cov(cluster="t").bse, result.bse)
    for call in (lambda: result.with_cov("HC1"), result.effects, lambda: result.predict(data)):
        with pytest.raises(mp.UnsupportedError):
            call()
