"""Excel and CSV, in which numbers are numbers and no text is a formula."""

from __future__ import annotations

import csv
import io
import math
import re
from typing import Any

from multipanel.errors import import_extra
from multipanel.results.formats.blocks import Continued, Member, Number, Section, Table, one_line


def inert(text: str) -> str:
    """With an apostrophe wherever a spreadsheet could begin a formula.

    Where lists are separated by semicolons, one of those begins a new cell.
    """
    return re.sub(r"""(^|;)(?=[ "]*[-=+@])""", r"\1'", one_line(text))


def write_csv(table: Table) -> str:
    """Without brackets, which a spreadsheet reads as a minus sign, and with the stars apart."""
    starred = [any(getattr(cell, "stars", "") for cell in column) for column in table.columns()]
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for cells in (*table.heads, *table.rows):
        fields = []
        for cell, has_stars in zip(cells, starred, strict=True):
            text = cell.meaning if isinstance(cell, Continued) else cell
            fields.append(
                cell.figures.replace(",", "") if isinstance(cell, Number) else inert(text)
            )
            if has_stars:
                fields.append("stars" if cells is table.header else getattr(cell, "stars", ""))
        if cells in table.heads:
            fields = [re.sub(r"^\((\d+)\)$", r"Model \1", field) for field in fields]
        writer.writerow(fields)
    padding = [""] * (len(starred) + sum(starred) - 1)
    writer.writerows([inert(note), *padding] for note in filter(None, (table.title, *table.notes)))
    return output.getvalue().removesuffix("\n")


def write_excel(table: Table) -> bytes:
    """Cells hold every digit, and their formats show the rounding, brackets and stars."""
    book = import_extra("openpyxl", "report", "An Excel file").Workbook()
    styles = import_extra("openpyxl.styles", "report", "An Excel file")
    sheet, rule = book.active, styles.Side(style="thin")
    sheet.title, sheet.sheet_view.showGridLines = "Results", False
    top = 2 if table.title else 1
    if table.title:
        _put(sheet.cell(1, 1), table.title).font = styles.Font(name="Calibri", bold=True)
    rows = (*table.heads, *table.rows)
    ruled = {0, *(len(table.heads) + at for at in (0, *table.breaks))}
    for at, cells in enumerate(rows):
        for column, content in enumerate(cells, 1):
            cell = _put(sheet.cell(top + at, column), content)
            cell.border = styles.Border(
                top=rule if at in ruled else None, bottom=rule if at == len(rows) - 1 else None
            )
            cell.font = styles.Font(name="Calibri", size=11, italic=isinstance(content, Section))
            place = "left" if column == 1 else "center"
            cell.alignment = styles.Alignment(place, indent=int(isinstance(content, Member)))
    widths = [min(max(map(len, cells)) + 6, 60) for cells in table.columns()]
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[sheet.cell(top, column).column_letter].width = width
    for at, note in enumerate(table.notes, top + len(rows)):
        cell = _put(sheet.cell(at, 1), note)
        cell.font = styles.Font(name="Calibri", size=9)
        cell.alignment = styles.Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=at, end_row=at, start_column=1, end_column=len(widths))
        sheet.row_dimensions[at].height = 13 * math.ceil(len(note) / sum(widths))
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _put(cell: Any, content: str) -> Any:
    if isinstance(content, Number) and math.isfinite(content.value):
        cell.value, cell.number_format = content.value, _number_format(content)
    elif content:
        cell.value = one_line(content)
        cell.data_type, cell.quotePrefix = "s", True
    return cell


def _number_format(number: Number) -> str:
    mantissa, _, exponent = number.figures.partition("e")
    digits = ("#,##0" if "," in mantissa else "0") + "." * ("." in mantissa)
    digits += "0" * len(mantissa.partition(".")[2]) + "E+00" * bool(exponent)
    before, after = number.brackets[:1], number.brackets[1:] + number.stars
    # "_*" is a space as wide as a star, which keeps the digits in the middle.
    before, after = "_*" * len(number.stars) + (before and f'"{before}"'), after and f'"{after}"'
    shown = f"{before}{digits}{after};{before}-{digits}{after}_-"
    return f'[<0.001]"[<0.001]";{before}{digits}{after}' if "<" in mantissa else shown
