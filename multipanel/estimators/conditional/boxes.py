"""Finds the informative boxes of a table: those whose corners have alternating outcomes.

Two boxes of opposite sign that differ on one further dimension alone join into a box of one more
dimension. So the work goes with the boxes that are found, and never with all that could be.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Codes, Ints, Mask
from multipanel.estimators.conditional.cells import Table, crossed
from multipanel.inference.scores import Groups
from multipanel.kernels.runtime import check_memory, tick

# So many boxes of a lower dimension are always listed in full.
LEAST_PARTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Contests:
    """Binary outcomes, each in one of a table's ``cells``. A box stays within one of the strata."""

    cells: Ints
    strata: Groups
    signs: Mask


@dataclass(frozen=True, eq=False)
class Boxes:
    """``corners`` has a column of contests for each box.

    Bit k of a corner's number says that it has the higher level on dimension ``shape[k]``.
    """

    shape: tuple[int, ...]
    corners: Codes

    def __len__(self) -> int:
        return int(self.corners.shape[1])


def find_boxes(
    table: Table, contests: Contests, most: int, rng: np.random.Generator
) -> tuple[list[Boxes], float]:
    """Up to ``most`` boxes, and the probability with which each informative one was kept."""
    searches = [_Search(table, contests, shape) for shape in table.shapes]
    joins = [search.up_to_last(max(2 * most, LEAST_PARTS), rng) for search in searches]
    total = sum(join.count / search.share for join, search in zip(joins, searches, strict=True))
    share = min([most / max(total, 1), *(search.share for search in searches), 1.0])
    found = []
    for search, join in zip(searches, joins, strict=True):
        positions = _thinned(join.count, share / search.share, most, rng)
        most -= len(positions)
        if len(positions):
            found.append(Boxes(search.shape, search.joined(join, positions, search.shape[-1])))
    return found, share


class _Join:
    """All pairs of a negative and a positive item of one group, in a numbered list."""

    def __init__(self, groups: Groups, signs: Mask) -> None:
        self._keys = 2 * groups.codes.astype(np.int64) + signs
        sizes = np.bincount(self._keys, minlength=2 * groups.count)
        self._starts = (np.cumsum(sizes) - sizes).reshape(-1, 2)
        self._positives, self._pairs = sizes[1::2], sizes[::2] * sizes[1::2]
        self.count = int(self._pairs.sum())

    def take(self, positions: Ints) -> tuple[Ints, Ints]:
        # With the item in the low bits, a plain sort does the work of a slower argsort.
        order, ends = (self._keys << 31) | np.arange(len(self._keys)), np.cumsum(self._pairs)
        order.sort()
        order &= (1 << 31) - 1
        group = np.searchsorted(ends, positions, "right")
        one, other = np.divmod(positions - (ends - self._pairs)[group], self._positives[group])
        return order[self._starts[group, 0] + one], order[self._starts[group, 1] + other]


class _Search:
    """The boxes over the first dimensions of a shape. Those of one ``frame`` share their levels."""

    def __init__(self, table: Table, contests: Contests, shape: tuple[int, ...]) -> None:
        self._levels = [Groups("", d.codes[contests.cells], d.count) for d in table.dimensions]
        self._signs, self.share = contests.signs, 1.0
        fixed = [levels for d, levels in enumerate(self._levels) if d not in shape]
        self._corners = np.arange(len(contests.cells), dtype=np.int32)[None]
        self._frame = self._origin = crossed([contests.strata, *fixed], len(contests.cells))
        # The dimension with the fewest pairs goes first, which keeps sparse tables cheap.
        self.shape = tuple(sorted(shape, key=lambda d: self._join(set(shape) - {d}).count))

    def up_to_last(self, most_parts: int, rng: np.random.Generator) -> _Join:
        """Join along all dimensions but the last, and return the join along that."""
        for at, dimension in enumerate(self.shape[:-1], 1):
            join = self._join(self.shape[at:])
            if (n_lots := math.ceil(join.count / most_parts)) > 1:
                join = self._join(self.shape[at:], self._lots(dimension, n_lots, rng))
                self.share /= n_lots
            if not join.count:
                return join
            corners = self.joined(join, np.arange(join.count), dimension)
            self._frame = self._frame_of(corners, self.shape[:at])
            self._corners = corners
            tick("listing boxes")
        return self._join(())

    def joined(self, join: _Join, positions: Ints, dimension: int) -> Codes:
        check_memory(
            (16.0 * len(self._corners) + 80) * len(positions),
            f"A list of {len(positions):,} boxes",
            "Lower max_sets=.",
        )
        one, other = join.take(positions)
        levels = self._levels[dimension].codes[self._corners[0]]
        is_lower = levels[one] < levels[other]
        low, high = np.where(is_lower, one, other), np.where(is_lower, other, one)
        return np.vstack([self._corners.take(low, axis=1), self._corners.take(high, axis=1)])

    def _frame_of(self, corners: Codes, done: Sequence[int]) -> Groups:
        parts = [_at(self._origin, corners[0])]
        parts += [_at(self._levels[d], corners[end]) for d in done for end in (0, -1)]
        return crossed(parts, corners.shape[1])

    def _join(self, later: Sequence[int] | set[int], *more: Groups) -> _Join:
        first = self._corners[0]
        parts = [self._frame, *(_at(self._levels[d], first) for d in sorted(later)), *more]
        return _Join(crossed(parts, len(first)), self._signs[first])

    def _lots(self, dimension: int, count: int, rng: np.random.Generator) -> Groups:
        """Deal each frame's levels into lots at random. Two share a lot with chance 1/count."""
        levels = _at(self._levels[dimension], self._corners[0])
        dealt = crossed([self._frame, levels], len(levels.codes))
        return Groups("", rng.integers(count, size=dealt.count, dtype=np.int32)[dealt.codes], count)


def _at(groups: Groups, items: Ints) -> Groups:
    return Groups("", groups.codes[items], groups.count)


def _thinned(count: int, share: float, most: int, rng: np.random.Generator) -> Ints:
    """Each position below ``count`` with the chance ``share``, but no more than ``most``."""
    if share >= 1:
        positions = np.arange(count)
    else:
        expected = count * share
        positions = np.cumsum(rng.geometric(share, int(expected + 8 * expected**0.5) + 20)) - 1
        positions = positions[positions < count]
    if (excess := len(positions) - most) > 0:
        positions = np.delete(positions, rng.choice(len(positions), excess, replace=False))
    return positions
