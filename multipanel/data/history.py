"""A variable of a sample's units in any period of the data, whether or not that row was kept."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from multipanel.arrays import Codes, Floats, Ints
from multipanel.data.evaluator import Evaluator
from multipanel.data.sample import Sample
from multipanel.errors import DataError
from multipanel.formula import Variable, syntax


def rows_by_period(periods: Ints) -> dict[int, Ints]:
    """The rising rows of each period that occurs, in the order of time."""
    narrow = periods.astype(np.int16) if periods.max(initial=0) < 2**15 else periods
    order = np.argsort(narrow, kind="stable")  # a radix sort if they are narrow
    parts = np.split(order, np.flatnonzero(np.diff(narrow[order])) + 1)
    return {int(periods[rows[0]]): rows for rows in parts if len(rows)}


class History:
    """``units`` and ``periods`` are those of the sample's rows."""

    def __init__(self, sample: Sample, variables: Iterable[Variable], user: str) -> None:
        workspace, unit = sample.workspace(user), sample.index.unit
        assert unit is not None
        called = (syntax.functions_in(v.expression) for v in sample.spec.variables())
        if not any(functions & syntax.SHIFTS for functions in called):
            workspace.timeline(user)  # it refuses duplicates, as any lag has done already
        (periods, self.period), key = workspace.periods(user), workspace.key(unit)
        factor, kept = sample.factor(unit), sample.layout.source_rows()
        self.units: Codes = factor.codes
        self.n_units = factor.n_levels
        self.periods: Ints = periods[kept]
        recode = np.full(key.span + 1, -1, np.int32)
        recode[key.codes[kept]] = factor.codes
        self._units = recode[key.codes]
        self._rows = rows_by_period(np.where(self._units < 0, -1, periods))
        self._rows.pop(-1, None)
        evaluator = Evaluator(workspace, sample.recipe.context, dict(sample.recipe.state))
        self._values = {variable: _evaluate(evaluator, variable) for variable in variables}
        self._by_unit = np.full(self.n_units, np.nan)

    @property
    def known_periods(self) -> list[int]:
        return list(self._rows)

    def at(self, variable: Variable, period: int, units: Ints) -> Floats:
        """The variable of these units in one period; NaN where the data lack it."""
        rows = self._rows.get(period, np.zeros(0, np.int64))
        present = self._units[rows]
        self._by_unit[present] = self._values[variable][rows]
        found = self._by_unit[units]
        self._by_unit[present] = np.nan
        return found


def _evaluate(evaluator: Evaluator, variable: Variable) -> Floats:
    try:
        values = evaluator.numbers(variable)
    except DataError:
        # The sample was built from the same expression, with the arrays of context= at hand.
        raise DataError(
            f"The lags of {variable} are instruments, which are read from numeric columns of the "
            "data. Make it such a column, if it is text or comes from context=."
        ) from None
    return np.where(np.isfinite(values), values, np.nan)
