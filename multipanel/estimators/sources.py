"""The columns of the data from which a model's variables are built."""

from __future__ import annotations

from collections.abc import Iterable

from multipanel.data.design import DesignColumn
from multipanel.formula import ModelSpec, Variable, syntax
from multipanel.formula.readings import outcome_readings, readings


def names_in(variable: Variable) -> set[str]:
    return {node.name for node in syntax.walk(variable.expression) if isinstance(node, syntax.Name)}


def sources(variables: Iterable[Variable]) -> set[str]:
    """A transformation of a column brings no new information, but a lag of it does."""
    found = set()
    for variable in variables:
        is_of_other_rows = syntax.functions_in(variable.expression) & syntax.PANEL
        found |= {variable.name} if is_of_other_rows else names_in(variable)
    return found


def column_sources(column: DesignColumn) -> set[str]:
    return sources(piece.variable for piece, _ in column.parts)


def endogenous_variables(spec: ModelSpec) -> list[Variable]:
    """Those alone on the left of the brackets. Of a product, either factor may be exogenous."""
    products = (product for block in spec.instrumented for product in block.endogenous)
    return [product.variables[0] for product in products if len(product.variables) == 1]


def lags_of(source: Variable, variable: Variable) -> list[int]:
    """How much earlier than the source a variable reads all its columns, for the same flow."""
    nearest = min((reading.lag for reading in readings(source.expression)), default=0)
    places = {(reading.column, reading.across) for reading in readings(source.expression)}
    found = outcome_readings(source, variable)
    return [one.lag - nearest for one in found if (one.column, one.across) in places]
