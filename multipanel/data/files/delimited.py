"""Reads CSV, TSV and their like."""

from __future__ import annotations

import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from multipanel.data.files import outline
from multipanel.data.files.cells import MISSING_NUMBERS, type_columns
from multipanel.data.files.encodings import CHUNK, find_encoding
from multipanel.data.files.numerals import is_number
from multipanel.data.files.options import ReadOptions
from multipanel.data.files.remarks import Remark, give
from multipanel.errors import DataError, count_of

SEPARATORS = "\t;|,"
SNIFFED_ROWS = 5_000
_DECIMAL_MARKS = {",": ".", ";": ","}
_OPTIONS = ("encoding", "sep", "decimal", "thousands", "skiprows", "skipfooter", "dayfirst")


@dataclass(frozen=True)
class _Body:
    """The lines below the header."""

    file: Path
    encoding: str
    sep: str
    start: int
    names: list[str]

    @contextmanager
    def lines(self) -> Iterator[TextIO]:
        with _open(self.file, self.encoding) as stream:
            for _ in range(self.start):
                stream.readline()
            yield stream

    def table(self, **options: Any) -> pd.DataFrame:
        with self.lines() as stream, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if self.sep == " " else self.sep,
                header=None,
                names=self.names,
                index_col=False,
                keep_default_na=False,
                skipinitialspace=True,
                **options,
            )

    def has_quoted(self, word: str) -> bool:
        with self.lines() as stream:
            chunks = iter(lambda: stream.read(CHUNK) + stream.readline(), "")
            return any(f'"{word}"' in chunk for chunk in chunks)

    def records(self) -> Iterator[tuple[int, list[str]]]:
        with self.lines() as stream:
            reader = _reader(stream, self.sep)
            for row in reader:
                yield self.start + reader.line_num, row


def read_delimited(file: Path, options: ReadOptions, remarks: list[Remark]) -> pd.DataFrame:
    options.allow("a text file", *_OPTIONS, "na_values", "text")
    encoding = options.encoding or find_encoding(file, remarks)
    try:
        body = _find_body(file, encoding, options, remarks)
        table, marks = _read_cells(body, options)
        table = outline.trim(table, options, remarks)
        remarks += _short_rows(body, table)
    except UnicodeError:
        raise DataError(
            f"The file is not {encoding} text throughout. Save it as UTF-8, or {give('encoding=')}."
        ) from None
    if body.sep == "\t" and re.fullmatch(r"\w+(,\w+)*\\\w+", body.names[0]):
        table = _from_eurostat(table, remarks)
    customary = _DECIMAL_MARKS.get(body.sep)
    table = type_columns(table, options, remarks, customary, marks, body.has_quoted)
    _refuse_stray_quotes(body, table)
    return table


def _from_eurostat(table: pd.DataFrame, remarks: list[Remark]) -> pd.DataFrame:
    """Its first column joins the dimensions by commas, and a value may end in flags: ``1.5 p``."""
    names = table.columns[0].partition("\\")[0].split(",")
    keys = table.iloc[:, 0].str.split(",", expand=True).set_axis(names, axis=1)
    values = table.iloc[:, 1:].copy()
    for name, words in values.select_dtypes("str").items():
        values[name] = words.str.replace(r"^([-0-9.]+|:) +[a-z]+ *$", r"\1", regex=True)
    if not values.equals(table.iloc[:, 1:]):
        text = "Eurostat's flags after the values, such as p for provisional, were left out."
        remarks.append(Remark(text, weight="quiet"))
    return pd.concat([keys, values], axis=1)


def _open(file: Path, encoding: str) -> TextIO:
    stream = file.open(encoding=encoding)
    if stream.read(1) != "\ufeff":
        stream.seek(0)
    return stream


def _reader(lines: Iterable[str], sep: str) -> Any:
    lines = (line.strip().replace("\t", " ") for line in lines) if sep == " " else lines
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _find_body(file: Path, encoding: str, options: ReadOptions, remarks: list[Remark]) -> _Body:
    with _open(file, encoding) as stream:
        lines = list(itertools.islice(stream, outline.SAMPLED_ROWS + (options.skiprows or 0)))
    if lines and re.match(r"\s*(<[!?a-zA-Z].*>|[\[{]\s*([\[{\"]|$))", lines[0]):
        raise DataError(
            "The file holds HTML, XML or JSON, not rows of text. Save the table as CSV."
        )
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    lines = ["\n", *lines[1:]] if stated else lines
    sep = options.separator or (stated[1] if stated else _separator(lines[options.skiprows :]))
    reader = _reader(lines, sep)
    rows, ends = zip(*[(row, reader.line_num) for row in reader] or [([], 0)], strict=True)
    header = outline.find_header(rows, options, remarks)
    cells = rows[header]
    if _has_row_names(cells, rows[header + 1 :], sep, lines[ends[header] :]):
        text = "Each row has a field more than the header, so the first was taken as R's row name."
        remarks.append(Remark(text, weight="quiet"))
        cells = ["", *cells]
    return _Body(file, encoding, sep, ends[header], outline.column_names(cells, len(cells)))


def _has_row_names(
    header: list[str], rows: Sequence[list[str]], sep: str, lines: Sequence[str]
) -> bool:
    """R's ``write.table`` names all columns but the first, whose values are distinct."""
    if len(rows) < 2 or any(len(row) != len(header) + 1 or not row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if lines[0].startswith('"') and not is_number(names[0]) and sep != ",":
        return len(set(names)) == len(names)
    # A decimal comma, or a space in a value, adds a field too.
    is_safe = sep not in ", " or lines[0].startswith('"')
    return is_safe and all(map(str.isdecimal, names)) and len(set(names)) == len(names)


def _separator(lines: Sequence[str]) -> str:
    """The one that gives rows of one width, and cells that hold no other."""

    def score(sep: str) -> float:
        rows = [row for row in _reader(lines, sep) if any(map(str.strip, row))]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return 0.0
        width = max(widths, key=lambda width: (widths[width], width))
        cells = [cell for row in rows if len(row) == width for cell in row]
        is_clean = (not re.search(f"[{SEPARATORS}]", cell) or is_number(cell) for cell in cells)
        return sum(is_clean) / width / len(rows)

    scores = {sep: score(sep) for sep in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    first = next(filter(str.strip, lines), "")
    if scores[best] < 0.5 and " " in first.strip() and score(" ") > 0.5:
        return " "
    is_one_column = all(is_number(line) or not line.strip() for line in lines[1:])
    return "\t" if scores[best] and is_one_column and best not in first else best


def _read_cells(body: _Body, options: ReadOptions) -> tuple[pd.DataFrame, set[str]]:
    """Measurements go straight to the fast parser, and their decimal mark is returned too.

    Whatever may be a code is read as text.
    """
    try:
        first = body.table(nrows=SNIFFED_ROWS, dtype=str)
        names = [n for n in body.names if not (options.missing_words or n in options.text_columns)]
        for mark in options.decimal_mark or ("." if body.sep == "," else ".,"):
            if measured := {n: MISSING_NUMBERS for n in names if _is_measured(first[n], mark)}:
                dtypes = {name: str for name in body.names if name not in measured}
                return body.table(dtype=dtypes, na_values=measured, decimal=mark), {mark}
        return body.table(dtype=str), set()
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        return _read_ragged(body), set()


def _is_measured(words: pd.Series, mark: str) -> bool:
    words = words[~words.isin(MISSING_NUMBERS)]
    # Three digits after the mark may be thousands, and a leading zero marks a code.
    is_plain = words.str.fullmatch(f"-?(0|[1-9][0-9]*)([{mark}][0-9]+)?([eE][-+]?[0-9]+)?")
    fractions = words[words.str.contains(f"[{mark}][0-9]*[1-9]")]
    is_doubtful = fractions.str.fullmatch(f"-?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}").all()
    return bool(is_plain.all() and not is_doubtful and fractions.nunique() > SNIFFED_ROWS // 5)


def _read_ragged(body: _Body) -> pd.DataFrame:
    """Rows may end in further separators, but not in further values."""
    width, rows = len(body.names), []
    for line, row in body.records():
        if any(map(str.strip, row[width:])):
            raise DataError(
                f"Line {line:,} has {len(row)} fields, and the header has {width}. Put quotes "
                f"around values that hold {body.sep!r}, or name every column. If the separator or "
                f"the header was misjudged, {give('sep=')} or skiprows=."
            )
        if any(cell.count("\n") > 1 and body.sep in cell for cell in row[-1:]):
            raise _stray_quote(row[-1])
        rows.append(row[:width] + [""] * (width - len(row)))
    return pd.DataFrame(rows, columns=body.names, dtype="str")


def _short_rows(body: _Body, table: pd.DataFrame) -> Iterator[Remark]:
    """The parser pads them silently, though the missing field need not be the last."""
    if table.shape[1] < 2 or not (table.iloc[:, -1].isna() | (table.iloc[:, -1] == "")).any():
        return
    width = body.names.index(table.columns[-1]) + 1
    filled = ((line, row) for line, row in body.records() if any(map(str.strip, row)))
    short = [line for line, row in itertools.islice(filled, len(table) + 1) if 1 < len(row) < width]
    if short:
        yield Remark(
            f"{count_of(len(short), 'line')} with fewer fields than the header, first line "
            f"{short[0]:,}: the last columns were taken as missing there. Check that the file is "
            "whole, and that no value has slipped into another column."
        )


def _refuse_stray_quotes(body: _Body, table: pd.DataFrame) -> None:
    for _, words in table.select_dtypes("str").items():
        broken = words[words.str.contains("\n", regex=False)]
        for cell in broken.unique():
            if cell.count(body.sep) >= max(len(body.names) - 1, 3):
                raise _stray_quote(cell)


def _stray_quote(cell: str) -> DataError:
    return DataError(
        f"A quotation mark before {cell[:30]!r} is not closed, and swallows the rows below. "
        "Remove it, or write it twice inside quotes."
    )
