"""Reads a whole formula."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from multipanel.errors import FormulaError, MultipanelError
from multipanel.formula import spec
from multipanel.formula.algebra import column_variable, read_sum
from multipanel.formula.expressions import read_variable
from multipanel.formula.from_r.spelling import native_spelling
from multipanel.formula.spec import ModelSpec, Product, Special, Variable
from multipanel.formula.specials import read_special
from multipanel.formula.tokens import Cursor

Kind = TypeVar("Kind")


def parse(formula: str, *, context: Mapping[str, object] | None = None) -> ModelSpec:
    """Read a formula into a frozen ``ModelSpec``, without looking at data.

    Only the listed functions, and those in ``context``, may be called.

    >>> print(parse("y~x*z + lag(x, 1:2) + re(a/b)"))
    y ~ x + z + lag(x, 1) + lag(x, 2) + x:z + re(a) + re(a:b)
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula is a string such as 'y ~ x + fe(i)', but got a {type(formula).__name__}. "
            "The formula comes first, and the data second."
        )
    functions = frozenset(k for k, v in (context or {}).items() if callable(v))
    try:
        return _parse(formula, functions)
    except FormulaError as error:
        if advice := _advice_for_r(formula):
            raise FormulaError(f"{advice} {error}") from None
        raise


def _advice_for_r(text: str) -> str:
    package, formulas = native_spelling(text) or ("", [])
    try:
        for formula in formulas:
            _parse(formula, frozenset())
    except MultipanelError:
        return ""
    if not formulas:
        return ""
    native = repr(formulas[0] if len(formulas) == 1 else formulas)
    functions = "feols, fepois or feglm" if package == "fixest" else "lmer or glmer"
    return (
        f"This reads as a formula of {package}. Write {native}, or pass it as it is to "
        f"{functions} of multipanel.r."
    )


@lru_cache(maxsize=256)
def _parse(text: str, functions: frozenset[str]) -> ModelSpec:
    cursor = Cursor(text, functions)
    outcome = _read_outcome(cursor)
    first = cursor.token
    right = read_sum(cursor, read_special)
    if cursor.token.kind != "end":
        raise _unexpected(cursor)
    instrumented = _of_kind(right.specials, spec.Instrumented)
    endogenous = {product for block in instrumented for product in block.endogenous}
    if Product((outcome,)) in (*right.products, *endogenous):
        message = f"The outcome {outcome} is also a regressor. Remove it, or write lag({outcome})."
        raise cursor.error(message, first, cursor.previous)
    if twice := [product for product in right.products if product in endogenous]:
        message = f"{twice[0]} is both exogenous and endogenous. Write it only inside [... ~ ...]."
        raise cursor.error(message, first, cursor.previous)
    model = ModelSpec(
        outcome=outcome,
        intercept=right.intercept is not False,
        regressors=right.by_degree(),
        instrumented=instrumented,
        lag_instruments=_of_kind(right.specials, spec.LagInstruments),
        smooths=_of_kind(right.specials, spec.Smooth),
        offsets=_of_kind(right.specials, spec.Offset),
        effects=_of_kind(right.specials, spec.Effect),
        common_factors=_of_kind(right.specials, spec.CommonFactors),
        spatial_errors=_of_kind(right.specials, spec.SpatialErrors),
    )
    return replace(model, zero_means=tuple(p for p in model.implied_means if p in right.subtracted))


def _of_kind(terms: Iterable[Special], kind: type[Kind]) -> tuple[Kind, ...]:
    return tuple(dict.fromkeys(term for term in terms if isinstance(term, kind)))


def _read_outcome(cursor: Cursor) -> Variable:
    has_tilde = any(token.kind == "symbol" and token.text == "~" for token in cursor.tokens)
    if not has_tilde or not (cursor.token.kind in ("name", "quoted") or cursor.sees("{")):
        raise cursor.error("A formula starts with the outcome and '~', as in 'y ~ x + fe(i)'.")
    if cursor.token.kind == "name" and not cursor.sees_call():
        outcome = column_variable(cursor.advance())
    else:
        outcome = read_variable(cursor, "The outcome", whole_expression=False)
    cursor.expect(
        "~",
        "A model has one outcome: write I(a - b) for arithmetic, backticks around a name with "
        "spaces, or a list of formulas for several outcomes.",
    )
    return outcome


def _unexpected(cursor: Cursor) -> FormulaError:
    if cursor.sees("|"):
        parts = cursor.text[cursor.token.end :].split("|")[0].replace("^", ":").split("+")
        native = " + ".join(f"fe({part.strip()})" for part in parts)
        if "~" in native or "[" in native or "fe()" in native:
            native = "fe(i) + fe(i:t)"
        return cursor.error(
            f"Effects and instruments are terms, not parts after '|'. Write + {native} for "
            "fixed effects, and + [x ~ z] for instruments."
        )
    if cursor.sees("~"):
        return cursor.error("A formula has one '~'. Write instruments in brackets: [x ~ z].")
    if cursor.token.kind == "symbol" and not cursor.sees("(", "[", "{"):
        return cursor.error(f"{cursor.found()} cannot join terms. Put arithmetic inside I(...).")
    return cursor.error(
        f"Expected '+' before {cursor.found()}. If a column's name has spaces or signs, "
        "put it in backticks."
    )
