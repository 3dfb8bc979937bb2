"""Samples made of some clusters of another sample, for bootstraps and jackknives."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Ints
from multipanel.data.calendar import Period
from multipanel.data.keys import Leaf
from multipanel.data.layout import Factor, Layout, Levels
from multipanel.data.sample import Sample
from multipanel.errors import UnsupportedError
from multipanel.formula import Grouping
from multipanel.kernels import operations


class Resampler:
    """Rows keep their columns as the sample has them, lags and fitted transformations included."""

    def __init__(self, sample: Sample, clusters: Factor) -> None:
        self.sample, self.clusters = sample, clusters
        self._rows = np.argsort(clusters.codes, kind="stable")
        self._ends = np.cumsum(clusters.counts)
        self._is_nested: dict[Grouping, bool] = {}

    def take(self, chosen: Ints) -> Sample:
        """The sample of these clusters. Each copy of one has its own levels of what lies inside."""
        sample, (rows, copies) = self.sample, self.rows_of(chosen)
        layout = Layout(
            np.arange(len(rows), dtype=np.int32), len(rows), 0, pd.RangeIndex(len(rows))
        )
        layout.weights = None if sample.weights is None else sample.weights[rows]
        for effect in sample.spec.effects:
            layout.factors[effect.grouping] = self.factor(effect.grouping, rows, copies)
        effects = tuple(
            replace(recipe, levels=layout.factors[recipe.effect.grouping].levels)
            for recipe in sample.recipe.effects
        )
        parts = {field.name: _take(getattr(sample, field.name), rows) for field in _ROW_FIELDS}
        parts.update(
            recipe=replace(sample.recipe, effects=effects),
            layout=layout,
            precision=sample.precision,
            source=None,
        )
        return _Resampled(**parts, origin=self, rows=rows, copies=copies)

    def rows_of(self, chosen: Ints) -> tuple[Ints, Codes]:
        """The rows of these clusters in turn, and each row's position in ``chosen``."""
        counts = self.clusters.counts[chosen]
        copies = np.arange(len(chosen), dtype=np.int32).repeat(counts)
        rows = self._rows[np.arange(len(copies)) + (self._ends[chosen] - np.cumsum(counts))[copies]]
        return rows, copies

    def holds(self, grouping: Grouping) -> bool:
        """Whether each level lies inside one cluster."""
        if grouping not in self._is_nested:
            factor, clusters = self.sample.factor(grouping), self.clusters
            self._is_nested[grouping] = operations.is_nested(
                factor.codes, factor.n_levels, clusters.codes, clusters.n_levels
            )
        return self._is_nested[grouping]

    def factor(self, grouping: Grouping, rows: Ints, copies: Codes) -> Factor:
        whole = self.sample.factor(grouping)
        keys = whole.codes[rows].astype(np.int64)
        if not self.holds(grouping):
            codes, used = operations.number_values(keys)
            levels = Levels(whole.levels.keys[used], whole.levels.decoder)
            return Factor(codes, np.bincount(codes), levels)
        codes, used = operations.number_values(keys + copies.astype(np.int64) * whole.n_levels)
        levels = Levels(np.arange(len(used)), Leaf(f"resampled {grouping.name}", 0))
        return Factor(codes, np.bincount(codes), levels, bool(np.all(codes[1:] >= codes[:-1])))


_ROW_FIELDS = [field for field in fields(Sample) if field.name != "precision"]


def _take(value: Any, rows: Ints) -> Any:
    if isinstance(value, tuple):
        return tuple(_take(part, rows) for part in value)
    return value.take(rows, axis=0) if isinstance(value, np.ndarray) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class _Resampled(Sample):
    origin: Resampler
    rows: Ints
    copies: Codes

    def knows(self, grouping: Grouping) -> bool:
        if grouping not in self.layout.factors:
            self.layout.factors[grouping] = self.origin.factor(grouping, self.rows, self.copies)
        return True

    def periods(self, user: str, time: Any = None) -> tuple[Ints, Period]:
        unit = self.index.unit
        if unit is None or not self.origin.holds(unit):
            raise UnsupportedError(
                f"{user} follows units over time, which resampling these clusters would cut apart. "
                "Cluster on whole units, or use the wild bootstrap or CR3 without refits."
            )
        periods, period = self.origin.sample.periods(user, time)
        return periods[self.rows], period
