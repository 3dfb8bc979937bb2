"""Takes separated rows out of a sample, and remembers the limits that their fits tend to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.mask import SINGLETON
from multipanel.data.sample import Recipe, Sample
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.nonlinear.families import Family, Sides
from multipanel.estimators.nonlinear.separation import Separation
from multipanel.kernels import operations

SEPARATED = "separated"
NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True, eq=False)
class Direction:
    """Coefficients that diverge, found in round ``number``. They are those of ``Limits.recipe``."""

    number: int
    params: Floats
    effects: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Limits:
    """Where the index is infinite. What went in an earlier round prevails.

    For each effect of the ``recipe``, which has the levels from before any went, ``rounds`` says
    when a level lost its last row and ``sides`` to which side; 0 if it was a singleton.
    """

    recipe: Recipe
    rounds: tuple[Ints, ...]
    sides: tuple[Sides, ...]
    directions: tuple[Direction, ...] = ()


class Screen:
    """The ``sample`` that is left of an ``original`` one, with a count of what went and why."""

    def __init__(self, original: Sample, family: Family) -> None:
        self.original = self.sample = original
        self.family = family
        self.sides = family.sides(outcome_of(original))
        self.dropped: dict[str, int] = {}
        self._by_cause: dict[str, int] = {}
        self._round = 0
        self.separated_weight = 0.0
        sizes = [len(effect.levels) for effect in original.recipe.effects]
        self.limits = Limits(
            original.recipe,
            tuple(np.full(size, NEVER, np.int32) for size in sizes),
            tuple(np.zeros(size, np.int8) for size in sizes),
        )

    def drop_constant_levels(self, keep: Mask | None = None) -> Mask:
        """Drop levels whose rows all lie on one side, and new singletons, until none is left.

        The rows outside ``keep`` go too. Returns the rows that stay.
        """
        sample, sides = self.sample, self.sides
        keep = np.ones(len(sides), bool) if keep is None else keep
        effects = {
            at: _Tallies(sample.factor(e.effect.grouping).codes, len(e.levels), sides, keep)
            for at, e in enumerate(sample.recipe.effects)
            if e.effect.kind == "fixed" and e.effect.intercept
        }
        before = -1
        while before < self._round:
            before = self._round
            for at in effects:
                self._prune(at, effects, keep)
        if not keep.any():
            raise self._nothing_left()
        if not keep.all():
            self.sample, self.sides = sample.restricted(keep), sides[keep]
        return keep

    def drop(self, separation: Separation, kept_columns: list[int]) -> Mask:
        """Drop separated rows, and the levels that are constant without them."""
        self._round += 1
        params = np.zeros(len(self.sample.names))
        params[kept_columns] = separation.direction.params
        effects = []
        for at, found in enumerate(separation.direction.effects):
            effects.append(np.zeros((len(self.limits.rounds[at]), found.shape[1])))
            effects[-1][self._original_levels(at)] = found
        direction = Direction(self._round, params, tuple(effects))
        self.limits = replace(self.limits, directions=(*self.limits.directions, direction))
        cause = "predicted perfectly by a combination of the model's terms"
        self._count(SEPARATED, cause, np.flatnonzero(separation.rows))
        return self.drop_constant_levels(~separation.rows)

    def notes(self) -> list[Note]:
        if not self.dropped:
            return []
        limit = "0 or 1" if self.family.is_binomial else "0"
        return [
            Note(
                f"Dropped {sum(self.dropped.values()):,} of {self.original.layout.n_rows:,} rows "
                f"for separation ({self._listed()}). A separated row's fit tends to {limit}, so it "
                "says nothing of the finite coefficients."
            )
        ]

    def _prune(self, at: int, effects: dict[int, _Tallies], keep: Mask) -> None:
        tallies, sample = effects[at], self.sample
        level_sides = tallies.level_sides()
        constant = level_sides != 0
        lone = tallies.lone_rows() if sample.drops_singletons else np.zeros(0, np.int32)
        if sample.is_frequency and sample.weights is not None:
            lone = lone[sample.weights[lone] == 1]
        lone = lone[self.sides[lone] == 0]
        rows = np.flatnonzero(constant.take(tallies.codes) & keep) if constant.any() else lone[:0]
        if not len(rows) + len(lone):
            return
        self._round += 1
        kind = "a constant outcome" if self.family.is_binomial else "only zeros"
        self._count(SEPARATED, f"in levels of {sample.recipe.effects[at].effect} with {kind}", rows)
        self._count(SINGLETON, "singletons after that", lone)
        gone = np.concatenate([np.flatnonzero(constant), tallies.codes[lone]])
        places = self._original_levels(at)[gone]
        self.limits.rounds[at][places], self.limits.sides[at][places] = (
            self._round,
            level_sides[gone],
        )
        rows = np.concatenate([rows.astype(np.int32), lone])
        keep[rows] = False
        for other in effects.values():
            other.remove(rows, self.sides[rows])

    def _original_levels(self, at: int) -> Ints:
        keys = self.original.recipe.effects[at].levels.keys
        return np.searchsorted(keys, self.sample.recipe.effects[at].levels.keys)

    def _count(self, reason: str, cause: str, rows: Ints) -> None:
        if count := len(rows):
            if reason == SEPARATED:
                weights = prior_weights(self.sample)
                self.separated_weight += count if weights is None else float(weights[rows].sum())
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self._by_cause[cause] = self._by_cause.get(cause, 0) + count

    def _listed(self) -> str:
        return "; ".join(f"{cause}: {count:,}" for cause, count in self._by_cause.items())

    def _nothing_left(self) -> IdentificationError:
        return IdentificationError(
            f"The separation is complete: the model fits {self.original.spec.outcome} perfectly in "
            f"every row ({self._listed()}), so no estimate is finite. Check that the outcome "
            "varies, use coarser effects, or leave out the regressors that define it."
        )


class _Tallies:
    """Per level, its rows, the XOR of their positions, and the sum of their sides."""

    def __init__(self, codes: Ints, n_levels: int, sides: Sides, keep: Mask) -> None:
        self.codes = codes.astype(np.int32, copy=False)
        self._table = operations.tally(self.codes, n_levels, keep)
        self._balance = np.zeros(n_levels, np.int32)
        for side in (-1, 1):
            if (chosen := (sides == side) & keep).any():
                self._balance += side * operations.tally(self.codes, n_levels, chosen)[:, 0]

    def level_sides(self) -> Ints:
        return np.where(np.abs(self._balance) == self._table[:, 0], np.sign(self._balance), 0)

    def lone_rows(self) -> Ints:
        return np.compress(self._table[:, 0] == 1, self._table[:, 1])

    def remove(self, rows: Ints, sides: Sides) -> None:
        levels = self.codes[rows]
        np.subtract.at(self._table[:, 0], levels, np.int32(1))
        np.bitwise_xor.at(self._table[:, 1], levels, rows)
        np.subtract.at(self._balance, levels, sides.astype(np.int32))


def outcome_of(sample: Sample) -> Floats:
    """The outcome as a family takes it: binomial counts as shares of their trials."""
    outcome = sample.values[:, -1]
    return outcome.copy() if sample.trials is None else outcome / sample.trials


def prior_weights(sample: Sample) -> Floats | None:
    if sample.trials is None or sample.weights is None:
        return sample.weights if sample.trials is None else sample.trials
    return sample.weights * sample.trials
