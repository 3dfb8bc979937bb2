import numpy as np
import pytest
from numpy.testing import assert_allclose

from multipanel.errors import IdentificationError
from multipanel.estimators.instruments.gmm_core import Weight, solve, unidentified

NAMES = ["a", "b", "c"]


@pytest.fixture
def arrays():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(200, 6))
    x = z @ rng.normal(size=(6, 3)) + rng.normal(size=(200, 3))
    return z, x, x.sum(axis=1) + rng.normal(size=200)


def two_stage(z, x, y, floor=0.0):
    sizes = np.linalg.norm(x, axis=0)
    return solve(z.T @ x, z.T @ y, Weight.inverse_of(z.T @ z, floor), NAMES, sizes)


def test_it_is_the_textbook_formula(arrays):
    z, x, y = arrays
    s = z.T @ (z * y[:, None] ** 2)
    a, w = z.T @ x, np.linalg.inv(s)
    fit = solve(a, z.T @ y, Weight.inverse_of(s), NAMES)
    bread = np.linalg.inv(a.T @ w @ a)
    assert_allclose(fit.params, bread @ a.T @ w @ z.T @ y)
    assert_allclose(fit.influence, bread @ a.T @ w)
    assert_allclose(fit.covariance, bread)
    assert_allclose(fit.sandwich(s), bread)
    g = z.T @ (y - x @ fit.params)
    assert_allclose(fit.weight.times(g), w @ g)
    test = fit.overidentification("J", 2.0)
    assert_allclose([test.statistic, test.df], [g @ w @ g / 2, 3])


def test_units_and_useless_instruments_change_nothing(arrays):
    z, x, y = arrays
    plain, units = two_stage(z, x, y), np.array([1e-9, 1.0, 1e9])
    more = np.column_stack([z * np.logspace(-9, 9, 6), z[:, 0] - z[:, 1], 0 * y, 1e-12 * y])
    other = two_stage(more, x * units, y, floor=np.append(np.zeros(8), 1e-14))
    assert_allclose(other.params * units, plain.params)
    assert_allclose([other.objective, other.df], [plain.objective, 3])


def test_unidentified_regressors_are_named(arrays):
    z, x, y = arrays
    noise = y - z @ np.linalg.lstsq(z, y, rcond=None)[0]
    with pytest.raises(IdentificationError, match=r"under-identified.*determine b\."):
        two_stage(z, np.column_stack([x[:, 0], noise, x[:, 2]]), y)
    with pytest.raises(IdentificationError, match=r"determine a, c\."):
        two_stage(z, np.column_stack([x[:, :2], x[:, 0] + noise]), y)
    for few in (z[:, :2], z[:, :0]):
        assert unidentified(few.T @ x, Weight.inverse_of(few.T @ few)) == [0, 1, 2]


def test_an_exactly_identified_model_has_no_test(arrays):
    z, x, y = arrays
    assert "exactly identified" in two_stage(z[:, :3], x, y).overidentification("J").reason
