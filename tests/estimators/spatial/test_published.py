"""Munnell's state production data against spatialreg, spdep, spreg and splm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import real_data, reference_cases

REGRESSORS = ["log(pcap)", "log(pc)", "log(emp)", "unemp"]
BASE, LAG = f"log(gsp) ~ {' + '.join(REGRESSORS)}", "slag(log(gsp))"
NAMES = {"rho": LAG, "lambda": "serr", **{f"lag.{x}": f"slag({x})" for x in REGRESSORS}}
AS_PEERS = {"adjust": False, "cov_kwds": {"form": "expected"}}
KINDS = {
    "LMerr": "error",
    "LMlag": "lag",
    "RLMerr": "robust_error",
    "RLMlag": "robust_lag",
    "SARMA": "joint",
}

# spatialreg 1.2-6 takes its sum of squares as a difference. With state dummies, that leaves noise
# of 2e-7 in the log-likelihood, in which the search stops at any tolerance. These are its figures
# on the columns less their state means: sacsarlm(y ~ 0 + ..., control = list(pre_eig1 =,
# pre_eig2 =, opt_control = list(rel.tol = 1e-14, sing.tol = 1e-20))).
SARAR = {
    LAG: 0.0885760242482617,
    "serr": 0.455311619689825,
    "log(pcap)": -0.0103496536533102,
    "log(pc)": 0.190578091830169,
    "log(emp)": 0.755237212318824,
    "unemp": -0.00306128369611446,
}


def fit(formula, **options):
    weights = mp.Weights(real_data("produc_w.csv"), on="state")
    data = real_data("produc.csv")
    return mp.fit(formula, data, index=["state", "year"], spatial=weights, **options)


def dense_sarar(rho, lam):
    """The log-likelihood, less a constant, and the slopes beside state effects."""
    data = real_data("produc.csv").sort_values(["state", "year"])
    w, states = real_data("produc_w.csv"), data.state.unique()
    w = w.set_index(w.columns[0]).loc[states, states].to_numpy()
    values = np.column_stack([data.eval(v) for v in [*REGRESSORS, "log(gsp)"]]).reshape(48, 17, 5)
    values = values - values.mean(axis=1, keepdims=True)
    a, b = np.eye(48) - rho * w, np.eye(48) - lam * w
    x = np.tensordot(b, values[..., :4], 1).reshape(-1, 4)
    slopes, ssr = np.linalg.lstsq(x, (b @ a @ values[..., 4]).ravel())[:2]
    return 17 * np.linalg.slogdet(a @ b)[1] - 408 * np.log(ssr[0]), slopes


@pytest.mark.parametrize("case", reference_cases("spatial"))
def test_reference(case):
    expected, rtol = case["results"], case["rtol"]
    coefficients = dict(expected.get("coef", {}))
    added = [NAMES[name].replace("serr", "serr()") for name in coefficients if name in NAMES]
    result = fit(" + ".join([case["formula"], *added]), **(AS_PEERS if added else {}))
    assert result.nobs == expected["nobs"]
    if "phi" in coefficients:
        phi = (17 * result.variance_components["state"] / result.scale + 1) ** -0.5
        assert_allclose(phi, coefficients.pop("phi"), rtol)
    if case["id"] == "sp_produc_sarar_fe":
        # The stored point is not the maximum, and its log(pcap) is 1.09e-4 of itself away.
        theirs, slopes = dense_sarar(coefficients["rho"], coefficients["lambda"])
        assert_allclose(slopes[0], coefficients.pop("log(pcap)"), 1e-7)
        assert dense_sarar(result.params[LAG], result.params["serr"])[0] > theirs + 1e-8
        assert_allclose(result.params[list(SARAR)], list(SARAR.values()), 1e-7)
        assert_allclose(result.llf, 1638.30232106633, 1e-13)
    for name, value in coefficients.items():
        assert_allclose(result.params[NAMES.get(name, name)], value, rtol, err_msg=name)
    for name, value in expected.get("se", {}).get("iid", {}).items():
        assert_allclose(result.bse[NAMES.get(name, name)], value, rtol, err_msg=name)
    if "sigma2" in expected:
        assert_allclose(result.scale, expected["sigma2"], rtol)
    if "loglik" in expected:
        assert_allclose(result.llf, expected["loglik"], 1e-9)
    for kind, values in expected.get("impacts", {}).items():
        assert_allclose(mp.impacts(result)[kind][list(values)], list(values.values()), rtol)
    for name, test in expected.get("tests", {}).items():
        found = mp.diagnostics.spatial(result, kind=KINDS[name])
        assert_allclose([found.statistic, found.df], [test["statistic"], test["df"]], rtol)


# splm's published outputs of spml, spreml and spgm, and spatialreg's spautolm(family = "SMA").
@pytest.mark.parametrize(
    ("terms", "options", "figures"),
    [
        (f"{LAG} + re(state)", {}, {LAG: "0.16162", "log(emp)": "0.67081", "llf": "1426.577"}),
        (
            "serr() + re(state)",
            {},
            {"serr": "0.52647", "log(emp)": "0.742632", "ratio": "6.6248", "llf": "1491.912"},
        ),
        (
            "serr() + re(state)",
            {"re_position": "outside"},
            {"serr": "0.53888", "log(emp)": "0.742345", "ratio": "7.4952", "llf": "1491.659"},
        ),
        (
            "serr() + re(state)",
            {"method": "gm"},
            {"serr": "0.531491", "log(emp)": "0.726863", "Intercept": "2.217806"},
        ),
        (f"{LAG} + fe(state)", {"method": "2sls"}, {LAG: "0.191663", "log(emp)": "0.668334"}),
        ("serr() + fe(state)", {"method": "gm"}, {"serr": "0.499871", "log(emp)": "0.783090"}),
        ("serr() + re(region) + re(state)", {}, {"region": "0.000000", "llf": "1491.912"}),
        ('serr(kind="ma")', {}, {"serr": "0.570858", "llf": "888.8762"}),
    ],
)
def test_printed_figures_to_their_last_digit(terms, options, figures):
    result = fit(f"{BASE} + {terms}", **options)
    found = {**result.params, **result.variance_components, "llf": result.glance().llf.item()}
    found["ratio"] = found.get("state", 0) / result.scale
    for name, text in figures.items():
        assert found[name] == pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))
