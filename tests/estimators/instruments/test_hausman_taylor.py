import itertools
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.diagnostics import endogeneity, overid, weak_iv
from tests import test_conformance as suite
from tests.estimators.instruments.twins import (
    DESIGNS,
    contrast,
    inverse_off,
    linear_gmm,
    omega,
    projector,
    with_levels,
)
from tests.support import annihilator, dummies, linked

INDEX, PAIRS = ["i", "j", "t"], ("i:j", "i:t", "j:t")
VARIANCES = {"i:j": 0.8, "i:t": 1.3, "j:t": 0.5, "residual": 1.1}
# What each stratum takes as fixed, and the variables that it then has as instruments.
CROSSED = "y ~ x + z + a + d + e + g + re(i:j, correlated = x + d) + re(i:t, correlated = e)"
CROSSED += " + re(j:t)"
CROSSED_BLOCKS = {
    PAIRS: "xza",
    ("i:t", "j:t"): "za",
    ("i:j", "j:t"): "xza",
    ("i:j", "i:t"): "xza",
    ("j:t",): "zag",
    ("i:t",): "za",
    ("i:j",): "xza",
    (): "1",
}
MIXED = "y ~ x + z + d + [p ~ a + b] + re(i:j, correlated = d + b) + re(i:t) + fe(j:t)"
MIXED_BLOCKS = {("i:j", "i:t"): "xzab", ("i:t",): "xza", ("i:j",): "xzab", (): "xza"}
OUTSIDE = "y ~ x + [p ~ a + b] + re(i:j) + re(i:t) + fe(j:t)"
OUTSIDE_BLOCKS = dict.fromkeys([("i:j", "i:t"), ("i:t",), ("i:j",), ()], "xab")
CASES = {
    "crossed": ("hausman_taylor", CROSSED, CROSSED_BLOCKS),
    "crossed-2sls": ("hausman_taylor_2sls", CROSSED, CROSSED_BLOCKS),
    "mixed": ("hausman_taylor", MIXED, MIXED_BLOCKS),
    "ec2sls": ("ec2sls", OUTSIDE, OUTSIDE_BLOCKS),
    "g2sls": ("g2sls", OUTSIDE, {(): "xab"}),
}


def columns(data, names):
    return data.assign(**{"1": 1.0, "Intercept": 1.0})[list(names)].to_numpy()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("design", DESIGNS)
def test_against_dense_matrices(design, case):
    (method, formula, blocks), data = CASES[case], with_levels(*design)
    weights = "w" if design[0] == "holed" else None
    fixed = ["j:t"] * ("fe(" in formula)
    variances = {g: value for g, value in VARIANCES.items() if g not in fixed}
    result = mp.fit(formula, data, method, variances=variances, weights=weights, singletons="keep")
    covariance, spherical = omega(data, variances, weights), omega(data, {"residual": 1}, weights)
    weight = spherical if method.endswith("_2sls") else covariance
    h = np.hstack(
        [
            inverse_off(weight, dummies(data, *removed, *fixed)) @ columns(data, names)
            for removed, names in blocks.items()
        ]
    )
    x, y = columns(data, result.params.index), data.y.to_numpy()
    rows, _ = linear_gmm(x, h, weight)
    assert_allclose(result.params, rows @ y, 1e-7)
    assert_allclose(result.cov_params(), rows @ covariance @ rows.T, 1e-6)

    efficient, basis = linear_gmm(x, h, covariance)
    moments, test = basis.T @ (y - x @ efficient @ y), overid(result)
    assert_allclose([test.statistic, test.df], [moments @ moments, len(moments) - len(rows)], 1e-6)

    precision = inverse_off(covariance, dummies(data, *fixed))
    u = covariance @ precision @ (y - x @ rows @ y)
    clustered, scores = result.with_cov(cluster="i:j", small_sample="none"), rows * u
    assert_allclose(clustered.cov_params(), scores @ linked(data, "i:j") @ scores.T, 1e-6)
    blups = variances["i:j"] * dummies(data, "i:j").T @ precision @ u
    assert_allclose(result.effects("i:j"), blups, atol=1e-7)
    assert_allclose(result.predict(data), result.fittedvalues)

    varying = [k for k, name in enumerate(result.params.index) if name in "xzap"]
    own = inverse_off(spherical, dummies(data, *PAIRS)) @ columns(data, blocks[next(iter(blocks))])
    gap = rows[varying] - linear_gmm(x[:, varying], own, spherical)[0]
    found = result.hausman()
    assert_allclose([found.statistic, found.df], contrast(gap, y, covariance), 1e-5)


@pytest.mark.parametrize("effects", [("i", "j", "t"), PAIRS])
def test_balanced_data_give_the_kronecker_form(effects):
    """2SLS on Ω^(-1/2) times the data, with each valid ANOVA part of each variable."""
    data = with_levels("complete", (6, 5, 7)).sort_values(INDEX)
    correlated = {"i": "x + g", "t": "h"} if "i" in effects else {"i:j": "x + d", "i:t": "e"}
    names = ["x", "z", "a", *("gh" if "i" in effects else "de")]
    terms = [
        f"re({g}, correlated = {correlated[g]})" if g in correlated else f"re({g})" for g in effects
    ]
    variances = dict(zip([*effects, "residual"], VARIANCES.values(), strict=True))
    strata = {}
    for varies in itertools.product([False, True], repeat=3):
        parts = (
            np.eye(n) - 1 / n if v else np.full((n, n), 1 / n)
            for v, n in zip(varies, (6, 5, 7), strict=True)
        )
        indices = set(itertools.compress("ijt", varies))
        around = tuple(g for g in effects if indices <= set(g.split(":")))
        strata[around] = strata.get(around, 0) + reduce(np.kron, parts)
    h = [np.ones((len(data), 1))]
    for around, part in strata.items():
        valid = [k for k in names if not any(k in correlated.get(g, "") for g in around)]
        h.append(part @ data[valid].to_numpy())
    values, vectors = np.linalg.eigh(omega(data, variances))
    x, onto = columns(data, ["1", *names]), projector(np.hstack(h))
    for method, root in {
        "hausman_taylor": vectors * values**-0.5 @ vectors.T,
        "hausman_taylor_2sls": np.eye(len(x)),
    }.items():
        result = mp.fit(f"y ~ {' + '.join(names + terms)}", data, method, variances=variances)
        assert_allclose(result.params, np.linalg.lstsq(onto @ root @ x, root @ data.y)[0], 1e-10)


def test_the_variances_solve_their_equations(path):
    data = with_levels(shape=(9, 8, 7))
    formula = "y ~ x + z + a + g + re(i, correlated = x + g) + re(j) + fe(t)"
    result, first = mp.fit(formula, data), mp.fit(formula, data, "hausman_taylor_2sls")
    within = mp.fit("y ~ x + z + a + fe(i) + fe(j) + fe(t)", data)
    u, expected = data.y - data[list("xzag")] @ first.params, {"residual": within.scale}
    for own, other in ("ij", "ji"):
        form = annihilator(dummies(data, "t", other)) - annihilator(dummies(data, *"tij"))
        z = dummies(data, own)
        expected[own] = (u @ form @ u - within.scale * form.trace()) / np.sum(z * (form @ z))
    assert result.details.raw_variances.to_dict() == pytest.approx(expected)
    partly = mp.fit(formula, data, variances={"j": 2.0})
    assert partly.variance_components.to_dict() == pytest.approx(expected | {"j": 2.0})
    assert_allclose(mp.fit(formula, data, variances=result.variance_components).bse, result.bse)


def test_nesting_is_found_in_the_data():
    data = with_levels(shape=(12, 5, 5)).assign(pair=lambda d: d.i * 10 + d.j)
    formula = "y ~ x + z + a + d + g + re({}, correlated = d) + re(i, correlated = g + x)"
    named, hidden = (mp.fit(formula.format(name), data) for name in ("i:j", "pair"))
    assert_allclose([hidden.params, hidden.bse], [named.params, named.bse])
    assert list(hidden.details.strata.instruments) == [3, 3, 2]


def test_the_account_and_the_first_stage_on_means():
    data = with_levels("complete", (9, 9, 4))
    result = mp.fit("y ~ x + I(x**2) + z + a + g + d + re(i:j, correlated = x + d)", data)
    table = result.details.identification
    assert table.loc["I(x**2)"].tolist() == ["i:j", "I(x**2)"]
    assert table.loc["d"].tolist() == ["i:j", "z, a"]
    assert result.details.strata.loc["between i:j"].tolist() == [81, 3, "z, a, g"]
    assert "d is identified by: z, a" in " ".join(str(result.summary()).split())
    expected = mp.fit("d ~ g + z + a", data.groupby(["i", "j"]).mean()).f_test("z, a")
    assert_allclose([weak_iv(result).statistic, *weak_iv(result).df], [expected.fvalue, 2, 77])
    assert "no such test" in endogeneity(result).reason
    outside = mp.fit("y ~ x + [d ~ z] + re(i:j, correlated = x)", data)
    assert outside.details.identification.loc["d"].tolist() == ["error", "z"]


def test_g2sls_has_the_tests_of_the_transformed_regression():
    data = with_levels(shape=(9, 9, 5))
    result = mp.fit("y ~ x + [p ~ a + b] + re(i:j)", data, "g2sls")
    values, vectors = np.linalg.eigh(omega(data, result.variance_components))
    moved = vectors * values**-0.5 @ vectors.T @ data.assign(one=1.0)[[*"yxpab", "one"]]
    moved = moved.assign(pair=data.i * 10 + data.j)
    plain = mp.fit("y ~ 0 + one + x + [p ~ a + b]", moved)
    clustered = result.with_cov(cluster="i:j"), plain.with_cov(cluster="pair")
    for one, other in ((result, plain), clustered):
        for test in (weak_iv, endogeneity):
            assert_allclose(test(one).statistic, test(other).statistic)
    assert_allclose(*(overid(fit).statistic for fit in clustered))


@pytest.mark.parametrize("method", ["amemiya_macurdy", "breusch_mizon_schmidt"])
def test_instruments_by_period(method, tmp_path):
    data = with_levels("no_self_flow", (8, 8, 3))
    variances = {g: VARIANCES[g] for g in ("i:j", "i:t", "residual")}
    formula = "y ~ x + z + a + d + re(i:j, correlated = x + d) + re(i:t, correlated = a) + fe(t)"
    result = mp.fit(formula, data, method, index=INDEX, variances=variances)
    covariance, units = omega(data, variances), data.groupby(["i", "j"])

    def by_period(name):
        wide = data.assign(v=data[name] - units[name].transform("mean"))
        wide = wide.pivot(index=["i", "j"], columns="t", values="v")
        return wide.loc[list(zip(data.i, data.j, strict=True))].to_numpy()

    def off(*removed):
        return inverse_off(covariance, dummies(data, "t", *removed))

    blocks = {("i:j", "i:t"): "xza", ("i:t",): "za", ("i:j",): "xz", (): "z"}
    h = [off(*removed) @ columns(data, names) for removed, names in blocks.items()]
    h.append(off() @ by_period("z"))
    if method == "breusch_mizon_schmidt":
        h += [off() @ by_period("x"), off("i:t") @ by_period("a")]
    rows, _ = linear_gmm(columns(data, "xzad"), np.hstack(h), covariance)
    assert_allclose(result.params, rows @ data.y)
    assert_allclose(result.cov_params(), rows @ covariance @ rows.T)

    assert "rejects far too often" in result.hausman().notes[0]

    def case(frame, **more):
        return mp.fit(formula, frame, method, index=INDEX, **more)

    data = with_levels("complete", (9, 9, 3))
    suite.test_row_order_and_the_callers_labels(case, data.copy())
    suite.test_relabelled_levels(case, data)
    suite.test_units(case, data, 1e8)
    suite.test_saving_pickles_summaries_and_tables(case, data, tmp_path)
    with pytest.raises(mp.DataError, match="balanced panel"):
        case(data[1:])
    with pytest.raises(mp.OptionError, match="index="):
        mp.fit(formula, data, method)


@pytest.mark.parametrize(
    ("terms", "error", "text"),
    [
        ("x + d + re(i:j, correlated = x + d)", mp.IdentificationError, "i:j determine d"),
        ("z + d + g + re(i:j, correlated = d + g)", mp.IdentificationError, "determine d, g"),
        # Surplus instruments between i must not pass for instruments between t.
        (
            "z + a + h + re(i) + re(t, correlated = z + a + h)",
            mp.IdentificationError,
            "t determine h",
        ),
        ("x + [p ~ d] + re(i:j, correlated = d)", mp.IdentificationError, "determine p"),
        ("[p + q ~ a] + re(i:j)", mp.IdentificationError, "1 usable instrument"),
        ("[p ~ h] + re(i:j) + fe(t)", mp.IdentificationError, r"h: absorbed by fe\(t\)"),
        ("x + re(i:j, correlated = z)", mp.FormulaError, "z is listed in"),
    ],
)
def test_errors(terms, error, text):
    with pytest.raises(error, match=text):
        mp.fit(f"y ~ {terms}", with_levels())


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ("z + h + re(i:j) + re(t, correlated = h)", "rests on only 6 levels of t"),
        ("[d ~ a] + re(i:j)", "instruments of d are weak"),
        ("[I(p + 9 * d) ~ a] + re(i:j)", "2SLS between its levels, where the instruments are weak"),
        ("w + d + re(i:j, correlated = d)", "instruments of d are weak"),
        ("x + h + re(i:j, correlated = x) + fe(t)", r"No estimate for h: absorbed by fe\(t\)"),
    ],
)
def test_warnings(terms, text):
    with pytest.warns(mp.MultipanelWarning, match=text):
        mp.fit(f"y ~ {terms}", with_levels())


def test_an_effect_without_variance_is_still_removed():
    data = with_levels()
    result = mp.fit("y ~ x + z + re(i:j, correlated = x + z)", data, variances={"i:j": 0})
    assert_allclose(result.params[1:], mp.fit("y ~ x + z + fe(i:j)", data).params)
    assert "same slopes" in result.hausman().reason


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "groupwise"},
        {"cov_type": "CR2"},
        {"cov_type": "CR3", "cov_kwds": {"refit": False}},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 40}},
        {"cov_type": "bootstrap", "cov_kwds": {"method": "wild", "reps": 99}},
    ],
    ids=str,
)
def test_other_covariances_agree_with_clustering(options):
    data = with_levels(shape=(14, 14, 4))
    for terms in ("z + d + re(i:j, correlated = x + d)", "[p ~ a + b] + re(i:j)"):
        result = mp.fit(f"y ~ x + {terms}", data, index=INDEX, cluster="i:j")
        other = result.with_cov(**options)
        assert_allclose(other.bse, result.bse, 0.3)
        assert mp.diagnose(other).applies[["all slopes"]].all()
