"""Other packages' numbers for other families. Each case holds the call that made it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.estimators.nonlinear.twins import FAMILIES
from tests.support import dummies, real_data, reference_cases

PARTICIPATION = "LFP ~ KID1 + KID2 + KID3 + log(INCH) + fe(ID) + fe(TIME)"
DERIVED = {
    "korea_migration.csv": "x = log(orig_pop) * log(dest_pop)",
    "gravity_agtpa.csv.gz": "pair2 = pair_id * intl",
}


def covariance_options(case, name):
    first, second = case["index"][:2]
    if not name.startswith("cluster"):
        return {"cov_type": {"iid": "nonrobust"}.get(name, name)}
    way = name.removeprefix("cluster_").removesuffix("_raw")
    ways = {
        "unit": first,
        "origin": first,
        "pair": f"{first}:{second}",
        "twoway": f"{first} + {second}",
    }
    return {"cluster": ways.get(way, way), "small_sample": "none" if name.endswith("raw") else None}


@pytest.mark.parametrize("case", reference_cases("glm"))
def test_reference(case):
    data, expected, rtol = real_data(case["data"]), case["results"], case["rtol"]
    data = data.eval(DERIVED[case["data"]]) if case["data"] in DERIVED else data
    result = mp.fit(
        case["formula"],
        data,
        family=case["id"].partition("_")[0].replace("ppml", "poisson"),
        subset=case.get("sample"),
        convention="fixest" if case["peer"]["name"] == "pyfixest" else None,
    )
    assert result.nobs == expected["nobs"]
    assert_allclose(result.params, list(expected["coef"].values()), rtol)
    for name, errors in expected["se"].items():
        found = result.with_cov(**covariance_options(case, name))
        assert_allclose(found.bse, list(errors.values()), rtol, err_msg=name)
    found = {"loglik": result.llf, "deviance": result.deviance, "df_resid": result.df_resid}
    found["theta"] = result.details.alpha and 1 / result.details.alpha
    for name in found.keys() & expected.keys():
        assert_allclose(found[name], expected[name], rtol, err_msg=name)


@pytest.mark.parametrize(
    ("name", "slope", "gap"),
    [("gamma", -1.710772, 5e-6), ("gaussian_log", -1.447112, 2e-5), ("negbin", -1.728, 5e-4)],
)
def test_distance_in_european_trade(name, slope, gap):
    """fixest on its trade data, in millions of euros. Its Fisher scoring stops early, so the
    equations are checked as well."""
    data, groupings = real_data("trade_eu15.csv.gz"), ["Origin", "Destination", "Product", "Year"]
    formula = "I(Euros / 1e6) ~ log(dist_km)" + "".join(f" + fe({g})" for g in groupings)
    result = mp.fit(formula, data, family=FAMILIES[name][0])
    assert result.params.item() == pytest.approx(slope, abs=gap)
    mean, alpha = result.fittedvalues, result.details.alpha or 0
    scores = result.resid * {"gamma": 1 / mean, "gaussian_log": mean}.get(
        name, 1 / (1 + alpha * mean)
    )
    design = np.column_stack([np.log(data.dist_km), dummies(data, *groupings)])
    assert_allclose(scores @ design / (abs(scores) @ design), 0, atol=1e-8)


def test_corrected_probit_of_participation():
    """The vignette of R's alpaca, whose fits stop early enough to differ from ours by 3e-5."""
    data, options = real_data("psid.csv"), {"family": "probit", "index": ["ID", "TIME"]}
    plain = mp.fit(PARTICIPATION, data, **options)
    static = mp.fit(PARTICIPATION, data, bias_correction="analytic", **options)
    dynamic = mp.fit(PARTICIPATION + " + lag(LFP)", data, bias_correction="analytic", **options)
    assert_allclose(static.details.uncorrected, plain.params)
    assert_allclose([static.params["KID1"], static.bse["KID1"]], [-0.59629, 0.055528], atol=3e-5)
    found = [dynamic.params["lag(LFP, 1)"], dynamic.bse["lag(LFP, 1)"], dynamic.params["KID1"]]
    assert_allclose(found, [1.01608, 0.04759, -0.45388], atol=3e-5)
    assert_allclose(plain.get_margeff().margeff["KID1"], -0.08802, atol=3e-5)
    # alpaca's corrected effect, -0.09650, divides the bias by the fitted rows and not by all.
    effects = static.get_margeff()
    assert_allclose(
        [effects.margeff["KID1"], effects.margeff_se["KID1"]], [-0.08646, 0.007620], atol=3e-5
    )


def test_the_negative_binomial_of_billions_of_euros_is_ppml():
    """The same data as above, whose slope is -1.728 in millions."""
    effects = "fe(Origin) + fe(Destination) + fe(Product) + fe(Year)"
    formula, data = f"I(Euros / 1e9) ~ log(dist_km) + {effects}", real_data("trade_eu15.csv.gz")
    with pytest.warns(mp.MultipanelWarning, match="depend on its unit"):
        result = mp.fit(formula, data, family="negbin")
    assert result.params.item() == pytest.approx(-1.527874, abs=5e-7)
