"""Reads ordinary regressors: sums, interactions and crossings of variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from multipanel.errors import LimitError
from multipanel.formula import syntax
from multipanel.formula.expressions import read_integer, read_variables
from multipanel.formula.spec import Product, Special, Variable
from multipanel.formula.tokens import MOST_COLUMNS, Cursor, Token

ONE = Product(())
SpecialReader = Callable[[Cursor], list[Special]]


@dataclass
class Sum:
    """``intercept`` is None unless the text says ``1``, ``0`` or ``- 1``."""

    products: dict[Product, None] = field(default_factory=dict)
    intercept: bool | None = None
    specials: list[Special] = field(default_factory=list)
    subtracted: set[Product] = field(default_factory=set)

    def by_degree(self) -> tuple[Product, ...]:
        return tuple(sorted(self.products, key=lambda product: len(product.variables)))

    def with_one(self) -> list[Product]:
        return [ONE, *self.products] if self.intercept else [*self.products]


def read_sum(cursor: Cursor, read_special: SpecialReader | None = None) -> Sum:
    """Read terms joined by + and -. Special terms are allowed only given their reader."""
    total = Sum()
    sign = cursor.accept("+", "-")
    while True:
        first, subtract = cursor.token, sign is not None and sign.text == "-"
        if read_special and (cursor.sees_call(*syntax.SPECIAL_TERMS) or cursor.sees("[")):
            total.specials += read_special(cursor)
            if subtract or cursor.sees(":", "*", "/", "**", "^", "%in%"):
                raise _misplaced(cursor, first)
        else:
            _add(total, _read_crossing(cursor), subtract)
        if not (sign := cursor.accept("+", "-")):
            return total
        if cursor.sees("-") and sign.text == "+":
            sign = cursor.advance()


def _add(total: Sum, part: Sum, subtract: bool) -> None:
    if part.intercept is not None:
        total.intercept = part.intercept != subtract
    if subtract:
        total.subtracted.update(part.products)
        for product in part.products:
            total.products.pop(product, None)
    else:
        total.products |= part.products
    _check_size(len(total.products))


def _read_crossing(cursor: Cursor) -> Sum:
    result = _read_interaction(cursor)
    while operator := cursor.accept("*", "/", "%in%"):
        right = _read_interaction(cursor)
        _check_operands(cursor, operator, result, right)
        outer, inner = (right, result) if operator.text == "%in%" else (result, right)
        if operator.text == "*":
            terms = [
                *outer.products,
                *inner.products,
                *_multiply(outer.with_one(), inner.with_one()),
            ]
        else:
            whole = Product(tuple(dict.fromkeys(v for p in outer.products for v in p.variables)))
            terms = [*outer.products, *_multiply([whole], inner.products)]
        result = _sum_of(terms)
    return result


def _read_interaction(cursor: Cursor) -> Sum:
    result = _read_power(cursor)
    while operator := cursor.accept(":"):
        right = _read_power(cursor)
        _check_operands(cursor, operator, result, right)
        result = _sum_of(_multiply(result.with_one(), right.with_one()))
    return result


def _read_power(cursor: Cursor) -> Sum:
    first = cursor.token
    base = _read_atom(cursor)
    typed = cursor.source(first)
    if not (operator := cursor.accept("**", "^")):
        return base
    if cursor.token.kind != "number":
        other = cursor.token.text if cursor.token.kind == "name" else "z"
        raise cursor.error(
            f"'{operator.text}' does not combine columns. Write {typed}:{other} for their "
            f"interaction, fe({typed}:{other}) for their effects, or I({typed}**{other}) "
            "for a power.",
            operator,
        )
    if len(base.products) < 2 or first.text != "(":
        power = cursor.token.text
        raise cursor.error(
            f"Outside a call, '{operator.text}' crosses terms and is not a power. "
            f"Write I({typed}**{power}).",
            first,
            cursor.token,
        )
    order = read_integer(cursor, "the order of the interactions")
    if order < 1:
        raise cursor.error("The order of the interactions must be 1 or more.", cursor.previous)
    result = _sum_of(base.products)
    for _ in range(min(order, len(base.products)) - 1):
        result = _sum_of([*result.products, *_multiply(result.products, base.products)])
    return result


def _read_atom(cursor: Cursor) -> Sum:
    token = cursor.token
    if cursor.sees("("):
        with cursor.nested():
            cursor.advance()
            inner = read_sum(cursor)
        if cursor.sees("|", "||"):
            raise _lme4_term(cursor, token)
        cursor.expect(")", "Join terms with '+'.")
        return inner
    if token.kind == "number":
        if token.text not in ("0", "1"):
            raise cursor.error(
                "A number in a formula is 1 for an intercept or 0 for none. For arithmetic, write "
                "I(2 * x); for a column whose name starts with a digit, use backticks."
            )
        return Sum(intercept=cursor.advance().text == "1")
    if cursor.sees_call(*syntax.SPECIAL_TERMS) or cursor.sees("["):
        raise _misplaced(cursor, token)
    if token.kind == "name" and not cursor.sees_call():
        cursor.advance()
        return _sum_of([Product((column_variable(token),))])
    if token.kind in ("name", "quoted") or cursor.sees("{"):
        return _sum_of(Product((variable,)) for variable in read_variables(cursor))
    if token.kind == "string":
        raise cursor.error(f"Quote a column's name with backticks: `{token.text}`.")
    if cursor.sees("."):
        raise cursor.error("'.' does not stand for the other columns. Name each regressor.")
    raise cursor.error(
        f"Expected a term, but found {cursor.found()}. Add one, or remove the sign before."
    )


def column_variable(token: Token) -> Variable:
    return Variable(syntax.Name(token.text), token.text)


def _multiply(left: Iterable[Product], right: Iterable[Product]) -> list[Product]:
    lefts, rights = list(left), list(right)
    _check_size(len(lefts) * len(rights) // 8)
    return [Product(tuple(dict.fromkeys(a.variables + b.variables))) for a in lefts for b in rights]


def _sum_of(products: Iterable[Product]) -> Sum:
    unique = dict.fromkeys(product for product in products if product.variables)
    _check_size(len(unique))
    return Sum(unique)


def _check_size(count: int) -> None:
    if count > MOST_COLUMNS:
        raise LimitError(
            f"The formula expands to more than {MOST_COLUMNS:,} columns. "
            "Use fewer interactions, or absorb dummies with fe()."
        )


def _check_operands(cursor: Cursor, operator: Token, left: Sum, right: Sum) -> None:
    if not left.products or not right.products:
        message = f"'{operator.text}' needs a term on each side. For arithmetic, write I(...)."
        raise cursor.error(message, operator)


def _misplaced(cursor: Cursor, first: Token) -> Exception:
    term = "[x ~ z]" if first.text == "[" else f"{first.text}()"
    advice = (
        f" For slopes by group, write {first.text}(0 + x | g)." if term in ("fe()", "re()") else ""
    )
    return cursor.error(
        f"{term} must be a term of its own, joined to the others by +.{advice}", first
    )


def _lme4_term(cursor: Cursor, opener: Token) -> Exception:
    bar, depth = cursor.token, 1
    while depth:
        depth += cursor.sees("(") - cursor.sees(")")
        cursor.advance()
    native = f"re{cursor.source(opener)}"
    if cursor.text[opener.end : bar.start].strip() == "1":
        native = f"re({cursor.text[bar.end : cursor.previous.start].strip()})"
    return cursor.error(f"Write a random effect as {native}.", opener, cursor.previous)
