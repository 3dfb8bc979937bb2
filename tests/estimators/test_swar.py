"""Feasible GLS against n x n matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

import multipanel as mp
from multipanel.effects import projections
from tests.support import DESIGNS, DenseFit, dense_gls, dense_swar, dummies, linked, panel

STRUCTURES = [
    ("", "i:j"),
    ("", "i:j i:t j:t"),
    ("", "i j t"),
    ("", "i i:j t"),
    ("j:t", "i:j i:t"),
    ("i:j i:t", "j:t"),
    ("t", "i j i:j i:t j:t"),
]


def build(data, fixed, random):
    """The formula, the regressors with any intercept, and the dummies of the fixed terms."""
    terms = [f"fe({g})" for g in fixed.split()] + [f"re({g})" for g in random.split()]
    x = data.assign(one=1)[["x", "z"] if fixed else ["one", "x", "z"]].to_numpy()
    return f"y ~ x + z + {' + '.join(terms)}", x, dummies(data, *fixed.split())


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("fixed", "random"), STRUCTURES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_variances_slopes_and_blups(path, design, fixed, random, weights):
    data = panel(design)
    formula, x, effects = build(data, fixed, random)
    result = mp.fit(formula, data, weights=weights, singletons="keep", tol=1e-11)
    w = weights and data.w
    base = effects if fixed else x[:, :1]
    raw = dense_swar(data, x[:, -2:], base, random.split(), w, result.details.henderson)
    assert_allclose(result.details.raw_variances, raw, 1e-8)
    params, cov, _, blups = dense_gls(data, x, effects, raw.clip(0), w)
    assert_allclose(result.params, params, 1e-8)
    assert_allclose(result.cov_params(), cov, 1e-7, 1e-12)
    for grouping, expected in blups.items():
        assert_allclose(result.effects(grouping), expected, atol=1e-7)
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("shape", [(5, 4, 5), (5, 4, 3)])
def test_variances_are_exactly_unbiased(shape):
    """Estimates are quadratic in y, so their mean is their sum over the columns of Ω's root."""
    data, truth = panel(shape=shape), {"i:j": 2.0, "t": 0.5, "residual": 1.5}
    root = np.hstack(
        [*(truth[g] ** 0.5 * dummies(data, g) for g in ("i:j", "t")), 1.5**0.5 * np.eye(len(data))]
    )
    # A rotation keeps the covariance, and gives every column some residual.
    root = root @ np.linalg.qr(np.random.default_rng(0).normal(size=(root.shape[1],) * 2))[0]
    fits = [mp.fit("y ~ x + z + re(i:j) + re(t)", data.assign(y=column)) for column in root.T]
    assert fits[0].details.henderson == (("t",) if shape[2] == 3 else ())
    assert_allclose(sum(fit.details.raw_variances for fit in fits), list(truth.values()))


def test_four_dimensions_and_fixed_slopes(path):
    data = panel(shape=(5, 4, 4, 4))
    result = mp.fit("y ~ x + fe(1 + z | s) + re(i:j:s) + re(i:t) + re(j:s:t)", data, tol=1e-11)
    effects = np.hstack([dummies(data, "s"), dummies(data, "s") * data[["z"]].to_numpy()])
    raw = dense_swar(data, data[["x"]].to_numpy(), effects, ["i:j:s", "i:t", "j:s:t"])
    assert_allclose(result.details.raw_variances, raw, 1e-8)
    assert_allclose(
        result.params, dense_gls(data, data[["x"]].to_numpy(), effects, raw.clip(0))[0], 1e-8
    )


def test_regressors_that_are_constant_within_a_random_effect(path):
    data = panel().assign(dist=lambda d: np.sin(d.i * 7.0 + d.j), trend=lambda d: d.t + 2000)
    result = mp.fit("y ~ x + dist + trend + re(i:j) + re(i:t)", data, tol=1e-11)
    x = data.assign(one=1)[["one", "x", "dist", "t"]].to_numpy()
    raw = dense_swar(data, x[:, 1:], x[:, :1], ["i:j", "i:t"])
    assert_allclose(result.variance_components, raw, 1e-8)
    assert_allclose(result.params[1:], dense_gls(data, x, x[:, :0], raw)[0][1:], 1e-8)
    assert result.hausman().df == 1


def test_probed_traces_are_close_repeatable_and_reported(monkeypatch):
    data, formula = panel(shape=(20, 20, 10)), "y ~ x + re(i:j) + re(i:t) + re(j:t)"
    exact = mp.fit(formula, data)
    monkeypatch.setattr(projections, "EXACT_TRACE_WORK", 0)
    probed = mp.fit(formula, data)
    assert exact.details.exact_traces and not probed.details.exact_traces
    assert "random probes" in probed.notes[0]
    # The sampling error of these variances is 7% or more.
    assert_allclose(probed.variance_components, exact.variance_components, 0.03)
    shuffled = mp.fit("y ~ x + re(j:t) + re(i:t) + re(i:j)", data.sample(frac=1, random_state=0))
    assert_allclose(shuffled.params, probed.params, 1e-9)
    assert mp.fit(formula, data, rng=1).params["x"] != probed.params["x"]


def test_given_variances():
    data, given = panel(), {"i:j": 2.0, "t": 0.3, "residual": 1.0}
    formula, x, effects = build(data, "", "i:j t")
    assert_allclose(
        mp.fit(formula, data, variances=given).params, dense_gls(data, x, effects, given)[0]
    )
    partly = mp.fit(formula, data, variances={"j:i": 2.0}).variance_components
    assert_allclose(partly, [2.0, *mp.fit(formula, data).variance_components[1:]])
    with pytest.raises(mp.OptionError, match="no re"):
        mp.fit(formula, data, variances={"j": 1.0})


def test_variance_on_the_boundary():
    data = pd.DataFrame({"g": np.repeat([0, 1, 2], 3), "y": [1.0, 2, 3, 3, 2, 1, 2, 1, 3]})
    with pytest.warns(mp.MultipanelWarning, match="boundary"):
        result = mp.fit("y ~ re(g)", data)
    assert result.converged
    assert (result.variance_components["g"], result.params["Intercept"]) == (0, pytest.approx(2))
    assert result.details.raw_variances["g"] == pytest.approx(-1 / 3)
    assert (result.effects("g") == 0).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("fe(i:j) + re(i)", r"fe\(i:j\) absorbs it. Remove re\(i\)"),
        ("fe(i:j) + re(pair(i, j))", "absorbs it"),
        ("fe(i) + re(region)", r"fe\(i\) absorbs it"),
        ("re(i:j:t)", "one row per level"),
        ("re(i) + re(region:i)", "in the same way"),
        ("re(one)", "single level"),
        ("C(i) + re(i)", "regressors take up all differences"),
    ],
)
def test_unidentified_variances_are_refused(terms, message):
    with pytest.raises(mp.IdentificationError, match=message):
        mp.fit(f"y ~ x + {terms}", panel().assign(region=lambda d: d.i // 3, one=1))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("fixed", "random"), STRUCTURES[:2] + STRUCTURES[4:6])
def test_hausman_equals_the_contrast_and_the_dense_regression(path, design, fixed, random):
    data = panel(design, (9, 9, 8))
    formula, x, effects = build(data, fixed, random)
    result = mp.fit(formula, data, singletons="keep", tol=1e-11)
    every = dummies(data, *fixed.split(), *random.split())
    within = DenseFit(data.y, x[:, -2:], every)
    gap, difference = (
        within.params - result.params[-2:],
        within.cov - result.cov_params().iloc[-2:, -2:],
    )
    assert result.hausman().statistic == pytest.approx(gap @ np.linalg.solve(difference, gap), 1e-6)
    as_fixed = mp.fit(formula.replace("re(", "fe("), data)
    assert mp.hausman(as_fixed, result).statistic == pytest.approx(result.hausman().statistic, 1e-6)

    wide = np.hstack([x, every @ np.linalg.lstsq(every, x[:, -2:])[0]])
    params, cov, precision, _ = dense_gls(data, wide, effects, result.variance_components)
    omega = result.scale * np.eye(len(data))
    omega += sum(result.variance_components[g] * linked(data, g) for g in random.split())
    influence = (precision @ wide @ cov)[:, -2:] * (omega @ precision @ (data.y - wide @ params))[
        :, None
    ]
    meat = influence.T @ linked(data, *random.split()) @ influence
    robust = result.hausman(robust=True)
    if eigh(meat)[0].min() > 0:
        assert robust.statistic == pytest.approx(
            params[-2:] @ np.linalg.solve(meat, params[-2:]), 1e-6
        )
        assert result.with_cov("cluster").hausman().statistic == robust.statistic
        assert mp.hausman(as_fixed, result.with_cov("cluster")).statistic == robust.statistic
    else:
        assert not robust.applies


def test_hausman_counts_only_slopes_that_can_differ():
    data = panel("complete").assign(dist=lambda d: np.sin(d.i * 7.0 + d.j))
    mixed = mp.fit("y ~ x + t + dist + re(i:j)", data)
    assert (
        mixed.hausman().df == mp.hausman(mp.fit("y ~ x + t + dist + fe(i:j)", data), mixed).df == 1
    )
    assert not mp.fit("y ~ dist + re(i:j)", data).hausman().applies
    assert not mp.fit("y ~ t + re(i:j)", data).hausman().applies
    assert not mp.fit("y ~ x + fe(i:j)", data).hausman().applies


def test_hausman_of_two_fits_never_takes_an_absolute_value():
    data = panel()
    fixed, random = mp.fit(["y ~ x + z + fe(i:j)", "y ~ x + z + re(i:j)"], data)
    assert "consistent fit first" in mp.hausman(random, fixed).reason
    v0 = random.cov_params().iloc[1:, 1:]
    gains = eigh(fixed.cov_params() - v0, fixed.cov_params())[0]
    inflated = random.variance_components / (1 - gains.mean())
    with pytest.warns(mp.MultipanelWarning, match="indefinite"):
        assert mp.hausman(fixed, mp.fit("y ~ x + z + re(i:j)", data, variances=inflated)).df == 1
    with pytest.raises(mp.DataError, match="different rows"):
        mp.hausman(fixed, mp.fit("y ~ x + z + re(i:j)", data[5:]))
    with pytest.raises(mp.DataError, match="different rows"):
        mp.hausman(mp.fit("y ~ x + fe(i)", data[:-5]), mp.fit("y ~ x + re(i)", data[5:]))


def test_f_test_of_effects_in_a_mixed_model(path):
    data = panel()
    result = mp.fit("y ~ x + fe(t) + re(i:j) + re(i:t) + re(j:t)", data)
    small, large = (
        DenseFit(data.y, data[["x"]], dummies(data, "t", *g)) for g in (["j"], ["j", "i:j", "i:t"])
    )
    test = mp.diagnostics.effects(result, "i:j + i:t", given="j")
    assert test.df == (large.rank - small.rank, large.df_resid)
    assert test.fvalue == pytest.approx(
        (small.ssr - large.ssr) / test.df[0] / (large.ssr / large.df_resid)
    )
    assert not mp.diagnostics.effects(result, "i").applies


@pytest.mark.parametrize(
    "variances", [(1e4, 1e4, 1e-20), (1e4, 1e4, 1e-12), (1e10, 1e10, 1e10), (1e-9, 1e6, 1)]
)
def test_closed_form_at_extreme_ratios_of_variances(variances):
    data = panel("complete", (12, 12, 10)).assign(q=lambda d: np.sin(d.t))
    given = dict(zip(["i:j", "i:t", "j:t"], variances, strict=True)) | {"residual": 1.0}
    result = mp.fit(
        "y ~ q + re(i:j) + re(i:t) + re(j:t)",
        data.assign(q=data.q - data.q.mean()),
        variances=given,
    )
    # The constant and q lie in single components, where Ω has these eigenvalues.
    by_time = 1 + 12 * (variances[1] + variances[2])
    expected = [
        (by_time + 10 * variances[0]) / len(data),
        by_time / (len(data) * data.q.var(ddof=0)),
    ]
    assert_allclose(result.bse**2, expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "i:j"}])
def test_tests_do_not_depend_on_the_origin_of_a_polynomial(path, options):
    data = panel(shape=(9, 9, 8)).assign(year=lambda d: d.t + 2000.0)
    found = []
    for v in ("t", "year"):
        terms = f"y ~ x + {v} + I({v}**2) + I({v}**3)"
        fixed, random = mp.fit([f"{terms} + fe(i:j)", f"{terms} + re(i:j)"], data, **options)
        tests = [random.hausman(), mp.hausman(fixed, random)]
        found.append(
            [fixed.fvalue, random.fvalue, *(t.statistic for t in tests), *(t.df for t in tests)]
        )
    assert_allclose(*found, 1e-4)


def test_where_plm_is_not_repeated_a_note_says_so():
    options = {"index": ["i", "j", "t"], "convention": "plm"}
    for terms, more in [
        ("fe(i)", {"weights": "w"}),
        ("re(i) + re(t)", {}),
        ("re(i/j)", {}),
        ("z", {"method": "first_difference"}),
    ]:
        with pytest.warns(mp.MultipanelWarning, match="differ from plm's"):
            mp.fit(f"y ~ x + {terms}", panel(), **options, **more)
    even = mp.fit("y ~ x + re(i/j)", panel("no_self_flow"), **options)
    assert not any("plm" in note for note in even.notes)
