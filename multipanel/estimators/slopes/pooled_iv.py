"""Instrumental variables on the units' stacked rows, with tests that are clustered by unit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.instruments import gmm_core, titles
from multipanel.estimators.slopes.batches import Units
from multipanel.estimators.slopes.iv_plan import LagPlan
from multipanel.estimators.slopes.lag_weights import LEAST_RELEVANCE, Projected
from multipanel.estimators.slopes.lagged import Purged
from multipanel.estimators.slopes.screening import not_identified
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.inference.outcomes import TestResult, f_result

WEAK = 10
UNEQUAL = Note(
    "Pooled IV is inconsistent if the slopes differ between the units, however long they are.",
    quiet=True,
)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The first three have a single row. ``moves`` is each unit's influence on the estimates."""

    params: Floats
    weights: Floats
    first_stage: Floats
    moves: Floats
    residuals: Floats
    tests: tuple[TestResult, ...]
    notes: tuple[Note, ...]


def fit(model: UnitModel, plan: LagPlan, purged: Purged, free: int) -> Pooled:
    """The triangle of the columns has their cross-products, and so stands for a single unit."""
    values, names, length = purged.values, model.names, purged.instruments.shape[1]
    triangle = np.asarray(np.linalg.qr(np.hstack([purged.instruments, values]), mode="r"))
    basis = Units.equal(1, len(triangle)).basis(triangle[:, :length], LEAST_RELEVANCE)
    found = Projected.of(basis, triangle[:, length:], np.array([free]), plan.ends)
    if free <= found.sizes[0, -1] + 1:
        raise IdentificationError("The instruments use up all the rows. Lower iv_lags=.")
    if lacking := [names[k] for at, k in enumerate(plan.exogenous) if not basis.is_new[0, at]]:
        raise not_identified(lacking, "the effects or the other regressors hold it", "Remove it.")
    if found.unidentified()[0]:
        endogenous = [names[k] for k in plan.endogenous]
        raise not_identified(endogenous, "no lag moves it", "Add an exogenous regressor.")
    weights = plan.weights(found)
    params, inverse = found.solve(weights)
    is_new = basis.is_new[0]
    instruments = purged.instruments @ basis.transform[0][:, is_new]
    coordinates, residuals = found.coordinates[0, is_new], values @ np.append(-params[0], 1.0)
    moments = model.units.sums(instruments, residuals)
    stage = coordinates[:, :-1] * found.column_weights(weights)[0, is_new, None]
    stages = list(_first_stages(model, plan, instruments, values))
    notes = [
        Note(
            f"The instruments of {names[k]} are weak: its first-stage F is {test.statistic:.3g}, "
            f"below {WEAK}. The estimates may be biased, and their tests unreliable."
        )
        for k, test in zip(plan.endogenous, stages, strict=True)
        if test.statistic < WEAK
    ]
    return Pooled(
        params,
        weights,
        np.array([[test.statistic for test in stages]]),
        moments @ stage @ inverse[0],
        residuals,
        (_hansen(model, coordinates, moments), *stages),
        (UNEQUAL, *notes),
    )


def _weight(moments: Floats) -> gmm_core.Weight | str:
    """From each unit's moments; or the reason why there is none."""
    weight = gmm_core.Weight.inverse_of(moments.T @ moments)
    if len(moments) <= moments.shape[1] + 1 or weight.rank < moments.shape[1]:
        return "it takes more units than instruments, and a fit that is not exact"
    return weight


def _hansen(model: UnitModel, coordinates: Floats, moments: Floats) -> TestResult:
    """The minimum of the efficient criterion in the instruments of the largest candidate."""
    if isinstance(weight := _weight(moments), str):
        return TestResult(titles.HANSEN, gmm_core.VALID, reason=weight)
    found = gmm_core.solve(coordinates[:, :-1], coordinates[:, -1], weight, model.names)
    name = f"{titles.HANSEN} (clustered by {model.effect.grouping.name})"
    return found.overidentification(name)


def _first_stages(
    model: UnitModel, plan: LagPlan, instruments: Floats, values: Floats
) -> Iterator[TestResult]:
    excluded, count = instruments[:, len(plan.exogenous) :], len(model.units)
    for k in plan.endogenous:
        name = model.names[k]
        title, null = titles.FIRST_STAGE + name, f"the instruments do not move {name}"
        slopes = instruments.T @ values[:, k]
        weight = _weight(model.units.sums(excluded, values[:, k] - instruments @ slopes))
        if isinstance(weight, str):
            yield TestResult(title, null, reason=weight)
        else:
            wald = weight.objective(slopes[len(plan.exogenous) :]) * (count - 1) / count
            test = f_result(title, null, wald / weight.rank, (weight.rank, count - 1))
            yield replace(test, null=f"{null}; clustered by {model.effect.grouping.name}")
