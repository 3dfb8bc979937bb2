"""Reads the formats that state their columns' types: Parquet, Arrow, Stata, SPSS and SAS."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multipanel.data.files.options import ReadOptions
from multipanel.errors import DataError, import_extra

library = partial(import_extra, extra="io", user="This kind of file")
_STATA_EPOCH = pd.Timestamp("1960-01-01")


def read_arrow(file: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    options.allow("Parquet or Arrow")
    if kind == "parquet":
        table = library("pyarrow.parquet").read_table(file)
    elif kind == "arrow":
        table = library("pyarrow.feather").read_table(file, memory_map=False)
    else:
        with file.open("rb") as stream:
            table = library("pyarrow.ipc").open_stream(stream).read_all()
    frame, types = table.to_pandas(date_as_object=False), library("pyarrow.types")
    labels = dict(frame.attrs.get("variable_labels", {}))
    for field, column in zip(table.schema, table.columns, strict=True):
        if types.is_integer(field.type) and column.null_count and field.name in frame:
            # As floats, long ids would collide.
            known = column.fill_null(0).to_numpy().copy()
            frame[field.name] = pd.arrays.IntegerArray(known, column.is_null().to_numpy().copy())
        if label := (field.metadata or {}).get(b"label"):
            labels[field.name] = label.decode(errors="replace")
    frame.attrs |= {"variable_labels": labels} if labels else {}
    return frame


def read_statistical(file: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    """Labelled values stay numbers, as in those programs, unless ``value_labels`` is set."""
    options.allow("a Stata, SPSS or SAS file", "encoding", "value_labels")
    reader = getattr(library("pyreadstat"), f"read_{kind}")
    given = {} if options.encoding is None or kind == "por" else {"encoding": options.encoding}
    frame, meta = reader(str(file), dates_as_pandas_datetime=True, **given)
    for name in frame:
        frame[name] = _plain(frame[name], meta.readstat_variable_types.get(name, ""))
        if kind == "dta":
            frame[name] = _stata_dates(frame[name], meta.original_variable_types.get(name) or "")
    coded = {name: own for name, own in meta.variable_value_labels.items() if name in frame}
    for name, labels in coded.items() if options.value_labels else ():
        frame[name] = _categories(frame[name], labels)
    named = {name: label for name, label in meta.column_names_to_labels.items() if label}
    frame.attrs |= {"variable_labels": named, "value_labels": coded}
    return frame


def _plain(column: pd.Series, stored: str) -> pd.Series:
    if stored == "string":
        words = column.astype("str").str.strip()
        return words.mask(words == "")
    if column.dtype == object and stored.startswith("int"):
        return column.convert_dtypes()
    if stored == "float" and column.dtype == float:
        return column.astype(np.float32)  # the checks for collinearity need the true precision
    return column


def _stata_dates(column: pd.Series, shown: str) -> pd.Series:
    """The library converts ``%td``, but not a format with details such as ``%tdDD/NN/CCYY``."""
    found = re.match("%-?(?:t?(d)|t[cC])", shown)
    if found is None or column.dtype.kind not in "fi":
        return column
    milliseconds = np.floor(column.astype(float)) * (86_400_000 if found[1] else 1)
    return _STATA_EPOCH + milliseconds.astype("timedelta64[ms]")


def _categories(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    codes, values = pd.factorize(column, sort=True)
    names = pd.Index([labels.get(v, v if isinstance(v, str) else f"{v:.15g}") for v in values])
    if names.has_duplicates:
        raise DataError(
            f"Several values of {column.name} have the label {names[names.duplicated()][0]!r}, and "
            "would become one. Leave out value_labels=."
        )
    return pd.Series(pd.Categorical.from_codes(codes, names), column.index)
