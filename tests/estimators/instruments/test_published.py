"""Other packages' numbers. Each case in reference/iv.json holds the call that made it."""

import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import diagnostics
from tests.support import real_data, reference_cases
from tests.test_reference import check_test, covariance_options, fit_case

METHODS = {"between": "between", "g2sls": "g2sls", "am": "amemiya_macurdy"}
METHODS["bms"] = "breusch_mizon_schmidt"
WAGES = (
    "lwage ~ wks + south + smsa + married + exp + I(exp**2) + bluecol + ind + union + female"
    " + black + ed + re(id, correlated = wks + married + union + exp + ed)"
)
CRIME = "lcrmrte ~ lprbconv + ldensity + lpctmin + [lprbarr + lpolpc ~ ltaxpc + lmix] + re(county)"


def as_in_r(values):
    names = values.index.str.replace(r"C\((\w+)\)", r"factor(\1)", regex=True)
    names = names.str.replace(r"\[T\.(\w+)\]", r"\1", regex=True).str.replace(" ", "")
    return values.set_axis(names.str.replace("**", "^")).dropna()


def fit_reference(case, **options):
    if listed := case.get("correlated_with_effect"):
        formula = f"{case['formula'][:-1]}, correlated = {' + '.join(listed)})"
        case = case | {"formula": formula.replace("^", "**")}
    return fit_case(case, method=METHODS.get(case["id"].rpartition("_")[2]), **options)


@pytest.mark.parametrize("case", reference_cases("iv"))
def test_reference(case):
    convention = {"plm": "plm", "pyfixest": "fixest"}.get(case["peer"]["name"])
    result = fit_reference(case, convention=convention, singletons="keep")
    expected, rtol = case["results"], case["rtol"]
    assert result.nobs == expected["nobs"]
    assert result.df_resid == expected.get("df_resid", result.df_resid)
    assert as_in_r(result.params).to_dict() == pytest.approx(expected["coef"], rtol)
    for name, errors in expected["se"].items():
        found = result.with_cov(**covariance_options(case, name))
        assert as_in_r(found.bse).to_dict() == pytest.approx(errors, rtol), name
    if "ssr" in expected:
        assert_allclose(result.ssr, expected["ssr"], rtol)
    if "varcomp" in expected:
        assert result.variance_components.to_dict() == pytest.approx(expected["varcomp"], rtol)
    if tests := expected.get("tests"):
        check_test(diagnostics.weak_iv(result), tests["first_stage_f"])
        check_test(diagnostics.endogeneity(result), tests["wu_hausman"])
        # AER does not count the dummies against the observations.
        check_test(diagnostics.overid(result.with_cov(small_sample="none")), tests["sargan"])
        share = (result.df_resid + 2) / result.nobs
        assert_allclose(diagnostics.overid(result).statistic, share * tests["sargan"]["statistic"])


@pytest.mark.parametrize("case", [c for c in reference_cases("iv") if c.id.endswith("2sls")])
def test_the_default_differs_from_plm_only_in_the_scale_of_its_errors(case):
    result, expected = fit_reference(case), case["results"]
    assert as_in_r(result.params).to_dict() == pytest.approx(expected["coef"], 1e-8)
    assert result.variance_components.to_dict() == pytest.approx(expected["varcomp"], 1e-8)


def test_wages():
    """plm(random.method="ht") gives the variances, with and without its factor on the errors."""
    data, variances = real_data("wages.csv"), {"id": 0.886992886658386, "residual": 0.0230440667728}
    given = mp.fit(WAGES, data, variances=variances)
    assert_allclose([given.params["ed"], given.bse["ed"]], [0.137943957, 0.021218815], atol=1e-9)
    for test in (given.hausman(), diagnostics.overid(given)):
        assert (round(test.statistic, 4), test.df) == (5.2274, 3)
    own = mp.fit(WAGES, data)
    assert round(own.variance_components["id"], 3) == 0.834
    assert round(own.params["ed"], 6) == 0.137936
    assert own.details.identification.loc["ed"].tolist() == ["id", "south, smsa, bluecol, ind"]


@pytest.mark.parametrize(
    ("method", "expected"),
    [("ec2sls", [-0.497398797, 0.355400205]), ("g2sls", [-0.075338113, 0.039374162])],
)
def test_crime(method, expected):
    """plm(model="random"), with inst.method "baltagi" and "bvk"."""
    result = mp.fit(CRIME, real_data("crime.csv"), method)
    assert_allclose(result.params[["lprbarr", "lpolpc"]], expected, atol=1e-9)
    assert_allclose(result.variance_components, [0.0425749502, 0.0538017768], atol=1e-10)


def short_wages():
    data = real_data("wages.csv")
    return data[data.year - data.year.min() < 3 + data.id % 5]


@pytest.mark.parametrize(
    ("method", "expected"),
    [("ec2sls", [0.1370846792658, 0.0280060353741]), ("g2sls", [0.1410081052818, 0.1100070595691])],
)
def test_unbalanced_error_components(method, expected):
    """plm 2.6-2: plm(lwage ~ wks + exp + ed | union + south + exp + ed, model="random")."""
    formula = "lwage ~ exp + ed + [wks ~ union + south] + re(id)"
    result = mp.fit(formula, short_wages(), method, convention="plm")
    assert_allclose([result.params["wks"], result.bse["wks"]], expected, 1e-10)
    assert_allclose(result.variance_components, [0.1815727658279, 0.0431404809921], 1e-10)


def test_unbalanced_hausman_taylor():
    """plm has these variances too, but weights all units alike, and gets 0.1364."""
    with pytest.warns(mp.MultipanelWarning, match="differ from plm's"):
        variances = mp.fit(WAGES, short_wages(), convention="plm").variance_components
    assert_allclose(variances, [0.6851351546478, 0.0216822290520], 1e-10)
    assert round(mp.fit(WAGES, short_wages(), variances=variances).params["ed"], 4) == 0.1384


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("liml", [-0.12075586661, 0.021029898314, 1.0162068644]),
        ("gmm", [-0.038723193144, 0.007844598174, 89.698683849]),
    ],
)
def test_linearmodels(method, expected):
    """linearmodels 7.1: IVLIML(...), unadjusted and debiased, with k; IVGMM(...), with J."""
    formula = "lwage ~ exp + ed + [wks ~ union + south + smsa]"
    options = {"cov_type": "HC0"} if method == "gmm" else {}
    result = mp.fit(formula, real_data("wages.csv"), method, **options)
    third = result.details.kappa if method == "liml" else diagnostics.overid(result).statistic
    assert_allclose([result.params["wks"], result.bse["wks"], third], expected, 1e-7)
