"""The compiled kernels. ``plain`` holds their twins and documents what each computes.

An argument that is ``None`` is a constant to the compiler, which removes the branches on it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.kernels import arrangements, peeling, unit_fits
from multipanel.kernels.jit import (
    WIDTH,
    kernel,
    lean_kernel,
    load,
    load_some,
    prefetch,
    spread,
    store,
    store_some,
)

PRIME = peeling.PRIME

arrangement_moments = kernel(arrangements.moments_by_loops)
peel = kernel(peeling.peel)
propagate = kernel(peeling.propagate)
unit_bases = lean_kernel(unit_fits.unit_bases_by_loops)
unit_combinations = lean_kernel(unit_fits.unit_combinations_by_loops)
unit_products = lean_kernel(unit_fits.unit_products_by_loops)


def panel_width(n_columns: int) -> int:
    return WIDTH


@kernel
def extremes(values: Ints) -> tuple[int, int]:
    low = high = values[0]
    for row in range(len(values)):
        low, high = min(low, values[row]), max(high, values[row])
    return low, high


@kernel
def merge_keys(left: Codes, right: Codes, right_span: int, out: Codes) -> None:
    for row in range(len(out)):
        missing = (left[row] | right[row]) < 0
        out[row] = -1 if missing else left[row] * right_span + right[row]


@kernel
def tally(keys: Codes, keep: Mask | None, first_row: int, table: Codes) -> None:
    for row in range(len(keys)):
        if keep is None or keep[row]:
            key = np.uint32(keys[row])
            table[key, 0] += 1
            table[key, 1] ^= first_row + row


@kernel
def assign_places(keys: Codes, keep: Mask | None, cursor: Codes, places: Codes) -> None:
    for row in range(len(keys)):
        if keep is None or keep[row]:
            key = np.uint32(keys[row])
            places[row] = cursor[key]
            cursor[key] += 1
        else:
            places[row] = -1


@kernel
def place_codes(keys: Codes, recode: Codes, places: Codes, out: Codes) -> None:
    for row in range(len(keys)):
        if places[row] >= 0:
            out[np.uint32(places[row])] = recode[np.uint32(keys[row])]


@kernel
def place_columns(
    columns: tuple[Floats, ...], places: Codes, column: int, count: int, out: Floats
) -> None:
    a, b, c, d = columns
    for row in range(len(places)):
        if places[row] >= 0:
            place = np.uint32(places[row])
            out[place, column] = a[row]
            if count > 1:
                out[place, column + 1] = b[row]
            if count > 2:
                out[place, column + 2] = c[row]
            if count > 3:
                out[place, column + 3] = d[row]


@kernel
def place_rows(values: Floats, places: Codes, out: Floats) -> None:
    width = values.shape[1]
    for row in range(len(places)):
        for column in range(0, width, WIDTH):
            value = load_some(values, row * width + column, width - column)
            store_some(out, places[row] * width + column, width - column, value)


@kernel
def take_rows(values: Floats, rows: Codes, out: Floats) -> None:
    width = values.shape[1]
    for row in range(len(rows)):
        for column in range(width):
            out[row, column] = values[np.uint32(rows[row]), column]


@kernel
def is_function(inner: Codes, outer: Codes, seen: Codes) -> bool:
    for row in range(len(inner)):
        level = np.uint32(inner[row])
        if seen[level] != outer[row]:
            if seen[level] >= 0:
                return False
            seen[level] = outer[row]
    return True


def sweep(starts: Ints, inverse: Floats, *arrays: Any) -> Floats:
    held = np.empty(int(np.diff(starts).max()) * WIDTH)
    squares = np.empty((3, WIDTH))
    _sweep(held, np.empty(inverse.shape[1] * WIDTH), squares, starts, inverse, *arrays)
    return squares


@lean_kernel
def _sweep(
    held: Floats,
    slopes: Floats,
    squares: Floats,
    starts: Ints,
    inverse: Floats,
    lead: Floats | None,
    codes: Any,
    offsets: Any,
    loadings: Floats | None,
    weights: Floats | None,
    values: Floats | None,
    column: int,
    coefficients: Floats | None,
    means: Floats | None,
    sums: Floats | None,
    rows: Floats | None,
) -> None:
    n_groups = len(inverse)
    depth = 1 if lead is None else inverse.shape[1]
    zero = spread(0.0)
    before = after = across = zero
    for group in range(n_groups):
        first, last = np.uint64(starts[group]), np.uint64(starts[group + 1])
        if coefficients is not None:
            # Short groups, such as workers, each start on levels that are not in the cache.
            ahead = np.uint64(starts[min(group + 8, n_groups - 1)])
            for term in range(len(offsets)):
                prefetch(coefficients, (offsets[term] + codes[term][ahead]) * WIDTH)
                if sums is not None:
                    prefetch(sums, (offsets[term] + codes[term][ahead]) * WIDTH)
        total = zero
        for row in range(first, last):
            value = zero
            if values is not None:
                value = load_some(
                    values, np.int64(row) * values.shape[1] + column, values.shape[1] - column
                )
            if coefficients is not None:
                for term in range(len(offsets)):
                    effect = load(coefficients, (offsets[term] + codes[term][row]) * WIDTH)
                    if loadings is not None:
                        effect = effect * spread(loadings[row, term])
                    value = value - effect
            store(held, np.int64(row - first) * WIDTH, value)
            total = total + (value if weights is None else value * spread(weights[row]))
        for k in range(depth):
            if lead is not None:
                total = zero
                for row in range(first, last):
                    loading = lead[row, k] if weights is None else lead[row, k] * weights[row]
                    total = total + load(held, np.int64(row - first) * WIDTH) * spread(loading)
            if means is not None:
                total = total + load(means, (group * depth + k) * WIDTH)
            total = total * spread(inverse[group, k])
            if means is not None:
                store(means, (group * depth + k) * WIDTH, total)
            if lead is not None:
                store(slopes, k * WIDTH, total)
        for row in range(first, last):
            value = left = load(held, np.int64(row - first) * WIDTH)
            if lead is None:
                left = left - total
            else:
                for k in range(depth):
                    left = left - load(slopes, k * WIDTH) * spread(lead[row, k])
            if rows is not None:
                at = np.int64(row) * rows.shape[1] + column
                store_some(rows, at, rows.shape[1] - column, left)
            if sums is not None:
                weight = spread(1.0 if weights is None else weights[row])
                if values is not None:
                    before = before + weight * value * value
                    after = after + weight * left * left
                    across = across + weight * left * value
                left = left * weight
                for term in range(len(offsets)):
                    at = (offsets[term] + codes[term][row]) * WIDTH
                    share = left if loadings is None else left * spread(loadings[row, term])
                    store(sums, at, load(sums, at) + share)
    store(squares, 0, before)
    store(squares, WIDTH, after)
    store(squares, 2 * WIDTH, across)


@kernel
def column_dots(left: Floats, right: Floats) -> Floats:
    total = spread(0.0)
    for at in range(0, left.size, WIDTH):
        total = total + load(left, at) * load(right, at)
    dots = np.empty(WIDTH)
    store(dots, 0, total)
    return dots


@kernel
def blend(keep: Floats, target: Floats, add: Floats, source: Floats) -> None:
    kept, added = load(keep, 0), load(add, 0)
    for at in range(0, target.size, WIDTH):
        store(target, at, kept * load(target, at) + added * load(source, at))


@kernel
def scale_rows(scale: Floats, source: Floats, out: Floats) -> None:
    for row in range(len(scale)):
        store(out, row * WIDTH, load(source, row * WIDTH) * spread(scale[row]))


@kernel
def shifted_moments(values: Floats, weights: Floats | None, shift: Floats) -> Floats:
    n_rows, width = values.shape
    moments = np.zeros((2, width))
    for first in range(0, n_rows, 256):
        for column in range(0, width, WIDTH):
            count = width - column
            total = square = spread(0.0)
            centre = load_some(shift, column, count)
            for row in range(first, min(first + 256, n_rows)):
                value = load_some(values, row * width + column, count) - centre
                weighted = value if weights is None else value * spread(weights[row])
                total, square = total + weighted, square + weighted * value
            for at, part in ((column, total), (width + column, square)):
                store_some(moments, at, count, load_some(moments, at, count) + part)
    return moments


@kernel
def gram(values: Floats, weights: Floats | None) -> Floats:
    n_rows, width = values.shape
    out = np.zeros((width, width))
    for first in range(0, n_rows, 128):
        for left in range(0, width, 2):
            beside = min(left + 1, width - 1)
            for column in range(left - left % WIDTH, width, WIDTH):
                count = width - column
                one = two = spread(0.0)
                for row in range(np.uint64(first), np.uint64(min(first + 128, n_rows))):
                    value = load_some(values, np.int64(row) * width + column, count)
                    if weights is not None:
                        value = value * spread(weights[row])
                    one = one + value * spread(values[row, np.uint64(left)])
                    two = two + value * spread(values[row, np.uint64(beside)])
                at = left * width + column
                store_some(out, at, count, load_some(out, at, count) + one)
                if beside != left:
                    store_some(out, at + width, count, load_some(out, at + width, count) + two)
    for left in range(width):
        for column in range(left):
            out[left, column] = out[column, left]
    return out


@kernel
def combine_columns(values: Floats, factors: Floats, weights: Floats | None, out: Floats) -> float:
    squares = 0.0
    for row in range(len(values)):
        total = 0.0
        for column in range(len(factors)):
            total += values[row, column] * factors[column]
        out[row] = total
        squares += total * total if weights is None else total * total * weights[row]
    return squares


@kernel
def add_by_group(codes: Codes, values: Floats, scale: Floats | None, sums: Floats) -> None:
    width = values.shape[1]
    for row in range(len(codes)):
        for column in range(0, width, WIDTH):
            value = load_some(values, row * width + column, width - column)
            if scale is not None:
                value = value * spread(scale[row])
            at = codes[row] * sums.shape[1] + column
            store(sums, at, load(sums, at) + value)


@kernel
def add_by_level(codes: Codes, values: Floats, sums: Floats) -> None:
    for row in range(len(codes)):
        sums[np.uint32(codes[row])] += values[row]


@kernel
def working_rows(
    derivatives: tuple[Floats, Floats, Floats],
    prior: Floats | None,
    bounds: tuple[float, float],
    weights: Floats,
    residuals: Floats,
    columns: Floats,
) -> Floats:
    losses, scores, curvatures = derivatives
    least, longest = bounds
    loss = absolute_loss = absolute_score = total = squares = capped = 0.0
    last, reach = columns.shape[1] - 1, 1 / longest
    for row in range(len(losses)):
        score, factor = scores[row], 1.0 if prior is None else prior[row]
        weight = least if curvatures[row] < least else curvatures[row]
        if abs(score) * reach > weight:
            weight, capped = abs(score) * reach, capped + 1
        residual = score / weight
        weights[row], residuals[row], columns[row, last] = weight * factor, residual, residual
        loss, absolute_loss = loss + losses[row] * factor, absolute_loss + abs(losses[row]) * factor
        absolute_score, total = absolute_score + abs(score) * factor, total + weight * factor
        squares += score * factor * residual
    return np.array([loss, absolute_loss, absolute_score, total, squares, capped])


@kernel
def cell_squares(starts: Ints, codes: Codes, weights: Floats | None, n_levels: int) -> Floats:
    cells, out = np.zeros(n_levels), np.zeros(len(starts) - 1)
    for group in range(len(out)):
        for row in range(starts[group], starts[group + 1]):
            cells[codes[row]] += 1.0 if weights is None else weights[row]
        for row in range(starts[group], starts[group + 1]):
            out[group] += cells[codes[row]] ** 2
            cells[codes[row]] = 0.0
    return out


@lean_kernel
def contract(starts: Ints, codes: Any, offsets: Any, classes: Codes, open_groups: Mask) -> int:
    merges = 0
    for group in range(len(open_groups)):
        if not open_groups[group]:
            continue
        differing = 0
        for row in range(np.uint64(starts[group] + 1), np.uint64(starts[group + 1])):
            differing = one = other = 0
            for term in range(len(offsets)):
                a = classes[np.uint64(offsets[term] + codes[term][row - np.uint64(1)])]
                b = classes[np.uint64(offsets[term] + codes[term][row])]
                if a != b:
                    while classes[a] != a:
                        classes[a] = classes[classes[a]]
                        a = classes[a]
                    while classes[b] != b:
                        classes[b] = classes[classes[b]]
                        b = classes[b]
                    if a != b:
                        differing, one, other = differing + 1, a, b
            if differing > 1:
                break
            if differing == 1:
                classes[max(one, other)] = min(one, other)
                merges += 1
        open_groups[group] = differing > 1
    for level in range(len(classes)):
        classes[level] = classes[classes[level]]
    return merges


@kernel
def cover(starts: Ints, codes: Any, offsets: Any, classes: Codes, groups: Ints, times: int) -> Mask:
    seen = np.zeros(len(classes), np.int32)
    latest = np.full(len(classes), -1, np.int32)
    chosen = np.zeros(len(groups), np.bool_)
    for at, group in enumerate(groups):
        for row in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            for term in range(len(offsets)):
                level = np.uint32(classes[np.uint64(offsets[term] + codes[term][row])])
                if seen[level] < times and latest[level] != at:
                    seen[level] += 1
                    latest[level] = at
                    chosen[at] = True
    return chosen


@kernel
def find_violations(starts: Ints, codes: Any, offsets: Any, values: Codes, groups: Ints) -> Ints:
    found = np.empty(len(groups), np.int64)
    count = 0
    for group in groups:
        previous = -1
        for row in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            total = 0
            for term in range(len(offsets)):
                total += values[np.uint64(offsets[term] + codes[term][row])]
                total = total - PRIME if total >= PRIME else total
            if previous >= 0 and total != previous:
                found[count] = row
                count += 1
                break
            previous = total
    return found[:count]


@lean_kernel
def pull_back(levels: Codes, rows: Codes, weights: Codes) -> None:
    for step in range(len(levels) - 1, -1, -1):
        for term in range(rows.shape[1]):
            if rows[step, term] != levels[step]:
                source, target = weights[levels[step]], weights[rows[step, term]]
                for form in range(len(target)):
                    left = target[form] - source[form]
                    target[form] = left + PRIME if left < 0 else left
