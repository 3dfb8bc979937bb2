"""Other packages' numbers. Each case in reference/ holds the call that made it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import dense_gls, dense_swar, dummies, real_data, reference_cases

# Where a case's formula is only a reading aid.
REWRITES = {
    "fe_empluk_between": ("", {"method": "between"}),
    "fe_empluk_fd": (" - 1", {"method": "first_difference"}),
    "fe_grunfeld_fd": ("", {"method": "first_difference"}),
    "fe_cigar_trends": (" + fe(0 + year | state)", {}),
}
DERIVED = {
    "korea_migration.csv": lambda d: np.log(d.orig_pop) * np.log(d.dest_pop),
    "us_migration.csv.gz": lambda d: np.log(d.dist_km) * (d.year >= 2021),
}


def fit_case(case, terms="", **options):
    data = real_data(case["data"])
    if case["data"] in DERIVED:
        data = data.assign(x=DERIVED[case["data"]])
    common = {"index": case["index"], "subset": case.get("sample"), "weights": case.get("weights")}
    return mp.fit(case["formula"] + terms, data, **common, **options)


def covariance_options(case, name):
    first, second = case["index"][:2]
    if name.startswith("cluster"):
        ways = {
            "unit": first,
            "origin": first,
            "time": second,
            "pair": f"{first}:{second}",
            "twoway": f"{first} + {second}",
        }
        options = {"cluster": ways[name.split("_")[1]]}
    elif "lag2" in name:
        options = {"cov_type": name.partition("_lag")[0], "cov_kwds": {"maxlags": 2}}
    else:
        options = {"cov_type": {"iid": "nonrobust"}.get(name, name)}
    return options | {"small_sample": {"raw": "none", "sss": "stata"}.get(name.split("_")[-1])}


def check_coefficients_and_errors(case, result):
    expected, rtol = case["results"], case["rtol"]
    assert result.nobs == expected["nobs"]
    assert result.df_resid == expected.get("df_resid", result.df_resid)
    assert_allclose(result.params, list(expected["coef"].values()), rtol)
    for name, errors in expected.get("se", {}).items():
        if name != "beck_katz_raw":
            found = result.with_cov(**covariance_options(case, name))
            assert_allclose(found.bse, list(errors.values()), rtol, err_msg=name)


def check_test(found, expected):
    assert_allclose(found.statistic, expected["statistic"], 1e-8)
    assert_allclose(found.df, expected["df"])
    assert_allclose(found.pvalue, expected["p"], 1e-6, 1e-300)


@pytest.mark.parametrize("case", reference_cases("linear_fe"))
def test_linear_models(case):
    terms, options = REWRITES.get(case["id"], ("", {}))
    convention = {"plm": "plm", "pyfixest": "fixest"}.get(case["peer"]["name"])
    keeps = convention is None or "fixef_rm='none'" in case["call"]
    result = fit_case(
        case, terms, convention=convention, singletons="keep" if keeps else None, **options
    )
    check_coefficients_and_errors(case, result)
    expected = case["results"]
    found = {
        "ssr": result.ssr,
        "loglik": result.llf,
        "r2_within": result.rsquared_within,
        "rank": result.nobs - result.df_resid,
    }
    for name in found.keys() & expected.keys():
        assert_allclose(found[name], expected[name], case["rtol"], err_msg=name)
    for grouping, effects in expected.get("effects", {}).items():
        assert_allclose(result.effects(grouping), list(effects.values()), case["rtol"])


@pytest.mark.parametrize("case", reference_cases("random_effects"))
def test_variance_components(case):
    method = case["id"].rpartition("_")[2]
    fits = [fit_case(case, method=method, convention="plm")]
    check_coefficients_and_errors(case, fits[0])
    # We depart from plm only in its divisors on balanced data, and on unbalanced two-way data.
    if method in ("swar", "nerlove") or "nested" in case["id"] or "hedonic" in case["id"]:
        fits.append(fit_case(case, method=method))
    for fit in fits:
        components = fit.variance_components.rename({"region:state": "state"})
        expected = case["results"]["varcomp"]
        assert_allclose(components[list(expected)], list(expected.values()), case["rtol"])


@pytest.mark.parametrize("case", [c for c in reference_cases("tests") if "hausman" in c.id])
def test_hausman(case):
    fixed, random = (fit_case(case, f" + {kind}(firm)", convention="plm") for kind in ("fe", "re"))
    expected = case["results"]["tests"]
    check_test(mp.hausman(fixed, random), expected["hausman"])
    if case["id"].endswith("empluk"):
        # On unbalanced data plm leaves the constant untransformed. These are the right values.
        assert_allclose(random.hausman().statistic, 54.915971, atol=5e-7)
        assert_allclose(random.hausman(robust=True).statistic, 27.693440, atol=5e-7)
    else:
        for fit in (random, fit_case(case, " + re(firm)")):
            check_test(fit.hausman(), expected["hausman_aux"])
            check_test(fit.hausman(robust=True), expected["hausman_aux_cluster"])


@pytest.mark.parametrize("case", [c for c in reference_cases("tests") if "effects" in c.id])
def test_f_tests_of_effects(case):
    arguments = {
        "f_individual": ("firm", None),
        "f_time": ("year", None),
        "f_twoways": ("firm + year", None),
        "f_time_given_individual": ("year", "firm"),
        "f_ij": ("orig:dest", None),
        "f_it": ("orig:year", None),
        "f_jt": ("dest:year", None),
    }
    result, expected = fit_case(case), case["results"]["tests"]
    names = arguments.keys() & expected.keys()
    assert len(names) >= 3
    for name in names:
        terms, given = arguments[name]
        check_test(mp.diagnostics.effects(result, terms, given=given), expected[name])


@pytest.mark.parametrize(
    ("method", "one_way", "two_way", "nested"),
    [
        (
            "swar",
            [7089.800, 2784.458],
            [7095.252, -41.686, 2675.426],
            [1.455292, 4.278418, 1.351660],
        ),
        (
            "walhus",
            [7631.425, 2888.544],
            [7623.784, -176.567, 3061.739],
            [2.744411, 4.506587, 1.415048],
        ),
        (
            "amemiya",
            [6976.181, 2784.458],
            [7967.806, 248.940, 2675.426],
            [2.170498, 6.898619, 1.351660],
        ),
    ],
)
def test_variances_of_plm_ercomp(method, one_way, two_way, nested):
    """ercomp(..., dfcor=3), before negative estimates are set to zero."""
    for terms, expected in {"re(firm)": one_way, "re(firm) + re(year)": two_way}.items():
        result = mp.fit(f"inv ~ value + capital + {terms}", real_data("grunfeld"), method)
        assert_allclose(result.details.raw_variances, expected, atol=5e-4)
        assert_allclose(result.variance_components, np.maximum(expected, 0), atol=5e-4)
    regressors = "log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp"
    result = mp.fit(f"log(gsp) ~ {regressors} + re(region/state)", real_data("produc"), method)
    assert_allclose(1000 * result.variance_components, nested, atol=5e-7)


def test_mixed_model_on_research_spillovers_equals_dense_gls():
    data = real_data("rd_spillovers.csv").rename(columns={"lny": "y"})
    formula = "y ~ lnl + lnk + lnrd + fe(country:sector) + fe(country:year) + re(sector:year)"
    result = mp.fit(formula, data)
    data = data.loc[result.resid.index]
    x, fixed = (
        data[["lnl", "lnk", "lnrd"]].to_numpy(),
        dummies(data, "country:sector", "country:year"),
    )
    variances = dense_swar(data, x, fixed, ["sector:year"])
    params, cov, _, _ = dense_gls(data, x, fixed, variances)
    assert_allclose(result.variance_components, variances, 1e-8)
    assert_allclose(result.params, params, 1e-8)
    assert_allclose(result.cov_params(), cov, 1e-8)
    text = str(result.summary())
    assert all(part in text for part in ("lnrd", "Variance components", "F test", "Hausman test"))
