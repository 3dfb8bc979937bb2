"""mp.complete adds the missing cells, and changes nothing else."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import multipanel as mp
from tests.support import panel

INDEX = ["i", "j", "t"]


@pytest.fixture
def trade():
    rows = [("us", "de", 1, 5), ("de", "us", 1, 6), ("fr", "us", 3, 7), ("de", "us", 3, 8)]
    return pd.DataFrame(rows, columns=[*INDEX, "flow"]).assign(id=2**60 + np.arange(4), ok=True)


def test_against_reindex():
    data = panel(shape=(5, 4, 3)).drop(columns="f")
    before, grid = data.copy(), pd.MultiIndex.from_product(map(range, (5, 4, 3)), names=INDEX)
    expected = data.set_index(INDEX).reindex(grid)
    pd.testing.assert_frame_equal(mp.complete(data.set_index(INDEX)), expected)
    for frame in (data, pl.from_pandas(data)):
        pd.testing.assert_frame_equal(mp.complete(frame, INDEX), expected.reset_index())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("dtype", ["str", "object", "category"])
def test_shared_labels_and_the_diagonal(trade, dtype):
    trade = trade.astype({"i": dtype, "j": dtype})
    assert len(mp.complete(trade, INDEX)) == 3 * 3 * 2
    assert len(mp.complete(trade, INDEX, square=False)) == 3 * 2 * 2
    assert len(mp.complete(trade, INDEX, square=False, diagonal=False)) == 4 * 2
    abroad = mp.complete(trade, INDEX, diagonal=False)
    assert len(abroad) == 3 * 2 * 2 and (abroad.i != abroad.j).all()
    assert abroad.j.dtype.name == trade.j.dtype.name


def test_numbers_share_labels_only_on_a_hint_and_no_row_is_lost():
    data = pd.DataFrame({"i": [0, 1, 2, 1], "j": [1, 0, 0, 1], "y": [1.0, 2, 3, 4]})
    assert len(mp.complete(data, ["i", "j"])) == 6
    assert len(mp.complete(data, ["i", "j"], square=True)) == 9
    abroad = mp.complete(data, ["i", "j"], diagonal=False)
    assert (len(abroad), abroad.y.sum()) == (7, 10)


def test_only_added_rows_are_filled_and_only_on_request(trade):
    found = mp.complete(trade, INDEX)
    assert found.flow.isna().sum() == found.ok.isna().sum() == 14
    assert sorted(found.id.dropna()) == list(trade.id)
    holed = trade.assign(flow=[np.nan, 6, 7, 8], n=1)
    filled = mp.complete(holed, INDEX, diagonal=False, fill={"flow": 0, "n": 0, "ok": False})
    assert (filled.flow.isna().sum(), (filled.flow == 0).sum()) == (1, 8)
    assert (filled.n.dtype, filled.ok.dtype, filled.ok.sum()) == (np.int64, bool, 4)
    with pytest.warns(mp.MultipanelWarning, match="diagonal=False"):
        mp.complete(trade, INDEX, fill={"flow": 0})


def test_refusals(trade):
    with pytest.raises(mp.DataError, match="several rows have i=de, j=us"):
        mp.complete(trade, ["i", "j"])
    with pytest.raises(mp.DataError, match="t is missing in 1 row"):
        mp.complete(trade.assign(t=[1, 1, None, 3]), INDEX)
    with pytest.raises(mp.LimitError, match="2,000 i by 2,000 j by 2,000 t"):
        mp.complete(dict.fromkeys(INDEX, np.arange(2000)), INDEX)
    with pytest.raises(mp.DataError, match="no label of i"):
        mp.complete(trade, ["i", "t", "j"], diagonal=False)
    with pytest.raises(mp.DataError, match="Did you mean 'flow'"):
        mp.complete(trade, INDEX, fill={"flows": 0})
    for options in ({"index": None}, {"fill": 0}, {"fill": {"t": 0}}, {"fill": {"flow": "none"}}):
        with pytest.raises(mp.OptionError):
            mp.complete(trade, **{"index": INDEX, **options})
