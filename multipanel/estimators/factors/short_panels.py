"""The estimators of Peng and Forchini (2012) for few periods, with loadings unrelated to x's."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import DataError, Note, OptionError, count_of
from multipanel.estimators.estimate import Estimate, Likelihood, PaperCovariance
from multipanel.estimators.factors.projection import checked_units, row_of_level
from multipanel.estimators.factors.records import FactorDetails, Spread, with_influence
from multipanel.estimators.features import Feature
from multipanel.estimators.instruments import gmm_core
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import estimate_of, lagged_outcomes, not_converged
from multipanel.formula import Effect, Grouping, ModelSpec, parse_grouping
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations

USER = "An estimator of Peng and Forchini"
ASSUMPTION = (
    "These estimates need the loadings of the regressors to be uncorrelated with those of the "
    "error, and with any unit effect that fe() does not absorb."
)


@dataclass(frozen=True, eq=False)
class NeighbourOptions(Options):
    unit_order: Any = None


def _unit_and_time(index: PanelIndex) -> tuple[Grouping, Grouping]:
    time = index.require_time(USER)
    if index.unit is None:
        raise OptionError(f"{USER} needs units as well as a time. Pass index=['i', 't'].")
    return index.unit, Grouping((time,))


def _with_periods(spec: ModelSpec, index: PanelIndex) -> ModelSpec:
    periods = Effect("fixed", _unit_and_time(index)[1])
    return spec if periods in spec.effects else replace(spec, effects=(*spec.effects, periods))


def _prepare(spec: ModelSpec, index: PanelIndex) -> Needs:
    return Needs(_unit_and_time(index))


TRAITS: dict[str, Any] = {
    "needs": {Feature.FIXED_EFFECTS},
    "accepts": {Feature.OFFSET},
    "rewrite": _with_periods,
    "prepare": _prepare,
    "is_particular": True,
}


@register("factor_msm", "Mean-standardised moments (Peng-Forchini)", **TRAITS)
def fit_msm(sample: Sample, options: Options) -> Estimate:
    """Least squares on deviations from the periods' means (eq. 7), with the variance of eq. 12."""
    estimate = _finished(_within(sample, options)[0], sample, {})
    assert isinstance(estimate.details, FactorDetails)
    paper = PaperCovariance(estimate.details._spread.clustered, "Peng and Forchini (2012), eq. 12")
    return replace(estimate, paper=paper)


@register("factor_dm", "Differenced moments (Peng-Forchini)", options=NeighbourOptions, **TRAITS)
def fit_dm(sample: Sample, options: NeighbourOptions) -> Estimate:
    """Differences between adjacent units, instrumented by the later one's level (eq. 9).

    The levels are net of the periods' means, or a constant added to x would change the estimates.
    """
    return _by_neighbours(sample, options, lambda later, earlier: later)


@register(
    "factor_fd", "Differences between units (Peng-Forchini)", options=NeighbourOptions, **TRAITS
)
def fit_fd(sample: Sample, options: NeighbourOptions) -> Estimate:
    """Least squares on the differences between adjacent units (eq. 10)."""
    return _by_neighbours(sample, options, np.subtract)


def _within(sample: Sample, options: Options) -> tuple[Estimate, Partialled]:
    problem, terms = Problem.of(sample), terms_of(sample)
    partialled = partial_out(problem, terms, options.stopping)
    return estimate_of(problem, partialled, terms, partialled.rank, False), partialled


def _by_neighbours(
    sample: Sample, options: NeighbourOptions, instrument: Callable[[Floats, Floats], Floats]
) -> Estimate:
    """Σ z(e₊ - e₋) over the pairs is Σ he over the rows, so h instruments the rows."""
    later, earlier = _neighbours(sample, options.unit_order)
    estimate, partialled = _within(sample, options)
    fit, columns, rows = partialled.fit, partialled.columns, estimate.rows
    assert rows is not None and partialled.absorber is not None
    no_refits = dict.fromkeys(("CR3", "bootstrap"), "resampling changes which units are adjacent")
    if not fit.kept:
        return _finished(estimate, sample, no_refits)
    x = columns.take(fit.kept, axis=1)
    paired, weights = instrument(x[later], x[earlier]), np.zeros(x.shape)
    weights[later] = paired
    weights[earlier] -= paired
    solved = partialled.absorber.absorb(weights, options.stopping)
    h, names = solved.residuals, [sample.names[k] for k in fit.kept]
    weight, lengths = gmm_core.Weight.inverse_of(h.T @ h), np.sqrt(fit.squares[fit.kept])
    found = gmm_core.solve(h.T @ x, h.T @ columns[:, -1], weight, names, lengths)
    moved = replace(partialled, fit=replace(fit, params=found.params))
    residuals, ssr = operations.combine_columns(columns, moved.fit.residual_factors())
    scores = Scores(h, residuals, np.asarray(np.linalg.solve(found.root, found.influence)))
    within = float(1 - ssr / fit.squares[-1]) if fit.squares[-1] else math.nan
    estimate = replace(
        estimate,
        params=moved.fit.all_params(math.nan),
        root=found.root,
        statistics=replace(estimate.statistics, ssr=ssr, rsquared_within=within),
        rows=replace(rows, residuals=residuals, scores=scores),
        fitted_params=moved.fit.all_params(0.0),
        effects=moved.effect_estimates(),
        converged=estimate.converged and solved.converged,
        notes=estimate.notes + (not_converged(solved.iterations),) * (not solved.converged),
        likelihood=Likelihood(math.nan, len(names), obstacle="Moments maximise no likelihood."),
        facts=(("Order of units", "by label" if options.unit_order is None else "as given"),),
    )
    return _finished(estimate, sample, no_refits)


def _neighbours(sample: Sample, unit_order: Any) -> tuple[Ints, Ints]:
    """The rows that follow another unit's in their period, and those other rows."""
    unit, time = _unit_and_time(sample.index)
    places = _places(sample, unit, unit_order)[sample.factor(unit).codes]
    periods = sample.factor(time).codes
    order = np.argsort(periods.astype(np.int64) * sample.factor(unit).n_levels + places)
    follows = periods[order[1:]] == periods[order[:-1]]
    later, earlier = order[1:][follows], order[:-1][follows]
    if (is_repeated := places[later] == places[earlier]).any():
        row = int(sample.layout.source_rows()[later[is_repeated.argmax()]])
        raise sample.workspace(USER).duplicate_error(row, USER)
    return later, earlier


def _places(sample: Sample, unit: Grouping, unit_order: Any) -> Ints:
    """Each unit's place: by some columns and then by label, or in a list of labels."""
    units = sample.factor(unit)
    if unit_order is not None and not isinstance(unit_order, str):
        return np.argsort(np.argsort(_positions(units.levels.labels(), unit_order)))
    given = () if unit_order is None else parse_grouping(unit_order).factors
    rows, keys = row_of_level(units), []
    for column in (*given, *unit.factors):
        codes = sample.factor(Grouping((column,))).codes
        if not np.array_equal(codes[rows][units.codes], codes):
            raise DataError(
                f"{column} of unit_order= varies within the units of {unit}. Name a column that "
                "has one value for each."
            )
        keys.append(codes[rows])
    return np.argsort(np.lexsort(keys[::-1]))


def _positions(labels: pd.Index, listed: Any) -> Ints:
    if not pd.api.types.is_list_like(listed) or isinstance(listed, set | dict):
        raise OptionError("unit_order= takes a column's name, or a list of the units' labels.")
    order = pd.Index(list(listed))
    if order.has_duplicates:
        raise OptionError(f"unit_order= lists {order[order.duplicated()][0]!r} twice.")
    is_alike = order.nlevels == labels.nlevels
    positions = order.get_indexer(labels) if is_alike else np.full(len(labels), -1)
    if len(lacking := labels[positions < 0]):
        raise OptionError(
            f"unit_order= lacks {count_of(len(lacking), 'unit')} of the sample, such as "
            f"{lacking.tolist()[0]!r}. List them all."
        )
    return np.asarray(positions)


def _finished(estimate: Estimate, sample: Sample, no_refits: dict[str, str]) -> Estimate:
    """The paper's variance is asymptotic, and allows for no effects but the periods' and units'."""
    (unit, time), rows = _unit_and_time(sample.index), estimate.rows
    assert rows is not None
    units, effective = sample.factor(unit), None
    checked_units(units.n_levels, 1.0, unit)
    moves = rows.scores.by_group(Groups(unit.name, units.codes, units.n_levels)) @ estimate.root.T
    groupings = {effect.grouping for effect in sample.spec.fixed}
    if any(grouping != time and not unit.refines(grouping) for grouping in groupings):
        free = sample.nobs - units.n_levels * (unit in groupings)
        share = (sample.nobs - estimate.statistics.effects_rank.value) / free
        effective = checked_units(units.n_levels, share, unit)
    spread = Spread(unit, effective, moves.T @ moves, moves.T @ moves, no_refits=no_refits)
    notes = [Note(ASSUMPTION, quiet=True)]
    if lagged := lagged_outcomes(sample.spec):
        text = (
            f"{lagged[0]} is built from the outcome and shares the error's loadings, so these "
            "estimates are inconsistent."
        )
        notes.append(Note(text))
    return replace(
        with_influence(estimate, sample, False),
        notes=(*estimate.notes, *notes),
        details=FactorDetails(units.n_levels, spread, sample),
    )
