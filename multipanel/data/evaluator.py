"""Evaluates the expressions of a formula on all rows of the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data import fitted_rows, operators
from multipanel.data.columns import (
    Labels,
    Numbers,
    as_labels,
    date_error,
    encode,
    looks_numeric,
    text_error,
)
from multipanel.data.operators import Operand, wrap
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, FormulaError, LimitError, MultipanelError, UnsupportedError
from multipanel.formula import Variable, syntax
from multipanel.formula.spatial import weights_name
from multipanel.formula.syntax import Call, Chain, Constant, Expression, Items, Name, Unary
from multipanel.formula.tokens import MOST_COLUMNS, quote
from multipanel.kernels.runtime import check_memory

_CONSTANTS = {
    f"{m}.{name}": getattr(np, name) for m in ("np", "numpy") for name in ("pi", "e", "nan", "inf")
}


@dataclass(frozen=True, eq=False)
class Matrix:
    """Several numeric columns from one call, such as a spline's basis."""

    values: Floats
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical variable, with the contrast and the order of levels that ``C()`` asked for.

    With ``omit``, every level but these has a dummy, whatever the other terms span.
    """

    column: Labels
    contrast: Any = None
    levels: list[Any] | None = None
    omit: list[Any] | None = None


Value: TypeAlias = Numbers | Matrix | Categories
State: TypeAlias = dict[tuple[Call, bool], Any]


@dataclass(frozen=True, eq=False)
class Evaluator:
    """``state`` holds what center(), bs() and the like learnt, so that a prediction replays it.

    They learn from ``rows``, the sample, where that is known. Under a lag they learn from all rows,
    since a lag reaches outside the sample. In a replay, ``context`` holds the fit's constants.
    """

    workspace: Workspace
    context: Mapping[str, Any]
    state: State
    rows: Mask | None = None
    repeats: Floats | None = None
    is_shifted: bool = False
    is_replay: bool = False
    fitted: Mask | None = None

    def variable(self, variable: Variable) -> Value:
        """A variable as numbers, several columns or categories."""
        value = self.raw(variable)
        if isinstance(value, Labels):
            if looks_numeric(value):
                raise text_error(value, variable.text)
            if value.is_time and not value.is_declared:
                raise date_error(variable.text)
            return Categories(value)
        return value if isinstance(value, Categories) else self.numeric(variable, value)

    def numeric(self, variable: Variable, raw: Any) -> Numbers | Matrix:
        return raw if isinstance(raw, Numbers | Matrix) else Numbers(self._column(variable, raw))

    def numbers(self, variable: Variable) -> Floats:
        """A variable that must be one numeric column."""
        return self._column(variable, self.raw(variable))

    def _column(self, variable: Variable, raw: Any) -> Floats:
        values = Operand(raw, variable.text).number()
        return values if np.ndim(values) else np.full(self.workspace.source.n_rows, values)

    def raw(self, variable: Variable) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(variable.expression)
        except MultipanelError:
            raise
        except Exception as error:
            raise FormulaError(
                f"{variable.text} cannot be evaluated: {error}. Check its arguments."
            ) from error

    def _evaluate(self, expression: Expression) -> Any:
        match expression:
            case Constant(value):
                return value
            case Name(name):
                return self._look_up(name)
            case Items(items):
                return [self._evaluate(item) for item in items]
            case Unary("~", operand):
                return wrap(1 - self._operand(operand).truth())
            case Unary(sign, operand):
                inner = self._operand(operand)
                factor = -1 if sign == "-" else 1
                is_integer = isinstance(inner.value, int)
                return factor * inner.value if is_integer else wrap(factor * inner.number())
            case Chain(operands, symbols):
                return wrap(self._chain(operands, symbols))
            case Call():
                return self._call(expression)

    def _operand(self, expression: Expression) -> Operand:
        match expression:
            case Name(name):
                label = quote(name)
            case Constant(value):
                label = repr(value)
            case Call(function):
                label = f"{function}(...)"
            case _:
                label = "An expression"
        return Operand(self._evaluate(expression), label)

    def _look_up(self, name: str) -> Any:
        source = self.workspace.source
        is_constant = self.is_replay and name in self.context and not callable(self.context[name])
        if name in source and not is_constant:
            return self.workspace.column(name)
        if name in self.context:
            value = self.context[name]
            if not self.is_replay and is_column(value, source.n_rows):
                return source.outside_column(value, name)
            is_array = hasattr(value, "__array__") and np.ndim(value) == 1
            return list(value) if is_array or isinstance(value, tuple | set | range) else value
        if name in syntax.CONTRASTS:
            return self._call(Call(name, ()))
        if name not in _CONSTANTS:
            advice = " A name from outside the data must be passed in context=."
            source.require(
                name, " New data need every variable of the model." if self.is_replay else advice
            )
            return self.workspace.column(name)
        return _CONSTANTS[name]

    def _chain(self, expressions: tuple[Expression, ...], symbols: tuple[str, ...]) -> Any:
        operands = map(self._operand, expressions)
        if symbols[0] in "&|":
            join = operators.both if symbols[0] == "&" else operators.either
            return reduce(join, (operand.truth() for operand in operands))
        if symbols[0] not in operators.ARITHMETIC:
            sides = list(operands)
            return reduce(operators.both, map(operators.compare, symbols, sides, sides[1:]))
        total = next(operands).number()
        for symbol, operand in zip(symbols, operands, strict=True):
            right = operand.number()
            result = operators.ARITHMETIC[symbol](total, right)
            # NaN ** 0 and 1 ** NaN are 1.
            total = np.where(np.isnan(total + right), np.nan, result) if symbol == "**" else result
        return total

    def _call(self, call: Call) -> Any:
        name = call.function.removeprefix("np.").removeprefix("numpy.")
        if call.function in syntax.SHIFTS:
            return self._shift(call)
        if call.function == "rev":
            flows = replace(self, rows=None, is_shifted=True)._evaluate(call.arguments[0])
            return _take(flows, self.workspace.reverse_rows())
        if call.function == "slag":
            return self._spatial_lag(call)
        operands = [self._operand(argument) for argument in call.arguments]
        values = [operand.value for operand in operands]
        keywords = {keyword: self._evaluate(value) for keyword, value in call.keywords}
        if callable(self.context.get(call.function)):
            return self._call_context(call.function, values, keywords)
        if name in syntax.OF_FITTED_ROWS and not keywords:
            return self._of_fitted_rows(name, operands)
        if name == "I":
            return values[0]
        if name == "C":
            return _categories(*values, **keywords)
        if name in syntax.CONTRASTS:
            return _contrast(name, values, keywords)
        if name in syntax.STATEFUL | syntax.SUMMARIES and operands:
            return self._learn_and_apply(call, name, operands, keywords)
        if keywords:
            raise TypeError(f"{name}() takes no argument called {next(iter(keywords))!r}")
        if name in syntax.LOGICAL:
            return _logical(name, operands)
        numbers = [operand.number() for operand in operands]
        if name == "exp10":
            return wrap(np.power(10.0, *numbers))
        if name == "round" and len(numbers) in (1, 2):
            return wrap(np.round(numbers[0], int(sum(numbers[1:]))))
        if name not in syntax.ELEMENTWISE:
            raise TypeError(f"{name}() needs a column, or is a function that context= must give")
        # A further argument would be the array that NumPy writes into.
        if len(numbers) != (expected := getattr(getattr(np, name), "nin", 3)):
            raise TypeError(f"{name}() takes {expected} argument(s)")
        return wrap(getattr(np, name)(*numbers))

    def _call_context(self, name: str, values: list[Any], keywords: dict[str, Any]) -> Any:
        result = self.context[name](
            *map(_plain, values), **{k: _plain(v) for k, v in keywords.items()}
        )
        if np.ndim(result) == 2 and len(result) == self.workspace.source.n_rows:
            labels = getattr(result, "columns", range(np.shape(result)[1]))
            return Matrix(np.asarray(result, float), tuple(map(str, labels)))
        if np.ndim(result) == 0:
            return result
        return self.workspace.source.outside_column(
            getattr(result, "array", result), f"{name}(...)"
        )

    def _shift(self, call: Call) -> Any:
        timeline = self.workspace.timeline(f"{call.function}()")
        operand = replace(self, rows=None, is_shifted=True)._operand(call.arguments[0])
        steps = self._evaluate(call.arguments[1])
        rows = timeline.earlier(-steps if call.function == "lead" else steps)
        if call.function != "diff":
            return _take(operand.value, rows)
        if isinstance(operand.value, Matrix):
            values = operand.value.values
            return replace(operand.value, values=values - _take(operand.value, rows).values)
        current = Numbers(operand.number())
        return Numbers(current.values - _take(current, rows).floats())

    def _of_fitted_rows(self, name: str, operands: list[Operand]) -> Numbers:
        if self.is_replay:
            raise UnsupportedError(
                f"{name}() rests on the fitted rows, so it has no value for new data. To predict, "
                "compute it as a column."
            )
        if len(operands) != (name == "period_mean"):
            raise TypeError("write trend() or period_mean(x)")
        if name == "trend":
            return Numbers(fitted_rows.trend(self.workspace, self.fitted))
        values = operands[0].number()
        return Numbers(fitted_rows.period_mean(self.workspace, self.fitted, values, self.repeats))

    def _spatial_lag(self, call: Call) -> Numbers | Matrix:
        placement = self.workspace.placement(weights_name(call))
        operand = replace(self, rows=None, is_shifted=True)._operand(call.arguments[0])
        if isinstance(operand.value, Matrix):
            return replace(operand.value, values=placement.lag(operand.value.values))
        if isinstance(operand.value, Categories):
            raise TypeError("it takes numbers, such as the indicator g == 'a'")
        values = np.broadcast_to(operand.number(), self.workspace.source.n_rows)
        return Numbers(placement.lag(values[:, None])[:, 0])

    def _learn_and_apply(
        self, call: Call, name: str, operands: list[Operand], keywords: dict[str, Any]
    ) -> Any:
        values, options = operands[0].number(), [operand.value for operand in operands[1:]]
        rows = np.isfinite(values) if self.rows is None else np.isfinite(values) & self.rows
        key = (call, self.is_shifted)
        if key not in self.state:
            if not rows.any():
                raise DataError(f"{operands[0].name} has no finite value for {name}() to work on.")
            known = values[rows]
            if self.repeats is not None and self.rows is not None:
                check_memory(
                    32 * self.repeats[rows].sum(),
                    f"{name}() with frequency weights",
                    "Compute it as a column.",
                )
                known = known.repeat(self.repeats[rows].astype(np.int64))
            self.state[key] = _learn(name, known, options, keywords)
        if name in syntax.SUMMARIES:
            return self.state[key]
        result = _transform(name, values[rows], options, keywords, self.state[key])
        spread = np.full((len(values), result.values.shape[1]), np.nan)
        spread[rows] = result.values
        return Matrix(spread, result.labels) if result.labels else Numbers(spread[:, 0])


def is_column(value: Any, n_rows: int) -> bool:
    """Whether a value of the context goes with the rows of the data."""
    is_array = hasattr(value, "__array__") and np.ndim(value) == 1
    return isinstance(value, pd.Series) or (is_array and len(value) == n_rows)


def has_state(variable: Variable) -> bool:
    called = {name.rpartition(".")[2] for name in syntax.functions_in(variable.expression)}
    return bool(called & (syntax.STATEFUL | syntax.SUMMARIES | syntax.OF_FITTED_ROWS))


def _learn(name: str, values: Floats, options: list[Any], keywords: dict[str, Any]) -> Any:
    if name in syntax.SUMMARIES:
        if options or keywords.keys() - {"ddof"}:
            raise TypeError(f"{name}() takes one column")
        return float(getattr(np, name)(values, **keywords))
    sizes = [
        v
        for v in (*options[:1], keywords.get("df"), keywords.get("degree"))
        if isinstance(v, int | float)
    ]
    if name in ("poly", "bs", "cr", "cs", "cc") and max(sizes, default=0) > MOST_COLUMNS:
        raise LimitError(f"{name}() would make more than {MOST_COLUMNS:,} columns. Ask for fewer.")
    state: dict[str, Any] = {}
    _transform(name, values, options, keywords, state)
    return state


def _transform(
    name: str, values: Floats, options: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> Matrix:
    from formulaic.transforms import TRANSFORMS

    result = TRANSFORMS[name](values, *options, **keywords, _state=state)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return Matrix(np.column_stack(list(result.values())), tuple(map(str, result)))
    if np.ndim(result) == 1:
        return Matrix(np.asarray(result)[:, None], ())
    return Matrix(result, tuple(str(k + 1) for k in range(result.shape[1])))


def _categories(
    data: Any, contrasts: Any = None, *, levels: list[Any] | None = None, omit: Any = None
) -> Categories:
    if isinstance(data, Categories):
        data = data.column
    if not isinstance(data, Numbers | Labels):
        raise TypeError("C() takes one column")
    if contrasts is not None and not hasattr(contrasts, "get_coding_matrix"):
        raise TypeError("the second argument of C() is a contrast, such as Treatment('a') or Sum")
    if omit is not None and contrasts is not None:
        raise TypeError("C() takes a contrast or omit=, but not both")
    omitted = omit if isinstance(omit, list | None) else [omit]
    return Categories(as_labels(data), contrasts, None if levels is None else list(levels), omitted)


def _contrast(name: str, values: list[Any], keywords: dict[str, Any]) -> Any:
    from formulaic.transforms import TRANSFORMS

    if name in TRANSFORMS:
        return TRANSFORMS[name](*values, **keywords)
    return getattr(TRANSFORMS["contr"], syntax.CONTRASTS[name])(*values, **keywords)


def _logical(name: str, operands: list[Operand]) -> Any:
    match name, operands:
        case "isin", [column, choices]:
            return wrap(operators.is_in(column, choices))
        case "isnan", [Operand(Labels(codes))]:
            return wrap(codes < 0)
        case "isnan" | "isfinite", [operand]:
            return wrap(getattr(np, name)(operand.number()))
        case "logical_not", [operand]:
            return wrap(1 - operand.truth())
        case "logical_and" | "logical_or", [left, right]:
            join = operators.both if name == "logical_and" else operators.either
            return wrap(join(left.truth(), right.truth()))
        case "where", [condition, Operand(str(yes)), Operand(str(no))]:
            truth = condition.truth()
            return encode(np.where(np.isnan(truth), np.array(None), np.where(truth, yes, no)))
        case "where", [condition, if_true, if_false]:
            truth = condition.truth()
            return wrap(np.where(truth == 0, if_false.number(), truth * if_true.number()))
    raise TypeError(f"{name}() does not take {len(operands)} argument(s)")


def _take(value: Any, rows: Ints) -> Any:
    """The value at other rows; missing where the row is -1."""
    absent = rows < 0
    match value:
        case Numbers(values, missing):
            return Numbers(values[rows], absent if missing is None else absent | missing[rows])
        case Labels(codes):
            return replace(value, codes=np.where(absent, np.int32(-1), codes[rows]))
        case Categories(column):
            return replace(value, column=_take(column, rows))
        case Matrix(values):
            return replace(value, values=np.where(absent[:, None], np.nan, values[rows]))
    raise TypeError("it needs a column")


def _plain(value: Any) -> Any:
    """A private copy for the caller's own function, which may write to it."""
    match value:
        case Numbers():
            return value.floats().copy()
        case Matrix(values):
            return values.copy()
        case Categories(column):
            return _plain(column)
        case Labels(codes, labels):
            return np.asarray(pd.Categorical.from_codes(codes, labels))
    return value
