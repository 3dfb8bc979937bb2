"""The tests of a spatial fit's instruments, against the same model written with [x ~ z]."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.spatial.twins import dense_weights, fit, flows
from tests.support import dummies

LAGS = "slag(x, Wo) + slag(z, Wo) + slag(slag(x, Wo), Wo) + slag(slag(z, Wo), Wo)"
TESTS = (mp.diagnostics.weak_iv, mp.diagnostics.endogeneity, mp.diagnostics.overid)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC1"}, {"cluster": "i:j"}, {"cov_type": "newey_west"}]
)
def test_they_follow_the_covariance(options):
    data = flows()
    ours = fit("slag(y, Wo) + fe(i:j)", data, method="2sls", cov_type="HC0")
    ours = ours.with_cov(**options or {"cov_type": "nonrobust"})
    other = fit(f"[slag(y, Wo) ~ {LAGS}] + fe(i:j)", data, singletons="keep", **options)
    for test in TESTS if options else TESTS[:2]:
        found, expected = test(ours), test(other)
        assert (found.name, found.df) == (expected.name, expected.df)
        assert_allclose(found.statistic, expected.statistic, 1e-7)
    assert str(ours.summary()).count("Exogeneity test") == 1


def test_a_clustered_first_stage_beside_random_effects():
    data = flows()
    data["y"] += np.random.default_rng(0).normal(0, 6, (6, 6))[data.i, data.j]
    options = {"method": "2sls", "cluster": "i:j", "small_sample": "none"}
    result = fit("slag(y, Wo) + re(i:j) + fe(t)", data, **options)
    w, x, pairs = dense_weights(data, "i"), data[["x", "z"]].to_numpy(), dummies(data, "i:j")
    ratio = result.variance_components["i:j"] / result.scale
    assert ratio > 0
    h = np.hstack([dummies(data, "t"), x, w @ x, w @ w @ x])
    weighted = np.linalg.solve(np.eye(len(w)) + ratio * pairs @ pairs.T, h)
    moves, lag = np.linalg.solve(h.T @ weighted, weighted.T), w @ data.y.to_numpy()
    sums, slopes = (moves * (lag - h @ moves @ lag) @ pairs)[-4:], (moves @ lag)[-4:]
    expected = slopes @ np.linalg.solve(sums @ sums.T, slopes) / 4
    assert_allclose(mp.diagnostics.weak_iv(result).statistic, expected, 1e-7)


def test_a_likelihood_has_none():
    assert mp.diagnostics.endogeneity(fit("slag(y, Wo)", flows())).reason == (
        "this ml fit has no such test"
    )


def test_a_function_of_the_lag_inside_the_brackets():
    data = flows()
    data["product"] = data.w * (dense_weights(data, "i") @ data.y)
    results = [
        fit(f"slag(y, Wo) + [{term} ~ w:slag(x, Wo)] + fe(t)", data)
        for term in ("w:slag(y, Wo)", "product")
    ]
    assert_allclose(results[0].params, results[1].params, 1e-8)
    for use in (mp.impacts, lambda result: result.predict(data)):
        with pytest.raises(mp.UnsupportedError, match="without impacts or predictions"):
            use(results[0])
