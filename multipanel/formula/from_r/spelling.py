"""The native spelling of a formula that was written for fixest or lme4."""

from __future__ import annotations

from multipanel.errors import MultipanelError
from multipanel.formula.from_r import fixest, lme4
from multipanel.formula.from_r.reader import Call, Chain, read, walk
from multipanel.formula.from_r.scope import Scope
from multipanel.formula.from_r.terms import sides, signed_terms

_OF_FIXEST = ("i", "l", "f", "d", "c", *fixest.STEPWISE)


def native_spelling(text: str) -> tuple[str, list[str]] | None:
    """The package, and a native formula for each model; None if the text is of neither."""
    try:
        formula = read(text)
        right = sides(formula)[1]
        if any(lme4.is_random(term) for _, term in signed_terms(right)):
            return "lme4", [lme4.rewrite(formula, Scope("lme4"))]
        has_parts = isinstance(right, Chain) and right.operators[0] == "|"
        if has_parts or any(
            isinstance(n, Call) and n.function in _OF_FIXEST for n in walk(formula)
        ):
            return "fixest", [model.formula for model in fixest.rewrite(formula, Scope("fixest"))]
    except (MultipanelError, RecursionError):
        pass
    return None
