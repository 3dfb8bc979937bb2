"""Reads a clean CSV file: UTF-8, commas, one header row."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path

import pandas as pd

from multipanel.errors import DataError

_COMPRESSED = {".gz", ".bz2", ".xz", ".zip", ".zst"}
_NOT_TEXT = {".parquet", ".feather", ".arrow", ".xlsx", ".xls", ".dta", ".sav", ".sas7bdat", ".pkl"}
_MISSING_NUMBER = ["NA", "N/A", "NaN", "nan", "NULL", "#N/A", "."]
_REMEDY = (
    "Save it as UTF-8 with commas and one header row, or read it with pandas and pass the frame."
)


def read_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The file as a frame. Codes stay codes: "007" is not 7, and "NA" among words is a word."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {os.fspath(path)!r}. Check the path.")
    if _NOT_TEXT & {suffix.lower() for suffix in file.suffixes if suffix not in _COMPRESSED}:
        raise DataError(f"{file.name} is not a CSV file. Read it with pandas and pass the frame.")
    header = _read(file, header=None, nrows=1).iloc[0].fillna("").str.strip().tolist()
    if len(header) == 1:
        raise DataError(
            f"The first line of {file.name}, {header[0][:60]!r}, has no comma. {_REMEDY}"
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{file.name} has several columns called {twice[0]!r}. Rename all but one.")
    text = _read(file, index_col=False)
    names = [name or f"Unnamed: {at}" for at, name in enumerate(header)]
    return pd.DataFrame({name: _convert(text.iloc[:, at]) for at, name in enumerate(names)})


def _read(file: Path, **options: object) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                file,
                dtype=str,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                **options,
            )
    except UnicodeError:
        raise DataError(f"{file.name} is not UTF-8 text. {_REMEDY}") from None
    except (ValueError, OSError, EOFError, ImportError, pd.errors.ParserWarning) as error:
        raise DataError(
            f"{file.name} cannot be read as CSV: {str(error).strip()} {_REMEDY}"
        ) from None


def _convert(text: pd.Series) -> pd.Series:
    codes, uniques = pd.factorize(text)
    words = pd.Series(uniques).str.strip()
    words = words.mask(words == "")
    digits = words.mask(words.isin(_MISSING_NUMBER))
    known = digits.dropna()
    if known.str.lower().isin(["true", "false"]).all():
        words = digits.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
    elif known.str.fullmatch(r"[-+]?(0|[1-9]\d{0,17})").all():
        words = pd.Series(pd.array([None if pd.isna(d) else int(d) for d in digits], "Int64"))
    elif not known.str.fullmatch(r"0\d+|\d{19,}").any():
        with contextlib.suppress(ValueError):
            words = digits.astype(float)
    return pd.Series(words.array.take(codes, allow_fill=True))
