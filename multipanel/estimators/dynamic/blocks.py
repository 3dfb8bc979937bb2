"""The matrix Z of instruments, held as one dense block for each period's equations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.estimators.dynamic.transforms import positions
from multipanel.inference.scores import Groups
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

# The most cells of the clusters' moments that are held at once.
CHUNK_CELLS = 8_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """The ``columns`` of Z that are not zero on the ``span`` of rows, one for each of ``units``."""

    span: slice
    units: Ints
    columns: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Instruments:
    blocks: tuple[Block, ...]
    width: int

    def moments(self, values: Floats) -> Floats:
        """Z' times a matrix."""
        total = np.zeros((self.width, values.shape[1]))
        for block in self.blocks:
            total[block.columns] += block.values.T @ values[block.span]
        return total

    def times(self, coefficients: Floats) -> Floats:
        """Z times a vector or a matrix."""
        return np.concatenate([block.values @ coefficients[block.columns] for block in self.blocks])

    def gram(self) -> Floats:
        return self.linked(((at, at, 1.0) for at in range(len(self.blocks))), 0)

    def linked(self, links: Iterator[tuple[int, int, Floats | float]], n_units: int) -> Floats:
        """Z'HZ, for an H that links the rows of one unit. Each pair of blocks is given once."""
        total = np.zeros((self.width, self.width))
        for first, second, weight in links:
            one, other = self.blocks[first], self.blocks[second]
            if one is other:
                total[np.ix_(one.columns, one.columns)] += weight * (one.values.T @ one.values)
                continue
            found = positions(one.units, other.units, n_units)
            weighted = one.values * (weight * (found >= 0))[:, None]
            cross = weighted.T @ other.values.take(found, 0)
            total[np.ix_(one.columns, other.columns)] += cross
            total[np.ix_(other.columns, one.columns)] += cross.T
        return total

    def clustered(self, residuals: Floats, ways: Sequence[Groups]) -> Floats:
        """Σ g g' over the clusters' moments g = Z'e; for several ways, less their overlaps."""
        total = np.zeros((self.width, self.width))
        for size in range(1, len(ways) + 1):
            for subset in combinations(ways, size):
                for moments in self._by_cluster(residuals, reduce(Groups.intersect, subset)):
                    total += (-1) ** (size + 1) * (moments @ moments.T)
        return total

    def _by_cluster(self, residuals: Floats, clusters: Groups) -> Iterator[Floats]:
        step = max(CHUNK_CELLS // max(self.width, 1), 1)
        for first in range(0, clusters.count, step):
            count = min(step, clusters.count - first)
            moments = np.zeros((self.width, count))
            for block in self.blocks:
                codes, values = clusters.codes[block.span], block.values
                scale = residuals[block.span]
                if count < clusters.count:
                    rows = np.flatnonzero((codes >= first) & (codes < first + count))
                    codes, values, scale = codes[rows] - first, values.take(rows, 0), scale[rows]
                if values.size:
                    moments[block.columns] += operations.group_sums(codes, count, values, scale).T
            tick("summing moments")
            yield moments
