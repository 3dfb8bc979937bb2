"""Groupings as integer keys over all rows of the data, and the way back to their labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from multipanel.arrays import Codes, Ints, Mask
from multipanel.data.columns import Column, Labels, Numbers, as_labels, sort_labels
from multipanel.errors import DataError
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Leaf:
    """Decodes the key of one column: an index of its labels, or the integer that key 0 means."""

    name: str
    labels: pd.Index | int

    def decode(self, keys: Ints) -> pd.Index:
        if isinstance(self.labels, int):
            return pd.Index(keys.astype(np.int64) + self.labels, name=self.name)
        return self.labels.take(keys).rename(self.name)


@dataclass(frozen=True, eq=False)
class Merge:
    """Decodes a key made of two. ``occurring`` lists the products where those were numbered."""

    left: Decoder
    right: Decoder
    right_span: int
    occurring: Ints | None


@dataclass(frozen=True, eq=False)
class Compacted:
    """Decodes a key whose gaps were closed. ``used`` lists the keys as they were."""

    inner: Decoder
    used: Ints


Decoder: TypeAlias = Leaf | Merge | Compacted


def split(decoder: Decoder, keys: Ints) -> list[tuple[Leaf, Ints]]:
    """Each column's part of the keys."""
    if isinstance(decoder, Leaf):
        return [(decoder, keys)]
    if isinstance(decoder, Compacted):
        return split(decoder.inner, decoder.used[keys])
    products = keys if decoder.occurring is None else decoder.occurring[keys]
    left, right = np.divmod(products, decoder.right_span)
    return split(decoder.left, left) + split(decoder.right, right)


def decode(decoder: Decoder, keys: Ints) -> pd.Index:
    parts = [leaf.decode(part) for leaf, part in split(decoder, keys)]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


@dataclass(frozen=True, eq=False)
class Key:
    """``codes`` lie below ``span``, follow the labels' order with gaps, and are -1 if missing."""

    codes: Codes
    span: int
    decoder: Decoder
    has_missing: bool

    @property
    def missing(self) -> Mask | None:
        return self.codes < 0 if self.has_missing else None

    def describe(self, row: int) -> str:
        """One row's labels, as ``i=1, t=2000``."""
        parts = split(self.decoder, self.codes[row : row + 1])
        return ", ".join(f"{leaf.name}={leaf.decode(part)[0]}" for leaf, part in parts)


def key_of_column(column: Column, name: str) -> Key:
    if isinstance(column, Numbers):
        integers, missing = _as_integers(column)
        if integers is not None and (found := operations.offset_keys(integers)):
            codes, low, span = found
            if missing is not None:
                codes[missing] = -1
            if low + span < 2**63:
                return Key(codes, span, Leaf(name, low), missing is not None)
    return _key_of_labels(as_labels(column), name)


def _key_of_labels(column: Labels, name: str) -> Key:
    leaf = Leaf(name, column.labels)
    return Key(column.codes, max(len(column.labels), 1), leaf, bool(column.codes.min() < 0))


def _as_integers(column: Numbers) -> tuple[Ints | None, Mask | None]:
    """Whole numbers in an integer dtype, with a known value in the place of the missing ones."""
    values, missing = column.values, column.missing
    if values.dtype.kind == "b":
        return None, None
    if values.dtype.kind == "f" and (undefined := np.isnan(values)).any():
        missing = undefined if missing is None else missing | undefined
    if missing is not None:
        values = np.where(missing, values[missing.argmin()], values)
    if values.dtype.kind != "f":
        return values, missing
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    return (integers, missing) if np.array_equal(integers, values) else (None, None)


def merge(left: Key, right: Key) -> Key:
    """The key of the combinations. No table of all possible combinations is ever made."""
    if left.span * right.span > len(left.codes) // 2 + 4096:
        left, right = _compact(left), _compact(right)
    codes, occurring = operations.merge_keys(left.codes, left.span, right.codes, right.span)
    span = left.span * right.span if occurring is None else max(len(occurring), 1)
    decoder = Merge(left.decoder, right.decoder, right.span, occurring)
    return Key(codes, span, decoder, left.has_missing or right.has_missing)


def _compact(key: Key) -> Key:
    """Close the gaps if they are most of the span, as with ids such as 1000, 2000, 3000."""
    known = key.codes >= 0 if key.has_missing else None
    used = np.flatnonzero(operations.tally(key.codes, key.span, known)[:, 0])
    if not 0 < 2 * len(used) <= key.span:
        return key
    recode = np.full(key.span + 1, -1, np.int32)
    recode[used] = np.arange(len(used))
    return Key(recode[key.codes], len(used), Compacted(key.decoder, used), key.has_missing)


def share_labels(first: Labels, second: Labels) -> tuple[Codes, Codes, pd.Index]:
    """Both columns' codes into one sorted list of labels."""
    codes, uniques = pd.factorize(first.labels.append(second.labels))
    both = sort_labels(codes, uniques)
    recode_first, recode_second = np.split(both.codes, [len(first.labels)])
    missing = np.array([-1], np.int32)
    return (
        np.append(recode_first, missing)[first.codes],
        np.append(recode_second, missing)[second.codes],
        both.labels,
    )


def key_of_pair(first: Column, second: Column, names: tuple[str, str]) -> Key:
    """The key of the unordered pair: the lesser label first."""
    left, right = as_labels(first), as_labels(second)
    if (
        len({labels.dtype.kind in "fiub" for labels in (left.labels, right.labels) if len(labels)})
        > 1
    ):
        raise DataError(
            f"pair({names[0]}, {names[1]}) needs columns with the same labels, but one holds "
            "numbers and the other does not. Convert one of them."
        )
    a, b, labels = share_labels(left, right)
    lesser = _key_of_labels(Labels(np.minimum(a, b), labels), f"min({', '.join(names)})")
    greater = _key_of_labels(Labels(np.maximum(a, b), labels), f"max({', '.join(names)})")
    return merge(lesser, greater)
