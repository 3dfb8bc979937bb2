"""The effects of a mean-group fit, whose averaged slopes no normalisation may move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.results import fitted_effects
from multipanel.results.fitted_effects import LevelTable


def without_slopes(model: UnitModel) -> Sample:
    """The sample in which the unit has only its nuisance columns."""
    slopes = list(model.sample.slopes)
    slopes[model.position] = model.nuisance_term().slopes
    return replace(model.sample, slopes=tuple(slopes))


def nuisance_effects(model: UnitModel, effects: tuple[Floats, ...]) -> tuple[Floats, ...]:
    """The effects of ``without_slopes``."""
    own = effects[model.position][:, model.order[: model.n_nuisance]]
    own = own if own.size else np.zeros((len(own), 1))
    return tuple(own if at == model.position else part for at, part in enumerate(effects))


def _restored(model: UnitModel, nuisance: Floats, whole: Floats) -> Floats:
    whole = whole.copy()
    whole[:, model.order[: model.n_nuisance]] = nuisance[:, : model.n_nuisance]
    return whole


def tabulate(model: UnitModel, effects: tuple[Floats, ...]) -> tuple[LevelTable, ...]:
    tables = list(fitted_effects.tabulate(without_slopes(model), nuisance_effects(model, effects)))
    own = tables[model.position]
    tables[model.position] = replace(
        own,
        values=_restored(model, own.values, effects[model.position]),
        is_known=own.is_known if model.n_nuisance else None,
    )
    return tuple(tables)


def null_vectors(model: UnitModel) -> tuple[Floats | None, ...]:
    found = list(fitted_effects.null_vectors(without_slopes(model)))
    if (own := found[model.position]) is not None:
        zeros = np.zeros((len(own), len(model.order), own.shape[2]))
        found[model.position] = _restored(model, own, zeros)
    return tuple(found)
