"""Dates as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DAY, _TIME = "[0-9]{1,2}", "(?: [0-9]{1,2}:.*)?"
_YEAR = "(?:1[5-9]|2[0-2])[0-9]{2}"
_NAMED = ("%d {} {}", "{} %d {}")
_WEEKDAY = "(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*"
_RESPELT = {
    f"^{_WEEKDAY},? ": "",
    r"\bSept\b": "Sep",
    " ?(?:UTC|GMT)$": "Z",
    r"^([0-9]{2}[A-Za-z]{3}[0-9]{2,4}):": r"\1 ",
    r"^([0-9]+)\. ([0-9]+)\. ([0-9]+)\.?": r"\1.\2.\3",
    "^([0-9]{4})[年년] ?([0-9]+)[月월] ?([0-9]+)[日일]": r"\1/\2/\3",
    "^([0-9]{4})[- ]([A-Za-z]{3,9})$": r"\2 \1",
}
MOST_SPELLINGS = 8


def readings(words: pd.Series, dayfirst: bool | None = None) -> list[pd.Series]:
    """Every different way in which all the words are dates: none, one, or day and month swapped."""
    if words.empty or not re.search("[0-9]", words.iloc[0]) or len(words.iloc[0]) > 40:
        return []
    if found := _whole(_candidates(words, dayfirst)):
        return found
    if not _whole(_candidates(_respelt(words.iloc[:1]), dayfirst)):
        return []
    words = _respelt(words)
    return _whole(_candidates(words, dayfirst)) or _whole(_mixed(words, dayfirst))


def are_dotted_months(words: pd.Series) -> bool:
    """10.2020 is also a number, but no measurement has a year for its decimals in every row."""
    pattern = r"(?:0?[1-9]|1[0-2])\.(?:19|20)[0-9]{2}"
    if len(words) < 3 or not re.fullmatch(pattern, words.iloc[0]):
        return False
    return bool(words.str.fullmatch(pattern).all() and words.str[:-5].nunique() > 2)


def are_fiscal_years(words: pd.Series) -> bool:
    """Such as 2009-10 and 2010-11, which are not October and November."""
    if len(words) < 2 or not words.str.fullmatch(f"{_YEAR}[-/](?:[0-9]{{2}}){{1,2}}").all():
        return False
    return bool(((words.str[:4].astype(int) + 1) % 100 == words.str[-2:].astype(int)).all())


def _respelt(words: pd.Series) -> pd.Series:
    for pattern, plain in _RESPELT.items():
        words = words.str.replace(pattern, plain, regex=True)
    return words


def _whole(candidates: Iterable[pd.Series]) -> list[pd.Series]:
    found: list[pd.Series] = []
    for reading in candidates:
        if reading.notna().all() and not any(map(reading.equals, found)):
            found.append(reading)
    return found


def _mixed(words: pd.Series, dayfirst: bool | None) -> Iterator[pd.Series]:
    """Several spellings in one column, as files that were joined have."""
    shapes = words.str.replace("[A-Za-z]+", "a", regex=True)
    shapes = shapes.str.replace("[0-9]{4}", "Y", regex=True).str.replace("[0-9]+", "d", regex=True)
    if not 1 < shapes.nunique() <= MOST_SPELLINGS:
        return
    parts = {shape: _whole(_candidates(own, dayfirst)) for shape, own in words.groupby(shapes)}
    if not all(parts.values()):
        return
    if len({own[0].dtype for own in parts.values()}) > 1:
        return
    # A spreadsheet of another country swaps day and month where it can, and leaves the rest text.
    if "Y-d-d" in parts and (parts["Y-d-d"][0].dt.day <= 12).all():
        others = (own[0] for shape, own in parts.items() if shape != "Y-d-d")
        if all((own.dt.day > 12).all() for own in others):
            return
    for at in (0, -1):
        yield pd.concat([own[at] for own in parts.values()]).reindex(words.index)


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
        if fit(".*[mM].*") or (fit(".{7}") and not are_fiscal_years(words)):
            yield _parse(words.str.lower().str.replace("m", " "), ["%Y %m"]).dt.to_period("M")
    elif fit(f"{_DAY}[-/]{_YEAR}") or are_dotted_months(words):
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
