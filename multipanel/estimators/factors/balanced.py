"""Balanced panels, on which loadings and effects by period are absorbed one after the other.

The loadings act on every unit's series alike, and the effects on every period's cross-section
alike, so the two projections commute (Kapetanios, Mastromarco, Serlenga and Shin, 2017, eq. 10.19).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Solution, Stopping, Term
from multipanel.formula import Effect, Grouping
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class CrossSections:
    """``rows`` has the sample's row for each unit and period, and ``absorber`` one for each unit.

    ``levels`` gives each term's levels by period and by level of its cross-section.
    """

    rows: Codes
    absorber: Absorber
    levels: list[Codes]

    @classmethod
    def of(
        cls, sample: Sample, unit: Grouping, own: Floats, others: Mapping[Effect, Term]
    ) -> CrossSections | None:
        """None unless the units' ``own`` columns go by period alone, and the ``others`` repeat."""
        time, units = periods_of(sample), sample.factor(unit)
        periods = sample.factor(time)
        if len(own) != units.n_levels * periods.n_levels:
            return None
        rows = np.full((units.n_levels, periods.n_levels), -1, np.int32)
        rows[units.codes, periods.codes] = np.arange(len(own), dtype=np.int32)
        if rows.min() < 0 or not np.array_equal(own[rows[0]][periods.codes], own):
            return None
        terms, levels, first = [], [], rows[:, 0]
        for effect, term in others.items():
            _, members, codes = np.unique(term.codes[first], return_index=True, return_inverse=True)
            table, slopes = term.codes[rows[members]], term.slopes
            repeats = effect.grouping.refines(time) and np.array_equal(
                table[codes], term.codes[rows]
            )
            if slopes is not None:
                repeats = repeats and np.array_equal(slopes[first][units.codes], slopes)
                slopes = slopes[first]
            if not repeats or table.size != term.n_levels:
                return None
            terms.append(
                Term(codes.astype(np.int32), np.bincount(codes), slopes, term.has_intercept)
            )
            levels.append(table)
        return cls(rows, Absorber(terms), levels)

    def rank(self, width: int) -> Rank:
        """Of all terms, if each unit has so many independent columns."""
        (n_units, n_periods), found = self.rows.shape, self.absorber.rank
        return Rank(n_units * width + found.value * (n_periods - width), found.kind)

    def absorb(self, first: Solution, stopping: Stopping) -> Solution:
        """Go on from the solution for the units' own columns."""
        width, places = first.residuals.shape[1], self.rows.ravel()
        table = operations.take_rows(first.residuals, places).reshape(len(self.rows), -1)
        found, coefficients = self.absorber.absorb(table, stopping), []
        for levels, part in zip(self.levels, found.coefficients, strict=True):
            by_level = np.empty((levels.size, part.shape[1], width))
            by_level[levels] = part.reshape(*part.shape[:2], -1, width).transpose(0, 2, 1, 3)
            coefficients.append(by_level)
        left = operations.place_rows(found.residuals.reshape(-1, width), places)
        return Solution(
            left, (*first.coefficients, *coefficients), found.iterations, found.converged
        )


def periods_of(sample: Sample) -> Grouping:
    """The coarsest grouping that has factors."""
    groupings = (term.factors for term in sample.spec.common_factors)
    return min(groupings, key=lambda g: (sample.factor(g).n_levels, g.sort_key))
