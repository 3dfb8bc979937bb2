"""The roles of origin, destination and time in the fixed effects of a gravity model."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

from multipanel.data.sample import Sample
from multipanel.errors import Note, UnsupportedError
from multipanel.formula import Grouping


@dataclass(frozen=True, slots=True)
class Roles:
    """Each role is some columns. ``sector`` are those that every term has, but for the time."""

    origin: tuple[str, ...]
    destination: tuple[str, ...]
    time: tuple[str, ...]
    sector: tuple[str, ...]
    has_pair_effects: bool
    notes: tuple[Note, ...] = ()

    @property
    def pair(self) -> Grouping:
        return Grouping(self.origin + self.destination + self.sector)

    def describe(self) -> str:
        return f"pairs {self.pair}" + (f", time {':'.join(self.time)}" if self.time else "")


def find_roles(sample: Sample) -> Roles | None:
    """None unless the terms are it + jt or it + jt + ij, each perhaps by sector."""
    effects = [recipe.effect for recipe in sample.recipe.effects]
    if any(e.slopes or not all(isinstance(f, str) for f in e.grouping.factors) for e in effects):
        return None
    if len(effects) not in (2, 3):
        return None
    terms, time = [set(effect.grouping.columns) for effect in effects], sample.index.time
    common = set.intersection(*terms)
    if len(terms) == 2:
        origin, destination = sorted(tuple(sorted(term - common)) for term in terms)
        if not origin or time in origin + destination:
            return None
        periods = {time} if time in common else common
        return Roles(origin, destination, _sorted(periods), _sorted(common - periods), False)
    parts = sorted(_sorted(a & b - common) for a, b in combinations(terms, 2))
    if not all(parts) or set.union(*terms) != common.union(*parts):
        return None
    chosen, notes = _choose_time(sample, parts)
    origin, destination = (part for part in parts if part != chosen)
    return Roles(origin, destination, chosen, _sorted(common), True, notes)


def _sorted(columns: set[str] | set[str | None]) -> tuple[str, ...]:
    return tuple(sorted(map(str, columns)))


def _choose_time(
    sample: Sample, parts: list[tuple[str, ...]]
) -> tuple[tuple[str, ...], tuple[Note, ...]]:
    """Three pair effects treat their indices alike, so the index decides, or else their sizes."""
    for part in parts:
        if sample.index.time in part:
            return part, ()
    (fewest, part), (second, _), _ = sorted((sample.factor(Grouping(p)).n_levels, p) for p in parts)
    if fewest == second or sample.index.time is not None:
        raise UnsupportedError(
            "The bias correction cannot tell which index of the effects is the time. Pass "
            "index=[origin, destination, time]."
        )
    text = f"The bias correction takes {':'.join(part)}, which has the fewest levels, as the time."
    return part, (Note(f"{text} Pass index= to say so, or otherwise."),)
