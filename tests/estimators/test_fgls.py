"""FGLS with a variance per group, and cross-correlated errors, against dense GLS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DESIGNS, DenseFit, codes, dense_gls, dense_swar, dummies, panel

PAIRS = ["i:j", "i:t", "j:t"]


def formula(fixed, random=()):
    terms = [*(f"fe({g})" for g in fixed), *(f"re({g})" for g in random)]
    return " + ".join(["y ~ x + z", *terms])


def regressors(data, fixed):
    return data.assign(one=1.0)[["x", "z"] if fixed else ["one", "x", "z"]].to_numpy()


def dense_variances(data, terms, grouping, lost, weights=None, corrects=True):
    """By row. ``lost`` is the number of effects inside a group."""
    first = DenseFit(data.y, regressors(data, terms), dummies(data, *terms), weights)
    groups = codes(data, grouping)
    sums, sizes = np.bincount(groups, first.whitened**2), np.bincount(groups)
    divisors = (sizes - lost) * first.df_resid / np.sum(sizes - lost) if corrects else sizes
    return (sums / divisors)[groups]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("fixed", "grouping", "lost", "weights"),
    [
        ([], "i", 0, None),
        (["i", "t"], "i", 1, "w"),
        (PAIRS, "i:j", 1, None),
        (["j:t"], "i", 0, None),
    ],
)
def test_equals_dense_weighted_least_squares(design, fixed, grouping, lost, weights):
    data = panel(design, (7, 7, 9))
    result = mp.fit(formula(fixed), data, "fgls", heteroskedastic=grouping, weights=weights)
    data = data.loc[result.resid.index]
    given = data.w.to_numpy() if weights else np.ones(len(data))
    variances = dense_variances(data, fixed, grouping, lost, given)
    dense = DenseFit(data.y, regressors(data, fixed), dummies(data, *fixed), given / variances)
    assert_allclose(result.details.group_variances.to_numpy()[codes(data, grouping)], variances)
    assert_allclose(result.params, dense.params, 1e-8)
    assert_allclose(result.cov_params(), dense.cov, 1e-8)
    assert_allclose(result.resid, dense.resid, atol=1e-8)
    assert_allclose(result.predict(data), data.y - dense.resid, atol=1e-8)
    robust = result.with_cov("HC0").cov_params()
    assert_allclose(robust, dense.influence.T @ dense.influence, 1e-7)
    assert result.df_resid == dense.df_resid
    assert np.isnan(result.llf)


def test_four_dimensions_and_the_papers_divisor(path):
    data, fixed = panel("holed", (4, 4, 5, 4)), ["i:j:s", "i:t:s", "j:t"]
    for corrects in (True, False):
        result = mp.fit(
            formula(fixed), data, "fgls", heteroskedastic="i:j", df_correction=corrects, tol=1e-11
        )
        used = data.loc[result.resid.index]
        lost = used.groupby(["i", "j"]).s.nunique().to_numpy()
        variances = dense_variances(used, fixed, "i:j", lost, corrects=corrects)
        dense = DenseFit(used.y, regressors(used, fixed), dummies(used, *fixed), 1 / variances)
        assert_allclose(result.details.group_variances.to_numpy()[codes(used, "i:j")], variances)
        assert_allclose(result.params, dense.params, 1e-7)
        assert_allclose(result.cov_params(), dense.cov, 1e-7)
    assert result.details.group_variances.index.names == ["i", "j"]


@pytest.mark.parametrize(("fixed", "random"), [(["j:t"], ["i"]), ([], ["i", "j"])])
def test_cross_correlated_and_heteroskedastic(fixed, random):
    data = panel(shape=(8, 7, 9))
    result = mp.fit(formula(fixed, random), data, "fgls", heteroskedastic="i:j")
    data = data.loc[result.resid.index]
    weights = 1 / dense_variances(data, fixed + random, "i:j", 0)
    x, effects = regressors(data, fixed), dummies(data, *fixed)
    components = dense_swar(data, x, effects, random, weights)
    params, cov, _, _ = dense_gls(data, x, effects, components, weights)
    assert_allclose(result.variance_components[random], components[random], 1e-8)
    assert_allclose(result.params, params, 1e-8)
    assert_allclose(result.cov_params(), cov, 1e-8)


@pytest.mark.parametrize(
    "fixed", [["i", "j", "t"], ["i:j"], ["i:j", "t"], ["j:t"], ["i:t", "j:t"], PAIRS]
)
def test_homoskedastic_cross_correlation_matters_only_outside_the_fixed_effects(fixed):
    """GLS under eq. 1.30, written out: a covariance for rows that share i, and one for j."""
    data = panel()
    within = mp.fit(formula(fixed), data)
    used = data.loc[within.resid.index]
    variances = {"i": 0.3, "j": 0.2, "residual": 1.0}
    params = dense_gls(used, regressors(used, fixed), dummies(used, *fixed), variances)[0]
    with pytest.raises(mp.IdentificationError, match="absorbs it"):
        mp.fit(formula(fixed, ["j"]), data, "fgls", heteroskedastic="i:j")
    if fixed == ["j:t"]:
        mixed = mp.fit(formula(fixed, ["i"]), data, variances={"i": 0.3, "residual": 1.0})
        assert_allclose(mixed.params, params, 1e-8)
        assert not np.allclose(within.params, params, 1e-3)
    else:
        assert_allclose(within.params, params, 1e-8)
        with pytest.raises(mp.IdentificationError, match="absorbs it"):
            mp.fit(formula(fixed, ["i"]), data)


def test_groups_without_residuals_take_the_pooled_variance():
    data = panel("complete", (4, 3, 25))
    lone = pd.DataFrame({"i": [8, 9, 9, 9], "x": 1.0, "z": 2.0, "y": [5.0, 3.0, 3.0, 3.0]})
    options = {"heteroskedastic": "i", "singletons": "keep"}
    with pytest.warns(mp.MultipanelWarning, match="zero in 2 groups of i, such as 8"):
        result = mp.fit("y ~ x + z + fe(i)", pd.concat([data, lone]), "fgls", **options)
    assert result.details.n_pooled == 2
    within = mp.fit("y ~ x + z + fe(i)", pd.concat([data, lone]), singletons="keep")
    assert_allclose(result.details.group_variances[[8, 9]], within.scale)
    assert_allclose(result.params, mp.fit("y ~ x + z + fe(i)", data, "fgls", **options).params)


def test_short_groups_are_warned_of():
    data = panel("complete", (4, 3, 25))
    assert mp.fit("y ~ x + fe(i:j)", data, "fgls", heteroskedastic="i:j").notes == ()
    with pytest.warns(mp.MultipanelWarning, match="median group of i:j has only 6 rows"):
        mp.fit("y ~ x + fe(i:j)", data[data.t < 6], "fgls", heteroskedastic="i:j")
    with pytest.warns(mp.MultipanelWarning, match="fewer than 5 degrees of freedom in 3 groups"):
        mp.fit("y ~ x + fe(i:j)", data.query("i > 0 or t < 3"), "fgls", heteroskedastic="i:j")


def test_the_weights_do_not_leak_into_other_fits():
    data = panel()
    model = mp.model(formula(PAIRS), data)
    before, weighted = model.fit(), model.fit("fgls", heteroskedastic="i")
    assert_allclose(model.fit().params, before.params, 0)
    assert_allclose(
        weighted.params, mp.fit(formula(PAIRS), data, "fgls", heteroskedastic="i").params
    )
    assert "Error variances" in str(weighted)


def test_refusals():
    data = panel()
    for error, match, options in [
        (mp.OptionError, "Pass heteroskedastic=", {}),
        (mp.FormulaError, "one grouping", {"heteroskedastic": "i + j"}),
        (mp.IdentificationError, "one row", {"heteroskedastic": "i:j:t"}),
        (mp.OptionError, "no option variances", {"heteroskedastic": "i", "variances": {}}),
        (mp.OptionError, "df_correction", {"heteroskedastic": "i", "df_correction": 1}),
        (mp.UnsupportedError, "frequency", {"weights": "f", "weights_type": "frequency"}),
    ]:
        with pytest.raises(error, match=match):
            mp.fit("y ~ x + fe(i)", data, "fgls", **options)
    with pytest.raises(mp.IdentificationError, match="exactly"):
        mp.fit("y ~ x + fe(i)", data.assign(y=data.x + data.i), "fgls", heteroskedastic="i")
    with pytest.raises(mp.DataError, match="subset="):
        mp.fit("y ~ x", data.assign(j=data.j.mask(data.t == 0)), "fgls", heteroskedastic="j")
