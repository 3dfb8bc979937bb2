"""Which rows of the data a sample keeps, and in what order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.data import keys
from multipanel.data.keys import Decoder, Key
from multipanel.formula import Grouping
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of a grouping that occur in a sample, in the order of their labels."""

    keys: Ints
    decoder: Decoder

    def __len__(self) -> int:
        return len(self.keys)

    def labels(self) -> pd.Index:
        return keys.decode(self.decoder, self.keys)


@dataclass(frozen=True, eq=False)
class Factor:
    """A grouping on a sample's rows: codes from 0 without gaps, and the rows per level."""

    codes: Codes
    counts: Ints
    levels: Levels
    is_sorted: bool = False

    @property
    def n_levels(self) -> int:
        return len(self.counts)

    @cached_property
    def axes(self) -> tuple[tuple[str, int], ...] | None:
        """Its columns and their sizes, if it has all their combinations, equally often."""
        if self.counts.min() != self.counts.max():
            return None
        parts = keys.split(self.levels.decoder, self.levels.keys)
        axes = tuple((leaf.name, int(np.count_nonzero(np.bincount(part)))) for leaf, part in parts)
        return axes if math.prod(size for _, size in axes) == self.n_levels else None


@dataclass(eq=False)
class Layout:
    """The kept rows, sorted by the largest effect so that the engine need not move them again.

    ``places`` gives each row of the data its position, or -1. Models with the same rows share one
    layout, and with it ``memo``, where estimators keep work that depends on the rows alone.
    """

    places: Codes
    n_rows: int
    n_singletons: int
    row_labels: pd.Index
    factors: dict[Grouping, Factor] = field(default_factory=dict)
    weights: Floats | None = None
    memo: dict[object, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "memo": {}}

    @property
    def kept(self) -> Mask:
        return self.places >= 0

    def place(self, columns: Iterable[Floats], count: int) -> Floats:
        """Columns of the data, side by side in the sample's order."""
        return operations.place_columns(columns, self.places, (self.n_rows, count))

    def source_rows(self) -> Ints:
        """Each sample row's position in the data."""
        rows, kept = np.empty(self.n_rows, np.int64), np.flatnonzero(self.kept)
        rows[self.places[kept]] = kept
        return rows

    def factor_of(self, key: Key) -> Factor:
        """A further grouping on these rows. It must have no missing label among them."""
        counts = operations.tally(key.codes, key.span, self.kept)[:, 0]
        return _make_factor(key, counts, self.places, self.n_rows)

    def restricted(self, keep: Mask) -> Layout:
        """The layout of some of the sample's rows, in the same order."""
        moves = np.full(self.n_rows + 1, -1, np.int32)
        n_rows = int(np.count_nonzero(keep))
        moves[:-1][keep] = np.arange(n_rows, dtype=np.int32)
        gone = np.flatnonzero(~keep)
        factors = {}
        for grouping, factor in self.factors.items():
            counts = factor.counts - np.bincount(factor.codes[gone], minlength=factor.n_levels)
            key = Key(factor.codes, factor.n_levels, factor.levels.decoder, False)
            made = _make_factor(key, counts, None if factor.is_sorted else moves[:-1], n_rows)
            levels = replace(factor.levels, keys=factor.levels.keys[made.levels.keys])
            factors[grouping] = replace(made, levels=levels)
        weights = None if self.weights is None else self.weights[keep]
        places = moves.take(self.places)
        return Layout(places, n_rows, self.n_singletons, self.row_labels, factors, weights)

    def in_callers_order(self, values: Floats, rows: Ints | None = None) -> pd.Series:
        """Values of the sample's rows, or of its ``rows``, under the caller's labels and order."""
        places = self.places
        if rows is not None:
            position = np.full(self.n_rows + 1, -1)
            position[rows] = np.arange(len(rows))
            places = position[places]
        if len(values) == len(places):
            return pd.Series(values[places], self.row_labels.copy(), copy=False)
        kept = places >= 0
        return pd.Series(values[places[kept]], self.row_labels[kept], copy=False)


def arrange(
    group_keys: Mapping[Grouping, Key],
    sizes: Mapping[Grouping, int],
    keep: Mask | None,
    singletons: tuple[Sequence[Grouping], Mask | None],
    row_labels: pd.Index,
) -> Layout:
    """Drop singletons, code the groupings and sort the rows.

    ``sizes`` holds the coefficients per level of the groupings that may lead the sort.
    ``singletons`` holds the groupings to prune, and the rows that stand for several and so stay.
    """
    tables = {g: operations.tally(key.codes, key.span, keep) for g, key in group_keys.items()}
    pruned = [(group_keys[grouping].codes, tables[grouping]) for grouping in singletons[0]]
    others = [(key.codes, tables[g]) for g, key in group_keys.items() if g not in singletons[0]]
    lone_rows = _prune(pruned, others, singletons[1])
    if len(lone_rows):
        keep = np.ones(len(row_labels), bool) if keep is None else keep.copy()
        keep[lone_rows] = False
    n_rows = len(row_labels) if keep is None else int(np.count_nonzero(keep))
    counts = {grouping: table[:, 0] for grouping, table in tables.items()}
    lead = max(sizes, key=lambda g: np.count_nonzero(counts[g]) * sizes[g], default=None)
    if lead is not None:
        places = operations.sorted_places(group_keys[lead].codes, counts[lead], keep)
    elif keep is None:
        places = np.arange(n_rows, dtype=np.int32)
    else:
        places = np.where(keep, np.cumsum(keep, dtype=np.int32) - 1, -1).astype(np.int32)
    factors = {
        grouping: _make_factor(key, counts[grouping], None if grouping == lead else places, n_rows)
        for grouping, key in group_keys.items()
    }
    return Layout(places, n_rows, len(lone_rows), row_labels, factors)


def _prune(
    pruned: list[tuple[Codes, Codes]], others: list[tuple[Codes, Codes]], protected: Mask | None
) -> Ints:
    """Take rows that are alone in a level out of the tallies, until none is left.

    A tally's XOR names the last row of a level, so the cost grows only with the rows dropped.
    """
    dropped: list[Ints] = [np.zeros(0, np.int32)]
    candidates = [table for _, table in pruned]
    while candidates:
        rows = np.concatenate([table[:, 1][table[:, 0] == 1] for table in candidates])
        rows = rows if protected is None else rows[~protected[rows]]
        if not len(rows):
            break
        rows = np.unique(rows)
        dropped.append(rows)
        for codes, table in pruned + others:
            np.subtract.at(table[:, 0], codes[rows], np.int32(1))
            np.bitwise_xor.at(table[:, 1], codes[rows], rows)
        candidates = [table[codes[rows]] for codes, table in pruned]
    return np.concatenate(dropped)


def _make_factor(key: Key, counts: Ints, places: Codes | None, n_rows: int) -> Factor:
    """Without ``places``, this is the grouping that the rows are sorted by."""
    used = counts.nonzero()[0]
    levels, numbers = Levels(used, key.decoder), np.arange(len(used), dtype=np.int32)
    counts = counts[used].astype(np.int64)
    if places is None:
        return Factor(numbers.repeat(counts), counts, levels, is_sorted=True)
    recode = np.zeros(key.span, np.int32)
    recode[used] = numbers
    return Factor(operations.place_codes(key.codes, recode, places, n_rows), counts, levels)
