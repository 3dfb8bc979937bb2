"""Lags, leads and differences go by the value of time within the unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import panel

GAP = pd.DataFrame({"i": 1, "t": [1, 2, 4, 5], "x": [0.0, 1, 5, 6], "y": [0.0, 1, 25, 26]})


def evaluated(expression, data, **options):
    """The expression's value in each row where it has one."""
    result = mp.fit(f"{expression} ~ 0", data, **{"index": ["i", "t"], **options})
    return result.resid.to_dict()


def test_lag_does_not_cross_a_gap():
    assert evaluated("lag(x)", GAP) == {1: 0, 3: 5}
    assert evaluated("lead(x)", GAP) == evaluated("lag(x, -1)", GAP) == {0: 1, 2: 6}
    assert evaluated("lag(x, 2)", GAP) == {2: 1}
    assert evaluated("diff(y, 3)", GAP) == {2: 25, 3: 25}


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x - 1", "y ~ x + fe(i)"])
def test_first_differences_do_not_cross_a_gap(formula):
    result = mp.fit(formula, GAP, index=["i", "t"], method="first_difference")
    assert result.nobs == 2
    assert result.params["x"] == pytest.approx(1)
    assert result.dropped == {"no previous period": 2}


def test_lags_are_built_before_rows_are_dropped():
    data = pd.DataFrame(
        {"i": 1, "t": range(1, 7), "x": [3.0, 1, 4, 1, 5, 9], "y": [2, np.nan, 1, 8, 2, 8]}
    )
    assert list(mp.fit("y ~ lag(x)", data, index=["i", "t"]).resid.index) == [2, 3, 4, 5]
    assert evaluated("lag(x)", data, subset="t != 2")[2] == 1


def test_nested_shifts_equal_a_merge(path):
    data = panel().assign(x=lambda d: np.exp(d.x))
    keyed = np.log(data.set_index(["i", "j", "t"]).x)

    def shifted(k):
        return keyed.reindex(pd.MultiIndex.from_arrays([data.i, data.j, data.t - k])).to_numpy()

    columns = {f"d{k + 1}": shifted(k) - shifted(k + 1) for k in (-1, 0, 1)}
    expected = mp.fit("y ~ d0 + d1 + d2 + fe(i)", data.assign(**columns))
    result = mp.fit("y ~ lag(diff(log(x)), -1:1) + fe(i)", data.set_index(["i", "j", "t"]))
    assert list(result.params.index) == [f"lag(diff(log(x)), {k})" for k in (-1, 0, 1)]
    assert_allclose(result.params, expected.params)
    assert "unit i:j, time t, period 1" in str(result.summary())


@pytest.mark.parametrize(
    ("times", "period", "stated"),
    [
        ([2000, 2005, 2015, 2020], None, "5"),
        ([2000.0, 2000.25, 2000.75, 2001.0], None, "0.25"),
        (2000 + np.array([0, 1, 3, 4]) / 12, None, "0.0833333"),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30", "2020-05-31"]), None, "1 month"),
        (
            pd.to_datetime(["2020-03-31", "2020-06-30", "2020-12-31", "2021-03-31"]),
            None,
            "3 months",
        ),
        (pd.to_datetime(["2001", "2002", "2004", "2005"]), None, "1 year"),
        (pd.to_datetime(["2020-01-06", "2020-01-13", "2020-01-27", "2020-02-03"]), None, "7 days"),
        (pd.date_range("2020-03-28", periods=5, tz="Europe/Paris").delete(2), "D", "1 day"),
        (
            pd.to_datetime(["2020-01-03", "2020-01-06", "2020-01-08", "2020-01-09"]),
            "B",
            "1 business day",
        ),
        (pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3", "2020Q4"], freq="Q"), None, "1 quarter"),
        (["2019-12", "2020-01", "2020-03", "2020-04"], None, "1 month"),
        (pd.Categorical(list("badc"), list("baedc"), ordered=True), None, "1"),
    ],
)
def test_period_is_inferred_and_stated(times, period, stated):
    result = mp.fit("lag(x) ~ 0", GAP.assign(t=times), index=["i", "t"], period=period)
    assert result.resid.to_dict() == {1: 0, 3: 5}
    assert f"period {stated}\n" in str(result.summary())


def test_a_given_period_overrules_the_evident_one():
    data = GAP.assign(t=[2000, 2002, 2004, 2006])
    assert len(evaluated("lag(x)", data)) == 3
    assert evaluated("lag(x, 2)", data, period=1) == {1: 0, 2: 1, 3: 5}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 2, 3], "several rows have i=1, t=2"),
        (list("abcd"), "no order"),
        ([201911, 201912, 202001, 202002], "look like dates"),
        ([1911, 1912, 2001, 2002], "look like dates"),
        ([2019.3, 2019.4, 2020.1, 2020.2], "look like dates"),
        ([2019.11, 2019.12, 2020.01, 2020.02], "look like dates"),
        ([0.0, 0.3, 1.0, 1.45], "period="),
        (pd.to_datetime(["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07"]), "business days"),
    ],
)
def test_unclear_time_is_refused(times, message):
    with pytest.raises(mp.DataError, match=message):
        evaluated("lag(x)", GAP.assign(t=times))
    with pytest.raises(mp.DataError, match=message):
        mp.fit("y ~ x", GAP.assign(t=times), index=["i", "t"], method="first_difference")


def test_lags_need_the_whole_unit():
    with pytest.raises(mp.DataError, match="several rows have i="):
        mp.fit("y ~ lag(x)", panel(), index=["i", "t"])
    with pytest.raises(mp.OptionError, match="index="):
        mp.fit("y ~ lag(x)", panel())
    by_time = mp.fit("y ~ lag(x)", panel(), index=["i", "j"], time="t")
    assert_allclose(by_time.params, mp.fit("y ~ lag(x)", panel(), index=["i", "j", "t"]).params)


def test_sparse_timeline_and_lagged_categories():
    units = np.arange(3000).repeat(2)
    data = pd.DataFrame(
        {"i": units, "t": units * 7 + np.tile([0, 1], 3000), "x": np.arange(6000.0)}
    )
    assert evaluated("lag(x)", data) == {row: row - 1 for row in range(1, 6000, 2)}
    data["g"] = np.where(units % 2, "odd", "even")
    assert mp.fit("x ~ lag(g)", data, index=["i", "t"]).params["lag(g, 1)[T.odd]"] == pytest.approx(
        2
    )


def test_lagged_outcome_warns_of_its_bias():
    with pytest.warns(mp.MultipanelWarning, match="Nickell"):
        mp.fit("y ~ lag(y) + fe(i:j)", panel("complete"), index=["i", "j", "t"])


def test_another_time_column_replaces_the_indexs_own():
    data, options = (
        panel().assign(year=lambda d: d.t + 2000),
        {"index": ["i", "j", "t"], "cov_type": "newey_west"},
    )
    expected = mp.fit("y ~ lag(x)", data, **options)
    assert_allclose(mp.fit("y ~ lag(x)", data, time="year", **options).bse, expected.bse)


def test_a_kernel_that_reaches_no_other_period_is_warned_of():
    data = panel().assign(t=lambda d: d.t * 5)
    with pytest.warns(mp.MultipanelWarning, match="No two rows lie within 1 lag"):
        mp.fit("y ~ x", data, index=["i", "j", "t"], period=1, cov_type="newey_west")
