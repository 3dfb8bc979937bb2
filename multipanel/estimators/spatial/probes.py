"""Columns z whose sum of z'Kz is a trace: exactly where that is cheap, and else on average."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints, probe_generator

# Rows times columns, up to which a basis serves in every step of a search, or serves once.
EXACT_CELLS = 4_000_000
EXACT_CELLS_ONCE = 25_000_000
CHUNK_CELLS = 250_000
RANDOM_CELLS = 4_000_000
MOST_RANDOM, LEAST_RANDOM = 64, 6


@dataclass(frozen=True, slots=True)
class Trace:
    """A value, and the variance that random probes have put into it."""

    value: float = 0.0
    variance: float = 0.0

    def __add__(self, other: Trace) -> Trace:
        return Trace(self.value + other.value, self.variance + other.variance)

    def __sub__(self, other: Trace) -> Trace:
        return Trace(self.value - other.value, self.variance + other.variance)


@dataclass(frozen=True, eq=False)
class Probes:
    columns: Floats
    is_exact: bool

    def trace(self, image: Floats, left: Floats | None = None) -> Trace:
        """The sum of the columns' products with their image, or those of ``left`` with it."""
        parts = np.einsum("nm,nm->m", self.columns if left is None else left, image)
        spread = 0.0 if self.is_exact else len(parts) * parts.var(ddof=1)
        return Trace(float(parts.sum()), float(spread))


def random_signs(ranks: Ints, n_rows: int, stream: int) -> Floats:
    """Signs over the root of their number. They go with ``ranks``, not with the order of rows."""
    count = int(np.clip(RANDOM_CELLS // n_rows, LEAST_RANDOM, MOST_RANDOM))
    bits = probe_generator(100 + stream).integers(0, 2, (len(ranks), count), np.int8)
    return np.asarray((2 * bits[ranks] - 1) / math.sqrt(count))


def level_probes(codes: Ints, n_levels: int, stream: int, limit: int = 0) -> Probes:
    """Columns with the expected outer product ZZ', for the dummies Z of these codes."""
    if len(codes) * n_levels <= (limit or EXACT_CELLS):
        return Probes(np.equal.outer(codes, np.arange(n_levels)).astype(float), True)
    return Probes(random_signs(np.arange(n_levels), len(codes), stream)[codes], False)


def row_probes(ranks: Ints, colours: Ints | None = None) -> Iterator[Probes]:
    """Chunks with the outer product I. Rows that K never links may share one of the ``colours``."""
    colours = ranks if colours is None else colours
    n_rows, count = len(ranks), int(colours.max()) + 1
    if n_rows * count > EXACT_CELLS_ONCE:
        yield Probes(random_signs(ranks, n_rows, 0), False)
        return
    step = max(CHUNK_CELLS // n_rows, 8)
    for first in range(0, count, step):
        chosen = np.arange(first, min(first + step, count))
        yield Probes(np.equal.outer(colours, chosen).astype(float), True)
