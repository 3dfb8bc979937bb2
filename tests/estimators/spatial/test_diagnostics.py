"""Moran's I and the LM tests against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.spatial.twins import (
    DESIGNS,
    WEIGHTS,
    Dense,
    dense_weights,
    fit,
    flows,
    point_of,
)
from tests.support import annihilator, dummies


def dense_statistic(dense, point, tested):
    scores, count = dense.scores(np.array(point))[tested], dense.x.shape[1]
    places = count + np.array(tested)
    return (
        scores @ np.linalg.inv(dense.information(np.array(point)))[np.ix_(places, places)] @ scores
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_after_fixed_effects(design):
    data = flows(design)
    result, w = fit("fe(i:j) + fe(t)", data, singletons="keep"), dense_weights(data, "i")
    joint = dense_statistic(Dense(data, [w], [w], ("i:j", "t")), [0.0, 0.0], [0, 1])
    error = dense_statistic(Dense(data, [], [w], ("i:j", "t")), [0.0], [0])
    for kind, expected in {"joint": joint, "error": error, "robust_lag": joint - error}.items():
        assert_allclose(
            mp.diagnostics.spatial(result, WEIGHTS["Wo"], kind=kind).statistic, expected, 1e-6
        )
    off = annihilator(np.hstack([data[["x", "z"]], dummies(data, "i:j", "t")]))
    e, df, left = off @ data.y, np.trace(off), off @ w
    mean = np.trace(left) / df
    square = (
        (np.trace(left @ off @ w.T) + np.trace(left @ left) + np.trace(left) ** 2) / df / (df + 2)
    )
    test = mp.diagnostics.spatial(result, WEIGHTS["Wo"], kind="moran")
    assert_allclose(test.moran_i, len(w) / w.sum() * (e @ w @ e) / (e @ e))
    assert_allclose(test.statistic, (e @ w @ e / (e @ e) - mean) / (square - mean**2) ** 0.5)


def test_conditional_tests():
    data = flows()
    wo, wd = dense_weights(data, "i"), dense_weights(data, "j")
    dense, result = Dense(data, [wo], [wd], (), ("i:j",)), fit("slag(y, Wo) + re(i:j)", data)
    rho, ratio = point_of(result)
    test = mp.diagnostics.spatial(result, WEIGHTS["Wd"], kind="error")
    assert_allclose(test.statistic, dense_statistic(dense, [rho, 0, ratio], [1]), 1e-6)
    assert "already" in mp.diagnostics.spatial(result, WEIGHTS["Wo"], kind="lag").reason
    result = fit("slag(y, Wo) + serr(Wd)", data)
    test = mp.diagnostics.spatial(result, kind="effects", effects="i:j")
    assert_allclose(test.statistic, dense_statistic(dense, [*point_of(result), 0], [2]), 1e-6)
    test = mp.diagnostics.spatial(fit("1", data), WEIGHTS["Wo"], effects="i + i:j")
    expected = dense_statistic(Dense(data, [wo], [wo], (), ("i", "i:j")), [0.0] * 4, [0, 1, 2, 3])
    assert (test.df, test.statistic) == (4, pytest.approx(expected, 1e-6))


def test_fits_that_it_does_not_suit():
    data = flows()
    for terms, options in [("[w ~ f]", {}), ("1", {"weights": "w"}), ("1", {"method": "between"})]:
        assert not mp.diagnostics.spatial(fit(terms, data, **options)).applies
    with pytest.raises(mp.OptionError, match="need weights"):
        mp.diagnostics.spatial(fit("1", data, spatial=None))
