"""Finds a model's spatial terms, and lays their weights over rows of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Ints
from multipanel.data.evaluator import Categories, Evaluator, Matrix
from multipanel.data.links import Links
from multipanel.data.sample import Recipe
from multipanel.data.workspace import Workspace
from multipanel.errors import UnsupportedError
from multipanel.estimators.spatial.operators import Operator
from multipanel.formula import ModelSpec, Variable
from multipanel.formula.spatial import is_simultaneous, peel, weights_name
from multipanel.formula.spec import SpatialErrors
from multipanel.formula.syntax import Call


@dataclass(frozen=True, eq=False)
class Parameter:
    """A spatial coefficient. ``column`` is a lag's place in the design, and None for an error."""

    name: str
    operator: Operator
    column: int | None = None


def outcome_lags(recipe: Recipe, is_fitting: bool = False) -> dict[int, Variable]:
    """The regressors that are lags of the outcome, by place. Other uses of one are refused.

    Inside ``[x ~ z]`` those can be fitted, though the model then has no reduced form.
    """
    brackets = recipe.instruments if is_fitting else None
    spec, found = recipe.spec, {}
    for at, column in enumerate(recipe.design.columns):
        for piece, _ in column.parts:
            if is_simultaneous(spec.outcome, piece.variable):
                is_plain = peel(piece.variable.expression)[1] == spec.outcome.expression
                if is_plain and len(column.parts) == 1:
                    found[at] = piece.variable
                elif brackets is None or at < brackets.n_exogenous:
                    raise not_linear(column.name, spec)
    return found


def not_linear(name: str, spec: ModelSpec) -> UnsupportedError:
    return UnsupportedError(
        f"{name} holds the neighbours' outcome, but is no plain spatial lag of it. Write "
        f"slag({spec.outcome}) as a term of its own; spatial_by= lets its coefficient vary. Any "
        "other function of it can be fitted inside [x ~ z], but without impacts or predictions."
    )


def chain_of(calls: Sequence[Call], recipe: Recipe, workspace: Workspace, rows: Ints) -> Operator:
    """The lags that the evaluator took, as an operator among the rows."""
    evaluator = Evaluator(workspace, recipe.context, dict(recipe.state), is_shifted=True)

    def links(call: Call) -> Links:
        value = evaluator.variable(Variable(call.arguments[0], "The argument of slag()"))
        assert not isinstance(value, Categories)
        values = value.values.sum(axis=1) if isinstance(value, Matrix) else value.floats()
        return workspace.placement(weights_name(call)).on_rows(rows, np.isfinite(values))

    return Operator(tuple(map(links, calls)))


def among(names: Sequence[str | None], workspace: Workspace, rows: Ints) -> Operator:
    """The product of some weights, scaled over the rows themselves."""
    return Operator(tuple(workspace.placement(name).on_rows(rows) for name in names))


def error_names(errors: Sequence[SpatialErrors]) -> list[str]:
    return ["serr"] if len(errors) == 1 else [f"serr({term.weights or ''})" for term in errors]


def is_moving_average(errors: Sequence[SpatialErrors]) -> bool:
    if len(kinds := {term.kind for term in errors}) > 1:
        raise UnsupportedError("The serr() terms of a model must be of one kind, 'ar' or 'ma'.")
    return kinds == {"ma"}
