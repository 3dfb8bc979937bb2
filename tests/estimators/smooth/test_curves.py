"""The curves, slopes and errors against dense twins and other packages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.smooth import cells
from tests.estimators.smooth.twins import Twin, curved, local_weights
from tests.support import DESIGNS, codes, dummies

METHODS = ["local_linear", "local_linear_twostep", "local_linear_pooled"]
VARIANCES = {"i:j": 1.5, "i:t": 0.7, "j:t": 0.4, "residual": 1.2}
POINTS = pd.DataFrame({"x": [0.03, 0.25, 0.6, 0.99], "u": [0.5, 0.2, 0.7, 0.9]})


def both(data, smooth, linear, fixed, random, method, h, weights=None, **window):
    variances = {g: VARIANCES.get(g, 0.5) for g in [*random, "residual"]} if random else None
    terms = [f"s({', '.join(smooth)})", *linear, *(f"fe({g})" for g in fixed)]
    formula = f"y ~ {' + '.join([*terms, *(f're({g})' for g in random)])}"
    options = {"bandwidth": h, "variances": variances, "weights": weights, **window}
    result = mp.fit(formula, data, method, tol=1e-11, **options)
    data = data.loc[result.resid.index]
    w, known = weights and data[weights].to_numpy(), dict(result.variance_components)
    return result, Twin(data, smooth, linear, fixed, known, method, h, w, **window), data


def assert_agree(result, twin, data, tol=1e-7):
    y, names = data.y.to_numpy(), list(result.details.variables)
    assert_allclose(result.params, twin.slopes @ y, atol=tol)
    assert_allclose(result.cov_params(), twin.slopes @ twin.omega @ twin.slopes.T, tol)
    found, weights = result.details.curve(POINTS), twin.curve(POINTS[names].to_numpy())
    gradients = ["gradient"] if len(names) == 1 else [f"gradient[{name}]" for name in names]
    for name, own in zip(["estimate", *gradients], weights, strict=False):
        errors = twin.errors(own)
        assert_allclose((found[name] - own @ y) / errors, 0, atol=tol)
        assert_allclose(found[f"{name}_std_error".removeprefix("estimate_")], errors, tol)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_fixed", [0, 1, 3])
def test_fixed_point(design, n_fixed):
    pairs = ["j:t", "i:t", "i:j"]
    fixed, random = pairs[:n_fixed], pairs[n_fixed:]
    assert_agree(*both(curved(design), ["x"], ["z"], fixed, random, "local_linear", 0.2))


def test_four_dimensions_on_every_path(path):
    data = curved(shape=(4, 5, 4, 4))
    assert_agree(*both(data, ["x"], ["z"], ["i:j:s", "t"], ["j:t:s"], "local_linear", 0.2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "case",
    [
        (["x"], [], 0.15, {}),
        (["x"], ["z", "f"], 0.08, {"kernel": "gaussian", "weights": "w"}),
        (["x"], ["z"], 0.2, {"degree": 0}),
        (["x"], ["z"], 0.3, {"degree": 2}),
        (["x", "u"], ["z"], [0.5, 0.7], {}),
    ],
    ids=str,
)
def test_methods_and_windows(method, case):
    smooth, linear, h, options = case
    assert_agree(*both(curved(), smooth, linear, [], ["i:j", "i:t"], method, h, **options))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("smooth", "h", "degree"),
    [(["u"], 0.2, 0), (["u"], 0.2, 1), (["u"], 0.3, 2), (["x", "u"], 0.6, 1)],
    ids=str,
)
def test_cells_are_close_to_rows(monkeypatch, method, smooth, h, degree):
    """A window moves by up to a cell, and a shift of h would move a gradient by some 4 s.e."""
    monkeypatch.setattr(cells, "EXACT_ROWS", 0)
    data = curved(shape=(8, 8, 7))
    result, twin, data = both(data, smooth, ["z"], [], ["i:j"], method, h, degree=degree)
    assert "cells" in str(result.details)
    assert_agree(result, twin, data, 4 / cells.MOST_STEPS)


@pytest.mark.parametrize("method", METHODS)
def test_errors_are_those_of_the_binned_estimator(monkeypatch, method):
    """On coarse cells, the weights that the errors rest on still give the estimates."""
    monkeypatch.setattr(cells, "EXACT_ROWS", 0)
    monkeypatch.setattr(cells, "MOST_STEPS", 3)
    data = curved()
    result = mp.fit("y ~ s(x, u) + z + re(i:j)", data, method, bandwidth=0.6, tol=1e-11)
    estimate = result._fit.estimate
    tables, _ = estimate.curve.readings(POINTS.to_numpy())
    weights = estimate.rows.weights(tables[:, :, 0])
    assert_allclose(estimate.rows.outcome @ weights, result.details.curve(POINTS).estimate, 1e-8)
    assert_allclose(result.predict(data), result.fittedvalues, 1e-9)
    plane = data.assign(y=1 + 2 * data.x - data.u + 3 * data.z)
    exact = mp.fit(
        result.model.spec, plane, method, bandwidth=0.6, variances=result.variance_components
    )
    assert_allclose(exact.details.curve(POINTS).estimate, 1 + 2 * POINTS.x - POINTS.u, atol=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_statsmodels(degree):
    from statsmodels.nonparametric.kernel_regression import KernelReg

    data, h = curved(), [0.1, 0.3]
    theirs = KernelReg(data.y, data[["x", "u"]], "cc", ("lc", "ll")[degree], h)
    values, slopes = theirs.fit(POINTS)
    result = mp.fit("y ~ s(x, u)", data, bandwidth=h, kernel="gaussian", degree=degree)
    found = result.details.curve(POINTS)
    assert_allclose(found.estimate, values, 1e-9)
    if not degree:
        moved = [
            theirs.fit(POINTS + step)[0] - theirs.fit(POINTS - step)[0] for step in 1e-6 * np.eye(2)
        ]
        slopes = np.transpose(moved) / 2e-6
    assert_allclose(found[["gradient[x]", "gradient[u]"]], slopes, 1e-6)


def test_gradient_of_the_local_constant():
    data = curved()
    details = mp.fit("y ~ s(x) + z + fe(i:j)", data, bandwidth=0.2113, degree=0).details
    above, below = (details.curve(POINTS.x + step).estimate for step in (1e-7, -1e-7))
    assert_allclose(details.curve(POINTS).gradient, (above - below) / 2e-7, 1e-5)


@pytest.mark.parametrize("terms", ["", " + fe(i:j) + fe(t)", " + fe(1 + u | i) + re(j:t)"])
def test_a_wide_window_gives_the_linear_model(terms):
    data, options = curved(), {"variances": {"j:t": 0.5, "residual": 1}} if "re(" in terms else {}
    linear = mp.fit(f"y ~ x + z{terms}", data, **options)
    result = mp.fit(f"y ~ s(x) + z{terms}", data, bandwidth=1e7, **options)
    assert result.df_resid == linear.df_resid
    assert_allclose(result.fittedvalues, linear.fittedvalues, atol=1e-7)
    for covariance in ({}, {"cluster": "i + j:t"}, {"cov_type": "HC1"}):
        ours, theirs = result.with_cov(**covariance), linear.with_cov(**covariance)
        found = ours.details.curve([0.3]).iloc[0]
        assert_allclose([found.gradient, ours.params["z"]], theirs.params[["x", "z"]], 1e-7)
        assert_allclose([found.gradient_std_error, ours.bse["z"]], theirs.bse[["x", "z"]], 1e-6)


@pytest.mark.parametrize("term", ["re(1 + z | i)", "re(1 + x | i) + re(j)"])
def test_random_slopes_in_a_wide_window(term):
    data = curved()
    data["y"] += np.sin(data.i * 5) * (data.z + 6 * data.x)
    linear = mp.fit(f"y ~ x + z + {term}", data)
    given = {g: linear.cov_re.loc[g, g] for g in linear.cov_re.index.unique(0)}
    options = {"bandwidth": 1e7, "variances": given | {"residual": linear.scale}}
    result = mp.fit(f"y ~ s(x) + z + {term}", data, **options)
    found = result.details.curve([0.3]).iloc[0]
    assert_allclose([found.gradient, result.params["z"]], linear.params[["x", "z"]], 1e-6)
    assert_allclose([found.gradient_std_error, result.bse["z"]], linear.bse[["x", "z"]], 1e-6)


def test_two_steps_without_variance_are_pooled():
    data, options = curved(), {"bandwidth": 0.2, "variances": {"i:j": 0.0}}
    weights = local_weights(data[["x"]].to_numpy(), POINTS[["x"]].to_numpy(), 0.2, 1.0)
    for method in METHODS:
        found = mp.fit("y ~ s(x) + re(i:j)", data, method, **options).details.curve(POINTS)
        assert_allclose(found[["estimate", "gradient"]].T, weights @ data.y.to_numpy(), 1e-10)


def test_fixed_effects_in_the_outcome_move_only_the_level():
    data, formula = curved(), "y ~ s(x) + z + fe(i:j) + re(j:t)"
    moved = data.assign(y=data.y + 50 * np.sin(codes(data, "i:j")))
    one, other = (mp.fit(formula, own) for own in (data, moved))
    assert one.details.bandwidth == other.details.bandwidth
    gap = other.details.curve(POINTS).estimate - one.details.curve(POINTS).estimate
    assert_allclose(gap, (moved.y - data.y)[one.resid.index].mean(), 1e-6)


def test_clustered_errors_of_the_curve():
    data = curved()
    result, twin, data = both(data, ["x"], ["z"], [], ["i:j", "i:t"], "local_linear", 0.2)
    errors = (data.y - result.predict(effects=False)).to_numpy()
    scores = twin.curve(POINTS[["x"]].to_numpy())[0] * errors
    one, two, common = (
        np.square(scores @ dummies(data, g)).sum(axis=1) for g in ("i:j", "i:t", "i:j:t")
    )
    found = result.with_cov("cluster", small_sample="none").details.curve(POINTS)
    assert_allclose(found.std_error**2, one + two - common, 1e-7)


def test_uniform_band():
    """Its critical value is the quantile of the largest |t| among errors drawn from Ω."""
    result, twin, data = both(curved(), ["x"], ["z"], ["t"], ["i:j"], "local_linear", 0.15)
    grid = np.linspace(0.05, 0.95, 19)
    found = result.details.curve(grid, uniform=True, alpha=0.1)
    draws = np.linalg.cholesky(twin.omega) @ np.random.default_rng(1).normal(
        size=(len(data), 20_000)
    )
    for name, own in zip(["estimate", "gradient"], twin.curve(grid[:, None]), strict=True):
        margin = found[f"{name}_conf_high".removeprefix("estimate_")] - found[name]
        covered = (np.abs(own @ draws) <= margin.to_numpy()[:, None]).all(axis=0)
        assert covered.mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("method", METHODS)
def test_variances_are_unbiased_beside_large_effects(method):
    """The first curve's noise is mostly the effects', and must not pass for residual variance."""
    data = mp.datasets.simulate(effects={"i:j": 400.0}, keep=0.5)
    data["y"] += np.sin(2 * data.x2)
    found = mp.fit("y ~ s(x2) + x1 + re(i:j)", data, method, bandwidth=0.4).variance_components
    known = mp.fit("y ~ x2 + np.sin(2 * x2) + x1 + re(i:j)", data).variance_components
    assert_allclose(found, known, 0.02)
