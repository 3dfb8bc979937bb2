"""The other moment methods, and slopes other than GLS, against n x n matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.test_swar import STRUCTURES, build
from tests.support import DESIGNS, DenseFit, annihilator, dense_swar, dummies, linked, panel


def solve_forms(y, forms, z):
    """The variances at which each y'Qy equals its expectation."""
    matrix = [[*(np.sum(part * (form @ part)) for part in z), np.trace(form)] for form in forms]
    return np.linalg.solve(matrix, [y @ form @ y for form in forms])


@pytest.mark.parametrize("method", ["walhus", "amemiya", "henderson3"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("fixed", "random"), STRUCTURES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_variances_equal_their_definition(method, design, fixed, random, weights):
    data = panel(design)
    formula, x, effects = build(data, fixed, random)
    found = mp.fit(formula, data, method, weights=weights, singletons="keep").details.raw_variances
    base, x, groupings = effects if fixed else x[:, :1], x[:, -2:], random.split()
    if method == "henderson3":
        assert_allclose(
            found, dense_swar(data, x, base, groupings, weights and data.w, groupings), 1e-8
        )
        return
    root = np.sqrt(data[["w"]].to_numpy()) if weights else np.ones((len(data), 1))
    z = {g: root * dummies(data, g) for g in groupings}

    def off(names):
        return annihilator(np.hstack([root * base, *(z[name] for name in names)]))

    x, projector = root * x, off(groupings if method == "amemiya" else [])
    residual_maker = np.eye(len(data)) - x @ np.linalg.solve(x.T @ projector @ x, x.T @ projector)
    others = {g: [h for h in z if np.abs(annihilator(z[h]) @ z[g]).max() > 1e-8] for g in z}
    forms = [*(off(others[g]) - off([*others[g], g]) for g in z), off(groupings)]
    forms = [residual_maker.T @ form @ residual_maker for form in forms]
    assert_allclose(
        found, solve_forms(root[:, 0] * data.y.to_numpy(), forms, list(z.values())), 1e-8
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("random", ["i:j", "i:j i:t j:t", "i j t", "i i:j"])
@pytest.mark.parametrize("corrects", [True, False])
def test_means_equals_its_definition(path, design, random, corrects):
    data = panel(design)
    data["y"] += 3 * np.random.default_rng(1).normal(size=len(data))
    formula, x, _ = build(data, "", random)
    z, forms = [dummies(data, g) for g in random.split()], []
    for part in z:
        sizes = part.sum(axis=0)
        shares = np.where(sizes > 1, 1 / np.maximum(sizes - 1, 1), 0) / np.sum(sizes > 1)
        forms.append((part @ shares)[:, None] * annihilator(part))
    forms.append(np.eye(len(data)) / len(data))
    maker = annihilator(x)
    expected = solve_forms(
        maker @ data.y.to_numpy(), [maker @ f @ maker for f in forms] if corrects else forms, z
    )
    assert_allclose(
        mp.fit(formula, data, "means", df_correction=corrects).details.raw_variances, expected, 1e-8
    )


def test_walhus_without_correction_is_the_analysis_of_variance():
    data = panel("complete", (6, 5, 4))
    u = DenseFit(data.y, data[["x"]], np.ones((len(data), 1))).resid
    inside = u @ annihilator(dummies(data, "i:j", "i:t", "j:t")) @ u
    pairs = u @ annihilator(dummies(data, "i:t", "j:t")) @ u
    found = mp.fit("y ~ x + re(i:j) + re(i:t) + re(j:t)", data, "walhus", df_correction=False)
    residual = inside / (5 * 4 * 3)
    assert_allclose(
        found.details.raw_variances[["i:j", "residual"]], [pairs / (5 * 4 * 4) - residual, residual]
    )


def test_nerlove():
    data = panel()
    dense = DenseFit(data.y, data[["x"]], dummies(data, "i", "t"))
    expected = [
        dense.coefficients[1:8].var(ddof=1),
        dense.coefficients[8:].var(ddof=1),
        dense.ssr / len(data),
    ]
    result = mp.fit("y ~ x + re(i) + re(t)", data, "nerlove")
    assert_allclose(result.variance_components, expected)
    assert not any("overlap" in note for note in result.notes)
    with pytest.warns(mp.MultipanelWarning, match="overlap"):
        mp.fit("y ~ x + re(i:j) + re(i:t)", data, "nerlove")
    with pytest.warns(mp.MultipanelWarning, match="standard errors are too small"):
        mp.fit("y ~ x + re(i:j)", data, "nerlove")
    with pytest.raises(mp.UnsupportedError, match="nested"):
        mp.fit("y ~ x + re(i/j)", data, "nerlove")


@pytest.mark.parametrize("method", ["amemiya", "nerlove"])
def test_regressors_without_within_variation_are_refused(method):
    with pytest.raises(mp.IdentificationError, match=r"dist does not\. Use"):
        mp.fit("y ~ x + dist + re(i:j)", panel().assign(dist=lambda d: d.i * d.j), method)


@pytest.mark.parametrize("method", ["walhus", "amemiya", "henderson3", "means"])
def test_dummies_for_a_random_terms_levels_are_refused(method):
    with pytest.raises(mp.IdentificationError):
        mp.fit("y ~ x + C(i) + re(i)", panel(), method)


@pytest.mark.parametrize("method", ["swar", "walhus", "amemiya", "henderson3", "means"])
@pytest.mark.parametrize("name", ["i:j", "t", "residual"])
def test_fixing_a_variance_at_its_estimate_changes_nothing(method, name):
    formula = "y ~ x + re(i:j) + re(t)"
    free = mp.fit(formula, panel(), method).variance_components
    assert_allclose(
        mp.fit(formula, panel(), method, variances={name: free[name]}).variance_components, free
    )


@pytest.mark.parametrize(
    ("gls", "fixed", "weights"), [("none", "", None), ("none", "j:t", "w"), ("quasi", "", None)]
)
def test_slopes_other_than_gls(path, gls, fixed, weights):
    grid = panel("complete")
    data = grid.sample(frac=0.8, random_state=0)
    formula, x, effects = build(data, fixed, "i:j i:t")
    result = mp.fit(formula, data, gls=gls, weights=weights, tol=1e-11)
    variances, w = result.variance_components, data.w.to_numpy() if weights else np.ones(len(data))

    def omega(rows, scale):
        return np.diag(variances["residual"] / scale) + sum(
            variances[g] * linked(rows, g) for g in ("i:j", "i:t")
        )

    if gls == "quasi":
        q = np.linalg.inv(omega(grid, np.ones(len(grid))))[np.ix_(data.index, data.index)] @ x
        linear = np.linalg.solve(q.T @ x, q.T)
    else:
        linear = DenseFit(data.y, x, effects, w).inverse[: x.shape[1]] * np.sqrt(w)
    assert_allclose(result.params, linear @ data.y, 1e-8)
    assert_allclose(result.cov_params(), linear @ omega(data, w) @ linear.T, 1e-7)
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-7)
    errors = DenseFit(data.y - x @ result.params, x[:, :0], np.hstack([effects, 0 * x]), w).resid
    expected = (linear * errors) @ linked(data, "i") @ (linear * errors).T
    assert_allclose(result.with_cov(cluster="i", small_sample="none").cov_params(), expected, 1e-6)


def test_quasi_spectral_is_exact_on_complete_data_and_refuses_replicates():
    formula, data = "y ~ x + re(i:j) + re(t)", panel("complete")
    assert_allclose(mp.fit(formula, data, gls="quasi").tidy(), mp.fit(formula, data).tidy())
    with pytest.raises(mp.UnsupportedError, match="one row per cell"):
        mp.fit(formula, panel("replicated"), gls="quasi")
