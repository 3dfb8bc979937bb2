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
        ("y ~ x", b"y;x\n1;2\n", "no comma"),
        ("y ~ x", b"y,x\n1,2,3\n4,5,6\n", "cannot be read"),
        ("y ~ x", b"y,x,x\n1,2,3\n", "several columns"),
        ("y ~ x", b"y,x\n1,\xe9\n", "not UTF-8"),
        ("y ~ x", b"y,x\n", "no rows"),
        ("y ~ x", b"", "cannot be read"),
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


def test_codes_in_a_file_stay_codes(tmp_path):
    (tmp_path / "codes.csv").write_text(
        "y,zip,country\n1,007,NA\n2,007,NA\n3,7,DE\n5,7,DE\nNA,7,DE\n"
    )
    result = mp.fit("y ~ fe(zip:country)", tmp_path / "codes.csv")
    assert result.effects().to_dict() == {("007", "NA"): 1.5, ("7", "DE"): 4}
    assert result.dropped == {"missing y": 1}


def test_doubtful_readings_of_a_file_are_noted(tmp_path):
    rows = ["y,country,name,code", "1,NA,NA,1.1", "2,NA,nan,1.10", "3,DE,Ann,2.5", "5,DE,Ann,2.5"]
    (tmp_path / "codes.csv").write_text("\n".join(rows))
    assert "Namibia" in mp.fit("y ~ country", tmp_path / "codes.csv").notes[0]
    assert mp.fit("y ~ fe(name)", tmp_path / "codes.csv").dropped == {"missing name": 2}
    assert "1.1 and 1.10" in mp.fit("y ~ fe(code)", tmp_path / "codes.csv").notes[0]
    assert not mp.fit("y ~ code", tmp_path / "codes.csv").notes


def test_a_long_file_is_read_exactly_and_checked_to_its_end(tmp_path):
    data = panel("complete", (30, 30, 10))
    data.to_csv(tmp_path / "long.csv.gz", index=False)
    assert mp.fit(FORMULA, tmp_path / "long.csv.gz").params.equals(mp.fit(FORMULA, data).params)
    data.assign(x=data.x.astype(object).mask(data.index == 8999, "oops")).to_csv(
        tmp_path / "bad.csv"
    )
    with pytest.raises(mp.DataError, match="'oops' at row 8999"):
        mp.fit(FORMULA, tmp_path / "bad.csv")


def test_every_option_of_every_method_has_a_flag():
    names = {name for estimator in REGISTRY for name in estimator.option_names}
    assert {name.replace("_", "-") for name in names} <= set(cli._OPTIONS)


@pytest.mark.parametrize(("text", "lags"), [("2", 2), ("1,3", (1, 3))])
def test_counts_and_ranges(text, lags, tmp_path, capsys):
    data, formula = panel("complete", (4, 4, 20)), "y ~ lag(y) + x + fe(i:j)"
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = f"--index i,j,t --method mean_group_iv --iv-lags {text} --rank 1 --format json"
    assert cli.main(["fit", formula, str(tmp_path / "data.csv"), *flags.split()]) == 0
    options = {"index": ["i", "j", "t"], "method": "mean_group_iv", "iv_lags": lags, "rank": 1}
    expected = mp.fit(formula, data, **options).params.to_dict()
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected)
