"""How the rows of a panel lie in the cells of its index."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from multipanel.arrays import Ints, Mask
from multipanel.data.calendar import Period
from multipanel.data.columns import Labels, as_labels
from multipanel.data.keys import share_labels
from multipanel.data.layout import Factor, Layout
from multipanel.data.workspace import Workspace
from multipanel.effects.normalise import connected_components
from multipanel.errors import MultipanelError, Note
from multipanel.estimators.problem import term_of
from multipanel.explore.structures import groupings_of
from multipanel.formula import Grouping, Pair


@dataclass(frozen=True, eq=False)
class Gaps:
    """Periods that units lack between their first and their last."""

    n_periods: int
    n_units: int
    period: Period


@dataclass(frozen=True, eq=False)
class Shape:
    """``layout`` has the rows whose index is known."""

    workspace: Workspace
    layout: Layout
    names: tuple[str, ...]

    def factor(self, grouping: Grouping) -> Factor:
        if grouping not in self.layout.factors:
            self.layout.factors[grouping] = self.layout.factor_of(self.workspace.key(grouping))
        return self.layout.factors[grouping]

    @cached_property
    def source_rows(self) -> Ints:
        return self.layout.source_rows()

    @property
    def cells(self) -> Factor:
        return self.factor(Grouping(self.names))

    def levels(self) -> pd.DataFrame:
        rows = {}
        for grouping in groupings_of(self.names):
            counts = self.factor(grouping).counts
            rows[grouping.name] = {
                "levels": len(counts),
                "filled": len(counts) / self._possible(grouping),
                "min_rows": int(counts.min()),
                "median_rows": float(np.median(counts)),
                "max_rows": int(counts.max()),
                "singletons": int(np.count_nonzero(counts == 1)),
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("grouping")

    def _possible(self, grouping: Grouping) -> int:
        """Where places never flow to themselves, those cells do not count."""
        sizes = {name: self.factor(Grouping((name,))).n_levels for name in grouping.columns}
        if self.self_flows == 0 and set(self.names[:2]) <= set(sizes):
            first, second = (self._labels(name).labels for name in self.names[:2])
            pairs = sizes.pop(self.names[0]) * sizes.pop(self.names[1])
            return (pairs - int(first.isin(second).sum())) * math.prod(sizes.values())
        return math.prod(sizes.values())

    def _labels(self, name: str) -> Labels:
        factor = self.factor(Grouping((name,)))
        return Labels(factor.codes, factor.levels.labels())

    @cached_property
    def self_flows(self) -> int | None:
        """None unless the first two columns, neither of them the time, share most labels."""
        if len(self.names) < 2 or self.workspace.index.time in self.names[:2]:
            return None
        first, second = map(self._labels, self.names[:2])
        origins, destinations, labels = share_labels(first, second)
        if 2 * (len(first.labels) + len(second.labels) - len(labels)) < len(labels):
            return None
        return int(np.count_nonzero(origins == destinations))

    def gaps(self) -> Gaps | Note | None:
        index = self.workspace.index
        if index.time is None or index.unit is None:
            return None
        try:
            periods, period = self.workspace.periods("mp.describe")
        except MultipanelError as error:
            return Note(f"Gaps were not counted. {error}", True)
        units, own = self.factor(index.unit), periods[self.source_rows]
        seen = pd.Series(own).groupby(units.codes).agg(["min", "max", "nunique"])
        lacking = seen["max"] - seen["min"] + 1 - seen["nunique"]
        return Gaps(int(lacking.sum()), int((lacking > 0).sum()), period)

    def components(self) -> pd.DataFrame:
        """Levels of two columns are joined if they share a row."""
        rows = {}
        for pair in itertools.combinations(self.names, 2):
            terms = [term_of(self.factor(Grouping((name,)))) for name in pair]
            sizes = np.bincount(connected_components(terms)[0], terms[0].counts)
            rows[" and ".join(pair)] = len(sizes), float(sizes.max() / sizes.sum())
        return pd.DataFrame(
            rows.values(), pd.Index(rows, name="columns"), ["components", "largest"]
        )

    def notes(self) -> Iterator[Note]:
        if (is_repeated := self.cells.counts > 1).any():
            label = self.cells.levels.labels()[int(is_repeated.argmax())]
            parts = label if len(self.names) > 1 else (label,)
            cell = ", ".join(f"{n}={part}" for n, part in zip(self.names, parts, strict=True))
            yield Note(
                f"Several rows have {cell}. Lags and rev() need one row for each cell.", True
            )


def varies_over(shape: Shape, name: str) -> tuple[str, Mask]:
    """The least groupings that determine a column, and the rows that know it."""
    column = shape.workspace.column(name)
    rows = shape.source_rows
    values: np.ndarray
    if isinstance(column, Labels) or column.values.dtype.kind != "f":
        values = as_labels(column).codes[rows]
        is_known, slack = values >= 0, 0.0
    else:
        values = column.floats()[rows]
        is_known = np.isfinite(values)
        # Values that were computed row by row may differ in their last digits.
        slack = 1e-9 * float(values[is_known].std()) if is_known.any() else 0.0
    if not is_known.any():
        return "", is_known
    values = values[is_known]
    if values.max() == values.min():
        return "nothing", is_known
    candidates = groupings_of(shape.names)
    if shape.self_flows is not None:
        candidates.insert(len(shape.names), Grouping((Pair(*shape.names[:2]),)))
    found: list[Grouping] = []
    for grouping in (g for g in candidates if not any(map(g.refines, found))):
        factor = shape.factor(grouping)
        codes, typical = factor.codes[is_known], np.zeros(factor.n_levels, values.dtype)
        typical[codes] = values
        if np.abs(values - typical[codes]).max() <= slack:
            found.append(grouping)
    return " or ".join(grouping.name for grouping in found) or "rows", is_known
