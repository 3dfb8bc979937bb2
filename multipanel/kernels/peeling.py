"""The sequential steps of the exact rank. One source serves compiled and interpreted.

A *null vector* gives each level a value such that the levels of every row sum to zero. Arithmetic
is modulo a prime, so no tolerance is involved.
"""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Codes, Ints

PRIME = 1_048_573


def peel(table: Codes, n_levels: int) -> tuple[Codes, Codes]:
    """Order the levels so that each is a free seed, or follows by one row from earlier levels.

    ``table`` lists each row's levels. Returns the levels in order, and for each the row that
    solves it, or -1 for a seed. A seed is taken only when no row has a single open level.
    """
    n_rows, n_terms = table.shape
    starts = np.zeros(n_levels + 2, np.int64)
    for entry in table.ravel():
        starts[entry + 2] += 1
    for level in range(n_levels):
        starts[level + 2] += starts[level + 1]
    rows_of_level = np.empty(n_rows * n_terms, np.int32)
    for row in range(n_rows):
        for term in range(n_terms):
            rows_of_level[starts[table[row, term] + 1]] = row
            starts[table[row, term] + 1] += 1

    n_open = np.full(n_rows, n_terms, np.int16)
    queues = np.empty((n_terms + 1, n_rows), np.int32)
    heads, tails = np.zeros(n_terms + 1, np.int64), np.zeros(n_terms + 1, np.int64)
    for row in range(n_rows):
        queues[n_terms, row] = row
    tails[n_terms] = n_rows
    is_open = np.ones(n_levels, np.bool_)
    order, solved_by = np.empty(n_levels, np.int32), np.empty(n_levels, np.int32)
    done, fewest = 0, 1
    while fewest <= n_terms:
        if heads[fewest] == tails[fewest]:
            fewest += 1
            continue
        row = queues[fewest, heads[fewest]]
        heads[fewest] += 1
        if n_open[row] != fewest:
            continue
        choice, most_rows = 0, 0
        for term in range(n_terms):
            level = table[row, term]
            if is_open[level] and starts[level + 1] - starts[level] > most_rows:
                choice, most_rows = level, starts[level + 1] - starts[level]
        order[done], solved_by[done] = choice, row if fewest == 1 else -1
        is_open[choice] = False
        done, fewest = done + 1, 1
        for at in range(starts[choice], starts[choice + 1]):
            row = rows_of_level[at]
            left = n_open[row] - 1
            n_open[row] = left
            queues[left, tails[left]] = row
            tails[left] += 1
    return order[:done], solved_by[:done]


def propagate(levels: Codes, rows: Codes, values: Ints) -> None:
    """Give each solved level, in order, the value that makes its row sum to zero."""
    for step in range(len(levels)):
        total = 0
        for term in range(rows.shape[1]):
            total += values[rows[step, term]]
        values[levels[step]] = (values[levels[step]] - total) % PRIME
