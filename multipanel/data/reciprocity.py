"""What ``rev()`` asks of a sample: reverse flows that exist, and differ from the flows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Ints
from multipanel.data.columns import Numbers
from multipanel.data.design import Values
from multipanel.data.evaluator import Categories, Value
from multipanel.data.flows import flow_columns
from multipanel.data.mask import RowMask
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, IdentificationError, Note
from multipanel.formula import Grouping, ModelSpec, Product, Variable, syntax

SELF_FLOW, NO_REVERSE = "self flow, which is its own reverse", "no reverse flow"
# Flows that agree to this share of the largest are equal but for rounding.
ROUNDING = 1e-12


def uses_reverse(spec: ModelSpec) -> bool:
    return any("rev" in syntax.functions_in(v.expression) for v in spec.variables())


def reverses_outcome(spec: ModelSpec, variable: Variable) -> bool:
    """Whether a variable is built from the outcome of the reverse flow, in any period."""
    calls = (node for node in syntax.walk(variable.expression) if isinstance(node, syntax.Call))
    inside = {name for call in calls if call.function == "rev" for name in _names(call)}
    return bool(inside) and _names(spec.outcome.expression) <= inside


def is_reciprocal(spec: ModelSpec, product: Product) -> bool:
    """Whether a term holds the reverse flow's outcome of the same period."""
    return any(
        reverses_outcome(spec, variable)
        and not syntax.functions_in(variable.expression) & {"lag", "lead"}
        for variable in product.variables
    )


def screen_flows(spec: ModelSpec, workspace: Workspace, mask: RowMask) -> None:
    """Drop the self flows and, unless only lags are reversed, the rows without a reverse."""
    if not uses_reverse(spec):
        return
    rows, names = workspace.reverse_rows(), flow_columns(workspace.index, "rev()")
    for name in names:
        mask.drop(workspace.key(Grouping((name,))).missing, f"missing {name}")
    is_self = rows == np.arange(len(rows))
    if np.all(is_self | (rows < 0)):
        raise DataError(
            f"rev() swaps {names[0]} and {names[1]}, but no row has its reverse flow in the data. "
            "Include both directions, spell the labels of those two columns alike, and name them "
            "first in index=."
        )
    mask.drop(is_self, SELF_FLOW, is_fault=False)
    instruments = {block.variable for block in spec.lag_instruments}
    called = (syntax.functions_in(v.expression) for v in spec.variables() if v not in instruments)
    if any("rev" in functions and not functions & syntax.SHIFTS for functions in called):
        mask.drop(rows < 0, NO_REVERSE)


def check_reciprocity(
    spec: ModelSpec, values: Values, workspace: Workspace, mask: RowMask
) -> list[Note]:
    """Refuse what symmetry leaves unidentified, and say what it makes useless or biased."""
    if not any(reverses_outcome(spec, variable) for variable in values):
        return []
    reverse = workspace.reverse_rows()
    rows = np.flatnonzero(reverse >= 0 if mask.keep is None else mask.keep & (reverse >= 0))
    for sign, word in ((1, "symmetric"), (-1, "antisymmetric")):
        if _mirrors(values[spec.outcome], rows, reverse[rows], sign):
            raise IdentificationError(
                f"{spec.outcome} is {word}: each flow equals {'minus ' * (sign < 0)}its reverse, "
                "so rev() of it would explain the outcome by itself. Use an outcome that has a "
                "direction, or remove that term."
            )
    notes = list(_bias_notes(spec))
    if any(is_reciprocal(spec, p) for block in spec.instrumented for p in block.endogenous):
        listed = dict.fromkeys(p for block in spec.instrumented for p in block.instruments)
        symmetric = [
            product.name
            for product in listed
            if all(_mirrors(values[v], rows, reverse[rows]) for v in product.variables)
        ]
        text = (
            f"Symmetric instruments ({', '.join(symmetric)}) are the same in both directions, so "
            "they identify nothing about the reverse flow."
        )
        if len(symmetric) == len(listed) and not spec.lag_instruments:
            raise IdentificationError(
                f"The model is under-identified. {text} Use rev() of a regressor that differs "
                "by direction."
            )
        notes += [Note(text)] * bool(symmetric)
    return notes


def _bias_notes(spec: ModelSpec) -> Iterator[Note]:
    """Beside gmm(), the reverse flow is instrumented by its lags."""
    endogenous = {product for block in spec.instrumented for product in block.endogenous}
    for product in () if spec.lag_instruments else spec.regressors:
        if product not in endogenous and is_reciprocal(spec, product):
            yield Note(
                f"{product} is determined together with the outcome, so taking it as exogenous, as "
                f"least squares does, biases the estimates. Instrument it: [{product} ~ rev(x)]."
            )


def _names(expression: syntax.Expression) -> set[str]:
    return {node.name for node in syntax.walk(expression) if isinstance(node, syntax.Name)}


def _mirrors(value: Value, rows: Ints, reverses: Ints, sign: int = 1) -> bool:
    """Whether the value at the rows is ``sign`` times that at their reverses, where both exist."""
    if isinstance(value, Categories):
        values = np.where(value.column.codes < 0, np.nan, value.column.codes)
    else:
        values = value.floats() if isinstance(value, Numbers) else value.values
    with np.errstate(invalid="ignore"):
        own = values[rows]
        gaps = np.abs(own - sign * values[reverses])
    known = np.isfinite(gaps)
    return bool(known.any() and gaps[known].max() <= ROUNDING * np.abs(own[known]).max())
