"""Standardises a panel statistic by simulated random walks of the units' own lengths.

Asymptotic moments are far off in short series, and the gap grows with the root of their number.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats, probe_generator
from multipanel.kernels.runtime import tick

# The simulation's own noise is allowed for, and these keep it to a small share.
WALKS_IN_ALL, WALKS_PER_UNIT, FEWEST_WALKS = 60_000, 8, 2048
MOST_CELLS, CHUNK_CELLS = 100_000_000, 40_000
PANELS = 4_000
# The sum over more units than this is drawn from the normal distribution.
MOST_RESAMPLED = 100


class Statistic(Protocol):
    """A function of the means of some parts that each unit has."""

    def __hash__(self) -> int: ...

    @property
    def n_series(self) -> int: ...

    def parts(self, series: Floats) -> Floats:
        """By unit and part, from an array by column, unit and period."""

    def combine(self, means: Floats) -> Floats:
        """The statistic, from an array whose last axis holds the parts' means."""


def standardised(statistic: Statistic, parts: Mapping[int, Floats]) -> float:
    """(s - E s)/sd(s) under the null. ``parts`` are the units', by the length of their series."""
    n_units = sum(map(len, parts.values()))
    pools = {
        length: _simulate(statistic, length, _count_walks(statistic, length, len(own), n_units))
        for length, own in parts.items()
    }
    value = statistic.combine(sum(own.sum(axis=0) for own in parts.values()) / np.array(n_units))
    groups = [(len(parts[length]), pool) for length, pool in pools.items()]
    if groups[0][1].shape[1] == 1:
        mean = sum(count * pool.mean() for count, pool in groups) / n_units
        variance = sum(count * (1 + count / len(pool)) * pool.var() for count, pool in groups)
        return float((value - mean) * n_units / math.sqrt(variance))
    rng = probe_generator()
    draws = statistic.combine(np.sum([_sums(*group, rng) for group in groups], axis=0) / n_units)
    return float((value - draws.mean()) / draws.std())


def _count_walks(statistic: Statistic, length: int, count: int, n_units: int) -> int:
    """A power of two, so that the next test is likely to find them."""
    wanted = count * max(WALKS_IN_ALL / n_units, WALKS_PER_UNIT)
    affordable = MOST_CELLS * count / (n_units * length * statistic.n_series)
    return 1 << math.ceil(math.log2(max(min(wanted, affordable), FEWEST_WALKS)))


@lru_cache(maxsize=128)
def _simulate(statistic: Statistic, length: int, count: int) -> Floats:
    rng, step = probe_generator(length), max(CHUNK_CELLS // length, 1)
    chunks = []
    for first in range(0, count, step):
        shocks = rng.standard_normal((statistic.n_series, min(step, count - first), length))
        chunks.append(statistic.parts(shocks.cumsum(axis=-1)))
        tick("simulating random walks")
    parts = np.concatenate(chunks)
    return np.asarray(parts[np.isfinite(parts).all(axis=1)])


def _sums(count: int, pool: Floats, rng: np.random.Generator) -> Floats:
    """Draws of the parts' sums over ``count`` units, spread out by the error of the pool's mean."""
    centre = pool.mean(axis=0)
    if count <= MOST_RESAMPLED:
        sums = pool[rng.integers(len(pool), size=(PANELS, count))].sum(axis=1)
    else:
        sums = rng.multivariate_normal(np.zeros(len(centre)), count * np.cov(pool.T), PANELS)
    spread = (sums - sums.mean(axis=0)) * math.sqrt(1 + count / len(pool))
    return np.asarray(count * centre + spread)
