"""The calorie demand of Pesaran and Yang (2026, Tables 6, 7 and S.29), and plm's mean groups.

The calorie data are those of Graham and Powell (2012), from IFPRI's evaluation of Nicaragua's Red
de Protección Social.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import real_data, reference_cases

# By first year and year effects: each estimate and its published error for FE, GP and TMG; the
# percentages that GP and TMG trim; and the Hausman statistic.
TABLE = {
    (2001, False): "0.6568 0.0287 0.4549 0.1003 0.5623 0.0425 3.8 27.1 5.918",
    (2001, True): "0.6554 0.0284 0.4629 0.1025 0.5612 0.0424 3.8 27.1 5.959",
    (2000, False): "0.6588 0.0233 0.6034 0.0350 0.5900 0.0284 1.2 10.9 7.626",
    (2000, True): "0.6968 0.0211 0.6448 0.0330 0.6338 0.0259 1.2 10.9 7.653",
}
# The corrected error of TMG and the corrected Hausman statistic, from a separate NumPy prototype.
CORRECTED = dict(
    zip(TABLE, ["0.0419 5.918", "0.0418 5.955", "0.0282 7.626", "0.0259 7.653"], strict=True)
)


def calories(first, with_years):
    formula = "log_cal ~ log_exp + fe(household)" + " + fe(year)" * with_years
    data = real_data("rps_calories.csv").query(f"year >= {first}")
    return mp.model(formula, data, index=["household", "year"])


def assert_prints_as(values, printed):
    figures = printed.split()
    pairs = zip(np.ravel(values), figures, strict=True)
    assert [f"{value:.{len(figure.partition('.')[2])}f}" for value, figure in pairs] == figures


@pytest.mark.parametrize("case", TABLE)
def test_calorie_table(case):
    model = calories(*case)
    within = model.fit(cluster="household", small_sample="none")
    excluded, shrunk = (
        model.fit(m, cov_type="paper") for m in ("graham_powell", "trimmed_mean_group")
    )
    figures = [
        column.item() for fit in (within, excluded, shrunk) for column in (fit.params, fit.bse)
    ]
    figures += [100 * fit.details.trimmed_share for fit in (excluded, shrunk)]
    assert_prints_as([*figures, shrunk.hausman().statistic], TABLE[case])
    default = shrunk.with_cov()
    assert_prints_as([default.bse.item(), default.hausman().statistic], CORRECTED[case])
    assert_allclose(excluded.with_cov().bse, excluded.bse)


@pytest.mark.parametrize("cov_type", [None, "paper"])
@pytest.mark.parametrize(
    ("first", "method", "printed"),
    [
        (2001, "trimmed_mean_group", "0.0178 0.0064"),
        (2001, "graham_powell", "-0.0181 0.0296"),
        # Table S.29 prints the errors of 2000 and 2001 under the effects of 2001 and 2002.
        (2000, "trimmed_mean_group", "0.0682 0.0108 0.0954 0.0101"),
    ],
)
def test_year_effects(first, method, printed, cov_type):
    result = calories(first, True).fit(method, cov_type=cov_type)
    effects = result.effects("year", constraint="sum")
    assert_prints_as(effects[1:], printed)
    assert_allclose(result.effects("year"), effects["effect"])


@pytest.mark.parametrize(
    ("first", "printed"), [(2001, "0.71 0.12 0.59 0.17"), (2000, "0.94 0.15 0.96 0.28")]
)
def test_tail_indices(first, printed):
    assert_prints_as(calories(first, False).fit("mean_group").details.tail_indices, printed)


def test_pmg_on_the_calories():
    """plm::pmg(log_cal ~ log_exp, model = "mg") and model = "dmg"."""
    fits = (
        calories(2000, False).fit("mean_group"),
        calories(2000, True).fit("mean_group", common_terms="demean"),
    )
    assert_prints_as(
        [[fit.params, fit.bse] for fit in fits], "0.5497537 0.0474152 0.5688324 0.0664172"
    )


@pytest.mark.parametrize("case", reference_cases("heterogeneous"))
def test_pmg(case):
    """plm's trend counts each unit's rows, and "cmg" adds the means by year to each regression."""
    data, formula, options = real_data(case["data"]), case["formula"], {}
    if "'dmg'" in case["call"]:
        formula, options = f"{formula} + fe(year)", {"common_terms": "demean"}
    if "trend = TRUE" in case["call"]:
        first = data.groupby(case["index"][:-1]).year.transform("min")
        data, formula = data.assign(trend=data.year - first), f"{formula} + trend"
    if "'cmg'" in case["call"]:
        means = data.groupby("year")[["lny", "lnl", "lnk", "lnrd"]].transform("mean")
        means = means.rename(columns={"lny": "y"}).add_suffix(".bar")
        data, formula = data.join(means), " + ".join([formula, *(f"`{name}`" for name in means)])
    result = mp.fit(formula, data, "mean_group", index=case["index"], convention="plm", **options)
    expected = case["results"]
    assert result.nobs == expected["nobs"]
    assert [name.replace(", 1)", ")") for name in result.params.index] == list(expected["coef"])
    assert_allclose(result.params, list(expected["coef"].values()), case["rtol"])
    assert_allclose(result.bse, list(expected["se"]["default"].values()), case["rtol"])
    plain = mp.fit(formula, data, "mean_group", index=case["index"], **options)
    assert_allclose(plain.tidy(), result.tidy()[1:])
    assert result.df_model == plain.df_model
    assert result.hausman().statistic == pytest.approx(plain.hausman().statistic)
    if not options:
        assert_allclose(result.predict(data)[result.resid.index], result.fittedvalues)
