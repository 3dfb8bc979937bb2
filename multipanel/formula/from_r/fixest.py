"""fixest's formulas: ``y ~ x | i^t + j[x] | d ~ z``, with several models by sw() and its kin."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from multipanel.errors import LimitError
from multipanel.formula.from_r.expressions import SHIFTS, shift_parts
from multipanel.formula.from_r.reader import Call, Chain, Literal, Node, pieces
from multipanel.formula.from_r.scope import Scope, refusal
from multipanel.formula.from_r.terms import (
    Signed,
    grouping_text,
    joined,
    outcome_text,
    sides,
    signed_terms,
    sum_text,
    with_other_columns,
)

STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")
MOST_MODELS = 256
USAGE = "A formula of fixest reads y ~ x | effects | endogenous ~ instruments."


@dataclass(frozen=True, slots=True)
class Rewritten:
    """One model. ``groupings`` are those of its effects, in the order written."""

    formula: str
    groupings: tuple[str, ...]


def rewrite(formula: Node, scope: Scope) -> list[Rewritten]:
    left, right, *instruments = sides(formula)
    parts = pieces(right, "|")
    if len(instruments) > 1 or not 1 <= len(parts) - len(instruments) <= 2:
        raise refusal(formula, USAGE)
    brackets = [
        f"[{sum_text(signed_terms(parts.pop()), scope)} ~ {sum_text(signed_terms(own), scope)}]"
        for own in instruments
    ]
    outcomes = _outcomes(left, scope)
    regressors = _steps(with_other_columns(signed_terms(parts[0]), left, scope))
    effects = _steps(signed_terms(parts[1])) if len(parts) == 2 else [[]]
    _check_count(len(outcomes) * len(regressors) * len(effects))
    models = []
    for own in effects:
        found = [_effect(*term, scope) for term in own if term[1] not in (Literal(0), Literal(1))]
        terms, groupings = [term for term, _ in found], tuple(grouping for _, grouping in found)
        for outcome, step in itertools.product(outcomes, regressors):
            text = joined(outcome, sum_text(step, scope), [*brackets, *terms])
            models.append(Rewritten(text, groupings))
    return models


def _check_count(count: int) -> None:
    if count > MOST_MODELS:
        raise LimitError(
            f"The formula stands for more than {MOST_MODELS} models. Fit fewer at once."
        )


def _outcomes(node: Node, scope: Scope) -> list[str]:
    if (
        isinstance(node, Call)
        and node.function in ("c", "sw")
        and node.arguments
        and not node.keywords
    ):
        return [text for own in node.arguments for text in _outcomes(own, scope)]
    if isinstance(node, Call) and node.function in SHIFTS["fixest"]:
        _, operand, orders = shift_parts(node, scope)
        return [outcome_text(Call(node.function, (operand, Literal(k))), scope) for k in orders]
    return [outcome_text(node, scope)]


def _steps(terms: Signed) -> list[Signed]:
    """The terms of each model that one part of the formula stands for."""
    places = [
        at for at, (_, t) in enumerate(terms) if isinstance(t, Call) and t.function in STEPWISE
    ]
    if not places:
        return [terms]
    at = places[0]
    sign, call = terms[at]
    assert isinstance(call, Call)
    if len(places) > 1 or sign == "-" or call.keywords or not call.arguments:
        raise refusal(call, "Add one such call to a part of the formula, as in x + sw(a, b).")
    choices = [signed_terms(argument) for argument in call.arguments]
    if call.function == "mvsw":
        _check_count(2 ** len(choices))
        sizes = range(len(choices) + 1)
        subsets = (own for size in sizes for own in itertools.combinations(choices, size))
        choices = [[term for choice in subset for term in choice] for subset in subsets]
    _check_count(len(choices))
    if call.function.startswith("c"):
        choices = list(itertools.accumulate(choices))
    if call.function.endswith("0"):
        choices.insert(0, [])
    return [[*terms[:at], *choice, *terms[at + 1 :]] for choice in choices]


def _effect(sign: str, node: Node, scope: Scope) -> tuple[str, str]:
    """The native term, and its grouping."""
    if sign == "-":
        raise refusal("Subtracting an effect", USAGE)
    *outer, last = pieces(node, "^")
    slopes = ""
    if isinstance(last, Call) and last.function in ("[", "[[") and not last.keywords:
        terms = [term for slope in last.arguments[1:] for term in signed_terms(slope)]
        slopes = f"{int(last.function == '[')} + {sum_text(terms, scope)} | "
        last = last.arguments[0]
    whole = Chain((*outer, last), ("^",) * len(outer)) if outer else last
    grouping = grouping_text(whole, scope, "^")
    return f"fe({slopes}{grouping})", grouping
