import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.data.reciprocity import NO_REVERSE, SELF_FLOW
from tests.support import panel

INDEX = ["i", "j", "t"]


def with_reverses(data, index=INDEX):
    swapped = data.rename(columns={"i": "j", "j": "i"})[[*index, "x", "y"]]
    return data.merge(swapped, "left", index, suffixes=("", "_back"))


@pytest.mark.parametrize("shape", [(7, 7), (7, 6, 5), (5, 5, 3, 3)])
@pytest.mark.parametrize("label", [int, lambda k: 10**12 * k, "n{}".format])
def test_reverse_flows_are_found_by_key(shape, label):
    index, data = list("ijts")[: len(shape)], panel(shape=shape)
    data = data.assign(i=data.i.map(label), j=data.j.map(label))
    merged = with_reverses(data, index)
    result = mp.fit("y ~ x + rev(x) + fe(i)", data, index=index)
    expected = mp.fit("y ~ x + x_back + fe(i)", merged, subset="i != j")
    assert_allclose(result.params, expected.params)
    assert result.dropped[SELF_FLOW] == (data.i == data.j).sum()
    assert result.dropped[NO_REVERSE] == merged.x_back.isna().sum()
    assert "self flow" in result.notes[0]
    assert_allclose(result.predict(data)[result.resid.index], result.fittedvalues)
    assert result.predict(data[data.i != data.j][:1]).isna().all()


def test_a_reverse_flow_outside_the_subset_still_serves_and_lags_nest():
    data = panel("no_self_flow")
    result = mp.fit("y ~ lag(rev(x))", data, index=INDEX, subset="i < j")
    expected = mp.fit("y ~ lag(x_back)", with_reverses(data), index=INDEX, subset="i < j")
    assert_allclose(result.params, expected.params)
    assert_allclose(mp.fit("y ~ rev(lag(x))", data, index=INDEX, subset="i < j").bse, result.bse)


@pytest.mark.parametrize("formula", ["y ~ x + rev(y) + fe(i:j)", "exp(y) ~ exp(rev(y)) + re(i)"])
def test_least_squares_warns_of_its_bias(formula):
    with pytest.warns(mp.MultipanelWarning, match="biases the estimates"):
        mp.fit(formula, panel("no_self_flow"), index=INDEX)
    assert not mp.fit("y ~ rev(x) + lag(rev(y))", panel("no_self_flow"), index=INDEX).notes[1:]


def test_errors_name_the_cause():
    data = with_reverses(panel("no_self_flow"))
    for outcome, word in ((data.y + data.y_back, " symmetric"), (data.y - data.y_back, "antisym")):
        with pytest.raises(mp.IdentificationError, match=word):
            mp.fit("y ~ x + rev(y)", data.assign(y=outcome), index=INDEX)
    cases = {
        "several rows have i=": data.iloc[np.r_[0, : len(data)]],
        "no row has its reverse": data.assign(j=data.j.map("n{}".format)),
        "both directions": data[data.i < data.j],
    }
    for message, frame in cases.items():
        with pytest.raises(mp.DataError, match=message):
            mp.fit("y ~ rev(x)", frame, index=INDEX)
    with pytest.raises(mp.DataError, match="no reverse flow"):
        mp.fit("y ~ rev(x)", data[1:], index=INDEX, missing="raise")
    with pytest.raises(mp.OptionError, match="origin and the destination"):
        mp.fit("y ~ rev(x)", data)
