"""mp.describe against counts by hand and dense dummies."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.cli import FORMATS, main
from tests.support import DESIGNS, dummies, panel

INDEX = ["i", "j", "t"]


def test_counts():
    rows = ["a b 2000", "a b 2005", "a b 2020", "b a 2000", "b a 2000", "a a 2010", "c c 2000"]
    data = pd.DataFrame([row.split() for row in [*rows, "c c nan"]], columns=INDEX).astype(
        {"t": float}
    )
    with pytest.warns(mp.MultipanelWarning, match="1 row with no index"):
        found = mp.describe(data, INDEX)
    assert (found.n_rows, found.duplicates, found.self_flows, found.gaps) == (8, 1, 2, 2)
    assert found.filled == 6 / (3 * 3 * 4)
    assert found.levels.loc["i:j"].tolist() == [4, 4 / 9, 1, 1.5, 3, 2]
    assert found.components.loc["i and j"].tolist() == [2, 6 / 7]
    assert "i=b, j=a, t=2000" in str(found)


def test_balance_allows_for_no_self_flows():
    for design in DESIGNS:
        found = mp.describe(pl.from_pandas(panel(design)), INDEX, columns=[])
        assert found.is_balanced == (design in ("complete", "no_self_flow"))
    assert mp.describe(panel().assign(j=lambda d: d.j + 50), INDEX).self_flows is None


def test_what_each_variable_varies_over():
    data = panel()[INDEX].assign(
        one=0.1,
        gdp=lambda d: np.sin(d.i * 7 + d.t).mask(d.index < 9),
        distance=lambda d: (d.i + 0.1) * d.j + 0.1 * d.i + 0.1,
        tariff=lambda d: d.i * 7 + d.j,
        name=lambda d: d.j.map(str),
        big=lambda d: 2**60 + d.i + d.j * d.t,
        empty=np.nan,
        lists=lambda d: d.i.map(lambda k: [k]),
    )
    found = mp.describe(data, INDEX)
    expected = ["nothing", "i:t", "pair(i, j)", "i:j", "j", "i:j:t", ""]
    assert found.variables["varies_over"].tolist() == expected
    assert found.variables.loc["gdp", "missing"] == 9
    assert "lists is not described" in found.notes[0]
    assert found.variation.loc[("gdp", "fe(i:t)"), "share_left"] == 0


@pytest.mark.parametrize("design", DESIGNS)
def test_variation_matches_dense_dummies(design):
    data = panel(design)
    data.loc[:20, "x"] = np.nan
    table = mp.describe(data, INDEX, columns=["x", "y"]).variation

    def ssr(rows, name, terms):
        x = np.column_stack([np.ones(len(rows)), *(dummies(rows, term) for term in terms)])
        params, _, rank, _ = np.linalg.lstsq(x, rows[name], rcond=1e-10)
        return np.square(rows[name] - x @ params).sum(), len(rows) - rank

    for (name, effects), row in table.iterrows():
        rows, terms = (
            data.dropna(subset=name),
            [e.grouping.name for e in mp.parse(f"y ~ {effects}").effects],
        )
        left, df = ssr(rows, name, terms)
        share = left / ssr(rows, name, [])[0]
        partial = 1 - ssr(rows, name, terms + INDEX)[0] / ssr(rows, name, INDEX)[0]
        assert_allclose(row, [share, 1 - share, partial, np.sqrt(left / df), df], atol=1e-9)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("flags", [[], ["--index", "i,j,t"]])
def test_the_command(tmp_path, capsys, format, flags):
    panel().rename(columns={"x": "=1+1"}).to_csv(tmp_path / "a.csv", index=False, sep=";")
    assert main(["describe", str(tmp_path / "a.csv"), "--format", format, *flags]) == 0
    printed = capsys.readouterr().out
    assert f"{abs(panel().z.mean()):.6f}"[:4] in printed
    assert "\n=1+1" not in printed or format != "csv"
    if format == "json":
        assert json.loads(printed)["duplicates"] == (0 if flags else None)
