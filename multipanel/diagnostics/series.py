"""A null model's residuals as time series: one for each unit, with lags by time value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from multipanel.arrays import Floats, Ints
from multipanel.data.panel import Timeline
from multipanel.diagnostics.forms import level_forms, regressors_share
from multipanel.diagnostics.null_model import TREND, NotApplicable, NullModel, Study
from multipanel.diagnostics.residual_maker import ResidualMaker
from multipanel.effects import Term
from multipanel.estimators.linear.derived import take_codes
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.problem import Problem, term_of
from multipanel.formula import Effect, Grouping
from multipanel.kernels import operations

USER = "A test of serial correlation"
# Of a standard normal statistic: it moves the size of a two-sided 5% test to 5.7%.
SMALL_SHIFT = 0.25


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's unit and period."""

    units: Term
    periods: Ints

    @classmethod
    def of(cls, study: Study) -> Clock:
        if study.clock is None:
            sample, unit = study.sample, study.sample.index.unit
            periods, _ = sample.periods(USER)
            units = Term.constant(len(periods)) if unit is None else term_of(sample.factor(unit))
            clock = cls(units, periods)
            if (duplicate := clock.timeline.duplicate) is not None:
                row = int(sample.layout.source_rows()[duplicate])
                raise sample.workspace(USER).duplicate_error(row, USER)
            study.clock = clock
        found: Clock = study.clock
        return found

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.units.codes, self.periods)

    @cached_property
    def previous(self) -> Ints:
        return self.timeline.earlier(1)

    @cached_property
    def places(self) -> Ints:
        """Each row's rank by unit and then by period."""
        periods, occurring = operations.number_values(self.periods.astype(np.int64))
        units = self.units
        return operations.intersect(units.codes, units.n_levels, periods, len(occurring))[0]

    def pairs(self, lag: int = 1) -> tuple[Ints, Ints]:
        """The rows that have a row of their unit ``lag`` periods before, and those rows."""
        earlier = self.previous if lag == 1 else self.timeline.earlier(lag)
        rows = np.flatnonzero(earlier >= 0)
        if not len(rows):
            apart = "one period" if lag == 1 else f"{lag} periods"
            raise NotApplicable(f"no unit has two rows that are {apart} apart")
        return rows, earlier[rows]

    def lag_matrix(self, lag: int = 1) -> Any:
        """The symmetric A for which e'Ae is twice the sum of e(t) e(t - lag)."""
        rows, earlier = self.pairs(lag)
        half = sparse.csr_array((np.ones(len(rows)), (rows, earlier)), (len(self.periods),) * 2)
        return half + half.T

    def picker(self, rows: Ints) -> Any:
        """The sparse matrix that takes these rows."""
        parts = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
        return sparse.csr_array(parts, (len(rows), len(self.periods)))

    def by_unit(self, rows: Ints, values: Floats) -> Floats:
        return np.bincount(self.units.codes[rows], values, self.units.n_levels).astype(float)


@dataclass(frozen=True, eq=False)
class Series:
    model: NullModel
    clock: Clock

    @cached_property
    def maker(self) -> ResidualMaker:
        return ResidualMaker.of(self.model, self.clock.places)

    @cached_property
    def leaves_units_alone(self) -> bool:
        """Whether the fit takes so little from the units' sums that textbook moments hold."""
        model, units = self.model, self.clock.units
        if not model.is_pooled:
            return False
        variance = level_forms(model, [units], standardized=False)[0].covariance[0, 0]
        return bool(regressors_share(model, units) ** 2 < SMALL_SHIFT**2 * variance)


def levels(study: Study, unit_effects: bool | None = None) -> Series:
    """With all the model's effects as fixed ones; the unit's own are added, removed or left."""
    unit, clock = study.sample.index.unit, Clock.of(study)
    terms = study.effects(without=[unit] if unit and unit_effects is False else [])
    if unit_effects and not any(term.spans(clock.units) for term in terms.values()):
        terms[Effect("fixed", unit) if unit else CONSTANT] = clock.units
    model = study.null_model(terms)
    return study.derived("series", lambda: Series(model, clock))


def changes(problem: Problem, rows: Ints, earlier: Ints) -> Problem:
    values = problem.values.take(rows, 0) - problem.values.take(earlier, 0)
    values[:, np.abs(values).max(axis=0) <= 1e-13 * np.abs(problem.values).max(axis=0)] = 0.0
    weights = problem.weights
    weights = None if weights is None else 2 / (1 / weights[rows] + 1 / weights[earlier])
    return Problem(values, problem.names, problem.precision, weights)


def differences(study: Study) -> Series:
    """The regression in first differences, with a constant and what they leave of each effect."""
    clock = Clock.of(study)
    rows, earlier = clock.pairs()
    terms = {CONSTANT: Term.constant(len(rows))}
    for effect, term in study.effects().items():
        now = Term(*take_codes(term.codes, rows), has_intercept=term.has_intercept)
        slopes = term.slopes
        if not clock.units.refines(term):
            before = Term(*take_codes(term.codes, earlier), has_intercept=term.has_intercept)
            lagged = replace(effect, grouping=Grouping((*effect.grouping.factors, "lagged")))
            terms[effect] = replace(now, slopes=None if slopes is None else slopes[rows])
            terms[lagged] = replace(before, slopes=None if slopes is None else slopes[earlier])
        elif slopes is not None and effect != TREND:
            steps = (slopes[rows] - slopes[earlier])[:, term.has_intercept :]
            terms[effect] = replace(now, slopes=steps, has_intercept=False)
    model = NullModel.fit(changes(study.problem, rows, earlier), terms)
    return Series(model, Clock(Term(*take_codes(clock.units.codes, rows)), clock.periods[rows]))
