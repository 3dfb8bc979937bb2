"""Columns, keys and layouts of one data set, each computed once while models are being built."""

from __future__ import annotations

from collections.abc import Collection
from functools import reduce

import numpy as np

from multipanel.arrays import Ints, Mask
from multipanel.data import keys
from multipanel.data.calendar import (
    Period,
    looks_like_day_numbers,
    looks_like_year_and_month,
    number_periods,
)
from multipanel.data.columns import Column, Labels, as_labels
from multipanel.data.flows import flow_columns
from multipanel.data.keys import Key
from multipanel.data.layout import Layout
from multipanel.data.links import Placement
from multipanel.data.lookalikes import lookalikes
from multipanel.data.panel import PanelIndex, Timeline
from multipanel.data.source import Source
from multipanel.data.weights import Weights, find_weights
from multipanel.errors import DataError, Note
from multipanel.formula import Grouping, Pair
from multipanel.kernels import operations


class Workspace:
    """It holds arrays as long as the data, so nothing keeps one after the samples are built."""

    def __init__(self, source: Source, index: PanelIndex, is_shared: bool = False) -> None:
        self._is_shared = is_shared
        self.source = source
        self.index = index
        self.layouts: list[tuple[object, Layout]] = []
        self._columns: dict[str, Column] = {}
        self._keys: dict[str, Key] = {}
        self._periods: tuple[Ints, Period] | None = None
        self._timeline: Timeline | None = None
        self._reverse: Ints | None = None
        self.placements: dict[Weights, Placement] = {}
        self.scope: Mask | None = None
        """The rows whose labels the spatial weights must have, if not all."""

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self.source.column(name)
        return self._columns[name]

    def notes(self, used: Collection[object], grouped_by: Collection[str]) -> list[Note]:
        """What is doubtful about the columns that a model has read."""
        names = [name for name in self._columns if name in used or name in grouped_by]
        notes = self.source.notes(names, grouped_by)
        for name in names:
            if isinstance(column := self._columns[name], Labels):
                notes += lookalikes(name, column.used_labels())
        return notes

    def key(self, grouping: Grouping) -> Key:
        return reduce(keys.merge, map(self._key_of_factor, grouping.factors))

    def release_keys(self) -> None:
        """Free the columns' keys before the sample's arrays are made, unless more models follow."""
        if not self._is_shared:
            self._keys.clear()

    def _key_of_factor(self, factor: str | Pair) -> Key:
        spelling = str(Grouping((factor,)))
        if spelling not in self._keys:
            if isinstance(factor, Pair):
                names = (factor.first, factor.second)
                self._keys[spelling] = keys.key_of_pair(
                    self.column(names[0]), self.column(names[1]), names
                )
            else:
                self._keys[spelling] = keys.key_of_column(self.column(factor), factor)
        return self._keys[spelling]

    def periods(self, user: str) -> tuple[Ints, Period]:
        """Each row's period, -1 if missing, and a period's length. Dropped rows count too."""
        if self._periods is None:
            name = self.index.require_time(user)
            time = as_labels(self.column(name))
            if self.index.period is None and looks_like_year_and_month(time):
                raise DataError(
                    f"The time column {name!r} has values such as {time.labels[0]}, which look "
                    "like dates written as numbers, so no step would cross a new year. Convert it "
                    "to dates, or give period= if these are plain numbers."
                )
            if self.index.period is None and looks_like_day_numbers(time):
                raise DataError(
                    f"The time column {name!r} has values such as {time.labels[0]}, which look "
                    "like a spreadsheet's serial numbers of days, so a period would be one day. "
                    "Save it as dates, or give period=1 if these are plain numbers."
                )
            by_label, period = number_periods(time, name, self.index.period)
            self._periods = np.append(by_label, -1)[time.codes], period
        return self._periods

    def timeline(self, user: str) -> Timeline:
        if self._timeline is None:
            periods, _ = self.periods(user)
            unit = self.index.unit
            timeline = Timeline(
                np.zeros_like(periods) if unit is None else self.key(unit).codes, periods
            )
            if timeline.duplicate is not None:
                raise self.duplicate_error(timeline.duplicate, user)
            self._timeline = timeline
        return self._timeline

    def reverse_rows(self) -> Ints:
        """For each row, the one with the first two columns of the index swapped; -1 if none."""
        if self._reverse is None:
            names, n_rows = flow_columns(self.index, "rev()"), self.source.n_rows
            i, j, labels = keys.share_labels(*(as_labels(self.column(n)) for n in names[:2]))
            # The flows and their reverses are coded as one column of twice the length.
            cells, span = np.append(i, j), max(len(labels), 1)
            others = (self.key(Grouping((name,))) for name in names[2:])
            parts = [(np.append(j, i), span), *((np.tile(k.codes, 2), k.span) for k in others)]
            for codes, size in parts:
                cells, occurring = operations.merge_keys(cells, span, codes, size)
                span = span * size if occurring is None else max(len(occurring), 1)
            known = np.flatnonzero(cells[:n_rows] >= 0)
            row_of_cell = np.full(span + 1, -1, np.int32)
            row_of_cell[cells[known]] = known
            if (repeated := row_of_cell[cells[known]] != known).any():
                cell = self.key(Grouping(tuple(names))).describe(int(known[repeated.argmax()]))
                raise DataError(
                    f"rev() needs one row for each flow, but several rows have {cell}. Add the "
                    "columns that tell them apart to index=, or remove the duplicates."
                )
            self._reverse = row_of_cell[cells[n_rows:]]
        return self._reverse

    def placement(self, name: str | None) -> Placement:
        """The rows' places among the spatial weights of this name."""
        weights = find_weights(self.index.spatial, name)
        if weights not in self.placements:
            self.placements[weights] = Placement(weights, self)
        self.placements[weights].require_known(self.scope)
        return self.placements[weights]

    def duplicate_error(self, row: int, user: str) -> DataError:
        unit, time = self.index.unit, self.index.require_time(user)
        cell = self.key(Grouping((*(unit.factors if unit else ()), time))).describe(row)
        return DataError(
            f"{user} needs one row for each unit and period, but several rows have {cell}. "
            "Add the columns that tell them apart to index=, or remove the duplicates."
        )
