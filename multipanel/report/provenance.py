"""What is needed to repeat a report. None of it may differ between two runs."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multipanel.data.columns import Labels
from multipanel.data.source import Source
from multipanel.data.weights import Weights
from multipanel.errors import MultipanelError
from multipanel.formula import ModelSpec

LIBRARIES = ("multipanel", "numpy", "scipy", "pandas", "formulaic", "numba", "matplotlib")
MOST_LISTED = 50


@dataclass(frozen=True)
class Written:
    """Stands in a call for a value that was built from a file."""

    text: str


def versions() -> str:
    found = [f"{name} {version(name)}" for name in LIBRARIES]
    return ", ".join([found[0], f"Python {platform.python_version()}", *found[1:]])


def hash_of_file(path: Path) -> str:
    """As ``sha256sum`` gives it; for a folder, that of its files one after another, by name."""
    digest = hashlib.sha256()
    for file in filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path]):
        with file.open("rb") as stream:
            while part := stream.read(1 << 22):
                digest.update(part)
    return digest.hexdigest()


def hash_of_columns(source: Source) -> str:
    """Of the names and values of all the columns that a fit could read."""
    digest = hashlib.sha256()
    for name in sorted({*source._columns, *source._levels}):
        try:
            column = source.column(name)
        except MultipanelError:
            continue
        parts: list[Any]
        if isinstance(column, Labels):
            parts = [column.codes.astype("<i4"), repr(list(column.labels.astype(str))).encode()]
        else:
            known = column.values if column.missing is None else column.values[~column.missing]
            gaps = b"" if column.missing is None else np.flatnonzero(column.missing).astype("<i8")
            parts = [np.ascontiguousarray(known, "<f8" if known.dtype.kind == "f" else "<i8"), gaps]
        for part in (repr(name).encode(), *parts):
            digest.update(part)
    return digest.hexdigest()


def call(function: str, arguments: list[Any], options: Mapping[str, Any]) -> str:
    """The call as one would type it."""
    parts = [*map(_spelt, arguments), *(f"{name}={_spelt(own)}" for name, own in options.items())]
    return f"{function}({', '.join(parts)})"


def _spelt(value: Any) -> str:
    """Other objects are described, since their repr may hold an address."""
    if isinstance(value, Written):
        return value.text
    if isinstance(value, ModelSpec | np.generic):
        value = value.item() if isinstance(value, np.generic) else str(value)
    if isinstance(value, str):
        return repr(value) if '"' in value else f'"{repr(value + chr(34))[1:-2]}"'
    if isinstance(value, int | float | None):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_spelt(k)}: {_spelt(v)}' for k, v in value.items())}}}"
    if isinstance(value, list | tuple) and len(value) <= MOST_LISTED:
        return f"[{', '.join(map(_spelt, value))}]"
    if isinstance(value, Weights):
        return f"<Weights: {value._describe()}>"
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        rows = pd.util.hash_pandas_object(pd.DataFrame(np.asarray(value)), index=False)
        return f"<{len(rows):,} values, hash {hashlib.sha256(rows.to_numpy()).hexdigest()[:16]}>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
