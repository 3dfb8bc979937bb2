"""The control function against both steps' estimating equations, stacked, with dense dummies."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import multipanel as mp
from tests.support import dummies, linked, panel

FORMULA = "flow ~ q + [x ~ z + z2] + fe(i) + fe(t)"
MEANS = {"poisson": np.exp, "logit": special.expit}


@pytest.fixture(scope="module")
def data():
    data, rng = panel(shape=(8, 8, 7))[["i", "j", "t", "z", "w", "f"]], np.random.default_rng(3)
    q, z2, u, v, e = rng.normal(size=(5, len(data)))
    x, x2 = data.z + 0.5 * z2 + 0.3 * q + np.sin(data.i) + u, z2 - 0.3 * data.z + v
    index = 0.3 * x - 0.2 * x2 + 0.3 * q - 0.4 * u + 0.2 * np.cos(data.t)
    flow, chosen = rng.poisson(np.exp(index)), 1.0 * (index + e > 0)
    return data.assign(q=q, z2=z2, x=x, x2=x2, d=1.0 * (x > 0.2), flow=flow, chosen=chosen)


def stacked(data, outcome, family, endogenous, weights, effects, second_rows=None):
    """The slopes of q, the endogenous and the controls, and the last's average effect of q.

    Also each row's influence on them, from a numerical Jacobian.
    """
    fixed = dummies(data, *effects)[:, : -1 if len(effects) > 1 else None]
    fixed = fixed if effects else np.ones((len(data), 1))
    first, y = np.hstack([data[["q", "z", "z2"]], fixed]), data[outcome].to_numpy(float)
    used = np.ones(len(y), bool) if second_rows is None else second_rows
    fixed, width = fixed[:, fixed[used].any(axis=0)], first.shape[1]

    def control(name, params):
        index, sign = first @ params, 2 * data[name].to_numpy() - 1
        if name == "d":
            return sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)
        return data[name].to_numpy() - index

    def regressors(params):
        controls = [control(n, params[k * width :][:width]) for k, n in enumerate(endogenous)]
        return np.column_stack([data[["q", *endogenous]], *controls, fixed]), controls

    def equations(params):
        x, controls = regressors(params)
        slopes = params[width * len(endogenous) : -1]
        mean = MEANS[family](x @ slopes) * used
        effect = slopes[0] * mean * (1 if family == "poisson" else 1 - mean)
        parts = [first * c[:, None] for c in controls] + [x * ((y - mean) * used)[:, None]]
        return np.column_stack([*parts, effect - params[-1]]) * weights[:, None], effect

    def fit(y, x, kind, rows=slice(None)):
        return sm.GLM(y[rows], x[rows], kind, var_weights=weights[rows]).fit(tol=1e-14).params

    kinds = {"d": sm.families.Binomial(sm.families.links.Probit())}
    params = np.concatenate([fit(data[n].to_numpy(), first, kinds.get(n)) for n in endogenous])
    kind = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    params = np.concatenate([params, fit(y, regressors(params)[0], kind, used), [0]])
    params[-1] = np.average(equations(params)[1], weights=weights)
    steps = 1e-6 * np.eye(len(params))
    jacobian = np.transpose(
        [(equations(params + s)[0] - equations(params - s)[0]).sum(axis=0) / 2e-6 for s in steps]
    )
    if "d" in endogenous:
        # As in all our sandwiches, a probit's bread is its expected information.
        at, index = slice(0, width), first @ params[:width]
        information = stats.norm.pdf(index) ** 2 / stats.norm.cdf(index) / stats.norm.cdf(-index)
        jacobian[at, at] = -(first.T * information * weights) @ first
    start = width * len(endogenous)
    shown = [*range(start, start + 1 + 2 * len(endogenous)), -1]
    # Our average effects are those of the sample's own rows, so these do not vary.
    moments = equations(params)[0] * (np.arange(len(params)) < len(params) - 1)
    return params[shown], np.linalg.solve(jacobian, moments.T)[shown]


@pytest.mark.parametrize(
    ("outcome", "family", "endogenous", "weights", "effects"),
    [
        ("flow", "poisson", ["x"], None, ["i", "t"]),
        ("flow", "poisson", ["x", "x2"], "w", ["i", "t"]),
        ("flow", "poisson", ["d", "x2"], "w", ["i", "t"]),
        ("flow", "poisson", ["d"], None, []),
        ("chosen", "logit", ["x", "x2"], None, ["t"]),
    ],
)
def test_stacked_equations(data, outcome, family, endogenous, weights, effects):
    terms = "".join(f" + fe({name})" for name in effects)
    formula = f"{outcome} ~ q + [{' + '.join(endogenous)} ~ z + z2]{terms}"
    result = mp.fit(formula, data, family=family, weights=weights, cov_type="HC0")
    assert result.method == "control_function"
    prior = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    params, moves = stacked(data, outcome, family, endogenous, prior, effects)
    names = ["q", *endogenous, *(f"control({name})" for name in endogenous)]
    assert_allclose(result.params[names], params[:-1], 1e-6)
    clustered = result.with_cov(cluster="i:j", small_sample="none")
    for found, links in ((result, np.eye(len(data))), (clustered, linked(data, "i:j"))):
        expected = moves @ links @ moves.T
        assert_allclose(found.cov_params().loc[names, names], expected[:-1, :-1], 1e-5, 1e-9)
        margins = found.get_margeff()
        assert list(margins.margeff.index) == ["q", *endogenous]
        assert_allclose(margins.margeff.q, params[-1], 1e-6)
        assert_allclose(margins.margeff_se.q, expected[-1, -1] ** 0.5, 1e-5)


def test_the_first_stage_keeps_separated_rows(data):
    data = data.assign(flow=data.flow * (data.i > 0))
    result = mp.fit("flow ~ q + [x ~ z + z2] + fe(i)", data, family="poisson", cov_type="HC0")
    used = (data.i > 0).to_numpy()
    params, moves = stacked(data, "flow", "poisson", ["x"], np.ones(len(data)), ["i"], used)
    assert (result.nobs, result.dropped) == (used.sum(), {"separated": (~used).sum()})
    assert_allclose(result.params, params[:-1], 1e-6)
    assert_allclose(result.cov_params(), (moves @ moves.T)[:-1, :-1], 1e-5)
    assert_allclose(result.get_margeff().margeff_se.q, np.linalg.norm(moves[-1]), 1e-5)
    with pytest.warns(mp.MultipanelWarning, match="residuals at 0"):
        predicted = result.predict(data)
    control = mp.fit("x ~ q + z + z2 + fe(i)", data).resid
    assert (predicted[~used] == 0).all()
    assert_allclose((predicted * np.exp(params[2] * control))[used], result.fittedvalues, 1e-6)


@pytest.mark.parametrize("cov", [{"cov_type": "HC1"}, {"cluster": "i:j"}, {"cluster": "i + j"}])
def test_tests_follow_the_covariance(data, cov):
    result = mp.fit(FORMULA, data, family="poisson").with_cov(**cov)
    first = mp.fit("x ~ q + z + z2 + fe(i) + fe(t)", data, **cov)
    result = pickle.loads(pickle.dumps(result.without_data()))
    found, expected = mp.diagnostics.weak_iv(result), first.f_test("z, z2")
    assert (found.statistic, found.df) == (pytest.approx(expected.statistic), expected.df)
    assert_allclose(result.details.first_stage.x, first.params)
    assert_allclose(mp.diagnostics.endogeneity(result).pvalue, result.pvalues["control(x)"])
    assert "First-stage F of x" in str(result) and "Exogeneity test" in str(result)


def test_refits_repeat_both_steps(data):
    result = mp.fit(FORMULA, data, family="poisson", cov_type="CR3", cluster="j")
    left = [mp.fit(FORMULA, data[data.j != j], family="poisson").params for j in range(8)]
    assert_allclose(
        result.bse, np.linalg.norm(left - result.params.to_numpy(), axis=0) * (7 / 8) ** 0.5
    )


def test_columns_of_instruments(data):
    holed = data.assign(z=data.z.mask(data.index < 5), g=data.j % 3)
    result = mp.fit("flow ~ q + [x ~ q + C(g)] + [x2 ~ z]", holed, family="poisson")
    assert result.dropped == {"missing z": 5}
    assert list(result.details.first_stage.index) == [
        "Intercept",
        "q",
        "C(g)[T.1]",
        "C(g)[T.2]",
        "z",
    ]
    assert any("instruments of x2 are weak" in note for note in result.notes)
    with pytest.raises(mp.OptionError, match="Name one"):
        mp.diagnostics.weak_iv(result)
    spare = mp.fit(FORMULA.replace("z2", "z2 + i"), data, family="poisson")
    assert "Unused instrument i: absorbed by fe(i)." in spare.notes
    assert_allclose(spare.bse, mp.fit(FORMULA, data, family="poisson").bse)
    assert not mp.diagnostics.endogeneity(mp.fit("x ~ z", data)).applies


@pytest.mark.parametrize(
    ("terms", "options", "error", "text"),
    [
        ("[x + x2 ~ z]", {}, mp.IdentificationError, "2 endogenous regressors .* 1 usable"),
        ("[x ~ i] + fe(i)", {}, mp.IdentificationError, r"instrument i: absorbed by fe\(i\)"),
        ("q + [x ~ q]", {}, mp.IdentificationError, "0 usable instruments"),
        ("q + [x ~ I(2 * q)]", {}, mp.IdentificationError, "collinear"),
        ("[x ~ I(2 * x)]", {}, mp.IdentificationError, "determine x exactly"),
        ("[i ~ z] + fe(i)", {}, mp.IdentificationError, "absorb i"),
        ("[x ~ x + z]", {}, mp.FormulaError, "x is endogenous"),
        ("[x ~ flow]", {}, mp.FormulaError, "flow is the outcome"),
        ("[x ~ z]", {"first_stage": "probit"}, mp.OptionError, "of 0 and 1"),
        ("[x ~ z]", {"cov_type": "HC3"}, mp.UnsupportedError, "'HC1'"),
        ("[x ~ z]", {"method": "ml"}, mp.UnsupportedError, "control_function"),
    ],
)
def test_refusals(data, terms, options, error, text):
    with pytest.raises(error, match=text):
        mp.fit(f"flow ~ {terms}", data, **{"family": "poisson", **options})


@pytest.mark.parametrize(
    ("terms", "is_misplaced"),
    [
        ("I(x**2) + [x ~ z]", True),
        ("x:w + [x ~ z]", True),
        ("[x ~ z] + fe(0 + x:w | i)", True),
        ("w + [x + x:w ~ z + z:w]", False),
        ("lag(x) + [x ~ z]", False),
    ],
)
def test_a_function_of_an_endogenous_regressor_outside_the_brackets(terms, is_misplaced):
    rng = np.random.default_rng(0)
    z, w, shock = rng.normal(0, 0.5, (3, 200))
    rows = {"i": np.arange(200) // 50, "t": np.arange(200) % 50, "z": z, "w": w, "x": z + shock}
    rows["y"] = rng.poisson(np.exp(z + 1.5 * shock))
    result = mp.fit(f"y ~ {terms}", rows, family="poisson", index=["i", "t"])
    assert any("is taken as exogenous" in note for note in result.notes) == is_misplaced
