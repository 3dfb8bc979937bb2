"""Units and time: which row lies some periods before another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from multipanel.arrays import Ints
from multipanel.data.calendar import Period, read_period
from multipanel.data.keys import key_of_column
from multipanel.data.source import Source
from multipanel.data.weights import Named
from multipanel.errors import OptionError
from multipanel.formula import Grouping
from multipanel.kernels.operations import is_nested, table_limit


@dataclass(frozen=True, slots=True)
class PanelIndex:
    """The columns that name the unit and the time. Either may be absent."""

    unit: Grouping | None = None
    time: str | None = None
    period: Period | None = None
    spatial: Named = field(default=(), compare=False)
    """The spatial weights by name, which say what lies next to a unit."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(self.unit.columns if self.unit else ()), *((self.time,) if self.time else ()))

    def require_time(self, user: str) -> str:
        if self.time is None:
            raise OptionError(
                f"{user} needs to know the unit and the time. Pass index=['i', 't'], with the "
                "time column last."
            )
        return self.time


def read_index(
    source: Source, index: Sequence[str] | str | None, time: str | bool | None, period: object
) -> PanelIndex:
    """The ``index=``, ``time=`` and ``period=`` options."""
    names = [index] if isinstance(index, str) else source.default_index if index is None else index
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise OptionError("index= takes a list of column names, such as ['i', 'j', 't'].")
    if len(set(names)) < len(names):
        raise OptionError(f"index={list(names)!r} names a column twice. Name each once.")
    if not (time is None or time is False or isinstance(time, str)):
        raise OptionError("time= takes the name of a column, or False for a panel without time.")
    time_name = names[-1] if time is None and len(names) else time or None
    for name in [*names, *([time_name] if time_name else [])]:
        source.require(name)
    unit = tuple(name for name in names if name != time_name)
    if time_name and len(unit) == len(names) > 1 and _follows_time(source, names[-1], time_name):
        unit = unit[:-1]
    return PanelIndex(Grouping(unit) if unit else None, time_name, read_period(period))


def _follows_time(source: Source, name: str, time: str) -> bool:
    """Whether a column is the same for all rows of one time, and so is itself a measure of time."""
    own, times = (key_of_column(source.column(column), column) for column in (name, time))
    known = (own.codes >= 0) & (times.codes >= 0)
    return is_nested(times.codes[known], max(times.span, own.span), own.codes[known], own.span)


class Timeline:
    """Finds rows by unit and period. A negative unit or period marks a row that has none."""

    def __init__(self, units: Ints, periods: Ints) -> None:
        self._known = np.flatnonzero((units >= 0) & (periods >= 0))
        self._n_rows = len(units)
        self._units = units[self._known].astype(np.int64)
        self._position, self._periods = pd.factorize(periods[self._known])
        cells = self._units * len(self._periods) + self._position
        n_cells = int(cells.max(initial=0)) + len(self._periods) + 1
        self._hashed = pd.Index(cells) if n_cells > 2 * table_limit(len(units)) else None
        if self._hashed is None:
            self._row_of_cell = np.full(n_cells, -1, np.int32)
            self._row_of_cell[cells] = self._known
            repeated = self._row_of_cell[cells] != self._known
        else:
            repeated = self._hashed.duplicated()
        self.duplicate = int(self._known[repeated.argmax()]) if repeated.any() else None
        """A row whose unit and period another row has too."""

    def earlier(self, steps: int) -> Ints:
        """For each row, the row of its unit ``steps`` periods before; -1 if there is none."""
        position = pd.Index(self._periods).get_indexer(self._periods - steps)[self._position]
        cells = self._units * len(self._periods) + position
        if self._hashed is None:
            found = self._row_of_cell[cells]
        else:
            found = np.append(self._known, -1)[self._hashed.get_indexer(cells)]
        rows = np.full(self._n_rows, -1, np.int64)
        rows[self._known] = np.where(position >= 0, found, -1)
        return rows
