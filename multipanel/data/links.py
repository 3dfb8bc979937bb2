"""Spatial weights laid over rows of the data, as an operator that is never stored densely."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data import keys
from multipanel.data.weight_tables import shown
from multipanel.data.weights import Weights
from multipanel.errors import DataError, Note, OptionError, count_of
from multipanel.formula import Grouping

if TYPE_CHECKING:
    from multipanel.data.workspace import Workspace

# A table of labels by slices serves while it has at most this many cells for each row.
CELLS_PER_ROW = 8
DENSE_SHARE = 0.08


@dataclass(frozen=True, eq=False)
class Links:
    """Row r has the lag ``scale[r]`` times the weighted sum over the rows of its slice.

    A slice is one combination of the index columns other than ``on``.
    """

    weights: Weights
    on: tuple[str, ...]
    labels: Ints
    slices: Ints
    n_slices: int
    scale: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def cells(self) -> Ints:
        return self.labels.astype(np.int64) * self.n_slices + self.slices

    @property
    def n_entries(self) -> int:
        """An upper bound on those of ``matrix()``."""
        return int(np.diff(self.weights._matrix.indptr)[self.labels].sum())

    def take(self, rows: Ints) -> Links:
        """On some of the rows, whose weights stay as they are."""
        return replace(
            self, labels=self.labels[rows], slices=self.slices[rows], scale=self.scale[rows]
        )

    def normalised(self, present: Mask | None = None) -> Links:
        """With the scale for neighbours that are ``present``. It is 0 for a row without any."""
        ones = np.ones(len(self.labels)) if present is None else present.astype(float)
        sums = self._sums(ones[:, None], abs(self._table))[:, 0]
        divisors = np.where(sums > 0, sums, 1.0) if self.weights._normalize == "row" else 1.0
        return replace(self, scale=(sums > 0) / divisors)

    def apply(self, columns: Floats, transpose: bool = False) -> Floats:
        if transpose:
            return self._sums(columns * self.scale[:, None], self._table.T)
        lagged = self._sums(columns, self._table)
        lagged *= self.scale[:, None]
        return lagged

    def absent_neighbours(self) -> Ints:
        """The labels that no row has, though they neighbour one that some row has."""
        is_present = np.bincount(self.labels, minlength=self.weights._matrix.shape[0]) > 0
        return np.flatnonzero((is_present @ abs(self.weights._matrix) > 0) & ~is_present)

    def sum_of_squares(self) -> float:
        """tr(W'W)."""
        return float(
            self.scale**2 @ self._sums(np.ones((len(self.scale), 1)), self._table**2)[:, 0]
        )

    def matrix(self) -> Any:
        return sparse.diags_array(self.scale) @ self._expanded()

    @cached_property
    def _by_cells(self) -> bool:
        n_cells = self.weights._matrix.shape[0] * self.n_slices
        return bool(
            n_cells <= min(CELLS_PER_ROW * len(self.labels), self.n_entries + len(self.labels))
        )

    @cached_property
    def _table(self) -> Any:
        matrix = self.weights._matrix
        if not self._by_cells:
            return self._expanded()
        return matrix.toarray() if matrix.nnz > DENSE_SHARE * matrix.shape[0] ** 2 else matrix

    def _sums(self, columns: Floats, table: Any) -> Floats:
        if not self._by_cells:
            return np.asarray(table @ columns)
        grid = np.zeros((table.shape[0] * self.n_slices, columns.shape[1]))
        grid[self.cells] = columns
        product: Floats = table @ grid.reshape(table.shape[0], -1)
        return product.reshape(grid.shape).take(self.cells, axis=0)

    def _expanded(self) -> Any:
        edges = self.weights._matrix[self.labels].tocoo()
        wanted = edges.col.astype(np.int64) * self.n_slices + self.slices[edges.row]
        found = pd.Index(self.cells).get_indexer(wanted)
        keep = found >= 0
        shape = (len(self.labels),) * 2
        return sparse.csr_array((edges.data[keep], (edges.row[keep], found[keep])), shape)


class Placement:
    """Where each row of some data lies among the labels of the weights."""

    def __init__(self, weights: Weights, workspace: Workspace) -> None:
        n_rows, index = workspace.source.n_rows, workspace.index
        self.on = _label_columns(weights, workspace)
        self._weights, self._unknown = weights, np.zeros(n_rows, bool)
        labels: Ints = np.arange(n_rows)
        slices: Ints = np.zeros(n_rows, np.int32)
        if weights._labels is not None:
            self._key = workspace.key(Grouping(self.on))
            labels = _positions(weights._labels, self._key)
            self._unknown = (labels < 0) & (self._key.codes >= 0)
            if others := tuple(name for name in index.columns if name not in self.on):
                slices = workspace.key(Grouping(others)).codes
        self.rows = np.flatnonzero((labels >= 0) & (slices >= 0))
        codes, used = pd.factorize(slices[self.rows], sort=True)
        self.links = Links(
            weights, self.on, labels[self.rows], codes, len(used), np.ones(len(codes))
        )
        if (repeated := pd.Index(self.links.cells).duplicated()).any():
            names = tuple(dict.fromkeys(self.on + index.columns))
            cell = workspace.key(Grouping(names)).describe(int(self.rows[repeated.argmax()]))
            raise DataError(
                f"Spatial weights need one row for each label, but several rows have {cell}. Add "
                "the columns that tell them apart to index=, or remove the duplicates."
            )
        self.islands, self.gaps = np.zeros(n_rows, bool), np.zeros(n_rows, bool)
        """The rows that some lag found no neighbour for, and those that it had to leave out."""

    def require_known(self, scope: Mask | None) -> None:
        if (unknown := self._unknown if scope is None else self._unknown & scope).any():
            assert self._weights._labels is not None
            labels = keys.decode(self._key.decoder, np.unique(self._key.codes[unknown]))
            raise DataError(
                f"The spatial weights lack {count_of(len(labels), 'label')} of {':'.join(self.on)} "
                f"({shown(labels)}); theirs are {shown(self._weights._labels)}. Give both the same "
                "labels, of one type, or leave those rows out with subset=."
            )

    def lag(self, values: Floats) -> Floats:
        """Over the neighbours that have a value. Without any it is 0, if the row itself has one."""
        own = values[self.rows]
        present = np.isfinite(own.sum(axis=1))
        links = self.links.normalised(present)
        lagged = links.apply(np.where(present[:, None], own, 0.0))
        is_alone = links.scale == 0
        lagged[is_alone & ~present] = np.nan
        self.islands[self.rows[is_alone & present]] = True
        self.gaps[self.rows[~is_alone & ~present]] = True
        result = np.full(values.shape, np.nan)
        result[self.rows] = lagged
        return result

    def on_rows(self, rows: Ints, present: Mask | None = None) -> Links:
        """The links among some rows, scaled over those ``present``: by default, themselves."""
        places = np.full(len(self._unknown), -1)
        places[self.rows] = np.arange(len(self.rows))
        if count := int(np.count_nonzero(places[rows] < 0)):
            raise DataError(
                f"The spatial weights cannot place {count_of(count, 'row')} with a missing label "
                "or index. Fill those in, or remove the rows."
            )
        if present is None:
            return self.links.take(places[rows]).normalised()
        return self.links.normalised(present[self.rows]).take(places[rows])

    def notes(self, kept: Mask) -> Iterator[Note]:
        if count := int(np.count_nonzero(self.islands & kept)):
            yield island_note(count, self.on)
        if count := int(np.count_nonzero(self.gaps)):
            yield Note(
                f"slag() leaves out {count_of(count, 'row')} with a missing value, so their "
                "neighbours' lags rest on the other rows. If those values are only unobserved, "
                "the lag is mismeasured and its coefficient biased."
            )
        self.islands[:], self.gaps[:] = False, False


def island_note(count: int, on: tuple[str, ...]) -> Note:
    along = f" along {':'.join(on)}" if on else ""
    return Note(
        f"Islands: {count_of(count, 'row')} with no neighbour{along} got a spatial lag of 0."
    )


def lacking_neighbours(count: int, on: tuple[str, ...]) -> str:
    owner = f" of {':'.join(on)}" if on else ""
    return f"lack {count_of(count, 'label')}{owner} that the weights name as neighbours"


def _label_columns(weights: Weights, workspace: Workspace) -> tuple[str, ...]:
    index, size = workspace.index, weights._matrix.shape[0]
    if weights._labels is None:
        if weights._on is not None or size != workspace.source.n_rows:
            raise DataError(
                f"The spatial weights have no labels for their {size:,} rows, so they cannot be "
                "matched with the data. Pass ids= to mp.Weights."
            )
        return ()
    own = weights._on or (index.unit.columns if index.unit else index.columns)
    if not own:
        raise OptionError("Say which column the weights' labels refer to: mp.Weights(w, on='i').")
    on = own if weights._period is None else (*own, weights._period)
    for name in on:
        workspace.source.require(name)
    if index.columns and (outside := [name for name in own if name not in index.columns]):
        raise OptionError(
            f"The weights are on {outside[0]}, which is not in the index. Rows are linked where "
            "the other index columns agree, so name it in index=."
        )
    if len(on) != weights._labels.nlevels:
        raise OptionError(
            f"The weights' labels are like {shown(weights._labels[:1])}, which does not fit "
            f"{':'.join(on)}. Name their columns with on=; labels of several columns are tuples."
        )
    return on


def _positions(labels: pd.Index, key: keys.Key) -> Ints:
    codes, occurring = pd.factorize(key.codes)
    found, known = np.full(len(occurring), -1), occurring >= 0
    if known.any():
        found[known] = labels.get_indexer(keys.decode(key.decoder, occurring[known]))
    positions: Ints = found[codes]
    return positions
