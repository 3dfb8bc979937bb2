"""Where R codes the factors of a formula in other columns than multipanel does."""

from __future__ import annotations

from collections.abc import Iterator

from multipanel.formula import ModelSpec
from multipanel.formula.from_r.scope import Scope
from multipanel.formula.spec import Variable
from multipanel.formula.syntax import Call, Name


def coding_notes(spec: ModelSpec, scope: Scope) -> Iterator[str]:
    terms = [frozenset(product.variables) for product in spec.regressors]
    for at, (product, term) in enumerate(zip(spec.regressors, terms, strict=True)):
        factors = [variable for variable in product.variables if _is_factor(variable, scope)]
        rests = [term - {factor} for factor in factors if len(term) > 1]
        lacking = [rest for rest in rests if rest not in terms]
        if any(rest < earlier for rest in lacking for earlier in terms[:at]):
            yield (
                f"These numbers can differ from R's, which leaves a level out of {product} because "
                "of an earlier interaction. Add the terms of lower order to get the same model."
            )
        elif len(lacking) > 1:
            yield (
                f"Without its terms of lower order, {product} has other columns than in R. The "
                "fit is the same, but the coefficients compare other cells."
            )
        if factors and len(term) == 1 and spec.fixed and not spec.intercept:
            yield (
                f"The base of {product} is its first level. Beside fixed effects and without an "
                "intercept, R can take the last."
            )
        for name in filter(None, map(_sorted_column, factors)):
            traits = scope.traits(name)
            if traits.first_by_alphabet not in (None, traits.first):
                yield (
                    f"The base of {name} is {traits.first!r}, where R takes "
                    f"{traits.first_by_alphabet!r} in most locales. Use relevel() to choose it."
                )


def _is_factor(variable: Variable, scope: Scope) -> bool:
    """Those of fixest's i() do not count, because their columns depend on no other term."""
    match variable.expression:
        case Name(name):
            return scope.traits(name).is_factor
        case Call("C") as call:
            return "omit" not in dict(call.keywords)
    return False


def _sorted_column(factor: Variable) -> str | None:
    """The column, if its order alone decides the base."""
    match factor.expression:
        case Name(name) | Call("C", (Name(name),), ()):
            return name
    return None
