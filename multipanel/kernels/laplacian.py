"""Graph Laplacians: products, and approximate Cholesky factors by sampled elimination.

Eliminating a vertex exactly joins all its neighbours. A random tree with the same expectation
takes the place of that clique, so the graph never grows (Kyng and Sachdeva, 2016). The factor is
only a preconditioner: its randomness, which is seeded, changes the speed and not the solution.

Vertex ``n_levels`` is the ground, which carries the penalties and is never eliminated.
"""

from __future__ import annotations

import heapq

import numpy as np

from multipanel.arrays import Codes, Floats, Ints
from multipanel.kernels.jit import (
    WIDTH,
    kernel,
    lean_kernel,
    load,
    load_some,
    spread,
    store,
    store_some,
)

GOLDEN_RATIO = 0.6180339887498949


@lean_kernel
def _sort_by_weight(vertices: Codes, weights: Floats, count: int) -> None:
    """A Shell sort: most lists are short, and NumPy's sort takes seconds to compile."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap > 0:
        for k in range(gap, count):
            vertex, weight = vertices[k], weights[k]
            while k >= gap and weights[k - gap] > weight:
                vertices[k], weights[k] = vertices[k - gap], weights[k - gap]
                k -= gap
            vertices[k], weights[k] = vertex, weight
        gap //= 3


@lean_kernel
def _sample_tree(
    weights: Floats, count: int, draw: float, above: Floats, partners: Codes
) -> tuple[float, float]:
    """Join each neighbour to a heavier one, drawn by weight. ``above`` gets the edge weights."""
    total = 0.0
    for k in range(count - 1, -1, -1):
        above[k] = total
        total += weights[k]
    for k in range(count - 1):
        draw = (draw + GOLDEN_RATIO) % 1.0
        low, high = k + 1, count - 1
        while low < high:
            middle = (low + high) // 2
            if above[middle] > draw * above[k]:
                low = middle + 1
            else:
                high = middle
        partners[k] = low
        above[k] *= weights[k] / total
    return total, draw


@lean_kernel
def _collect_levels(
    codes: Codes,
    weights: Floats | None,
    first: int,
    last: int,
    slot: Codes,
    near: Codes,
    pull: Floats,
) -> int:
    """List the distinct levels of some rows in ``near``, and their weights in ``pull``."""
    count = 0
    for row in range(first, last):
        level = codes[row]
        if slot[level] < 0:
            slot[level], near[count], pull[count] = count, level, 0.0
            count += 1
        pull[slot[level]] += 1.0 if weights is None else weights[row]
    for k in range(count):
        slot[near[k]] = -1
    return count


@kernel
def _by_first_end(ends: Codes, strengths: Floats, n_vertices: int) -> tuple[Codes, Floats]:
    """The edges sorted by their first end, so that passes walk through memory in order."""
    cursor = np.zeros(n_vertices + 1, np.int64)
    for edge in range(len(ends)):
        cursor[ends[edge, 0] + 1] += 1
    cursor = np.cumsum(cursor)
    moved_ends, moved = np.empty_like(ends), np.empty_like(strengths)
    for edge in range(len(ends)):
        place = cursor[ends[edge, 0]]
        cursor[ends[edge, 0]] += 1
        moved_ends[place, 0], moved_ends[place, 1] = ends[edge, 0], ends[edge, 1]
        moved[place] = strengths[edge]
    return moved_ends, moved


@kernel
def eliminate_groups(
    starts: Ints, codes: Codes, weights: Floats | None, penalty: float, n_levels: int
) -> tuple[Codes, Floats]:
    """The edges left among one term's levels once the groups of the sorted term are eliminated."""
    capacity = starts[-1] - starts[0]
    ends, strengths = np.empty((capacity, 2), np.int32), np.empty(capacity)
    slot = np.full(n_levels + 1, -1, np.int32)
    near, partners = np.empty(n_levels + 1, np.int32), np.empty(n_levels + 1, np.int32)
    pull, above = np.empty(n_levels + 1), np.empty(n_levels + 1)
    n_edges, draw = 0, 0.0
    for group in range(len(starts) - 1):
        count = _collect_levels(codes, weights, starts[group], starts[group + 1], slot, near, pull)
        if penalty > 0:
            near[count], pull[count] = n_levels, penalty
            count += 1
        if count > 1:
            _sort_by_weight(near, pull, count)
            _, draw = _sample_tree(pull, count, draw, above, partners)
            for k in range(count - 1):
                ends[n_edges, 0], ends[n_edges, 1] = near[k], near[partners[k]]
                strengths[n_edges] = above[k]
                n_edges += 1
    return _by_first_end(ends[:n_edges], strengths[:n_edges], n_levels + 1)


@kernel
def factorize(
    ends: Codes, strengths: Floats, n_levels: int
) -> tuple[Codes, Floats, Ints, Codes, Floats]:
    """Eliminate vertices, roughly by least degree. It overwrites its arguments.

    Returns the order, the inverse pivots, and the unit factor's columns in compressed form.
    """
    # Half-edge h belongs to vertex owner[h] and leads to owner[h ^ 1]. A dead edge has strength 0.
    owner = ends.reshape(-1)
    first, following = np.full(n_levels + 1, -1, np.int32), np.empty(len(owner), np.int32)
    degree = np.zeros(n_levels + 1, np.int64)
    for half in range(len(owner)):
        following[half], first[owner[half]] = first[owner[half]], half
        degree[owner[half]] += 1
    queue = [degree[vertex] << 32 | vertex for vertex in range(n_levels)]
    heapq.heapify(queue)
    order, pivots = np.empty(n_levels, np.int32), np.zeros(n_levels)
    bounds = np.zeros(n_levels + 1, np.int64)
    targets, shares = np.empty(2 * len(owner), np.int32), np.empty(2 * len(owner))
    half_to = np.full(n_levels + 1, -1, np.int32)
    near, partners = np.empty(n_levels + 1, np.int32), np.empty(n_levels + 1, np.int32)
    pull, above = np.empty(n_levels + 1), np.empty(n_levels + 1)
    step, draw = 0, 0.0
    while step < n_levels:
        entry = heapq.heappop(queue)
        vertex = entry & 0xFFFFFFFF
        if degree[vertex] > entry >> 32:
            heapq.heappush(queue, degree[vertex] << 32 | vertex)
        if degree[vertex] < 0 or degree[vertex] > entry >> 32:
            continue
        count, half = 0, first[vertex]
        while half >= 0:
            other = owner[half ^ 1]
            if strengths[half >> 1] > 0 and half_to[other] < 0:
                half_to[other], near[count] = half, other
                count += 1
            elif strengths[half >> 1] > 0:
                strengths[half_to[other] >> 1] += strengths[half >> 1]
                strengths[half >> 1] = 0.0
                degree[other] -= 1
            half = following[half]
        for k in range(count):
            pull[k] = strengths[half_to[near[k]] >> 1]
        _sort_by_weight(near, pull, count)
        total, draw = _sample_tree(pull, count, draw, above, partners)
        used = bounds[step]
        if used + count > len(targets):
            targets, shares = np.concatenate((targets, targets)), np.concatenate((shares, shares))
        for k in range(count):
            other, half = near[k], half_to[near[k]]
            half_to[other] = -1
            if other != n_levels:
                targets[used], shares[used] = other, pull[k] / total
                used += 1
            strengths[half >> 1] = above[k]
            if k < count - 1:
                partner = near[partners[k]]
                owner[half], following[half], first[partner] = partner, first[partner], half
                degree[partner] += 1
            else:
                degree[other] -= 1
                if other != n_levels and degree[other] <= 2:
                    heapq.heappush(queue, degree[other] << 32 | other)
        order[step], pivots[step] = vertex, 1.0 / total if count else 0.0
        degree[vertex], bounds[step + 1] = -1, used
        step += 1
    return order, pivots, bounds, targets[: bounds[-1]].copy(), shares[: bounds[-1]].copy()


@lean_kernel
def substitute(
    order: Codes, pivots: Floats, bounds: Ints, targets: Codes, shares: Floats, table: Floats
) -> None:
    """Overwrite ``table`` with the solution under the factor of ``factorize``."""
    width = table.shape[1]
    for column in range(0, width, WIDTH):
        count = width - column
        for step in range(len(order)):
            value = load_some(table, order[step] * width + column, count)
            for entry in range(np.uint64(bounds[step]), np.uint64(bounds[step + 1])):
                at = targets[entry] * width + column
                passed = load_some(table, at, count) + value * spread(shares[entry])
                store_some(table, at, count, passed)
        for step in range(len(order) - 1, -1, -1):
            value = load_some(table, order[step] * width + column, count) * spread(pivots[step])
            for entry in range(np.uint64(bounds[step]), np.uint64(bounds[step + 1])):
                solved = load_some(table, targets[entry] * width + column, count)
                value = value + solved * spread(shares[entry])
            store_some(table, order[step] * width + column, count, value)


@kernel
def link_levels(
    starts: Ints, codes: Codes, weights: Floats | None, penalty: float, n_levels: int
) -> tuple[Codes, Floats, Floats, bool]:
    """The exact graph among one term's levels: edges, their weights, and those to the ground.

    It gives up, and says so last, once there are half as many edges as rows.
    """
    capacity = (starts[-1] - starts[0]) // 2
    ends, strengths = np.empty((capacity, 2), np.int32), np.empty(capacity)
    slot, excess = np.full(n_levels, -1, np.int32), np.zeros(n_levels)
    near, pull = np.empty(n_levels, np.int32), np.empty(n_levels)
    n_edges = 0
    for group in range(len(starts) - 1):
        count = _collect_levels(codes, weights, starts[group], starts[group + 1], slot, near, pull)
        if n_edges + count * (count - 1) // 2 > capacity:
            return ends[:0], strengths[:0], excess, False
        total = penalty
        for k in range(count):
            total += pull[k]
        for k in range(count):
            if penalty > 0:
                excess[near[k]] += pull[k] * penalty / total
            for other in range(k):
                ends[n_edges, 0], ends[n_edges, 1] = near[k], near[other]
                strengths[n_edges] = pull[k] * pull[other] / total
                n_edges += 1
    ends, strengths = _by_first_end(ends[:n_edges], strengths[:n_edges], n_levels)
    return ends, strengths, excess, True


@lean_kernel
def graph_product(
    ends: Codes, strengths: Floats, diagonal: Floats, panel: Floats, out: Floats
) -> None:
    """The Laplacian plus a diagonal, times a panel of four columns."""
    for level in range(len(diagonal)):
        store(out, level * WIDTH, load(panel, level * WIDTH) * spread(diagonal[level]))
    for edge in range(len(strengths)):
        a, b = ends[edge, 0] * WIDTH, ends[edge, 1] * WIDTH
        flow = (load(panel, a) - load(panel, b)) * spread(strengths[edge])
        store(out, a, load(out, a) + flow)
        store(out, b, load(out, b) - flow)


@kernel
def border_product(border: Floats, small: Floats, wide: Floats, out: Floats) -> Floats:
    """Add ``border @ small`` to ``out``, and return ``border.T @ wide``."""
    across = np.zeros(small.shape)
    for level in range(len(border)):
        own, total = load(wide, level * WIDTH), load(out, level * WIDTH)
        for k in range(len(small)):
            entry = spread(border[level, k])
            total = total + entry * load(small, k * WIDTH)
            store(across, k * WIDTH, load(across, k * WIDTH) + entry * own)
        store(out, level * WIDTH, total)
    return across
