"""The two kinds of column that every dtype is reduced to: numbers and labels."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from multipanel.arrays import Codes, Floats, Mask
from multipanel.errors import DataError


@dataclass(frozen=True, eq=False)
class Numbers:
    """Numbers in their own dtype, so that large integer ids stay distinct."""

    values: NDArray[Any]
    missing: Mask | None = None

    def floats(self) -> Floats:
        if self.missing is None:
            return np.asarray(self.values, np.float64)
        return np.where(self.missing, np.nan, self.values.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Labels:
    """``labels[codes]``, with -1 for missing. ``is_declared`` marks a categorical dtype."""

    codes: Codes
    labels: pd.Index
    is_declared: bool = False
    is_ordered: bool = False

    @property
    def is_time(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)

    def used_labels(self) -> pd.Index:
        """Only a categorical dtype has labels that no row carries."""
        if not self.is_declared:
            return self.labels
        is_used = np.zeros(len(self.labels) + 1, bool)
        is_used[self.codes] = True
        return self.labels[is_used[:-1]]

    def spread(self, by_label: Any) -> Floats:
        """One number per label, as one per row; NaN where the label is missing."""
        return np.append(np.asarray(by_label, np.float64), np.nan)[self.codes]


Column: TypeAlias = Numbers | Labels


def from_pandas(series: pd.Series | pd.Index, name: str) -> Column:
    """Reduce a column of any dtype, without changing or copying more of it than is needed."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = series.to_numpy()
        return Numbers(values if dtype.isnative else values.astype(dtype.newbyteorder("=")))
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.array.codes.astype(np.int32)
        return Labels(codes, _plain_index(dtype.categories), True, bool(dtype.ordered))
    if dtype.kind == "c":
        raise DataError(f"The column {name!r} holds complex numbers. Use its real part.")
    if dtype.kind in "fiub":
        missing = np.asarray(series.isna())
        plain = np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float)))
        values = np.asarray(series.to_numpy(dtype=plain, na_value=plain.type(0)))
        return Numbers(values, missing if missing.any() else None)
    try:
        labels = encode(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"The column {name!r} holds lists or other objects that are neither numbers nor "
            "labels. Give each row a single value."
        ) from None
    if labels.labels.dtype == object and all(map(_is_number, labels.labels)):
        return _numbers_of(labels)
    return Numbers(labels.spread([])) if labels.labels.empty else labels


def encode(values: Any) -> Labels:
    """Number the distinct values in their sorted order, so that row order plays no part."""
    codes, uniques = pd.factorize(values)
    return sort_labels(codes, _plain_index(pd.Index(uniques, tupleize_cols=False)))


def sort_labels(codes: Any, labels: pd.Index) -> Labels:
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    rank = np.full(len(order) + 1, -1, np.int32)
    rank[order] = np.arange(len(order))
    return Labels(rank[codes], labels[order])


def as_labels(column: Column) -> Labels:
    """Any column as labels. Whole numbers stored as floats become integers again."""
    if isinstance(column, Labels):
        return column
    values = (
        column.values.astype(np.float32) if column.values.dtype == np.float16 else column.values
    )
    if column.missing is None:
        found = encode(values)
    else:
        known = encode(values[~column.missing])
        found = Labels(np.full(len(values), -1, np.int32), known.labels)
        found.codes[~column.missing] = known.codes
    uniques = found.labels.to_numpy()
    if uniques.dtype.kind == "f" and np.all(
        (np.abs(uniques) < 2**53) & (uniques == np.rint(uniques))
    ):
        return Labels(found.codes, pd.Index(uniques.astype(np.int64)))
    return found


def as_floats(column: Column, name: str) -> Floats:
    """A column that has to be numeric, as float64 with NaN for missing."""
    if isinstance(column, Numbers):
        return column.floats()
    if column.labels.dtype.kind in "fiub" or all(map(_is_number, column.labels)):
        return column.spread(column.labels)
    raise date_error(name) if column.is_time else text_error(column, name)


def date_error(name: str) -> DataError:
    return DataError(
        f"{name} holds dates or durations, where numbers are needed. Convert it to a number of "
        f"years or days first, or write C({name}) for one dummy per date."
    )


def looks_numeric(column: Labels) -> bool:
    """Whether text is mostly numbers, and so was not meant as categories."""
    if column.is_declared or column.is_time:
        return False
    some = column.labels[:: len(column.labels) // 2000 + 1]
    return bool(_parse_numbers(some).notna().mean() >= 0.5)


def text_error(column: Labels, name: str) -> DataError:
    used = column.labels[np.unique(column.codes[column.codes >= 0])]
    words = used[pd.to_numeric(pd.Series(used, dtype=object), errors="coerce").isna().to_numpy()]
    example = (words if len(words) else used if len(used) else column.labels)[0]
    row = int(np.argmax(column.codes == column.labels.get_loc(example)))
    return DataError(
        f"{name} holds text, such as {example!r} at row {row}, where numbers are needed. Convert "
        f"it with pandas.to_numeric (errors='coerce' makes such text missing), or, for a "
        f"regressor whose values are categories, write C({name})."
    )


def _parse_numbers(labels: pd.Index) -> pd.Series:
    text = pd.Series([str(label) for label in labels], dtype=object)
    return pd.to_numeric(text.str.replace(r"[,\s%$]", "", regex=True), errors="coerce")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _numbers_of(column: Labels) -> Column:
    if column.labels.empty or not all(float(value).is_integer() for value in column.labels):
        return Numbers(column.spread(column.labels))
    if any(abs(value) >= 2**63 for value in column.labels):
        return column  # as ids they stay distinct, and as_floats still converts them
    values = np.array([*map(int, column.labels), 0], np.int64)[column.codes]
    return Numbers(values, column.codes < 0 if column.codes.min() < 0 else None)


def _plain_index(labels: pd.Index) -> pd.Index:
    """Labels that compare alike whichever library stored them."""
    if isinstance(labels.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype | pd.IntervalDtype):
        if labels.dtype == object and labels.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(labels)
        return labels
    if isinstance(labels.dtype, pd.StringDtype):
        return labels
    plain = pd.Index(labels.tolist(), tupleize_cols=False)
    return _plain_index(plain) if plain.dtype == object else plain
