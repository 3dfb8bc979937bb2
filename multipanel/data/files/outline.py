"""Finds the table in a text file or sheet: its header, and the rows that are not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from multipanel.data.files.cells import MISSING_NUMBERS, is_missing, spell, tidy
from multipanel.data.files.numerals import is_number
from multipanel.data.files.options import ReadOptions
from multipanel.data.files.remarks import Remark, give
from multipanel.errors import DataError, count_of

SAMPLED_ROWS, MOST_ASIDES = 400, 40
_TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|gesamt|insgesamt|итого|合计|合計):?"
)


def find_header(
    rows: Sequence[Sequence[object]], options: ReadOptions, remarks: list[Remark]
) -> int:
    """Its place among the first rows. Titles fill few cells, and group names fewer than it does."""
    words = [[spell(cell).strip() for cell in row] for row in rows]
    filled = [at for at, row in enumerate(words) if any(row) and at >= (options.skiprows or 0)]
    if not filled:
        raise DataError("The file holds no table. Check the export that made it, and skiprows=.")
    if options.skiprows is not None:
        return filled[0]
    top, filled = filled[0], _past_preamble(words, filled)
    counts = Counter(k for at in filled for k, word in enumerate(words[at]) if word)
    # The first column is left out, because a column of row names has no name itself.
    _, *used = sorted(k for k, count in counts.items() if count > 1 or len(filled) == 1) or [0]
    fill = {at: sum(bool(word) for k, word in enumerate(words[at]) if k in used) for at in filled}
    header = next((at for at in filled if 2 * fill[at] >= len(used)), filled[0])
    for at in [at for at in filled if at > header][:MOST_ASIDES]:
        if fill[at] > fill[header]:
            is_data = any(is_number(word) or (word and is_missing(word)) for word in words[at])
            if is_data or not any(is_number(word) for row in words[at:] for word in row):
                break
            header = at
    numbers = [word for word in words[header] if is_number(word)]
    is_measured = any(re.search("[.,]", word) for word in numbers)
    if is_measured and 2 * len(numbers) >= sum(map(bool, words[header])):
        raise DataError(
            f"Row {header + 1} holds numbers, such as {numbers[0]}, where the names should "
            f"be. Add a row of names, or {give('skiprows=')}, the number of rows above them."
        )
    steps = np.diff([int(word) for word in numbers if word.isdecimal()])
    below = words[header + 1] if header + 1 < len(words) else []
    is_alike = list(map(is_number, words[header])) == list(map(is_number, below))
    # Years and numbered places, which do name columns, run in order.
    if is_alike and (steps > 0).any() and (steps < 0).any() and words[header][0]:
        text = f"Row {header + 1} looks like data, and was taken as the names."
        remarks.append(Remark(f"{text} If the file has none, add a row of names."))
    if header > top:
        text = f"The columns' names were taken from row {header + 1}, and the rows above left out."
        remarks.append(Remark(text, weight="quiet"))
    return header


def _past_preamble(words: Sequence[Sequence[str]], filled: list[int]) -> list[int]:
    """Without comments, or lines such as ``Unit:, EUR`` that an empty row parts from the header."""
    for place, at in enumerate(filled[: min(MOST_ASIDES, len(filled) - 1)]):
        above = [list(filter(None, words[own])) for own in filled[:place]]
        if not above or not _are_names(words[at]) or words[at][0].startswith("#"):
            continue
        is_parted = at > filled[place - 1] + 1 and len(above) > 1
        is_brief = all(len(row) <= 2 and not any(map(is_number, row)) for row in above)
        is_comment = all(row[0].startswith("#") for row in above)
        has_data = any(map(is_number, words[filled[place + 1]]))
        if has_data and (is_comment or (is_parted and is_brief)):
            return filled[place:]
    return filled


def _are_names(row: Sequence[str]) -> bool:
    words = list(filter(None, row))
    numbers = list(filter(is_number, words))
    are_years = len(numbers) > 1 and all(re.fullmatch("(19|20)[0-9]{2}", word) for word in numbers)
    return len(words) > 1 and not any(map(is_missing, words)) and (are_years or not numbers)


def column_names(header: Sequence[object], width: int) -> list[str]:
    cells = [*map(spell, header), *[""] * (width - len(header))]
    words = tidy(pd.Series(cells, dtype="str")).str.replace(r"\s*[\r\n]\s*", " ", regex=True)
    if len(twice := words[(words != "") & words.duplicated()]):
        raise DataError(
            f"The file has several columns called {twice.iloc[0]!r}. Rename all but one, or, if "
            f"that row is not the header, {give('skiprows=')}."
        )
    return [name or f"Unnamed: {at}" for at, name in enumerate(words)]


def trim(table: pd.DataFrame, options: ReadOptions, remarks: list[Remark]) -> pd.DataFrame:
    """Without empty rows, unnamed empty columns, repeated headers, units, footnotes and totals."""
    unnamed = [name for name in table if name.startswith("Unnamed: ")]
    table = table.drop(columns=[name for name in unnamed if _equals(table[name], "").all()])
    table = table.drop(index=_rows_like(table, [""] * table.shape[1]))
    names = ["" if name in unnamed else name for name in table]
    if table.shape[1] > 1 and len(again := _rows_like(table, names)):
        text = f"Left out {count_of(len(again), 'row')} with the header again."
        table = table.drop(index=again)
        remarks.append(Remark(text, weight="quiet"))
    if options.skiprows is None and _has_units(table):
        text = f"The row below the header, {_shown(table.iloc[0])}, holds no numbers"
        remarks.append(Remark(f"{text}, and was left out. To keep it, {give('skiprows=')}."))
        table = table.iloc[1:]
    if options.skipfooter is not None:
        return table.iloc[: max(len(table) - options.skipfooter, 0)]
    if n_asides := sum(1 for _ in _footer(table)):
        remarks.append(
            Remark(
                f"Left out {count_of(n_asides, 'row')} of totals or footnotes at the end, from "
                f"{_shown(table.iloc[-n_asides])}. To keep all rows, {give('skipfooter=0')}."
            )
        )
    return table.iloc[: len(table) - n_asides]


def check_sums(table: pd.DataFrame) -> Iterator[Remark]:
    """A row of totals that does not call itself one."""
    for name, column in table.select_dtypes("number").items() if len(table) > 5 else ():
        values = column.to_numpy(float, na_value=np.nan)
        last, above = values[-1], values[:-1][np.isfinite(values[:-1])]
        # Small counts add up by chance.
        stands_out = abs(last) > max(2 * np.abs(above).max(initial=0), 20)
        if stands_out and np.isclose(above.sum(), last, rtol=1e-6, atol=0):
            yield Remark(
                f"The last value of {name} is the sum of all the others. If that row is a total, "
                f"{give('skipfooter=1')}.",
                name,
            )


def _equals(cells: pd.Series, word: str) -> pd.Series:
    if cells.dtype == float:
        return cells.isna() & (word == "")
    words = cells.map(spell).astype("str") if cells.dtype == object else cells.fillna("")
    return words.str.strip() == word


def _rows_like(table: pd.DataFrame, words: Sequence[str]) -> pd.Index:
    for name, word in zip(table, words, strict=True):
        table = table[_equals(table[name], word)]
    return table.index


def _words(row: pd.Series) -> list[str]:
    return [spell(cell).strip() for cell in row]


def _shown(row: pd.Series) -> str:
    return repr(", ".join(filter(None, _words(row)))[:50])


def _has_units(table: pd.DataFrame) -> bool:
    if len(table) < 3 or any(map(is_number, first := _words(table.iloc[0]))):
        return False
    below = (list(filter(None, _words(table[name].iloc[1:20]))) for name in table)
    is_numeric = [2 * sum(map(is_number, words)) > len(words) for words in below]
    units = [word for word, numeric in zip(first, is_numeric, strict=True) if numeric]
    # A dash or ".." is a unit only where the row has no other value.
    is_bare = all(map(is_missing, first)) or not all(map(is_missing, units))
    return is_bare and sum(word not in MISSING_NUMBERS for word in units) > 1


def _footer(table: pd.DataFrame) -> Iterator[int]:
    if table.shape[1] < 2:
        return
    for at in range(len(table) - 1, max(len(table) - 1 - MOST_ASIDES, 0), -1):
        words = _words(table.iloc[at])
        filled = [(k, word) for k, word in enumerate(words) if word]
        k, word = filled[0]
        is_note = len(filled) == 1 and not is_number(word) and re.search(r"[ :]|^[#*`\x1a]", word)
        is_note = is_note or (k == 0 and re.match(r"(?i)# |(sources?|notes?) ?:", word))
        totals = [(k, word) for k, word in filled if _TOTAL.fullmatch(word)]
        k, word = totals[0] if totals else filled[0]
        # A word that other rows have too is a level of its column.
        if not (is_note or totals) or _equals(table.iloc[:at, k], word).any():
            return
        yield at
