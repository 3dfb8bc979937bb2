"""Counterfactuals against an economy that is solved in levels, and the identities of gravity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import multipanel as mp
from tests.support import panel, real_data

INDEX, KAPPA, SIZE = ["i", "j", "t"], -4.0, 6
FORMULA = "flow ~ x + fe(i:t) + fe(j:t)"


def fit(data, formula=FORMULA, **options):
    return mp.fit(formula, data, **{"index": INDEX, "family": "poisson", **options})


@pytest.fixture(scope="module")
def data():
    data = panel("complete", (SIZE, SIZE, 2))
    flow = np.exp(0.3 * data.x + 0.2 * data.z + 2 * (data.i == data.j) + 0.1 * data.i)
    return data.assign(flow=flow, far=abs(data.i - data.j))


def opened(data):
    return data.assign(x=data.x + 2.0 * (data.i + data.j == 3) - (data.i > data.j))


def armington(costs, deficits, total):
    """Flows, wages and both resistances in levels. ``costs`` are to the power κ."""
    labour = 1.0 + np.arange(SIZE)

    def state(logs):
        wages = np.exp(logs)
        offers, spent = costs * wages[:, None] ** KAPPA, wages * labour + deficits
        access = offers.sum(axis=0)
        outward = (costs @ (spent / access)) ** (1 / KAPPA)
        return offers / access * spent, wages, access ** (1 / KAPPA), outward

    def excess(logs):
        flows, wages, *_ = state(logs)
        return [*(flows.sum(axis=1) / wages / labour - 1)[1:], wages @ labour / total - 1]

    return state(optimize.fsolve(excess, np.zeros(SIZE), xtol=1e-12))


@pytest.mark.parametrize("deficits", [np.zeros(SIZE), np.linspace(-0.3, 0.3, SIZE)[::-1]])
@pytest.mark.parametrize("formula", ["flow", "log(flow)"])
def test_against_an_economy_in_levels(data, deficits, formula):
    old = data[data.t == 0].sort_values(["i", "j"])
    old = old.assign(x=old.x / 3 + 3 * (old.i == old.j))
    new = opened(old)
    before, after = (
        armington(np.exp(0.5 * d.x.to_numpy().reshape(SIZE, SIZE)), deficits, 21)
        for d in (old, new)
    )
    result = fit(
        old.assign(flow=before[0].ravel()),
        f"{formula} ~ x + fe(i) + fe(j)",
        index=["i", "j"],
        family="poisson" if formula == "flow" else "gaussian",
    )
    found = mp.counterfactual(result, new.drop(columns="flow")[::-1], elasticity=KAPPA)
    assert found.converged and found.iterations < 10
    assert_allclose(found.flows.counterfactual, after[0].ravel(), 1e-7)
    countries = found.countries
    for at, name in enumerate(["output", "inward_resistance", "outward_resistance"], 1):
        assert_allclose(countries[name], after[at] / before[at], 1e-7)
    assert_allclose(
        countries.welfare, after[0].sum(0) / before[0].sum(0) * before[2] / after[2], 1e-7
    )
    gains = countries.domestic_share ** (1 / KAPPA)
    assert_allclose(countries.real_wage, gains, 1e-11)
    assert np.allclose(countries.welfare, gains, 1e-9) == (not deficits.any())


@pytest.mark.parametrize("deficits", ["fixed", "proportional"])
@pytest.mark.parametrize("blocs", [1, 2])
def test_markets_clear_in_each_period(data, deficits, blocs):
    data = data[data.i % blocs == data.j % blocs]
    found = mp.counterfactual(fit(data), opened(data), elasticity=KAPPA, deficits=deficits)
    countries, flows = found.countries, found.flows.counterfactual
    assert found.converged and found.iterations < 8
    output = countries.output * countries.baseline_output
    assert_allclose(flows.groupby(["i", "t"]).sum(), output, 1e-10)
    assert_allclose(flows.groupby("t").sum(), data.groupby("t").flow.sum(), 1e-10)
    spent = flows.groupby(["j", "t"]).sum().to_numpy()
    if deficits == "fixed":
        assert_allclose(spent - output, countries.baseline_expenditure - countries.baseline_output)
    else:
        ratios = (spent / countries.baseline_expenditure / countries.output).unstack()
        assert_allclose(ratios[::blocs], np.broadcast_to(ratios.iloc[0], ratios[::blocs].shape))
    assert any("taken here as zero" in note for note in found.notes) == (blocs == 2)


@pytest.mark.parametrize("change", [-30.0, 30.0])
def test_huge_shocks_between_uneven_places(data, change):
    data = data.assign(flow=data.flow * 8.0 ** (data.i + data.j))
    new = data.assign(x=data.x + change * (data.i != data.j))
    result = fit(data, "log(flow) ~ x + fe(i:t) + fe(j:t) + fe(i:j)", family="gaussian")
    found = mp.counterfactual(result, new, elasticity=KAPPA, deficits="proportional")
    output = found.countries.output * found.countries.baseline_output
    assert found.converged
    assert_allclose(found.flows.counterfactual.groupby(["i", "t"]).sum(), output, 1e-10)


def test_no_shock_changes_nothing(data):
    with pytest.warns(mp.MultipanelWarning, match="nothing changes"):
        found = mp.counterfactual(fit(data), data, elasticity=KAPPA)
    assert_allclose(found.flows.counterfactual, data.flow)
    assert_allclose(found.countries.filter(regex="^(?!baseline)"), 1.0)


def test_rows_that_the_fit_drops_stay_in_the_economy(data):
    data = data.assign(x=data.x.where(data.i != data.j))
    result, new = fit(data), opened(data)
    whole = mp.counterfactual(result, new, elasticity=KAPPA)
    assert len(whole.flows) == len(data) > result.nobs
    with pytest.warns(mp.MultipanelWarning, match="lack 6 cells"):
        part = mp.counterfactual(result, new.query("t == 1 and i != j"), elasticity=KAPPA)
    pd.testing.assert_frame_equal(
        part.countries, whole.countries.query("t == 1"), check_index_type=False
    )


def test_failure_shows(data):
    with pytest.warns(mp.MultipanelWarning, match="did not converge in t=0; t=1"):
        found = mp.counterfactual(fit(data), opened(data), elasticity=KAPPA, maxiter=1)
    assert not found.converged and "NOT CONVERGED" in repr(found)


def test_refusals(data):
    result = fit(data, f"{FORMULA} + far + fe(i:j)")

    def refused(error, text, new=data, result=result, elasticity=KAPPA):
        with pytest.raises(error, match=text):
            mp.counterfactual(result, new, elasticity=elasticity)

    abroad = data.query("i != j")
    refused(mp.DataError, "domestic flow", abroad, fit(abroad))
    refused(mp.OptionError, "negative number", elasticity=4)
    refused(mp.IdentificationError, "change far, which has no estimate", data.eval("far = 2 * far"))
    refused(
        mp.DataError, "change in x is unknown in 1 row", data.assign(x=data.x.mask(data.index == 3))
    )
    refused(mp.DataError, "several rows", pd.concat([data, data[:1]]))
    refused(mp.DataError, "t=2, which the fit's data lack", data.eval("t = t + 1"))
    refused(mp.DataError, "no flow to start from", result=fit(data[1:]))
    refused(mp.UnsupportedError, "log of the flows", result=fit(data, family="gaussian"))
    selected = fit(data.eval("flow = flow * (z > -1)"), select="I(flow > 0) ~ x", method="two_part")
    refused(mp.UnsupportedError, "select=", result=selected)
    refused(mp.OptionError, "origin and the destination", result=fit(data, index=None))


def test_the_end_of_nafta_hurts_its_small_members_most():
    data = real_data("gravity_agtpa.csv.gz").query("year in (1990, 1998, 2006)")
    formula = "trade ~ rta + fe(exporter:year) + fe(importer:year) + fe(exporter:importer)"
    result, members = (
        fit(data, formula, index=["exporter", "importer", "year"]),
        ["CAN", "MEX", "USA"],
    )
    new = data.query("year == 2006")
    new = new.assign(rta=new.rta.mask(new.exporter.isin(members) & new.importer.isin(members), 0))
    found = mp.counterfactual(result, new, elasticity=KAPPA)
    assert found.converged
    assert set(found.countries.welfare.droplevel("year").nsmallest(2).index) == {"CAN", "MEX"}


def test_a_coefficient_relative_to_a_collinear_one_is_refused(data):
    data = data.assign(border=1.0 * (data.i != data.j))
    result = fit(data, f"{FORMULA} + border:C(t) + fe(i:j)")
    first = data.query("t == 0")
    with pytest.raises(mp.IdentificationError, match=r"only relative to that of border:C\(t\)\[1"):
        mp.counterfactual(result, first.assign(border=0.0), elasticity=KAPPA)
    flows = mp.counterfactual(result, first.eval("x = x + border"), elasticity=KAPPA).flows
    assert_allclose(np.log(flows.partial / flows.baseline).max(), result.params["x"])


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_change_that_keeps_a_collinearity_is_estimable(data, unit):
    data = data.assign(total=data.x + data.z, z=data.z * unit)
    result, plain = fit(data, f"{FORMULA} + z + total"), fit(data, f"{FORMULA} + z")
    shift = 1.0 * (data.i > data.j)
    new = data.assign(x=data.x + shift, z=data.z - shift * unit)
    found, expected = (mp.counterfactual(r, new, elasticity=KAPPA) for r in (result, plain))
    assert_allclose(found.countries, expected.countries)
    with pytest.raises(mp.IdentificationError, match="change x, whose coefficient"):
        mp.counterfactual(result, data.assign(x=new.x), elasticity=KAPPA)


def test_a_changed_group_is_refused(data):
    result, new = fit(data, f"{FORMULA} + fe(far)"), opened(data)
    for far in (0, 99):
        with pytest.raises(mp.UnsupportedError, match="change far in"):
            mp.counterfactual(result, new.assign(far=far), elasticity=KAPPA)
    same = (new[::-1].astype({"far": float}), new.drop(columns="far"))
    assert_allclose(*(mp.counterfactual(result, own, elasticity=KAPPA).countries for own in same))


def test_a_lagged_flow_brings_a_warning(data):
    result = fit(data, f"{FORMULA} + lag(log(flow))")
    with pytest.warns(mp.MultipanelWarning, match="leave out that feedback"):
        mp.counterfactual(result, opened(data), elasticity=KAPPA)
