"""Small regressions of many units. Unit u has the rows ``starts[u]:starts[u + 1]``.

Each NumPy function has a twin ``..._by_loops`` for the compiler.
"""

from __future__ import annotations

import math

import numpy as np

from multipanel.arrays import Floats, Ints

# A column depends on earlier ones if less of its variation about the first is new than this.
LEAST_NEW = 1e-14


def unit_bases(
    starts: Ints, columns: Floats, noise: Floats, loadings: Floats, transform: Floats
) -> None:
    """Gram-Schmidt, twice over: a unit's ``loadings`` are its columns times its ``transform``.

    A column gets zeros if what is new of its squared length is no more than the share ``noise``.
    """
    rows, firsts, counts = slice(starts[0], starts[-1]), starts[:-1] - starts[0], np.diff(starts)
    own = np.array(columns[rows].T, order="C")
    transform[:] = np.eye(len(own))
    for k, column in enumerate(own):
        explained = np.zeros((2, len(counts)))
        for earlier in [*range(k), *range(k)]:
            overlap = np.add.reduceat(column * own[earlier], firsts)
            column -= overlap.repeat(counts) * own[earlier]
            transform[:, :, k] -= overlap[:, None] * transform[:, :, earlier]
            explained[min(earlier, 1)] += overlap**2
        new = np.add.reduceat(column * column, firsts)
        is_new = new > np.maximum(noise[k] * explained.sum(axis=0), LEAST_NEW * explained[1])
        scale = is_new / np.sqrt(np.where(is_new, new, 1.0))
        column *= scale.repeat(counts)
        transform[:, :, k] *= scale[:, None]
    loadings[rows] = own.T


def unit_bases_by_loops(
    starts: Ints, columns: Floats, noise: Floats, loadings: Floats, transform: Floats
) -> None:
    width = columns.shape[1]
    for unit in range(len(starts) - 1):
        first, last = np.uint64(starts[unit]), np.uint64(starts[unit + 1])
        for k in range(width):
            for row in range(first, last):
                loadings[row, k] = columns[row, k]
            for at in range(width):
                transform[unit, at, k] = at == k
            level, varied = 0.0, 0.0
            for _ in range(2):
                for earlier in range(k):
                    overlap = 0.0
                    for row in range(first, last):
                        overlap += loadings[row, k] * loadings[row, earlier]
                    for row in range(first, last):
                        loadings[row, k] -= overlap * loadings[row, earlier]
                    for at in range(earlier + 1):
                        transform[unit, at, k] -= overlap * transform[unit, at, earlier]
                    if earlier:
                        varied += overlap * overlap
                    else:
                        level += overlap * overlap
            new = 0.0
            for row in range(first, last):
                new += loadings[row, k] * loadings[row, k]
            is_new = new > max(noise[k] * (level + varied), LEAST_NEW * varied)
            scale = 1 / math.sqrt(new) if is_new else 0.0
            for row in range(first, last):
                loadings[row, k] *= scale
            for at in range(k + 1):
                transform[unit, at, k] *= scale


def unit_products(starts: Ints, left: Floats, right: Floats, out: Floats) -> None:
    """Each unit's ``left``' ``right``."""
    rows, firsts = slice(starts[0], starts[-1]), starts[:-1] - starts[0]
    for k in range(left.shape[1]):
        out[:, k] = np.add.reduceat(left[rows, k, None] * right[rows], firsts)


def unit_products_by_loops(starts: Ints, left: Floats, right: Floats, out: Floats) -> None:
    for unit in range(len(starts) - 1):
        first, last = np.uint64(starts[unit]), np.uint64(starts[unit + 1])
        for k in range(left.shape[1]):
            for column in range(right.shape[1]):
                total = 0.0
                for row in range(first, last):
                    total += left[row, k] * right[row, column]
                out[unit, k, column] = total


def unit_combinations(starts: Ints, columns: Floats, factors: Floats, out: Floats) -> None:
    """Each unit's ``columns`` times its own matrix of ``factors``."""
    rows, counts = slice(starts[0], starts[-1]), np.diff(starts)
    out[rows] = 0.0
    for k in range(columns.shape[1]):
        out[rows] += columns[rows, k, None] * factors[:, k].repeat(counts, axis=0)


def unit_combinations_by_loops(starts: Ints, columns: Floats, factors: Floats, out: Floats) -> None:
    for unit in range(len(starts) - 1):
        for row in range(np.uint64(starts[unit]), np.uint64(starts[unit + 1])):
            for column in range(out.shape[1]):
                total = 0.0
                for k in range(columns.shape[1]):
                    total += columns[row, k] * factors[unit, k, column]
                out[row, column] = total
