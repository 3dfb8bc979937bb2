import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space

import multipanel as mp
from multipanel.diagnostics import effects, lr, slopes
from tests.dense_mixed import DenseMixed, varied
from tests.support import dummies, panel, real_data

FULL = "y ~ x + z + re(1 + x | i) + re(j) + re(t)"


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("terms", "rest", "df", "is_mixture"),
    [
        ("t", "re(1 + x | i) + re(j)", 1, True),
        ("i|x", "re(i) + re(j) + re(t)", 2, True),
        ("i", "re(j) + re(t)", 3, False),
        ("j + t", "re(1 + x | i)", 2, False),
    ],
)
def test_likelihood_ratios(terms, rest, df, is_mixture, method):
    full, small = (mp.fit(f, varied(), method) for f in (FULL, f"y ~ x + z + {rest}"))
    statistic = 2 * (full.llf - small.llf)
    lower = stats.chi2.sf(statistic, df - 1) if df > 1 else 0
    pvalue = stats.chi2.sf(statistic, df)
    for test in (lr(full, terms), lr(full, small), lr(small, full)):
        assert_allclose([test.statistic, test.df], [statistic, df], 1e-7)
        assert_allclose(test.pvalue, (pvalue + lower) / 2 if is_mixture else pvalue, 1e-6)
        assert is_mixture != any("too large" in note for note in test.notes)
    assert_allclose(lr(full, terms, kind="chi2").pvalue, pvalue, 1e-6)


@pytest.mark.parametrize("fixed", ["", " + fe(t)", " + fe(i:t) + fe(j)"])
def test_likelihood_ratio_of_all_terms(fixed):
    data, formula = varied(), f"y ~ x{fixed} + re(i:j)"
    ml, plain = mp.fit(formula, data, "ml"), mp.fit(f"y ~ x{fixed}", data)
    assert_allclose([lr(ml).statistic, lr(ml, plain).statistic], 2 * (ml.llf - plain.llf))
    assert lr(ml, plain).df == 1
    reml, none = (mp.fit(formula, data, "reml", variances=v) for v in (None, {"i:j": 0}))
    assert_allclose(lr(mp.fit(formula, data)).statistic, 2 * (reml.llf - none.llf))


def test_a_variance_at_zero_has_a_pvalue_of_one():
    result = mp.fit(
        "y ~ re(g)", {"g": np.repeat([0, 1, 2], 3), "y": [1.0, 2, 3, 3, 2, 1, 2, 1, 3]}, "ml"
    )
    assert (
        lr(result).statistic,
        lr(result).pvalue,
        lr(result, kind="bootstrap", draws=5).pvalue,
    ) == (0, 1, 1)
    assert "boundary" in effects(result, kind="wald").reason


def test_the_bootstrap_finds_the_exact_distribution():
    """On balanced one-way data, the REML ratio rises with the exact F statistic."""
    data = mp.datasets.simulate({"i": 6, "t": 4}, effects={"i": 0.3}, slopes=[], rng=1)
    result = mp.fit("y ~ re(i)", data, "reml")
    exact = effects(result).pvalue
    assert 0.05 < exact < 0.4
    error = np.sqrt(exact * (1 - exact) / 200)
    assert abs(lr(result, kind="bootstrap", draws=200).pvalue - exact) < 3 * error


def test_likelihood_ratios_that_cannot_be_made():
    data = varied()
    full = mp.fit(FULL, data)
    assert "REML" in lr(full, mp.fit("y ~ x + re(1 + x | i)", data)).reason
    assert "nested" in lr(*mp.fit(["y ~ x + z + re(i)", "y ~ w + re(i)"], data, "ml")).reason
    for one, other in [
        ("y ~ x + z + re(1 + x | i)", "y ~ x + z + re(1 + x + z || i) + re(j)"),
        ("y ~ x + re(i)", "y ~ 0 + x + z + re(i) + re(j)"),
    ]:
        assert "nested" in lr(*mp.fit([one, other], data, "reml")).reason
    larger = mp.fit("y ~ x + z + w + re(i)", data, "ml")
    assert "nested" in lr(mp.fit("y ~ x + re(i)", data, "ml", mundlak=True), larger).reason
    held = mp.fit("y ~ x + z + w + re(i)", data, "ml", variances={"i": 1e-3})
    assert "nested" in lr(held, mp.fit("y ~ x + re(i)", data, "ml")).reason
    assert "no log-likelihood" in lr(full, mp.fit("y ~ x + z + re(j)", data)).reason
    assert "no re()" in lr(mp.fit("y ~ x + fe(i)", data)).reason
    assert "given" in lr(mp.fit(FULL, data, variances={"t": 1}), "t").reason
    for terms in ("i:j", "j|x"):
        with pytest.raises(mp.OptionError, match="no random term"):
            lr(full, terms)


def test_wald_test_of_variances():
    data = varied(shape=(14, 7, 5))
    result = mp.fit(FULL, data)
    dense, theta = DenseMixed(FULL, data), result.details.variances.estimate
    cov, own = 2 * np.linalg.inv(dense.score(theta, True)[1])[:3, :3], theta[list(dense.h)[:3]]
    test = effects(result, "i", kind="wald")
    assert_allclose([test.statistic, test.df], [own @ np.linalg.solve(cov, own), 3], 1e-5)
    moved = mp.fit(FULL, data.eval("x = x + 200000"))
    assert_allclose(effects(moved, "i", kind="wald").statistic, test.statistic, 1e-6)
    slope = own[1:] @ np.linalg.solve(cov[1:, 1:], own[1:])
    assert_allclose(effects(result, "i|x", kind="wald").statistic, slope, 1e-5)
    assert not effects(mp.fit("y ~ x + re(i)", data), kind="wald").applies


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("others", ["re(1 + x | j) + re(t)", "re(j) + fe(t)", "re(j:t)"])
def test_homogeneity(others, weights):
    data = varied()
    result = mp.fit(f"y ~ x + z + re(1 + x | i) + {others}", data, weights=weights)
    free = f"y ~ x + z + fe(1 + x | i) + {others}"
    theta = mp.fit(free, data, "reml", weights=weights).details.variances.estimate
    null = DenseMixed(f"y ~ x + z + {others}", data, weights)
    own = np.hstack(
        [dummies(data, "i") * null.column(name)[:, None] for name in ("Intercept", "x")]
    )
    maker = null.residual_maker(theta)
    scores = own.T @ maker @ null.y
    test = slopes(result, "i")
    expected = scores @ np.linalg.pinv(own.T @ maker @ own, 1e-10) @ scores
    assert_allclose([test.statistic, test.df], [expected, 14], 1e-6)

    maps = np.linalg.pinv(own)
    free_of_common = null_space((maps @ null.full).T, 1e-10).T @ maps
    gaps = free_of_common @ null.y
    expected = gaps @ np.linalg.solve(free_of_common @ null.omega(theta) @ free_of_common.T, gaps)
    test = slopes(result, "i", kind="ols")
    assert_allclose([test.statistic, test.df], [expected, len(gaps)], 1e-6)


def test_joint_homogeneity_and_steps():
    data = varied()
    result = mp.fit("y ~ x + z + re(0 + x | i) + re(0 + x | j) + re(0 + z | t) + fe(i:j)", data)
    null, free = (
        mp.fit(f"y ~ fe(i:j) + {terms}", data)
        for terms in ("x + z", "fe(0 + x | i) + fe(0 + x | j) + fe(0 + z | t)")
    )
    joint = slopes(result)
    assert_allclose(joint.statistic, (null.ssr - free.ssr) / free.scale)
    assert joint.df == null.df_resid - free.df_resid == slopes(result, "i + j + t").df
    steps = slopes(result, ["t", "j", "i"])
    assert [test.pvalue < 0.05 for test in steps] == [False, True, True]
    without = mp.fit("y ~ x + z + re(0 + x | i) + re(0 + x | j) + fe(i:j)", data)
    assert_allclose(steps[2].statistic, slopes(without, "i").statistic)


@pytest.mark.parametrize("terms", ["", " + re(value + capital | firm)"])
def test_swamys_test_on_grunfeld(terms):
    """plm::pvcm's test for parameter homogeneity."""
    result = mp.fit(f"inv ~ value + capital{terms}", real_data("grunfeld"), index=["firm", "year"])
    test = slopes(result, kind="swamy")
    assert_allclose([test.statistic, test.df], [901.4302, 27], 1e-7)
    assert any("too often" in note for note in test.notes)


@pytest.mark.parametrize("terms", ["fe(i)", "re(i)"])
def test_effects_without_slopes_are_maintained(terms):
    result = mp.fit(f"y ~ x + z + {terms}", panel())
    chow, test = mp.diagnostics.poolability(result, "i", kind="slopes"), slopes(result, "i")
    assert_allclose([test.statistic / test.df, test.df], [chow.statistic, chow.df[0]])


@pytest.mark.parametrize("method", ["within", "mean_group"])
@pytest.mark.parametrize("nuisance", ["1", "1 + t"])
def test_fixed_intercepts_and_nuisance_slopes_are_not_tested(nuisance, method):
    data = panel()
    null, free = (
        mp.fit(f"y ~ x + z + fe({nuisance}{more} | i)", data, "within") for more in ("", " + x")
    )
    result = mp.fit(f"y ~ x + z + fe({nuisance} + x | i)", data, method)
    test = slopes(result)
    assert_allclose(test.statistic, (null.ssr - free.ssr) / free.scale)
    assert test.df == data.i.nunique() - 1
    # The levels' own slopes also have to give that of z.
    assert slopes(result, kind="ols").df == test.df - 1
    shifted = mp.fit(str(result.model.spec), data.eval("y = y + 9 * i"), method)
    for kind in ("gls", "ols", "swamy"):
        assert_allclose(slopes(shifted, kind=kind).statistic, slopes(result, kind=kind).statistic)


@pytest.mark.parametrize("terms", ["fe(i)", "fe(x | i)"])
def test_the_levels_own_regressions_hold_their_fixed_intercepts(terms):
    data = panel()
    result = mp.fit(f"y ~ x + {terms}", data, "within")
    fits = [mp.fit("y ~ x", part) for _, part in data.groupby("i")]
    own, errors = np.array([[fit.params.x, fit.bse.x] for fit in fits]).T
    expected = np.sum(((own - np.average(own, weights=errors**-2)) / errors) ** 2)
    assert_allclose(slopes(result, "i", kind="swamy").statistic, expected)
    assert_allclose(slopes(result, "i", kind="ols").statistic, slopes(result, "i").statistic)
    assert slopes(result, "i").null.endswith("given fe(i)")


def test_homogeneity_that_cannot_be_tested():
    result = mp.fit(FULL, varied())
    assert "other random" in slopes(result, "i", kind="swamy").reason
    assert "degrees of freedom" in slopes(result, "i:j:t").reason
    with pytest.raises(mp.OptionError, match="Name the grouping"):
        slopes(mp.fit("y ~ x", varied()))
