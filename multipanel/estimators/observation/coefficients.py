"""Where a model's coefficients vary, and their values by row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.estimators.linear.averaged_slopes import Places, find_averaged
from multipanel.estimators.problem import terms_of
from multipanel.formula import Effect, Grouping
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Varying:
    """A sample whose regressors ``averaged`` have a slope in each level of some effects."""

    sample: Sample

    @cached_property
    def terms(self) -> dict[Effect, Term]:
        return terms_of(self.sample)

    @cached_property
    def averaged(self) -> dict[int, Places]:
        return find_averaged(self.sample.recipe)

    @cached_property
    def by_effect(self) -> dict[int, dict[int, int]]:
        """For each effect with an averaged slope, those columns of it and their regressors."""
        found: dict[int, dict[int, int]] = {}
        for column, places in self.averaged.items():
            for at, k in places:
                found.setdefault(at, {})[k] = column
        return dict(sorted(found.items()))

    @property
    def intercepts(self) -> Places:
        return [(at, 0) for at, effect in enumerate(self.terms) if effect.intercept]

    @property
    def groupings(self) -> list[Grouping]:
        return [self.sample.recipe.effects[at].effect.grouping for at in self.by_effect]

    @cached_property
    def shares(self) -> tuple[Floats, ...]:
        """By effect, each level's share of the rows."""
        sizes = (term.level_weights(self.sample.weights) for term in self.terms.values())
        return tuple(size / size.sum() for size in sizes)

    def by_row(self, effects: Sequence[Floats], places: Places) -> Floats:
        """One coefficient, for each column of effects that go by level, slope and column."""
        terms = list(self.terms.values())
        parts = [
            operations.take_rows(np.ascontiguousarray(effects[at][:, k]), terms[at].codes)
            for at, k in places
        ]
        return operations.add_up(parts)

    def slopes(self, effects: Sequence[Floats]) -> Floats:
        """Each row's averaged slopes, from effects that go by level and slope."""
        columns = [part[..., None] for part in effects]
        return np.hstack([self.by_row(columns, places) for places in self.averaged.values()])

    def means(self, effects: Sequence[Floats]) -> Floats:
        """The means of those over the rows (Neal, 2018, eq. 19)."""
        totals = [
            sum(self.shares[at] @ effects[at][:, k] for at, k in places)
            for places in self.averaged.values()
        ]
        return np.array(totals)

    def forms(self) -> dict[int, list[Floats]]:
        """For each averaged slope, the weights on the effects that give its mean."""
        forms = {}
        for column, places in self.averaged.items():
            forms[column] = [np.zeros((t.n_levels, t.depth)) for t in self.terms.values()]
            for at, k in places:
                forms[column][at][:, k] = self.shares[at]
        return forms
