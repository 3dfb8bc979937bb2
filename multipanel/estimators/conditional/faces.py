"""The variance of a sum of scores over boxes, which are dependent where they overlap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.estimators.conditional.boxes import Boxes
from multipanel.estimators.conditional.cells import Table, are_same, crossed, numbered, subsets
from multipanel.inference.scores import Groups
from multipanel.kernels.runtime import run_blocks, tick


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The boxes of each shape with their ``scores``, and the cell of each contest."""

    table: Table
    cells: Ints
    boxes: Sequence[Boxes]
    scores: Sequence[Floats]

    def meat(self, ways: Sequence[Groups]) -> tuple[Floats, bool]:
        """Σ gg' over the pairs of boxes that share a cell, or a cluster of cells in some way.

        Also says whether that is exact. If not, some pairs count more than once.
        """
        if not ways:
            return self._by_faces(self._own_cells(), range(len(self.table.dimensions))), True
        spans = {way: self._span(way) for way in ways}
        if any(span is None for span in spans.values()):
            parts = [self._by_clusters(way, True) for way in ways]
            return np.sum([part for part, _ in parts], axis=0), len(ways) == 1 and parts[0][1]
        terms = []
        for some in filter(None, subsets(ways)):
            span = sorted({d for way in some for d in spans[way] or ()})
            terms.append(
                (-1) ** (len(some) + 1) * self._by_faces(reduce(Groups.intersect, some), span)
            )
        return np.sum(terms, axis=0), True

    def cell_term(self, ways: Sequence[Groups]) -> Floats:
        """The first term alone (Jochmans, 2018): a pair counts once for each shared cell."""
        parts = [self._by_clusters(way, False)[0] for way in ways or [self._own_cells()]]
        return np.asarray(np.sum(parts, axis=0))

    def _own_cells(self) -> Groups:
        count = len(self.table.dimensions[0].codes)
        return Groups("", np.arange(count, dtype=np.int32), count)

    def _span(self, clusters: Groups) -> tuple[int, ...] | None:
        """The dimensions whose combinations the clusters are, if there are such."""
        dimensions = self.table.dimensions
        for span in subsets(range(len(dimensions))):
            if are_same(clusters, crossed((dimensions[d] for d in span), len(clusters.codes))):
                return span
        return None

    def _by_faces(self, clusters: Groups, span: Sequence[int]) -> Floats:
        """Σ (-1)^dim vv' over the faces, where v sums the scores of the boxes with that face.

        Two boxes meet in one face, and the signs of its own faces add up to 1.
        """
        labels = clusters.codes[self.cells].astype(np.int64)

        def term(free: tuple[int, ...]) -> Floats:
            # A face is its lowest corner, and the higher levels on its free dimensions.
            reach = crossed((self.table.dimensions[d] for d in free), len(clusters.codes))
            keys, scores, levels = [], [], reach.codes[self.cells]
            for boxes, own in zip(self.boxes, self.scores, strict=True):
                for low, high in _faces(boxes.shape, span, free):
                    keys.append(
                        labels[boxes.corners[low]] * reach.count + levels[boxes.corners[high]]
                    )
                    scores.append(own)
            is_whole = len(keys) == 1 and clusters.count == len(clusters.codes)
            squares = scores[0].T @ scores[0] if is_whole else _summed_squares(keys, scores)
            return np.asarray((-1) ** len(free) * squares)

        kinds = [f for f in subsets(span) if any(set(f) <= set(b.shape) for b in self.boxes)]
        tick("summing over faces")
        return np.asarray(np.sum(run_blocks(term, kinds), axis=0))

    def _by_clusters(self, clusters: Groups, corrects: bool) -> tuple[Floats, bool]:
        """Σ vv' over the clusters. It can be corrected if no box touches more than two."""
        labels = clusters.codes[self.cells].astype(np.int64)
        keys, scores, pairs, pair_scores = [], [], [], []
        for boxes, own in zip(self.boxes, self.scores, strict=True):
            touched = np.sort(labels[boxes.corners], axis=0)
            is_new = np.diff(touched, axis=0, prepend=-1) > 0
            keys += [row[new] for row, new in zip(touched, is_new, strict=True)]
            scores += [own if new.all() else own[new] for new in is_new]
            corrects &= bool(is_new.sum(axis=0).max() <= 2)
            has_two = (touched[0] < touched[-1]) & corrects
            pairs.append(touched[0, has_two] * clusters.count + touched[-1, has_two])
            pair_scores.append(own[has_two])
        total = _summed_squares(keys, scores)
        if corrects and any(map(len, pairs)):
            total -= _summed_squares(pairs, pair_scores)
        return total, corrects


def _faces(
    shape: tuple[int, ...], span: Sequence[int], free: tuple[int, ...]
) -> Iterator[tuple[int, int]]:
    """The lowest and highest corner of each face along ``free`` of a box's shadow on ``span``."""
    if set(free) <= set(shape):
        bits = {dimension: 1 << k for k, dimension in enumerate(shape)}
        for raised in subsets([d for d in span if d in bits and d not in free]):
            low = sum(bits[d] for d in raised)
            yield low, low + sum(bits[d] for d in free)


def _summed_squares(keys: Sequence[Ints], scores: Sequence[Floats]) -> Floats:
    groups = numbered("", np.concatenate(keys))
    parts = np.split(groups.codes, np.cumsum([len(part) for part in keys])[:-1])
    sums = np.zeros((scores[0].shape[1], groups.count))
    for codes, own in zip(parts, scores, strict=True):
        for total, column in zip(sums, own.T, strict=True):
            np.add.at(total, codes, column)
    return sums @ sums.T
