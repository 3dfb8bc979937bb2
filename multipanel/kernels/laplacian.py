"""Approximate Cholesky factors of graph Laplacians, by sampled elimination.

Eliminating a vertex exactly joins all its neighbours. A random tree with the same expectation
takes the place of that clique, so the graph never grows (Kyng and Sachdeva, 2016). The factor is
only a preconditioner: its randomness, which is seeded, changes the speed and not the solution.

Vertex ``n_levels`` is the ground, which carries the penalties and is never eliminated.
"""

from __future__ import annotations

import heapq

import numpy as np

from multipanel.arrays import Codes, Floats, Ints
from multipanel.kernels.jit import WIDTH, kernel, load_some, spread, store_some

GOLDEN_RATIO = 0.6180339887498949


@kernel
def _sort_by_weight(vertices: Codes, weights: Floats, count: int) -> None:
    if count > 24:
        order = np.argsort(weights[:count])
        vertices[:count], weights[:count] = vertices[order], weights[order]
        return
    for k in range(1, count):
        vertex, weight = vertices[k], weights[k]
        while k > 0 and weights[k - 1] > weight:
            vertices[k], weights[k] = vertices[k - 1], weights[k - 1]
            k -= 1
        vertices[k], weights[k] = vertex, weight


@kernel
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
        count = 0
        for row in range(starts[group], starts[group + 1]):
            level = codes[row]
            if slot[level] < 0:
                slot[level], near[count], pull[count] = count, level, 0.0
                count += 1
            pull[slot[level]] += 1.0 if weights is None else weights[row]
        for k in range(count):
            slot[near[k]] = -1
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
    return ends[:n_edges].copy(), strengths[:n_edges].copy()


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


@kernel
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
