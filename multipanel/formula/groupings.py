"""Reads groupings, which are spelt the same in terms and in options."""

from __future__ import annotations

from functools import lru_cache

from multipanel.formula.spec import Grouping, Pair
from multipanel.formula.tokens import Cursor


def parse_grouping(text: str) -> Grouping:
    """One grouping, such as ``"i:j"`` or ``"pair(i, j):t"``."""
    cursor = Cursor(text)
    grouping = read_grouping(cursor)
    if cursor.token.kind != "end":
        raise cursor.error(f"Expected one grouping, such as 'i:j', but found {cursor.found()}.")
    return grouping


@lru_cache(maxsize=256)
def parse_groupings(text: str) -> tuple[Grouping, ...]:
    """Groupings joined by ``+``, such as ``"i:j + t"``."""
    cursor = Cursor(text)
    groupings = [read_grouping(cursor)]
    while cursor.accept("+"):
        groupings.append(read_grouping(cursor))
    if cursor.token.kind != "end":
        raise cursor.error(
            f"Expected '+' or ':', but found {cursor.found()}. Write 'i:j' for the combinations "
            "of two columns, 'i + j' for two groupings, and backticks around a name with spaces."
        )
    return tuple(dict.fromkeys(groupings))


def read_grouping(cursor: Cursor) -> Grouping:
    factors = [_read_factor(cursor)]
    while cursor.accept(":"):
        factors.append(_read_factor(cursor))
    if cursor.sees("^"):
        caret, left = cursor.advance(), Grouping(tuple(factors))
        right = cursor.token.text if cursor.token.kind == "name" else "t"
        raise cursor.error(f"Columns are combined with ':', not '^'. Write {left}:{right}.", caret)
    return Grouping(tuple(dict.fromkeys(factors)))


def _read_factor(cursor: Cursor) -> str | Pair:
    if not cursor.sees_call("pair"):
        return read_column(cursor)
    opener = cursor.advance()
    cursor.advance()
    first = read_column(cursor)
    cursor.expect(",", "Write pair(i, j).")
    second = read_column(cursor)
    cursor.expect(")", "pair() takes two columns.")
    if first == second:
        raise cursor.error("pair() needs two different columns.", opener, cursor.previous)
    return Pair(first, second)


def read_column(cursor: Cursor) -> str:
    if cursor.sees_call("Q") and cursor.ahead(2).kind == "string" and cursor.sees(")", steps=3):
        name = cursor.ahead(2).text
        if "`" not in name:
            cursor.at += 4
            return name
    if cursor.sees_call():
        advice = (
            "Groupings are categorical already: leave out C()."
            if cursor.token.text == "C"
            else "Compute it as a column of the data first."
        )
        raise cursor.error(f"A grouping is made of columns and pair(), not calls. {advice}")
    if cursor.token.kind not in ("name", "quoted"):
        raise cursor.error(f"Expected the name of a column, but found {cursor.found()}.")
    return cursor.advance().text
