"""The dimensions of the table that the fixed effects span, and the shapes of its boxes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

import numpy as np

from multipanel.arrays import Codes, Ints
from multipanel.data.sample import Sample
from multipanel.errors import DataError, UnsupportedError
from multipanel.formula import Effect, Grouping
from multipanel.inference.scores import Groups
from multipanel.kernels import operations

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Table:
    """Each cell's level on the ``dimensions``. A shape lists those along which a box extends."""

    dimensions: tuple[Groups, ...]
    shapes: tuple[tuple[int, ...], ...]

    def describe(self) -> str:
        return ", ".join(" x ".join(self.dimensions[d].name for d in s) for s in self.shapes)


def subsets(items: Sequence[Item]) -> Iterator[tuple[Item, ...]]:
    """The smallest first, beginning with the empty one."""
    for size in range(len(items) + 1):
        yield from combinations(items, size)


def numbered(name: str, keys: Ints) -> Groups:
    codes, used = operations.number_values(keys.astype(np.int64, copy=False))
    return Groups(name, codes, len(used))


def crossed(parts: Iterable[Groups], size: int) -> Groups:
    """The combinations that occur, of parts whose codes may have gaps."""
    keys, span, names = np.zeros(size, np.int64), 1, []
    for part in parts:
        if span * part.count >= 2**62:
            closed = numbered("", keys)
            keys, span = closed.codes.astype(np.int64), closed.count
        keys, span = keys * part.count + part.codes, span * part.count
        names.append(part.name)
    return numbered(":".join(names), keys)


def are_same(one: Groups, other: Groups) -> bool:
    return one.count == other.count and one.lie_inside(other)


def groups_of(sample: Sample, grouping: Grouping) -> Groups:
    factor = sample.factor(grouping)
    return Groups(grouping.name, factor.codes, factor.n_levels)


def finest_effects(sample: Sample) -> list[Effect]:
    """The effects that no other one holds, without that of the choice occasion."""
    choices = sample.recipe.choices
    effects = [e for e in sample.spec.fixed if choices is None or e != choices.effect]
    groups = {effect: groups_of(sample, effect.grouping) for effect in effects}
    kept: list[Effect] = []
    for effect in sorted(effects, key=lambda e: (-groups[e].count, e.grouping.sort_key)):
        if not any(groups[other].lie_inside(groups[effect]) for other in kept):
            kept.append(effect)
    return kept


def index_columns(sample: Sample) -> list[str]:
    """The columns that can tell cells apart, beyond those of the effects."""
    choices = sample.recipe.choices
    return list(sample.index.columns if choices is None else choices.occasion.columns)


def make_table(sample: Sample, effects: Sequence[Effect], rows: Ints) -> Table:
    """The cells are the sample's ``rows``: all of them, or one for each choice occasion.

    Columns that occur in the same effects are one dimension. Every least set of dimensions of
    which each effect lacks one is a shape, since all effects cancel in its boxes.
    """
    index = index_columns(sample)
    spans = [_columns_of(sample, effect, index) for effect in effects]

    def column(name: str) -> Groups:
        return numbered(name, sample.factor(Grouping((name,))).codes[rows])

    names = sorted(set().union(*spans))
    by_effects: dict[tuple[bool, ...], list[Groups]] = {}
    for name in names:
        by_effects.setdefault(tuple(name in span for span in spans), []).append(column(name))
    if crossed(map(column, names), len(rows)).count < len(rows):
        others = [column(name) for name in sorted(set(index) - set(names))]
        if len(effects) == 1:
            others = [Groups("row", np.arange(len(rows), dtype=np.int32), len(rows))]
        else:
            cells = crossed([*map(column, names), *others], len(rows))
            _refuse_duplicates(sample, cells.codes, rows, [*names, *(g.name for g in others)])
        by_effects[(False,) * len(spans)] = others
    members = list(by_effects)
    shapes: list[tuple[int, ...]] = []
    for shape in subsets(range(len(members))):
        cancels = all(any(not members[d][e] for d in shape) for e in range(len(spans)))
        if cancels and not any(set(smaller) <= set(shape) for smaller in shapes):
            shapes.append(shape)
    return Table(tuple(crossed(part, len(rows)) for part in by_effects.values()), tuple(shapes))


def _columns_of(sample: Sample, effect: Effect, index: Sequence[str]) -> set[str]:
    """A column that only numbers combinations of the index, as a pair's id does, is spelt out."""
    found: set[str] = set()
    for name in effect.grouping.columns:
        own = groups_of(sample, Grouping((name,)))
        if _describes_alternative(sample, effect, own):
            continue
        spellings = () if name in index else subsets(index)
        same = (s for s in spellings if s and are_same(own, groups_of(sample, Grouping(s))))
        found.update(next(same, (name,)))
    return found


def _describes_alternative(sample: Sample, effect: Effect, column: Groups) -> bool:
    choices = sample.recipe.choices
    if choices is None or groups_of(sample, choices.occasion).lie_inside(column):
        return False
    if not groups_of(sample, choices.alternatives).lie_inside(column):
        raise UnsupportedError(
            f"{column.name} in {effect} describes neither the occasion nor the alternative, so "
            f"it cannot be conditioned out. Write the effect by its columns, as in "
            f"fe(i:{choices.alternative}), or use method='ml'."
        )
    return True


def _refuse_duplicates(sample: Sample, cells: Codes, rows: Ints, names: list[str]) -> None:
    repeated = np.bincount(cells)[cells] > 1
    if not repeated.any():
        return
    factors = {name: sample.factor(Grouping((name,))) for name in names}
    row = rows[repeated.argmax()]
    cell = ", ".join(f"{n}={f.levels.labels()[f.codes[row]]}" for n, f in factors.items())
    raise DataError(
        f"The conditional logit with several effects needs one row for each cell, but "
        f"{cell} is a duplicate cell. Add the columns that tell them apart to index=, remove the "
        "duplicates, or use method='ml'."
    )
