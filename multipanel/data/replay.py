"""A recipe's columns on all rows of some data, with the transformations that it has learnt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.build import sum_offsets
from multipanel.data.columns import Numbers, as_labels
from multipanel.data.design import Design
from multipanel.data.evaluator import Categories, Evaluator, Value
from multipanel.data.sample import Recipe
from multipanel.data.workspace import Workspace
from multipanel.formula import Variable


def replayed_columns(recipe: Recipe, workspace: Workspace) -> Iterator[Floats]:
    """Each regressor on all rows of some data, and then the offset."""
    evaluator = Evaluator(workspace, recipe.context, dict(recipe.state), is_replay=True)
    values, n_rows = replayed_values(recipe, [recipe.design], evaluator), workspace.source.n_rows
    yield from recipe.design.build(values, n_rows)
    offset = sum_offsets(recipe.spec, values)
    yield np.zeros(n_rows) if offset is None else offset


def replayed_values(
    recipe: Recipe, designs: list[Design], evaluator: Evaluator
) -> dict[Variable, Value]:
    values: dict[Variable, Value] = {
        offset.variable: Numbers(evaluator.numbers(offset.variable))
        for offset in recipe.spec.offsets
    }
    for piece in (piece for design in designs for piece in design.pieces):
        if piece.variable not in values:
            raw = evaluator.raw(piece.variable)
            if piece.levels is None:
                values[piece.variable] = evaluator.numeric(piece.variable, raw)
            else:
                values[piece.variable] = (
                    raw if isinstance(raw, Categories) else Categories(as_labels(raw))
                )
    return values
