"""Dates as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import pandas as pd

_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DAY, _TIME = "[0-9]{1,2}", "(?: [0-9]{1,2}:.*)?"
_YEAR = "(?:1[5-9]|2[0-2])[0-9]{2}"
_NAMED = ("%d {} {}", "{} %d {}")


def readings(words: pd.Series, dayfirst: bool | None = None) -> list[pd.Series]:
    """Every different way in which all the words are dates: none, one, or day and month swapped."""
    if words.empty or not re.search("[0-9]", words.iloc[0]) or len(words.iloc[0]) > 40:
        return []
    found: list[pd.Series] = []
    for reading in _candidates(words, dayfirst):
        if reading.notna().all() and not any(map(reading.equals, found)):
            found.append(reading)
    return found


def ambiguity(name: str, words: pd.Series, both: Sequence[pd.Series]) -> str:
    at = (both[0] != both[1]).argmax()
    one, other = (f"{own.iloc[at].day} {own.iloc[at]:%B}" for own in both)
    return (
        f"{words.iloc[at]} in {name} may be {one} or {other}, and no other date shows which. Give "
        "dayfirst=True or dayfirst=False to mp.read (--dayfirst on the command line)."
    )


def _candidates(words: pd.Series, dayfirst: bool | None) -> Iterator[pd.Series]:
    def fit(pattern: str) -> bool:
        first = re.fullmatch(pattern, words.iloc[0])
        return first is not None and bool(words.str.fullmatch(pattern).all())

    if fit(f"{_YEAR}-[0-9]{{2}}-[0-9]{{2}}(?:[ T][0-9].*)?"):
        zones = words.str.replace("^.{10}[^-+Z]*", "", regex=True).unique()
        if len(zones) == 1 or "" not in zones:
            yield pd.to_datetime(words, format="ISO8601", errors="coerce", utc=len(zones) > 1)
    elif fit(f"{_YEAR}[-/.]{_DAY}[-/.]{_DAY}{_TIME}"):
        yield _parse(words, ["%Y %m %d"])
    elif fit(rf"{_DAY}\.{_DAY}\.{_YEAR}{_TIME}") and dayfirst is None:
        yield _parse(words, ["%d %m %Y"])
    elif fit(f"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}{_TIME}"):
        yield from (_parse(words, [f"{order} %Y"]) for order in _orders(dayfirst))
    # With points or dashes, three pairs of digits are as often a code.
    elif fit(
        rf"{_DAY}(?:/{_DAY}/{'' if dayfirst is None else f'|[-.]{_DAY}[-.]'})[0-9]{{2}}{_TIME}"
    ):
        yield from (_parse(words, [f"{order} %y"]) for order in _orders(dayfirst))
    elif fit(f"{_YEAR}(?:[-/]|-?[mM]){_DAY}"):
        if fit(".*[mM].*|.{7}"):
            yield _parse(words.str.lower().str.replace("m", " "), ["%Y %m"]).dt.to_period("M")
    elif fit(f"{_DAY}[-/]{_YEAR}"):
        yield _parse(words, ["%m %Y"]).dt.to_period("M")
    elif fit(f"{_YEAR}[- ]?[qQ][1-4]|[qQ][1-4][-/ ]?{_YEAR}"):
        years = words.str.replace("[-/ ]|[qQ][1-4]", "", regex=True)
        quarters = years + "Q" + words.str.extract("[qQ]([1-4])")[0]
        yield pd.Series(pd.PeriodIndex(quarters, freq="Q"), words.index)
    elif fit(rf"[A-Za-z]{{3,9}}(?:\.?[- ]?{_YEAR}|-[0-9]{{2}})"):
        yield _parse(words, ["%b %Y", "%B %Y", "%b %y"]).dt.to_period("M")
    elif fit(f"[-., 0-9]*[A-Za-z]{{3,9}}[-., 0-9]+{_TIME}"):
        forms = [order.format(m, y) for order in _NAMED for m in ("%b", "%B") for y in ("%Y", "%y")]
        yield _parse(words, forms)


def _orders(dayfirst: bool | None) -> list[str]:
    return ["%d %m"] * (dayfirst is not False) + ["%m %d"] * (dayfirst is not True)


def _parse(words: pd.Series, forms: Sequence[str]) -> pd.Series:
    words = words.str.replace("([A-Za-z]+)", r" \1 ", regex=True)
    words = words.str.replace("[-/., ]+", " ", regex=True).str.strip()
    found = pd.Series(pd.NaT, words.index, "datetime64[us]")
    for form in (day + time for time in _TIMES for day in forms):
        if (left := found.isna()).any():
            found[left] = pd.to_datetime(words[left], format=form, errors="coerce")
    return found
