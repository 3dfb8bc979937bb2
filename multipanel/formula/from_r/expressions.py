"""Rewrites R's expressions, as they stand inside a formula's calls and in ``subset``."""

from __future__ import annotations

import math
from typing import Any

from multipanel.errors import LimitError
from multipanel.formula.from_r.reader import (
    Call,
    Chain,
    Literal,
    Name,
    Node,
    shown,
    unbracketed,
    walk,
)
from multipanel.formula.from_r.scope import Scope, only, refusal
from multipanel.formula.tokens import MOST_LAGS, quote

COMPUTE = "Compute it as a column of the data."
COMPARISONS = frozenset({"==", "!=", "<", "<=", ">", ">="})
FACTORS = frozenset({"factor", "as.factor", "as.character", "relevel", "ordered", "as.ordered"})
SHIFTS = {
    "fixest": {"l": "lag", "f": "lead", "d": "diff"},
    "plm": {"lag": "lag", "lead": "lead", "diff": "diff"},
    "lme4": {},
}
_SAME = "I abs cos cosh exp expm1 floor log10 log1p log2 offset sign sin sinh sqrt tan tanh trunc"
_OF_ONE = {name: name for name in _SAME.split()} | {"ceiling": "ceil", "is.finite": "isfinite"}
_OF_ONE |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_OF_ONE |= {"is.na": "isnan"}
_SUMMARIES = {name: f"np.{name}({{}})" for name in ("mean", "median", "min", "max")}
_SUMMARIES |= {"sd": "np.std({}, ddof=1)", "var": "np.var({}, ddof=1)"}
# The native name of each, and R's parameters after the first, with those that keep their place.
_WITH_OPTIONS = {
    "poly": ("poly", "degree raw"),
    "scale": ("scale", "center scale"),
    "bs": ("bs", "df knots degree"),
    "round": ("round", "digits"),
}
_OPERATORS = {"%%": " % ", "%/%": " // ", "&&": " & ", "||": " | ", "/": "/", "^": "^"}
_OPERATORS |= {symbol: f" {symbol} " for symbol in (*COMPARISONS, *"+-*&|")}
_NATIVE_WORDS = frozenset({"True", "False", "None", "and", "or", "not", "in"})


def column_text(name: str) -> str:
    if "`" in name or not name:
        raise refusal(f"The column name {name!r}", "Rename the column.")
    return f"`{name}`" if name in _NATIVE_WORDS else quote(name)


def constant_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(constant_text, value))}]"
    if isinstance(value, str) and not ('"' in value and "'" in value):
        return f'"{value}"' if "'" in value else f"'{value}'"
    if isinstance(value, int | float) and math.isfinite(value):
        return repr(value)
    raise refusal(f"The constant {Literal(value).value!r:.40} in a formula", COMPUTE)


def constants(node: Node) -> list[Any]:
    """The values of a constant, of ``c(...)`` or of a range."""
    match unbracketed(node):
        case Literal(value) if value is not None:
            return [value]
        case Name("T" | "F" as name):
            return [name == "T"]
        case Call("c", items, ()):
            values = [value for item in items for value in constants(item)]
            _check_count(len(values))
            return values
        case Call("-", (inner,)):
            values = constants(inner)
            if all(type(value) in (int, float) for value in values):
                return [-value for value in values]
        case Chain((start, end), (":",)):
            first, last = whole_number(start), whole_number(end)
            _check_count(abs(last - first) + 1)
            return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    raise refusal(node, "Write the value itself here, as in 2, 'a', c(1, 3) or 1:3.")


def _check_count(count: int) -> None:
    if count > MOST_LAGS:
        raise LimitError(f"A list has {count:,} values, and the limit is {MOST_LAGS:,}. Use fewer.")


def whole_numbers(node: Node) -> list[int]:
    values = constants(node)
    if not values or not all(type(v) in (int, float) and v % 1 == 0 for v in values):
        raise refusal(node, "Write whole numbers here.")
    return [int(value) for value in values]


def whole_number(node: Node) -> int:
    first, *others = whole_numbers(node)
    if others:
        raise refusal(node, "Write one whole number here.")
    return first


def is_logical(node: Node, scope: Scope) -> bool:
    match unbracketed(node):
        case Call("I", (inner,)):
            return is_logical(inner, scope)
        case Call(function) if function != "$":
            return function in ("!", "is.na", "is.finite")
        case Chain(_, operators):
            return operators[-1] in {*COMPARISONS, "&", "&&", "|", "||", "%in%"}
        case other:
            return (name := scope.column(other)) is not None and scope.traits(name).is_logical


def shift_parts(call: Call, scope: Scope) -> tuple[str, Node, list[int]]:
    """The native function, its operand and the orders."""
    function = SHIFTS[scope.package][call.function]
    order = "lag" if call.function == "diff" else "k"
    found = only(call, "x", order)
    return function, found["x"], whole_numbers(found.get(order, Literal(1)))


def shifted(function: str, operand: str, order: int) -> str:
    if function == "diff":
        return f"diff({operand})" if order == 1 else f"diff({operand}, {order})"
    return f"{function}({operand}, {order})"


def expression(node: Node, scope: Scope) -> str:
    if (name := scope.column(node)) is not None:
        known = {"pi": "np.pi", "T": "True", "F": "False"} if isinstance(node, Name) else {}
        is_constant = name in known and name not in (scope.columns or ())
        if name in ("NA", "Inf", "NaN") and name not in (scope.columns or ()):
            raise refusal(f"{name} in a formula", COMPUTE)
        return known[name] if is_constant else column_text(name)
    match node:
        case Literal(value):
            return constant_text(value)
        case Chain():
            return _chain(node, scope)
        case Call("(", (inner,)):
            return f"({expression(inner, scope)})"
        case Call("-" | "+" as sign, (inner,)):
            return sign + expression(inner, scope)
        case Call("!", (inner,)):
            text = expression(inner, scope)
            return f"not ({text})" if text[0] in "+-" else f"not {text}"
    assert isinstance(node, Call)
    return _call(node, scope)


def _chain(chain: Chain, scope: Scope) -> str:
    if chain.operators == ("%in%",):
        left = expression(chain.operands[0], scope)
        names = filter(None, map(scope.column, walk(chain.operands[0])))
        text = f"{left} in {constant_text(constants(chain.operands[1]))}"
        # To R, a missing value is simply not in the list.
        has_missing = any(scope.traits(name).has_missing for name in names)
        return f"where(isnan({left}), 0, {text})" if has_missing else text
    is_chained = chain.operators[0] in COMPARISONS and len(chain.operators) > 1
    if is_chained or not _OPERATORS.keys() >= set(chain.operators):
        raise refusal(chain, COMPUTE)
    parts = []
    for operand in chain.operands:
        text = expression(operand, scope)
        # These bind more loosely in a native formula than in R.
        is_loose = isinstance(operand, Chain) and operand.operators[0][0] == "%"
        is_loose |= text.startswith("not ")
        parts.append(f"({text})" if is_loose and chain.operators[0][0] not in "&|" else text)
    joints = ["", *(_OPERATORS[operator] for operator in chain.operators)]
    return "".join(joint + part for joint, part in zip(joints, parts, strict=True))


def _call(call: Call, scope: Scope) -> str:
    function = call.function
    if function in _OF_ONE:
        return f"{_OF_ONE[function]}({expression(only(call, 'x')['x'], scope)})"
    if function in SHIFTS[scope.package]:
        native, operand, (order, *others) = shift_parts(call, scope)
        if others:
            raise refusal(f"A range of lags inside another call of {function}()", "List each lag.")
        return shifted(native, expression(operand, scope), order)
    if function in _SUMMARIES:
        return _SUMMARIES[function].format(expression(only(call, "x", "na.rm")["x"], scope))
    if function in _WITH_OPTIONS:
        return _with_options(call, scope)
    if function in FACTORS:
        return _factor(call, scope)
    if function in ("as.numeric", "as.double", "as.integer"):
        return _as_number(call, scope)
    if function == "log":
        found = only(call, "x", "base")
        logs = [f"log({expression(found[name], scope)})" for name in ("x", "base") if name in found]
        return logs[0] if len(logs) == 1 else f"I({'/'.join(logs)})"
    if function in ("ifelse", "pmax", "pmin"):
        names = ("test", "yes", "no") if function == "ifelse" else ("x", "y")
        found = only(call, *names, required=len(names))
        native = {"ifelse": "where", "pmax": "maximum", "pmin": "minimum"}[function]
        return f"{native}({', '.join(expression(found[name], scope) for name in names)})"
    if any(function in names for names in SHIFTS.values()):
        own = ", ".join(f"{name}()" for name in SHIFTS[scope.package])
        raise refusal(
            f"{function}() in a formula of {scope.package}", f"Use {own}." if own else COMPUTE
        )
    raise refusal(call, COMPUTE)


def _with_options(call: Call, scope: Scope) -> str:
    native, names = _WITH_OPTIONS[call.function]
    found = only(call, "x", *names.split())
    parts = [expression(found["x"], scope)]
    for name in names.split():
        if name in found:
            values = constants(found[name])
            if name in ("center", "scale") and values not in ([True], [False]):
                raise refusal(call, "Write the arithmetic inside I().")
            text = constant_text(values[0] if len(values) == 1 and name != "knots" else values)
            is_placed = (call.function, name) in (("poly", "degree"), ("round", "digits"))
            parts.append(text if is_placed else f"{name}={text}")
    return f"{native}({', '.join(parts)})"


def _factor(call: Call, scope: Scope) -> str:
    if call.function == "relevel":
        found = only(call, "x", "ref", required=2)
        inner, levels = found["x"], constants(found["ref"])
        if isinstance(inner, Call) and inner.function in ("factor", "as.factor"):
            inner = only(inner, "x")["x"]
        if len(levels) != 1 or not isinstance(levels[0], str):
            raise refusal(call, "Give the level as text: to R, a number here is its place.")
        level = as_level(levels[0], inner, scope)
        return f"C({expression(inner, scope)}, Treatment({constant_text(level)}))"
    found = only(call, "x", *["levels"] * (call.function in ("factor", "ordered")))
    name, parts = scope.column(found["x"]), [expression(found["x"], scope)]
    stays_ordered = name is not None and scope.traits(name).is_ordered
    if "ordered" in call.function or (stays_ordered and call.function != "as.character"):
        parts.append("Poly")
    if "ordered" in call.function and scope.package == "fixest":
        scope.notes.append(
            f"{shown(call)} has polynomial contrasts here. fixest takes its codes for a number, "
            "unless the formula has another factor."
        )
    if "levels" in found:
        levels = [as_level(level, found["x"], scope) for level in constants(found["levels"])]
        parts.append(f"levels={constant_text(levels)}")
    return f"C({', '.join(parts)})"


def as_level(level: Any, factor: Node, scope: Scope) -> Any:
    """R compares levels as text, so ``"1990"`` also names a level of a column of numbers."""
    first = scope.traits(name).first if (name := scope.column(factor)) else None
    if isinstance(first, str):
        return str(level)
    is_number = isinstance(level, str) and level.removeprefix("-").isdecimal() and len(level) < 19
    return int(level) if is_number else level


def _as_number(call: Call, scope: Scope) -> str:
    inner = only(call, "x")["x"]
    name = scope.column(inner)
    if isinstance(inner, Call) and inner.function == "as.character":
        inner = only(inner, "x")["x"]
    elif (name is not None and (name in scope.index or scope.traits(name).is_factor)) or (
        isinstance(inner, Call) and inner.function in FACTORS
    ):
        raise refusal(call, f"To R, that is the place of a factor's level. {COMPUTE}")
    truncates = call.function == "as.integer" and not is_logical(inner, scope)
    return f"{'trunc' if truncates else 'I'}({expression(inner, scope)})"
