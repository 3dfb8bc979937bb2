"""Interactive fixed effects against a general optimiser, and Bai's own iteration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.factors.twins import DESIGNS, dense_interactive, factor_panel
from tests.support import dummies, real_data


@pytest.mark.parametrize("design", DESIGNS)
def test_against_a_general_optimiser(design):
    rank, others = (2, ()) if design in ("complete", "holed") else (1, ("i:t", "j:t"))
    data, unit = factor_panel(design, rank)
    formula = f"y ~ x + z + ife({unit}, t, rank={rank})" + "".join(f" + fe({g})" for g in others)
    result = mp.fit(formula, data, singletons="keep")
    dense, _ = dense_interactive(data, ["x", "z"], unit, dummies(data, *others), rank)
    assert result.converged and result.df_resid == len(data) - dense.rank - 2
    assert_allclose(result.params, dense.params, 1e-6)
    assert_allclose(result.resid, dense.resid, atol=1e-5)
    assert_allclose(result.cov_params(), dense.factor * dense.clustered(), 1e-5)


@pytest.mark.parametrize("has_intercepts", [True, False])
def test_bais_iteration_on_cigarette_demand(has_intercepts):
    data = real_data("cigar.csv").sort_values(["state", "year"])
    y, x = (np.log(c.to_numpy()).reshape(46, 30) for c in (data.sales, data.price / data.cpi))
    y, x = (c - has_intercepts * c.mean(axis=1, keepdims=True) for c in (y, x))
    slope = 0.0
    for _ in range(600):
        factors = np.linalg.svd(y - slope * x, full_matrices=False)[2][:2].T
        left = x - x @ factors @ factors.T
        slope = np.sum(left * y) / np.sum(left * x)
    formula = f"log(sales) ~ {int(has_intercepts)} + log(price / cpi) + ife(state, year, rank=2)"
    result = mp.fit(formula, data)
    assert_allclose(result.params, [slope], 1e-7)
    assert_allclose(np.abs(result.details.factors), np.abs(factors) * 30**0.5, atol=1e-5)


def test_factors_and_loadings_give_the_fit():
    data, _ = factor_panel("holed", 2)
    result = mp.fit("y ~ x + ife(i:j, t, rank=2)", data)
    factors, loadings = result.details.factors, result.details.loadings
    own = loadings.loc[list(zip(data.i, data.j, strict=True))].to_numpy()
    common = own[:, 0] + (own[:, 1:] * factors.loc[data.t].to_numpy()).sum(axis=1)
    assert_allclose(result.fittedvalues, common + result.params["x"] * data.x, atol=1e-6)
    assert_allclose(factors.T @ factors / len(factors), np.eye(2), atol=1e-12)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_factors_are_counted(rank):
    data = mp.datasets.simulate({"i": 12, "j": 12, "t": 20}, keep=0.9, effects={"i:j": 1.0})
    rng = np.random.default_rng(rank)
    common = (rng.normal(1, 1, (12, 12, rank)) @ rng.normal(size=(rank, 20)))[
        data.i, data.j, data.t
    ]
    data = data.assign(x1=data.x1 + common, y=data.y + 3 * common)
    result = mp.fit('y ~ x1 + x2 + ife(i:j, t, rank="auto")', data)
    assert result.details.rank == rank
    assert_allclose(result.params, mp.fit(f"y ~ x1 + x2 + ife(i:j, t, rank={rank})", data).params)


def test_too_few_steps_are_reported():
    result = mp.fit("y ~ x + ife(i:j, t, rank=2)", factor_panel("holed", 2)[0], maxiter=1)
    assert not result.converged and "did not converge in 1 step" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + ife(i:j, t, rank=11)", "too few periods for the factors"),
        ("y ~ x + ife(i, t, rank=1)", "at most one row"),
        ("y ~ x + ife(i:j, i:t, rank=1)", "all units share"),
        ("y ~ x + ife(i, j:t, rank=4)", "too few for 4 factors"),
        ("I(2 * x) ~ x + ife(i:j, t, rank=1)", "exactly"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(formula, factor_panel("complete")[0])
