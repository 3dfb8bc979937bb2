"""Unit, mean-group and pooled instrumental variables for dynamic panels with a long time series.

Lags of the exogenous regressors instrument the lagged outcome (Norkute et al., 2019).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank
from multipanel.errors import Note, count_of
from multipanel.estimators.estimate import Estimate, PaperCovariance
from multipanel.estimators.registry import register
from multipanel.estimators.slopes import lagged, pooled_iv
from multipanel.estimators.slopes.batches import UnitBasis
from multipanel.estimators.slopes.iv_plan import LagOptions, LagPlan
from multipanel.estimators.slopes.lag_weights import LEAST_RELEVANCE, Projected
from multipanel.estimators.slopes.lagged import Purged
from multipanel.estimators.slopes.pooled_iv import WEAK
from multipanel.estimators.slopes.records import (
    ByUnit,
    InstrumentedDetails,
    describe_units,
    unit_estimate,
)
from multipanel.estimators.slopes.screening import (
    SHORT,
    UNIDENTIFIED,
    Screen,
    dropped_levels,
    far_out,
    labels_of,
)
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.estimators.slopes.varying import MEAN_GROUP_TRAITS

NO_LAGS = "missing instrument lag"
NO_HAUSMAN = "the within fit of a dynamic model is biased even where the slopes are equal"
MANY_WEAK = 0.1


@register("mean_group_iv", "Mean-group IV", options=LagOptions, **MEAN_GROUP_TRAITS)
def fit_mean_group_iv(sample: Sample, options: LagOptions) -> Estimate:
    """The plain mean of the units' estimates, or one estimate from their stacked rows."""
    plan = LagPlan.of(UnitModel.of(sample), options)
    usable = lagged.with_lags(sample, plan.exogenous, plan.lags[-1])
    screen = Screen(UnitModel.of(usable), usable)
    screen.require_several()
    if count := sample.nobs - usable.nobs:
        screen.dropped[NO_LAGS] = count
        text = f"Dropped {count_of(count, 'further row')} that lack a lag of the instruments."
        whole, cause = UnitModel.of(sample), "as too short for the lags of the instruments"
        screen.notes.append(Note(text, quiet=True))
        screen.notes += dropped_levels(
            whole.effect.grouping, whole.levels, screen.model.levels, "unit", cause
        )
    return (_pooled if options.pooled else _mean_group)(screen, plan, options)


def _purge(model: UnitModel, plan: LagPlan, options: LagOptions, rank: int | str) -> Purged:
    if not rank:
        return lagged.without_effects(model, plan.exogenous, options.stopping)
    return lagged.without_factors(
        model, plan.exogenous, rank, options.standardize, options.stopping
    )


def _screened(
    screen: Screen, plan: LagPlan, options: LagOptions, rank: int | str
) -> tuple[Purged, UnitBasis, Projected]:
    """Drop units until every one that is left has an estimate under each candidate."""
    names = screen.model.names
    exogenous, endogenous = ([names[k] for k in part] for part in (plan.exogenous, plan.endogenous))
    short = f"too short for the instruments of iv_lags={plan.lags[-1]}"
    while True:
        purged = _purge(screen.model, plan, options, rank)
        basis = screen.model.units.basis(purged.instruments, LEAST_RELEVANCE)
        found = Projected.of(basis, purged.values, purged.free, plan.ends)
        if not (
            screen.drop(purged.free <= found.sizes[:, -1] + 1, SHORT, short)
            or screen.drop_stayers(basis.lacks(slice(len(exogenous))), exogenous)
            or screen.drop(
                found.unidentified(), UNIDENTIFIED, "without a relevant instrument", endogenous
            )
        ):
            return purged, basis, found


@dataclass(frozen=True, eq=False)
class _Found:
    """``params`` and ``weights`` have a row for each unit, or only one if the fit is pooled."""

    purged: Purged
    params: Floats
    weights: Floats
    first_stage: Floats
    moves: Floats
    residuals: Floats
    errors: Floats | None = None


def _mean_group(screen: Screen, plan: LagPlan, options: LagOptions) -> Estimate:
    purged, basis, projected = _screened(screen, plan, options, 0)
    if options.rank:
        purged, basis, projected = _screened(screen, plan, options, options.rank)
    model, weights = screen.model, plan.weights(projected)
    units, (params, inverse) = model.units, projected.solve(weights)
    factors = np.column_stack([-params, np.ones(len(params))])[..., None]
    residuals = units.combine(purged.values, factors)
    stages = projected.coordinates[:, :, :-1] * projected.column_weights(weights)[..., None]
    errors = np.sqrt(units.squares(units.combine(basis.loadings, stages @ inverse) * residuals))
    moves = (params - params.mean(axis=0)) / len(params)
    first_stage = projected.first_stage(plan.endogenous, len(plan.exogenous))
    found = _Found(purged, params, weights, first_stage, moves, residuals[:, 0], errors)
    counts = Rank(model.sample.nobs - int(purged.free.sum()) + params.size), 0
    estimate = _estimate(screen, plan, options, found, counts)
    medians = zip(model.names, np.median(params, axis=0), strict=True)
    facts = [("Median unit", ", ".join(f"{name} {value:.4g}" for name, value in medians))]
    for k, statistics in zip(plan.endogenous, first_stage.T, strict=True):
        quartiles = np.percentile(statistics, [25, 50, 75], method="nearest")
        shown = ", ".join(f"{value:.3g}" for value in quartiles)
        facts.append(("First-stage F", f"quartiles {shown} over the units, for {model.names[k]}"))
    spread = moves.T @ moves * len(moves) / (len(moves) - 1)
    return replace(
        estimate,
        facts=(*estimate.facts, *facts),
        notes=(*estimate.notes, *_doubts(model, plan, found)),
        paper=PaperCovariance(spread, "the dispersion of the units' estimates over their number"),
    )


def _pooled(screen: Screen, plan: LagPlan, options: LagOptions) -> Estimate:
    purged = _purge(screen.model, plan, options, 0)
    screen.drop(purged.free <= 0, SHORT, "too short for their own effects")
    if screen.dropped[SHORT] or options.rank:
        purged = _purge(screen.model, plan, options, options.rank)
    model = screen.model
    rank = Rank(model.sample.nobs - int(purged.free.sum()))
    if model.others:
        rank = Absorber(list(model.pooled_terms().values())).rank
    fit = pooled_iv.fit(model, plan, purged, model.sample.nobs - rank.value)
    found = _Found(purged, fit.params, fit.weights, fit.first_stage, fit.moves, fit.residuals)
    estimate = _estimate(screen, plan, options, found, (rank, len(model.names)))
    return replace(estimate, title="Pooled IV", tests=fit.tests, notes=estimate.notes + fit.notes)


def _estimate(
    screen: Screen, plan: LagPlan, options: LagOptions, found: _Found, counts: tuple[Rank, int]
) -> Estimate:
    model, purged, names = screen.model, found.purged, screen.model.names
    params = dict(zip(names, found.params.mean(axis=0).tolist(), strict=True))
    facts = [("Units", describe_units(model)), ("Instruments", plan.describe(names))]
    if options.rank:
        manner = ", by the ratio of eigenvalues" * (options.rank == "auto")
        facts.append(("Factors", f"{purged.factors.shape[1]}{manner}"))
    estimate = unit_estimate(model, params, found.moves, found.residuals, counts, NO_HAUSMAN)
    estimate = replace(
        estimate,
        dropped=dict(screen.dropped),
        converged=purged.converged,
        notes=(*screen.notes, *purged.notes, *estimate.notes),
        details=_details(model, plan, options, found),
        facts=tuple(facts),
    )
    if options.rank:
        return estimate
    slopes = np.broadcast_to(found.params, (len(model.units), len(names)))
    left = model.outcome - model.units.combine(model.sample.values[:, :-1], slopes[..., None])
    terms = list(model.pooled_terms().values())
    own, *others = Absorber(terms).absorb(left, options.stopping).coefficients
    coefficients = np.hstack([own[:, : model.n_nuisance, 0], slopes])
    effects = model.effects(coefficients, [part[..., 0] for part in others])
    return replace(estimate, fitted_params=np.zeros(len(names)), effects=effects)


def _details(
    model: UnitModel, plan: LagPlan, options: LagOptions, found: _Found
) -> InstrumentedDetails:
    levels, factors = None if options.pooled else model.levels, pd.DataFrame()
    if options.rank:
        values = found.purged.factors
        signs = np.sign(values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])])
        labels = lagged.periods_of(model).levels.labels()
        factors = pd.DataFrame(values * signs * len(values) ** 0.5, labels).rename(
            columns=lambda k: k + 1
        )
    return InstrumentedDetails(
        len(model.units),
        factors,
        ByUnit(levels, found.params, model.names),
        None if found.errors is None else ByUnit(levels, found.errors, model.names),
        ByUnit(levels, found.weights, plan.lags),
        ByUnit(levels, found.first_stage, [model.names[k] for k in plan.endogenous]),
    )


def _doubts(model: UnitModel, plan: LagPlan, found: _Found) -> Iterator[Note]:
    for k, statistics in zip(plan.endogenous, found.first_stage.T, strict=True):
        if (share := np.mean(statistics < WEAK)) > MANY_WEAK:
            yield Note(
                f"The instruments of {model.names[k]} are weak in {share:.0%} of the units, whose "
                f"first-stage F is below {WEAK}. The mean may be biased, and its tests unreliable."
            )
    is_far = np.asarray(far_out(found.params).any(axis=1))
    if count := int(is_far.sum()):
        yield Note(
            f"The estimates of {count_of(count, 'unit')} lie far from the others' and can decide "
            f"the mean: {labels_of(model.levels, is_far)}. Compare the medians, or start "
            "iv_lags= higher."
        )
