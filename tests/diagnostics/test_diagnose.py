"""The table of all tests."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.diagnostics import battery
from tests.diagnostics.dense import fitted
from tests.support import panel

INDEX = ["i", "j", "t"]


def test_rows_are_the_single_tests():
    result, _ = fitted(["j:t"], ["i:j", "i:t"], shape=(7, 7, 10))
    table, tests = mp.diagnose(result), mp.diagnostics
    expected = {
        "hausman": result.hausman(),
        "effects: i:t": tests.effects(result, "i:t"),
        "lm: ghm": tests.lm(result, kind="ghm"),
        "poolability: i:j": tests.poolability(result),
    }
    for label in table.filter(like="serial", axis=0).index:
        expected[label] = tests.serial(result, kind=label.removeprefix("serial: "))
    for label, test in expected.items():
        row = table.loc[label]
        assert row.applies and (row.df, row.null) == (test.df, test.null)
        assert_allclose([row.statistic, row.pvalue], [test.statistic, test.pvalue], 1e-10)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y ~ x - 1", {"index": INDEX}),
        ("y ~ x", {"index": ["i", "t"]}),
        ("y ~ fe(i:j)", {"index": INDEX, "convention": "plm"}),
        ("y ~ x + re(i:j)", {"index": INDEX, "convention": "plm", "cov_type": "cluster"}),
        ("y ~ x", {"index": INDEX, "method": "between"}),
        ("y ~ x + fe(i:t)", {"index": INDEX, "method": "first_difference"}),
        ("y ~ x + re(i)", {"index": INDEX, "method": "fgls", "heteroskedastic": "j"}),
        ("y ~ x + fe(1 + x | i) + offset(z)", {"index": INDEX, "method": "within"}),
        ("y ~ lag(y) + fe(i:j)", {"index": INDEX}),
        ("I(x + i) ~ x + fe(i)", {"index": INDEX}),
        ("y ~ x", {"index": INDEX, "subset": "t == 0"}),
        ("y ~ x + fe(t)", {"index": INDEX, "subset": "(i == 0) & (t < 3)", "convention": "plm"}),
        ("y ~ x", {"index": INDEX, "weights": "f", "weights_type": "frequency"}),
    ],
)
def test_never_raises_or_warns(formula, options):
    result = mp.fit(formula, panel(), **options)
    for copy in (result, result.without_data(), pickle.loads(pickle.dumps(result))):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            table = mp.diagnose(copy)
        assert (np.isfinite(table.pvalue) == table.applies).all()
        assert (table.notes[~table.applies] != "").all()


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_and_row_order_change_nothing(scale):
    data = panel()
    other = data.assign(x=data.x / scale, y=data.y * scale).sample(frac=1, random_state=0)
    found, expected = (mp.diagnose(fitted(["j:t"], ["i:j"], data=d)[0]) for d in (other, data))
    assert_allclose(found.statistic, expected.statistic, 1e-7)


def test_large_data_skip_the_costly_tests_and_say_so(monkeypatch):
    result, _ = fitted(["i:j"])
    monkeypatch.setattr(battery, "MOST_CELLS", 0)
    table = mp.diagnose(result)
    assert "full=True" in table.notes["poolability: i:j"] and table.applies["serial: wooldridge"]
    assert mp.diagnose(result, full=True).applies["poolability: i:j"]


def test_the_result_keeps_no_more_columns():
    result, _ = fitted(["i:j"])
    before = set(result.model._sample.layout.memo)
    mp.diagnose(result)
    assert set(result.model._sample.layout.memo) == before
