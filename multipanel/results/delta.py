"""The delta method for expressions of the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import FormulaError, OptionError, did_you_mean
from multipanel.formula import syntax
from multipanel.formula.expressions import read_variable
from multipanel.formula.syntax import Call, Chain, Constant, Expression, Name, Unary
from multipanel.formula.tokens import Cursor
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TTestResult
from multipanel.inference.restrictions import replace_names, t_statistics

NAME = "Delta method"
STEP = 1e-30

_SMOOTH = """
    arccos arccosh arcsin arcsinh arctan arctanh cos cosh exp exp2 expm1 log log10 log1p log2 sin
    sinh sqrt square tan tanh
"""
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SMOOTH.split()},
    "abs": lambda value: value * np.sign(value.real),
    "I": np.positive,
}


def delta_test(
    given: Any, params: Floats, names: Sequence[str], covariance: Covariance
) -> TTestResult:
    """Test g(b) = q for each expression, with the variance ∇g'V∇g."""
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if not isinstance(given, str) or not given.strip():
        raise OptionError("delta() takes an expression such as 'x / (1 - z)', or a list of them.")
    keys = [name.replace("`", "'") for name in names]
    expressions, targets = _read(replace_names(given, names, lambda at: f"`{keys[at]}`"))
    null = given if "=" in given else f"{given} = 0"
    values = dict(zip(keys, params, strict=True))
    used = set().union(*map(_names_in, expressions))
    for name in sorted(used - set(keys)):
        hint = did_you_mean(name, names) or f" The coefficients are {', '.join(names[:12])}."
        raise OptionError(
            f"The expression {given!r} names {name!r}, which is no coefficient.{hint}"
        )
    if not all(map(_names_in, expressions)):
        raise OptionError(f"An expression in {given!r} has no coefficient. Name at least one.")
    for name in sorted(name for name in used if np.isnan(values[name])):
        return TTestResult(NAME, null, reason=f"{name} has no estimate")
    estimated = [key for key in keys if not np.isnan(values[key])]
    scales = np.linalg.norm(covariance.root, axis=1) * np.sqrt(covariance.variance or 1.0)
    steps = dict(zip(estimated, STEP * scales, strict=True))
    effect = np.array([_value(expression, values) for expression in expressions])
    jacobian = np.array([_gradient(expression, values, steps) for expression in expressions])
    if not np.isfinite([*effect, *targets, *jacobian.flat]).all():
        return TTestResult(NAME, null, reason="an expression is undefined at the estimates")
    return replace(t_statistics(effect, targets, jacobian, covariance, null), name=NAME)


def _read(text: str) -> tuple[list[Expression], Floats]:
    """Expressions between commas. A side after ``=`` is the null value, or else is subtracted."""
    cursor, expressions, targets = Cursor(text.replace("==", "=")), [], []
    while True:
        left, target = read_variable(cursor, "An expression").expression, 0.0
        if cursor.accept("="):
            right = read_variable(cursor, "An expression").expression
            if _names_in(right):
                left = Chain((left, right), ("-",))
            else:
                target = _value(right, {})
        expressions.append(left)
        targets.append(target)
        if cursor.token.kind == "end":
            return expressions, np.array(targets)
        cursor.expect(",", "Write a product as a * b.")


def _names_in(expression: Expression) -> set[str]:
    return {node.name for node in syntax.walk(expression) if isinstance(node, Name)}


def _gradient(
    expression: Expression, values: Mapping[str, Any], steps: Mapping[str, float]
) -> list[float]:
    """By a step along the imaginary axis, which subtracts nothing and so loses no digits."""
    used = _names_in(expression)
    return [
        _value(expression, {**values, name: values[name] + 1j * step}).imag / step
        if name in used
        else 0.0
        for name, step in steps.items()
    ]


def _value(expression: Expression, values: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        match expression:
            case Constant(int(number) | float(number)):
                return np.float64(number)
            case Name(name):
                return values[name]
            case Unary("+" | "-" as sign, operand):
                return _OPERATORS[sign](0.0, _value(operand, values))
            case Chain((first, *others), operators) if set(operators) <= set(_OPERATORS):
                total = _value(first, values)
                for operator, operand in zip(operators, others, strict=True):
                    total = _OPERATORS[operator](total, _value(operand, values))
                return total
            case Call(function, (argument,), ()) if function.rpartition(".")[2] in _FUNCTIONS:
                return _FUNCTIONS[function.rpartition(".")[2]](_value(argument, values))
    raise FormulaError(
        "The delta method needs a smooth expression. Use coefficients, numbers, + - * / ** and "
        f"these functions of one argument: {', '.join(sorted(set(_FUNCTIONS) - {'I'}))}."
    )
