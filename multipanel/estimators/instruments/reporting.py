"""From slopes by instruments to an ``Estimate``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from multipanel.data.flows import flow_columns
from multipanel.data.reciprocity import is_reciprocal
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.instrumented import Instrumented, misplaced_notes
from multipanel.estimators.instruments.records import InstrumentDetails, InstrumentRows
from multipanel.estimators.instruments.slopes import Slopes, lacking
from multipanel.estimators.iv_system import System
from multipanel.estimators.problem import Partialled
from multipanel.estimators.regression import dynamic_notes, estimate_of, has_lasting_effects
from multipanel.estimators.sources import endogenous_variables, lags_of
from multipanel.formula import ModelSpec, Pair
from multipanel.formula.readings import outcome_readings

NO_LIKELIHOOD = Likelihood(math.nan, 0, obstacle="A fit with instruments has no log-likelihood.")


def require_identified(system: System) -> None:
    if lost := lacking(system):
        endogenous = [k for k in lost if k in system.roles.endogenous]
        raise IdentificationError(
            "The model is under-identified: the instruments do not move "
            f"{', '.join(system.names(endogenous or lost)[:10])} apart from the effects and the "
            "other regressors. Add instruments that do."
        )


def instrumented_estimate(
    model: Instrumented, slopes: Slopes, transformed: Partialled | None = None
) -> Estimate:
    """Residuals and effects at the slopes. ``transformed`` has any random terms taken out too."""
    problem, listed, system = model.problem, model.listed, model.system
    fit = replace(system.structural, params=slopes.params)
    has_intercept = problem.starts_with_ones
    found = estimate_of(
        problem,
        replace(transformed or model.partialled, fit=fit),
        model.fixed,
        model.partialled.rank,
        has_intercept,
        frozenset(listed.excluded),
    )
    assert found.rows is not None and found.fitted_params is not None
    rows: dict[str, Any] = {
        **vars(found.rows),
        # A view would keep all the columns alive.
        "outcome": np.ascontiguousarray(found.rows.outcome),
        "scores": replace(found.rows.scores, transform=slopes.directions.T),
        "estimated": [listed.regressors.index(k) for k in fit.kept],
    }
    return replace(
        found,
        names=tuple(system.names(listed.regressors)),
        params=found.params[listed.regressors],
        fitted_params=found.fitted_params[listed.regressors],
        root=slopes.root,
        rows=InstrumentRows(
            **rows, system=system, listed=listed, tested=slopes.params, classical=slopes.classical
        ),
        details=InstrumentDetails(n_instruments=len(system.roles.instruments)),
        likelihood=NO_LIKELIHOOD,
    )


def described(estimate: Estimate, sample: Sample, notes: list[Note]) -> Estimate:
    """With the notes, facts and default covariance that follow from the formula."""
    facts: tuple[tuple[str, str], ...] = ()
    if (own := sample.recipe.instruments) is not None:
        facts = (
            ("Endogenous", shown(sample.names[own.n_exogenous :])),
            ("Instruments", shown(own.design.names)),
        )
    is_on_means = estimate.rows is not None and estimate.rows.observations is not None
    return replace(
        estimate,
        notes=(*notes, *estimate.notes, *_formula_notes(sample, is_on_means)),
        facts=(*facts, *estimate.facts),
        default_covariance=_by_pairs(sample) or estimate.default_covariance,
    )


def shown(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _formula_notes(sample: Sample, is_on_means: bool) -> Iterator[Note]:
    """A lagged outcome biases the estimates as an instrument, as it does as a regressor."""
    spec = sample.spec
    instruments = tuple(product for block in spec.instrumented for product in block.instruments)
    exogenous = replace(spec, regressors=spec.regressors + instruments)
    yield from misplaced_notes(sample)
    widened = replace(sample, recipe=replace(sample.recipe, spec=exogenous))
    yield from dynamic_notes(widened, always=is_on_means)
    if is_on_means or has_lasting_effects(sample):
        yield from _other_periods(exogenous, sample.index.time)


def _other_periods(spec: ModelSpec, time: str | None) -> Iterator[Note]:
    """A unit's mean of the lags of an endogenous regressor holds its current errors."""
    variables = dict.fromkeys(v for product in spec.regressors for v in product.variables)
    for source in endogenous_variables(spec):
        if outcome_readings(spec.outcome, source):
            continue
        for variable in (v for v in variables if any(lags_of(source, v))):
            yield Note(
                f"{variable} is taken as exogenous, but holds other periods of the endogenous "
                f"{source}. Beside effects that last over {time}, that biases the estimates in "
                f"short panels (Nickell, 1981). Consider gmm({source}, 2:)."
            )


def _by_pairs(sample: Sample) -> dict[str, Any] | None:
    """A flow and its reverse share their errors."""
    spec = sample.spec
    if not any(is_reciprocal(spec, p) for block in spec.instrumented for p in block.endogenous):
        return None
    pair = Pair(*flow_columns(sample.index, "rev()")[:2])
    ways = dict.fromkeys([str(pair), *(str(effect.grouping) for effect in spec.random)])
    return {"cluster": " + ".join(ways)}
