"""The exact rank of any number of intercept terms, on any pattern of rows.

The lead adds one to the rank for each of its levels. What the other terms add is their number of
levels less the dimension of the null space: the level values whose sum is constant within each
group of the lead. That space is found in three steps.

1. *Contract.* Rows of one group that differ in a single term force two levels to be equal. For two
   terms, and for worker-firm-year data, that settles everything.
2. *Peel.* On a few groups that cover every level, express all levels through some free seeds.
3. *Check and learn.* Draw the seeds at random, modulo a prime, and test all rows. Violated rows
   give constraints on the seeds. A false stop has a probability of about 1 in 2³¹.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from multipanel import kernels
from multipanel.arrays import Codes, Ints, Mask
from multipanel.effects.terms import Arrangement
from multipanel.kernels.peeling import PRIME
from multipanel.kernels.plain import rows_of_groups
from multipanel.kernels.runtime import row_blocks, run_blocks, tick

CONTRACTIONS = 4
FIRST_COVER = 2
CONSTRAINTS_BEFORE_MORE_ROWS = 48
WORK_BUDGET = 4e9


@dataclass(frozen=True, slots=True)
class Rank:
    """The rank of a set of effects, and how sure it is."""

    value: int
    kind: Literal["exact", "a lower bound", "approximate"] = "exact"


class LevelGraph:
    """The levels of the terms after the lead, in classes that every null vector treats alike."""

    def __init__(self, rows: Arrangement, positions: list[int] | None = None) -> None:
        terms = [rows.others[at] for at in positions or range(len(rows.others))]
        self.kernels = kernels.for_rows(rows.n_rows)
        self.starts = rows.starts
        self.codes = tuple(term.codes for term in terms)
        bounds = np.cumsum([0, *(term.n_levels for term in terms)]).tolist()
        self.offsets = tuple(bounds[:-1])
        self.classes: Codes = np.arange(bounds[-1], dtype=np.int32)
        is_open: Mask = np.ones(len(rows.starts) - 1, bool)
        for _ in range(CONTRACTIONS):
            merges = self.kernels.contract(
                self.starts, self.codes, self.offsets, self.classes, is_open
            )
            if not merges or not is_open.any():
                break
        self.open_groups: Ints = np.flatnonzero(is_open)
        self.n_classes = int(np.count_nonzero(self.classes == np.arange(bounds[-1])))

    def classes_of(self, rows: Ints) -> Codes:
        """One column per term."""
        return np.column_stack(
            [
                self.classes[at + codes[rows]]
                for at, codes in zip(self.offsets, self.codes, strict=True)
            ]
        )

    def violations(self, values: Ints) -> Ints:
        by_level = values[self.classes].astype(np.int32)
        n_groups, n_rows = len(self.open_groups), int(self.starts[-1])
        shares = [
            self.open_groups[block.start * n_groups // n_rows : block.stop * n_groups // n_rows]
            for block in row_blocks(n_rows)
        ]
        find = self.kernels.find_violations
        return np.concatenate(
            run_blocks(lambda g: find(self.starts, self.codes, self.offsets, by_level, g), shares)
        )


def exact_rank(rows: Arrangement) -> Rank:
    """The rank of the intercepts of all the arranged terms."""
    if not rows.others:
        return Rank(rows.lead.n_levels)
    graph = LevelGraph(rows)
    settled = rows.lead.n_levels + len(graph.classes) - graph.n_classes
    if not len(graph.open_groups):
        return Rank(settled)
    times = FIRST_COVER
    while True:
        chosen = graph.kernels.cover(
            graph.starts, graph.codes, graph.offsets, graph.classes, graph.open_groups, times
        )
        # A subset that holds most groups saves little, and costs constraints.
        whole = chosen.mean() > 0.5
        search = _NullSearch(graph, graph.open_groups if whole else graph.open_groups[chosen])
        budget = int((WORK_BUDGET / search.n_seeds) ** 0.5)
        if search.learn(budget if whole else CONSTRAINTS_BEFORE_MORE_ROWS):
            return Rank(settled + search.rank)
        if whole:
            return Rank(settled + search.rank, "a lower bound")
        times *= 4


class _NullSearch:
    """Null vectors as functions of seeds, under the constraints that are known so far."""

    def __init__(self, graph: LevelGraph, groups: Ints) -> None:
        self._graph = graph
        rows, position = rows_of_groups(graph.starts, groups)
        lead_levels = (len(graph.classes) + position).astype(np.int32)
        table = np.column_stack([lead_levels, graph.classes_of(rows)])
        self._n_levels = len(graph.classes) + len(groups)
        order, solved_by = graph.kernels.peel(table, self._n_levels)
        solved = solved_by >= 0
        self._seeds = order[~solved]
        self._steps = (order[solved], table[solved_by[solved]])
        self._rank_of_steps = len(self._steps[0]) - len(groups)
        self.n_seeds = len(self._seeds)
        # Constraints in reduced echelon form: each has a 1 at its pivot, where the others have 0.
        self._constraints = np.zeros((0, self.n_seeds), np.int64)
        self._pivots: list[int] = []
        self._rng = np.random.default_rng(0)

    @property
    def rank(self) -> int:
        return self._rank_of_steps + len(self._pivots)

    def learn(self, most_constraints: int) -> bool:
        """Add constraints until no row is violated; False if that takes too many."""
        while len(violated := self._graph.violations(self._draw())):
            violated = violated[:: len(violated) // 2000 + 1]
            here, before = self._graph.classes_of(violated), self._graph.classes_of(violated - 1)
            while self._add(self._combine(here, before)):
                tick("ranking effects")
                if len(self._pivots) > most_constraints:
                    return False
        return True

    def _draw(self) -> Ints:
        seeds = self._rng.integers(PRIME, size=self.n_seeds)
        seeds[self._pivots] = 0
        seeds[self._pivots] = -_product(seeds, self._constraints.T) % PRIME
        values = np.zeros(self._n_levels, np.int64)
        values[self._seeds] = seeds
        self._graph.kernels.propagate(*self._steps, values)
        return values

    def _combine(self, here: Codes, before: Codes) -> Ints:
        """A random combination of differences between rows, as a linear form in the seeds."""
        factors = self._rng.integers(1, PRIME, size=len(here)).repeat(here.shape[1])
        weights = np.zeros(self._n_levels, np.int64)
        np.add.at(weights, here.ravel(), factors)
        np.add.at(weights, before.ravel(), PRIME - factors)
        weights %= PRIME
        self._graph.kernels.pull_back(*self._steps, weights)
        return np.asarray(weights[self._seeds])

    def _add(self, form: Ints) -> bool:
        form = (form - _product(form[self._pivots], self._constraints)) % PRIME
        if not form.any():
            return False
        pivot = int(form.argmax())
        form = form * pow(int(form[pivot]), -1, PRIME) % PRIME
        cleared = (self._constraints - self._constraints[:, pivot, None] * form) % PRIME
        self._constraints = np.vstack([cleared, form])
        self._pivots.append(pivot)
        return True


def _product(vector: Ints, matrix: Ints) -> Ints:
    """``vector @ matrix`` modulo the prime, in pieces that cannot overflow 64 bits."""
    total = np.zeros(matrix.shape[1], np.int64)
    for first in range(0, len(vector), 2**15):
        part, rows = vector[first : first + 2**15], matrix[first : first + 2**15]
        high, low = (part >> 16) @ rows % PRIME, (part & 0xFFFF) @ rows % PRIME
        total = (total + (high << 16) + low) % PRIME
    return total
