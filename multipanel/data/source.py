"""One view of the caller's data, whichever library holds them."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Ints
from multipanel.data.columns import Column, Labels, Numbers, from_pandas, sort_labels
from multipanel.data.files import ReadOptions, Remark, read_file
from multipanel.errors import DataError, LimitError, Note, did_you_mean


class Source:
    """Columns by name and rows by position. It never writes to the data."""

    def __init__(self, data: Any, reading: ReadOptions | None = None) -> None:
        if isinstance(data, Source):
            vars(self).update(vars(data))
            return
        self._remarks: list[Remark] = []
        self._is_file = isinstance(data, str | os.PathLike)
        if self._is_file:
            data, self._remarks = read_file(data, reading or ReadOptions())
        self._frame = _as_frame(data)
        self._is_pandas = isinstance(self._frame, pd.DataFrame)
        self.n_rows = len(self._frame)
        self.row_labels: pd.Index = (
            self._frame.index if self._is_pandas else pd.RangeIndex(self.n_rows)
        )
        self._columns = {str(name): name for name in list(self._frame.columns)}
        self._levels = {str(n): n for n in self.row_labels.names if n is not None}
        if self.n_rows == 0:
            raise DataError("The data have no rows. Check the file, or the filter that made them.")
        if self.n_rows >= 2**31:
            raise LimitError("The data have more than 2**31 - 1 rows. Fit a part of them.")

    def __contains__(self, name: str) -> bool:
        return name in self._columns or name in self._levels

    @property
    def names(self) -> list[str]:
        return list(self._columns | self._levels)

    @property
    def column_names(self) -> list[str]:
        return list(self._columns)

    @property
    def default_index(self) -> tuple[str, ...]:
        """The names of a fully named MultiIndex."""
        return tuple(self._levels) if 1 < len(self._levels) == self.row_labels.nlevels else ()

    def take(self, rows: Ints) -> Source:
        """Some rows, under the labels that they have here."""
        part = Source(self._frame.iloc[rows] if self._is_pandas else self._frame[rows])
        part.row_labels = self.row_labels[rows]
        part._remarks, part._is_file = self._remarks, self._is_file
        return part

    def to_pandas(self) -> pd.DataFrame:
        return self._frame if self._is_pandas else self._frame.to_pandas()

    @property
    def variable_labels(self) -> dict[str, str]:
        labels = self._frame.attrs.get("variable_labels") if self._is_pandas else None
        return dict(labels) if isinstance(labels, Mapping) else {}

    def notes(self, used: Collection[str], grouped_by: Collection[str]) -> list[Note]:
        """The remarks on a file that bear on a model."""
        found = {name: self.find(name) for name in (*used, *grouped_by)}
        notes = [
            Note(f"The file has no column {name!r}, so {own!r} was used.")
            for name, own in found.items()
            if own not in (None, name)
        ]
        for remark in self._remarks:
            users = [name for name, own in found.items() if own == remark.column]
            if remark.weight in ("grouping", "codes"):
                users = [name for name in users if name in grouped_by]
            if remark.weight != "order" and (users or remark.column is None):
                notes.append(Note(remark.text, remark.weight == "quiet"))
        return notes

    def find(self, name: str) -> str | None:
        """The column of this name. A file's may be in another case, which exports often change."""
        if name in self:
            return name
        alike = [own for own in self._columns if self._is_file and own.lower() == name.lower()]
        return alike[0] if len(alike) == 1 else None

    def require(self, name: str, advice: str = "") -> None:
        if self.find(name) is None:
            names = self.names
            shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            hint = did_you_mean(name, names) or f" Use one of its columns: {shown}."
            raise DataError(f"The data have no column {name!r}.{hint}{advice}")

    def column(self, name: str) -> Column:
        self.require(name)
        name = self.find(name) or name
        for remark in self._remarks:
            if remark.column == name and remark.weight == "refusal":
                raise DataError(remark.text)
        if not self._is_pandas:
            return _from_narwhals(self._frame.get_column(name), name)
        if name not in self._columns:
            return from_pandas(self.row_labels.get_level_values(self._levels[name]), name)
        series = self._frame[self._columns[name]]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"The data have several columns called {name!r}. Rename all but one.")
        return from_pandas(series, name)

    def outside_column(self, values: Any, name: str) -> Column:
        """A column that the caller gave apart from the data, with one value per row."""
        if isinstance(values, pd.Series):
            if self._is_pandas and not values.index.equals(self.row_labels):
                raise DataError(
                    f"{name} is a Series whose index differs from the data's. Make it a column of "
                    "the data, or pass its .to_numpy() to match rows by position."
                )
            return self._of_full_length(values, name)
        if not isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
            values = np.asarray(values)
        if values.ndim != 1:
            raise DataError(
                f"{name} must be a column's name, or one value for each row of the data."
            )
        return self._of_full_length(pd.Series(values, copy=False), name)

    def _of_full_length(self, series: pd.Series, name: str) -> Column:
        if len(series) != self.n_rows:
            raise DataError(
                f"{name} has {len(series):,} values, and the data have {self.n_rows:,} rows. "
                "Give one value for each row, dropped rows included."
            )
        return from_pandas(series, name)


def snapshot(value: Any) -> Any:
    """A copy of an option's array, so that the caller's later edits do not reach a model."""
    if isinstance(value, pd.Series):
        return value.copy(deep=False)
    return (
        value.copy()
        if isinstance(value, np.ndarray | list | pd.api.extensions.ExtensionArray)
        else value
    )


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        # Under pandas' copy-on-write, the caller's later edits do not reach a shallow copy.
        return data.copy(deep=False)
    if isinstance(data, Mapping):
        try:
            is_one_row = not any(map(np.ndim, data.values()))
            return pd.DataFrame([dict(data)] if is_one_row else dict(data))
        except ValueError as error:
            raise DataError(f"The data's columns do not form a table: {error}.") from None
    library = type(data).__module__.partition(".")[0].lstrip("_")
    if library == "dask":
        raise DataError("Dask frames are not supported. Call .compute() if the data fit in memory.")
    import narwhals

    try:
        if library == "duckdb" and hasattr(data, "project"):
            return _from_duckdb(data)
        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            return frame.collect()
    except Exception as error:
        raise DataError(
            f"The query that gives the data failed, so mend that first: {error}"
        ) from error
    if isinstance(frame, narwhals.DataFrame):
        return frame.clone()
    raise DataError(
        f"The data are a {type(data).__name__}. Pass a pandas or polars frame, an Arrow table, a "
        "DuckDB relation or the path of a file."
    )


def _from_duckdb(relation: Any) -> pd.DataFrame:
    """Once and in full, because a relation need not return its rows in the same order twice."""
    types = zip(relation.columns, map(str, relation.types), strict=True)
    wide = [name for name, kind in types if re.fullmatch(r"U?HUGEINT|DECIMAL\(\d\d,0\)", kind)]
    if not wide:
        return relation.df()
    # DuckDB would hand these integers over as floats, in which long ids collide.
    quoted = ['"{}"'.format(name.replace('"', '""')) for name in wide]
    casts = ", ".join(f"CAST({name} AS VARCHAR) AS {name}" for name in quoted)
    frame = relation.project(f"* REPLACE ({casts})").df()
    for name in wide:
        codes, digits = pd.factorize(frame[name])
        frame[name] = pd.Series(np.array([*map(int, digits), None], object)[codes], dtype=object)
    return frame


def _from_narwhals(series: Any, name: str) -> Column:
    import narwhals

    dtype = series.dtype
    if dtype.is_nested():
        raise DataError(
            f"The column {name!r} holds lists or structs. Give each row a single value."
        )
    if dtype in (narwhals.Decimal, narwhals.Int128, narwhals.UInt128):
        floats = series.cast(narwhals.Float64)
        if (floats.abs().max() or 0) >= 2**53:
            return from_pandas(pd.Series(series.to_list(), dtype=object), name)
        series = floats
    if dtype.is_numeric() or dtype == narwhals.Boolean:
        if not series.null_count():
            return Numbers(series.to_numpy())
        filler = False if dtype == narwhals.Boolean else 0
        return Numbers(series.fill_null(filler).to_numpy(), series.is_null().to_numpy())
    if not series.implementation.is_polars():
        return from_pandas(series.to_pandas(), name)
    if dtype not in (narwhals.String, narwhals.Categorical, narwhals.Enum):
        values = pd.Series(series.to_numpy())
        if dtype == narwhals.Datetime and dtype.time_zone:
            values = values.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
        return from_pandas(values, name)
    text = series.cast(narwhals.String)
    is_enum = dtype == narwhals.Enum
    labels = list(dtype.categories) if is_enum else text.drop_nulls().unique().to_list()
    if not labels:
        return Numbers(np.full(len(series), np.nan))
    numbered = text.replace_strict(labels, list(range(len(labels))), return_dtype=narwhals.Int32)
    codes = np.array(numbered.fill_null(-1).to_numpy(), np.int32)
    if is_enum:
        return Labels(codes, pd.Index(labels), True, True)
    found = sort_labels(codes, pd.Index(labels))
    return Labels(found.codes, found.labels, dtype == narwhals.Categorical)
