"""Operations on whole arrays: run a kernel on each block of rows, and add the results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from multipanel import kernels
from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.kernels.runtime import row_blocks, run_blocks

Scalar = TypeVar("Scalar", bound=np.generic)

WIDEST_OWN_GRAM = 48


def add_up(parts: Sequence[Floats]) -> Floats:
    """Sum the blocks' results, in their order, into the first."""
    return reduce(lambda total, part: np.add(total, part, out=total), parts)


def add_over_blocks(job: Callable[[slice], Floats | float], n_rows: int) -> Floats:
    """The sum of a NumPy function of each block of rows. Overflow is for the caller to check."""

    def quietly(block: slice) -> Floats | float:
        with np.errstate(all="ignore"):
            return job(block)

    with np.errstate(all="ignore"):
        return np.asarray(np.array(run_blocks(quietly, row_blocks(n_rows))).sum(axis=0))


def read_only(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """A contiguous view that cannot be written, so that kernels compile for one kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _cut(weights: Floats | None, block: slice) -> Floats | None:
    return None if weights is None else weights[block]


def gram(values: Floats, weights: Floats | None) -> Floats:
    """V'WV."""
    values = np.ascontiguousarray(values)
    backend = kernels.for_rows(len(values))
    if values.shape[1] > WIDEST_OWN_GRAM:
        # BLAS wins on wide data, and brings threads of its own.
        total = np.zeros((values.shape[1],) * 2)
        for block in row_blocks(len(values)):
            total += kernels.plain.gram(values[block], _cut(weights, block))
        return total
    return add_up(
        run_blocks(lambda b: backend.gram(values[b], _cut(weights, b)), row_blocks(len(values)))
    )


def sums_of_squares(values: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Each column's weighted sum of squares about zero, and about its mean."""
    values = np.ascontiguousarray(values)
    backend = kernels.for_rows(len(values))
    total = len(values) if weights is None else float(weights.sum())
    # Any value of the column serves as a shift that keeps a large mean from cancelling.
    shift = values[0 if weights is None else int(weights.argmax())].copy()
    first, second = add_up(
        run_blocks(
            lambda b: backend.shifted_moments(values[b], _cut(weights, b), shift),
            row_blocks(len(values)),
        )
    )
    centred = np.maximum(second - first**2 / total, 0.0)
    return centred + total * (shift + first / total) ** 2, centred


def combine_columns(
    values: Floats, factors: Floats, weights: Floats | None = None
) -> tuple[Floats, float]:
    """``values @ factors`` and its weighted sum of squares."""
    backend = kernels.for_rows(len(values))
    out = np.empty(len(values))
    squares = run_blocks(
        lambda b: backend.combine_columns(values[b], factors, _cut(weights, b), out[b]),
        row_blocks(len(values)),
    )
    return out, float(sum(squares))


def group_sums(codes: Codes, n_groups: int, values: Floats, scale: Floats | None = None) -> Floats:
    """Per group, the sum of its rows of ``values``, each times its ``scale``."""
    backend = kernels.for_rows(len(codes))
    values = np.ascontiguousarray(values)
    width = values.shape[1]
    padded = width + -width % backend.panel_width(max(width, 1))

    def add(block: slice) -> Floats:
        sums = np.zeros((n_groups, padded))
        backend.add_by_group(codes[block], values[block], _cut(scale, block), sums)
        return sums

    return add_up(run_blocks(add, row_blocks(len(codes), n_groups)))[:, :width]


def level_sums(codes: Codes, n_levels: int, values: Floats) -> Floats:
    """Per level, the sum of one vector."""
    backend, values = kernels.for_rows(len(codes)), read_only(values)

    def add(block: slice) -> Floats:
        sums = np.zeros(n_levels)
        backend.add_by_level(codes[block], values[block], sums)
        return sums

    return add_up(run_blocks(add, row_blocks(len(codes), n_levels)))


def tally(keys: Codes, span: int, keep: Mask | None = None) -> Codes:
    """Per key, the number of kept rows and the XOR of their positions."""
    backend = kernels.for_rows(len(keys))

    def count(block: slice) -> Codes:
        table = np.zeros((span, 2), np.int32)
        backend.tally(keys[block], None if keep is None else keep[block], block.start, table)
        return table

    table, *others = run_blocks(count, row_blocks(len(keys), span))
    for other in others:
        table[:, 0] += other[:, 0]
        table[:, 1] ^= other[:, 1]
    return table


def sorted_places(keys: Codes, counts: Ints, keep: Mask | None = None) -> Codes:
    """Each kept row's place in a stable sort by key; -1 for the other rows."""
    places = np.empty(len(keys), np.int32)
    cursor = (np.cumsum(counts) - counts).astype(np.int32)
    kernels.for_rows(len(keys)).assign_places(keys, keep, cursor, places)
    return places


def place_codes(keys: Codes, recode: Codes, places: Codes, n_places: int) -> Codes:
    """The recoded keys, moved to their places."""
    backend = kernels.for_rows(len(keys))
    out = np.empty(n_places, np.int32)
    run_blocks(
        lambda b: backend.place_codes(keys[b], recode, places[b], out), row_blocks(len(keys))
    )
    return out


def place_columns(columns: Iterable[Floats], places: Codes, shape: tuple[int, int]) -> Floats:
    """The columns side by side, their rows moved to their places. Four are held at a time."""
    backend = kernels.for_rows(len(places))
    out, remaining = np.empty(shape), iter(columns)

    def move(panel: list[Floats], first: int, block: slice) -> None:
        padded = tuple(column[block] for column in panel + panel[:1] * (4 - len(panel)))
        backend.place_columns(padded, places[block], first, len(panel), out)

    for first in range(0, shape[1], 4):
        panel = [read_only(column) for column in islice(remaining, 4)]
        run_blocks(partial(move, panel, first), row_blocks(len(places)))
    return out


def place_rows(values: Floats, places: Codes) -> Floats:
    """The rows, moved to their places."""
    backend = kernels.for_rows(len(places))
    values, out = np.ascontiguousarray(values), np.empty(values.shape)
    run_blocks(lambda b: backend.place_rows(values[b], places[b], out), row_blocks(len(places)))
    return out


def take_rows(values: Floats, rows: Codes) -> Floats:
    """``values[rows]``."""
    backend = kernels.for_rows(len(rows))
    values, out = np.ascontiguousarray(values), np.empty((len(rows), values.shape[1]))
    run_blocks(lambda b: backend.take_rows(values, rows[b], out[b]), row_blocks(len(rows)))
    return out


def is_nested(inner: Codes, n_inner: int, outer: Codes, n_outer: int) -> bool:
    """Whether every group of ``inner`` lies inside one group of ``outer``."""
    if inner is outer or n_outer == 1:
        return True
    seen = np.full(n_inner, -1, np.int32)
    return bool(kernels.for_rows(len(inner)).is_function(inner, outer, seen))


def merge_keys(
    left: Codes, left_span: int, right: Codes, right_span: int
) -> tuple[Codes, Ints | None]:
    """One key per pair of keys, in the pairs' order; -1 where either is missing.

    The key is ``left * right_span + right`` while a table of that size is cheap. Otherwise the
    pairs that occur are numbered, and the second result lists their products.
    """
    n_rows = len(left)
    if left_span * right_span <= table_limit(n_rows):
        backend = kernels.for_rows(n_rows)
        keys = np.empty(n_rows, np.int32)
        run_blocks(
            lambda b: backend.merge_keys(left[b], right[b], right_span, keys[b]), row_blocks(n_rows)
        )
        return keys, None
    products = np.multiply(left, right_span, dtype=np.int64)
    products += right
    if min(left.min(), right.min()) >= 0:
        return number_values(products)
    numbers, occurring = number_values(np.where((left | right) < 0, 0, products + 1))
    return numbers - np.int32(1), occurring[1:] - 1


def number_values(values: Ints) -> tuple[Codes, Ints]:
    """Each value's position among the sorted distinct ones, and those. It overwrites ``values``.

    They must be int64 and not negative.
    """
    n_rows, greatest = len(values), int(values.max())
    if greatest < table_limit(n_rows):
        used = np.zeros(greatest + 1, bool)
        used[values] = True
        return (np.cumsum(used, dtype=np.int32) - np.int32(1))[values], np.flatnonzero(used)
    row_bits = n_rows.bit_length()
    if greatest.bit_length() + row_bits > 63:
        occurring, numbers = np.unique(values, return_inverse=True)
        return numbers.astype(np.int32), occurring
    # With the row in the low bits, a plain sort does the work of argsort, many times faster.
    values <<= row_bits
    values |= np.arange(n_rows, dtype=np.int32)
    values.sort()
    rows = np.bitwise_and(
        values, (1 << row_bits) - 1, out=np.empty(n_rows, np.int32), casting="unsafe"
    )
    values >>= row_bits
    is_new = np.append(True, values[1:] != values[:-1])
    codes = np.empty(n_rows, np.int32)
    codes[rows] = np.cumsum(is_new, dtype=np.int32) - np.int32(1)
    return codes, values[is_new]


def offset_keys(values: Ints) -> tuple[Codes, int, int] | None:
    """Integers less their least, that least, and their span; None if the span is too wide."""
    backend = kernels.for_rows(len(values))
    values, blocks = read_only(values), row_blocks(len(values))
    lows, highs = zip(*run_blocks(lambda b: backend.extremes(values[b]), blocks), strict=True)
    low, span = int(min(lows)), int(max(highs)) - int(min(lows)) + 1
    if span > table_limit(len(values)):
        return None
    keys = np.empty(len(values), np.int32)
    least = values.dtype.type(low) if values.dtype.itemsize == 8 else np.int64(low)
    run_blocks(lambda b: np.subtract(values[b], least, out=keys[b], casting="unsafe"), blocks)
    return keys, low, span


def table_limit(n_rows: int) -> int:
    """The largest look-up table worth allocating to code this many rows."""
    return min(2 * n_rows + 4096, 2**31 - 1)


def intersect(left: Codes, n_left: int, right: Codes, n_right: int) -> tuple[Codes, int]:
    """Codes, without gaps, of the cells that two groupings form, and their number."""
    keys, occurring = merge_keys(left, n_left, right, n_right)
    if occurring is not None:
        return keys, len(occurring)
    used = np.zeros(n_left * n_right, bool)
    used[keys] = True
    recode = np.cumsum(used, dtype=np.int32)
    return recode[keys] - np.int32(1), int(recode[-1])


def pick_columns(sources: Sequence[tuple[Floats, int]]) -> Floats:
    """One column from each array, side by side."""
    out = np.empty((len(sources[0][0]), len(sources)))

    def copy(block: slice) -> None:
        # Short stretches stay in the cache while each of their columns is written.
        for first in range(block.start, block.stop, 16_384):
            rows = slice(first, min(first + 16_384, block.stop))
            for at, (values, column) in enumerate(sources):
                out[rows, at] = values[rows, column]

    run_blocks(copy, row_blocks(len(out)))
    return out


def gram_of_difference(
    left: Floats, right: Floats | None, change: Floats, weights: Floats | None
) -> Floats:
    """The ``gram`` of ``(left - right) @ change``, which is never held in full."""
    backend = kernels.for_rows(len(left) if change.shape[1] <= WIDEST_OWN_GRAM else 0)
    # Stretches this short stay in the cache, and BLAS starts no threads of its own for them.
    step = max(200_000 // change.size, 256)

    def add(block: slice) -> Floats:
        total = np.zeros((change.shape[1],) * 2)
        for first in range(block.start, block.stop, step):
            rows = slice(first, min(first + step, block.stop))
            part = left[rows] if right is None else left[rows] - right[rows]
            total += backend.gram(part @ change, _cut(weights, rows))
        return total

    return add_up(run_blocks(add, row_blocks(len(left))))
