"""lme4's formulas: ``y ~ x + (1 | i:j) + (x || g) + (1 | a/b)``."""

from __future__ import annotations

from multipanel.formula.from_r.expressions import is_logical
from multipanel.formula.from_r.reader import Call, Chain, Node, pieces, shown, unbracketed
from multipanel.formula.from_r.scope import Scope, refusal
from multipanel.formula.from_r.terms import (
    Signed,
    grouping_text,
    has_intercept,
    is_factor,
    joined,
    outcome_text,
    sides,
    signed_terms,
    sum_text,
    with_other_columns,
)


def is_random(term: Node) -> bool:
    inner = unbracketed(term)
    return inner is not term and isinstance(inner, Chain) and inner.operators in (("|",), ("||",))


def rewrite(formula: Node, scope: Scope, outcome: str | None = None) -> str:
    """``outcome`` takes the place of the formula's own."""
    left, right, *others = sides(formula)
    if others:
        raise refusal(formula, "A formula of lme4 has one '~'.")
    regressors: Signed = []
    effects: list[str] = []
    for sign, term in with_other_columns(signed_terms(right), left, scope):
        if sign == "+" and is_random(term):
            effects += _random(term, scope)
        elif sign == "+" and isinstance(term, Call) and term.function in ("paste", "interaction"):
            effects.append(f"fe({grouping_text(term, scope, ':')})")
            scope.notes.append(
                f"The dummies of {shown(term)} are absorbed as {effects[-1]}, with the intercept. "
                "effects() has their estimates."
            )
        else:
            regressors.append((sign, term))
    return joined(outcome or outcome_text(left, scope), sum_text(regressors, scope), effects)


def _random(term: Node, scope: Scope) -> list[str]:
    chain = unbracketed(term)
    assert isinstance(chain, Chain)
    block, bar = signed_terms(chain.operands[0]), chain.operators[0]
    nesting = pieces(unbracketed(chain.operands[1]), "/")
    grouping = "/".join(grouping_text(part, scope, ":") for part in nesting)
    slopes = sum_text(block, scope)
    if slopes == "1":
        return [f"re({grouping})"]
    if bar == "||" and any(is_factor(own, scope) for _, t in block for own in pieces(t, ":", "*")):
        # lme4 splits the terms apart, and leaves a factor's levels correlated.
        apart = [sum_text([(s, t)], scope) for s, t in block if shown(t) not in ("0", "1")]
        if any("*" in shown(t) or (s == "-" and shown(t) != "1") for s, t in block):
            raise refusal(term, "Write each of its terms in brackets of its own.")
        return [f"re({grouping})"] * has_intercept(block) + [
            f"re(0 + {a} | {grouping})" for a in apart
        ]
    if bar == "||" and any(is_logical(own, scope) for _, t in block for own in pieces(t, ":", "*")):
        scope.notes.append(
            f"These numbers differ from lme4's, which gives both values of the logical in "
            f"{shown(term)} an effect, and lets those correlate. Here it counts as 0 or 1."
        )
    return [f"re({slopes} {bar} {grouping})"]
