"""Registers the spatial methods, and turns their numbers into an ``Estimate``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from multipanel.data.build import Needs
from multipanel.data.design import INTERCEPT
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.data.weights import find_weights
from multipanel.effects import Absorber
from multipanel.errors import Note
from multipanel.estimators.estimate import Estimate, Likelihood, RandomBlock
from multipanel.estimators.features import Feature
from multipanel.estimators.influence import Influence, as_scores
from multipanel.estimators.instrumented import misplaced_notes
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, not_converged
from multipanel.estimators.spatial.instrumental import fit_moments
from multipanel.estimators.spatial.likelihood import fit_likelihood
from multipanel.estimators.spatial.model import Reading, SpatialModel, read_model
from multipanel.estimators.spatial.records import (
    Found,
    MomentOptions,
    SpatialDetails,
    SpatialOptions,
    SpatialRows,
)
from multipanel.formula import Grouping, ModelSpec

NO_DETERMINANT = "The log-likelihood needs a determinant that is out of reach at this size."
ACCEPTED = {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.RANDOM_EFFECTS, Feature.OFFSET}


def _prepare(spec: ModelSpec, index: PanelIndex) -> Needs:
    """A row that is alone in a level is still a neighbour, and every row needs its place."""
    weights = [find_weights(index.spatial, term.weights) for term in spec.spatial_errors]
    names = [*index.columns, *(n for own in weights for n in (*(own._on or ()), own._period) if n)]
    return Needs(tuple(Grouping((name,)) for name in dict.fromkeys(names)), keeps_singletons=True)


def _fit(sample: Sample, options: Any, estimator: Callable[[SpatialModel, Any], Found]) -> Estimate:
    is_outside = options.re_position == "outside"
    reading = read_model(sample, options.stopping, is_outside, options.spatial_by)
    return _estimate(sample, reading, estimator(reading.model, options))


def fit_spatial_ml(sample: Sample, options: SpatialOptions) -> Estimate:
    """Solves the scores, centred for the fixed effects (Le Gallo and Pirotte, 2017, eq. 9.31)."""
    estimate = _fit(sample, options, fit_likelihood)
    if estimate.likelihood and math.isnan(estimate.likelihood.value):
        return replace(estimate, likelihood=replace(estimate.likelihood, obstacle=NO_DETERMINANT))
    return estimate


def fit_spatial_moments(sample: Sample, options: MomentOptions) -> Estimate:
    """Instruments for the lags, moments for the errors (Le Gallo and Pirotte, 2017, eq. 9.37)."""
    estimate = _fit(sample, options, fit_moments)
    likelihood = Likelihood(math.nan, 0, obstacle="A fit by moments has no log-likelihood.")
    return replace(estimate, likelihood=likelihood)


def _register(needed: Feature, *also: Feature) -> None:
    enter, accepts = partial(register, needs={needed}, prepare=_prepare), {*ACCEPTED, *also}
    traits = {"accepts": accepts, "options": SpatialOptions, "priority": 2}
    enter("ml", "Spatial maximum likelihood", **traits)(fit_spatial_ml)
    traits = {"accepts": {*accepts, Feature.INSTRUMENTS}, "options": MomentOptions}
    enter("gm", "Spatial generalised moments", **traits)(fit_spatial_moments)
    enter("2sls", "Spatial two-stage least squares", priority=1, **traits)(fit_spatial_moments)


_register(Feature.SPATIAL_LAG, Feature.SPATIAL_ERRORS)
_register(Feature.SPATIAL_ERRORS)


def _estimate(sample: Sample, reading: Reading, found: Found) -> Estimate:
    model, base, stage = reading.model, reading.screening, found.stage
    order = [model.names.index(name) for name in reading.names if name in model.names]
    by_name = dict(zip(model.names, found.params, strict=True))
    fit = stage.combined(np.append(-found.params[: model.values.shape[1] - 1], 1.0))
    residuals, fixed = stage.error.undo(fit.residuals)[:, 0], stage.fixed_part(fit)
    effects = dict(zip([*model.fixed, *model.random], fit.coefficients, strict=True))
    if model.fixed and model.errors:
        parts = Absorber(stage.equations.fixed).absorb(fixed, model.stopping).coefficients
        effects |= dict(zip(model.fixed, parts, strict=True))
    root = cholesky(found.covariance[np.ix_(order, order)] / found.variance, lower=True)
    ssr, names = float(residuals @ residuals), [effect.grouping.name for effect in model.random]
    variances = dict(
        zip(
            [*names, "residual"],
            (found.variance * np.append(stage.ratios, 1.0)).tolist(),
            strict=True,
        )
    )
    assert base.rows is not None
    influence = None
    if found.influence is not None:
        errors = model.values[:, -1] - model.values[:, :-1] @ found.params - fixed[:, 0]
        scores = as_scores(found.influence[:, order] * errors[:, None], root, sample)
        influence = Influence(sample, scores, base.rows.fixed, base.statistics.effects_rank, True)
    rows = SpatialRows(
        outcome=model.values[:, -1],
        residuals=residuals,
        scores=influence.scores if influence else replace(base.rows.scores, columns=model.values),
        estimated=list(range(len(order))),
        fixed=base.rows.fixed,
        offset=sample.offset,
        influence=influence,
        model=model,
        point=np.append(
            found.params[model.n_regressors :], np.log1p(stage.ratios * stage.equations.sizes)
        ),
        order=order,
        tests=found.tests,
        relevance=found.relevance,
    )
    within = base.statistics.ssr / (1 - base.statistics.rsquared_within)
    solved = stage.gls.converged and stage.traced.converged
    spreads = () if found.variance_errors is None else found.variance_errors.tolist()
    return Estimate(
        names=reading.names,
        params=np.array([by_name.get(name, np.nan) for name in reading.names]),
        root=root,
        statistics=replace(
            base.statistics,
            n_slopes=len(order),
            ssr=ssr,
            variance=found.variance,
            rsquared_within=1 - ssr / within,
        ),
        rows=rows,
        fitted_params=np.array([by_name.get(name, 0.0) for name in sample.names]),
        effects=tuple(effects[own.effect][..., 0] for own in sample.recipe.effects),
        variances=variances,
        variance_errors={n: e for n, e in zip(variances, spreads, strict=False) if names and e > 0},
        random=tuple(RandomBlock(n, (INTERCEPT,), np.array([[variances[n]]])) for n in names),
        converged=found.converged and solved and base.converged,
        notes=(
            *base.notes,
            *reading.notes,
            *found.notes,
            *([] if solved else [not_converged(model.stopping.maxiter)]),
            *_notes(sample, found),
        ),
        details=SpatialDetails(found.iterations, found.simulation_error, reading.by),
        likelihood=Likelihood(found.log_likelihood, len(order) + model.rank + len(variances)),
        facts=tuple(_facts(sample, found)),
    )


def _notes(sample: Sample, found: Found) -> Iterator[Note]:
    equations = found.stage.equations
    model = equations.model
    for effect, ratio in zip(model.random, found.stage.ratios, strict=True):
        if ratio == 0:
            yield Note(f"The variance of {effect} is at its boundary, 0.")
    rho = found.params[model.n_regressors : model.n_regressors + len(model.lags)]
    if found.converged and not equations.lags.contains(rho):
        yield Note(
            "The spatial lags' estimates lie outside the region where the model is stable, so it "
            "has no impacts or predictions. Check the instruments and the effects."
        )
    yield from misplaced_notes(sample)
    yield from dynamic_notes(sample)


def _facts(sample: Sample, found: Found) -> Iterator[tuple[str, str]]:
    equations = found.stage.equations
    if equations.model.errors:
        kind = "moving average" if equations.model.is_average else "autoregressive"
        side = "outside" if equations.model.is_outside else "inside"
        yield "Spatial errors", kind + f", re() {side} the filter" * bool(equations.random)
    if equations.fixed:
        yield (
            "Correction",
            f"{'adjusted' if equations.is_centred else 'none'} for the fixed effects",
        )
