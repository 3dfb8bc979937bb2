"""Arithmetic, comparisons and logic on columns. A missing operand gives a missing result."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.columns import Labels, Numbers, as_floats, as_labels, text_error
from multipanel.data.keys import share_labels
from multipanel.errors import DataError, FormulaError

Operation = Callable[[Any, Any], Any]

ARITHMETIC: dict[str, Operation] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
}
COMPARISONS: dict[str, Operation] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, eq=False)
class Operand:
    """A value, with the name that an error calls it by."""

    value: Any
    name: str

    def number(self) -> Any:
        """As float64, so that no integer arithmetic can wrap."""
        if isinstance(self.value, Numbers | Labels):
            return as_floats(self.value, self.name)
        if isinstance(self.value, int | float | np.number | np.bool_):
            return np.float64(self.value)
        raise FormulaError(
            f"{self.name} cannot be used as a number here. Use one numeric column, or a number."
        )

    def truth(self) -> Any:
        """As 1, 0 or NaN."""
        values = self.number()
        return np.where(np.isnan(values), np.nan, values != 0)


def wrap(values: Any) -> Any:
    return Numbers(values) if np.ndim(values) else float(values)


def both(left: Any, right: Any) -> Floats:
    """Logical and, in which false wins over missing."""
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def either(left: Any, right: Any) -> Floats:
    return 1 - both(1 - left, 1 - right)


def compare(symbol: str, left: Operand, right: Operand) -> Any:
    if symbol in ("in", "not in"):
        found = is_in(left, right)
        return found if symbol == "in" else 1 - found
    test = COMPARISONS[symbol]
    try:
        if isinstance(left.value, Labels) and isinstance(right.value, Labels):
            a, b, _ = share_labels(left.value, right.value)
            if symbol not in ("==", "!=") and (left.value.is_ordered or right.value.is_ordered):
                if not left.value.labels.equals(right.value.labels):
                    raise TypeError("their categories differ")
                a, b = left.value.codes, right.value.codes
            return np.where((a < 0) | (b < 0), np.nan, test(a, b))
        if isinstance(left.value, Labels) and not isinstance(right.value, Numbers):
            return _compare_labels(test, left.value, left.name, right.value)
        if isinstance(right.value, Labels) and not isinstance(left.value, Numbers):
            return _compare_labels(lambda a, b: test(b, a), right.value, right.name, left.value)
    except (TypeError, KeyError):
        raise DataError(
            f"{left.name} and {right.name} cannot be compared with {symbol}. Use values "
            "of one type and, for ordered categories, of one list of levels."
        ) from None
    undefined = np.isnan(left.number()) | np.isnan(right.number())
    return np.where(undefined, np.nan, test(_exact(left, right), _exact(right, left)))


def is_in(column: Operand, choices: Operand) -> Floats:
    if not isinstance(column.value, Numbers | Labels) or not isinstance(choices.value, list):
        raise FormulaError("Test membership with a column and a list, as in g in ['a', 'b'].")
    labels = as_labels(column.value)
    found = np.zeros(len(labels.labels), bool)
    for choice in choices.value:
        _check_kinds(labels, column.name, choice)
        found |= labels.labels == choice
    return labels.spread(found)


def _compare_labels(test: Operation, column: Labels, name: str, value: object) -> Floats:
    _check_kinds(column, name, value)
    if column.is_ordered and column.labels.dtype.kind not in "fiub" and test(0, 1) != test(1, 0):
        return column.spread(test(pd.RangeIndex(len(column.labels)), column.labels.get_loc(value)))
    return column.spread(test(column.labels, value))


def _check_kinds(column: Labels, name: str, value: object) -> None:
    """Text never equals a number, so such a test would be false without a word."""
    is_numeric = column.labels.dtype.kind in "fiub"
    if isinstance(value, str) and is_numeric:
        raise DataError(
            f"{name} holds numbers, but is compared with the text {value!r}. Leave out the quotes."
        )
    if isinstance(value, int | float) and column.is_time:
        raise DataError(
            f"{name} holds dates. Compare it with a date in quotes, such as '2000-01-31'."
        )
    if isinstance(value, int | float) and not is_numeric:
        raise text_error(column, name)


def _exact(operand: Operand, other: Operand) -> Any:
    """Integer ids beyond 2**53 must not meet as floats, and 0.3 must equal a float32 0.3."""
    if isinstance(operand.value, Numbers):
        values = operand.value.values
        return values if values.dtype.kind in "iu" else operand.number()
    if isinstance(operand.value, float) and isinstance(other.value, Numbers):
        dtype = other.value.values.dtype
        return dtype.type(operand.value) if dtype.kind == "f" else operand.value
    return operand.value if isinstance(operand.value, int) else operand.number()
