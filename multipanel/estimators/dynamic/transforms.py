"""The equations that are free of the units' effects, one period at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.history import History, rows_by_period

Kind = Literal["fd", "fod", "level"]


@dataclass(frozen=True, eq=False)
class Equations:
    """One period's ``values``, which stand at the sample's ``rows``.

    Differences know their ``previous`` rows, and forward deviations the number of ``later`` ones.
    """

    kind: Kind
    period: int
    rows: Ints
    values: Floats
    previous: Ints | None = None
    later: Ints | None = None

    @property
    def is_level(self) -> bool:
        return self.kind == "level"

    @property
    def origin(self) -> int:
        """The period from which lags count. A forward deviation lacks the error before it."""
        return self.period + (self.kind == "fod")


def transformed(kind: Kind, values: Floats, history: History) -> list[Equations]:
    by_period = rows_by_period(history.periods)
    if kind == "level":
        return [Equations(kind, t, rows, values.take(rows, 0)) for t, rows in by_period.items()]
    found = (_differences if kind == "fd" else _deviations)(values, history, by_period)
    return sorted((part for part in found if len(part.rows)), key=lambda part: part.period)


def positions(units: Ints, among: Ints, n_units: int) -> Ints:
    """Where each of the units stands among some others; -1 if it does not."""
    table = np.full(n_units, -1)
    table[among] = np.arange(len(among))
    return table[units]


def _differences(values: Floats, history: History, rows: dict[int, Ints]) -> Iterator[Equations]:
    for period, now in rows.items():
        if (before := rows.get(period - 1)) is not None:
            found = positions(history.units[now], history.units[before], history.n_units)
            own, previous = now[found >= 0], before[found[found >= 0]]
            changes = values.take(own, 0) - values.take(previous, 0)
            yield Equations("fd", period, own, changes, previous)


def _deviations(values: Floats, history: History, rows: dict[int, Ints]) -> Iterator[Equations]:
    """√(m/(m + 1)) times the gap to the mean of the m later rows (Arellano and Bover, 1995)."""
    totals = np.zeros((history.n_units, values.shape[1]))
    counts = np.zeros(history.n_units, np.int64)
    for period, now in reversed(rows.items()):
        own = now[counts[history.units[now]] > 0]
        later = counts[history.units[own]]
        gaps = values.take(own, 0) - totals[history.units[own]] / later[:, None]
        yield Equations("fod", period, own, gaps * _scale(later)[:, None], later=later)
        totals[history.units[now]] += values.take(now, 0)
        counts[history.units[now]] += 1


def _scale(later: Ints) -> Floats:
    return np.sqrt(later / (later + 1.0))


def error_covariance(first: Equations, second: Equations) -> Floats | float | None:
    """That of a unit's errors in two sets of equations, if those in levels are white noise.

    It goes by the rows of ``first``, and is None where it is zero. Levels must come second, and
    otherwise the later period.
    """
    gap = second.period - first.period
    if first.kind == "fd":
        return ({0: 1.0, -1: -1.0} if second.is_level else {0: 2.0, 1: -1.0}).get(gap)
    if first.later is not None and second.is_level and gap >= 0:
        return _scale(first.later) * (1.0 if gap == 0 else -1.0 / first.later)
    return 1.0 if first is second else None
