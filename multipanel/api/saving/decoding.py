"""Values from JSON. Only the listed kinds are made, and no name in a file is ever imported."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.api.saving import kinds
from multipanel.errors import DataError
from multipanel.estimators.features import Feature


class Decoder:
    def __init__(self, read_array: Callable[[int], Any]) -> None:
        self._read_array = read_array
        self._records: list[object] = []

    def decode_all(self, records: Sequence[Mapping[str, Any]], root: Any) -> Any:
        for record in records:
            self._records.append(self._record(record["kind"], record["fields"]))
        return self._decode(root)

    def _decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self._decode, value))
        if not isinstance(value, dict):
            return value
        ((kind, parts),) = value.items()
        if kind == "record":
            return self._records[parts]
        if kind == "array":
            return self._read_array(parts)
        if kind == "float":
            return float(parts)
        make = kinds.SPELT[kind][2] if kind in kinds.SPELT else _MAKERS[kind]
        return make(*self._decode(parts))

    def _record(self, name: str, stored: Mapping[str, Any]) -> object:
        kind = kinds.classes().get(name)
        fields = {} if kind is None else kinds.fields_of(kind)
        if kind is None or not stored.keys() <= fields.keys():
            raise DataError(
                f"The file holds a record {name[:60]!r} that this version does not know, so it is "
                "from a newer multipanel or damaged. Upgrade with pip install --upgrade multipanel."
            )
        record: object = object.__new__(kind)
        for field, default in fields.items():
            value = self._decode(stored[field]) if field in stored else default()
            if value is MISSING:
                raise ValueError(f"{name} lacks {field}")
            object.__setattr__(record, field, value)
        return record


def _objects(shape: tuple[int, ...], items: Sequence[object]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _sparse(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    matrix = sparse.csr_array((data, indices, starts), shape)
    matrix.check_format(full_check=True)
    return matrix


def _series(values: Any, index: pd.Index, name: object, attrs: dict[Any, Any]) -> pd.Series:
    series = pd.Series(values, index, values.dtype, name)
    series.attrs = attrs
    return series


def _frame(columns: Any, index: pd.Index, names: pd.Index, attrs: dict[Any, Any]) -> pd.DataFrame:
    parts = {at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(columns)}
    frame = pd.DataFrame(parts, pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)
    frame.attrs = attrs
    return frame


_MAKERS: dict[str, Callable[..., Any]] = {
    "objects": _objects,
    "scalar": lambda array: array[()],
    "list": lambda *items: list(items),
    "set": lambda *items: frozenset(items),
    "dict": lambda *pairs: dict(pairs),
    "range": range,
    "feature": lambda name: Feature[name],
    "seed": int,
    "sparse": _sparse,
    "frame": _frame,
    "series": _series,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda own, name: pd.Index(own, own.dtype, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "times": lambda values, zone: pd.DatetimeIndex(values, tz="UTC").tz_convert(zone).array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(
        ordinals, pd.api.types.pandas_dtype(dtype)
    ),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "typed": lambda items, dtype: pd.array(list(items), dtype),
    "label": lambda index: index[0],
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "statsmodels": kinds.make_statsmodels,
}
