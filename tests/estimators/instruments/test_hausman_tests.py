"""The four tests of Balazsi, Bun et al. (2017, section 3.5), each as the contrast A'y."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.instruments.twins import (
    DESIGNS,
    contrast,
    inverse_off,
    omega,
    with_instruments,
    with_levels,
)
from tests.support import annihilator, dummies, linked

VARIANCES = {"i": 0.7, "j": 1.5, "t": 0.4, "residual": 1.2}


def rows_of(x, weight):
    return np.linalg.solve(x.T @ weight @ x, x.T @ weight)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("random", ["ijt", "i"], ids=["gls", "one-effect"])
def test_gls_against_within(design, random):
    data = with_instruments(*design)
    terms = " + ".join(f"{'re' if g in random else 'fe'}({g})" for g in "ijt")
    variances = {name: VARIANCES[name] for name in [*random, "residual"]}
    test = mp.fit(f"y ~ x + z + {terms}", data, variances=variances).hausman()
    x, fixed = data[["x", "z"]].to_numpy(), dummies(data, *set("ijt") - set(random))
    gls = rows_of(x, inverse_off(omega(data, VARIANCES), np.c_[np.ones(len(x)), fixed]))
    gap = gls - rows_of(x, annihilator(dummies(data, *"ijt")))
    assert_allclose([test.statistic, test.df], contrast(gap, data.y, omega(data, VARIANCES)), 1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_some_fixed_effects_against_more(design):
    data = with_instruments(*design)
    formulas = ["y ~ x + z + fe(i:j) + fe(i:t) + fe(j:t)", "y ~ x + z + fe(i) + fe(j)"]
    large, small = mp.fit(formulas, data)
    x, fixed = data[["x", "z"]].to_numpy(), dummies(data, "i", "j")
    gap = rows_of(x, annihilator(fixed)) - rows_of(
        x, annihilator(dummies(data, "i:j", "i:t", "j:t"))
    )
    variances = omitted_variances(data.assign(y=data.y - x @ large.params), fixed, large.scale)
    test = mp.hausman(large, small)
    assert_allclose([test.statistic, test.df], contrast(gap, data.y, omega(data, variances)), 1e-6)
    assert "consistent fit first" in mp.hausman(small, large).reason


def omitted_variances(data, fixed, residual):
    """The moment equations for i:j, i:t, j:t and t, given the variance of the error."""
    z = {g: dummies(data, g) for g in ("i:j", "i:t", "j:t", "t")}
    forms = []
    for g, own in z.items():
        others = [fixed, *(z[h] for h in z if h != g and g not in h.split(":"))]
        forms.append(annihilator(np.hstack(others)) - annihilator(np.hstack([*others, own])))
    matrix = [[np.sum(own * (form @ own)) for own in z.values()] for form in forms]
    values = [data.y @ form @ data.y - residual * form.trace() for form in forms]
    return dict(zip(z, np.linalg.solve(matrix, values).clip(0), strict=True), residual=residual)


def test_few_levels_leave_no_power():
    large, small = mp.fit(["y ~ x + z + fe(i) + fe(t)", "y ~ x + z + fe(i)"], with_instruments())
    with pytest.warns(mp.MultipanelWarning, match="only 6 levels"):
        mp.hausman(large, small)


def test_against_pooled_least_squares_and_under_clustering():
    data = with_levels(shape=(9, 9, 5))
    large, small = mp.fit(["y ~ x + z + fe(i:j)", "y ~ x + z + d"], data)
    x = np.c_[data[["x", "z", "d"]], np.ones(len(data))]
    gap = np.linalg.pinv(x)[:2] - rows_of(x[:, :2], annihilator(dummies(data, "i:j")))
    scores = gap * small.resid.to_numpy()
    expected = scores.sum(1) @ np.linalg.solve(
        scores @ linked(data, "i:j") @ scores.T, scores.sum(1)
    )
    assert_allclose(mp.hausman(large.with_cov(cluster="i:j"), small).statistic, expected)
    with pytest.warns(mp.MultipanelWarning, match="Add i:j to cluster="):
        mp.hausman(large, small.with_cov("HC1"))
    assert "neither has nor" in mp.hausman(large, mp.fit("y ~ x + z + a", data)).reason


def test_two_results_give_the_test_of_one():
    data = with_levels(shape=(9, 9, 5))
    within = mp.fit("y ~ x + z + a + fe(i:j)", data)
    for method in ("hausman_taylor", "hausman_taylor_2sls"):
        taylor = mp.fit("y ~ x + z + a + d + re(i:j, correlated = d)", data, method)
        assert mp.hausman(within, taylor).statistic == taylor.hausman().statistic
        robust = mp.hausman(within.with_cov(cluster="i:j"), taylor)
        assert robust.statistic == pytest.approx(taylor.hausman(robust=True).statistic)
    assert "not efficient" in mp.hausman(mp.fit("y ~ x + fe(i:j)", data), taylor).reason
    fixed, random, plain = mp.fit(
        ["y ~ x + [p ~ a] + fe(i:j)", "y ~ x + [p ~ a] + re(i:j)", "y ~ x + p + fe(i:j)"], data
    )
    assert mp.hausman(fixed, random).statistic == random.hausman().statistic
    assert mp.hausman(fixed, plain).statistic == mp.diagnostics.endogeneity(fixed).statistic
