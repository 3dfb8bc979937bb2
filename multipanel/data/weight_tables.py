"""Reads spatial weights, in any of the forms that users have, as labels and a sparse matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.errors import DataError, OptionError, count_of

FORMS = (
    "a square frame with the labels as its index and columns, an edge list (from, to, weight and "
    "perhaps a period), a libpysal W or Graph, or a matrix with ids="
)


@dataclass(frozen=True, eq=False)
class Table:
    """``labels`` is None for a bare matrix. ``period`` names their last level, if it is one."""

    labels: pd.Index | None
    matrix: Any
    period: str | None = None


def read_table(w: Any, ids: Any, by: str | None) -> Table:
    if isinstance(w, Mapping):
        table = _from_periods(w, ids, by)
    elif hasattr(w, "sparse") and (hasattr(w, "id_order") or hasattr(w, "unique_ids")):
        own = w.unique_ids if hasattr(w, "unique_ids") else w.id_order
        table = _from_matrix(w.sparse, _renamed(as_index(own), ids))
    elif isinstance(w, pd.DataFrame):
        table = _from_frame(w, ids, by)
    elif hasattr(w, "columns") and hasattr(w, "to_pandas"):
        table = _from_frame(w.to_pandas(), ids, by)
    else:
        table = _from_matrix(w, ids)
    if by is not None and table.period is None:
        raise OptionError("by= is for weights by period: a dict of them, or an edge list with one.")
    _check_entries(table)
    return table


def as_index(labels: Any) -> pd.Index:
    """Tuples, or the rows of a frame, make several levels."""
    if isinstance(labels, pd.DataFrame):
        labels = (
            labels.itertuples(index=False, name=None) if labels.shape[1] > 1 else labels.T.values[0]
        )
    return pd.Index(list(labels))


def shown(labels: pd.Index) -> str:
    return ", ".join(map(repr, labels[:5].tolist())) + ", ..." * (len(labels) > 5)


def _renamed(own: pd.Index, ids: Any) -> pd.Index:
    """``ids`` replace labels by position, which is a mistake if they only reorder them."""
    new = own if ids is None else as_index(ids)
    is_numbered = own.equals(pd.RangeIndex(len(own)))
    if not is_numbered and not new.equals(own) and set(new) == set(own):
        raise OptionError(
            "ids= lists the weights' own labels in another order, and would rename their rows. "
            "Leave it out: weights are matched with the data by label."
        )
    return new


def _from_matrix(w: Any, ids: Any) -> Table:
    try:
        if isinstance(w, pd.DataFrame):
            w = w.to_numpy(float, na_value=np.nan)
        matrix = sparse.csr_array(w if sparse.issparse(w) else np.asarray(w, float), copy=True)
    except (TypeError, ValueError):
        raise DataError(f"The spatial weights must be numbers, given as {FORMS}.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"The spatial weights have the shape {matrix.shape}. Give {FORMS}.")
    labels = None if ids is None else as_index(ids)
    if labels is not None and len(labels) != matrix.shape[0]:
        raise DataError(
            f"The spatial weights have {count_of(matrix.shape[0], 'row')} but "
            f"{count_of(len(labels), 'label')}. Give one label for each row, in their order."
        )
    if labels is not None:
        _require_unique(labels)
    matrix = matrix.astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Table(labels, matrix)


def _require_unique(labels: pd.Index) -> None:
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        raise DataError(f"The spatial weights repeat the labels {shown(repeated)}. Give each once.")


def _from_frame(frame: pd.DataFrame, ids: Any, by: str | None) -> Table:
    rows, columns = as_index(frame.index), as_index(frame.columns)
    is_square = len(rows) == len(columns)
    if is_square and (order := _matching(rows, columns)) is not None:
        return _from_matrix(frame.iloc[:, order], _renamed(rows, ids))
    if len(columns) == len(rows) + 1:
        first = as_index(frame.iloc[:, 0])
        if (order := _matching(first, columns[1:])) is not None:
            return _from_matrix(frame.iloc[:, 1 + order], _renamed(first, ids))
    is_numbered = isinstance(frame.index, pd.RangeIndex)
    if 2 <= len(columns) <= 4 and (is_numbered or not is_square):
        return _from_edges(frame, ids, by)
    if is_square and ids is not None:
        return _from_matrix(frame, ids)
    raise DataError(
        f"The rows of the spatial weights ({shown(rows)}) and their columns ({shown(columns)}) do "
        f"not have the same labels. Give {FORMS}."
    )


def _matching(rows: pd.Index, columns: pd.Index) -> Any:
    """The column of each row. A CSV file's header turns numbers into text."""
    for own, others in ((rows, columns), (rows.map(str), columns.map(str))):
        if set(own) == set(others):
            _require_unique(own)
            return others.get_indexer(own)
    return None


def _from_edges(edges: pd.DataFrame, ids: Any, by: str | None) -> Table:
    if edges.isna().any(axis=None):
        raise DataError("The edge list has missing values. Fill them in, or remove those edges.")
    by = str(edges.columns[3]) if by is None and edges.shape[1] == 4 else by
    if by is not None:
        if by not in edges.columns:
            raise OptionError(f"The edge list has no column {by!r}. Name its periods so.")
        bare = edges.drop(columns=by)
        ids = _ends(bare).unique() if ids is None else ids
        parts = bare.groupby(edges[by], observed=True)
        return _stacked({period: _from_edges(part, ids, None) for period, part in parts}, by)
    ends = _ends(edges)
    labels = ends.unique() if ids is None else as_index(ids)
    _require_unique(labels)
    places = labels.get_indexer(ends)
    if (places < 0).any():
        raise DataError(f"The edges name {shown(ends[places < 0].unique())}, which ids= lacks.")
    rows, columns = np.split(places, 2)
    if (repeated := pd.Index(rows * len(labels) + columns).duplicated()).any():
        pair = edges.iloc[int(repeated.argmax()), :2].tolist()
        raise DataError(
            f"The edge from {pair[0]!r} to {pair[1]!r} is listed twice. List it once, or name the "
            "column of periods with by=."
        )
    if edges.shape[1] > 2 and not pd.api.types.is_numeric_dtype(edges.iloc[:, 2]):
        raise DataError(
            "An edge list has the columns from, to and a numeric weight, in this order."
        )
    values = edges.iloc[:, 2].to_numpy(float) if edges.shape[1] > 2 else np.ones(len(edges))
    return _from_matrix(sparse.coo_array((values, (rows, columns)), (len(labels),) * 2), labels)


def _ends(edges: pd.DataFrame) -> pd.Index:
    return as_index([*edges.iloc[:, 0], *edges.iloc[:, 1]])


def _from_periods(given: Mapping[Any, Any], ids: Any, by: str | None) -> Table:
    if by is None or not given:
        raise OptionError(
            "A dict holds weights by period, and needs by=, the column of periods. For several "
            "weights, pass spatial={'Wo': mp.Weights(...), 'Wd': mp.Weights(...)}."
        )
    return _stacked({period: read_table(w, ids, None) for period, w in given.items()}, by)


def _stacked(tables: Mapping[Any, Table], by: str) -> Table:
    labels = []
    for period, table in tables.items():
        if table.labels is None:
            raise DataError(f"The weights of period {period!r} have no labels. Pass ids=.")
        labels += [(*(own if isinstance(own, tuple) else (own,)), period) for own in table.labels]
    matrix = sparse.block_diag([table.matrix for table in tables.values()], format="csr")
    return Table(as_index(labels), sparse.csr_array(matrix), by)


def _check_entries(table: Table) -> None:
    matrix = table.matrix
    if not np.isfinite(matrix.data).all():
        raise DataError("The spatial weights have missing or infinite entries. Use 0 for no link.")
    if len(own := np.flatnonzero(matrix.diagonal())):
        labels = pd.Index(own) if table.labels is None else table.labels[own]
        raise DataError(
            f"The spatial weights have a non-zero diagonal in {count_of(len(own), 'row')} "
            f"({shown(labels)}), but no unit is its own neighbour. Set the diagonal to 0."
        )
    if not matrix.nnz:
        raise DataError("The spatial weights are all zero, so no unit has a neighbour.")
