"""Which terms of a formula are spatial lags, and which of those hold the outcome."""

from __future__ import annotations

from dataclasses import replace

from multipanel.formula.readings import columns_in, outcome_readings, readings
from multipanel.formula.spec import ModelSpec, Variable
from multipanel.formula.syntax import Call, Expression, Name


def weights_name(call: Call) -> str | None:
    """That of ``slag(x, W)``."""
    last = call.arguments[-1]
    return last.name if len(call.arguments) > 1 and isinstance(last, Name) else None


def weights_names(spec: ModelSpec) -> set[str | None]:
    """Those of all the model's spatial terms."""
    return {term.weights for term in spec.spatial_errors} | {
        others[0].name if others and isinstance(others[0], Name) else None
        for variable in spec.variables()
        for reading in readings(variable.expression)
        for function, others in reading.across
        if function == "slag"
    }


def peel(expression: Expression) -> tuple[list[Call], Expression]:
    """The slag() calls around an expression, outermost first, and what they hold."""
    calls = []
    while isinstance(expression, Call) and expression.function == "slag":
        calls.append(expression)
        expression = expression.arguments[0]
    return calls, expression


def is_simultaneous(outcome: Variable, variable: Variable) -> bool:
    """Whether it holds the neighbours' outcome of the same period, or of a later one."""
    own = list(readings(outcome.expression))
    return any(
        any(function == "slag" for function, _ in reading.across)
        and reading.lag <= max(r.lag for r in own)
        for reading in outcome_readings(outcome, variable)
    )


def has_outcome_lag(spec: ModelSpec, with_instrumented: bool = True) -> bool:
    """Without ``with_instrumented``, what stands on the left of ``[x ~ z]`` does not count."""
    if not with_instrumented:
        endogenous = {product for block in spec.instrumented for product in block.endogenous}
        spec = replace(
            spec,
            regressors=tuple(p for p in spec.regressors if p not in endogenous),
            instrumented=tuple(replace(block, endogenous=()) for block in spec.instrumented),
        )
    _, *others = replace(spec, lag_instruments=()).variables()
    return any(is_simultaneous(spec.outcome, variable) for variable in others)


def lags_of_outcome_parts(spec: ModelSpec) -> list[Variable]:
    """The spatial lags that read some of the outcome's columns only, as of y in ``log(y / n)``."""
    own = columns_in(spec.outcome.expression)
    return [
        variable
        for variable in dict.fromkeys(v for product in spec.regressors for v in product.variables)
        if not outcome_readings(spec.outcome, variable)
        and any(
            r.column in own and r.lag <= 0 and any(function == "slag" for function, _ in r.across)
            for r in readings(variable.expression)
        )
    ]
