"""The flows of a fit's data, and what new values of the regressors alone would do to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.evaluator import Evaluator
from multipanel.data.flows import flow_columns, shared_codes
from multipanel.data.replay import replayed_columns
from multipanel.data.sample import Recipe
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.nonlinear.exponential import LogLink
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.explore.grid import Axis, describe_cell, read_axis, rows_by_cell
from multipanel.explore.identification import check_estimable, check_same_groups, feedback_notes
from multipanel.formula import Variable, syntax
from multipanel.formula.spatial import has_outcome_lag
from multipanel.kernels.runtime import check_memory
from multipanel.results.results import Results

USER = "mp.counterfactual"
# New values that differ by no more than storing them as float32 would are no change.
ROUNDING = 2.0**-23


@dataclass(frozen=True, eq=False)
class Shocks:
    """For the rows of the fit's data in the new data's periods: their cells, flows and Δx'β.

    ``axes`` are the origin, the destination and the rest of the index; the first two share labels.
    """

    axes: list[Axis]
    flows: Floats
    changes: Floats
    notes: list[Note]


def read_shocks(result: Results, new_data: Any) -> Shocks:
    """All rows of the data count, since those that a fit drops are still part of the economy."""
    recipe = result._fit.recipe
    outcome, names = _flow_variable(recipe), flow_columns(recipe.index, USER)
    if result.model._sample.selection is not None:
        raise UnsupportedError(
            f"{USER} keeps zero flows at zero, so it cannot follow a model with select=. Use "
            "family='poisson' without it."
        )
    if isinstance(result._fit.estimate, QuantileEstimate):
        raise UnsupportedError(
            f"{USER} moves all flows by the same slopes, and those of quantile= hold only for the "
            "flows at that quantile. Use family='poisson', or least squares in logs."
        )
    if has_outcome_lag(recipe.spec) or recipe.spec.spatial_errors:
        raise UnsupportedError(
            f"{USER} cannot follow a spatial model, whose flows move each other. Use predict() or "
            "mp.impacts."
        )
    old = result.model._sample.workspace(USER)
    new = Workspace(Source(new_data), recipe.index)
    axes = [read_axis(old.source, name) for name in names]
    first, second, places = shared_codes(axes[0], axes[1], USER)
    axes[:2] = (first, places.rename(names[0])), (second, places.rename(names[1]))
    size = float(np.prod([float(len(labels)) for _, labels in axes]))
    check_memory(8 * size + 100.0 * len(places) ** 2, USER, "Fit fewer places or periods.")
    own, matched = (
        [_recoded(read_axis(new.source, a.name), a) for _, a in axes],
        rows_by_cell(axes, USER),
    )
    rows_by_cell(own, f"{USER}, in the new data,")
    matched = matched[tuple(codes for codes, _ in own)]
    if (matched < 0).any():
        raise DataError(
            f"The new data have the cell {describe_cell(own, int(matched.argmin()))}, which the "
            "fit's data lack, so it has no flow to start from. Remove it, or add it to both."
        )
    flows = Evaluator(old, recipe.context, dict(recipe.state), is_replay=True).numbers(outcome)
    changes, is_given = np.zeros(len(flows)), np.zeros(len(flows), bool)
    check_same_groups(recipe.spec, old.source, new.source, matched, flows[matched] > 0)
    changes[matched] = _index_changes(result, old, new, matched, flows[matched] > 0)
    is_given[matched] = True
    used = _in_same_tables(axes[2:], is_given)
    notes = feedback_notes(recipe.spec)
    if n_kept := int(np.count_nonzero(used & ~is_given)):
        notes.append(Note(f"The new data lack {count_of(n_kept, 'cell')}, whose costs stay."))
    return Shocks(
        [(codes[used], labels) for codes, labels in axes], flows[used], changes[used], notes
    )


def _flow_variable(recipe: Recipe) -> Variable:
    """The outcome in levels."""
    outcome, written = recipe.spec.outcome, recipe.spec.outcome.expression
    if any(effect.slopes for effect in recipe.spec.effects):
        raise UnsupportedError(
            f"{USER} needs slopes that all flows share. Write those of fe() and re() as "
            "interactions, such as x:C(g)."
        )
    if recipe.spec.smooths:
        raise UnsupportedError(f"{USER} cannot take s(). Write a spline, such as bs(x, 4).")
    if isinstance(recipe.family, LogLink):
        return outcome
    if (
        recipe.family is None
        and isinstance(written, syntax.Call)
        and written.function in ("log", "np.log")
    ):
        return Variable(written.arguments[0], outcome.text)
    raise UnsupportedError(
        f"{USER} needs a model of the log of the flows, and this one explains {outcome}. Use "
        "family='poisson', or write the outcome as log(flow)."
    )


def _recoded(axis: Axis, labels: pd.Index) -> Axis:
    codes, own = axis
    found = labels.get_indexer(own)
    if (found < 0).any():
        raise DataError(
            f"The new data have {labels.name}={own.tolist()[found.argmin()]!r}, which the fit's "
            f"data lack; they have labels such as {labels.tolist()[0]!r}. Use the same labels."
        )
    return found[codes].astype(np.int32), labels


def _in_same_tables(axes: list[Axis], is_given: Mask) -> Mask:
    has_rows = np.zeros([len(labels) for _, labels in axes], bool)
    has_rows[tuple(codes[is_given] for codes, _ in axes)] = True
    return np.broadcast_to(has_rows[tuple(codes for codes, _ in axes)], is_given.shape)


def _index_changes(
    result: Results, old: Workspace, new: Workspace, matched: Ints, matters: Mask
) -> Floats:
    """Δx'β for each row of the new data. A flow of zero stays zero, so it does not matter."""
    recipe, total = result._fit.recipe, np.zeros(len(matched))
    names = [*recipe.design.names, "the offset"]
    params = [*result.params.reindex(recipe.design.names), 1.0]
    columns = zip(replayed_columns(recipe, old), replayed_columns(recipe, new), strict=True)
    changes = {}
    for k, (whole, after) in enumerate(columns):
        name, coefficient, before = names[k], params[k], whole[matched]
        rounding = ROUNDING if np.isnan(coefficient) else 0.0
        differs = matters & ~np.isclose(after, before, rounding, 0.0, equal_nan=True)
        if not differs.any():
            continue
        if (unknown := differs & ~(np.isfinite(after) & np.isfinite(before))).any():
            raise DataError(
                f"The change in {name} is unknown in {count_of(int(unknown.sum()), 'row')} of the "
                f"new data, the first at position {unknown.argmax()}: it is missing, infinite or a "
                "new category, there or in the fit's data. Fill it in; lags need earlier periods."
            )
        if np.isnan(coefficient):
            raise IdentificationError(
                f"The new data change {name}, which has no estimate. Leave it as it was, or fit a "
                "model whose effects do not absorb it."
            )
        change = np.subtract(after, before, out=np.zeros(len(total)), where=differs)
        total += coefficient * change
        if k < len(recipe.design.names):
            changes[k] = change
    check_estimable(result, changes, USER)
    return total
