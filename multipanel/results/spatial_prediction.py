"""The reduced form on new rows: A⁻¹(Xb + Da + Zₒc + B⁻¹Zᵢd) (Le Gallo and Pirotte, 2017, 9.65)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data import keys
from multipanel.data.design import Design
from multipanel.data.links import island_note, lacking_neighbours
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, UnsupportedError, count_of, warn
from multipanel.estimators.spatial import terms
from multipanel.estimators.spatial.filters import ErrorFilter, Filter
from multipanel.estimators.spatial.operators import Geometry, Operator
from multipanel.estimators.spatial.records import SpatialDetails, SpatialRows
from multipanel.formula.spatial import has_outcome_lag, peel, weights_name
from multipanel.results import prediction
from multipanel.results.fit import Fit


def has_reduced_form(fit: Fit) -> bool:
    spec, is_linear = fit.recipe.spec, fit.recipe.family is None
    is_spatial = has_outcome_lag(spec) or bool(spec.spatial_errors)
    return is_spatial and is_linear and fit.estimate.fitted_params is not None


def coefficients_of(
    fit: Fit, terms: Sequence[tuple[str, Operator]], workspace: Workspace, rows: Ints
) -> tuple[list[Operator], list[int]]:
    """An operator for each coefficient of some named terms, and its place in ``params``."""
    details, names = fit.estimate.details, list(fit.estimate.names)
    masks: list[Mask | None] = [None]
    if isinstance(details, SpatialDetails) and details._by is not None:
        grouping, labels = details._by
        key = workspace.key(grouping)
        levels = labels.get_indexer(keys.decode(key.decoder, key.codes[rows].clip(min=0)))
        if count := int(np.count_nonzero((levels < 0) | (key.codes[rows] < 0))):
            raise DataError(
                f"The spatial coefficients vary by {grouping}, and the fit has none for "
                f"{count_of(count, 'row')}. Leave those out, or fit without spatial_by=."
            )
        masks = [levels == k for k in range(len(labels))]
    places = [
        at
        for name, _ in terms
        for at, own in enumerate(names)
        if (own == name if masks[0] is None else own.startswith(f"{name}["))
    ]
    return [Operator(operator.chain, mask) for _, operator in terms for mask in masks], places


def require_stable(system: Filter, values: Floats, what: str) -> None:
    if np.isnan(values).any() or not system.contains(values):
        raise UnsupportedError(
            f"The spatial lags' estimates {values.round(4).tolist()} lie outside the region where "
            f"the model is stable, so it has no {what}. Check the effects and the instruments."
        )


def predict_reduced(fit: Fit, data: Any, with_effects: bool) -> pd.Series:
    """The new rows are each other's neighbours, and their outcome is not read."""
    recipe, estimate = fit.recipe, fit.estimate
    lags, spec = terms.outcome_lags(recipe), recipe.spec
    others = [at for at in range(len(recipe.design.columns)) if at not in lags]
    if estimate.effects is None:
        raise UnsupportedError(f"This {fit.method} fit has no reduced form. Use method='2sls'.")
    assert estimate.fitted_params is not None
    bare = replace(recipe, design=Design(tuple(recipe.design.columns[at] for at in others)))
    prediction.warn_of_dropped(estimate.names, estimate.params)
    params, null = estimate.fitted_params[others], fit.null_vectors() if with_effects else ()
    whole = prediction.predict(bare, data, params, estimate.effects if with_effects else None, null)
    workspace, values = Workspace(Source(data), recipe.index), whole.to_numpy(copy=True)
    rows = np.flatnonzero(np.isfinite(values))
    is_inside = with_effects and spec.random and getattr(fit.options, "re_position", "") == "inside"
    errors = spec.spatial_errors if is_inside else ()
    if not len(rows) or not (lags or errors):
        return whole
    if len(rows) < len(values):
        lost = count_of(len(values) - len(rows), "row")
        warn([Note(f"The neighbours' predictions leave out the {lost} without one.")])
    column = values[rows, None]
    if errors:
        pairs = zip(recipe.effects, estimate.effects, strict=True)
        fixed = tuple(part * (own.effect.kind == "fixed") for own, part in pairs)
        outer = prediction.predict(bare, data, params, fixed, null, quiet=True).to_numpy()[
            rows, None
        ]
        chains = zip(terms.error_names(errors), ([term.weights] for term in errors), strict=True)
        system, lam = _system(fit, list(chains), workspace, rows)
        column = outer + ErrorFilter(system, lam, terms.is_moving_average(errors)).undo(
            column - outer
        )
    if lags:
        names = [(v.name, list(map(weights_name, peel(v.expression)[0]))) for v in lags.values()]
        system, rho = _system(fit, names, workspace, rows)
        require_stable(system, rho, "predictions")
        column = system.solve(rho, column)
    values[rows] = column[:, 0]
    return pd.Series(values, whole.index)


def _system(
    fit: Fit, chains: list[tuple[str, list[str | None]]], workspace: Workspace, rows: Ints
) -> tuple[Filter, Floats]:
    named = [(name, terms.among(chain, workspace, rows)) for name, chain in chains]
    for links in (operator.chain[0] for _, operator in named):
        if count := int(np.count_nonzero(links.scale == 0)):
            warn([island_note(count, links.on)])
    warn(list(dict.fromkeys(_lost_neighbours(fit, [operator for _, operator in named]))))
    operators, places = coefficients_of(fit, named, workspace, rows)
    return Filter(operators, Geometry.of(operators, workspace, rows)), fit.estimate.params[places]


def _lost_neighbours(fit: Fit, operators: list[Operator]) -> Iterator[Note]:
    """Those that the fit lacked as well are no news."""
    rows = fit.estimate.rows
    fitted = rows.model.lags + rows.model.errors if isinstance(rows, SpatialRows) else ()
    for links in (links for operator in operators for links in operator.chain):
        absent = links.absent_neighbours()
        for old in (old for own in fitted for old in own.operator.chain):
            if old.weights is links.weights:
                absent = np.setdiff1d(absent, old.absent_neighbours())
        if len(absent):
            yield Note(
                f"The new rows {lacking_neighbours(len(absent), links.on)}, so the predictions "
                "leave out their influence. Predict for all places together, and select afterwards."
            )
