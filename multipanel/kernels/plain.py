"""The NumPy twins of the compiled kernels: their test oracles, and the kernels for small data."""

from __future__ import annotations

from typing import Any

import numpy as np

from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.kernels.arrangements import arrangement_moments
from multipanel.kernels.peeling import PRIME, peel, propagate
from multipanel.kernels.unit_fits import unit_bases, unit_combinations, unit_products

__all__ = [
    "arrangement_moments",
    "peel",
    "propagate",
    "unit_bases",
    "unit_combinations",
    "unit_products",
]


def panel_width(n_columns: int) -> int:
    """How many columns one ``sweep`` takes. Level tables are padded to this width."""
    return min(n_columns, 32)


def extremes(values: Ints) -> tuple[int, int]:
    """The least and the greatest value."""
    return int(values.min()), int(values.max())


def merge_keys(left: Codes, right: Codes, right_span: int, out: Codes) -> None:
    """One key for each pair of keys; -1, for missing, if either is negative."""
    out[:] = np.where((left | right) < 0, -1, left * right_span + right)


def tally(keys: Codes, keep: Mask | None, first_row: int, table: Codes) -> None:
    """Per key, count the kept rows and XOR their numbers, which names a key's only row."""
    rows = np.arange(first_row, first_row + len(keys), dtype=np.int32)
    if keep is not None:
        keys, rows = keys[keep], rows[keep]
    table[:, 0] += np.bincount(keys, minlength=len(table))
    np.bitwise_xor.at(table[:, 1], keys, rows)


def assign_places(keys: Codes, keep: Mask | None, cursor: Codes, places: Codes) -> None:
    """Each kept row's place in a stable sort by key, given each key's first place; else -1."""
    rows = np.arange(len(keys)) if keep is None else np.flatnonzero(keep)
    rows = rows[np.argsort(keys[rows], kind="stable")]
    ordered = keys[rows]
    places[:] = -1
    places[rows] = cursor[ordered] + np.arange(len(rows)) - np.searchsorted(ordered, ordered)


def place_codes(keys: Codes, recode: Codes, places: Codes, out: Codes) -> None:
    """Write the recoded keys at their places."""
    kept = places >= 0
    out[places[kept]] = recode[keys[kept]]


def place_columns(
    columns: tuple[Floats, ...], places: Codes, column: int, count: int, out: Floats
) -> None:
    """Write the first ``count`` of four columns at their places, from ``column`` on."""
    kept = places >= 0
    targets = places[kept]
    for k in range(count):
        out[targets, column + k] = columns[k][kept]


def place_rows(values: Floats, places: Codes, out: Floats) -> None:
    """Write the rows at their places."""
    out[places] = values


def take_rows(values: Floats, rows: Codes, out: Floats) -> None:
    """``out = values[rows]``."""
    values.take(rows, axis=0, out=out)


def is_function(inner: Codes, outer: Codes, seen: Codes) -> bool:
    """Whether each level of ``inner`` meets only one level of ``outer``. ``seen`` starts at -1."""
    seen[inner] = outer
    return bool((seen[inner] == outer).all())


def sweep(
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
) -> Floats:
    """One pass of the engine over a block of groups. Any array but the first two may be None.

    With D the other terms (``codes``, ``offsets``, ``loadings``) and Z the eliminated one
    (``starts``, ``lead``), for one panel of columns from ``column`` on::

        u = values - D coefficients
        means = inverse (Z'Wu + means)
        rows = u - Z means
        sums += D'W rows

    Given ``values`` and ``sums``, it returns the weighted sums of u², rows² and u rows.
    """
    block = slice(starts[0], starts[-1])
    firsts, sizes = starts[:-1] - starts[0], starts[1:] - starts[:-1]
    width = next(table.shape[-1] for table in (means, sums, coefficients) if table is not None)
    weight = None if weights is None else weights[block, None]
    value = np.zeros((block.stop - block.start, width))
    if values is not None:
        panel = values[block, column : column + width]
        value[:, : panel.shape[1]] = panel
    if coefficients is not None:
        for term, offset in enumerate(offsets):
            effect = coefficients[offset:].take(codes[term][block], axis=0)
            value -= effect if loadings is None else effect * loadings[block, term, None]
    weighted = value if weight is None else value * weight
    left = value
    for k in range(inverse.shape[1]):
        loading = None if lead is None else lead[block, k, None]
        total = np.add.reduceat(weighted if loading is None else weighted * loading, firsts)
        if means is not None:
            total += means[:, k]
        total *= inverse[:, k, None]
        if means is not None:
            means[:, k] = total
        fitted = total.repeat(sizes, axis=0)
        left = left - (fitted if loading is None else fitted * loading)
    if rows is not None:
        rows[block, column : column + width] = left[:, : rows.shape[1] - column]
    squares = np.zeros((3, width))
    if sums is not None:
        share = left if weight is None else left * weight
        if values is not None:
            for k, pair in enumerate([(weighted, value), (share, left), (share, value)]):
                squares[k] = column_dots(*pair)
        for term, offset in enumerate(offsets):
            scale = None if loadings is None else loadings[block, term]
            add_by_group(codes[term][block], share, scale, sums[offset:])
    return squares


def column_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each column of one panel with the same column of another."""
    dots: Floats = np.einsum("ij,ij->j", left, right)
    return dots


def blend(keep: Floats, target: Floats, add: Floats, source: Floats) -> None:
    """``target = keep * target + add * source``, with one factor per column."""
    target *= keep
    target += add * source


def scale_rows(scale: Floats, source: Floats, out: Floats) -> None:
    """``out = scale * source``, with one factor per row."""
    np.multiply(source, scale[:, None], out=out)


def shifted_moments(values: Floats, weights: Floats | None, shift: Floats) -> Floats:
    """The weighted sums of ``values - shift`` and of its square, per column."""
    centred = values - shift
    weighted = centred if weights is None else centred * weights[:, None]
    return np.array([np.einsum("ij->j", weighted), column_dots(weighted, centred)])


def gram(values: Floats, weights: Floats | None) -> Floats:
    """V'WV."""
    return values.T @ (values if weights is None else values * weights[:, None])


def combine_columns(values: Floats, factors: Floats, weights: Floats | None, out: Floats) -> float:
    """``out = values @ factors``; returns its weighted sum of squares."""
    np.matmul(values, factors, out=out)
    return float(out @ (out if weights is None else out * weights))


def add_by_group(codes: Codes, values: Floats, scale: Floats | None, sums: Floats) -> None:
    """Add each row, times its scale, to its group's row of ``sums``."""
    groups = codes.astype(np.intp)
    for column in range(values.shape[1]):
        addends = values[:, column] if scale is None else values[:, column] * scale
        totals = np.bincount(groups, addends)
        sums[: len(totals), column] += totals


def add_by_level(codes: Codes, values: Floats, sums: Floats) -> None:
    """Add each value to its level's sum."""
    sums += np.bincount(codes, values, len(sums))


def working_rows(
    derivatives: tuple[Floats, Floats, Floats],
    prior: Floats | None,
    bounds: tuple[float, float],
    weights: Floats,
    residuals: Floats,
    columns: Floats,
) -> Floats:
    """From each row's loss, score and curvature, the weights and residuals of a Newton step.

    ``bounds`` are the least curvature and the longest residual, which more curvature enforces. The
    residuals also go to the last of ``columns``. Returns the weighted sums of the loss, its size,
    the score's size, the curvature and the score times the residual, and the rows at the bound.
    """
    loss, score, curvature = derivatives
    least, longest = bounds
    factor = np.ones(len(loss)) if prior is None else prior
    curvature, needed = np.maximum(curvature, least), np.abs(score) * (1 / longest)
    own = np.maximum(curvature, needed)
    residuals[:] = columns[:, -1] = score / own
    weights[:] = own * factor
    sums = [part @ factor for part in (loss, np.abs(loss), np.abs(score), own, score * residuals)]
    return np.array([*sums, np.count_nonzero(needed > curvature)])


def cell_squares(starts: Ints, codes: Codes, weights: Floats | None, n_levels: int) -> Floats:
    """Per group, the sum over levels of the squared weight that the group has in the level."""
    block = slice(starts[0], starts[-1])
    groups = np.arange(len(starts) - 1).repeat(np.diff(starts))
    cells, cell_of_row = np.unique(groups * n_levels + codes[block], return_inverse=True)
    sizes = np.bincount(cell_of_row, None if weights is None else weights[block])
    return np.bincount(cells // n_levels, sizes.astype(float) ** 2).astype(float)


def contract(starts: Ints, codes: Any, offsets: Any, classes: Codes, open_groups: Mask) -> int:
    """Merge two classes of levels where neighbouring rows of a group differ in them alone.

    A class is named by its least level. A group stays open if two of its neighbouring rows differ
    in several terms. Returns the number of merges.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, group_of_row = rows_of_groups(starts, np.flatnonzero(open_groups))
    levels = np.column_stack([classes[offsets[k] + codes[k][rows]] for k in range(len(offsets))])
    differs = (levels[1:] != levels[:-1]) & (group_of_row[1:] == group_of_row[:-1])[:, None]
    differing = differs.sum(axis=1)
    open_groups[open_groups] = np.bincount(
        group_of_row[1:][differing > 1], minlength=int(open_groups.sum())
    )
    differs &= (differing == 1)[:, None]
    ends = (levels[1:][differs], levels[:-1][differs])
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(classes), len(classes)))
    count, labels = connected_components(graph, directed=False)
    classes[:] = np.unique(labels, return_index=True)[1][labels[classes]]
    return len(classes) - int(count)


def cover(starts: Ints, codes: Any, offsets: Any, classes: Codes, groups: Ints, times: int) -> Mask:
    """Mark, of the given groups, the first ``times`` in which each class appears."""
    rows, group_of_row = rows_of_groups(starts, groups)
    chosen = np.zeros(len(groups), bool)
    for term, offset in enumerate(offsets):
        levels = classes[offset + codes[term][rows]].astype(np.int64)
        level, group = np.divmod(np.unique(levels * len(groups) + group_of_row), len(groups))
        chosen[group[np.arange(len(level)) - np.searchsorted(level, level) < times]] = True
    return chosen


def find_violations(starts: Ints, codes: Any, offsets: Any, values: Codes, groups: Ints) -> Ints:
    """Per group, the first row whose values sum, modulo the prime, unlike the row before."""
    rows, group_of_row = rows_of_groups(starts, groups)
    totals = np.zeros(len(rows), np.int64)
    for term, offset in enumerate(offsets):
        totals += values[offset + codes[term][rows]]
    totals %= PRIME
    at = 1 + np.flatnonzero((totals[1:] != totals[:-1]) & (group_of_row[1:] == group_of_row[:-1]))
    return rows[at[np.unique(group_of_row[at], return_index=True)[1]]]


def pull_back(levels: Codes, rows: Codes, weights: Codes) -> None:
    """Rewrite linear forms in all levels, one per column, as forms in the seeds alone."""
    for level, row in zip(levels[::-1].tolist(), rows[::-1].tolist(), strict=True):
        if weights[level].any():
            others = [other for other in row if other != level]
            weights[others] = (weights[others] - weights[level]) % PRIME


def rows_of_groups(starts: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The rows of the given groups, and for each its group's position in ``groups``."""
    sizes = starts[groups + 1] - starts[groups]
    position = np.arange(len(groups)).repeat(sizes)
    shift = starts[groups] - (np.cumsum(sizes) - sizes)
    return np.arange(len(position)) + shift[position], position
