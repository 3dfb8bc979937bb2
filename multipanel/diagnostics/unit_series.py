"""A result's residuals, or a column, as one series for each unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multipanel.api import model
from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.sample import Sample
from multipanel.data.source import Source
from multipanel.data.weights import Weights
from multipanel.diagnostics.correlations import Table, standardised
from multipanel.diagnostics.null_model import NotApplicable
from multipanel.effects.normalise import connected_components
from multipanel.errors import DataError, Note, OptionError, count_of
from multipanel.estimators.factors.projection import row_of_level, unit_of
from multipanel.estimators.problem import term_of
from multipanel.formula import Grouping, parse_grouping
from multipanel.formula.tokens import quote
from multipanel.kernels.runtime import check_memory
from multipanel.results.results import Results

USER = "A test of cross-sectional dependence"
# A unit whose series varies less than this share of the typical one is fitted exactly.
LEAST_SCALE = 1e-7
# The periods' sums count as zero below this share of what independent units would give.
CENTRED = 1e-10
# Of CD, which moves the size of a 5% test to 8%.
NOTABLE_SHIFT = 0.5


@dataclass(frozen=True, eq=False)
class UnitSeries:
    """``values`` stand at ``rows`` of the sample. ``result`` is None for a column of the data."""

    sample: Sample
    unit: Grouping
    time: Grouping
    values: Floats
    rows: Ints | slice
    result: Results | None

    @classmethod
    def of(cls, data: Any, column: str | None, index: dict[str, Any]) -> UnitSeries:
        if not isinstance(data, Results):
            if not isinstance(column, str):
                raise OptionError(f"{USER} takes a result, or the data, a column and index=.")
            source = Source(data)
            outcome = quote(column) if column in source else f"I({column})"
            sample = model(f"{outcome} ~ 0", source, **index)._sample
            return cls(sample, *_dimensions(sample), sample.values[:, -1], slice(None), None)
        if column is not None or any(given is not None for given in index.values()):
            raise OptionError("A result has its own series and index. Pass the data for a column.")
        fitted, sample = data._fit.rows(USER), data.model._sample
        observations = fitted.observations
        is_linear = sample.recipe.family is None and not data._fit.estimate.obstacle
        if not is_linear or (observations is not None and observations.members is not None):
            raise NotApplicable(f"this {data.method} fit has no linear residuals by period")
        if sample.is_frequency:
            raise NotApplicable("frequency weights repeat a unit's periods")
        rows: Ints | slice = slice(None) if observations is None else observations.rows
        scale = 1.0 if sample.weights is None else np.sqrt(sample.weights[rows])
        statistics = data._fit.estimate.statistics
        if statistics.ssr <= 1e-22 * statistics.tss:
            raise NotApplicable("the model fits exactly")
        return cls(sample, *_dimensions(sample), fitted.residuals * scale, rows, data)

    @cached_property
    def _cells(self) -> tuple[Ints, Mask]:
        """Each value's place in the table of units and periods, and the places that have one."""
        units, periods = self.sample.factor(self.unit), self.sample.factor(self.time)
        check_memory(
            48.0 * units.n_levels * periods.n_levels,
            f"A table of {units.n_levels:,} units and {periods.n_levels:,} periods",
            "Use longer periods, or a subset of the units.",
        )
        cells = units.codes[self.rows].astype(np.int64) * periods.n_levels
        cells += periods.codes[self.rows]
        is_seen = np.zeros((units.n_levels, periods.n_levels), bool)
        is_seen.ravel()[cells] = True
        if repeats := len(cells) - int(np.count_nonzero(is_seen)):
            raise DataError(
                f"{USER} needs one row for each {self.unit} and {self.time}, but "
                f"{count_of(repeats, 'row')} repeat one. Add the columns that tell them apart to "
                "index=, or remove the duplicates."
            )
        return cells, is_seen

    def spread(self, values: Floats) -> Floats:
        """Values by row, as a table of all units and periods."""
        cells, is_seen = self._cells
        table = np.zeros(is_seen.shape)
        table.ravel()[cells] = values
        return table

    def gathered(self, table: Floats) -> Floats:
        return np.asarray(table.ravel()[self._cells[0]])

    @property
    def shape(self) -> tuple[int, ...]:
        return self._cells[1].shape

    @cached_property
    def varies(self) -> Mask:
        """The units that have a series to correlate."""
        table, is_seen = self.spread(self.values), self._cells[1]
        scales = standardised(table, is_seen)[1]
        floor = 1e-14 * np.abs(table).max(axis=1)
        if self.result is not None:
            floor = np.maximum(floor, LEAST_SCALE * np.sqrt(np.mean(scales**2)))
        varies: Mask = scales > floor
        if np.count_nonzero(varies) < 2:
            raise NotApplicable("it needs two units whose series vary over time")
        return varies

    @cached_property
    def is_seen(self) -> Mask:
        """For the units that vary, and the periods that any of them has."""
        return np.asarray(self._cells[1][self.varies][:, self.is_period_used])

    @cached_property
    def is_period_used(self) -> Mask:
        return np.asarray(self._cells[1][self.varies].any(axis=0))

    def scaled(self, values: Floats) -> tuple[Floats, Floats]:
        """The standardised series of the units that vary, and their standard deviations."""
        table = self.spread(values)[self.varies].compress(self.is_period_used, axis=1)
        return standardised(table, self.is_seen)

    def table(self, groups: str | None = None, spatial: Any = None) -> Table:
        table = Table(self.scaled(self.values)[0], self.is_seen, self._groups(groups))
        if spatial is not None:
            left, right = self._neighbours(spatial)
            is_inside = table.groups[left] == table.groups[right]
            table = replace(table, links=(left[is_inside], right[is_inside]))
        if not table.n_pairs:
            raise NotApplicable("no two units share a group or are neighbours")
        return table

    @cached_property
    def is_centred(self) -> bool:
        """Whether shocks that units share have been taken out, which makes the rest correlate."""
        spec, weights = self.sample.spec, self.sample.weights
        times = set(self.time.columns)
        if spec.common_factors or any(times & {*e.grouping.columns} for e in spec.effects):
            return True
        # Each of T - 1 patterns over time that the fit takes out moves CD by -√(T/2) / (T - 1).
        length = self.shape[1]
        if self._n_patterns() * math.sqrt(length / 2) > NOTABLE_SHIFT * (length - 1) > 0:
            return True
        values = self.values if weights is None else self.values * np.sqrt(weights[self.rows])
        table = self.spread(values)
        squares = np.square(standardised(table, self._cells[1])[1]) @ self._cells[1].sum(axis=1)
        means = table.sum(axis=0) / np.maximum(self._cells[1].sum(axis=0), 1)
        seen = self._cells[1].sum(axis=0)
        return bool(seen @ (means - values.mean()) ** 2 * seen.mean() <= CENTRED * squares)

    def _n_patterns(self) -> int:
        """How many patterns over time the fit gives all units alike, as with years on quarters."""
        sample, periods = self.sample, self.sample.factor(self.time)
        first = row_of_level(periods)

        def is_common(values: Floats) -> bool:
            by_period = values[first]
            return bool(np.ptp(by_period) and np.array_equal(by_period[periods.codes], values))

        spans = 0
        for effect in sample.spec.effects:
            if not effect.intercept or effect.grouping.refines(self.unit):
                continue
            # The effect spans the dummy of each set of periods that its levels connect.
            terms = [term_of(sample.factor(effect.grouping)), term_of(periods)]
            spans = max(spans, int(connected_components(terms)[1].max()))
        return spans + sum(map(is_common, sample.values[:, :-1].T))

    def notes(self) -> Iterator[Note]:
        if self.result is None:
            yield from self.sample.notes
        elif not self.result.converged:
            yield Note("The fit did not converge, so the test is not reliable.")
        if flat := int(np.count_nonzero(~self.varies)):
            yield Note(f"Left out {count_of(flat, 'unit')} whose series does not vary.")

    def _codes(self, grouping: Grouping) -> Ints:
        """Of a grouping, for the units that vary."""
        units, codes = self.sample.factor(self.unit), self.sample.factor(grouping).codes
        by_unit = codes[row_of_level(units)]
        if not np.array_equal(by_unit[units.codes], codes):
            raise DataError(
                f"{grouping} varies within the units of {self.unit}, so it cannot pair them. Name "
                "columns that have one value for each unit."
            )
        return np.asarray(by_unit[self.varies])

    def _groups(self, groups: str | None) -> Ints:
        if not isinstance(groups, str | None):
            raise OptionError("groups= takes the grouping that a pair must share, such as 'i:t'.")
        factors = () if groups is None else parse_grouping(groups).factors
        shared = tuple(factor for factor in factors if factor not in self.time.factors)
        return self._codes(Grouping(shared)) if shared else np.zeros(len(self.is_seen), np.int32)

    def _neighbours(self, spatial: Any) -> tuple[Ints, Ints]:
        """Two units whose labels are linked either way, and whose other columns agree."""
        if not isinstance(spatial, Weights) or spatial._period is not None:
            raise OptionError("spatial= takes one mp.Weights, which is the same in all periods.")
        labels, matrix, on = spatial._labels, spatial._matrix, spatial._on or self.unit.columns
        assert labels is not None
        own = self.sample.factor(Grouping(on)).levels.labels()
        if own.nlevels == len(on) > 1:
            own = own.reorder_levels(list(on))
        found = labels.get_indexer(own) if labels.nlevels == own.nlevels else np.full(len(own), -1)
        if len(unknown := own[found < 0]):
            raise DataError(
                f"The weights lack {count_of(len(unknown), 'label')} of {':'.join(on)}, such as "
                f"{unknown.tolist()[0]!r}. Add them, or leave those units out."
            )
        places = found[self._codes(Grouping(on))]
        rest = tuple(factor for factor in self.unit.factors if factor not in on)
        layers = (self._codes(Grouping(rest)) if rest else 0 * places).astype(np.int64)
        layers *= len(labels)
        cells = pd.Index(layers + places)
        if cells.has_duplicates:
            raise DataError(
                f"Several units of {self.unit} share one label of {':'.join(on)}. Give weights on "
                "columns of the index."
            )
        left, linked = (abs(matrix) + abs(matrix).T).tocsr()[places].nonzero()
        right = cells.get_indexer(layers[left] + linked)
        return left[left < right], right[left < right]


def _dimensions(sample: Sample) -> tuple[Grouping, Grouping]:
    """The unit and the time: by the index, or else by the model's global factors."""
    index, terms = sample.index, sample.spec.common_factors
    if index.time is None and terms:
        unit = unit_of(sample.spec)
        times = [f for term in terms for f in term.factors.factors if f not in unit.factors]
        if times:
            return unit, Grouping(tuple(dict.fromkeys(times)))
    time = index.require_time(USER)
    if index.unit is None:
        raise OptionError(f"{USER} needs units as well as a time. Pass index=['i', 't'].")
    return index.unit, Grouping((time,))
