"""The tree of an expression, and the functions that it may call.

Expressions are never handed to Python. These nodes are all that can be written, so there is no
attribute access, indexing or import for a formula to misuse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Constant:
    value: int | float | str | bool | None


@dataclass(frozen=True, slots=True)
class Items:
    items: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Unary:
    operator: str
    operand: Expression


@dataclass(frozen=True, slots=True)
class Chain:
    """Operators of one precedence, applied from the left. Long sums stay flat."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Call:
    function: str
    arguments: tuple[Expression, ...]
    keywords: tuple[tuple[str, Expression], ...] = ()


Expression: TypeAlias = Name | Constant | Items | Unary | Chain | Call

_ELEMENTWISE = """
    abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh
    deg2rad divide add subtract multiply exp exp2 expm1 floor floor_divide hypot log log10 log1p
    log2 logaddexp maximum minimum mod negative power rad2deg reciprocal rint round sign sin sinh
    sqrt square tan tanh trunc
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
LOGICAL = frozenset(
    {"where", "isin", "isnan", "isfinite", "logical_and", "logical_or", "logical_not"}
)
SUMMARIES = frozenset({"mean", "median", "std", "var", "min", "max"})
NUMPY = ELEMENTWISE | LOGICAL | SUMMARIES
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
CONTRASTS = {
    "Treatment": "treatment",
    "Sum": "sum",
    "Helmert": "helmert",
    "Diff": "diff",
    "Poly": "poly",
    **{f"contr.{name}": name for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")},
}
SHIFTS = frozenset({"lag", "lead", "diff"})
PANEL = SHIFTS | {"rev", "slag"}
OF_FITTED_ROWS = frozenset({"trend", "period_mean"})
SPECIAL_TERMS = frozenset({"fe", "re", "gmm", "serr", "cce", "ife", "s", "offset"})
FUNCTIONS = frozenset(
    {"I", "C", "Q", "exp10", *ELEMENTWISE, *LOGICAL, *STATEFUL, *CONTRASTS, *PANEL}
    | OF_FITTED_ROWS
    | {f"{module}.{name}" for module in ("np", "numpy") for name in NUMPY}
)


def walk(expression: Expression) -> Iterator[Expression]:
    """The node and all below it."""
    yield expression
    children: tuple[Expression, ...] = ()
    match expression:
        case Items(children) | Chain(children):
            pass
        case Unary(_, operand):
            children = (operand,)
        case Call(_, arguments, keywords):
            children = (*arguments, *(value for _, value in keywords))
    for child in children:
        yield from walk(child)


def functions_in(expression: Expression) -> set[str]:
    return {node.function for node in walk(expression) if isinstance(node, Call)}
