"""The time axis: which values of a time column are one period apart."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multipanel.arrays import Ints
from multipanel.data.columns import Labels
from multipanel.data.dates import ambiguity, are_fiscal_years, readings
from multipanel.errors import DataError, OptionError

_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "B": "business day", "D": "day"}
_UNITS |= {"h": "hour", "min": "minute", "s": "second"}
_ALIASES = {word.replace(" ", ""): unit for unit, word in _UNITS.items()}
_ALIASES |= {unit.lower(): unit for unit in _UNITS} | {"a": "Y"}
_ALIASES |= {f"{unit.lower()}{edge}": unit for unit in "YQM" for edge in "se"}


@dataclass(frozen=True, slots=True)
class Period:
    """``length`` calendar units, or, without a unit, that step of a numeric column."""

    length: float
    unit: str | None = None

    def __str__(self) -> str:
        if self.unit is None:
            return f"{self.length:g}"
        return f"{self.length:g} {_UNITS[self.unit]}{'' if self.length == 1 else 's'}"


def read_period(value: object) -> Period | None:
    """The ``period=`` option: a positive number, or text such as ``"Q"`` or ``"5 years"``."""
    if value is None or isinstance(value, Period):
        return value
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and 0 < float(value) < np.inf
    ):
        return Period(float(value))
    if isinstance(value, str) and (match := re.fullmatch(r"([1-9]\d*)? *([a-z ]+)", value.lower())):
        word = match[2].replace(" ", "")
        if unit := _ALIASES.get(word) or _ALIASES.get(word.removesuffix("s")):
            return Period(int(match[1] or 1), unit)
    raise OptionError(
        f"period={value!r} is not a length of time. Give a positive number for a numeric time "
        f"column, or for dates one of {', '.join(_UNITS)}, with a count if needed: '5Y'."
    )


def number_periods(time: Labels, name: str, period: Period | None) -> tuple[Ints, Period]:
    """Each label's number of periods from the first, and the period, inferred if it is None."""
    labels = time.labels
    if labels.dtype.kind not in "fiub" and not time.is_time:
        dates = _parse_dates(labels, name)
        if dates is None and not time.is_ordered:
            raise DataError(
                f"The time column {name!r} holds text, such as {labels[0]!r}, which has no order "
                "in time. Convert it to numbers, dates or an ordered categorical."
            )
        labels = pd.RangeIndex(len(labels)) if dates is None else dates
    used = np.bincount(time.codes + 1, minlength=len(labels) + 1)[1:] > 0
    if not used.any():
        raise DataError(f"The time column {name!r} has no values. Fill it in, or choose another.")
    periods = np.zeros(len(labels), np.int64)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        periods[used], period = _number_dates(labels[used], name, period)
    elif isinstance(labels, pd.TimedeltaIndex):
        periods[used], period = _number_dates(pd.Timestamp(0) + labels[used], name, period)
    else:
        periods[used], period = _number_values(labels[used].to_numpy(), name, period)
    return periods, period


def looks_like_year_and_month(time: Labels) -> bool:
    """Whether numbers such as 201912, 1912, 20194 or 2019.4 stand for a year and a part of it."""
    if time.labels.dtype.kind not in "fiu" or time.labels.empty:
        return False
    values = time.labels.to_numpy(float)
    is_whole = bool(np.all(values == np.rint(values)))
    for base, last in ((10, 4), (100, 12), (100, 53), (10_000, 1231))[: 4 if is_whole else 2]:
        codes = values if is_whole else values * base
        if not np.isfinite(codes).all() or np.abs(codes - np.rint(codes)).max() > 0.05:
            continue
        years, parts = np.divmod(np.rint(codes), base)
        if parts.min() >= 1 and parts.max() <= last and years.min() < years.max():
            turns_year = last == 12 and years.max() < 100 and {1, 12} <= set(parts.tolist())
            if turns_year or (years.min() >= 1800 and years.max() <= 2200):
                return True
    return False


def looks_like_day_numbers(time: Labels) -> bool:
    """Whether numbers are months, quarters or years in days, as spreadsheets count them."""
    if time.labels.dtype.kind not in "iu" or len(time.labels) < 3:
        return False
    values = np.sort(time.labels.to_numpy(np.int64))
    gaps = np.diff(values)
    is_uneven = gaps.min() >= 28 and np.gcd.reduce(gaps) < gaps.min()
    return bool(is_uneven and values[0] > 3_000 and values[-1] < 80_000)


def _parse_dates(labels: pd.Index, name: str) -> pd.Index | None:
    text = pd.Series(labels.astype(str))
    if text.str.fullmatch("[0-9]{1,3}").all():
        return pd.Index(text.astype(int))
    if are_fiscal_years(text):
        return pd.Index(text.str[:4].astype(int))
    if len(both := readings(text)) > 1:
        raise DataError(ambiguity(name, text, both))
    if both:
        return pd.Index(both[0])
    try:
        is_iso = text.str.match(r"\d{4}(-\d\d|$)").all()
        return pd.Index(pd.to_datetime(text, format="ISO8601")) if is_iso else None
    except ValueError:
        return None


def _number_values(values: Ints, name: str, period: Period | None) -> tuple[Ints, Period]:
    if period is not None and period.unit is not None:
        raise OptionError(f"The time column {name!r} is numeric, so give period= as a number.")
    if not np.isfinite(values).all():
        raise DataError(f"The time column {name!r} has infinite values. Remove those rows.")
    if values.dtype.kind != "f" and (period is None or period.length % 1 == 0):
        return _number_ticks(values.astype(np.int64), name, period, None)
    elapsed = values - float(values.min())
    if period is None:
        gaps = np.diff(np.sort(elapsed))
        period = Period(float(elapsed.max() / np.rint(gaps / gaps.min()).sum()) if len(gaps) else 1)
    steps = elapsed / period.length
    if np.abs(steps - np.rint(steps)).max() > 0.02:
        raise _uneven(name, period)
    return np.rint(steps).astype(np.int64), period


def _number_ticks(
    ticks: Ints, name: str, period: Period | None, unit: str | None
) -> tuple[Ints, Period]:
    elapsed = ticks - ticks.min()
    period = period or Period(int(np.gcd.reduce(elapsed)) or 1, unit)
    steps, remainders = np.divmod(elapsed, int(period.length))
    if remainders.any():
        raise _uneven(name, period)
    return steps, period


def _number_dates(dates: pd.Index, name: str, period: Period | None) -> tuple[Ints, Period]:
    if period is not None and period.unit is None:
        raise OptionError(
            f"The time column {name!r} holds dates, so give period= as 'Y', 'M', 'D' or the like."
        )
    if isinstance(dates, pd.PeriodIndex):
        own_unit = _ALIASES.get(dates.freqstr.partition("-")[0].lower())
        if own_unit and (period is None or period.unit == own_unit):
            return _number_ticks(dates.asi8, name, period, own_unit)
        dates = dates.to_timestamp()
    local = dates.tz_localize(None)
    unit = (period and period.unit) or _evident_unit(local.unique(), name)
    if unit == "B":
        days = local.to_numpy().astype("datetime64[D]")
        if not np.is_busday(days).all():
            raise _uneven(name, Period(1, unit))
        return _number_ticks(np.busday_count(days.min(), days), name, period, unit)
    if unit in ("h", "min", "s") and dates.tz is not None:
        local = dates.tz_convert(None)
    return _number_ticks(local.to_period(unit).asi8, name, period, unit)


def _evident_unit(dates: pd.DatetimeIndex, name: str) -> str:
    if dates.normalize().is_unique:
        months = dates.year * 12 + dates.month
        # One date a month at about the same day, as with month ends or last trading days.
        if months.is_unique and dates.day.max() - dates.day.min() <= 6:
            return "Y" if dates.month.nunique() == 1 else "M"
        gaps = np.diff(np.sort(dates.to_numpy().astype("datetime64[D]"))).astype(np.int64)
        skips_weekends = gaps.min() == 1 and gaps.max() > 1 and dates.day_of_week.max() < 5
        if np.gcd.reduce(gaps) == gaps.min() and not skips_weekends:
            return "D"
    elif (dates == dates.floor("s")).all():
        return next(unit for unit in ("h", "min", "s") if (dates == dates.floor(unit)).all())
    raise DataError(
        f"The length of a period is not evident from the dates in {name!r}. Give period=, such as "
        "'M' for months, 'W' for weeks, 'B' for business days or 'D' for days."
    )


def _uneven(name: str, period: Period) -> DataError:
    return DataError(
        f"The values of the time column {name!r} are not whole periods of {period} apart. "
        "Give the length of one period as period=, or number the periods in a new column."
    )
