"""Reads a sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

import warnings
from pathlib import Path

import pandas as pd

from multipanel.data.files import outline
from multipanel.data.files.cells import spell, type_columns
from multipanel.data.files.merged import fill_merged
from multipanel.data.files.numerals import is_number
from multipanel.data.files.options import ReadOptions
from multipanel.data.files.remarks import Remark, give
from multipanel.errors import DataError, OptionError, did_you_mean

_OPTIONS = ("sheet", "decimal", "thousands", "skiprows", "skipfooter", "dayfirst")


def read_workbook(file: Path, options: ReadOptions, remarks: list[Remark]) -> pd.DataFrame:
    options.allow("a workbook", *_OPTIONS, "na_values", "text")
    with file.open("rb") as stream, warnings.catch_warnings():
        # The libraries warn of styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with pd.ExcelFile(stream) as book:
            sheet = _choose(book, options.sheet, remarks)
            cells = _cells(book, sheet)
            if (cells == "").any(axis=None):
                cells = fill_merged(cells, file, book, sheet, remarks)
    first = cells.head(outline.SAMPLED_ROWS + (options.skiprows or 0)).to_numpy().tolist()
    header = outline.find_header(first, options, remarks)
    names = outline.column_names(first[header], cells.shape[1])
    table = outline.trim(cells.iloc[header + 1 :].set_axis(names, axis=1), options, remarks)
    return type_columns(table, options, remarks)


def _cells(book: pd.ExcelFile, sheet: str, n_rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(
        book, sheet, header=None, dtype=object, keep_default_na=False, nrows=n_rows
    )


def _choose(book: pd.ExcelFile, sheet: str | int | None, remarks: list[Remark]) -> str:
    names: list[str] = book.sheet_names
    if str(sheet) in names and sheet is not None:
        return str(sheet)
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet is not None:
        raise OptionError(
            f"The workbook has no sheet {sheet!r}, only {', '.join(map(repr, names))}."
            + did_you_mean(sheet, names)
        )
    if len(names) == 1:
        return names[0]
    shown = [n for n in names if book.engine != "openpyxl" or book.book[n].sheet_state == "visible"]
    heads = {name: _cells(book, name, 100).map(spell) for name in shown}
    filled = [name for name, head in heads.items() if head.size and (head != "").any(axis=None)]
    tables = [name for name in filled if _holds_data(heads[name])] or filled or names[:1]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold tables: {', '.join(map(repr, tables))}. To choose one, "
            f"{give(f'sheet={tables[0]!r}')}."
        )
    if len(filled) > 1:
        text = f"The sheet {tables[0]!r} was read, as the only one with a table of numbers."
        remarks.append(Remark(text, weight="quiet"))
    return tables[0]


def _holds_data(head: pd.DataFrame) -> bool:
    """Notes and codebooks have few numbers."""
    filled = (head != "").sum(axis=1)
    n_numeric = (head.map(is_number).any(axis=1) & (filled > 1)).sum()
    return bool(n_numeric > 1 and 2 * n_numeric > (filled > 1).sum())
