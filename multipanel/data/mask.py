"""The one row mask of a sample, with a count for each reason to drop a row."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.columns import Numbers, as_floats
from multipanel.data.evaluator import Categories, Evaluator, Value
from multipanel.errors import DataError, Note, OptionError, count_of
from multipanel.formula import Variable, syntax
from multipanel.formula.expressions import parse_condition
from multipanel.kernels.runtime import row_blocks, run_blocks

OUTSIDE_SUBSET = "outside the subset"
SINGLETON = "singleton"


class RowMask:
    """A row counts under the first reason that drops it."""

    def __init__(self, n_rows: int, refuse_missing: bool) -> None:
        self.keep: Mask | None = None
        self.dropped: dict[str, int] = {}
        self.advice: list[str] = []
        self._n_rows = n_rows
        self._refuse_missing = refuse_missing
        self._expected = {OUTSIDE_SUBSET}

    def drop(self, rows: Mask | None, reason: str, is_fault: bool = True) -> int:
        if rows is None:
            return 0
        rows = rows if self.keep is None else rows & self.keep
        count = int(np.count_nonzero(rows))
        if count and is_fault and self._refuse_missing:
            raise DataError(
                f"The data have {count_of(count, 'row')} with {reason}, the first at position "
                f"{rows.argmax()}. Fill in or remove such rows, or pass missing='drop'."
            )
        if count:
            self.keep = ~rows if self.keep is None else self.keep ^ rows
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        return count

    def apply_subset(self, subset: Any, evaluator: Evaluator) -> None:
        if isinstance(subset, str):
            functions = frozenset(k for k, v in evaluator.context.items() if callable(v))
            chosen = evaluator.numbers(parse_condition(subset, functions))
        else:
            chosen = as_floats(
                evaluator.workspace.source.outside_column(subset, "subset="), "subset="
            )
        if not np.all((chosen == 0) | (chosen == 1) | np.isnan(chosen)):
            raise OptionError(
                "subset= must be true or false for each row. Pass a boolean mask, or a condition "
                "such as 'year >= 2000'."
            )
        self.drop(chosen == 0, OUTSIDE_SUBSET, is_fault=False)
        self.drop(np.isnan(chosen), "missing subset condition")

    def require_finite(self, name: str, values: Floats) -> None:
        if not all_finite(values):
            self.drop(np.isnan(values), f"missing {name}")
            self.drop(np.isinf(values), f"infinite {name}")

    def require_value(self, variable: Variable, value: Value, is_outcome: bool = False) -> None:
        missing: Mask | None
        if isinstance(value, Categories):
            missing, infinite = value.column.codes < 0, None
        elif isinstance(value, Numbers) and value.values.dtype.kind != "f":
            missing, infinite = value.missing, None
        else:
            values = value.floats() if isinstance(value, Numbers) else value.values.sum(axis=1)
            if all_finite(values):
                return
            missing, infinite = np.isnan(values), np.isinf(values)
        called = syntax.functions_in(variable.expression)
        if called & syntax.SHIFTS:
            self._expected.add(f"missing {variable.name}")
        self.drop(missing, f"missing {variable.name}", is_fault=not called & syntax.SHIFTS)
        is_log = any("log" in function for function in called)
        if self.drop(infinite, f"infinite {variable.name}") and is_outcome and is_log:
            self.advice.append(
                " The log of zero is infinite, and losing the zeros can bias the slopes; Poisson "
                "pseudo-maximum likelihood (PPML) on the outcome in levels keeps them: "
                "family='poisson'."
            )

    def apply_weights(self, weights: Floats, name: str, is_frequency: bool) -> None:
        if not all_finite(weights):
            self.drop(np.isnan(weights), f"missing {name}")
        used = weights if self.keep is None else np.where(self.keep, weights, 1.0)
        if used.min() < 0 or used.max() == np.inf:
            row = int(np.argmax((used < 0) | (used == np.inf)))
            raise DataError(
                f"Weights cannot be negative or infinite, but {name} is {used[row]:g} at row "
                f"{row}. Correct it, or set it to 0 to leave the row out."
            )
        if is_frequency and (fractions := used != np.rint(used)).any():
            raise DataError(
                f"Frequency weights count rows, but {name} is {used[fractions.argmax()]:g} at row "
                f"{fractions.argmax()}. Use whole numbers, or weights_type='analytic'."
            )
        self.drop(used == 0, "zero weight", is_fault=False)

    def apply_trials(self, trials: Floats, name: str) -> None:
        self.drop(np.isnan(trials), f"missing {name}")
        used = trials if self.keep is None else np.where(self.keep, trials, 1.0)
        if (bad := (used < 0) | np.isinf(used) | (used != np.rint(used))).any():
            raise DataError(
                f"Trials are whole numbers of 0 or more, but {name} is {used[bad.argmax()]:g} at "
                f"row {bad.argmax()}. Correct it, or pass it as weights= if it is a weight."
            )

    def check_rows_left(self, n_singletons: int = 0) -> None:
        if n_singletons:
            self.dropped[SINGLETON] = n_singletons
        if sum(self.dropped.values()) == self._n_rows:
            remedy = (
                "Each was alone in a level of a fixed effect: use coarser effects."
                if n_singletons
                else "Check these columns and the subset."
            )
            raise DataError(
                f"No rows are left: all {self._n_rows:,} were dropped ({self._listed()}). {remedy}"
            )

    def notes(self) -> list[Note]:
        if not self.dropped:
            return []
        total = sum(self.dropped.values())
        text = (
            f"Dropped {total:,} of {self._n_rows:,} rows ({self._listed()}).{''.join(self.advice)}"
        )
        return [Note(text, quiet=self.dropped.keys() <= self._expected)]

    def _listed(self) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())


def all_finite(values: Floats) -> bool:
    """A quick test, by the sum. It may say no of finite values that overflow."""

    def total(block: slice) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return float(values[block].sum())

    return math.isfinite(sum(run_blocks(total, row_blocks(len(values)))))
