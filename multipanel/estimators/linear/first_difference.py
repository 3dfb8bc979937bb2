"""Least squares on the changes from one period to the next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex, Timeline
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import DataError, Note, UnsupportedError
from multipanel.estimators.estimate import Estimate, Observations
from multipanel.estimators.features import Feature
from multipanel.estimators.linear.derived import fit_derived
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, term_of, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, unlike_plm
from multipanel.formula import Effect, Grouping, ModelSpec

USER = "Method first_difference"


def _prepare(spec: ModelSpec, index: PanelIndex) -> Needs:
    time = Grouping((index.require_time(USER),))
    return Needs((time,) if index.unit is None else (index.unit, time), keeps_singletons=True)


@register(
    "first_difference",
    "First differences",
    accepts={Feature.FIXED_EFFECTS, Feature.OFFSET, Feature.WEIGHTS},
    prepare=_prepare,
)
def fit_first_difference(sample: Sample, options: Options) -> Estimate:
    """Differences go by time value within the unit, and never across a gap.

    The intercept is that of the differenced equation: a common trend.
    """
    index = sample.index
    unit = (
        Term.constant(len(sample.values))
        if index.unit is None
        else term_of(sample.factor(index.unit))
    )
    periods, period = sample.periods(USER)
    timeline = Timeline(unit.codes, periods)
    if timeline.duplicate is not None:
        row = int(sample.layout.source_rows()[timeline.duplicate])
        raise sample.workspace(USER).duplicate_error(row, USER)
    previous = timeline.earlier(1)
    rows = np.flatnonzero(previous >= 0)
    if not len(rows):
        raise DataError(
            f"No unit has two rows that are one period ({period}) apart. Check index= and period=."
        )
    previous = previous[rows]
    changes = sample.values[rows] - sample.values[previous]
    # Changes that are rounding error are no regressor.
    changes[:, np.abs(changes).max(axis=0) <= 1e-13 * np.abs(sample.values).max(axis=0)] = 0.0
    has_intercept, order = sample.recipe.design.has_intercept, None
    if has_intercept:
        # A regressor that rises by a constant is what the user asked for, so the intercept yields.
        changes[:, 0], order = 1.0, [*range(1, len(sample.names)), 0]
    weights = (
        None
        if sample.weights is None
        else 2 / (1 / sample.weights[rows] + 1 / sample.weights[previous])
    )
    offset = None if sample.offset is None else sample.offset[rows] - sample.offset[previous]
    problem = Problem(changes, sample.names, sample.precision, weights, offset=offset, order=order)
    terms = {e: term for e, term in terms_of(sample).items() if _survives(e, term, unit, sample)}
    estimate = fit_derived(problem, terms, Observations(rows), has_intercept, options)
    lost = len(sample.values) - len(rows)
    note = Note(
        f"{lost:,} of {len(sample.values):,} rows have no row one period ({period}) before them.",
        quiet=True,
    )
    return replace(
        estimate,
        fitted_params=None,
        dropped={"no previous period": lost},
        notes=(
            note,
            *estimate.notes,
            *dynamic_notes(sample, always=True),
            *unlike_plm(options, lost > unit.n_levels, "plm takes differences across gaps in time"),
        ),
    )


def _survives(effect: Effect, term: Term, unit: Term, sample: Sample) -> bool:
    """Effects of a group of units by period are again such effects after differencing."""
    if unit.refines(term):
        return False
    time = sample.index.time
    others = tuple(factor for factor in effect.grouping.factors if factor != time)
    if time in effect.grouping.factors and (
        not others or unit.refines(term_of(sample.factor(Grouping(others))))
    ):
        return True
    raise UnsupportedError(
        f"{USER} takes effects that are constant within a unit, or such groups by {time}, and "
        f"{effect} is neither. Remove it, write it with C(), or use method='within'."
    )
