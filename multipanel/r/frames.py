"""The data of an R call: a frame at hand, or only R's name for one."""

from __future__ import annotations

import keyword
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import numpy as np

from multipanel.data.columns import Labels, Numbers, as_floats
from multipanel.data.source import Source
from multipanel.formula.from_r.expressions import COMPUTE
from multipanel.formula.from_r.reader import Call, Chain, Literal, Node
from multipanel.formula.from_r.scope import Scope, Traits, refusal
from multipanel.r.native import Computed

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ARITHMETIC |= {"^": operator.pow}


def python_name(name: str) -> str:
    """The nearest name that Python allows: ``my.data`` becomes ``my_data``."""
    plain = re.sub(r"\W", "_", name)
    return f"{plain}_" if keyword.iskeyword(plain) else plain if plain.isidentifier() else "data"


@dataclass(frozen=True, eq=False)
class Frame:
    """``name`` is R's, and ``source`` is None where a call is translated without its data."""

    name: str
    source: Source | None
    added: dict[str, Computed] = field(default_factory=dict)

    @property
    def code(self) -> str:
        return python_name(self.name)

    @property
    def at_hand(self) -> Source:
        assert self.source is not None
        return self.source

    def argument(self) -> Computed:
        """The data for ``mp.fit``, with the columns that the translation added."""
        if not self.added:
            return Computed(self.code, lambda: self.source)
        listed = ", ".join(f"{name}={column.code}" for name, column in self.added.items())
        return Computed(
            f"{self.code}.assign({listed})",
            lambda: self.at_hand.to_pandas().assign(**{k: v.get() for k, v in self.added.items()}),
        )

    def scope(self, package: str, index: tuple[str, ...] = ()) -> Scope:
        if self.source is None:
            return Scope(package, frame=self.name, index=index)
        return Scope(package, cache(self._traits), self.source.column_names, self.name, index)

    def _traits(self, name: str) -> Traits:
        if self.at_hand.find(name) is None or name in self.added:
            return Traits()
        column = self.at_hand.column(name)
        if isinstance(column, Labels):
            labels = column.used_labels().tolist()
            texts = [] if column.is_declared else [own for own in labels if isinstance(own, str)]
            return Traits(
                next(iter(labels), None),
                column.is_ordered,
                has_missing=bool(column.codes.min() < 0),
                first_by_alphabet=min(
                    texts, key=lambda t: (t.casefold(), t.swapcase()), default=None
                ),
            )
        kind = column.values.dtype.kind
        has_missing = column.missing is not None or (kind == "f" and np.isnan(column.values).any())
        return Traits(is_logical=kind == "b", has_missing=bool(has_missing))

    def has_fractions(self, name: str) -> bool:
        column = None if self.source is None else self.source.column(name)
        return isinstance(column, Numbers) and bool(
            np.any(_quietly(np.mod, column.floats(), 1) > 0)
        )

    def numbers(self, node: Node, scope: Scope) -> Any:
        """For an option that takes a column's name, or else one value for each row."""
        if isinstance(node, Literal) and np.ndim(node.value):
            return node.value
        return scope.column(node) or Computed(*self._arithmetic(node, scope))

    def _arithmetic(self, node: Node, scope: Scope) -> tuple[str, Callable[[], Any]]:
        if (name := scope.column(node)) is not None:
            return f"{self.code}[{name!r}]", lambda: as_floats(self.at_hand.column(name), name)
        match node:
            case Literal(int() | float() as value) if np.isfinite(value):
                return repr(value), lambda: np.float64(value)
            case Call("(" | "I" | "sqrt" | "log" | "exp" | "abs" as function, (inner,), ()):
                code, get = self._arithmetic(inner, scope)
                if function in ("(", "I"):
                    return f"({code})", get
                return f"np.{function}({code})", lambda: _quietly(getattr(np, function), get())
            case Chain(operands, symbols) if set(symbols) <= _ARITHMETIC.keys() and symbols[:2] != (
                "^",
                "^",
            ):
                (code, first), *others = (self._arithmetic(own, scope) for own in operands)
                steps = list(zip(symbols, others, strict=True))
                code += "".join(f" {s.replace('^', '**')} {own}" for s, (own, _) in steps)
                return code, lambda: reduce(
                    lambda total, step: _quietly(_ARITHMETIC[step[0]], total, step[1][1]()),
                    steps,
                    first(),
                )
        raise refusal(node, COMPUTE)


def _quietly(function: Callable[..., Any], *operands: Any) -> Any:
    """The fit reports the rows whose value is not finite."""
    with np.errstate(all="ignore"):
        return function(*operands)
