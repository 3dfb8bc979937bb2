"""The calls that made the reference cases, pasted into multipanel.r."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.formula.from_r.reader import read
from tests.support import real_data, reference_cases
from tests.test_reference import check_test

FILES = "linear_fe random_effects likelihood iv dynamic glm glmer heterogeneous factors"
FUNCTIONS = r"(?:<- |pf\.)(plm|pgmm|pmg|pcce|lmer|glmer|feols|fepois)\("
# Their estimators' own tests fit these, which take seconds each.
SLOW = re.compile(
    "usmig|insteval|verbagg|psid|trade_4d|gravity_3way|gravity_ij_it|korea_ij_it|rd_(mixed|slopes)"
)
PLM_COVARIANCES = {
    "hc0": "vcovHC(m, method = 'white1', type = 'HC0')",
    "cluster_unit_raw": "vcovHC",
    "cluster_unit_sss": "function(x) vcovHC(x, type = 'sss')",
    "cluster_time_raw": "vcovHC(m, cluster = 'time')",
    "cluster_twoway_raw": "vcovDC",
    "driscoll_kraay_lag2_raw": "vcovSCC(m, maxlag = 2)",
    "newey_west_lag2_raw": "vcovNW(m, maxlag = 2)",
}
CASES = [
    case
    for file in FILES.split()
    for case in reference_cases(file)
    if re.search(FUNCTIONS, case.values[0]["call"]) and "coef" in case.values[0]["results"]
]


def data_of(case):
    data = real_data(case["data"])
    data = data.query(case["sample"]) if "sample" in case else data
    if case["data"].startswith("gravity"):
        return data.assign(pair=data.exporter + data.importer, pair2=data.pair_id * data.intl)
    if case["data"].startswith("us_migration"):
        x = np.log(data.dist_km) * (data.year >= 2021)
        return data.assign(pair=data.origin + data.dest, x=x)
    return data


def keywords(text):
    """Python's arguments for those of an R call, with its formulas and calls as strings."""
    parts, depth = [""], 0
    for char in text:
        depth += (char == "(") - (char == ")")
        parts[-1:] = [parts[-1], ""] if char == "," and not depth else [parts[-1] + char]
    named = dict(part.strip().split(" = ", 1) for part in parts[1:] if " = " in part)
    values = {k.replace(".", "_"): getattr(read(v), "value", v) for k, v in named.items()}
    return parts[0], {name: value for name, value in values.items() if name != "data"}


def fit(case, covariance):
    call, function = case["call"], re.search(FUNCTIONS, case["call"])[1]
    if function.startswith("fe"):
        formula = re.search(r"pf\.\w+\('(.*?)'", call)[1]
        options = {"fixef_rm": "none"} if "fixef_rm" in call else {}
        options["weights"] = case.get("weights")
        vcov = re.search(r"vcov\('(\w+)'\)|'CRV1': '(.*?)'|$", case["extract"][f"se.{covariance}"])
        options |= {"vcov": vcov[1], "cluster": vcov[2] and f"~{vcov[2]}"}
        if covariance == "hc0" or covariance.endswith("raw"):
            options["ssc"] = "ssc(K.adj = FALSE, G.adj = FALSE)"
    else:
        formula, options = keywords(re.search(rf"m <- {function}\((.*)\)", call)[1])
        if index := re.search(r"index = c\((.*?)\)", call):
            options["index"] = re.findall(r"\w+", index[1])
        if covariance in PLM_COVARIANCES:
            options["vcov"] = PLM_COVARIANCES[covariance]
        options |= {"robust": False} if covariance == "uncorrected" else {}
    return getattr(mp.r, function)(formula, data_of(case), **options)


def by_name(values, names):
    """In the peer's order."""
    own = values.dropna().rename(
        lambda name: re.sub(r"\[T\.(\w+)\]", r"\1", name).replace("C(", "factor(")
    )
    own.index = own.index.str.replace(r"period_mean\((\w+)\)", r"\1.bar", regex=True)
    spellings = {"y.bar": "lny.bar", "lag(lny)": "lag(lny, 1)"}
    spellings["lag(diff(log(emp)))"] = "lag(diff(log(emp)), 1)"
    return [own[f"factor(year){n}" if n.isdigit() else spellings.get(n, n)] for n in names]


def check_case(case):
    expected = case["results"]
    for covariance, errors in expected.get("se", {"iid": {}}).items():
        if covariance == "beck_katz_raw":
            continue
        result = fit(case, covariance)
        assert result.nobs == expected.get("nobs", result.nobs)
        for found, figures in ((result.params, expected["coef"]), (result.bse, errors)):
            assert_allclose(
                by_name(found, figures), list(figures.values()), case["rtol"], err_msg=covariance
            )


@pytest.mark.parametrize("case", [case for case in CASES if not SLOW.search(case.id)])
def test_coefficients_and_errors(case):
    check_case(case)


@pytest.mark.parametrize("case", [c for c in reference_cases("tests") if "hausman" in c.id])
def test_phtest(case):
    formula, data, index = case["formula"], real_data(case["data"]), case["index"]
    expected = case["results"]["tests"]
    fixed, random = (mp.r.plm(formula, data, index=index, model=m) for m in ("within", "random"))
    check_test(mp.r.phtest(fixed, random), expected["hausman"])
    check_test(mp.r.phtest(random, fixed), expected["hausman"])
    check_test(mp.r.phtest(formula, data, index=index), expected["hausman"])
    plain, robust = (
        mp.r.phtest(formula, data, index=index, method="aux", vcov=v) for v in (None, "vcovHC")
    )
    if case["id"].endswith("empluk"):
        assert_allclose([plain.statistic, robust.statistic], [54.915971, 27.693440], atol=5e-7)
        assert "not plm's statistic" in plain.notes[-1]
    else:
        check_test(plain, expected["hausman_aux"])
        check_test(robust, expected["hausman_aux_cluster"])


@pytest.mark.parametrize("case", reference_cases("r_calls"))
def test_translated_calls(case):
    data, expected = real_data(case["data"]).loc[:, "firm":], case["results"]
    code = mp.r.translate(case["call"], data).removesuffix(".summary()")
    outcome = eval(code, {"mp": mp, "np": np, "sm": sm, "d": data})
    if "statistic" in expected:
        assert_allclose([outcome.statistic, outcome.df], list(expected.values()), case["rtol"])
        assert "absolute value" in outcome.notes[0]
        return
    results = outcome if isinstance(outcome, mp.ResultSet) else [outcome]
    found = pd.concat([result.tidy().dropna() for result in results])
    order = np.argsort(expected["coef"])
    for name, column in {"coef": "estimate", "se": "std_error", "p": "p_value"}.items():
        if name in expected:
            own, rtol = found.sort_values("estimate")[column], case["rtol"]
            assert_allclose(own, np.take(expected[name], order), rtol, rtol * (name == "p"))


@pytest.mark.parametrize(
    ("options", "remark"),
    [
        ({"effect": "twoways"}, "lack the residual variance"),
        ({"effect": "nested", "index": ["firm", "year", "sector"]}, "units of unequal length"),
    ],
)
def test_where_plm_is_not_followed_a_note_says_so(options, remark):
    with pytest.warns(mp.MultipanelWarning, match=remark):
        options = {"index": ["firm", "year"], **options}
        mp.r.plm("emp ~ wage", real_data("empluk.csv"), model="random", **options)


def test_robust_ar_tests_are_the_published_ones():
    (case,) = (case.values[0] for case in CASES if case.id == "dyn_ab_a2")
    result = fit(case, "robust")
    assert float(f"{result.details.ar[1].statistic:.5g}") == case["published"]["ar1_robust"]
    assert any("plm before 2.6-5" in note for note in result.notes)
