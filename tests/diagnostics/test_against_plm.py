"""plm's numbers. Each case in reference/tests.json holds the call that made it."""

import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import real_data, reference_cases

SERIAL = {
    "breusch_godfrey_1": ("fe", "breusch_godfrey", 1),
    "breusch_godfrey_2": ("fe", "breusch_godfrey", 2),
    "wooldridge_within": ("fe", "wooldridge", None),
    "wooldridge_fd_h0_fe": ("", "first_difference", None),
    "wooldridge_fd_h0_fd": ("", "random_walk", None),
    "bhargava_dw": ("fe", "durbin_watson", None),
    "baltagi_wu_lbi": ("fe", "baltagi_wu", None),
    "bera_ar": ("", "bera_ar", None),
    "bera_re": ("", "bera_re", None),
    "baltagi_li_joint": ("", "baltagi_li", None),
    "wooldridge_unobserved": ("", "unobserved", None),
}
KINDS = {"bp": "breusch_pagan", "honda": "honda", "kw": "king_wu", "ghm": "ghm"}
TERMS = {"individual": "firm", "time": "year", "twoways": "firm + year"}


def cases(*words):
    return [c for c in reference_cases("tests") if any(word in c.id for word in words)]


def fit(case, effect="", **options):
    formula = case["formula"] + (f" + {effect}(firm)" if effect else "")
    data = real_data(case["data"]).sample(frac=1, random_state=0)
    return mp.fit(formula, data, index=case["index"], **options)


def check(test, case, name):
    expected = case["results"]["tests"][name]
    assert_allclose(test.statistic, expected["statistic"], case["rtol"], err_msg=name)
    if "df" in expected:
        assert_allclose(test.df, expected["df"], err_msg=name)
    if "p" in expected:
        assert_allclose(test.pvalue, expected["p"], case["rtol"], 1e-300, err_msg=name)


@pytest.mark.parametrize("case", cases("effects_grunfeld", "effects_empluk"))
@pytest.mark.parametrize("effect", ["", "fe", "re"])
def test_lagrange_multipliers(case, effect):
    result = fit(case, effect)
    names = [name for name in case["results"]["tests"] if not name.startswith("f_")]
    assert len(names) == 8
    for name in names:
        kind, terms = name.split("_")
        check(mp.diagnostics.lm(result, TERMS[terms], kind=KINDS[kind], given=""), case, name)


@pytest.mark.parametrize("case", cases("serial"))
def test_serial_correlation(case):
    assert SERIAL.keys() == case["results"]["tests"].keys()
    for name, (effect, kind, order) in SERIAL.items():
        result = fit(case, effect, convention="plm")
        check(mp.diagnostics.serial(result, kind=kind, order=order), case, name)
    for name in ("bhargava_dw", "baltagi_wu_lbi"):
        check(mp.diagnostics.serial(fit(case, "re"), kind=SERIAL[name][1]), case, name)


@pytest.mark.parametrize("case", cases("pool"))
def test_poolability(case):
    pooled, within = fit(case), fit(case, "fe")
    check(mp.diagnostics.poolability(pooled, "firm"), case, "all_coefficients")
    check(mp.diagnostics.poolability(within, "firm", kind="all"), case, "all_coefficients")
    check(mp.diagnostics.poolability(within), case, "slopes_only")
    check(mp.diagnostics.poolability(pooled, "firm", kind="slopes"), case, "slopes_only")


@pytest.mark.parametrize(
    ("terms", "method", "has_gaps", "kind", "order", "expected"),
    [
        ("re(firm)", "swar", True, "breusch_godfrey", 2, 39.3473349751418),
        ("re(firm) + re(year)", "amemiya", False, "breusch_godfrey", 2, 53.9094218169592),
        ("1", "first_difference", False, "breusch_godfrey", 2, 9.32584897432793),
        ("1", "ols", True, "breusch_godfrey", None, 118.683777685924),
        ("fe(firm) + fe(year)", "within", True, "breusch_godfrey", 1, 38.9132394298571),
        ("fe(firm) + fe(year)", "within", True, "wooldridge", None, 80.0369065918711),
        ("1", "ols", True, "first_difference", None, 18.9913743805652),
        ("fe(firm)", "within", True, "durbin_watson", None, 0.716968088630385),
        ("fe(firm)", "within", True, "baltagi_wu", None, 1.12116924731343),
        ("1", "ols", True, "baltagi_li", None, 542.091089844957),
    ],
)
def test_other_models_and_gaps(terms, method, has_gaps, kind, order, expected):
    """pbgtest, pwartest, pwfdtest(h0 = "fe"), pbnftest and pbsytest(test = "j") of plm 2.6-2.

    The data are Grunfeld's; with gaps, subset(d, (firm + year) %% 7 != 0).
    """
    data = real_data("grunfeld")
    data = data[(data.firm + data.year) % 7 != 0] if has_gaps else data
    formula = f"inv ~ value + capital + {terms}"
    result = mp.fit(formula, data, method, index=["firm", "year"], convention="plm")
    test = mp.diagnostics.serial(result, kind=kind, order=order)
    assert_allclose(test.statistic, expected, 1e-8)
    assert ("across the gaps" in repr(test)) == (has_gaps and test.df is not None)
