import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import cli
from multipanel.cli import FORMATS, main
from multipanel.estimators.registry import REGISTRY
from scripts import make_flights
from tests.support import panel

FORMULA = "y ~ x + fe(i:j) + re(j:t)"


@pytest.fixture
def file(tmp_path):
    panel().to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def test_import_and_demo_load_nothing_heavy():
    script = (
        "import sys; from multipanel.cli import main; main(['demo']);"
        "print('loaded:', {'numba', 'statsmodels', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.endswith("loaded: set()\n")
    assert output.count("Formula:") == 3
    assert all(part in output for part in ("Hausman test (robust)", "F test of effects", "CC0"))


def test_flights_are_what_the_script_makes():
    pd.testing.assert_frame_equal(
        mp.datasets.load("flights"),
        make_flights.aggregate(),
        check_dtype=False,
        check_column_type=False,
    )


def test_json(file, capsys):
    options = [
        "--index",
        "i,j,t",
        "--cov-type",
        "driscoll_kraay",
        "--cov-kwds",
        "maxlags=1",
        "--weights",
        "w",
    ]
    assert main(["fit", "y ~ x + i + fe(i)", file, "--format", "json", *options]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = mp.fit(
        "y ~ x + fe(i)",
        panel(),
        index=["i", "j", "t"],
        cov_type="driscoll_kraay",
        cov_kwds={"maxlags": 1},
        weights="w",
    )
    assert (found["nobs"], found["params"]["i"]) == (expected.nobs, None)
    assert_allclose(
        [found["params"]["x"], found["bse"]["x"]], [expected.params["x"], expected.bse["x"]]
    )


@pytest.mark.parametrize("format", FORMATS)
def test_formats(file, capsys, format):
    assert main(["fit", FORMULA, file, "--format", format]) == 0
    slope = mp.fit(FORMULA, panel()).params["x"]
    assert str(slope)[:5] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "content", "message"),
    [
        ("y ~ xx", b"y,x\n1,2\n", "Did you mean 'x'"),
        ("y ~ fe(x", b"y,x\n1,2\n", "Unbalanced brackets"),
        ("y ~ x", b"y,x\n1,2\n2,oops\n3,4\n", "'oops'"),
        ("y ~ x", b"y;x\n1;2,345\n", "--decimal"),
        ("y ~ x", b"y,x\n1,2,3\n4,5,6\n", "Line 2 has 3 fields"),
        ("y ~ x", b"y,x,x\n1,2,3\n", "several columns"),
        ("y ~ x", b"y,x\n", "no rows"),
        ("y ~ x", b"", "no table"),
        ("y ~ x", None, "no file"),
    ],
)
def test_a_mistake_prints_one_message_and_exits_with_2(tmp_path, capsys, formula, content, message):
    if content is not None:
        (tmp_path / "bad.csv").write_bytes(content)
    assert main(["fit", formula, str(tmp_path / "bad.csv")]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert message in output.err


def test_every_option_of_every_method_has_a_flag():
    names = {name for estimator in REGISTRY for name in estimator.option_names}
    assert {name.replace("_", "-") for name in names} <= set(cli.OPTIONS)


@pytest.mark.parametrize(("text", "lags"), [("2", 2), ("1,3", (1, 3))])
def test_counts_and_ranges(text, lags, tmp_path, capsys):
    data, formula = panel("complete", (4, 4, 20)), "y ~ lag(y) + x + fe(i:j)"
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = f"--index i,j,t --method mean_group_iv --iv-lags {text} --rank 1 --format json"
    assert cli.main(["fit", formula, str(tmp_path / "data.csv"), *flags.split()]) == 0
    options = {"index": ["i", "j", "t"], "method": "mean_group_iv", "iv_lags": lags, "rank": 1}
    expected = mp.fit(formula, data, **options).params.to_dict()
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected)
