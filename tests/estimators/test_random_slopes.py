import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.mixed import quadratic
from tests.dense_mixed import DenseMixed, varied
from tests.support import DESIGNS, annihilator, dummies, real_data

CROSSED = "y ~ x + z + re(1 + x | i) + re(1 + x | j) + re(t)"
FORMULAS = [
    CROSSED,
    "y ~ x + z + re(i:j) + re(i:t) + re(j:t)",
    "y ~ x + z + fe(t) + re(1 + x || i:j) + re(0 + x | j)",
]


def fit_both(formula, design, method, **options):
    data, weights = varied(design, (7, 7, 5)), "w" if design == "replicated" else None
    result = mp.fit(formula, data, method, weights=weights, singletons="keep", **options)
    return result, DenseMixed(formula, data, weights)


def check_raw(result, expected):
    assert_allclose(result.details.raw_variances[expected.index], expected, 1e-7)
    assert result.details.exact_traces


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("design", DESIGNS)
def test_minque(design, formula):
    names = DenseMixed(formula, varied()).h
    prior = {name: 0.1 if "," in name else 1.0 + at for at, name in enumerate(names)}
    result, dense = fit_both(formula, design, "minque", prior=prior)
    found = np.linalg.solve(*dense.equations(dense.residual_maker(prior)))
    check_raw(result, pd.Series(found, list(names)))


def test_minque_starts_from_equal_variances_and_leaves_reml_where_it_is():
    result, dense = fit_both(FORMULAS[1], "holed", "minque")
    maker = dense.residual_maker(dict.fromkeys(dense.h, 1.0))
    check_raw(result, pd.Series(np.linalg.solve(*dense.equations(maker)), list(dense.h)))
    reml = mp.fit(CROSSED, varied()).details.variances.estimate
    assert_allclose(
        mp.fit(CROSSED, varied(), "minque", prior=reml).details.raw_variances, reml, 1e-5
    )
    with pytest.raises(mp.OptionError, match="lacks"):
        mp.fit(CROSSED, varied(), "minque", prior={"t": 1.0})


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("design", DESIGNS)
def test_moments_overall(design, formula):
    result, dense = fit_both(formula, design, "moments_overall")
    check_raw(result, dense.solve_with_within_residual(*dense.equations(annihilator(dense.full))))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("design", DESIGNS)
def test_moments_within(design, formula):
    result, dense = fit_both(formula, design, "moments_within", index=["i", "j", "t"])
    parts = []
    for index in "ijt":
        own = np.column_stack(
            [dense.full, *(z.sum(axis=1) for z in dense.z.get(index, {}).values())]
        )
        sliced = np.hstack([own * level[:, None] for level in dummies(dense.data, index).T])
        forms = {name: h * dense.same_level(index) for name, h in dense.h.items()}
        parts.append(dense.equations(annihilator(sliced), forms))
    check_raw(result, dense.solve_with_within_residual(*map(sum, zip(*parts, strict=True))))


def test_moments_within_needs_an_index_to_slice_by():
    with pytest.raises(mp.IdentificationError, match="index="):
        mp.fit("y ~ x + re(1 + x | i)", varied(), "moments_within")


@pytest.mark.parametrize("method", ["minque", "moments_overall", "swamy"])
def test_probes_stand_in_for_many_levels(method, monkeypatch):
    data, formula = varied(shape=(14, 14, 10)), "y ~ x + fe(t) + re(1 + x | i:j)"
    exact, errors = mp.fit(formula, data, method), mp.fit(formula, data).details.variances.std_error
    monkeypatch.setattr(quadratic, "EXACT_CELLS", 0)
    result = mp.fit(formula, data, method)
    assert not result.details.exact_traces
    assert any("random probes" in note for note in result.notes)
    assert ((result.details.raw_variances - exact.details.raw_variances) / errors).abs().max() < 0.3


def test_estimates_that_are_no_covariance():
    data, formula = varied(seed=1), "y ~ x + z + re(1 + x + z | i) + re(t)"
    fits = {
        psd: mp.fit(formula, data, "moments_overall", psd=psd)
        for psd in ("raw", "project", "constrained")
    }
    least = {psd: np.linalg.eigvalsh(fit.cov_re)[0] for psd, fit in fits.items()}
    assert least["raw"] < -1e-3
    assert_allclose([least["project"], least["constrained"]], 0, atol=1e-10)
    assert all(any("not positive semidefinite" in n for n in fit.notes) for fit in fits.values())
    assert_allclose(fits["raw"].params, fits["project"].params)
    dense, raw = DenseMixed(formula, data), fits["raw"].details.raw_variances
    matrix, distances = dense.equations(annihilator(dense.full))[0], {}
    for psd in ("project", "constrained"):
        fit = fits[psd]
        own = fit.cov_re.loc["i", "i"].to_numpy()[np.tril_indices(3)]
        theta = pd.Series([*own, *fit.variance_components[["t", "residual"]]], list(dense.h))
        assert_allclose(fit.params, dense.gls(theta)[0], 1e-7)
        gap = (theta - raw)[theta.index]
        distances[psd] = gap @ matrix @ gap
    assert distances["constrained"] < distances["project"]


def test_swamy_on_grunfeld():
    """plm::pvcm(inv ~ value + capital, model = "random")."""
    result = mp.fit(
        "inv ~ value + capital + re(value + capital | firm)", real_data("grunfeld"), "swamy"
    )
    assert_allclose(result.params, [-9.629285, 0.0845873, 0.1994184], 1e-6)
    assert_allclose(result.bse, [17.03504, 0.0199559, 0.0526534], 3e-6)
    assert any("stands in" in note for note in result.notes)
    assert_allclose(result.ssr, np.sum(result.resid**2))


def test_swamy_weights_the_levels_own_regressions():
    data = varied().eval("y = y + (i % 3)**2")
    result, parts = (
        mp.fit("y ~ x + re(x | i)", data, "swamy"),
        [mp.fit("y ~ x", d) for _, d in data.groupby("i")],
    )
    own, noise = np.array([p.params for p in parts]), np.array([p.cov_params() for p in parts])
    spread = np.cov(own.T) - noise.mean(axis=0)
    weights = np.linalg.inv(spread + noise)
    cov = np.linalg.inv(weights.sum(axis=0))
    assert_allclose(result.cov_re, spread)
    assert_allclose(result.cov_params(), cov)
    assert_allclose(result.params, cov @ np.einsum("gab,gb->a", weights, own))
    short = mp.fit("y ~ x + re(x | i)", pd.concat([data, data[:2].assign(i=99)]), "swamy")
    assert_allclose(short.cov_re, spread)
    assert any("leaves out 1 level" in note for note in short.notes)


@pytest.mark.parametrize("design", ["holed", "replicated"])
def test_swamy_for_several_terms(design):
    result, dense = fit_both(CROSSED, design, "swamy")
    forms = {}
    for group, own in dense.z.items():
        count = dummies(dense.data, group).shape[1]
        maps = np.linalg.pinv(np.hstack(list(own.values()))).reshape(len(own), count, -1)
        maps = maps - maps.mean(axis=1, keepdims=True)
        for a, b in zip(*np.tril_indices(len(own)), strict=True):
            forms[group, a, b] = maps[a].T @ maps[b] + maps[b].T @ maps[a]
    equations = dense.equations(annihilator(dense.full), forms | {"": dense.h["residual"]})
    check_raw(result, dense.solve_with_within_residual(*equations))


def test_the_posterior_at_given_variances():
    data, formula = varied(shape=(6, 5, 4)), "y ~ x + z + re(1 + x | i) + fe(t)"
    given = {"i": 2.0, "i|Intercept,x": 0.5, "i|x": 1.0, "residual": 3.0}
    result = mp.fit(formula, data, "bayes", variances=given, draws=800, burn_in=0)
    gls, dense = mp.fit(formula, data, variances=given), DenseMixed(formula, data)
    for name in ("params", "bse", "resid"):
        assert_allclose(getattr(result, name), getattr(gls, name), 1e-8)
    assert_allclose(result.effects("t"), gls.effects("t"), 1e-8)
    assert_allclose(result.with_cov(cluster="i").bse, gls.with_cov(cluster="i").bse)
    spread = np.hstack(list(dense.z["i"].values())) @ np.kron([[2, 0.5], [0.5, 1]], np.eye(6))
    variances = np.repeat([2, 1], 6) - np.diag(spread.T @ dense.residual_maker(given) @ spread)
    assert_allclose(result.details.effects_sd("i"), np.sqrt(variances).reshape(2, 6).T, 0.1)
    assert_allclose(result.details.param_draws.std(), gls.bse, 0.1)


@pytest.mark.parametrize("prior", [None, {"i": 4.0}])
def test_the_posterior_against_quadrature(prior):
    data, formula = varied(shape=(12, 3, 3)), "y ~ x + re(i)"
    result = mp.fit(formula, data, "bayes", variances={"residual": 4.0}, prior=prior, draws=1500)
    dense, grid = DenseMixed(formula, data), np.geomspace(0.05, 200, 150)
    points = [{"i": value, "residual": 4.0} for value in grid]
    half_t = grid**0.5 * (1 + grid / 2 / mp.fit("y ~ x", data).scale) ** -1.5
    mass = np.exp([dense.loglik(point, True) for point in points])
    mass *= half_t if prior is None else grid**-1.5 * np.exp(-2 / grid)
    mean = np.average(grid, weights=mass)
    error = np.sqrt(np.average((grid - mean) ** 2, weights=mass) / result.details.effective_draws)
    assert abs(result.variance_components["i"] - mean) < 3.5 * error
    slopes = np.array([dense.gls(point)[0] for point in points])
    errors = np.sqrt(np.cov(slopes.T, aweights=mass).diagonal() / result.details.effective_draws)
    assert (abs(result.params - np.average(slopes, 0, mass)) < 3.5 * errors).all()


@pytest.mark.parametrize("method", ["swar", "reml"])
@pytest.mark.parametrize("terms", ["re(i)", "re(i:j) + re(i:t) + re(j:t)", "fe(i:j) + re(j:t)"])
def test_mundlak_gives_the_within_slopes(terms, method):
    data, formula = varied(), f"y ~ x + z + {terms}"
    result = mp.fit(formula, data, method, mundlak=True, singletons="keep")
    within = mp.fit(formula.replace("re(", "fe("), data)
    assert_allclose(result.params[["x", "z"]], within.params, 1e-7)
    plain = mp.fit(formula, data, variances=result.variance_components, singletons="keep")
    for test in (result.details.mundlak_test, result.hausman()):
        assert_allclose([test.statistic, test.df], [plain.hausman().statistic, 2], 1e-6)
    assert_allclose(result.hausman(True).statistic, plain.hausman(True).statistic, 1e-6)
    assert_allclose(result.predict(data), result.fittedvalues)
    regressors = result.params.get("Intercept", 0) + data[["x", "z"]] @ result.params[["x", "z"]]
    assert_allclose(result.predict(data, effects=False), regressors)


def test_correlated_random_coefficients():
    data = varied(shape=(14, 12, 4))
    result = mp.fit("y ~ x + re(1 + x | i) + re(j)", data, mundlak=True)
    for g in "ij":
        means = data.groupby(g).x.mean()
        data[f"m{g}"] = data[g].map(means - means.mean())
    by_hand = mp.fit("y ~ x + mi + I(x * mi) + mj + re(1 + x | i) + re(j)", data)
    assert list(result.params.index[2:]) == ["mean(x | i)", "x:mean(x | i)", "mean(x | j)"]
    assert_allclose(result.params, by_hand.params, 1e-6)
    expected = by_hand.wald_test(np.eye(5)[2:4]).statistic
    assert_allclose(result.details.mundlak_tests["i"].statistic, expected, 1e-6)
    assert_allclose(result.predict(data), by_hand.fittedvalues, 1e-6)
    with pytest.raises(mp.UnsupportedError, match="no standard errors"):
        mp.fit("y ~ x + re(i) + fe(t)", data, mundlak=True).effects("t", constraint="sum")
    with pytest.raises(mp.IdentificationError, match="no mean to add"):
        mp.fit("y ~ mi + re(i)", data, mundlak=True)


def test_least_squares_beside_random_terms():
    data = varied()
    result, same = (mp.fit(FORMULAS[1], data, **o) for o in ({"method": "ols"}, {"gls": "none"}))
    assert_allclose(result.params, mp.fit("y ~ x + z", data).params)
    assert_allclose(result.bse, same.bse)
    result, dense = mp.fit(CROSSED, data, gls="none"), DenseMixed(CROSSED, data)
    maps = np.linalg.pinv(dense.x)
    assert_allclose(
        result.cov_params(), maps @ dense.omega(result.details.variances.estimate) @ maps.T
    )
    with pytest.raises(mp.UnsupportedError, match="gls='exact'"):
        mp.fit("y ~ x + re(1 + x | i) + fe(1 + x | t)", data, gls="none")


def test_minque_warns_of_a_prior_far_too_small():
    data = varied("complete").eval("y = y + 30 * i")
    for prior, is_far in ((None, True), ({"i": 5000.0, "residual": 5.0}, False)):
        notes = mp.fit("y ~ x + re(i)", data, "minque", prior=prior).notes
        assert any("far larger" in note for note in notes) == is_far


def test_a_large_variance_leaves_the_prior_of_a_small_one_alone():
    data = varied().eval("y = y + 30 * (i % 3)")
    fits = (mp.fit(f"y ~ x + re(1 + x {bar} i)", data, "bayes", draws=400) for bar in ("|", "||"))
    assert_allclose(*(fit.details.variance_draws["i|x"].median() for fit in fits), 0.35)
