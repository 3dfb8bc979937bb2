"""Reads the special terms: fe(), re(), [x ~ z], gmm(), serr(), cce(), ife(), s(), offset()."""

from __future__ import annotations

from typing import Literal

from multipanel.formula.algebra import Sum, read_sum
from multipanel.formula.expressions import read_integer, read_variable, read_variables
from multipanel.formula.groupings import read_column, read_grouping
from multipanel.formula.spec import (
    CommonFactors,
    Effect,
    Grouping,
    Instrumented,
    LagInstruments,
    Offset,
    Product,
    Smooth,
    SpatialErrors,
    Special,
)
from multipanel.formula.tokens import Cursor, Token


def read_special(cursor: Cursor) -> list[Special]:
    """Read one special term; ``re(a/b)`` gives several."""
    opener = cursor.advance()
    if opener.kind == "symbol":
        return [_read_instrumented(cursor)]
    cursor.advance()
    terms: list[Special]
    match opener.text:
        case "fe" | "re":
            terms = [*_read_effects(cursor, opener)]
        case "gmm":
            terms = [_read_lag_instruments(cursor)]
        case "serr":
            terms = [_read_spatial_errors(cursor)]
        case "cce" | "ife":
            terms = [_read_common_factors(cursor, "cce" if opener.text == "cce" else "ife")]
        case "s":
            variables = read_variables(cursor, whole_expression=True)
            while cursor.accept(","):
                variables += read_variables(cursor, whole_expression=True)
            terms = [Smooth(tuple(dict.fromkeys(variables)))]
        case _:
            terms = [Offset(read_variable(cursor, "An offset"))]
    cursor.expect(")", f"{opener.text}() takes nothing more here.")
    return terms


def _read_effects(cursor: Cursor, opener: Token) -> list[Effect]:
    name = opener.text
    if cursor.sees(")"):
        raise cursor.error(
            f"{name}() needs a grouping, as in {name}(i) or {name}(i:j).", opener, cursor.token
        )
    block, independent = Sum(), False
    if _has_bar(cursor):
        block = read_sum(cursor)
        independent = cursor.sees("||")
        bar = cursor.accept("||") or cursor.expect("|", "Join slopes with '+'.")
        if independent and name == "fe":
            raise cursor.error("Fixed slopes have no correlation to leave out. Write '|'.", bar)
        if block.intercept is False and not block.products:
            raise cursor.error(
                f"This {name}() has no intercept and no slope. Add one.", opener, bar
            )
    groupings = [read_grouping(cursor)]
    while cursor.accept("/"):
        inner = read_grouping(cursor)
        groupings.append(Grouping(tuple(dict.fromkeys(groupings[-1].factors + inner.factors))))
    if cursor.sees("+", "*") or (cursor.sees(",") and not cursor.sees("=", steps=2)):
        raise _several_groupings(cursor, name, groupings[-1])
    if cursor.sees("["):
        raise cursor.error(f"Write slopes by group as {name}(1 + x | {groupings[-1]}).")
    correlated: tuple[Product, ...] = ()
    if cursor.accept(","):
        if name == "fe":
            raise cursor.error("fe() takes no options: any regressor may be correlated with it.")
        _expect_keyword(cursor, "correlated", "re(i:j, correlated = x1 + x2)")
        correlated = _read_regressors(cursor)
    kind: Literal["fixed", "random"] = "fixed" if name == "fe" else "random"
    slopes, intercept = block.by_degree(), block.intercept is not False
    return [
        Effect(kind, grouping, intercept, slopes, independent and bool(slopes), correlated)
        for grouping in groupings
    ]


def _has_bar(cursor: Cursor) -> bool:
    depth = 0
    for at in range(cursor.at, len(cursor.tokens)):
        token = cursor.tokens[at]
        if token.kind == "symbol":
            depth += (token.text in "([{") - (token.text in ")]}")
            if depth < 0 or (depth == 0 and token.text in ("|", "||")):
                break
    return depth == 0


def _several_groupings(cursor: Cursor, name: str, first: Grouping) -> Exception:
    separator, groupings = cursor.token, [first]
    while cursor.accept("+", "*", ",") and cursor.token.kind in ("name", "quoted"):
        groupings.append(read_grouping(cursor))
    apart = " + ".join(f"{name}({grouping})" for grouping in groupings)
    together = ":".join(map(str, groupings))
    return cursor.error(
        f"{name}() takes one grouping. Write {apart} for separate effects, "
        f"or {name}({together}) for one effect per combination.",
        separator,
    )


def _read_regressors(cursor: Cursor) -> tuple[Product, ...]:
    first = cursor.token
    terms = read_sum(cursor)
    if terms.intercept is not None or not terms.products:
        message = "Only variables can stand here. The intercept belongs to the main formula."
        raise cursor.error(message, first, cursor.previous)
    return terms.by_degree()


def _read_instrumented(cursor: Cursor) -> Instrumented:
    usage = "Write [x ~ z] for a regressor x with the instrument z."
    endogenous = _read_regressors(cursor)
    cursor.expect("~", usage)
    instruments = _read_regressors(cursor)
    cursor.expect("]", usage)
    return Instrumented(endogenous, instruments)


def _read_lag_instruments(cursor: Cursor) -> LagInstruments:
    variable = read_variable(cursor, "The variable of gmm()")
    cursor.expect(",", "Give the lags: gmm(y, 2:4), or gmm(y, 2:) for all from the second.")
    start = cursor.token
    first = read_integer(cursor, "the first lag")
    last: int | None = first
    if cursor.accept(":"):
        last = None if cursor.sees(")") else read_integer(cursor, "the last lag")
    if last is not None and last < first:
        raise cursor.error(
            f"A range of lags must rise. Write {last}:{first}.", start, cursor.previous
        )
    return LagInstruments(variable, first, last)


def _read_spatial_errors(cursor: Cursor) -> SpatialErrors:
    weights = None
    if not cursor.sees(")") and not cursor.sees_keyword():
        weights = read_column(cursor)
        if not cursor.accept(","):
            return SpatialErrors(weights)
    if cursor.sees(")"):
        return SpatialErrors(weights)
    _expect_keyword(cursor, "kind", 'serr(M, kind="ma")')
    if cursor.token.kind != "string" or cursor.token.text not in ("ar", "ma"):
        raise cursor.error('The kind of serr() is "ar" or "ma", in quotes.')
    return SpatialErrors(weights, "ma" if cursor.advance().text == "ma" else "ar")


def _read_common_factors(cursor: Cursor, kind: Literal["cce", "ife"]) -> CommonFactors:
    loadings = read_grouping(cursor)
    cursor.expect(",", f"Give the groupings of the loadings and the factors: {kind}(i:j, t).")
    factors = read_grouping(cursor)
    if kind == "cce":
        return CommonFactors(kind, loadings, factors)
    if cursor.accept(","):
        _expect_keyword(cursor, "rank", "ife(i:j, t, rank=2)")
        if cursor.token.kind == "string" and cursor.token.text == "auto":
            cursor.advance()
        elif (rank := read_integer(cursor, '"auto" or the rank')) < 1:
            raise cursor.error("The rank must be 1 or more.", cursor.previous)
        else:
            return CommonFactors(kind, loadings, factors, rank)
    return CommonFactors(kind, loadings, factors, "auto")


def _expect_keyword(cursor: Cursor, keyword: str, usage: str) -> None:
    if not cursor.sees_keyword() or cursor.token.text != keyword:
        raise cursor.error(f"Expected {keyword}=, as in {usage}, but found {cursor.found()}.")
    cursor.at += 2
