"""The exact rank of any number of intercept terms, on any pattern of rows.

The lead adds one to the rank for each of its levels. What the other terms add is their number of
levels less the dimension of the null space: the level values whose sum is constant within each
group of the lead. That space is found in three steps.

1. *Contract.* Rows of one group that differ in a single term force two levels to be equal. For two
   terms, and for worker-firm-year data, that settles everything.
2. *Peel.* On a few groups that cover every level, express all levels through some free seeds.
3. *Check and learn.* Draw the seeds at random, modulo a prime, and test all rows. Violated rows
   give constraints on the seeds. A false stop has a probability of about one in a million.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from multipanel import kernels
from multipanel.arrays import Codes, Floats, Ints, Mask, probe_generator
from multipanel.effects.modular import Echelon, subtract_product
from multipanel.effects.terms import Arrangement
from multipanel.kernels.peeling import PRIME
from multipanel.kernels.plain import rows_of_groups
from multipanel.kernels.runtime import row_blocks, run_aside, run_blocks

CONTRACTIONS = 4
FIRST_COVER = 2
CONSTRAINTS_BEFORE_MORE_ROWS = 48
# What a search may spend on its constraints: some seconds, and some hundred megabytes.
WORK_BUDGET = 1.5e11
CELL_BUDGET = 3e7
STEP_BUDGET = 3e9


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
        if search.learn(search.affordable if whole else CONSTRAINTS_BEFORE_MORE_ROWS):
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
        order, solved_by = run_aside(graph.kernels.peel, table, self._n_levels)
        solved = solved_by >= 0
        self._seeds = order[~solved]
        self._steps = (order[solved], table[solved_by[solved]])
        self._rank_of_steps = len(self._steps[0]) - len(groups)
        self._constraints = Echelon(np.zeros((0, len(self._seeds))), [])
        self._rng = probe_generator()

    @property
    def rank(self) -> int:
        return self._rank_of_steps + len(self._constraints.pivots)

    @property
    def affordable(self) -> int:
        """The number of constraints that the budgets allow."""
        n_seeds = len(self._seeds)
        return int(
            min((WORK_BUDGET / n_seeds) ** 0.5, CELL_BUDGET / n_seeds, STEP_BUDGET / self._n_levels)
        )

    def learn(self, most_constraints: int) -> bool:
        """Add constraints until no row is violated; False if that takes too many."""
        while len(violated := self._graph.violations(self._draw())):
            known = len(self._constraints.pivots)
            if known >= most_constraints:
                return False
            count = min(
                3 * known + 16,
                most_constraints - known,
                len(violated),
                int(CELL_BUDGET // self._n_levels) + 1,
            )
            self._constraints = self._constraints.extended(self._combine(violated, count))
        return True

    def _draw(self) -> Ints:
        seeds, pivots = self._rng.integers(PRIME, size=len(self._seeds)), self._constraints.pivots
        if pivots:
            seeds[pivots] = 0
            forced = np.zeros((1, len(pivots)))
            subtract_product(forced, seeds[None].astype(float), self._constraints.rows.T)
            seeds[pivots] = forced[0] % PRIME
        values = np.zeros(self._n_levels, np.int64)
        values[self._seeds] = seeds
        self._graph.kernels.propagate(*self._steps, values)
        return values

    def _combine(self, violated: Ints, count: int) -> Floats:
        """Random combinations of differences between rows, as linear forms in the seeds."""
        rows = self._rng.permutation(violated)[: 16 * count]
        factors = self._rng.integers(1, PRIME, len(rows), np.int32)
        weights = np.zeros((self._n_levels, count), np.int32)
        forms = np.arange(len(rows)) % count
        for shift, signed in ((0, factors), (1, PRIME - factors)):
            for levels in self._graph.classes_of(rows - shift).T:
                np.add.at(weights, (levels, forms), signed)
                weights[levels, forms] %= PRIME
        # A long search is worth the compiler's time, even on few rows.
        n_rows = int(self._graph.starts[-1])
        work = len(self._steps[0]) * len(self._constraints.pivots) // 20
        kernels.for_rows(max(n_rows, work)).pull_back(*self._steps, weights)
        return np.ascontiguousarray(weights[self._seeds].T, float)
