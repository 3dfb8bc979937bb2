"""The numbers of plm and pydynpd. Each case in reference/dynamic.json holds its call."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import real_data, reference_cases

INDEX = ["firm", "year"]
AB = "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1) + fe(firm)"
A1 = "n ~ lag(n, 1:2) + lag(w, 0:1) + lag(k, 0:2) + lag(ys, 0:2) + C(year) + gmm(n, 2:) + fe(firm)"
BB = "n ~ lag(n) + lag(w, 0:1) + lag(k, 0:1) + C(year) + gmm(n, 2:) + gmm(w, 2:) + gmm(k, 2:)"
PD = "n ~ lag(n, 1:2) + w + k + gmm(n, 2:4) + gmm(w, 1:3) + fe(firm)"
MODELS = {
    "dyn_ab_a1": (A1, {"steps": 1}),
    "dyn_ab_a2": (A1, {}),
    "dyn_ab_b": (f"{AB} + C(year) + gmm(n, 2:)", {}),
    "dyn_ab_collapsed": (f"{AB} + gmm(n, 2:5)", {"collapse": True}),
    "dyn_bb_onestep": (f"{BB} + fe(firm)", {"method": "system_gmm", "steps": 1}),
    "dyn_bb_twosteps": (f"{BB} + fe(firm)", {"method": "system_gmm"}),
    "dyn_pd_diff": (f"{AB} + C(year) + gmm(n, 2:)", {}),
    "dyn_pd_system": (PD, {"method": "system_gmm"}),
    "dyn_pd_fod": (PD, {"transform": "fod"}),
    "dyn_pd_korea_pairs": (
        "log(flow) ~ lag(log(flow)) + log(orig_pop) + log(dest_pop) + C(year)"
        " + gmm(log(flow), 2:5) + fe(orig:dest)",
        {"collapse": True},
    ),
    "dyn_empluk_ah": ("n ~ lag(n) + w + k + fe(firm)", {"method": "anderson_hsiao"}),
}


def employment():
    data = real_data("empluk.csv")
    logs = {"n": "emp", "w": "wage", "k": "capital", "ys": "output"}
    return data.assign(**{name: np.log(data[column]) for name, column in logs.items()})


def fit_case(case, **more):
    formula, options = MODELS[case["id"]]
    data = employment() if case["data"] == "empluk.csv" else real_data(case["data"])
    return mp.fit(formula, data, index=case["index"], subset=case.get("sample"), **options, **more)


def in_our_order(figures):
    return [figures[name] for name in sorted(figures, key=lambda name: name != "Intercept")]


@pytest.mark.parametrize("case", reference_cases("dynamic"))
def test_other_packages(case):
    result, expected = fit_case(case, convention=case["peer"]["name"]), case["results"]
    rtol, details = case["rtol"], result.details
    plain = result.with_cov("nonrobust") if {"uncorrected", "iid"} & set(expected["se"]) else None
    counts = {"nobs": result.nobs, "nobs_differenced": result.nobs, "df_resid": result.df_resid}
    counts |= {"n_instruments": details.n_instruments, "n_groups": details.n_units}
    for name in counts.keys() & expected.keys():
        assert counts[name] == expected[name], name
    assert_allclose(result.params, in_our_order(expected["coef"]), rtol)
    if "ssr" in expected:
        assert_allclose(result.ssr, expected["ssr"], rtol)
    for name, errors in expected["se"].items():
        found = plain if name in ("uncorrected", "iid") else result
        assert_allclose(found.bse, in_our_order(errors), rtol, err_msg=name)
    for name, test in expected.get("tests", {}).items():
        own = plain if name.endswith("uncorrected") else result
        found = mp.diagnostics.overid(own) if name == "hansen" else own.details.ar[int(name[2])]
        assert_allclose([found.statistic, found.pvalue], [test["statistic"], test["p"]], rtol)
        assert found.df == test.get("df")
    for order in (1, 2) if "published" in case else ():
        printed = case["published"][f"ar{order}_robust"]
        assert float(f"{details.ar[order].statistic:.5g}") == printed


@pytest.mark.parametrize(
    "case", [case for case in reference_cases("dynamic") if case.id != "dyn_pd_system"]
)
def test_the_defaults_give_the_same_estimates_and_robust_errors(case):
    result, expected = fit_case(case), case["results"]
    errors = expected["se"].get("robust") or expected["se"]["cluster_unit_raw"]
    assert_allclose(result.params, in_our_order(expected["coef"]), case["rtol"])
    assert_allclose(result.bse, in_our_order(errors), case["rtol"])


# From plm::pgmm 2.6-2, with the instruments lag(n, 2:99), vcovHC() and sargan().
@pytest.mark.parametrize(
    ("formula", "options", "coefficient", "error", "hansen", "serial"),
    [
        (AB, {"steps": 1}, 0.5779025, 0.1732753, None, None),
        (AB, {}, 0.4488056, 0.1826384, 31.878987, [-1.501206, -0.417670]),
        (f"{AB} + C(year)", {"steps": 1}, 0.5346136, 0.1664493, None, None),
        (f"{AB} + C(year)", {}, 0.4741506, 0.1853985, 30.112467, [-1.538450, -0.279683]),
        ("n ~ lag(n) + fe(firm)", {"collapse": True}, 1.3130117, None, 26.653730, None),
        ("n ~ 0 + lag(n)", {"method": "system_gmm", "steps": 1}, 0.9256233, None, None, None),
        ("n ~ 0 + lag(n)", {"method": "system_gmm"}, 0.9113085, None, 79.247639, None),
        ("n ~ lag(n)", {"method": "system_gmm", "convention": "plm"}, 0.9113085, None, None, None),
    ],
)
def test_employment_equations(formula, options, coefficient, error, hansen, serial):
    result = mp.fit(f"{formula} + gmm(n, 2:)", employment(), index=INDEX, **options)
    assert result.params["lag(n, 1)"] == pytest.approx(coefficient, abs=5e-8)
    if error:
        assert result.bse["lag(n, 1)"] == pytest.approx(error, abs=5e-8)
    if hansen:
        assert result.details.hansen.statistic == pytest.approx(hansen, abs=5e-7)
    if serial:
        found = [test.statistic for test in result.details.ar.values()]
        assert found == pytest.approx(serial, abs=5e-7)


def test_absorbed_years_share_the_first_step_of_year_dummies():
    formula, data = f"{AB} + gmm(n, 2:) + fe(year)", employment()
    one, two = (mp.fit(formula, data, index=INDEX, steps=steps) for steps in (1, 2))
    assert one.params.iloc[0] == pytest.approx(0.5346136, abs=5e-8)
    assert two.params.iloc[0] == pytest.approx(0.4749747, abs=5e-8)


# The first two coefficients, the first error of vcovHC(), sargan() and ncol(W) of plm::pgmm 2.6-2.
@pytest.mark.parametrize(
    ("terms", "options", "expected"),
    [
        (  # | lag(n, 2:4) + lag(w, 1:3), "twoways", "twosteps", "ld"
            "w + k + C(year) + gmm(n, 2:4) + gmm(w, 1:3)",
            {"method": "system_gmm"},
            [0.8505417880, -0.3840830672, 0.0454561250, 80.2783938766, 62],
        ),
        (  # | lag(n, 3:5), "individual", "onestep"
            "w + gmm(n, 3:5)",
            {"steps": 1},
            [1.0050191198, -0.6860888631, 0.1252808117, 50.6070702003, 16],
        ),
        (  # | lag(n, 2:5), "twoways", "twosteps", "ld", collapse = TRUE
            "w + C(year) + gmm(n, 2:5)",
            {"method": "system_gmm", "collapse": True},
            [1.3425889051, -0.1565830854, 0.0883492163, 18.5618044002, 15],
        ),
    ],
)
def test_where_plm_has_rules_of_its_own(terms, options, expected):
    formula = f"n ~ lag(n) + {terms} + fe(firm)"
    result = mp.fit(formula, employment(), index=INDEX, convention="plm", **options)
    found = [*result.params[["lag(n, 1)", "w"]], result.bse["lag(n, 1)"]]
    found += [result.details.hansen.statistic, result.details.n_instruments]
    assert_allclose(found, expected, 1e-8)


# The same figures and AR(2) from pydynpd 0.2.2: regression.abond("n L1.n w k | " + command).
@pytest.mark.parametrize(
    ("terms", "collapse", "expected"),
    [
        (  # gmm(n, 2:4) gmm(w, 1:3) iv(k) | timedumm collapse
            "gmm(n, 2:4) + gmm(w, 1:3)",
            True,
            [0.7325351176, -0.1401385274, 0.2273335441, 19.3815006951, 17, -0.5762074492],
        ),
        (  # gmm(n, 3:5) gmm(w, 2:3) iv(k) | timedumm
            "gmm(n, 3:5) + gmm(w, 2:3)",
            False,
            [0.9224309573, -0.1723242948, 0.0480537314, 46.2957480659, 48, -0.9401435487],
        ),
    ],
)
def test_systems_with_stacked_instruments(terms, collapse, expected):
    options = {"method": "system_gmm", "convention": "stata", "collapse": collapse}
    result = mp.fit(f"n ~ lag(n) + w + k + C(year) + {terms}", employment(), index=INDEX, **options)
    details = result.details
    found = [*result.params[["lag(n, 1)", "w"]], result.bse["lag(n, 1)"], details.hansen.statistic]
    assert_allclose([*found, details.n_instruments, details.ar[2].statistic], expected, 1e-8)
