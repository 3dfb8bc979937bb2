"""A sample read as one regression for each unit, beside terms that all units share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.layout import Levels
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import UnsupportedError
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.problem import Problem, terms_of
from multipanel.estimators.slopes.batches import UnitBasis, Units
from multipanel.formula import Effect


@dataclass(frozen=True, eq=False)
class UnitModel:
    """The unit is the effect at ``position``, and ``averaged`` are columns of the design.

    ``order`` lists the unit's own columns: first the *nuisance* ones, such as its intercept and
    trend, and then those that are averaged. The design's other columns are *common*.
    """

    sample: Sample
    position: int
    averaged: list[int]
    order: list[int]

    @classmethod
    def of(cls, sample: Sample) -> UnitModel:
        places = {column: found[0] for column, found in find_averaged(sample.recipe).items()}
        if not places:
            raise UnsupportedError(
                "No regressor has the same columns as a main term and inside fe(), so there is no "
                "slope to average. Give the fe() term an intercept, as in fe(1 + C(g) | i)."
            )
        position, own = next(iter(places.values()))[0], [k for _, k in places.values()]
        depth = len(sample.recipe.effects[position].design.columns)
        return cls(sample, position, list(places), [k for k in range(depth) if k not in own] + own)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def effect(self) -> Effect:
        return self.sample.recipe.effects[self.position].effect

    @property
    def levels(self) -> Levels:
        return self.sample.recipe.effects[self.position].levels

    @property
    def names(self) -> list[str]:
        """Of the averaged columns."""
        return [self.sample.names[column] for column in self.averaged]

    @property
    def n_nuisance(self) -> int:
        return len(self.order) - len(self.averaged)

    @property
    def focal(self) -> list[int]:
        """Where the averaged columns stand in ``order``."""
        return list(range(self.n_nuisance, len(self.order)))

    @property
    def common(self) -> list[int]:
        return [k for k in range(len(self.sample.names)) if k not in self.averaged]

    @cached_property
    def term(self) -> Term:
        return terms_of(self.sample)[self.effect]

    @cached_property
    def others(self) -> dict[Effect, Term]:
        """The other fe() terms, less those that the units' intercepts hold."""
        terms = terms_of(self.sample).items()
        return {e: term for e, term in terms if e != self.effect and not self.term.spans(term)}

    @cached_property
    def units(self) -> Units:
        return Units(self.term)

    @property
    def columns(self) -> Floats:
        block = self.term.slopes
        assert block is not None
        return block if self.order == sorted(self.order) else block.take(self.order, axis=1)

    @cached_property
    def basis(self) -> UnitBasis:
        precision = np.append(np.zeros(self.n_nuisance), self.sample.precision[self.averaged])
        return self.units.basis(self.columns, precision)

    @cached_property
    def free_rows(self) -> Ints:
        """What the nuisance columns leave of each unit's rows."""
        return self.units.counts - self.basis.rank(self.n_nuisance)

    @property
    def spare_rows(self) -> Ints:
        return self.free_rows - len(self.averaged)

    @cached_property
    def outcome(self) -> Floats:
        return self.sample.values[:, -1:].copy()

    def nuisance_term(self) -> Term:
        """The unit's term without the averaged slopes. With no column left, it has one of zeros."""
        if self.n_nuisance == 1 and self.effect.intercept:
            return replace(self.term, slopes=None)
        columns = self.columns[:, : self.n_nuisance]
        return replace(self.term, slopes=columns if columns.size else np.zeros((len(columns), 1)))

    def pooled_terms(self) -> dict[Effect, Term]:
        """Those of the model in which the averaged slopes are the same for all units."""
        return {self.effect: self.nuisance_term(), **self.others}

    def problem(self, columns: Sequence[int]) -> Problem:
        """The outcome on some columns of the design."""
        sample = self.sample
        values = sample.values.take([*columns, -1], axis=1)
        return Problem(values, [sample.names[k] for k in columns], sample.precision[list(columns)])

    def effects(self, own: Floats, others: Sequence[Floats]) -> tuple[Floats, ...]:
        """Coefficients in ``order``, and those of ``others``, by effect of the recipe."""
        found = dict(zip(self.others, others, strict=True))
        is_sorted = self.order == sorted(self.order)
        found[self.effect] = own if is_sorted else own[:, np.argsort(self.order)]
        return tuple(
            found[e.effect] if e.effect in found else np.zeros((len(e.levels), 1))
            for e in self.sample.recipe.effects
        )
