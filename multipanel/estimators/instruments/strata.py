"""The strata of crossed random effects, and those in which a variable has a part.

A stratum is the set of indices of a random effect, or an intersection of such sets. Each set holds
whatever the data nest it in: a class brings its school.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.estimators.problem import term_of, terms_of
from multipanel.formula import Effect, Grouping, Pair
from multipanel.kernels import operations

Indices = frozenset[str | Pair]
# Most variables show in this many rows that they vary.
FIRST_ROWS = 5_000


class Strata:
    """``listed`` has the finest first."""

    def __init__(self, sample: Sample) -> None:
        terms = terms_of(sample)
        names = {factor for effect in terms for factor in effect.grouping.factors}
        self._indices = {name: term_of(sample.factor(Grouping((name,)))) for name in names}
        self._terms: dict[Indices, Term] = {
            frozenset(effect.grouping.factors): term_of(sample.factor(effect.grouping))
            for effect in terms
        }
        self._nested: dict[Indices, Indices] = {}
        sets = {effect: self._with_nesting(frozenset(effect.grouping.factors)) for effect in terms}
        self.of_effects = {e: own for e, own in sets.items() if e.kind == "random"}
        self._fixed = [own for e, own in sets.items() if e.kind == "fixed" and e.intercept]
        found = intersections(self.of_effects.values())
        self.listed = sorted(found, key=lambda own: (-len(own), sorted(map(str, own))))

    def name(self, stratum: Indices) -> str:
        own = (e.grouping.name for e, indices in self.of_effects.items() if indices == stratum)
        return next(own, ":".join(sorted(map(str, stratum))))

    def term(self, indices: Indices) -> Term:
        if indices not in self._terms:
            last = max(indices, key=str)
            term = self._indices[last]
            if len(indices) > 1:
                rest = self.term(indices - {last})
                codes, _ = operations.intersect(
                    rest.codes, rest.n_levels, term.codes, term.n_levels
                )
                term = Term(codes, np.bincount(codes))
            self._terms[indices] = term
        return self._terms[indices]

    def outside(self, stratum: Indices) -> frozenset[Effect]:
        """The random effects that have no part in the stratum."""
        return frozenset(e for e, own in self.of_effects.items() if not stratum <= own)

    def homes(self, values: Floats, rounding: float) -> list[Indices]:
        """The strata in which a variable has a part of its own, which no fixed effect takes."""
        varies, found = self._variation(values, rounding), []
        for stratum in self.listed:
            part = stratum & varies
            around = [own for own in self.of_effects.values() if part <= own]
            if frozenset.intersection(*around) == stratum and not any(
                part <= own for own in self._fixed
            ):
                found.append(stratum)
        return found

    def _variation(self, values: Floats, rounding: float) -> Indices:
        """The indices that determine a variable, or all if none do."""
        found = frozenset(self._indices)
        slack = rounding * float(np.abs(values).max())
        for size in range(1, len(self._indices)):
            for subset in map(frozenset, combinations(sorted(self._indices, key=str), size)):
                if not found <= subset and _is_constant(values, self.term(subset), slack):
                    found &= self._with_nesting(subset)
        return found

    def _with_nesting(self, indices: Indices) -> Indices:
        if indices not in self._nested:
            term = self.term(indices)
            around = (n for n, own in self._indices.items() if n in indices or term.refines(own))
            self._nested[indices] = frozenset(around)
        return self._nested[indices]


def intersections(sets: Iterable[Indices]) -> set[Indices]:
    """The sets, and all their intersections that are not empty."""
    found: set[Indices] = set()
    for own in sets:
        found |= {own, *(own & other for other in found)}
    return found - {frozenset()}


def _is_constant(values: Floats, term: Term, slack: float) -> bool:
    by_level = np.empty(term.n_levels)
    for rows in (slice(FIRST_ROWS), slice(None)):
        by_level[term.codes[rows]] = values[rows]
        if np.abs(by_level[term.codes[rows]] - values[rows]).max() > slack:
            return False
    return True
