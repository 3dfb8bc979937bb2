"""Copula selection models against a general optimiser on explicit dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import multipanel as mp
from multipanel.estimators.nonlinear.binomial import Probit
from multipanel.estimators.selection.copulas import COPULAS
from multipanel.estimators.selection.joint import Dependence
from tests.estimators.selection.twins import (
    FORMULA,
    SELECT,
    Dense,
    conditional,
    sandwich,
    selected_panel,
)

RANGES = {"gaussian": (-0.99, 0.99), "fgm": (-1, 1), "frank": (-30, 30), "clayton": (0.01, 9)}
CASES = [(name, "probit", 0.2 if name == "fgm" else 0.6, None) for name in COPULAS]
CASES += [("clayton", "logit", -0.6, None), ("gaussian", "logit", -0.6, "w")]


@pytest.mark.parametrize(("name", "family", "rho", "weights"), CASES)
def test_general_optimiser(name, family, rho, weights):
    data = selected_panel(rho=rho, shape=(4, 4, 60))
    data["t"] %= 2
    dense, sign = Dense(data, family, weights), np.sign(rho) if name == "clayton" else 1
    result = mp.fit(
        FORMULA, data, "copula", select=SELECT, select_family=family, copula=name, weights=weights
    )

    def loss(params):
        return -dense.copula_rows(params, name, sign).sum()

    ends, count = RANGES.get(name, (1.01, 9)), len(dense.gamma)
    start = np.concatenate([dense.gamma, dense.heckman()[0][1:], [1, max(0.1, ends[0] + 0.2)]])
    bounds = [(None, None)] * (len(start) - 2) + [(0.5, 2), ends]
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            loss, start, method="SLSQP", jac="3-point", bounds=bounds, tol=1e-13
        )
    own, first, chosen = result.details, result.details.first_stage, [0, 1, count, -2, -1]
    assert result.converged and np.sign(own.kendall_tau) == np.sign(rho)
    assert result.llf == pytest.approx(-found.fun, abs=1e-7)
    assert_allclose([*first.params, *result.params, own.sigma, own.theta], found.x[chosen], 1e-5)
    bread = np.linalg.inv(approx_hess3(found.x, loss))
    influence = approx_fprime(found.x, dense.copula_rows, args=(name, sign), centered=True) @ bread
    if weights is None:
        errors = [*first.bse, *result.bse, own.sigma_se, own.theta_se]
        assert_allclose(errors, np.sqrt(bread.diagonal()[chosen]), 1e-4)
        assert result.bic == pytest.approx(2 * found.fun + np.log(len(data)) * len(start))
    else:
        assert own.theta_se == pytest.approx(np.sqrt(sandwich(influence)[-1, -1]), 1e-4)
    errors = [r.with_cov(cluster="i:j", small_sample="none").bse for r in (first, result)]
    expected = sandwich(influence, (data.i * 4 + data.j).to_numpy()).diagonal()[chosen[:3]]
    assert_allclose(np.concatenate(errors), np.sqrt(expected), 1e-4)
    assert_allclose(first.predict(data), dense.chance(found.x[:count]), atol=1e-5)
    assert_allclose(result.predict(data)[dense.d], result.fittedvalues, atol=1e-6)


def test_iterative_engine_and_the_normal_mean(path):
    data = selected_panel()
    result = mp.fit(FORMULA, data, "copula", select=SELECT)
    explicit = mp.fit("y ~ x + C(i) + C(t)", data, "copula", select="d ~ x + z + C(j) + fe(i)")
    assert_allclose(result.tidy().loc["x"][:2], explicit.tidy().loc["x"][:2], 1e-7)
    index, own = result.details.first_stage.predict(data, which="linear"), result.details
    shift = (
        own.theta
        * own.sigma
        * stats.norm.pdf(index[data.d == 1])
        / stats.norm.cdf(index[data.d == 1])
    )
    assert_allclose(result.fittedvalues - result.predict(which="linear"), shift, atol=1e-7)


@pytest.mark.parametrize("name", ["clayton", "gumbel", "joe"])
def test_at_independence_the_likelihood_splits(name):
    data = selected_panel(rho=-0.7)
    result = mp.fit(FORMULA, data, "copula", select=SELECT, copula=name, dependence="positive")
    apart = mp.fit(FORMULA, data, "two_part", select=SELECT)
    assert result.converged and any("end of its range" in note for note in result.notes)
    assert result.llf == pytest.approx(apart.llf, abs=1e-8)
    assert_allclose(result.params, apart.params, 1e-7)
    assert result.details.independence.statistic < 1e-7 and np.isnan(result.details.theta_se)


def test_fgm_stops_at_its_bound_and_says_so():
    result = mp.fit(FORMULA, selected_panel(rho=0.9), "copula", select=SELECT, copula="fgm")
    assert result.converged and result.details.kendall_tau == pytest.approx(2 / 9)
    assert any("end of its range" in note for note in result.notes)


def test_no_maximum_and_no_convergence_show():
    data = selected_panel()
    stopped = mp.fit(FORMULA, data, "copula", select=SELECT, maxiter=2)
    assert not stopped.converged and "NOT CONVERGED" in str(stopped)
    with pytest.raises(mp.IdentificationError, match="no maximum"):
        mp.fit("y ~ x + z", data, "copula", select="I(y > 0) ~ x + z + w")


@pytest.mark.parametrize("name", COPULAS)
def test_kendalls_tau_and_the_tails(name):
    """tau = 1 - 4 ∬ ∂C/∂s ∂C/∂t."""
    dependence, grid = Dependence(Probit(), name, 1), np.linspace(-6, 6, 401)
    s, t = np.meshgrid(stats.norm.cdf(grid), stats.norm.cdf(grid))
    for free in (0.5, 1.0):
        slopes = conditional(name, s, t, COPULAS[name].parameter(free))
        values = slopes * slopes.T * np.outer(stats.norm.pdf(grid), stats.norm.pdf(grid))
        tau = 1 - 4 * integrate.trapezoid(integrate.trapezoid(values, grid), grid)
        assert dependence.kendall_tau(free) == pytest.approx(tau, abs=1e-6)
    far = np.linspace(-25, 25, 11)
    logs = dependence.log_chance(dependence.selection(far[:, None]), dependence.outcome(far), 0.7)
    assert (
        np.isfinite(logs).all() and (np.diff(logs, axis=0) >= -1e-12).all() and logs.max() < 1e-12
    )
