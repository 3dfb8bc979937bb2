"""Cells that are merged down a column, as pandas writes a panel's index."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from multipanel.data.files.remarks import Remark
from multipanel.errors import count_of, import_extra

# The column, the first row and the row past the last, all from 0.
Span = tuple[int, int, int]
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)([0-9]+):\1([0-9]+)["']""")
_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0"


def fill_merged(
    cells: pd.DataFrame, file: Path, book: pd.ExcelFile, sheet: str, remarks: list[Remark]
) -> pd.DataFrame:
    """The value counts for each of its rows. Cells merged across columns are titles, and stay."""
    finders = {"openpyxl": _xlsx_spans, "xlrd": _xls_spans, "odf": _ods_spans}
    spans = finders[book.engine](file, book, sheet) if book.engine in finders else ()
    values, n_filled = cells.to_numpy(object, copy=True), 0
    for column, top, end in spans:
        if top < len(values) and column < values.shape[1] and values[top, column] != "":
            values[top:end, column] = values[top, column]
            n_filled += 1
    if not n_filled:
        return cells
    text = f"The value of {count_of(n_filled, 'merged cell')} counts for each row that it covers."
    remarks.append(Remark(text, weight="quiet"))
    return pd.DataFrame(values, dtype=object)


def _xlsx_spans(file: Path, book: pd.ExcelFile, sheet: str) -> Iterator[Span]:
    # openpyxl lists merged cells only in its slow mode, which holds every cell as an object.
    number = import_extra("openpyxl.utils", "io", "Excel").column_index_from_string
    with zipfile.ZipFile(file) as archive:
        content = archive.read(book.book[sheet]._worksheet_path)
    for letters, top, bottom in _MERGED.findall(content):
        yield number(letters.decode()) - 1, int(top) - 1, int(bottom)


def _xls_spans(file: Path, book: pd.ExcelFile, sheet: str) -> Iterator[Span]:
    xlrd = import_extra("xlrd", "io", "Excel")
    with xlrd.open_workbook(file, formatting_info=True, on_demand=True) as styled:
        for top, end, left, right in styled.sheet_by_name(sheet).merged_cells:
            if right == left + 1:
                yield left, top, end


def _ods_spans(file: Path, book: pd.ExcelFile, sheet: str) -> Iterator[Span]:
    odf = import_extra("odf.table", "io", "OpenDocument")
    tables = book.book.getElementsByType(odf.Table)
    table = next(own for own in tables if own.getAttribute("name") == sheet)
    top = 0
    for row in table.getElementsByType(odf.TableRow):
        column = 0
        for cell in (node for node in row.childNodes if hasattr(node, "qname")):
            height = _count(cell.attributes, "rows-spanned")
            if height > 1 and _count(cell.attributes, "columns-spanned") == 1:
                yield column, top, top + height
            column += _count(cell.attributes, "columns-repeated")
        top += _count(row.attributes, "rows-repeated")


def _count(attributes: dict[tuple[str, str], str], what: str) -> int:
    return int(attributes.get((_TABLE, f"number-{what}"), 1))
