"""A file as people save it reads like the clean one, or the message names the option."""

import bz2
import datetime
import gzip
import json
import lzma
import sys
import tarfile
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import feather, parquet

import multipanel as mp
from multipanel.cli import main
from tests.support import panel

FORMULA = "y ~ x + fe(i:j) + re(t)"
HEADER = ["name", "iso", "good", "day", "value", "n"]
ROWS = [
    ["Côte d'Ivoire", "CI", "007", "2020-01-31", "1234.5", "1"],
    ["Namibia", "NA", "7", "2020-02-29", "-0.25", "2"],
    ["Korea, South", "KR", "012", "2020-03-31", "", "3"],
    ["Österreich", "AT", "112", "2020-04-30", "1000000.125", "4000"],
]
CLEAN = pd.DataFrame(
    {
        **{name: [row[k] for row in ROWS] for k, name in enumerate(HEADER[:3])},
        "day": pd.to_datetime([row[3] for row in ROWS]),
        "value": [1234.5, -0.25, np.nan, 1000000.125],
        "n": [1, 2, 3, 4000],
    }
)


def text(sep=",", pad="", **columns):
    rows = [
        [columns[name][at] if name in columns else row[k] for k, name in enumerate(HEADER)]
        for at, row in enumerate(ROWS)
    ]
    quoted = [[f'"{c}"' if sep in c else pad + c + pad for c in row] for row in [HEADER, *rows]]
    return "".join(sep.join(row) + "\n" for row in quoted)


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


SPELLINGS = {
    **{e: text().encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    **{f"separator {sep!r}": text(sep) for sep in ";\t|"},
    "separator ' '": text(" ", value=["1234.5", "-0.25", "NA", "1000000.125"]),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "stated separator": "sep=;\n" + text(";"),
    "spaces": text(";", " \xa0"),
    "decomposed accents": text().replace("ô", "o\u0302"),
    "title": "Trade, by year\n\n" + text(),
    "padded title": "Trade;;;;;\n;;;;;\nPlace;;;Amounts;;\n" + text(";"),
    "metadata": "Exported,2020\nRows,4\n" + text(),
    "empty rows": text().replace("\nNam", "\n\n  \n,,,,,\nNam") + ",,,,,\n\n",
    "empty column": text().replace("\n", ",\n"),
    "separators past the header": text().replace("4000", "4000,,,"),
    "units": text().replace("\nCôte", "\n,,,,USD,count\nCôte"),
    "header again": text().replace("\nNam", f"\n{','.join(HEADER)}\nNam"),
    "total and source": text() + "Total,,,,1001234.375,4006\n\nSource: customs\n",
    "fence": f"```csv\n{text()}```\n",
    "decimal commas": text(";", value=["1234,5", "-0,25", "NA", "1000000,125"]),
    "thousands points": text(
        ";", value=["1.234,5", "-0,25", ".", "1.000.000,125"], n=["1", "2", "3", "4.000"]
    ),
    "thousands commas": text(
        value=["1,234.5", "(0.25)", "n/a", "1,000,000.125"], n=["1", "2", "3", "4,000"]
    ),
    "thousands spaces": text(";", value=["1\u202f234,5", "\u22120,25", ":", "1 000 000,125"]),
    "currency": text(value=["$1,234.50", "-$0.25", "#DIV/0!", "$1,000,000.125"]),
    "exponents": text(value=["1.2345E+03", "-2.5e-1", ".a", "1.000000125e6"]),
    **{
        form: text(day=[day.strftime(form) for day in CLEAN.day])
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y"),
            *("%d%b%Y", "%d-%b-%y", "%m/%d/%y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p"),
        )
    },
    **{pack.__name__: pack.compress(text().encode()) for pack in (gzip, bz2, lzma)},
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_text_file_reads_like_the_clean_one(save, spelling):
    assert_frame_equal(mp.read(save(SPELLINGS[spelling])), CLEAN, check_exact=True)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Московская область", "Республика Татарстан", "Пермский край", "Тверь"]),
        ("cp932", ["東京都の輸出", "大阪府のデータ", "北海道さっぽろ市", "神奈川県"]),
    ],
)
def test_a_code_page_is_guessed_aloud(save, encoding, names):
    with pytest.warns(mp.MultipanelWarning, match="not UTF-8.*encoding="):
        assert mp.read(save(text(name=names).encode(encoding)))["name"].tolist() == names


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("g;x\na;1,234\nb;12\n", "decimal=", {"decimal": ","}, 1.234),
        ("g;x\na;1.234\nb;12\n", "decimal=", {"thousands": "."}, 1234),
        ("g\tx\na\t1,234\nb\t12\n", "decimal=", {"decimal": "."}, 1234),
        ("g,x\na,01/02/2020\n", "dayfirst=", {"dayfirst": True}, pd.Timestamp("2020-02-01")),
        ("g,x\na,01/02/2020\n", "dayfirst=", {"dayfirst": False}, pd.Timestamp("2020-01-02")),
        ("x,x\ng,x\na,5\n", "skiprows=", {"skiprows": 1}, 5),
        ("g,x\nCôte,1\n".encode() + b"C\xf4te,2\n", "mixes", {"encoding": "cp1252"}, 1),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, message, options, value):
    with pytest.raises(mp.DataError, match=message):
        mp.read(save(content))
    assert mp.read(save(content), **options)["x"][0] == value


def test_a_fit_is_refused_only_for_a_reading_that_it_needs(save, capsys):
    file = save("y;x;g;day\n1;1,234;a;01/02/2020\n2;12;a;01/03/2020\n4;7;a;01/04/2020\n")
    assert mp.fit("y ~ 1", file, cluster="day").nobs == 3
    with pytest.raises(mp.DataError, match="decimal="):
        mp.fit("y ~ x", file)
    with pytest.raises(mp.DataError, match="1 February or 2 January"):
        mp.fit("y ~ lag(y)", file, index=["g", "day"])
    assert main(["fit", "y ~ 0 + x", str(file), "--decimal", ",", "--format=json"]) == 0
    slope = json.loads(capsys.readouterr().out)["params"]["x"]
    assert slope == pytest.approx((1.234 + 24 + 28) / (1.234**2 + 144 + 49))


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        ('g,x\na,"1,234"\nb,12\n', "thousands separator", [1234, 12]),
        ("g,x\na,5%\nb,12.5%\n", "shares", [0.05, 0.125]),
        ("g,x\na,-\nb,1.5\n", "If it means zero", [np.nan, 1.5]),
        ("g,z,x\na,1,1.5\nb,2\n", "fewer fields", [1.5, np.nan]),
        ("g,x\na,1\nb,2\nTotal,3\n", "skipfooter=0", [1, 2]),
        ("g,x\n" + "a,7\n" * 6 + ",42\n", "sum of all the others", [7] * 6 + [42]),
        ("g,x\nNA,NA\nDE,1.5\n", "Namibia", [np.nan, 1.5]),
        ("g,x\nNew York,1\nnew  york,2\n", "differ only by case", [1, 2]),
    ],
)
def test_a_doubtful_reading_warns(save, content, message, values):
    with pytest.warns(mp.MultipanelWarning, match=message):
        assert np.array_equal(mp.read(save(content))["x"], values, equal_nan=True)


@pytest.mark.parametrize(
    "words",
    [
        ["0101.21", "8471.30"],
        ["1_2", "3"],
        ["(1)", "(2)"],
        ["01.11.12", "10.11.11"],
        ["2019-20", "2020-21"],
        ["10 20", "5"],
        ["$5", "€5"],
        ["12345678901234567890", "12345678901234567891"],
        ["Total", "None", "Total"],
        ["MAR1", "SEP2"],
    ],
)
def test_codes_stay_as_they_are_written(save, words):
    with warnings.catch_warnings(action="error"):
        frame = mp.read(save("code,x\n" + "".join(f"{word},1\n" for word in words)))
    assert frame["code"].tolist() == words


def test_options_overrule_the_guesses(save):
    file = save("iso,code,x\nNA,1.10,-99.0\nDE,1.1,9007199254740993\nTotal,2,1\n")
    frame = mp.read(file, na_values=["NA", -99], text="code", skipfooter=0)
    assert frame["iso"].isna().tolist() == [True, False, False]
    assert frame["code"].tolist() == ["1.10", "1.1", "2"]
    assert frame["x"].tolist() == [pd.NA, 2**53 + 1, 1]


@pytest.mark.parametrize(
    ("words", "period"),
    [
        (["2019m12", "2020m1", "2020m2"], "1 month"),
        (["Dec 2019", "Jan 2020", "Feb 2020"], "1 month"),
        (["Q4 2019", "Q1 2020", "Q2 2020"], "1 quarter"),
        (["31/12/2019", "31/01/2020", "29/02/2020"], "1 month"),
        (["09", "10", "11"], "1"),
    ],
)
def test_spellings_of_time_give_the_same_lags_in_files_and_frames(save, words, period):
    frame = pd.DataFrame({"g": 1, "t": words, "x": [1, 2, 4], "y": [0, 3, 6]})
    for data in (frame, save(frame.to_csv(index=False))):
        result = mp.fit("y ~ 0 + lag(x)", data, index=["g", "t"])
        assert result.params.iloc[0] == pytest.approx(3)
        assert period in str(result.summary())


def test_a_long_column_may_change_its_spelling_late(save):
    values = np.random.default_rng(0).normal(size=6_000)
    lines = [f"a;{value}".replace(".", ",") for value in values]
    frame = mp.read(save("\n".join(["g;x", *lines, "a;1.234,5", "a;..", "Total;7"])))
    assert np.array_equal(frame["x"], [*values, 1234.5, np.nan], equal_nan=True)


def test_serial_numbers_of_months_are_no_time_axis(save):
    with pytest.raises(mp.DataError, match="serial numbers"):
        mp.fit("y ~ lag(y)", save("g,t,y\n1,43861,1\n1,43890,2\n1,43921,4\n"), index=["g", "t"])


@pytest.mark.parametrize(
    ("content", "name", "options", "message"),
    [
        ("1.5,2\n3,4\n", "a.csv", {}, "names should be"),
        ('g,x,z\n"a,1,2\nb,3,4\nc",5,6\n', "a.csv", {}, "quotation mark"),
        ('g,x,z\na,1,2\n"b,3,4\nc,5,6\n', "a.csv", {}, "quotation mark"),
        ("<html><table>", "a.xls", {}, "HTML"),
        (bytes(range(9)) * 50, "a.csv", {}, "neither text"),
        (gzip.compress(text().encode())[:-20], "a.csv.gz", {}, "whole"),
        (b"PAR1 cut", "a.parquet", {}, "whole"),
        (b"<stata_dta>", "a.dta", {}, "whole"),
        (b"PK\x03\x04", "a.xlsx", {}, "whole"),
        (b"\x80\x04", "a.pkl", {}, "not read"),
        (b"g,x\n\xf4,1\n", "a.csv", {"encoding": "utf-8"}, "not utf-8"),
        (text(), "a.csv", {"sheet": 0}, "does not apply"),
        (text(), "a.csv", {"sep": ";;"}, "one character"),
        (text(), "a.csv", {"encoding": "klingon"}, "unknown"),
        (text(), "a.csv", {"text": "goods"}, "Did you mean 'good'"),
    ],
)
def test_a_bad_file_or_option_is_named(save, content, name, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.read(save(content, name), **options)


def test_an_archive_of_one_table(save, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("folder/data.csv", text())
        archive.writestr("README.txt", "Trade")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as bundle:
        bundle.add(save(text()), "data.csv")
    for name in ("a.zip", "a.tar.gz"):
        assert_frame_equal(mp.read(tmp_path / name), CLEAN)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.csv", text())
    with pytest.raises(mp.DataError, match="2 files"):
        mp.read(tmp_path / "a.zip")


def test_a_workbook_with_notes_a_title_and_numbers_as_text(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in (["Variable", "Meaning"], ["value", "exports"], ["n", "firms"]):
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in ([], [None, "Trade"], [], [None, *HEADER]):
        sheet.append(row)
    for row, value in zip(ROWS, ["1.234,5", "(0,25)", "#N/A", 1000000.125], strict=True):
        good = row[2] if row[2].startswith("0") else int(row[2])
        sheet.append(
            [None, *row[:2], good, datetime.date.fromisoformat(row[3]), value, int(row[5])]
        )
    book.save(file)
    assert_frame_equal(mp.read(file), CLEAN, check_exact=True)
    book.copy_worksheet(sheet)
    book.save(file)
    with pytest.raises(mp.DataError, match="sheet='Data'"):
        mp.read(file)
    for sheet in (2, "Data"):
        assert_frame_equal(mp.read(file, sheet=sheet), CLEAN)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_statistical_files_keep_their_labels(tmp_path, suffix):
    data, file = panel().assign(iso="NA", good="007"), tmp_path / f"a.{suffix}"
    write = getattr(pyreadstat, "write_xport" if suffix == "xpt" else f"write_{suffix}")
    write(data, file, column_labels={"x": "Distance"})
    frame = mp.read(file)
    assert frame.attrs["variable_labels"] == {"x": "Distance"}
    assert (frame["iso"][0], frame["good"][0]) == ("NA", "007")
    assert np.allclose(mp.fit(FORMULA, file).params, mp.fit(FORMULA, data).params, 1e-12, 0)


def test_labelled_values_are_numbers_unless_asked_for(tmp_path):
    data = pd.DataFrame({"region": np.int8([2, 1, 3]), "name": ["a", "", "b"]})
    labels = {"region": {1: "south", 2: "north"}}
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    frame = mp.read(tmp_path / "a.dta")
    assert frame["region"].tolist() == [2, 1, 3]
    assert frame["name"].isna().tolist() == [False, True, False]
    assert frame.attrs["value_labels"] == labels
    regions = mp.read(tmp_path / "a.dta", value_labels=True)["region"]
    assert regions.tolist() == ["north", "south", "3"]
    assert regions.cat.categories.tolist() == ["south", "north", "3"]


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_arrow_files_keep_long_ids_and_labels(tmp_path, write):
    schema = pa.schema([pa.field("id", pa.int64(), metadata={"label": "Firm"})])
    write(pa.table({"id": [2**53, None, 2**53 + 1]}, schema), tmp_path / "a")
    frame = mp.read(tmp_path / "a")
    assert frame["id"].tolist() == [2**53, pd.NA, 2**53 + 1]
    assert frame.attrs["variable_labels"] == {"id": "Firm"}


def test_a_missing_library_names_the_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"multipanel\[io\]"):
        mp.read(save(b"$FL2", "a.sav"))


def test_a_column_in_another_case_is_found_in_a_file_only(save):
    data = panel().rename(columns=str.upper)
    with pytest.warns(mp.MultipanelWarning, match="no column 'x', so 'X' was used"):
        result = mp.fit(FORMULA, save(data.to_csv()))
    assert result.params.equals(mp.fit(FORMULA, panel()).params)
    with pytest.raises(mp.DataError, match="Did you mean 'Y'"):
        mp.fit(FORMULA, data)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ fe(g)", {}), ("y ~ g", {}), ("y ~ 1", {"cluster": "g"})]
)
def test_lookalike_labels_of_a_frame_warn(formula, options):
    data = pd.DataFrame({"y": np.arange(6.0) ** 2, "g": ["DE", "de ", "FR"] * 2})
    with pytest.warns(mp.MultipanelWarning, match="'DE' and 'de ' in g"):
        mp.fit(formula, data, **options)
    rest = data.astype({"g": "category"}).query("g != 'de '")
    assert not any("differ only" in note for note in mp.fit(formula, rest, **options).notes)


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


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}])
def test_a_long_file_is_read_exactly_and_checked_to_its_end(tmp_path, form):
    data = panel("complete", (30, 30, 10))
    data.to_csv(tmp_path / "long.csv.gz", index=False, **form)
    assert mp.fit(FORMULA, tmp_path / "long.csv.gz").params.equals(mp.fit(FORMULA, data).params)
    data.assign(x=data.x.astype(object).mask(data.index == 8999, "oops")).to_csv(
        tmp_path / "bad.csv"
    )
    with pytest.raises(mp.DataError, match="'oops' at row 8999"):
        mp.fit(FORMULA, tmp_path / "bad.csv")
