"""Text to a frozen ``ModelSpec``. This package sees no data."""

from multipanel.formula.groupings import parse_grouping, parse_groupings
from multipanel.formula.parser import parse
from multipanel.formula.spec import Effect, Grouping, ModelSpec, Pair, Product, Variable

__all__ = [
    "Effect",
    "Grouping",
    "ModelSpec",
    "Pair",
    "Product",
    "Variable",
    "parse",
    "parse_grouping",
    "parse_groupings",
]
