"""Probabilities and covariances of a multinomial logit, in which an occasion's rows go together."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Recipe, Sample
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, UnsupportedError, count_of, warn
from multipanel.estimators.conditional.cells import groups_of
from multipanel.estimators.nonlinear.records import IndexEstimate
from multipanel.estimators.nonlinear.separation import MOVED
from multipanel.inference.scores import Groups
from multipanel.results import prediction
from multipanel.results.keywords import CLUSTERED

Part = TypeVar("Part")


def check_clusters(sample: Sample, kind: str, clusters: list[Groups]) -> None:
    """One row's outcome fixes the others', so a sandwich must keep the occasions whole."""
    choices = sample.recipe.choices
    if choices is None or kind == "nonrobust":
        return
    if kind not in CLUSTERED:
        raise UnsupportedError(
            f"cov_type={kind!r} is not available for family='multinomial'. Use 'HC1' or cluster=."
        )
    if not any(map(groups_of(sample, choices.occasion).lie_inside, clusters)):
        raise DataError(
            f"The clusters cut choice occasions apart. Add {choices.occasion} to cluster=, or a "
            "grouping that holds whole occasions."
        )


def log_probabilities(utility: Floats, occasions: Ints) -> Floats:
    """NaN throughout an occasion that has an unknown utility, and where the occasion is -1."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shifted = utility - _largest(utility, occasions)
        totals = np.bincount(occasions + 1, np.exp(shifted))
        return np.where(occasions < 0, np.nan, shifted - np.log(totals)[occasions + 1])


def occasions_of(recipe: Recipe, data: Any) -> Ints:
    """Each row's occasion, in new data or in the fitted sample."""
    assert recipe.choices is not None
    if isinstance(data, Sample):
        places = data.layout.places
        return data.factor(recipe.choices.occasion).codes[places[places >= 0]]
    workspace, choices = Workspace(Source(data), recipe.index), recipe.choices
    codes = workspace.key(choices.occasion).codes
    choices.refuse_duplicates(
        workspace, (codes >= 0) & (workspace.key(choices.alternatives).codes >= 0)
    )
    return codes


def predict_logs(
    recipe: Recipe, estimate: IndexEstimate, null: tuple[Floats | None, ...], data: Any
) -> pd.Series:
    """Log probabilities among the rows that ``data`` has for each occasion, new or not."""
    assert recipe.choices is not None and estimate.effects is not None
    assert estimate.fitted_params is not None
    own = [e.effect for e in recipe.effects].index(recipe.choices.effect)
    occasions, limits, unchecked = (
        occasions_of(recipe, data),
        estimate.limits,
        (None,) * (len(null) - 1),
    )

    def others(parts: tuple[Part, ...]) -> tuple[Part, ...]:
        return parts[:own] + parts[own + 1 :]

    def bare(whole: Recipe) -> Recipe:
        return replace(whole, effects=others(whole.effects))

    def shortfall(whole: Recipe, params: Floats, effects: tuple[Floats, ...]) -> Floats:
        """How far each open row moves less than its occasion's first, along a direction."""
        plain = replace(bare(whole), spec=replace(whole.spec, offsets=()))
        moves = prediction.predict(plain, data, params, others(effects), unchecked, quiet=True)
        moves = np.where(np.isfinite(utility), moves, -np.inf)
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(moves), _largest(moves, occasions) - moves, 0.0)

    of_levels = limits and replace(
        limits,
        recipe=bare(limits.recipe),
        rounds=others(limits.rounds),
        sides=others(limits.sides),
        directions=(),
    )
    found = prediction.predict(
        bare(recipe), data, estimate.fitted_params, others(estimate.effects), unchecked, of_levels
    )
    utility = found.to_numpy(copy=True)
    prediction.warn_of_dropped(estimate.names, estimate.params)
    for direction in limits.directions if limits else ():
        assert limits is not None
        utility[shortfall(limits.recipe, direction.params, direction.effects) > MOVED] = -np.inf
    drifts = tuple(
        np.zeros_like(effects) if vectors is None else vectors.sum(axis=-1)
        for effects, vectors in zip(estimate.effects, null, strict=True)
    )
    is_adrift = shortfall(recipe, 0 * estimate.fitted_params, drifts) > prediction.ESTIMABLE
    utility[is_adrift] = np.nan
    logs = log_probabilities(utility, occasions)
    if count := int(np.count_nonzero(np.isnan(logs) & ~np.isnan(found.to_numpy()))):
        text = (
            f"The prediction is NaN in {count_of(count, 'row')} whose occasion is missing, or has "
            "an alternative whose utility is unknown or not identified."
        )
        warn([Note(text)])
    return pd.Series(logs, found.index)


def _largest(values: Floats, occasions: Ints) -> Floats:
    largest = np.full(occasions.max() + 2, -np.inf)
    np.maximum.at(largest, occasions, values)
    return largest[occasions]
