"""Correlations between the units' series, a block of pairs at a time. Arrays in, sums out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.kernels.runtime import tick

# About 20,000 units. Beyond that, sums that need every pair are taken over a sample.
MOST_PAIRS = 200_000_000
SAMPLED_PAIRS = 20_000_000
BLOCK = 256
# A series is constant over a pair's periods if less than this share of its squares is left.
LEAST_LEFT = 1e-10


@dataclass(frozen=True, eq=False)
class PairBlock:
    """The correlations ``r`` of some pairs over their ``periods`` in common, and their units."""

    r: Floats
    periods: Floats
    left: Ints
    right: Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Series by unit and period, with means of 0, mean squares of 1, and zeros in the gaps.

    The pairs are those of ``links`` if there are any, and else those that share one of ``groups``.
    """

    z: Floats
    is_seen: Mask
    groups: Ints
    links: tuple[Ints, Ints] | None = None

    @cached_property
    def is_balanced(self) -> bool:
        return bool(self.is_seen.all())

    @cached_property
    def members(self) -> list[Ints]:
        order = np.argsort(self.groups, kind="stable")
        found = np.split(order, np.flatnonzero(np.diff(self.groups[order])) + 1)
        return [units for units in found if len(units) > 1]

    @property
    def n_pairs(self) -> int:
        """Before those without common periods are left out."""
        if self.links is not None:
            return len(self.links[0])
        return sum(math.comb(len(units), 2) for units in self.members)

    @property
    def is_large(self) -> bool:
        return self.links is None and self.n_pairs > MOST_PAIRS

    def sampled(self, rng: np.random.Generator) -> Table:
        """With each group cut at random into parts, within which lie the pairs."""
        parts = math.ceil(self.n_pairs / SAMPLED_PAIRS)
        cut = rng.permutation(len(self.z)) % parts
        return replace(self, groups=self.groups.astype(np.int64) * parts + cut)

    def by_periods(self) -> tuple[float, float]:
        """The sum of zz over all pairs and periods, and the number of its terms."""
        total, count = 0.0, 0.0
        for units in self.members:
            z, present = self.z[units], self.is_seen[units].sum(axis=0).astype(float)
            total += float(np.square(z.sum(axis=0)).sum() - np.square(z).sum()) / 2
            count += float(present @ (present - 1)) / 2
        return total, count

    def squared_products(self) -> float:
        """Σ T r² with the gaps taken as zeros, through products over the periods."""
        lengths = self.is_seen.sum(axis=1)
        scaled, total = self.z / np.sqrt(lengths)[:, None], 0.0
        if self.links is not None:
            for left, right in self._linked():
                total += float(np.square(np.einsum("pt,pt->p", scaled[left], scaled[right])).sum())
            return total * float(lengths.mean())
        for units in self.members:
            own = scaled[units] if len(units) >= scaled.shape[1] else scaled[units].T
            for first in range(0, own.shape[1], BLOCK):
                total += float(np.square(own[:, first : first + BLOCK].T @ own).sum()) / 2
            total -= len(units) / 2
        return total * float(lengths.mean())

    def products_of_squares(self) -> float:
        """The terms of ``squared_products`` that multiply a period with itself."""
        lengths = self.is_seen.sum(axis=1)
        shares = np.square(self.z) / lengths[:, None]
        if self.links is not None:
            parts = [np.vdot(shares[left], shares[right]) for left, right in self._linked()]
        else:
            groups = (shares[units] for units in self.members)
            parts = [(np.square(own.sum(axis=0)).sum() - np.vdot(own, own)) / 2 for own in groups]
        return float(np.sum(parts) * lengths.mean())

    def blocks(self) -> Iterator[PairBlock]:
        """Every pair that varies over two or more common periods, once."""
        if self.links is not None:
            for left, right in self._linked():
                yield self._block(left, right, "pt,pt->p", np.ones(len(left), bool))
            return
        for units in self.members:
            for first in range(0, len(units), BLOCK):
                left = units[first : first + BLOCK]
                for second in range(first, len(units), BLOCK):
                    right = units[second : second + BLOCK]
                    yield self._block(left, right, None, left[:, None] < right)
                tick("correlating units")

    def _linked(self) -> Iterator[tuple[Ints, Ints]]:
        assert self.links is not None
        step = max(BLOCK**2 * 16 // self.z.shape[1], 1)
        for first in range(0, len(self.links[0]), step):
            yield self.links[0][first : first + step], self.links[1][first : first + step]

    def _block(self, left: Ints, right: Ints, paired: str | None, counts: Mask) -> PairBlock:
        """Each unit on the left with each on the right, or if ``paired`` with its own partner."""

        def dots(one: Floats, other: Floats) -> Floats:
            return np.asarray(one @ other.T if paired is None else np.einsum(paired, one, other))

        a, b = self.z[left], self.z[right]
        products = dots(a, b)
        if self.is_balanced:
            periods = np.full(products.shape, float(a.shape[1]))
            squares = periods**2
        else:
            has_a, has_b = self.is_seen[left].astype(float), self.is_seen[right].astype(float)
            periods, sum_a, sum_b = dots(has_a, has_b), dots(a, has_b), dots(has_a, b)
            inverse = 1 / np.maximum(periods, 1)
            products -= sum_a * sum_b * inverse
            left_a = dots(a * a, has_b) - sum_a * sum_a * inverse
            left_b = dots(has_a, b * b) - sum_b * sum_b * inverse
            counts = counts & (periods > 1) & (np.minimum(left_a, left_b) > LEAST_LEFT * periods)
            squares = left_a * left_b
        if paired is None:
            left, right = np.broadcast_arrays(left[:, None], right)
        r = products[counts] / np.sqrt(squares[counts])
        return PairBlock(r, periods[counts], left[counts], right[counts])


def serial_correlation(z: Floats, is_seen: Mask) -> float:
    """Of standardised series, between adjacent periods."""
    follows = int(np.count_nonzero(is_seen[:, 1:] & is_seen[:, :-1]))
    if not follows:
        return 0.0
    lost = 1 / (is_seen.sum(axis=1).mean() - 1)  # what taking out the means subtracts
    return float(np.einsum("ut,ut->", z[:, 1:], z[:, :-1]) / follows + lost)


def standardised(values: Floats, is_seen: Mask) -> tuple[Floats, Floats]:
    """Each row less its mean over what is seen, over its standard deviation; and those."""
    counts = np.maximum(is_seen.sum(axis=1, keepdims=True), 1)
    centred = (values - values.sum(axis=1, keepdims=True) / counts) * is_seen
    scales = np.sqrt(np.square(centred).sum(axis=1, keepdims=True) / counts)
    return centred / np.where(scales > 0, scales, 1.0), scales[:, 0]
