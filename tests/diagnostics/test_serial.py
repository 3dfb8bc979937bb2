"""Tests of serial correlation against n x n matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from multipanel.diagnostics import cluster_factor, residual_maker, serial
from multipanel.diagnostics.serial_tests import KINDS
from tests.diagnostics.dense import PAIRS, DenseNull, fitted
from tests.support import DenseFit, annihilator, dummies, panel

MODELS = [
    (PAIRS, [], None, (6, 6, 7)),
    (["j:t"], ["i:j"], "w", (6, 6, 7)),
    (["i:t"], [], None, (6, 6, 7)),
    (["i:j:s", "i:t:s", "j:t"], [], "w", (4, 4, 7, 3)),
]


@pytest.fixture(params=MODELS, ids=lambda model: "+".join(model[0] + model[1]))
def case(request):
    fixed, random, weights, shape = request.param
    result, data = fitted(fixed, random, shape=shape, weights=weights)
    return result, data, fixed + random, weights


def unit_moments(errors, maker, units, now, before):
    """The moments, and under normal errors their sum's variance and the sum of their variances.

    ``now`` and ``before`` make, for each row, the two factors of its product.
    """
    moments, total, within = [], np.zeros(maker.shape), 0.0
    for unit in np.unique(units):
        a, b = (factor[np.ix_(units == unit, units == unit)] for factor in (now, before))
        block = np.ix_(units == unit, units == unit)
        squares = np.trace(b @ maker[block] @ b.T)
        ratio = np.trace(a @ maker[block] @ b.T) / squares if squares > 1e-10 else 0.0
        total[block] = form = (a.T @ b + b.T @ a) / 2 - ratio * b.T @ b
        moments.append(errors[units == unit] @ form @ errors[units == unit])
        within += np.trace(form @ maker[block] @ form @ maker[block])
    return np.array(moments), np.trace(total @ maker @ total @ maker), within


def check_hotelling(test, *by_lag):
    moments, totals, within = zip(*by_lag, strict=True)
    moments = np.column_stack(moments)
    moments = moments[np.abs(moments).max(axis=1) > 1e-9]
    count, size = moments.shape
    mean, covariance = moments.mean(axis=0), np.atleast_2d(np.cov(moments.T))
    wald = count * mean @ np.linalg.solve(covariance, mean) * sum(within) / sum(totals)
    assert test.df == (size, count - size)
    assert_allclose(test.statistic, wald * (count - size) / (count - 1) / size, 1e-7)


def unit_of(data):
    return "i:j:s" if "s" in data else "i:j"


def test_wooldridge_within(case):
    result, data, terms, weights = case
    null = DenseNull(data, terms, weights)
    moments = [
        unit_moments(null.errors, null.maker, null.units, np.eye(null.n), null.lag(k))
        for k in (1, 2)
    ]
    check_hotelling(serial(result), moments[0])
    check_hotelling(serial(result, order=2), *moments)


def test_wooldridge_first_difference(case):
    result, data, terms, weights = case
    null = DenseNull(data, [*terms, unit_of(data)], weights)
    change = np.diag(null.lag().sum(axis=1)) - null.lag()
    moments = unit_moments(null.errors, null.maker, null.units, change, null.lag() @ change)
    check_hotelling(serial(result, kind="first_difference"), moments)


def test_random_walk(case):
    result, data, terms, weights = case
    null = DenseNull(data, terms, weights)
    rows = null.lag().any(axis=1)
    change = (np.eye(null.n) - null.lag())[rows]
    root = np.sqrt(2 / (np.abs(change) @ null.root**-2))[:, None]
    columns = change @ np.column_stack([data.x, data.z, data.t, dummies(data, *terms)])
    maker = annihilator(root * columns)
    errors, lag = maker @ (root * change) @ data.y, null.lag()[np.ix_(rows, rows)]
    moments = unit_moments(errors, maker, null.units[rows], np.eye(len(lag)), lag)
    check_hotelling(serial(result, kind="random_walk"), moments)


def test_random_walk_ignores_any_fixed_slopes():
    data, rng = panel(shape=(7, 7, 9)), np.random.default_rng(0)
    moved = data.y + rng.normal(size=(7, 7))[data.i, data.j] * data.t + np.sin(data.t) * data.w
    formula = "y ~ x + fe(1 + t | i:j) + fe(0 + w | t)"
    found, expected = (
        serial(mp.fit(formula, rows, index=["i", "j", "t"]), kind="random_walk").statistic
        for rows in (data.assign(y=moved), data)
    )
    assert_allclose(found, expected, 1e-7, equal_nan=False)


def test_breusch_godfrey_and_durbin_watson(case):
    result, data, terms, weights = case
    null = DenseNull(data, terms, weights)
    scores, covariance = null.scores([null.lag(k) + null.lag(k).T for k in (1, 2, 3)])
    test = serial(result, kind="breusch_godfrey", order=3)
    assert_allclose(test.statistic, scores @ np.linalg.solve(covariance, scores), 1e-8)
    assert test.df == 3
    is_first = (data.t == data.groupby(null.units).t.transform("min")).to_numpy()
    change = (np.eye(null.n) - null.lag())[~is_first]
    invariant = 2 * np.eye(null.n) - null.lag() - null.lag().T
    for kind, matrix in {"durbin_watson": change.T @ change, "baltagi_wu": invariant}.items():
        test, ((score,), ((variance,),)) = serial(result, kind=kind), null.scores([matrix])
        assert_allclose(test.statistic, null.errors @ matrix @ null.errors / null.ssr, 1e-8)
        assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(score) / variance**0.5), 1e-6)
        assert test.outcome().startswith("d = ")


def check_adjusted(result, null, standardized):
    matrices = [null.lag() + null.lag().T, null.shared(unit_of(null.data))]
    (ar, re), covariance = null.scores(matrices, standardized)
    (v_ar, both), (_, v_re) = covariance
    expected = {
        "bera_ar": (ar - both / v_re * re) ** 2 / (v_ar - both**2 / v_re),
        "bera_re": (re - both / v_ar * ar) / np.sqrt(v_re - both**2 / v_ar),
    }
    expected["baltagi_li"] = expected["bera_ar"] + re**2 / v_re
    for kind, statistic in expected.items():
        assert_allclose(serial(result, kind=kind).statistic, statistic, 1e-8, err_msg=kind)


def test_tests_without_unit_effects(case):
    result, data, terms, weights = case
    null = DenseNull(data, [g for g in terms if g != unit_of(data)], weights)
    check_adjusted(result, null, True)
    own = np.diag(null.root)
    others = (np.equal.outer(null.units, null.units) - np.eye(null.n)) @ own
    moments, total, within = unit_moments(null.errors, null.maker, null.units, others, own)
    expected = moments.sum() / np.sqrt(moments @ moments * total / within)
    assert_allclose(serial(result, kind="unobserved").statistic, expected, 1e-8)


def test_pooled_models_take_the_textbook_forms():
    data = panel(shape=(12, 12, 6)).assign(x=lambda d: d.w)
    result, data = fitted(data=data)
    null = DenseNull(data, [])
    check_adjusted(result, null, False)
    sums = np.bincount(null.units, null.errors) ** 2 - np.bincount(null.units, null.errors**2)
    assert_allclose(serial(result, kind="unobserved").statistic, sums.sum() / np.linalg.norm(sums))
    lags = [null.lag(k) @ null.errors for k in (1, 2)]
    auxiliary = DenseNull(data, [], more=lags)
    test = serial(result, kind="breusch_godfrey", order=2)
    assert_allclose(test.statistic, null.n * (1 - auxiliary.ssr / null.ssr), 1e-9)


def test_a_single_series_equals_statsmodels():
    import statsmodels.api as sm

    data = panel("complete", (1, 1, 200)).sort_values("t")
    other = sm.OLS(data.y, sm.add_constant(data[["x"]])).fit()
    result = mp.fit("y ~ x", data, index=["t"])
    expected = sm.stats.acorr_breusch_godfrey(other, 3, store=True)[0]
    assert_allclose(serial(result, order=3).statistic, expected, 1e-9)
    expected = sm.stats.durbin_watson(other.resid)
    assert_allclose(serial(result, kind="durbin_watson").statistic, expected, 1e-9)
    assert "more units" in serial(result, kind="wooldridge").reason


@pytest.mark.parametrize(
    ("terms", "method", "same"),
    [
        ("C(i):C(j)", None, "fe(i:j)"),
        ("fe(1 + t | i:j) + fe(0 + w | t)", None, "fe(i:j) + C(pair):t + C(t):w"),
        ("1", "first_difference", "fe(i:j) + t"),
    ],
)
def test_equivalent_models_give_the_same(terms, method, same):
    data = panel(shape=(5, 5, 9)).assign(pair=lambda d: 100 * d.i + d.j)
    options = {"index": ["i", "j", "t"], "singletons": "keep"}
    one = mp.fit(f"y ~ x + {terms}", data, method, **options)
    other = mp.fit(f"y ~ x + {same}", data, **options)
    for kind in ("breusch_godfrey", "durbin_watson"):
        found, expected = (serial(result, kind=kind) for result in (one, other))
        assert_allclose(found.statistic, expected.statistic, 1e-7, err_msg=kind)


def test_probes_come_close_whatever_the_row_order(monkeypatch, path):
    data = mp.datasets.simulate({"i": 12, "j": 12, "t": 8}, keep=0.7).rename(
        columns={"x1": "x", "x2": "z"}
    )
    results = [fitted(PAIRS, data=rows)[0] for rows in (data, data[::-1])]
    kinds = ["wooldridge", "first_difference", "breusch_godfrey", "bera_ar"]
    exact = [serial(results[0], kind=kind).statistic for kind in kinds]
    monkeypatch.setattr(residual_maker, "EXACT_CELLS", 0)
    monkeypatch.setattr(residual_maker, "ADDED_VARIANCE", 0.005)
    tests = [serial(results[0], kind=kind) for kind in kinds]
    assert all("probes" in repr(test) for test in tests)
    # Three standard deviations of the noise, and a tenth of the statistic for its variance.
    assert_allclose(np.sqrt([test.statistic for test in tests]), np.sqrt(exact), 0.1, 0.21)
    assert_allclose(serial(results[1]).statistic, tests[0].statistic, 1e-4)


def test_the_variance_factor_from_a_sample_of_units_or_by_counting(monkeypatch):
    data = mp.datasets.simulate({"i": 24, "j": 24, "t": 6}, keep=0.8)
    result = mp.fit("y ~ x1 + fe(i:j) + fe(i:t) + fe(j:t)", data, index=["i", "j", "t"])
    exact = serial(result).statistic
    monkeypatch.setattr(cluster_factor, "MOST_PAIRS", 7000)
    counted = serial(result).statistic
    monkeypatch.setattr(cluster_factor, "LEAST_SAMPLED", 100)
    sampled = serial(result).statistic
    assert sampled != exact and sampled == pytest.approx(exact, 0.03)
    assert 0.9 * exact < counted < exact


def test_autocorrelated_errors_are_found():
    data = mp.datasets.simulate(keep=0.7).rename(columns={"x1": "x", "x2": "z"})
    shocks = np.random.default_rng(1).normal(size=(20, 20, 11))
    data["y"] += (shocks[..., 1:] + shocks[..., :-1])[data.i, data.j, data.t]
    table = mp.diagnose(fitted(PAIRS, data=data)[0]).filter(like="serial", axis=0)
    assert len(table) == len(KINDS) and (table.pvalue < 1e-4).all()


def test_lags_go_by_time_value():
    data = panel()
    expected = serial(fitted(PAIRS, data=data)[0]).statistic
    assert_allclose(
        serial(fitted(PAIRS, data=data.assign(t=5 * data.t + 1990))[0]).statistic, expected
    )
    result, _ = fitted(["i:j"], data=data[data.t % 2 == 0], period=1)
    assert all("one period apart" in serial(result, kind=k).reason for k in list(KINDS)[:9])


@pytest.mark.parametrize("fixed", [["i:j"], PAIRS])
@pytest.mark.parametrize("convention", [None, "plm"])
def test_two_periods_say_nothing(fixed, convention):
    result, _ = fitted(fixed, design="complete", shape=(6, 6, 2), convention=convention)
    kinds = ["wooldridge", "first_difference", "random_walk", "durbin_watson", "baltagi_li"]
    for kind in kinds + ["breusch_godfrey"] * (convention is None):
        assert not serial(result, kind=kind).applies, kind


def test_all_lags_beside_unit_effects_lose_a_degree_of_freedom():
    result, _ = fitted(["i:j"], design="complete", shape=(6, 6, 4))
    assert serial(result, kind="breusch_godfrey", order=3).df == 2


def test_a_lagged_outcome():
    data, index = panel(shape=(7, 7, 8)), ["i", "j", "t"]
    assert "biases" in serial(mp.fit("y ~ lag(y) + fe(i:j)", data, index=index)).reason
    result = mp.fit("y ~ lag(y) + fe(t)", data, index=index)
    assert "exogenous" in serial(result, kind="wooldridge").reason
    used, lagged = data.loc[result.resid.index], DenseNull(data, []).lag() @ data.y
    errors = result.resid.to_numpy()
    x = np.column_stack([lagged[used.index], DenseNull(used, []).lag() @ errors])
    auxiliary = DenseFit(errors, x, dummies(used, "t"))
    expected = (len(used) - used.t.nunique()) * (1 - auxiliary.ssr / result.ssr)
    assert_allclose(serial(result).statistic, expected, 1e-8)


def test_dummies_for_the_units_leave_no_unit_effects_to_test():
    result = mp.fit("y ~ x + C(i):C(j)", panel(shape=(4, 4, 8)), index=["i", "j", "t"])
    for kind in ("unobserved", "bera_re", "baltagi_li"):
        assert not serial(result, kind=kind).applies, kind


def test_clusters_wider_than_the_unit_are_warned_of():
    assert "independent" not in repr(serial(fitted(["i:j"], cluster="i:j")[0]))
    with pytest.warns(mp.MultipanelWarning, match="units as independent"):
        serial(fitted(["i:j"], cluster="i")[0])


def test_refusals():
    data = panel()
    result, _ = fitted(["i:j"])
    for options in [
        {"kind": "dw"},
        {"order": 0},
        {"order": 10**6},
        {"kind": "bera_ar", "order": 2},
    ]:
        with pytest.raises(mp.OptionError):
            serial(result, **options)
    with pytest.raises(mp.OptionError, match="index="):
        serial(mp.fit("y ~ x", data))
    with pytest.raises(mp.DataError, match="several rows"):
        serial(mp.fit("y ~ x", data, index=["i", "t"]))
    assert "frequency" in serial(fitted(weights="f", weights_type="frequency")[0]).reason
    assert "no time" in serial(mp.fit("y ~ x", data, "between", index=["i", "j", "t"])).reason
    with pytest.warns(mp.MultipanelWarning, match="plm has no such test"):
        serial(fitted(PAIRS, convention="plm")[0])
