"""Files as particular programs and agencies export them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import multipanel as mp

ROWS = "DE,2000,1\nFR,2001,2\n"
DAYS = list(pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"]))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(content.encode(encoding))
        return mp.read(tmp_path / "data.csv")

    return write_and_read


def column(words):
    return "g,y\n" + "".join(f'"{word}",1\n' for word in words)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_panel_index_that_pandas_merged_is_whole(tmp_path, suffix):
    index = pd.MultiIndex.from_product([["a", "b"], [7, 8], [2000, 2001]], names=["i", "j", "t"])
    frame = pd.DataFrame({"y": [1.5, np.nan, *range(6)]}, index)
    frame.to_excel(tmp_path / f"data.{suffix}")
    assert_frame_equal(mp.read(tmp_path / f"data.{suffix}"), frame.reset_index())


@pytest.mark.parametrize(
    "content",
    [
        "# made by a, b, c, d\n# today\ng,t,y\n" + ROWS,
        "Dataset:,Trade\nUnit:,EUR\n\ng,t,y\n" + ROWS,
        '"g" "t" "y"\n"1" "DE" 2000 1\n"2" "FR" 2001 2\n',
        '"g","t","y"\n"1","DE",2000,1\n"2","FR",2001,2\n',
        "g\tt\ty\n1\tDE\t2000\t1\n2\tFR\t2001\t2\n",
    ],
)
def test_the_header_is_found(read, content):
    assert read(content)[["g", "t", "y"]].to_numpy().tolist() == [["DE", 2000, 1], ["FR", 2001, 2]]


def test_a_decimal_comma_is_no_sign_of_row_names(read):
    with pytest.raises(mp.DataError, match="3 fields"):
        read("id,y\n1,2,5\n2,3,5\n")


def test_years_name_the_columns_below_a_preamble(read):
    frame = read("Dataset:,Trade\nUnit:,EUR\n\ng,2000,2001\nDE,2.5,1\nFR,2.1,2\n")
    assert list(frame) == ["g", "2000", "2001"]


@pytest.mark.parametrize(
    "content",
    [
        "g,,z\na,x,u\nb,y,v\nc,y,v\n",
        "g,x,y\na,..,..\nb,1,2\nc,2,3\n",
        "g,,y\na,NA,NA\nb,1,2\nc,2,3",
    ],
)
def test_a_first_row_without_numbers_is_kept(read, content):
    assert read(content)["g"].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("units", ["-,-,-", ",kg,-"])
def test_a_row_of_units_may_hold_dashes(read, units):
    with pytest.warns(mp.MultipanelWarning, match="below the header"):
        assert read(f"g,t,y\n{units}\n{ROWS}")["y"].tolist() == [1, 2]


def test_a_file_without_names_warns(read):
    with pytest.warns(mp.MultipanelWarning, match="looks like data"):
        read("1,2000,5\n1,2001,7\n")


def test_the_quotes_of_r_tell_namibia_from_missing(read):
    assert read('"g","y"\n"CA",1\nNA,2\n"TX",3\n')["g"].isna().tolist() == [False, True, False]
    assert read('"g","y"\n"DE",1\n"NA",2\n"FR",3\n')["g"].tolist() == ["DE", "NA", "FR"]


@pytest.mark.parametrize("sep", ["\t", ";", ","])
def test_points_that_may_separate_thousands_warn(read, sep):
    with pytest.warns(mp.MultipanelWarning, match="If it separates thousands"):
        read("nace y\n10.1 1.230\n10.2 999\n10.3 12.345\n".replace(" ", sep))
    assert not read("nace y\n10.1 1.230\n10.2 999.000\n".replace(" ", sep)).attrs["notes"]


def test_eurostat(read):
    frame = read("unit,geo\\TIME_PERIOD\t2019 \t2020 \nPC,AT\t1.5 p\t: \nPC,BE\t: c\t2.5 \n")
    values = {"unit": "PC", "geo": ["AT", "BE"], "2019": [1.5, np.nan], "2020": [np.nan, 2.5]}
    assert_frame_equal(frame, pd.DataFrame(values))
    stamped = read("LAST UPDATE,y\n03/06/24 23:00:00,1\n03/06/24 23:00:00,2\n")
    assert stamped["y"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "words",
    [
        ["12345E10", "1234E567", "12345678"],
        ["2009-10", "2010-11", "2011-12"],
        ["2020-01-02", "13/01/2020", "2020-02-01"],
    ],
)
def test_words_that_only_look_like_numbers_or_dates(read, words):
    assert read(column(words))["g"].tolist() == words


def test_codes_that_a_spreadsheet_guards(read):
    assert read('g,y\n="007",1\n="012",2\n')["g"].tolist() == ["007", "012"]


@pytest.mark.parametrize("words", [["1.1", "1.10", "2.3"], ["1.23457E+11", "1.23458E+11"]])
def test_codes_that_became_one_level_warn_on_reading(read, words):
    with pytest.warns(mp.MultipanelWarning, match="one level"):
        read(column(words))


@pytest.mark.parametrize(
    "words",
    [
        ["2020-01-31", "29/02/2020", "31 Mar 2020"],
        ["31JAN2020:00:00:00", "29FEB2020:00:00:00", "31MAR2020:00:00:00"],
        ["Friday, January 31, 2020", "Saturday, February 29, 2020", "Tuesday, March 31, 2020"],
        ["31. 1. 2020", "29. 2. 2020", "31. 3. 2020"],
        ["2020. 01. 31.", "2020. 02. 29.", "2020. 03. 31."],
        ["2020年1月31日", "2020年2月29日", "2020年3月31日"],
    ],
)
def test_spellings_of_days(read, words):
    assert read(column(words))["g"].tolist() == DAYS


@pytest.mark.parametrize(
    "words", [["9.2020", "10.2020", "11.2020"], ["2020 Sept", "2020 Oct", "2020 Nov"]]
)
def test_spellings_of_months(read, words):
    assert read(column(words))["g"].tolist() == list(
        pd.period_range("2020-09", periods=3, freq="M")
    )


@pytest.mark.parametrize(
    "days",
    [
        ["2020-01-31", "29/02/2020", "2020-03-31", "31/01/2020", "2020-02-29", "31/03/2020"],
        ["2010/11", "2011/12", "2012/13"] * 2,
    ],
)
def test_text_in_a_frame_is_a_time_axis(days):
    frame = pd.DataFrame({"i": list("aaabbb"), "t": days, "y": [1.0, 2, 4, 3, 6, 12]})
    result = mp.fit("y ~ 0 + lag(y)", frame.assign(y=frame.y + [0, 0, 1e-6] * 2), index=["i", "t"])
    assert result.nobs == 4
    assert result.params.iloc[0] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Plzeň", "Ústí nad Labem", "Děčín"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
        ("cp1250", ["Győr", "Pécs"]),
        ("iso8859_2", ["Wrocław", "Śląsk"]),
        ("cp1254", ["İstanbul", "Muğla", "Eskişehir"]),
        ("mac_roman", ["Köln", "München"]),
        ("cp1252", ["Genève", "Bogotá", "Tromsø", "São Tomé", "Curaçao", "España", "Ísafjörður"]),
        ("cp1252", ["km³", "MIO€", "Köln"]),
    ],
)
def test_latin_code_pages(read, encoding, names):
    with pytest.warns(mp.MultipanelWarning, match=encoding):
        assert read(column(names), encoding)["g"].tolist() == names


def test_a_sheet_that_mixes_kinds_of_cell(tmp_path):
    book = openpyxl.Workbook()
    days = [datetime.date(2020, 1, 31), "29/02/2020", datetime.date(2020, 3, 31)]
    for row in [("d", "day"), *zip([True, 0, 1], days, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert mp.read(tmp_path / "data.xlsx").to_dict("list") == {"d": [1, 0, 1], "day": DAYS}


def test_stata_dates_in_any_display_format(tmp_path):
    days = np.array([21945.0, 21974, 22005, np.nan])
    formats = {"day": "%tdDD/NN/CCYY", "time": "%tcDDmonCCYY_HH:MM", "month": "%tm"}
    frame = pd.DataFrame({"day": days, "time": days * 86_400_000, "month": 720.0})
    pyreadstat.write_dta(frame, tmp_path / "data.dta", variable_format=formats)
    found = mp.read(tmp_path / "data.dta")
    assert found["day"].tolist() == found["time"].tolist() == [*DAYS, pd.NaT]
    assert found["month"].tolist() == [720] * 4
