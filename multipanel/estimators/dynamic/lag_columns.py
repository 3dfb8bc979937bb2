"""The instruments of the gmm() terms: a column for each period and lag, or for each lag."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.history import History
from multipanel.data.sample import Sample
from multipanel.errors import LimitError
from multipanel.estimators.dynamic.options import DynamicOptions
from multipanel.estimators.dynamic.roles import USER
from multipanel.estimators.dynamic.transforms import Equations
from multipanel.formula import Grouping
from multipanel.formula.spec import LagInstruments
from multipanel.kernels.runtime import check_memory

MOST_INSTRUMENTS = 10_000
REMEDY = "Use fewer lags, as in gmm(y, 2:4), or collapse=True."


class LagColumn(NamedTuple):
    """``term`` counts the gmm() terms, and ``period`` is None for a collapsed column."""

    term: int
    is_level: bool
    period: int | None
    lag: int


@dataclass(frozen=True, eq=False)
class LagColumns:
    terms: tuple[LagInstruments, ...]
    history: History
    options: DynamicOptions

    def check_size(self, parts: Sequence[Equations]) -> None:
        wanted = [list(self._wanted(part)) for part in parts]
        width = len({column for columns in wanted for column in columns})
        if width > MOST_INSTRUMENTS:
            raise LimitError(
                f"The gmm() terms make {width:,} instruments, and the limit is "
                f"{MOST_INSTRUMENTS:,}. {REMEDY}"
            )
        cells = sum(len(p.rows) * len(columns) for p, columns in zip(parts, wanted, strict=True))
        check_memory(10.0 * cells + 64.0 * width**2, f"GMM with {width:,} instruments", REMEDY)

    def of(self, equations: Equations) -> dict[LagColumn, Floats]:
        """Zero stands for a missing value, and a column of nothing else is left out."""
        units, found = self.history.units[equations.rows], {}
        for column in self._wanted(equations):
            variable, period = self.terms[column.term].variable, equations.origin - column.lag
            values = self.history.at(variable, period, units)
            if equations.is_level:
                values -= self.history.at(variable, period - 1, units)
            values[np.isnan(values)] = 0.0
            if values.any():
                found[column] = values
        return found

    def labels(self, columns: Sequence[LagColumn], sample: Sample) -> Iterator[str]:
        """Such as ``lag(y, 2)[2010]``, by the period of the equations."""
        time = sample.factor(Grouping((sample.index.require_time(USER),)))
        periods = np.empty(time.n_levels, np.int64)
        periods[time.codes] = self.history.periods
        dates = dict(zip(periods.tolist(), time.levels.labels(), strict=True))
        for number, is_level, period, lag in columns:
            variable = self.terms[number].variable
            text = f"lag(diff({variable}), {lag})" if is_level else f"lag({variable}, {lag})"
            yield text if period is None else f"{text}[{dates[period]}]"

    def _wanted(self, equations: Equations) -> Iterator[LagColumn]:
        period = None if self.options.collapse else equations.period
        known = [equations.origin - then for then in reversed(self.history.known_periods)]
        for number, term in enumerate(self.terms):
            if equations.is_level:
                # Earlier changes add nothing to the moments in differences (Blundell and Bond).
                lags = [1 if self.options.convention == "plm" else max(term.first - 1, 0)]
            else:
                last = known[-1] if term.last is None else term.last
                lags = [lag for lag in known if term.first <= lag <= last]
            yield from (LagColumn(number, equations.is_level, period, lag) for lag in lags)
