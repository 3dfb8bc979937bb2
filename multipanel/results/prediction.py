"""Predictions for new rows, by replaying a sample's recipe."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data import keys
from multipanel.data.build import read_trials, sum_offsets
from multipanel.data.design import Design, Values
from multipanel.data.evaluator import Categories, Evaluator
from multipanel.data.replay import replayed_values
from multipanel.data.sample import EffectRecipe, Recipe
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, count_of, warn
from multipanel.estimators.nonlinear.screening import NEVER, Limits
from multipanel.estimators.nonlinear.separation import MOVED

ESTIMABLE = 1e-5


def predict(
    recipe: Recipe,
    data: Any,
    params: Floats,
    effects: tuple[Floats, ...] | None,
    null: tuple[Floats | None, ...],
    limits: Limits | None = None,
    quiet: bool = False,
    shares: tuple[Floats | None, ...] | None = None,
) -> pd.Series:
    """One value for each row of ``data``. Without ``effects``, only the regressors' part.

    A row that lies at one of the ``limits`` gets an infinite value. A new level of an effect with
    ``shares`` gets the mean of the fitted levels under those weights.
    """
    workspace = Workspace(Source(data), recipe.index)
    n_rows = workspace.source.n_rows
    designs = [recipe.design, *(effect.design for effect in recipe.effects if effects is not None)]
    values = replayed_values(
        recipe, designs, Evaluator(workspace, recipe.context, dict(recipe.state), is_replay=True)
    )
    offset = sum_offsets(recipe.spec, values)
    total = np.zeros(n_rows) if offset is None else offset
    notes = list(_unknown_categories(designs, values))
    with np.errstate(invalid="ignore"):
        for coefficient, column in zip(params, recipe.design.build(values, n_rows), strict=True):
            total += coefficient * column
        sides = np.zeros(n_rows) if limits is None else _limit_sides(limits, workspace, values)
        sides[~np.isfinite(total)] = 0
        if effects is not None:
            parts = zip(effects, null, shares or [None] * len(effects), strict=True)
            notes += _add_effects(total, recipe, workspace, values, parts, sides == 0)
    total[np.isinf(total)] = np.nan
    total[sides != 0] = sides[sides != 0] * np.inf
    if recipe.family and not recipe.family.is_binomial and (sides > 0).any():
        total[sides > 0] = np.nan
        notes.append(_no_prediction(sides > 0, "a mean that separation makes infinite"))
    warn(() if quiet else notes)
    return pd.Series(total, workspace.source.row_labels)


def warn_of_dropped(names: Iterable[str], params: Floats) -> None:
    if dropped := [name for name, b in zip(names, params, strict=True) if np.isnan(b)]:
        text = (
            f"There is no estimate for {', '.join(dropped[:10])}, so predictions hold only for "
            "rows in which that is as collinear with the other terms as in the fit."
        )
        warn([Note(text)])


def trials(recipe: Recipe, data: Any) -> Floats | float:
    """What turns a probability into an expected count."""
    if not isinstance(recipe.trials, str):
        return recipe.trials or 1.0
    workspace = Workspace(Source(data), recipe.index)
    if recipe.trials not in workspace.source:
        raise DataError(
            f"Predictions are expected counts, so the data need the column {recipe.trials!r}. Set "
            "it to 1 for probabilities."
        )
    return read_trials(workspace, recipe.trials)[1]


def _limit_sides(limits: Limits, workspace: Workspace, values: Values) -> Floats:
    """-1 or 1 for a row whose index tends to that side's infinity, and else 0."""
    recipe, n_rows = limits.recipe, workspace.source.n_rows
    levels = [_match_levels(effect, workspace)[0] for effect in recipe.effects]
    rounds, sides = np.full(n_rows, NEVER), np.zeros(n_rows)
    for own, by_level, level_sides in zip(levels, limits.rounds, limits.sides, strict=True):
        sides = np.where(by_level[own] < rounds, level_sides[own], sides)
        rounds = np.minimum(rounds, by_level[own])
    for direction in limits.directions:
        moves = np.zeros(n_rows)
        for step, column in zip(direction.params, recipe.design.build(values, n_rows), strict=True):
            moves += step * column
        for effect, own, steps in zip(recipe.effects, levels, direction.effects, strict=True):
            for k, column in enumerate(effect.design.build(values, n_rows)):
                moves += steps[own, k] * column
        is_moved = (direction.number < rounds) & (np.abs(moves) > MOVED)
        sides[is_moved], rounds[is_moved] = np.sign(moves[is_moved]), direction.number
    for own in levels:
        sides[own < 0] = 0
    return sides


def _unknown_categories(designs: list[Design], values: Values) -> Iterator[Note]:
    pieces = {piece.variable: piece for design in designs for piece in design.pieces}
    for variable, piece in pieces.items():
        value = values[variable]
        if piece.levels is not None and isinstance(value, Categories):
            unknown = value.column.spread(piece.levels.get_indexer(value.column.labels) < 0) == 1
            if unknown.any():
                yield _no_prediction(unknown, f"a category of {variable} that the fit has not seen")


def _add_effects(
    total: Floats,
    recipe: Recipe,
    workspace: Workspace,
    values: Values,
    effects: Iterable[tuple[Floats, Floats | None, Floats | None]],
    is_open: Mask,
) -> Iterator[Note]:
    """``effects`` has the estimates, null vectors and shares. Only open rows get a note."""
    drift: Any = np.zeros((len(total), 1))
    for effect, (estimates, directions, shares) in zip(recipe.effects, effects, strict=True):
        levels, is_missing = _match_levels(effect, workspace)
        is_new = (levels < 0) & ~is_missing & is_open
        if shares is not None and is_new.any():
            levels[is_new], estimates = len(shares), _with_mean(estimates, shares)
            directions = None if directions is None else _with_mean(directions, shares)
            yield Note(
                f"A level of {effect.effect.grouping.name} that is not in the fitted sample gets "
                f"the mean coefficients, in {count_of(int(is_new.sum()), 'row')}."
            )
            is_new[:] = False
        for k, column in enumerate(effect.design.build(values, len(total))):
            total += np.where(levels < 0, 0.0, estimates[levels, k]) * column
            if directions is not None:
                drift = drift + directions[levels, k] * column[:, None]
        total[is_missing] = np.nan
        if effect.effect.kind == "fixed" and is_new.any():
            total[is_new] = np.nan
            yield _no_prediction(
                is_new, f"a level of {effect.effect} that is not in the fitted sample"
            )
    unidentified = (np.abs(drift).max(axis=1) > ESTIMABLE) & ~np.isnan(total) & is_open
    if unidentified.any():
        total[unidentified] = np.nan
        yield _no_prediction(
            unidentified,
            "a sum of effects that the data do not identify, as when levels lie in "
            "separate components",
        )


def _with_mean(by_level: Floats, shares: Floats) -> Floats:
    return np.concatenate([by_level, np.tensordot(shares, by_level, 1)[None]])


def _match_levels(effect: EffectRecipe, workspace: Workspace) -> tuple[Ints, Mask]:
    """Each row's level in the fit, or -1, and whether its label is missing."""
    key = workspace.key(effect.effect.grouping)
    codes, occurring = pd.factorize(key.codes)
    known = occurring >= 0
    found = np.full(len(occurring), -1)
    if known.any():
        fitted, new = effect.levels.labels(), keys.decode(key.decoder, occurring[known])
        found[known] = _comparable(fitted, new).get_indexer(_comparable(new, fitted))
    return found[codes], key.codes < 0


def _comparable(labels: pd.Index, others: pd.Index) -> pd.Index:
    """Labels of another type would all pass for new levels, so they are refused."""
    levels = []
    for at in range(labels.nlevels):
        own, other = labels.get_level_values(at), others.get_level_values(at)
        kinds = {_kind(own), _kind(other)}
        if len(kinds) > 1 and "" not in kinds:
            raise DataError(
                f"{own.name} held {_kind(own)} in the fit, but holds {_kind(other)} in "
                "the new data. "
                "Convert it to the same type."
            )
        levels.append(own.astype(np.int64) if own.dtype == bool else own)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.DatetimeIndex):
        return "dates" if labels.tz is None else "dates with a time zone"
    if labels.dtype.kind in "fiub":
        return "numbers"
    return "text" if labels.inferred_type == "string" else ""


def _no_prediction(rows: Mask, cause: str) -> Note:
    return Note(f"The prediction is NaN in {count_of(int(rows.sum()), 'row')} with {cause}.")
