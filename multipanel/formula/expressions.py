"""Reads the arithmetic inside function calls, and expands ranges of lags."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from multipanel.errors import LimitError, did_you_mean
from multipanel.formula import syntax
from multipanel.formula.spec import Variable
from multipanel.formula.syntax import Call, Chain, Constant, Expression, Items, Name, Unary
from multipanel.formula.tokens import MOST_CHARACTERS, MOST_COLUMNS, MOST_LAGS, Cursor, Token

# From the loosest to the tightest. Unlike in Python, & and | bind looser than comparisons.
_PRECEDENCE = (
    ("|", "or"),
    ("&", "&&", "and"),
    ("==", "!=", "<", "<=", ">", ">=", "%in%", "in"),
    ("+", "-"),
    ("*", "/", "//", "%"),
)
_LEVEL = {operator: level for level, operators in enumerate(_PRECEDENCE) for operator in operators}
_SYNONYMS = {"or": "|", "and": "&", "&&": "&", "%in%": "in"}
_FROM_R = {
    "factor": "C(g) for dummies, or fe(g) to absorb them",
    "as.factor": "C(g) for dummies, or fe(g) to absorb them",
    "c": "a list as [1, 2]",
    "ifelse": "where(condition, a, b)",
    "pmax": "maximum(a, b)",
    "pmin": "minimum(a, b)",
}
_CONSTANTS = {"True": True, "False": False, "None": None}


@dataclass(frozen=True, slots=True)
class _Orders:
    """The stretch of text, up to a closing bracket, that gives the orders of a lag."""

    start: int
    end: int
    orders: tuple[int, ...]


def read_variables(cursor: Cursor, whole_expression: bool = False) -> list[Variable]:
    """Read a column or a call. A range of lags gives one variable per lag, its order written."""
    first, reader = cursor.token, _Reader(cursor)
    expression = reader.expression() if whole_expression else reader.atom()
    if not reader.lags:
        return [Variable(expression, cursor.source(first))]
    count = math.prod(len(lag.orders) for lag in reader.lags)
    if count > MOST_COLUMNS or count * len(cursor.source(first)) > 10 * MOST_CHARACTERS:
        raise LimitError(
            f"The lags in {cursor.source(first)[:60]} expand to {count:,} columns, which is too "
            f"many: a formula may have {MOST_COLUMNS:,}, of short names. Use fewer lags."
        )
    variables = []
    for orders in itertools.product(*(lag.orders for lag in reader.lags)):
        text, at = "", first.start
        for lag, order in zip(reader.lags, orders, strict=True):
            text, at = f"{text}{cursor.text[at : lag.start]}, {order}", lag.end
        text += cursor.text[at : cursor.previous.end]
        variables.append(Variable(_Reader(Cursor(text, cursor.functions)).expression(), text))
    return variables


def read_variable(cursor: Cursor, place: str, whole_expression: bool = True) -> Variable:
    """Read exactly one variable."""
    first = cursor.token
    variables = read_variables(cursor, whole_expression)
    if len(variables) > 1:
        message = f"{place} is one column, so it cannot hold a range of lags. Give a single lag."
        raise cursor.error(message, first, cursor.previous)
    return variables[0]


def parse_condition(text: str, functions: frozenset[str]) -> Variable:
    """A whole text as one expression, as in ``subset="year > 2000 & i != j"``."""
    cursor = Cursor(text, functions)
    condition = read_variable(cursor, "A condition")
    if cursor.token.kind != "end":
        raise cursor.error(f"Expected an operator such as ==, & or |, but found {cursor.found()}.")
    return condition


def read_integer(cursor: Cursor, what: str) -> int:
    sign = -1 if cursor.accept("-") else 1
    token = cursor.token
    if token.kind != "number" or not token.text.isdigit() or len(token.text) > 9:
        raise cursor.error(f"Expected {what} as a whole number, but found {cursor.found()}.")
    return sign * int(cursor.advance().text)


class _Reader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.lags: list[_Orders] = []

    def expression(self, loosest: int = 0) -> Expression:
        cursor = self.cursor
        if self._sees_word("not") and (
            cursor.ahead().kind != "symbol" or cursor.sees("(", steps=1)
        ):
            with cursor.nested():
                cursor.advance()
                result: Expression = Unary("~", self.expression(_LEVEL["=="]))
        else:
            result = self._unary()
        while (level := self._operator_level()) >= loosest:
            operands, operators = [result], []
            while self._operator_level() == level:
                operator = cursor.advance().text
                if operator == "not":
                    operator += f" {cursor.advance().text}"
                operators.append(_SYNONYMS.get(operator, operator))
                operands.append(self.expression(level + 1))
            result = Chain(tuple(operands), tuple(operators))
        return result

    def _operator_level(self) -> int:
        token = self.cursor.token
        if self._sees_word("not") and self._sees_word("in", steps=1):
            return _LEVEL["in"]
        return _LEVEL.get(token.text, -1) if token.kind in ("symbol", "name") else -1

    def _sees_word(self, word: str, steps: int = 0) -> bool:
        token = self.cursor.ahead(steps)
        return token.kind == "name" and token.text == word

    def _unary(self) -> Expression:
        cursor = self.cursor
        if sign := cursor.accept("-", "+", "~"):
            with cursor.nested():
                return Unary(sign.text, self._unary())
        base = self.atom()
        if cursor.accept("**", "^"):
            with cursor.nested():
                return Chain((base, self._unary()), ("**",))
        return base

    def atom(self) -> Expression:
        cursor, token = self.cursor, self.cursor.token
        if cursor.sees_call() or cursor.sees("(", "[", "{"):
            with cursor.nested():
                result = self._call() if token.kind == "name" else self._bracket()
            if cursor.sees(".", "[", "("):
                raise self._not_allowed()
            return result
        if token.kind in ("symbol", "end"):
            raise cursor.error(
                f"Expected a column, a number or a call, but found {cursor.found()}."
            )
        cursor.advance()
        if cursor.sees("["):
            raise self._not_allowed()
        if token.kind == "number":
            is_integer = token.text.isdigit() and len(token.text) < 20
            return Constant(int(token.text) if is_integer else float(token.text))
        if token.kind == "string":
            return Constant(token.text)
        if token.kind == "name" and token.text in _CONSTANTS:
            return Constant(_CONSTANTS[token.text])
        return Name(token.text)

    def _not_allowed(self) -> Exception:
        return self.cursor.error(
            "Attributes, methods and indexing are not allowed in a formula. "
            "Compute the value as a column of the data."
        )

    def _bracket(self) -> Expression:
        cursor = self.cursor
        opener = cursor.advance().text
        closer = {"(": ")", "[": "]", "{": "}"}[opener]
        items = [] if cursor.sees("]") else [self.expression()]
        is_list = opener == "[" or cursor.sees(",")
        while cursor.accept(",") and not cursor.sees(closer):
            items.append(self.expression())
        cursor.expect(closer)
        if is_list:
            return Items(tuple(items))
        return Call("I", (items[0],)) if opener == "{" else items[0]

    def _call(self) -> Expression:
        cursor = self.cursor
        function = cursor.advance()
        self._check_allowed(function)
        cursor.advance()
        if function.text in syntax.SHIFTS:
            return self._shift(function.text)
        arguments: list[Expression] = []
        keywords: dict[str, Expression] = {}
        while not cursor.sees(")"):
            if cursor.sees_keyword() and cursor.token.text not in keywords:
                keyword = cursor.advance().text
                cursor.advance()
                keywords[keyword] = self.expression()
            elif keywords:
                raise cursor.error("Give each argument once, and those with names last.")
            else:
                arguments.append(self.expression())
            if not cursor.sees(")"):
                cursor.expect(",", "Inside a call, write a product as a*b.")
        cursor.advance()
        return self._checked(
            function, Call(function.text, tuple(arguments), tuple(keywords.items()))
        )

    def _checked(self, function: Token, call: Call) -> Expression:
        match call:
            case Call("Q", (Constant(str(name)),), ()):
                return Name(name)
            case Call("I" | "rev", (_,), ()) | Call("slag", (_,) | (_, Name()), ()):
                return call
            case Call("Q" | "I" | "rev" | "slag"):
                usage = {"Q": 'Q("name")', "I": "I(x**2)", "rev": "rev(x)"}.get(
                    call.function, "slag(x) or slag(x, W), where W names the weights"
                )
                message = f"These arguments do not fit {call.function}(). Write {usage}."
                raise self.cursor.error(message, function, self.cursor.previous)
        return call

    def _check_allowed(self, function: Token) -> None:
        name = function.text
        if name in syntax.FUNCTIONS or name in self.cursor.functions:
            return
        if name in syntax.SPECIAL_TERMS:
            message = f"{name}() must be a term of its own, joined to the others by +."
        elif name == "pair":
            message = "pair() is a grouping. Use it inside fe() or re(), as in fe(pair(i, j))."
        elif name in _FROM_R:
            message = f"There is no {name}(). Write {_FROM_R[name]}."
        else:
            known = [*syntax.FUNCTIONS, *syntax.SPECIAL_TERMS, *self.cursor.functions]
            message = (
                f"The function {name}() is not allowed in a formula.{did_you_mean(name, known)} "
                "Compute the value as a column, or pass your own function in context=."
            )
        raise self.cursor.error(message, function)

    def _shift(self, function: str) -> Expression:
        cursor = self.cursor
        operand = self.expression()
        start, orders = cursor.previous.end, (1,)
        has_orders = cursor.accept(",") is not None
        written = self._orders() if has_orders else orders
        closer = cursor.expect(")", f"Write {function}(x), {function}(x, 2) or {function}(x, 1:3).")
        if has_orders or function != "diff":
            self.lags.append(_Orders(start, closer.start, written))
        return Call(function, (operand, Constant(written[0])))

    def _orders(self) -> tuple[int, ...]:
        cursor = self.cursor
        if cursor.sees_keyword() and cursor.token.text == "k":
            cursor.at += 2
        first_token = cursor.token
        first = last = read_integer(cursor, "the order of the lag")
        if cursor.accept(":"):
            last = read_integer(cursor, "the last lag of the range")
        if last < first:
            message = f"A range of lags must rise. Write {last}:{first}."
            raise cursor.error(message, first_token, cursor.previous)
        if last - first >= MOST_LAGS:
            raise LimitError(
                f"The range {first}:{last} has {last - first + 1:,} lags, and the limit is "
                f"{MOST_LAGS:,}. Use a shorter range."
            )
        return tuple(range(first, last + 1))
