import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import multipanel as mp
from multipanel.effects import elimination
from multipanel.estimators.mixed import cone
from tests.dense_mixed import DenseMixed, varied
from tests.support import DESIGNS, panel, real_data, reference_cases

PAIRS = "re(i:j) + re(i:t) + re(j:t)"
TERMS = [
    PAIRS,
    "re(i) + re(i:j) + re(t)",
    "fe(i:j) + fe(i:t) + re(j:t)",
    "fe(t) + re(i:j) + re(i)",
    "re(1 + x | i) + re(1 + x | j) + re(t)",
    "re(1 + x || i:j) + fe(1 + w | t)",
    "fe(i) + re(0 + x | i) + re(j) + re(0 + x + z | j)",
]


def estimates(result):
    return result.details.variances.estimate


def check_optimum(result, dense, restricted):
    """The fit is dense GLS, and no step among covariance matrices raises the dense likelihood."""
    theta = estimates(result)
    params, cov = dense.gls(theta)
    assert result.converged
    assert_allclose(result.params, params, 1e-7)
    assert_allclose(result.cov_params(), cov, 1e-7, 1e-12)
    assert_allclose(result.llf, dense.loglik(theta, restricted), rtol=0, atol=1e-7)
    score, information = dense.score(theta, restricted)
    inside = ~score.index.isin(result.details.boundary)
    assert score[inside] @ np.linalg.solve(information[inside][:, inside], score[inside]) < 1e-9
    assert abs(score[~inside] @ theta[score.index][~inside]) < 1e-4
    assert all(score[name] < 1e-6 for name in result.details.boundary if "," not in name)
    if inside.all():
        errors = np.sqrt(2 * np.diag(np.linalg.inv(information)))
        assert_allclose(result.details.variances.std_error[score.index], errors, 1e-3)


@pytest.mark.parametrize("case", reference_cases("likelihood"))
def test_lme4(case):
    expected, method = case["results"], case["id"].rpartition("_")[2]
    result = mp.fit(case["formula"], real_data(case["data"]), method, subset=case.get("sample"))
    assert (result.nobs, result.nobs - result.df_resid) == (expected["nobs"], expected["rank"])
    assert_allclose(result.llf, expected["loglik"], rtol=0, atol=1e-5)
    assert_allclose(result.params, list(expected["coef"].values()), case["rtol"])
    assert_allclose(result.bse, list(expected["se"]["iid"].values()), case["rtol"])
    variances = expected["varcomp"]
    assert_allclose(estimates(result)[list(variances)], list(variances.values()), case["rtol"])
    for grouping, effects in expected.get("effects", {}).items():
        intercepts = pd.DataFrame(result.effects(grouping)).iloc[:, 0]
        assert_allclose(intercepts, list(effects.values()), case["rtol"])


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_dense_likelihood(design, terms, method):
    data, formula = varied(design, (7, 7, 5)), f"y ~ x + z + {terms}"
    weights = "w" if design == "replicated" else None
    result = mp.fit(formula, data, method, weights=weights, singletons="keep")
    # ML's traces leave the fixed terms out, and one even term is a grid.
    is_grid = design == "complete" or (design, terms, method) == ("no_self_flow", TERMS[2], "ml")
    assert result.details.path == ("closed form" if is_grid and "|" not in terms else "exact")
    assert f"{result.details.path};" in str(result.summary())
    check_optimum(result, DenseMixed(formula, data, weights), method == "reml")


def test_four_dimensions():
    data = panel(shape=(4, 4, 4, 4))
    formula = "y ~ x + re(i:j:s) + re(i:t) + re(j:t) + fe(s:t)"
    check_optimum(mp.fit(formula, data, "reml"), DenseMixed(formula, data), True)


@pytest.mark.parametrize("terms", [*TERMS, "re(i:t) + re(j:t)", "re(1 + x | i:j) + re(1 + x | i)"])
def test_elimination_in_stages(terms, monkeypatch):
    monkeypatch.setattr(elimination, "SMALL_REMAINDER", 0)
    monkeypatch.setattr(elimination, "SPARSE_COST", 1e-6)
    data, formula = varied(), f"y ~ x + z + {terms}"
    check_optimum(mp.fit(formula, data, "reml", singletons="keep"), DenseMixed(formula, data), True)


def test_large_nested_designs_stay_exact():
    rng = np.random.default_rng(0)
    pupil = np.arange(60_000) // 2
    data = pd.DataFrame({"pupil": pupil, "room": pupil // 3, "t": rng.integers(5, size=len(pupil))})
    data["y"] = sum(rng.normal(size=data[g].max() + 1)[data[g]] for g in data) + rng.normal(
        size=len(data)
    )
    result = mp.fit("y ~ re(pupil) + re(room) + fe(t)", data, "reml")
    assert result.details.path == "exact"
    assert_allclose(result.variance_components, 1, 0.06)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("terms", [PAIRS, TERMS[2], TERMS[5]])
def test_stochastic_traces(terms, method, path):
    data, formula = varied(shape=(12, 12, 8)), f"y ~ x + z + {terms}"
    exact, result = (mp.fit(formula, data, method, traces=t) for t in ("exact", "stochastic"))
    assert (result.details.path, result.converged) == ("stochastic", True)
    assert np.isnan([result.llf, result.aic]).all()
    assert any("no log-likelihood" in note for note in result.notes)
    gaps = (estimates(result) - estimates(exact)) / exact.details.variances.std_error
    assert 0 < gaps.abs().max() < 0.25


def test_predicted_coefficients():
    data, formula = varied(), "y ~ x + z + re(1 + x | i) + re(1 + x | j)"
    result, dense = mp.fit(formula, data), DenseMixed(formula, data)
    assert result.method == "reml"
    slopes = result.params["x"]
    for g in "ij":
        expected = dense.effects(estimates(result), g, result.cov_re.loc[g, g].to_numpy())
        assert_allclose(result.effects(g), expected, 1e-7)
        slopes = slopes + expected[data[g], 1]
    rows = result.details.row_params()
    assert_allclose(rows["x"], slopes, 1e-7)
    assert_allclose(rows.Intercept + rows.x * data.x + rows.z * data.z, result.fittedvalues)
    assert_allclose(result.predict(data), result.fittedvalues)
    assert_allclose(result.predict(data.assign(i=99, j=99)), result.predict(data, effects=False))
    with pytest.raises(mp.UnsupportedError, match="without_data"):
        result.without_data().details.row_params()


def test_fixed_and_random_slopes_together():
    data = varied()
    result = mp.fit("y ~ x + z + re(1 + x | i) + fe(1 + x | j)", data)
    coded = mp.fit("y ~ x * C(j, Sum) + z + re(1 + x | i)", data)
    assert_allclose(result.params, coded.params[["x", "z"]], 1e-6)
    assert_allclose(result.cov_params(), coded.cov_params().loc[["x", "z"], ["x", "z"]], 1e-5)
    robust = (r.with_cov(cluster="i", small_sample="none").bse[["x", "z"]] for r in (result, coded))
    assert_allclose(*robust, 1e-5)


def test_a_random_slope_implies_its_mean():
    implied, written = (mp.fit(f"y ~ z{x} + re(x | i)", varied()) for x in ("", " + x"))
    pd.testing.assert_series_equal(implied.params, written.params)
    assert any("added as a regressor" in note for note in implied.notes)


@pytest.mark.parametrize("shift", [2000, 1e7])
def test_correlated_slopes_do_not_depend_on_origin_or_units(shift):
    data, formula = varied(), "y ~ x + z + re(1 + x | i) + re(j)"
    result, moved = (
        mp.fit(formula, d, "ml") for d in (data, data.assign(x=(data.x + shift) * 1e6))
    )
    assert_allclose(moved.llf, result.llf, 1e-8)
    assert_allclose(moved.tvalues[1:], result.tvalues[1:], 1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_variance_of_zero_is_an_ordinary_outcome(method):
    data = {"g": np.repeat([0, 1, 2], 3), "y": [1.0, 2, 3, 3, 2, 1, 2, 1, 3]}
    result = mp.fit("y ~ re(g)", data, method)
    assert (result.converged, result.details.boundary) == (True, ("g",))
    assert_allclose(result.variance_components, [0, 6 / (8 if method == "reml" else 9)], 1e-6)
    assert np.isnan(result.details.variances.std_error["g"])
    assert any("on the boundary" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(6))
def test_singular_covariances_reach_the_best_of_a_general_optimiser(seed):
    data, formula = panel(shape=(5, 4, 4), seed=seed), "y ~ x + z + re(1 + x + z | i)"
    result, dense = mp.fit(formula, data), DenseMixed(formula, data)

    def deviance(point):
        root = cone.as_matrix(point[:-1]) * np.tri(3)
        theta = dict(
            zip(dense.h, [*cone.as_triangle(root @ root.T), np.exp(point[-1])], strict=True)
        )
        return -dense.loglik(theta, True)

    assert any("singular" in note for note in result.notes)
    check_optimum(result, dense, True)
    assert result.llf >= -minimize(deviance, [1, 0, 1, 0, 0, 1, 0]).fun - 1e-7


@pytest.mark.parametrize("seed", range(40))
def test_the_higher_of_two_peaks(seed):
    rng, groups = (
        np.random.default_rng(seed),
        np.repeat(range(10), [100, 67, 5, 5, 5, 4, 3, 3, 2, 1]),
    )
    effects = np.append([0, 0], rng.normal(0, 0.9, 8))
    data = {"g": groups, "y": effects[groups] + rng.normal(size=len(groups))}
    sizes, means = np.bincount(groups), np.bincount(groups, data["y"]) / np.bincount(groups)
    within, ratios = (
        np.sum((data["y"] - means[groups]) ** 2),
        np.append(0, np.geomspace(1e-3, 10, 200)),
    )
    weights = sizes / (1 + sizes * ratios[:, None])
    centres = weights @ means / weights.sum(axis=1)
    ssr = within + np.sum(weights * (means - centres[:, None]) ** 2, axis=1)
    profile = np.log(sizes / weights).sum(axis=1) + 195 * (1 + np.log(2 * np.pi * ssr / 195))
    assert mp.fit("y ~ re(g)", data, "ml").llf >= -profile.min() / 2 - 1e-8


def test_given_variances():
    data, formula = varied(), "y ~ x + z + re(1 + x | i) + re(1 + x || j)"
    given = {"i": [[2.0, 0.5], [0.5, 1.0]], "j|x": 0.3}
    result, dense = mp.fit(formula, data, variances=given), DenseMixed(formula, data)
    theta = estimates(result)
    assert_allclose(theta[["i", "i|Intercept,x", "i|x", "j|x"]], [2, 0.5, 1, 0.3])
    assert_allclose(dense.score(theta, True)[0][["j", "residual"]], 0, atol=1e-4)
    assert_allclose(result.aic, -2 * result.llf + 2 * (3 + 2))
    assert_allclose(mp.fit(formula, data, variances=theta).llf, result.llf)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"i": 1.0}, "only a part"),
        ({"i": [[1, 2], [2, 1]]}, "no covariance"),
        ({"i": np.eye(3)}, "2 x 2 matrix"),
        ({"j": [[1, 0.5], [0.5, 1]]}, "which has none"),
        ({"i|z": 1.0}, "no re\\(\\) term"),
    ],
)
def test_bad_given_variances(given, message):
    with pytest.raises(mp.OptionError, match=message):
        mp.fit("y ~ x + re(1 + x | i) + re(1 + x || j)", varied(), variances=given)


@pytest.mark.parametrize("method", ["reml", "ml", "minque", "moments_overall", "bayes"])
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(i) + re(i)", "regressors and fixed effects take up"),
        ("fe(0 + x | i) + re(0 + x | i)", "regressors and fixed effects take up"),
        ("fe(i) + re(x | i)", r"Write re\(0 \+ x \| i\)"),
        ("re(i) + re(x | i)", "coefficient in common"),
        ("re(1 + odd | i)", "cannot tell the variances"),
        ("re(1 + x + I(2 * x) | i)", "collinear"),
        ("re(1 + x | i:j:t)", "one row per level"),
    ],
)
def test_variances_that_are_not_identified(terms, message, method):
    with pytest.raises(mp.IdentificationError, match=message):
        mp.fit(f"y ~ z + {terms}", varied().eval("odd = i % 2"), method)


def test_an_exact_fit_is_refused():
    with pytest.raises(mp.IdentificationError, match="exactly"):
        mp.fit("y ~ x + re(i)", varied().eval("y = x + i**2"), "reml")


def test_notes():
    data = varied()
    stopped = mp.fit(f"y ~ x + {PAIRS}", data, "reml", maxiter=1)
    assert not stopped.converged
    assert "NOT CONVERGED" in str(stopped.summary())
    with pytest.warns(mp.MultipanelWarning, match="ML is biased"):
        mp.fit("y ~ x + fe(i:j) + re(j:t)", data, "ml")
    with pytest.warns(mp.MultipanelWarning, match="only 8 levels.*7 df"):
        mp.fit("y ~ x + re(1 + x | i)", data)


@pytest.mark.parametrize("seed", range(10))
def test_the_least_quadratic_among_covariances_meets_its_optimality_conditions(seed):
    rng, cones = np.random.default_rng(seed), [slice(0, 6), slice(6, 7), slice(7, 10)]
    root, target = rng.normal(size=(10, 12)), rng.normal(size=10) * 10.0 ** (seed - 4)
    found = cone.minimise(root @ root.T, np.zeros(10), target, cones)
    slope, size = root @ root.T @ (found - target), np.abs(target).max()
    for own in cones:
        dual = cone.as_matrix(slope[own])
        assert np.linalg.eigvalsh(cone.as_matrix(found[own]))[0] > -1e-12 * size
        assert np.linalg.eigvalsh(dual + np.diag(dual.diagonal()))[0] > -1e-5 * size
    assert abs(slope @ found) < 1e-5 * size**2
