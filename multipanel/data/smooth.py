"""The columns of ``s()``."""

from __future__ import annotations

from dataclasses import dataclass

from multipanel.arrays import Floats
from multipanel.data.columns import Numbers
from multipanel.data.design import Design, DesignColumn, Piece, Values
from multipanel.data.evaluator import Categories
from multipanel.errors import DataError, FormulaError, UnsupportedError
from multipanel.formula import ModelSpec
from multipanel.formula.spec import Smooth


@dataclass(frozen=True, eq=False)
class SmoothRecipe:
    """``design`` has a column for each variable, and ``precision`` their relative rounding."""

    design: Design
    precision: Floats


def plan_smooth(spec: ModelSpec, values: Values) -> Design | None:
    if not spec.smooths:
        return None
    variables = tuple(dict.fromkeys(v for term in spec.smooths for v in term.variables))
    if len(spec.smooths) > 1:
        raise UnsupportedError(
            f"A model takes one s() term. Write {Smooth(variables)} for one function of all the "
            f"variables, or a spline such as bs({variables[-1]}, 5) for an additive part."
        )
    for variable in variables:
        if variable == spec.outcome:
            raise FormulaError(
                f"The outcome {variable} is also in s(). Remove it, or write lag({variable})."
            )
        if isinstance(values[variable], Categories):
            raise DataError(
                f"{variable} is categorical, and s() needs a continuous variable. Write it as a "
                "linear term or in fe(), or fit each category with by=."
            )
        if not isinstance(values[variable], Numbers):
            raise FormulaError(
                f"{variable} has several columns, and each variable of s() must be one. Put the "
                "plain variable in s()."
            )
    return Design(tuple(DesignColumn(((Piece(v, (v.name,)), 0),)) for v in variables))
