"""Pairs of rows in one group whose selection indices lie close together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects import Term
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick

# Each kernel's shape, and how many bandwidths away it is 0; the normal one is then below 1e-13.
KERNELS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "gaussian": (lambda v: np.exp(-(v**2) / 2), 8.0),
    "epanechnikov": (lambda v: 1 - v**2, 1.0),
    "biweight": (lambda v: (1 - v**2) ** 2, 1.0),
    "triangular": (lambda v: 1 - v, 1.0),
    "uniform": (lambda v: np.ones(len(v)), 1.0),
}


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each pair's two rows, and the kernel at their gap over the group's rows less one."""

    first: Ints
    second: Ints
    weights: Floats

    @classmethod
    def of(cls, groups: Term, index: Floats, kernel: str, bandwidth: float, width: int) -> Pairs:
        """Sorted by the index, a row's partners come next to it. ``width`` counts the columns."""
        shape, reach = KERNELS[kernel]
        order = np.lexsort((index, groups.codes))
        codes, index = np.append(groups.codes[order], -1), np.append(index[order], 0.0)
        rows, found, count = np.arange(len(order)), list[Ints](), 0
        while len(rows):
            tick("pairing rows")
            later = rows + len(found) + 1
            is_near = (codes[later] == codes[rows]) & (
                index[later] - index[rows] < reach * bandwidth
            )
            rows = rows[is_near]
            found.append(rows)
            count += len(rows)
            check_memory(
                8.0 * count * (4 * width + 8),
                f"Comparing over {count:,} pairs of rows",
                "Use a smaller bandwidth=, kernel='epanechnikov' or method='heckman'.",
            )
        first = np.concatenate(found)
        second = first + np.arange(1, len(found) + 1).repeat([len(part) for part in found])
        weights = shape((index[second] - index[first]) / bandwidth)
        return cls(order[first], order[second], weights / (groups.counts[codes[first]] - 1))

    @property
    def effective_count(self) -> float:
        """How many pairs of equal weight would give a mean the same variance."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def term(self, term: Term) -> Term:
        """One effect for each two levels, signed by the order in which a pair has them."""
        one, other = term.codes[self.first], term.codes[self.second]
        low, high = np.minimum(one, other), np.maximum(one, other)
        codes = operations.intersect(low, term.n_levels, high, term.n_levels)[0]
        signs = np.sign(other - one).astype(float)
        return Term(codes, np.bincount(codes), signs[:, None], has_intercept=False)


def typical_gap(groups: Term, index: Floats) -> float:
    """The root mean square of the gaps of all pairs, without listing them."""
    means = groups.level_weights(index) / groups.counts
    squares = groups.level_weights((index - means[groups.codes]) ** 2)
    n_pairs = groups.counts @ (groups.counts - 1) / 2
    return math.sqrt(groups.counts @ squares / n_pairs) if n_pairs else 0.0
