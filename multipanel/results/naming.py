"""Which coefficients a table or plot shows, in what order, and under what names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from multipanel.data.design import INTERCEPT
from multipanel.errors import Note, OptionError, did_you_mean, warn

Patterns: TypeAlias = str | Sequence[str] | None
TIMES = " \N{MULTIPLICATION SIGN} "


@dataclass(frozen=True)
class Naming:
    """The options ``keep``, ``drop``, ``order`` and ``labels``."""

    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(
        cls, keep: Patterns, drop: Patterns, order: Patterns, labels: Mapping[str, str] | None
    ) -> Naming:
        if labels is not None and not (
            isinstance(labels, Mapping) and all(isinstance(v, str) for v in labels.values())
        ):
            raise OptionError(
                "labels= is a dict from names to the text to show, such as {'x': 'Distance'}."
            )
        kept = None if keep is None else _patterns("keep", keep)
        return cls(kept, _patterns("drop", drop), _patterns("order", order), dict(labels or {}))

    def choose(self, names: Iterable[str]) -> list[str]:
        every = sorted(dict.fromkeys(names), key=lambda name: name != INTERCEPT)
        shown = every if self.keep is None else _matches("keep", self.keep, every)
        if self.keep and every and not shown:
            raise OptionError(
                f"keep={list(self.keep)!r} leaves no coefficient. Name one of "
                f"{', '.join(every[:12])}{', ...' * (len(every) > 12)}."
            )
        kept = set(shown) - set(_matches("drop", self.drop, every))
        ordered = dict.fromkeys([*_matches("order", self.order, every), *shown])
        return [name for name in ordered if name in kept]

    def label(self, name: str) -> str:
        """An interaction without a label of its own takes those of its parts."""
        if name in self.labels:
            return self.labels[name]
        parts = [part.strip("`") for part in _parts(name)]
        if not self.labels.keys() & parts:
            return name
        return TIMES.join(self.labels.get(part, part) for part in parts)


def _patterns(option: str, given: Patterns) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else [] if given is None else given
    patterns = tuple(listed) if isinstance(listed, Iterable) else (listed,)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise OptionError(f"{option}= takes a coefficient's name or pattern, or a list of them.")
    return patterns


def _matches(option: str, patterns: Iterable[str], names: list[str]) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        own = _named_by(pattern, names)
        if names and not own:
            hint = did_you_mean(pattern, names)
            warn([Note(f"{pattern!r} in {option}= matches no coefficient.{hint}")])
        found += own
    return list(dict.fromkeys(found))


def _named_by(pattern: str, names: list[str]) -> list[str]:
    """A name comes before a term and a term before a regular expression: "x1" is not "x10"."""
    if pattern in names:
        return [pattern]
    if levels := [name for name in names if re.sub(r"\[.*?\]", "", name) == pattern]:
        return levels
    try:
        return list(filter(re.compile(pattern).search, names))
    except re.error:
        return [name for name in names if pattern in name]


def _parts(name: str) -> list[str]:
    """Split at the colons that stand outside brackets."""
    parts, depth = [""], 0
    for char in name:
        depth += (char in "([") - (char in ")]")
        if char == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += char
    return parts
