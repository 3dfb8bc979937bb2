"""Sums over all arrangements of a group's choices that keep each alternative's count.

Group g has the occasions ``starts[g]:starts[g + 1]``, and chose its alternative c ``counts[g, c]``
times. ``options[t, c]`` is the row of c on occasion t, or -1 if it is not on offer. An arrangement
weighs exp(Σ index). A state counts the choices so far of every alternative but the first, and holds
the log of its arrangements' weight and the mean and covariance of their Σx, so nothing overflows.
"""

from __future__ import annotations

import math

import numpy as np

from multipanel.arrays import Codes, Floats, Ints

CELLS_AT_ONCE = 2_000_000


def arrangement_moments(
    starts: Ints, counts: Ints, options: Codes, index: Floats, x: Floats, out: Floats
) -> Floats:
    """Write each group's log weight and mean of Σx to ``out``; return the summed covariances."""
    width = x.shape[1]
    total = np.zeros((width, width))
    patterns, kinds = np.unique(counts, axis=0, return_inverse=True)
    for kind, pattern in enumerate(patterns):
        alike = np.flatnonzero(kinds.ravel() == kind)
        shape = tuple(int(count) + 1 for count in pattern[1:] if count)
        step = max(CELLS_AT_ONCE // (math.prod(shape) * (width + 1) ** 2), 1)
        for first in range(0, len(alike), step):
            groups = alike[first : first + step]
            rows = options[starts[groups] + np.arange(pattern.sum())[:, None]]
            rows = rows[..., np.flatnonzero(pattern)]
            utility = np.where(rows < 0, -np.inf, index[rows])
            out[groups, 0], out[groups, 1:], covariances = _recur(shape, utility, x[rows])
            total += covariances.sum(axis=0)
    return total


def _recur(shape: tuple[int, ...], utility: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    """For groups with the same counts. The arrays go by occasion, group and alternative."""
    logs = np.full((*shape, utility.shape[1]), -np.inf)
    logs[(0,) * len(shape)] = 0.0
    means = np.zeros((*logs.shape, x.shape[-1]))
    spreads = np.zeros((*means.shape, x.shape[-1]))
    for own, values in zip(utility, x, strict=True):
        new_logs, new_means, new_spreads = logs + own[:, 0], means + values[:, 0], spreads.copy()
        for axis in range(len(shape)):
            old, new = ((slice(None),) * axis + (s,) for s in (slice(-1), slice(1, None)))
            added = logs[old] + own[:, axis + 1]
            new_logs[new] = np.logaddexp(new_logs[new], added)
            share = np.exp(added - np.where(added > -np.inf, new_logs[new], 0.0))[..., None]
            gap = means[old] + values[:, axis + 1] - new_means[new]
            between = ((1 - share) * gap)[..., None] * gap[..., None, :]
            new_spreads[new] += share[..., None] * (spreads[old] - new_spreads[new] + between)
            new_means[new] += share * gap
        logs, means, spreads = new_logs, new_means, new_spreads
    last = (-1,) * len(shape)
    return logs[last], means[last], spreads[last]


def moments_by_loops(
    starts: Ints, counts: Ints, options: Codes, index: Floats, x: Floats, out: Floats
) -> Floats:
    """The source of the compiled twin. It skips the states from which the end is out of reach."""
    width, n_options = x.shape[1], counts.shape[1]
    total, gap = np.zeros((width, width)), np.zeros(width)
    for g in range(len(counts)):
        strides, size = np.zeros(n_options, np.int64), 1
        for c in range(1, n_options):
            strides[c], size = size, size * (counts[g, c] + 1)
        taken = np.zeros((size, n_options), np.int32)
        for state in range(size):
            for c in range(1, n_options):
                taken[state, c] = state // strides[c] % (counts[g, c] + 1)
                taken[state, 0] += taken[state, c]
        logs, means = np.full(size, -np.inf), np.zeros((size, width))
        spreads = np.zeros((size, width, width))
        logs[0] = 0.0
        for t in range(starts[g], starts[g + 1]):
            done, base = t - starts[g] + 1, options[t, 0]
            for state in range(size - 1, -1, -1):
                if not done - counts[g, 0] <= taken[state, 0] <= done:
                    continue
                logs[state] += index[base] if base >= 0 else -np.inf
                for a in range(width):
                    means[state, a] += x[base, a]
                for c in range(1, n_options):
                    row, old = options[t, c], state - strides[c]
                    if row < 0 or taken[state, c] == 0 or logs[old] == -np.inf:
                        continue
                    added = logs[old] + index[row]
                    ratio = math.exp(-abs(added - logs[state]))
                    share = (1.0 if added > logs[state] else ratio) / (1 + ratio)
                    logs[state] = max(added, logs[state]) + math.log(1 + ratio)
                    for a in range(width):
                        gap[a] = means[old, a] + x[row, a] - means[state, a]
                        means[state, a] += share * gap[a]
                        for b in range(a + 1):
                            change = spreads[old, a, b] - spreads[state, a, b]
                            spreads[state, a, b] += share * (change + (1 - share) * gap[a] * gap[b])
        out[g, 0] = logs[-1]
        for a in range(width):
            out[g, a + 1] = means[-1, a]
            for b in range(width):
                total[a, b] += spreads[-1, max(a, b), min(a, b)]
    return total
