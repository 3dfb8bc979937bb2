"""The columns of the data from which a model's variables are built."""

from __future__ import annotations

from collections.abc import Iterable

from multipanel.data.design import DesignColumn
from multipanel.formula import Variable, syntax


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
