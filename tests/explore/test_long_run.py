"""Long-run effects, against their formulas and against a simulated path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.dynamic.twins import flows

INDEX = ["i", "j", "t"]
DATA = flows("no_self_flow", (12, 12, 8), phi=0.3)
B, F = "`lag(y, 1)`", "`rev(y)`"
BOTH = f"((1 - {B})**2 - {F}**2)"


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ lag(y) + x + C(t) + gmm(y, 2:3) + fe(i:j)", {}, {"x": f"x / (1 - {B})"}),
        (
            "y ~ lag(y, 1:2) + lag(x, 0:1) + lead(p) + lag(diff(x)) + x:z + lag(x):lag(z)",
            {"cov_type": "CR2", "cluster": "i"},
            {
                "x": f"(lag(x, 0) + lag(x, 1)) / (1 - {B} - lag(y, 2))",
                "p": f"lead(p, 1) / (1 - {B} - lag(y, 2))",
                "x:z": f"(x:z + `lag(x, 1):lag(z, 1)`) / (1 - {B} - lag(y, 2))",
            },
        ),
        ("diff(y) ~ lag(y) + lag(diff(y)) + lag(x) + diff(x)", {}, {"x": f"-lag(x, 1) / {B}"}),
        ("diff(y) ~ lag(diff(y)) + diff(x)", {}, {"diff(x)": "diff(x) / (1 - lag(diff(y), 1))"}),
        ("arctan(y) ~ arctan(lag(y)) + x + re(i)", {}, {"x": "x / (1 - arctan(lag(y, 1)))"}),
        ("y ~ lag(x, 0:1) + fe(i:j)", {}, {"x": "lag(x, 0) + lag(x, 1)"}),
        (
            "y ~ lag(y) + x + [rev(y) ~ rev(x)] + gmm(y, 2:3) + fe(i:j)",
            {},
            {"x": f"x * (1 - {B}) / {BOTH}", "rev(x)": f"x * {F} / {BOTH}"},
        ),
    ],
)
def test_against_the_delta_method(formula, options, expected):
    result = mp.fit(formula, DATA, index=INDEX, **options)
    table = mp.long_run(result.without_data(), alpha=0.1)
    assert list(table.index) == list(expected)
    for name, expression in expected.items():
        test = result.delta(expression)
        row = [test.effect, test.sd, test.statistic, test.pvalue, *test.conf_int(0.1)[0]]
        assert_allclose(table.loc[name], row, 1e-8)


def test_it_is_where_a_pair_of_flows_settles():
    formula = "y ~ lag(y, 1:2) + rev(y) + lag(rev(y)) + x + rev(lag(x)) + gmm(y, 2:) + fe(i:j)"
    result = mp.fit(formula, flows("no_self_flow", (30, 30, 7), phi=0.3), index=INDEX)
    one, two, now, then, own, other = result.params
    path = [np.zeros(2)] * 2
    for _ in range(500):
        given = one * path[-1] + two * path[-2] + then * path[-1][::-1] + [own, other]
        path.append(np.linalg.solve([[1, -now], [-now, 1]], given))
    assert_allclose(mp.long_run(result).estimate[["x", "rev(x)"]], path[-1])


@pytest.mark.parametrize(("beta", "phi"), [(1.1, 0), (-1.1, 0), (0.6, 0.5), (0.6, -0.5)])
def test_it_warns_outside_the_stable_region(beta, phi):
    rng = np.random.default_rng(0)
    data, y = flows("complete", (20, 20, 5)).sort_values(["t", "i", "j"]), [np.zeros((20, 20))]
    for x in data.x.to_numpy().reshape(5, 20, 20):
        own = beta * y[-1] + x + 0.01 * rng.standard_normal(x.shape)
        y.append((own + phi * own.T) / (1 - phi**2))
    result = mp.fit("y ~ lag(y) + x + rev(y)", data.assign(y=np.ravel(y[1:])), index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match="outside the stable region"):
        mp.long_run(result)


def test_absorbed_regressors_have_no_effect_to_report():
    result = mp.fit("y ~ lag(y) + x + i + gmm(y, 2:3) + fe(i:j)", DATA, index=INDEX)
    assert mp.long_run(result).isna().all(axis=1).to_dict() == {"x": False, "i": True}


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ lag(y) + lag(y):x + x", {}, r"lag\(y, 1\):x does not"),
        ("y ~ I(lag(y)**2) + x", {}, "plain lags"),
        ("y ~ tanh(lag(y)) + x", {}, "plain lags"),
        ("y ~ lead(y) + x", {}, "plain lags"),
        ("y ~ x + fe(1 + lag(y) | i)", {}, "plain lags"),
        ("y ~ lag(y) + x + offset(lag(y, 2))", {}, "would miss that of offset"),
        ("y ~ lag(y) + lag(x) + offset(x)", {}, "would miss that of offset"),
        ("y ~ lag(y)", {}, "no regressor besides"),
        ("I(y > 0) ~ lag(y) + x", {"family": "logit"}, "for linear models"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(mp.UnsupportedError, match=words):
        mp.long_run(mp.fit(formula, DATA, index=INDEX, **options))
