"""Bias corrections and average partial effects, against their definitions in dense algebra."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import multipanel as mp
from tests.estimators.nonlinear.twins import (
    FAMILIES,
    PAIRS,
    dense_design,
    dense_glm,
    influence,
    outcomes,
)
from tests.support import annihilator, codes, dummies

INDEX = ["i", "j", "t"]


def centred(rows, groupings, weights):
    root = np.sqrt(weights)[:, None]
    return (
        annihilator(root * dummies(rows, *groupings)) @ (root * rows[["x", "z"]].to_numpy()) / root
    )


@pytest.mark.parametrize("groupings", [["i:j", "i:t", "j:t"], ["i:t", "j:t"]], ids=len)
def test_weidner_zylkin_in_dense_algebra(groupings):
    """The bias comes from numerical derivatives, and the variance from the whole hat matrix."""
    data = outcomes(shape=(9, 9, 5))
    formula = "count ~ x + z" + "".join(f" + fe({g})" for g in groupings)
    plain = mp.fit(formula, data, family="poisson")
    result = mp.fit(formula, data, family="poisson", index=INDEX, bias_correction="analytic")
    rows, mean, residuals = (
        data.loc[plain.resid.index],
        plain.fittedvalues.to_numpy(),
        plain.resid.to_numpy(),
    )
    x, pairs = centred(rows, groupings, mean), codes(rows, "i:j")
    bread, same_pair = np.linalg.inv(x.T @ (mean[:, None] * x)), np.equal.outer(pairs, pairs)
    has_pairs = len(groupings) == 3
    hessian = np.diag(mean) - has_pairs * same_pair * np.outer(mean, mean / (same_pair @ mean))
    bias = np.zeros(2)
    for side in "ij" * has_pairs:
        d = dummies(rows, f"{side}:t")
        spread = d @ np.linalg.pinv(d.T @ hessian @ d, 1e-10) @ d.T
        variance = spread @ (same_pair * np.outer(residuals, residuals)) @ spread
        for own in (pairs == pair for pair in range(pairs.max() + 1)):

            def expected_score(shift, own=own):
                shifted = mean[own] * np.exp(shift)
                return -x[own].T @ shifted * mean[own].sum() / shifted.sum()

            values, vectors = np.linalg.eigh(variance[np.ix_(own, own)])
            for step in 1e-3 * (vectors * np.sqrt(values.clip(0))).T:
                bias += (expected_score(step) + expected_score(-step)) / 2e-6
            bias -= (x[own].T * mean[own]) @ spread[np.ix_(own, own)] @ residuals[own]
    assert_allclose(result.params, plain.params - 9 / 8 * bread @ bias, 1e-6)
    d = dummies(rows, "i:t", "j:t")
    hat = x @ bread @ x.T + d @ np.linalg.pinv(d.T @ hessian @ d, 1e-10) @ d.T
    inflated = np.linalg.pinv(np.eye(len(x)) - same_pair * (hessian @ hat), 1e-9) @ residuals
    meat = (x.T * inflated) @ same_pair @ (x * residuals[:, None])
    count = pairs.max() + 1
    expected = bread @ (meat + meat.T) @ bread / 2 * count / (count - 1)
    assert_allclose(result.cov_params(), expected, 1e-5)
    assert_allclose(result.with_cov(cluster=data.i * 10 + data.j).bse, result.bse)
    assert "Only errors clustered by i:j" in result.with_cov(cluster="i").notes[-1]
    assert_allclose(result.resid.groupby([rows.i, rows.t]).sum(), 0, atol=1e-6)


def test_weidner_zylkin_finds_the_roles():
    data, options = outcomes(shape=(9, 9, 5)), {"family": "poisson", "bias_correction": "analytic"}
    expected = mp.fit(f"count ~ x{PAIRS}", data, index=INDEX, **options)
    with pytest.warns(mp.MultipanelWarning, match="takes t, which has the fewest levels"):
        guessed = mp.fit("count ~ x + fe(t:j) + fe(t:i) + fe(j:i)", data, **options)
    assert_allclose([guessed.params, guessed.bse], [expected.params, expected.bse], 1e-7)
    sectors = pd.concat([data.assign(s=s) for s in (0, 1)])
    twice = mp.fit("count ~ x" + PAIRS.replace(")", ":s)"), sectors, index=["s", *INDEX], **options)
    assert_allclose(twice.params, expected.params, 1e-7)
    assert dict(twice.summary().facts)["Bias correction"].endswith("pairs i:j:s, time t")
    assert twice.df_resid_inference == expected.df_resid_inference == 9 - 1


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
def test_binary_correction_is_the_bias_of_cox_and_snell(name):
    """For one term with slopes, the effects' share of the O(1/n) bias of a GLM is exact."""
    family, theirs, _ = FAMILIES[name]
    data = outcomes(shape=(8, 8, 7))
    result = mp.fit(
        "chosen ~ x + z + fe(1 + w | i) + fe(I2)",
        data.assign(I2=data.i // 2),
        family=family,
        bias_correction="analytic",
    )
    effects = np.hstack([dummies(data, "i"), dummies(data, "i") * data[["w"]].to_numpy()])
    design = np.hstack([data[["x", "z"]], effects])
    twin = dense_glm(data.chosen, design, theirs)
    index, weights = design @ twin.params, theirs.weights(twin.fittedvalues)
    variance = np.diag(effects @ np.linalg.inv(effects.T * weights @ effects) @ effects.T)
    slope = (
        theirs.link.inverse_deriv(index + 1e-5) - theirs.link.inverse_deriv(index - 1e-5)
    ) / 2e-5
    bias = (
        -twin.cov_params()
        @ design.T
        @ (weights * variance * slope / theirs.link.inverse_deriv(index))
        / 2
    )
    assert_allclose(result.params, (twin.params - bias)[:2], 1e-6)
    held = dense_glm(data.chosen, effects, theirs, offset=data[["x", "z"]] @ result.params)
    assert_allclose(result.fittedvalues, held.fittedvalues, 1e-6)
    assert_allclose([result.llf, result.deviance], [twin.llf, twin.deviance], 1e-9)


def test_dynamic_correction_follows_time_across_gaps():
    data, options = outcomes(shape=(6, 6, 14)), {"family": "logit", "index": INDEX}
    formula = "chosen ~ x + z + fe(i:j) + fe(t)"
    plain = mp.fit(formula, data, **options)
    static, dynamic = (
        mp.fit(formula, data, bias_correction="analytic", bias_lags=k, **options) for k in (0, 2)
    )
    rows, weights = (
        data.loc[plain.resid.index],
        (plain.fittedvalues * (1 - plain.fittedvalues)).to_numpy(),
    )
    x, units, added = centred(rows, ["i:j", "t"], weights), codes(rows, "i:j"), np.zeros(2)
    for unit in range(units.max() + 1):
        own = np.flatnonzero(units == unit)
        for now, then in itertools.permutations(own, 2):
            if 0 < (lag := rows.t.iloc[now] - rows.t.iloc[then]) <= 2:
                scale = len(own) / (len(own) - lag) / weights[own].sum()
                added += scale * weights[now] * x[now] * plain.resid.iloc[then]
    assert_allclose(dynamic.params - static.params, plain.cov_params() @ added, 1e-6)


@pytest.mark.parametrize(
    ("family", "formula", "shares"),
    [
        ("probit", "chosen ~ x + fe(i:t) + fe(j:t)", {"i": 1, "j": 1}),
        ("logit", "chosen ~ x + fe(i:j) + fe(t)", {"i": 0.5, "j": 0.5, "t": 1}),
        ("logit", "chosen ~ x + fe(i) + fe(j) + fe(t)", dict.fromkeys("ijt", 0.5)),
        ("poisson", f"count ~ x{PAIRS}", {"i": 1, "j": 1}),
        ("gamma", f"size ~ x{PAIRS}", dict.fromkeys("ijt", 1)),
    ],
)
def test_jackknife_combines_fits_of_halves(family, formula, shares):
    data = outcomes(shape=(12, 12, 9))

    def fit(rows, **options):
        result = mp.fit(formula, rows, family=family, index=INDEX, singletons="keep", **options)
        return np.array([result.params["x"], result.get_margeff().margeff["x"]])

    whole = fit(data)
    expected = whole.copy()
    for name, share in shares.items():
        middle = data[name].max() / 2
        expected -= share * (
            (fit(data[data[name] <= middle]) + fit(data[data[name] >= middle])) / 2 - whole
        )
    assert_allclose(fit(data, bias_correction="jackknife"), expected, 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x + fe(i:j) + fe(t)", {}, "does not cover the structure fe"),
        ("count ~ x + fe(pair(i, j)) + fe(i:t) + fe(j:t)", {}, "does not cover the structure"),
        ("count ~ x + fe(i) + fe(j)", {}, "one row for each i:j"),
        (f"count ~ x + lag(count){PAIRS}", {}, "lagged outcomes"),
        ("count ~ x", {}, "the model has none"),
        ("size ~ x + fe(i)", {"family": "gamma"}, "not gamma"),
        ("chosen ~ x + fe(i)", {"family": "logit", "weights": "w"}, "analytic weights"),
        ("chosen ~ x + fe(i)", {"family": "logit", "bias_lags": 1, "index": None}, "index="),
        (
            "chosen ~ x + fe(i)",
            {"family": "logit", "bias_lags": 1, "index": ["i", "t"]},
            "one row for each unit",
        ),
        ("count ~ x + fe(i)", {"bias_correction": "jackknife", "index": None}, "does not halve"),
        ("count ~ I(t > 4) + fe(i:j)", {"bias_correction": "jackknife"}, "both halves of t"),
        ("count ~ x + fe(i)", {"bias_correction": None, "bias_lags": 1}, "belongs to the analytic"),
    ],
)
def test_corrections_refuse_what_they_do_not_cover(formula, options, message):
    options = {"family": "poisson", "bias_correction": "analytic", "index": INDEX, **options}
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(formula, outcomes(shape=(9, 9, 7)), **options)


def test_partial_effects_equal_statsmodels():
    data = outcomes()
    result = mp.fit("chosen ~ x + b", data, family="logit")
    twin = sm.Logit(data.chosen, sm.add_constant(data[["x", "b"]])).fit(disp=0, tol=1e-12)
    for dummy in (False, True):
        ours, theirs = result.get_margeff(dummy=dummy), twin.get_margeff(dummy=dummy)
        for name in ("margeff", "margeff_se", "pvalues", "margeff_cov"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, err_msg=name)
        assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-6)
    assert f"{theirs.margeff[0]:.4f}" in str(ours) and "change from 0 to 1" in str(ours)
    linear = mp.fit("y ~ x + b", data, cluster="i")
    assert_allclose(linear.get_margeff().summary_frame(), linear.tidy()[1:])
    with pytest.warns(mp.MultipanelWarning, match="x enters several terms"):
        mp.fit("chosen ~ x * b", data, family="logit").get_margeff()
    with pytest.raises(mp.OptionError, match="at='overall'"):
        result.get_margeff(at="mean")


@pytest.mark.parametrize("name", ["probit", "poisson", "gamma"])
def test_partial_effects_by_the_delta_method_on_dummies(name):
    family, theirs, outcome = FAMILIES[name]
    data = outcomes(shape=(7, 7, 7))
    formula = f"{outcome} ~ x + C(f) + fe(i:j) + fe(t)"
    result = mp.fit(
        formula,
        data,
        family=family,
        weights="w",
        singletons="keep",
        cluster="i",
        small_sample="none",
    )
    rows = data.loc[result.resid.index].assign(f2=data.f == 2, f3=data.f == 3)
    design = dense_design(rows, ["x", "f2", "f3"], ["i:j", "t"])
    twin = dense_glm(rows[outcome], design, theirs, var_weights=rows.w)

    def averages(params):
        link, index = theirs.link, design @ params
        base = index - design[:, 1:3] @ params[1:3]
        steps = [link.inverse(base + params[k]) - link.inverse(base) for k in (1, 2)]
        return np.array([params[0] * link.inverse_deriv(index), *steps]) @ rows.w / data.w.sum()

    steps = 1e-5 * np.eye(len(twin.params))
    gradient = (
        np.array([averages(twin.params + s) - averages(twin.params - s) for s in steps]) / 2e-5
    )
    sums = pd.DataFrame(influence(twin) @ gradient).groupby(rows.i.to_numpy()).sum()
    found = result.get_margeff()
    assert_allclose(found.margeff, averages(twin.params), 1e-6)
    assert_allclose(found.margeff_se, linalg.norm(sums, axis=0), 1e-5)


@pytest.mark.parametrize(("shape", "warns"), [((60, 60, 10), True), ((8, 8, 40), False)])
def test_a_correction_of_many_standard_errors_warns(shape, warns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=list("ijt"))
    data["x"] = rng.normal(size=len(data))
    data["y"] = rng.normal(data.x) > 0
    result = mp.fit("y ~ x + fe(i:j)", data, family="probit", bias_correction="analytic")
    assert any("bias that remains" in note for note in result.notes) == warns
