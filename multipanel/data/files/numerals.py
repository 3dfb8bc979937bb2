"""Numbers as people write them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
    | {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789+-.,%"}
)
_CURRENCY = "[$€£¥₹₩]"
_SPECIAL = r"(?i:[-+]?inf(?:inity)?)"
_ROUGH = (
    rf"[-+(]?{_CURRENCY}? ?[-+(]?[.,]?[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)? ?(?:%|{_CURRENCY})?[-)]?"
)
_NUMBER = re.compile(f"{_ROUGH}|{_SPECIAL}")


def is_number(cell: object) -> bool:
    """Whether a cell looks like a number under any convention."""
    if isinstance(cell, str):
        return _NUMBER.fullmatch(" ".join(cell.translate(_PLAIN).split())) is not None
    return isinstance(cell, int | float) and cell == cell


def bare(words: pd.Series, has_others: bool) -> tuple[pd.Series, bool] | None:
    """Without currency and with the sign in front, and whether they are percentages.

    None unless all are numbers of one unit, and none is a code such as 007. ``has_others`` says
    that the column also has cells that are stored as numbers.
    """
    if words.empty:
        return words, False
    if not is_number(words.iloc[0]) or not is_number(words.iloc[-1]):
        return None
    words = words.str.translate(_PLAIN) if not words.str.isascii().all() else words
    if not words.str.fullmatch(_NUMBER.pattern).all():
        return None
    is_percent = words.str.contains("%", regex=False)
    if is_percent.any() != is_percent.all():
        return None
    if words[words.str.contains(_CURRENCY)].str.extract(f"({_CURRENCY})")[0].nunique() > 1:
        return None
    words = words.str.replace(f" ?(?:%|{_CURRENCY}) ?", "", regex=True)
    # Labels such as "(1)" and "10-" are not negative numbers, which a column never holds alone.
    is_accounting = words.str.fullmatch(r"\([^-+]+\)|[^-+(]+-")
    if (has_others or not is_accounting.all()) and not words.str.startswith("-").any():
        words = words.mask(is_accounting, "-" + words.str.strip("()- "))
    is_code = words.str.contains(r"^0[0-9]|^[0-9]{19,}$|^[0-9]{2,}E[0-9]+$")
    return None if is_code.any() else (words, bool(is_percent.any()))


def decimal_marks(words: pd.Series) -> set[str]:
    """The decimal marks under which all of these are numbers."""
    return {mark for mark in ".," if words.str.fullmatch(_pattern(mark)).all()}


def _pattern(mark: str) -> str:
    point, other = (r"\.", ",") if mark == "." else (",", r"\.")
    groups = [f"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+" for gap in (other, " ", "'")]
    lakhs = ["[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] if mark == "." else []
    whole = "|".join(["[0-9]+", *groups, *lakhs])
    return f"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|{_SPECIAL}"


def values(words: pd.Series, mark: str, is_percent: bool) -> pd.Series:
    """Whole numbers stay integers, so that long ids stay distinct."""
    words = words.str.replace("[ '.]" if mark == "," else "[ ',]", "", regex=True)
    words = words.str.replace(",", ".", regex=False)
    if is_percent:
        return words.astype(object).astype(float) / 100
    whole = words.str.replace(r"\.0*$", "", regex=True)
    is_long = whole.str.len().max() > 15
    if (whole if is_long else words).str.fullmatch("[-+]?[0-9]{1,18}").all():
        return whole.astype(object).astype(np.int64)
    return words.astype(object).astype(float)
