"""The full grid of a panel's cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Ints
from multipanel.data.columns import as_labels
from multipanel.data.flows import shared_codes
from multipanel.data.panel import read_index
from multipanel.data.source import Source
from multipanel.errors import DataError, LimitError, Note, OptionError, check_choice, count_of, warn
from multipanel.kernels.runtime import check_memory

Axis = tuple[Codes, pd.Index]
MOST_CELLS = 2**31 - 1


def complete(
    data: Any,
    index: Sequence[str] | None = None,
    *,
    diagonal: bool = True,
    square: bool | None = None,
    fill: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The data with one row for every combination of the index's labels, in their order.

    In an added row all other columns are missing, except those that ``fill`` gives a value. The
    rows that were there stay as they are. ``diagonal=False`` adds no flow from a place to itself.
    With ``square``, every origin is also a destination and the reverse. By default that holds if
    the first two columns have most of their labels in common, and either hold text or
    ``diagonal`` is false.

    >>> import multipanel as mp
    >>> flows = {"i": ["a", "a", "b", "c"], "j": ["b", "c", "a", "a"], "y": [1, 2, 3, 4]}
    >>> mp.complete(flows, ["i", "j"], diagonal=False, fill={"y": 0})["y"].tolist()
    [1, 2, 3, 0, 4, 0]
    """
    check_choice("diagonal", diagonal, (True, False))
    check_choice("square", square, (None, True, False))
    source = Source(data)
    names = _index_names(source, index)
    frame, fill = source.to_pandas(), _read_fill(source, fill, names)
    axes = [read_axis(source, name) for name in names]
    if len(axes) < 2 and (square or not diagonal):
        raise OptionError("diagonal= and square= need an origin and a destination in the index.")
    if square or (
        square is None and len(axes) > 1 and _name_same_places(axes[0], axes[1], diagonal)
    ):
        first, second, labels = shared_codes(axes[0], axes[1], "A square grid")
        axes[:2] = (first, labels.rename(names[0])), (second, labels.rename(names[1]))
    shape = [len(labels) for _, labels in axes]
    _check_size(names, shape, frame.shape[1])
    rows = rows_by_cell(axes, "mp.complete")
    cells = np.flatnonzero(_wanted(rows, axes, diagonal, bool(fill)))
    rows, parts = rows.ravel()[cells], np.unravel_index(cells, shape)
    grid = {
        name: _labels_like(frame, name, labels).iloc[part].reset_index(drop=True)
        for name, (_, labels), part in zip(names, axes, parts, strict=True)
    }
    return _assemble(frame, grid, rows, fill)


def _assemble(
    frame: pd.DataFrame, grid: dict[str, Any], rows: Ints, fill: dict[str, Any]
) -> pd.DataFrame:
    """Levels of the frame's index that are part of the grid stay levels; others become columns."""
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"The data have several columns called {name!r}. Rename all but one.")
    levels = [name for name in grid if name not in map(str, frame.columns)]
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index([name for name in named if str(name) not in grid])
    columns = {name: grid[name] for name in levels} | {
        name: grid[str(name)] if str(name) in grid else _take(frame[name], rows, fill)
        for name in frame.columns
    }
    completed = pd.DataFrame(columns, copy=False)
    return completed.set_index(levels) if levels else completed


def read_axis(source: Source, name: str) -> Axis:
    """A column as codes and the labels that occur in it."""
    column = as_labels(source.column(name))
    if (missing := column.codes < 0).any():
        raise DataError(
            f"{name} is missing in {count_of(int(missing.sum()), 'row')}, the first at position "
            f"{missing.argmax()}, so their cells are unknown. Fill it in, or remove those rows."
        )
    occurs = np.bincount(column.codes, minlength=len(column.labels)) > 0
    recode = np.cumsum(occurs, dtype=np.int32) - np.int32(1)
    return recode[column.codes], column.labels[occurs].rename(name)


def rows_by_cell(axes: Sequence[Axis], user: str) -> Ints:
    """An array with an axis for each column, which holds each cell's row, or -1."""
    codes = tuple(own for own, _ in axes)
    rows = np.full([len(labels) for _, labels in axes], -1, np.int32)
    rows[codes] = positions = np.arange(len(codes[0]), dtype=np.int32)
    if (repeated := rows[codes] != positions).any():
        raise DataError(
            f"{user} needs one row for each cell, but several rows have "
            f"{describe_cell(axes, int(repeated.argmax()))}. Add the columns that tell them apart "
            "to the index, or combine the duplicates."
        )
    return rows


def describe_cell(axes: Sequence[Axis], row: int) -> str:
    return ", ".join(f"{labels.name}={labels[codes[row]]}" for codes, labels in axes)


def _index_names(source: Source, index: Sequence[str] | None) -> list[str]:
    unit = read_index(source, index, False, None).unit
    if unit is None:
        raise OptionError("mp.complete needs the columns of the cells, such as ['i', 'j', 't'].")
    return list(unit.columns)


def _read_fill(source: Source, fill: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(fill, Mapping | None):
        raise OptionError("fill= takes a value for each column to fill, such as {'trade': 0}.")
    for name, value in (fill or {}).items():
        source.require(str(name))
        if name in names or not pd.api.types.is_scalar(value):
            raise OptionError(
                f"fill= takes single values for columns outside the index: not {name}."
            )
    return {str(name): value for name, value in (fill or {}).items()}


def _name_same_places(first: Axis, second: Axis, diagonal: bool) -> bool:
    """Numbers overlap by chance, as those of firms and products do, so they need a hint."""
    common = int(first[1].isin(second[1]).sum())
    is_text = first[1].inferred_type == "string"
    return (is_text or not diagonal) and 2 * common >= len(first[1]) + len(second[1]) - common


def _check_size(names: list[str], shape: list[int], width: int) -> None:
    sizes = " by ".join(f"{size:,} {name}" for name, size in zip(names, shape, strict=True))
    remedy = "Check that the index has no column of values or row numbers, or complete parts."
    if math.prod(shape) > MOST_CELLS:
        raise LimitError(f"The grid of {sizes} has more than 2**31 - 1 cells. {remedy}")
    check_memory(8.0 * math.prod(shape) * (width + len(names) + 3), f"The grid of {sizes}", remedy)


def _wanted(rows: Ints, axes: list[Axis], diagonal: bool, fills: bool) -> Any:
    wanted = np.ones(rows.shape, bool)
    if len(axes) < 2:
        return wanted
    own = axes[1][1].get_indexer(axes[0][1])
    domestic = np.flatnonzero(own >= 0), own[own >= 0]
    if not diagonal:
        shared_codes(axes[0], axes[1], "diagonal=False")
        wanted[domestic] = rows[domestic] >= 0
    elif fills and len(domestic[0]) > 1 and (rows[domestic] < 0).all():
        text = "The data have no flow from a place to itself, and fill= now gives those a value."
        warn([Note(f"{text} If they are unknown, pass diagonal=False.")])
    return wanted


def _labels_like(frame: pd.DataFrame, name: str, labels: pd.Index) -> pd.Series:
    """The labels in the column's own dtype, if that can hold them."""
    dtype = next((own for key, own in frame.dtypes.items() if str(key) == name), labels.dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(pd.Categorical(labels, labels, dtype.ordered))
    plain = pd.Series(labels)
    try:
        typed = plain.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return plain
    return typed if typed.tolist() == plain.tolist() else plain


def _take(column: pd.Series, rows: Ints, fill: dict[str, Any]) -> pd.Series:
    """Integers and booleans become nullable, since floats would lose digits of long ids."""
    added, value, dtype = rows < 0, fill.get(str(column.name)), column.dtype
    taken = column.iloc[rows].reset_index(drop=True)
    if not added.any():
        return taken
    if pd.isna(value):
        is_plain = isinstance(dtype, np.dtype) and dtype.kind in "iub"
        return (taken.convert_dtypes() if is_plain else taken).mask(added)
    if isinstance(dtype, pd.CategoricalDtype) and value not in dtype.categories:
        taken = taken.cat.add_categories([value])
    if dtype.kind == "b" and value in (0, 1):
        value = bool(value)
    try:
        filled = taken.mask(added, value)
    except (TypeError, ValueError):
        filled = None
    if filled is None or (filled.dtype == object and dtype != np.dtype(object)):
        raise OptionError(
            f"{column.name} holds {dtype}, so it cannot be filled with {value!r}. Give a value of "
            "that type, or convert the column first."
        )
    return filled
