"""log |Ω| for nested random effects, from the innermost level outwards and without a solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects import Term


@dataclass(frozen=True, eq=False)
class Nesting:
    """``order`` lists the terms from the finest, and ``parents`` each one's levels in the next."""

    order: list[int]
    counts: Ints
    parents: list[Ints]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Nesting | None:
        order = sorted(range(len(terms)), key=lambda k: -terms[k].n_levels)
        parents: list[Ints] = []
        for inner, outer in pairwise(terms[k] for k in order):
            if not inner.refines(outer):
                return None
            parents.append(np.zeros(inner.n_levels, np.int64))
            parents[-1][inner.codes] = outer.codes
        return cls(order, terms[order[0]].counts, parents) if terms else None

    def log_determinant(self, ratios: Any) -> Any:
        """Each level adds log(1 + θF), and hands F/(1 + θF) on to its parent."""
        sizes, total = self.counts.astype(complex), 0j
        for depth, k in enumerate(self.order):
            factors = 1 + ratios[k] * sizes
            total += np.log(factors).sum()
            if depth < len(self.parents):
                shares, parents = sizes / factors, self.parents[depth]
                sizes = np.bincount(parents, shares.real) + 1j * np.bincount(parents, shares.imag)
        return total

    def traces(self, ratios: Floats) -> list[float]:
        """tr(Z'Ω⁻¹Z) for each term: the derivatives of the log-determinant, by a complex step."""
        steps = 1e-20j * np.eye(len(ratios))
        return [float(self.log_determinant(ratios + step).imag * 1e20) for step in steps]
