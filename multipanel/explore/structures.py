"""Sets of fixed effects over an index. In a structure, no term spans another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from multipanel.effects import Term
from multipanel.formula import Effect, Grouping

Structure: TypeAlias = tuple[Grouping, ...]
POOLED = "none"
MOST_INDICES = 8


def groupings_of(names: Sequence[str]) -> list[Grouping]:
    """All combinations of the columns, the shortest first."""
    sizes = range(1, len(names) + 1)
    return [Grouping(own) for size in sizes for own in itertools.combinations(names, size)]


def effects_of(structure: Structure) -> tuple[Effect, ...]:
    return tuple(Effect("fixed", grouping) for grouping in structure)


def constant_term(n_rows: int) -> dict[Effect, Term]:
    return {Effect("fixed", Grouping(())): Term.constant(n_rows)}


def spelling(structure: Structure) -> str:
    return " + ".join(map(str, effects_of(structure))) or POOLED


@dataclass(eq=False)
class Lattice:
    """The groupings that differ in some data, ordered by which spans which.

    A grouping with a single level is left out, and so is one with a level for every row.
    """

    terms: dict[Grouping, Term] = field(default_factory=dict)
    below: dict[Grouping, set[Grouping]] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Sequence[str], term: Callable[[Grouping], Term], n_rows: int) -> Lattice:
        lattice, saturated = cls(), list[Grouping]()
        for grouping in groupings_of(names):
            if any(map(grouping.refines, saturated)):
                continue
            if (own := term(grouping)).n_levels == n_rows:
                saturated.append(grouping)
            elif own.n_levels > 1:
                lattice._add(grouping, own)
        return lattice

    def _add(self, grouping: Grouping, term: Term) -> None:
        coarser = {
            other
            for other, own in self.terms.items()
            if own.n_levels <= term.n_levels and (grouping.refines(other) or term.refines(own))
        }
        if any(self.terms[other].n_levels == term.n_levels for other in coarser):
            return
        for other, own in self.terms.items():
            if own.n_levels > term.n_levels and own.refines(term):
                self.below[other].add(grouping)
        self.terms[grouping], self.below[grouping] = term, coarser

    def remove(self, grouping: Grouping) -> None:
        del self.terms[grouping], self.below[grouping]
        for coarser in self.below.values():
            coarser.discard(grouping)

    def reduced(self, groupings: Iterable[Grouping]) -> Structure:
        """The structure with the same span."""
        chosen = set(groupings)
        spanned = set().union(*(self.below[grouping] for grouping in chosen))
        return tuple(grouping for grouping in self.terms if grouping in chosen - spanned)

    def structures(self) -> Iterator[Structure]:
        """Every distinct one, the pooled model first."""
        order = list(self.terms)

        def extend(structure: Structure, start: int) -> Iterator[Structure]:
            yield structure
            for at in range(start, len(order)):
                if len(self.reduced(wider := (*structure, order[at]))) == len(wider):
                    yield from extend(wider, at + 1)

        return extend((), 0)

    def neighbours(self, structure: Structure) -> Iterator[Structure]:
        """With one term more, or with one replaced by those that it spans."""
        for grouping in self.terms:
            rest = set(structure) - {grouping}
            yield self.reduced(
                rest | (self.below[grouping] if grouping in structure else {grouping})
            )
