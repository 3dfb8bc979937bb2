"""Values as JSON. A tuple is an array, and any other kind an object whose one key names it."""

from __future__ import annotations

import copy
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.api.saving import kinds
from multipanel.data.sample import LostFunction, Recipe
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.features import Feature


class Encoder:
    """``records`` come after those that they refer to, and equal ``arrays`` are kept once."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: dict[bytes, int] = {}
        self.notes: list[Note] = []
        # It holds each record too, so that no other takes its id.
        self._numbers: dict[int, tuple[int, object]] = {}

    def encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value) is tuple:
            return [self.encode(item) for item in value]
        if type(value) in kinds.names():
            return {"record": self._record(value)}
        kind, parts = self._take_apart(value)
        return {kind: parts if kind == "array" else self.encode(parts)}

    def _record(self, record: object) -> int:
        kind: type = type(record)
        if id(record) not in self._numbers:
            values = {name: getattr(record, name) for name in kinds.fields_of(kind)}
            if isinstance(record, Recipe):
                values["context"] = {n: self._portable(n, v) for n, v in record.context.items()}
            fields = {name: self.encode(value) for name, value in values.items()}
            self._numbers[id(record)] = len(self.records), record
            self.records.append({"kind": kinds.names()[kind], "fields": fields})
        return self._numbers[id(record)][0]

    def _portable(self, name: str, value: object) -> object:
        if not callable(value):
            return value
        text = f"The function {name} of context= is code, so the saved result cannot predict."
        self.notes.append(Note(text))
        return LostFunction(name)

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        match value:
            case np.ndarray() if value.dtype != object:
                return "array", self._array(value)
            case np.ndarray():
                return "objects", (value.shape, tuple(value.ravel()))
            case np.generic():
                return "scalar", (np.asarray(value),)
            case list():
                return "list", tuple(value)
            case set() | frozenset():
                return "set", tuple(sorted(value, key=repr))
            case Mapping():
                return "dict", tuple(value.items())
            case range():
                return "range", (value.start, value.stop, value.step)
            case Feature():
                return "feature", (value.name,)
            case np.random.Generator() | np.random.BitGenerator() | np.random.RandomState():
                return "seed", (int(np.random.default_rng(copy.deepcopy(value)).integers(2**62)),)
            case np.random.SeedSequence():
                return "seed", (int(value.generate_state(1)[0]),)
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            return "sparse", (matrix.data, matrix.indices, matrix.indptr, matrix.shape)
        for name, (kind, spell, _) in kinds.SPELT.items():
            if type(value) is kind:
                return name, (spell(value),)
        if found := _pandas_parts(value) or kinds.statsmodels_parts(value):
            return found
        raise UnsupportedError(
            f"This result holds a {type(value).__name__}, which cannot be saved without code. Use "
            "plain labels and constants and a built-in family, or pickle the result."
        )

    def _array(self, array: np.ndarray) -> int:
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        return self.arrays.setdefault(content.getvalue(), len(self.arrays))


def _pandas_parts(value: Any) -> tuple[str, Any] | None:
    match value:
        case pd.DataFrame():
            columns = tuple(_stored(column) for _, column in value.items())
            return "frame", (columns, value.index, value.columns, value.attrs)
        case pd.Series():
            return "series", (_stored(value), value.index, value.name, value.attrs)
        case pd.MultiIndex():
            return "multi_index", (tuple(value.levels), tuple(value.codes), tuple(value.names))
        case pd.Index():
            return "index", (_stored(value), value.name)
        case pd.Categorical():
            return "categorical", (value.codes, value.categories, bool(value.ordered))
        case pd.arrays.DatetimeArray():
            return "times", (np.asarray(value.tz_convert(None)), str(value.tz))
        case pd.arrays.PeriodArray():
            return "periods", (value.asi8, str(value.dtype))
        case pd.arrays.IntervalArray():
            return "intervals", (value.left, value.right, value.closed)
        case pd.api.extensions.ExtensionArray():
            return "typed", (tuple(value.tolist()), str(value.dtype))
        case pd.Timestamp() | pd.Timedelta() | pd.Period() | pd.Interval():
            return "label", (pd.Index([value]),)
    return ("missing", (str(value),)) if value is pd.NA or value is pd.NaT else None


def _stored(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
