"""Rewrites the terms of an R formula: sums, interactions and the variables in them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from multipanel.errors import FormulaError, LimitError
from multipanel.formula.from_r.expressions import (
    COMPUTE,
    FACTORS,
    SHIFTS,
    as_level,
    column_text,
    constant_text,
    constants,
    expression,
    is_logical,
    shift_parts,
    shifted,
    whole_number,
)
from multipanel.formula.from_r.reader import (
    Call,
    Chain,
    Literal,
    Name,
    Node,
    pieces,
    shown,
    unbracketed,
    walk,
)
from multipanel.formula.from_r.scope import Scope, only, refusal
from multipanel.formula.tokens import MOST_CHARACTERS

Signed = list[tuple[str, Node]]
"""The terms of a sum, each after its + or -."""


def sides(formula: Node) -> list[Node]:
    """What stands between the tildes."""
    found = pieces(formula, "~")
    if len(found) < 2:
        raise FormulaError(
            f"Expected a formula such as y ~ x, but found {shown(formula)}. Write the formula "
            "itself, with the outcome before '~'."
        )
    return found


def signed_terms(node: Node) -> Signed:
    is_sum = isinstance(node, Chain) and node.operators[0] in ("+", "-")
    signs = ("+", *node.operators) if isinstance(node, Chain) and is_sum else ("+",)
    found: Signed = []
    for sign, term in zip(signs, pieces(node, "+", "-"), strict=True):
        while isinstance(term, Call) and term.function in ("+", "-"):
            sign, term = "+" if sign == term.function else "-", term.arguments[0]
        found.append((sign, term))
    return found


def has_dot(terms: Signed) -> bool:
    count = sum(term == Name(".") for _, term in terms)
    if count > 1:
        raise refusal("A second '.' in one part of a formula", "Write it once.")
    return count == 1


def with_other_columns(terms: Signed, outcome: Node, scope: Scope) -> Signed:
    """With the columns that ``.`` stands for."""
    if not has_dot(terms):
        return terms
    if scope.columns is None or scope.package == "fixest":
        raise refusal("'.' for the other columns", "Name each regressor.")
    used = {node.name for node in walk(outcome) if isinstance(node, Name)}
    others = [Name(name) for name in scope.columns if name not in used]
    return [(sign, own) for sign, t in terms for own in (others if t == Name(".") else [t])]


def outcome_text(node: Node, scope: Scope) -> str:
    text = expression(node, scope)
    is_whole = isinstance(node, Name) or (isinstance(node, Call) and node.function[0].isalpha())
    return text if is_whole or scope.column(node) else f"I({text})"


def sum_text(terms: Signed, scope: Scope, as_dummies: bool = False) -> str:
    """``as_dummies`` makes factors of logical variables, as R does where it matters."""
    # A logical that is a factor in one term must be so in all, or their columns overlap.
    as_dummies |= not has_intercept(terms) or any(_nests_logical(term, scope) for _, term in terms)
    parts: list[str] = []
    length = 0
    for sign, term in terms:
        texts = _term(term, scope, as_dummies)
        parts += [f"{sign} {text}" for text in texts]
        if (length := length + sum(map(len, texts))) > MOST_CHARACTERS:
            raise LimitError(
                f"The formula expands to more than {MOST_CHARACTERS:,} characters. Use fewer lags."
            )
    return " ".join(parts).removeprefix("+ ") or "1"


def _nests_logical(term: Node, scope: Scope) -> bool:
    """Whether a logical stands in an interaction that does not bring its main effects."""

    def parts(node: Node) -> Iterator[Node]:
        yield (node := unbracketed(node))
        if isinstance(node, Chain):
            yield from (part for operand in node.operands for part in parts(operand))

    return any(
        is_logical(part, scope) and not (isinstance(part, Chain) and "%in%" in part.operators)
        for node in parts(term)
        if isinstance(node, Chain) and {":", "/", "%in%"} & set(node.operators)
        for part in parts(node)
    )


def has_intercept(terms: Signed) -> bool:
    said = [(s == "+") == (t == Literal(1)) for s, t in terms if t in (Literal(0), Literal(1))]
    return said[-1] if said else True


def joined(outcome: str, regressors: str, others: Iterable[str]) -> str:
    """A whole native formula."""
    terms = [regressors, *others]
    return f"{outcome} ~ {' + '.join(terms[regressors == '1' and len(terms) > 1 :])}"


def grouping_text(node: Node, scope: Scope, operator: str) -> str:
    """Columns that the package combines with this operator, or with ``interaction()``."""
    if (name := scope.column(node)) is not None:
        return column_text(name)
    match node:
        case Chain(parts, operators) if set(operators) == {operator}:
            return ":".join(grouping_text(part, scope, operator) for part in parts)
        case Call("(" | "factor" | "as.factor" | "as.character", (inner,), ()):
            return grouping_text(inner, scope, operator)
        case Call("interaction" | "paste", (_, *_) as parts, keywords):
            if dict(keywords).keys() <= {"sep", "drop"}:
                return ":".join(grouping_text(part, scope, operator) for part in parts)
    raise refusal(f"{shown(node)} as a grouping", COMPUTE)


def is_factor(node: Node, scope: Scope) -> bool:
    if (name := scope.column(node)) is not None:
        return name in scope.index or scope.traits(name).is_factor
    return isinstance(node, Call) and node.function in FACTORS


def _term(node: Node, scope: Scope, as_dummies: bool) -> list[str]:
    """One text, or one for each lag of a range."""
    match node:
        case Literal(0 | 1 as value):
            return [str(int(value))]
        case Literal() | Name("."):
            raise refusal(f"The term {shown(node)}", "Name a column here.")
        case Call("(", (inner,)):
            return [f"({sum_text(signed_terms(inner), scope, as_dummies)})"]
        case Chain(_, ("^", *_)):
            return [_power(node, scope, as_dummies)]
        case Chain(operands, operators) if set(operators) <= {":", "*", "/", "%in%"}:
            if "%in%" in operators and any(
                isinstance(o, Call) and o.function == "(" for o in operands[1:]
            ):
                raise refusal(node, "Write the interactions with ':'.")
            is_nested = as_dummies or set(operators) != {"*"}
            parts = [_term(operand, scope, is_nested) for operand in operands]
            texts = [part[0] if len(part) == 1 else f"({' + '.join(part)})" for part in parts]
            joints = ["", *(o.replace("%in%", ":") for o in operators)]
            return ["".join(joint + text for joint, text in zip(joints, texts, strict=True))]
        case Chain(_, ("|" | "||" | "~", *_)):
            raise refusal(
                f"{shown(node)} at this place of a formula of {scope.package}",
                "Check the brackets.",
            )
        case Call("i") if scope.package == "fixest":
            return [_indicators(node, scope)]
        case Call(function) if function in SHIFTS[scope.package]:
            native, operand, orders = shift_parts(node, scope)
            own = (
                _variable(operand, scope, False) if native != "diff" else expression(operand, scope)
            )
            is_own = [order == 0 and native != "diff" for order in orders]
            return [
                own if same else shifted(native, own, k)
                for k, same in zip(orders, is_own, strict=True)
            ]
    return [_variable(node, scope, as_dummies)]


def _variable(node: Node, scope: Scope, as_dummies: bool) -> str:
    name = scope.column(node)
    text = outcome_text(node, scope) if name is None else column_text(name)
    if name is not None and scope.traits(name).is_ordered:
        return f"C({text}, Poly)"
    return f"C({text})" if name in scope.index or (as_dummies and is_logical(node, scope)) else text


def _power(chain: Chain, scope: Scope, as_dummies: bool) -> str:
    base, order = chain.operands[0], chain.operands[-1]
    if len(chain.operands) == 2 and isinstance(order, Literal):
        is_sum = len(signed_terms(unbracketed(base))) > 1
        if scope.package == "fixest":
            if is_sum:
                scope.notes.append(
                    f"To fixest, {shown(chain)} is the power of a sum. For interactions, use '*'."
                )
            return f"I({expression(chain, scope)})"
        if is_sum:
            return f"{_term(base, scope, as_dummies)[0]}**{whole_number(order)}"
    raise refusal(
        f"The term {shown(chain)}",
        f"Here R does not read '^' as a power: write I({shown(chain)}) for that, or ':' for an "
        "interaction.",
    )


def _indicators(call: Call, scope: Scope) -> str:
    """fixest's i(), which leaves out the levels that it is told to, whatever the other terms."""
    found = only(call, "factor_var", "var", "ref", "ref2")
    if len(call.arguments) > 3:
        raise refusal(call, "Name the arguments after ref.")

    def dummies(factor: Node, reference: Node | None, is_alone: bool = False) -> str:
        if isinstance(factor, Call) and factor.function in ("factor", "as.factor"):
            factor = only(factor, "x")["x"]
        text = expression(factor, scope)
        given = [] if reference is None else constants(reference)
        if any(isinstance(level, bool) for level in given):
            raise refusal(call, "Name the level to leave out, as in ref = 1990.")
        levels = [as_level(level, factor, scope) for level in given]
        if is_alone and not levels:
            return f"C({text})"
        return f"C({text}, omit={constant_text(levels[0] if len(levels) == 1 else levels)})"

    other = found.get("var")
    first = dummies(found["factor_var"], found.get("ref"), other is None)
    is_marked = isinstance(other, Name) and other.name.startswith("i.")
    if other is not None and (is_marked or is_factor(other, scope) or "ref2" in found):
        other = Name(shown(other)[2:]) if is_marked else other
        if not found.keys() & {"ref", "ref2"}:
            scope.notes.append(
                f"The base of {shown(call)} is its last combination, where fixest takes the first."
            )
        return f"{first}:{dummies(other, found.get('ref2'))}"
    if "ref2" in found:
        raise refusal(call, "ref2 needs a second variable.")
    return first if other is None else f"{first}:{outcome_text(other, scope)}"
