"""Effect terms, and their rows arranged for elimination."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from multipanel.arrays import Codes, Floats, Ints
from multipanel.kernels import operations
from multipanel.kernels.runtime import count_blocks

Penalty: TypeAlias = "float | Floats"
"""Zero for a fixed term. For a random one, σ² times the inverse covariance of a level's effects."""


@dataclass(frozen=True, eq=False)
class Term:
    """One coefficient per level, or one per level and column of ``slopes``.

    ``codes`` run from 0 without gaps and ``counts`` are the rows per level. ``slopes`` holds the
    whole block, with ones first if it has an intercept. If the levels are all the combinations of
    some indices, in lexicographic order, ``axes`` gives those indices' names and sizes.
    """

    codes: Codes
    counts: Ints
    slopes: Floats | None = None
    has_intercept: bool = True
    is_sorted: bool = False
    axes: tuple[tuple[str, int], ...] | None = None

    @classmethod
    def constant(cls, n_rows: int) -> Term:
        """The term with a single level."""
        return cls(np.zeros(n_rows, np.int32), np.array([n_rows]), is_sorted=True, axes=())

    @property
    def n_levels(self) -> int:
        return len(self.counts)

    @property
    def depth(self) -> int:
        """Coefficients per level."""
        return 1 if self.slopes is None else self.slopes.shape[1]

    @property
    def size(self) -> int:
        return self.n_levels * self.depth

    def refines(self, other: Term) -> bool:
        """Whether each of this term's groups lies inside one group of ``other``."""
        return operations.is_nested(self.codes, self.n_levels, other.codes, other.n_levels)

    def spans(self, other: Term) -> bool:
        """Whether this term's intercepts can stand for all of ``other``."""
        return self.has_intercept and other.slopes is None and self.refines(other)

    def take(self, rows: Ints) -> tuple[Term, Ints]:
        """The term on some rows, given in rising order, and the levels that occur in them."""
        codes = self.codes[rows]
        counts = np.bincount(codes, minlength=self.n_levels)
        recode, levels = np.cumsum(counts > 0, dtype=np.int32) - np.int32(1), counts.nonzero()[0]
        slopes = None if self.slopes is None else self.slopes[rows]
        return Term(
            recode[codes], counts[levels], slopes, self.has_intercept, self.is_sorted
        ), levels

    def level_weights(self, weights: Floats | None) -> Floats:
        if weights is None:
            return self.counts.astype(float)
        return operations.level_sums(self.codes, self.n_levels, weights)


class Arrangement:
    """Rows sorted by the first term, the *lead*, and cut into blocks at its group boundaries."""

    def __init__(self, terms: Sequence[Term]) -> None:
        lead = terms[0]
        self.n_rows = len(lead.codes)
        self.starts: Ints = np.zeros(lead.n_levels + 1, np.int64)
        np.cumsum(lead.counts, out=self.starts[1:])
        self.places = None if lead.is_sorted else operations.sorted_places(lead.codes, lead.counts)
        self.lead = lead
        self.others = tuple(self.sort_term(term) for term in terms[1:])
        n_blocks = count_blocks(self.n_rows, sum(term.size for term in self.others))
        cuts = self.starts.searchsorted(np.arange(n_blocks + 1) * self.n_rows // n_blocks)
        self.blocks = [slice(a, b) for a, b in pairwise(cuts.tolist()) if a < b]

    def sort_term(self, term: Term) -> Term:
        if self.places is None:
            return term
        same = np.arange(term.n_levels, dtype=np.int32)
        codes = operations.place_codes(term.codes, same, self.places, self.n_rows)
        slopes = None if term.slopes is None else self.sort(term.slopes)
        return Term(codes, term.counts, slopes, term.has_intercept, term is self.lead, term.axes)

    def sort(self, values: Floats) -> Floats:
        if self.places is None:
            return np.ascontiguousarray(values)
        moved = operations.place_rows(values.reshape(self.n_rows, -1), self.places)
        return moved.reshape(values.shape)

    def unsort(self, values: Floats) -> Floats:
        return values if self.places is None else operations.take_rows(values, self.places)

    def lead_codes(self) -> Codes:
        """The lead's codes in sorted order."""
        if self.places is None:
            return self.lead.codes
        return np.arange(self.lead.n_levels, dtype=np.int32).repeat(self.lead.counts)
