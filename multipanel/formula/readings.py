"""Where an expression reads its columns: in which period, and of which flow or neighbour."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from multipanel.formula import syntax
from multipanel.formula.spec import Variable
from multipanel.formula.syntax import Call, Chain, Constant, Expression, Items, Name, Unary

Across = tuple[tuple[str, tuple[Expression, ...]], ...]
"""The rev() and slag() calls around a column, outermost first, with their further arguments."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One mention of a column. ``lag`` is the nearest period that it reads; a lead is negative."""

    column: str
    lag: int = 0
    is_shifted: bool = False
    across: Across = ()


def readings(expression: Expression) -> Iterator[Reading]:
    match expression:
        case Name(name):
            yield Reading(name)
        case Call("lag" | "lead" | "diff" as function, (operand, Constant(int(order)))):
            step = {"lag": order, "lead": -order, "diff": min(order, 0)}[function]
            for reading in readings(operand):
                yield replace(reading, lag=reading.lag + step, is_shifted=True)
        case Call("rev" | "slag" as function, (operand, *others)):
            for reading in readings(operand):
                yield replace(reading, across=((function, tuple(others)), *reading.across))
        case Call(_, children) | Items(children) | Chain(children):
            for child in children:
                yield from readings(child)
        case Unary(_, operand):
            yield from readings(operand)


def columns_in(expression: Expression) -> set[str]:
    return {reading.column for reading in readings(expression)}


def outcome_readings(outcome: Variable, variable: Variable) -> list[Reading]:
    """Those of the outcome's columns, if the variable reads them all, as ``log(lag(y))`` does."""
    own = columns_in(outcome.expression)
    found = [reading for reading in readings(variable.expression) if reading.column in own]
    return found if own == {reading.column for reading in found} else []


def unshifted(expression: Expression) -> Expression:
    """Without any lag(), lead() or diff()."""
    match expression:
        case Call(function, arguments) if function in syntax.SHIFTS:
            return unshifted(arguments[0])
        case Call(_, arguments):
            return replace(expression, arguments=tuple(map(unshifted, arguments)))
        case Chain(operands):
            return replace(expression, operands=tuple(map(unshifted, operands)))
        case Unary(_, operand):
            return replace(expression, operand=unshifted(operand))
    return expression
