"""Gives each column of a text file or sheet its type. Codes stay codes."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from multipanel.data import dates
from multipanel.data.files import numerals
from multipanel.data.files.options import ReadOptions
from multipanel.data.files.remarks import Remark, give
from multipanel.errors import DataError, did_you_mean

MISSING_WORDS = ["", ".", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT"]
MISSING_NUMBERS = [*MISSING_WORDS, "NA"]
_NO_NUMBER = r"(?i)n\.?/?a\.?|nan|null|none|missing|\\N|\.{1,3}|…|\.[a-z]|:"
_DASH = "-+|\u2013|\u2014"
_ERROR = r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|NV|WERT!|#+)"
_BLANK = f"{_NO_NUMBER}|{_DASH}|{_ERROR}"


@dataclass(eq=False)
class _Column:
    """Its distinct cells. ``stored`` are those that the file holds as numbers, not as text."""

    name: str
    codes: np.ndarray
    words: pd.Series
    stored: pd.Series
    numerals: pd.Series | None = None
    is_percent: bool = False
    marks: set[str] = field(default_factory=set)

    @property
    def shows_mark(self) -> bool:
        return len(self.marks) == 1

    def spread(self, values: pd.Series) -> pd.Series:
        """``values`` lacks the missing cells."""
        is_whole = len(values) == len(self.words) and self.codes.min(initial=0) >= 0
        if not is_whole and values.dtype.kind in "ib":
            values = values.convert_dtypes()
        return pd.Series(values.reindex(self.words.index).array.take(self.codes, allow_fill=True))


def type_columns(
    table: pd.DataFrame,
    options: ReadOptions,
    remarks: list[Remark],
    customary: str | None = None,
    marks: Iterable[str] = (),
    is_quoted: Callable[[str], bool] = lambda word: False,
) -> pd.DataFrame:
    """``customary`` is the decimal mark that usually goes with the file's separator.

    ``marks`` are those of the columns that are numbers already, and ``is_quoted`` tells whether the
    file has a word in quotes.
    """
    for name in options.text_columns:
        if name not in table:
            raise DataError(f"text= names {name!r}, which is no column.{did_you_mean(name, table)}")
    typed = {name: table[name].reset_index(drop=True) for name in table}
    columns = [
        _distinct(name, typed[name], options) for name in table if table[name].dtype != float
    ]
    shown = {mark for column in columns if column.shows_mark for mark in column.marks}
    reader = _Reader(options, customary, shown | set(marks), remarks, is_quoted)
    reader.writes_na = any(c.marks and (c.words == "NA").any() for c in columns)
    for column in columns:
        typed[column.name] = column.spread(reader.values(column))
    return pd.DataFrame(typed, copy=False)


def tidy(words: pd.Series) -> pd.Series:
    """One spelling for text that looks the same."""
    if not words.str.isascii().all():
        words = words.str.normalize("NFC").str.replace("[\xa0\u2007\u2009\u202f]", " ", regex=True)
        words = words.str.replace("[\u200b\ufeff]", "", regex=True)
    words = words.str.strip().str.strip("\0")
    # Exports write ="007" to keep a spreadsheet from dropping the zeros.
    is_guarded = words.str.startswith('="').any()
    return words.str.replace('^="([^"]*)"$', r"\1", regex=True) if is_guarded else words


def is_missing(word: str) -> bool:
    """Among numbers, dates or truth values."""
    return word in MISSING_NUMBERS or re.fullmatch(_BLANK, word) is not None


def spell(cell: object) -> str:
    """A cell as the text that stands for it."""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None or cell != cell else str(cell)


def _distinct(name: str, cells: pd.Series, options: ReadOptions) -> _Column:
    if cells.dtype == object and (kinds := set(map(type, cells))) > {bool}:
        # True equals 1, so whichever came first would stand for both.
        convert = int if int in kinds else str
        cells = pd.Series([convert(c) if type(c) is bool else c for c in cells], dtype=object)
    codes, uniques = pd.factorize(cells)
    distinct = pd.Series(uniques)
    is_stored = np.zeros(len(distinct), bool)
    if distinct.dtype == object:
        is_stored = np.array([type(cell) in (int, float) for cell in distinct], bool)
    words = tidy(distinct.map(spell).astype("str") if distinct.dtype == object else distinct)
    is_known = (words != "") & ~words.isin(options.missing_words)
    stored = pd.Series(distinct[is_stored & is_known].tolist(), words.index[is_stored & is_known])
    column = _Column(name, codes, words.where(is_known), stored)
    if name not in options.text_columns:
        written = words[is_known & ~is_stored]
        written = written[~_is_blank(written)]
        if stored.empty and dates.are_dotted_months(written):
            return column
        if found := numerals.bare(written, not stored.empty):
            column.numerals, column.is_percent = found
            column.marks = numerals.decimal_marks(column.numerals)
    return column


def _is_blank(words: pd.Series) -> pd.Series:
    return words.isin(MISSING_NUMBERS) | words.str.fullmatch(_BLANK)


@dataclass(eq=False)
class _Reader:
    """``shown`` are the decimal marks that some column can only have."""

    options: ReadOptions
    customary: str | None
    shown: set[str]
    remarks: list[Remark]
    is_quoted: Callable[[str], bool]
    writes_na: bool = False

    def values(self, column: _Column) -> pd.Series:
        words = column.words.dropna()
        if column.name in self.options.text_columns:
            return words
        if (numbers := self._numbers(column)) is not None:
            return numbers
        known = words[~_is_blank(words)]
        if len(known) and known.str.lower().isin(["true", "false"]).all():
            return known.str.lower() == "true"
        if (found := self._dates(column.name, known)) is not None:
            return found
        return self._labels(column.name, words)

    def _remark(self, name: str, text: str) -> None:
        self.remarks.append(Remark(text, name))

    def _numbers(self, column: _Column) -> pd.Series | None:
        written, name = column.numerals, column.name
        if written is None or not column.marks or (mark := self._mark(column, written)) is None:
            return None
        words = column.words.dropna()
        if (
            len(words)
            and written.empty
            and column.stored.empty
            and not words.isin(MISSING_NUMBERS).all()
        ):
            return None
        parts = [numerals.values(written, mark, column.is_percent)] if len(written) else []
        parts += [column.stored] if len(column.stored) else []
        numbers = pd.concat(parts) if parts else pd.Series([], dtype=float)
        if codes := [
            float(w.replace(",", ".")) for w in self.options.missing_words if _is_plain(w)
        ]:
            numbers = numbers[~numbers.isin(codes)]
        if column.is_percent:
            self._remark(name, f"The percentages in {name} were read as shares: 5% is 0.05.")
        if len(dashes := words[words.str.fullmatch(_DASH)]):
            self._remark(
                name,
                f"{dashes.iloc[0]!r} in {name} was read as missing. If it means zero, as in "
                "accounts, write 0 in its place.",
            )
        if len(errors := words[words.str.fullmatch(_ERROR)]):
            self._remark(name, f"The spreadsheet's {errors.iloc[0]} in {name} was read as missing.")
        self._check_levels(name, words, numbers)
        return numbers

    def _mark(self, column: _Column, written: pd.Series) -> str | None:
        name, given = column.name, self.options.decimal_mark
        marked = written[written.str.contains("[.,]")]
        if marked.empty:
            return "."
        example = marked.iloc[0]
        if given is not None and given not in column.marks:
            odd = next(w for w in marked if given not in numerals.decimal_marks(pd.Series([w])))
            text = f"{odd!r} in {name} is no number with the decimal mark {given!r}, so it is text."
            self._remark(name, text)
            return None
        if given is not None or column.shows_mark:
            return given or next(iter(column.marks))
        own = "," if "," in example else "."
        remedy = give("decimal=',' or decimal='.'")
        if len(self.shown) == 1:
            mark = next(iter(self.shown))
        elif self.customary == "." or (own == "." and self.customary is None and not self.shown):
            mark = "."
        else:
            text = (
                f"{example} in {name} may have a decimal mark or a thousands separator, and the "
                f"file does not show which. To settle it, {remedy}."
            )
            self.remarks.append(Remark(text, name, "refusal"))
            return None
        if mark != own and not (self.shown == {mark} and mark == self.customary):
            text = f"The {own!r} of {example} in {name} was read as a thousands separator."
            self._remark(name, f"{text} If it is none, {remedy}.")
        # No format of decimals gives both 1.230 and 999.
        elif mark == own and marked.str.endswith("0").any() and _has_whole(written):
            text = f"The {own!r} of {example} in {name} was read as a decimal mark."
            self._remark(name, f"{text} If it separates thousands, {remedy}.")
        return mark

    def _check_levels(self, name: str, words: pd.Series, numbers: pd.Series) -> None:
        """Codes such as 1.1 and 1.10, or ids that a spreadsheet has rounded."""
        spelt = words[numbers.index].drop_duplicates()
        spelt = spelt[~spelt.str.replace(",", ".").duplicated()]
        own = numbers[spelt.index]
        if len(alike := own[own.duplicated(keep=False)]):
            one, other = spelt[alike.index[alike == alike.iloc[0]][:2]]
            text = (
                f"{one} and {other} in {name} were read as one number, and so as one level. If "
                f"they are different codes, {give(f'text={name!r}')}."
            )
            is_likely = spelt.str.fullmatch("[0-9]+(?:[.][0-9]+)?").all() and alike.iloc[0] % 1
        elif len(rounded := spelt[spelt.str.fullmatch(r"[1-9][.,][0-9]{1,5}E\+[1-9][0-9]")]):
            text = (
                f"{name} has values such as {rounded.iloc[0]}. If they are long ids, a spreadsheet "
                "has rounded them, and different ones are now one level. Export them as text."
            )
            is_likely = len(rounded) == len(spelt)
        else:
            return
        self.remarks.append(Remark(text, name, "codes" if is_likely else "grouping"))

    def _dates(self, name: str, words: pd.Series) -> pd.Series | None:
        readings = dates.readings(words, self.options.dayfirst)
        # The same day and time in every row is the stamp of an export.
        if len(readings) > 1 and not (len(words) == 1 and ":" in words.iloc[0]):
            self.remarks.append(Remark(dates.ambiguity(name, words, readings), name, "order"))
        if len(readings) != 1:
            return None
        found = readings[0]
        if not words.str.contains("[0-9]{4}").all():
            self._remark(
                name,
                f"The years in {name} have two digits, and were read as {found.min().year} to "
                f"{found.max().year}. If that is wrong, save them with four.",
            )
        return found

    def _labels(self, name: str, words: pd.Series) -> pd.Series:
        words = words[~words.isin(MISSING_WORDS)]
        others = words[words != "NA"].drop_duplicates()
        if len(others) == len(words) or others.str.fullmatch("[A-Z]{2}").mean() < 0.5:
            return words[words != "NA"]
        # R puts text in quotes, and a missing value not.
        if len(others) and self.is_quoted(others.iloc[0]) and not self.is_quoted("NA"):
            return words[words != "NA"]
        if (words == "NA").any():
            text = (
                f"'NA' in {name} was read as a code, like Namibia's, because the other values have "
                f"two letters too. If it means missing, {give('na_values=' + repr('NA'))}."
            )
            self.remarks.append(Remark(text, name, "warning" if self.writes_na else "quiet"))
        return words


def _has_whole(written: pd.Series) -> bool:
    return bool(written.str.fullmatch("-?[1-9][0-9]*").any())


def _is_plain(word: str) -> bool:
    return word.removeprefix("-").replace(",", ".").replace(".", "", 1).isdecimal()
