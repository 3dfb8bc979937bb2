"""Reads a clean CSV file: UTF-8, commas, one header row."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from multipanel.errors import DataError

SNIFFED_ROWS = 5_000
_NOT_TEXT = {".parquet", ".feather", ".arrow", ".xlsx", ".xls", ".dta", ".sav", ".sas7bdat", ".pkl"}
_MISSING_WORD = ["", "N/A", "NaN", "nan", "NULL", "#N/A", "<NA>"]
_MISSING_NUMBER = [*_MISSING_WORD, "NA", "."]
_REMEDY = (
    "Save it as UTF-8 with commas and one header row, or read it with pandas and pass the frame."
)


@dataclass(frozen=True, slots=True)
class Doubt:
    """A reading that the file leaves open. It matters only if a model uses the column."""

    column: str
    text: str
    only_as_grouping: bool = False


def read_file(path: str | os.PathLike[str]) -> tuple[pd.DataFrame, list[Doubt]]:
    """The file as a frame. Codes stay codes: "007" is not 7, and "NA" may be Namibia."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(
            f"There is no file {os.fspath(path)!r}. Check the path; a pipe will not do."
        )
    if _NOT_TEXT & {suffix.lower() for suffix in file.suffixes}:
        raise DataError(f"{file.name} is not a CSV file. Read it with pandas and pass the frame.")
    header = _read(file, header=None, nrows=1, dtype=str).iloc[0].str.strip().tolist()
    if len(header) == 1:
        raise DataError(
            f"The first line of {file.name}, {header[0][:60]!r}, has no comma. {_REMEDY}"
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{file.name} has several columns called {twice[0]!r}. Rename all but one.")
    names = [name or f"Unnamed: {at}" for at, name in enumerate(header)]
    layout = {"header": 0, "names": names, "index_col": False}
    first_rows = _read(file, nrows=SNIFFED_ROWS, dtype=str, **layout)
    # Measurements go straight to the fast parser. Whatever may be a code is read as text first.
    measured = {name: _MISSING_NUMBER for name in names if _is_measured(first_rows[name])}
    dtypes = {name: str for name in names if name not in measured}
    table = _read(file, dtype=dtypes, na_values=measured, **layout)
    doubts: list[Doubt] = []
    for name in names:
        if table[name].dtype.kind != "f":
            table[name] = _convert(table[name].astype("str"), name, doubts)
    return table, doubts


def _read(file: Path, **options: object) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(file, keep_default_na=False, skipinitialspace=True, **options)
    except UnicodeError:
        raise DataError(f"{file.name} is not UTF-8 text. {_REMEDY}") from None
    except (ValueError, OSError, EOFError, ImportError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().rstrip(".")
        raise DataError(f"{file.name} cannot be read as CSV: {cause}. {_REMEDY}") from None


def _is_measured(text: pd.Series) -> bool:
    numbers = _floats(text.mask(text.isin(_MISSING_NUMBER)))
    return numbers is not None and numbers[numbers % 1 > 0].nunique() > SNIFFED_ROWS // 5


def _floats(words: pd.Series) -> pd.Series | None:
    if words.str.contains("_", regex=False).any():  # Python reads 1_2 as 12
        return None
    try:
        return words.astype(object).astype(float)
    except ValueError:
        return None


def _convert(text: pd.Series, name: str, doubts: list[Doubt]) -> pd.Series:
    codes, uniques = pd.factorize(text)
    words = pd.Series(uniques).str.strip()
    values = _as_numbers(words.mask(words.isin(_MISSING_NUMBER)))
    if values is None:
        values = words.mask(words.isin(_MISSING_WORD))
        if (words == "NA").any() and values.dropna().str.fullmatch("[A-Z]{2}").all():
            remark = (
                f"'NA' in {name} was read as a code, like Namibia's, because the other values are "
                "two capitals too. If it means missing, leave those fields empty."
            )
            doubts.append(Doubt(name, remark))
        else:
            values = values.mask(words == "NA")
    elif values.dtype.kind == "f":
        spellings = words[values.notna()].drop_duplicates()
        alike = spellings[values[spellings.index].duplicated(keep=False)]
        if len(alike):
            one, other = alike[np.equal(values[alike.index], values[alike.index[0]])].iloc[:2]
            remark = (
                f"{one} and {other} in {name} were read as one number, and so as one level. If "
                "they are different codes, read the file with pandas and dtype=str."
            )
            doubts.append(Doubt(name, remark, only_as_grouping=True))
    return pd.Series(values.array.take(codes, allow_fill=True))


def _as_numbers(words: pd.Series) -> pd.Series | None:
    known = words.dropna()
    if known.str.lower().isin(["true", "false"]).all():
        return words.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
    if known.str.fullmatch(r"[-+]?(0|[1-9][0-9]{0,17})").all():
        return known.astype(object).astype(np.int64).astype("Int64").reindex(words.index)
    return None if known.str.fullmatch(r"0[0-9]+|[0-9]{19,}").any() else _floats(words)
