"""The arguments of one R call. Each is taken by the translation, named in a note, or refused."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from multipanel.errors import Note, OptionError, UnsupportedError, did_you_mean
from multipanel.formula.from_r.expressions import constants, expression
from multipanel.formula.from_r.reader import Call, Chain, Literal, Name, Node, read, shown
from multipanel.formula.from_r.scope import Scope, refusal
from multipanel.r.frames import Frame


@dataclass(eq=False)
class Arguments:
    """``left`` holds those that are not yet taken, under R's names. NULL is the same as absent."""

    function: str
    left: dict[str, Node]
    frame: Frame
    notes: list[Note] = field(default_factory=list)
    _known: list[str] = field(default_factory=list)

    def take(self, *names: str) -> Node | None:
        """The argument of one of these names, which are synonyms."""
        self._known.append(names[0])
        found = [node for name in names if (node := self.left.pop(name, None)) is not None]
        given = [node for node in found if not (isinstance(node, Literal) and node.value is None)]
        if len(given) > 1:
            raise OptionError(f"{self.function}() takes only one of {', '.join(names)}.")
        return given[0] if given else None

    def language(self, *names: str) -> Node | None:
        """One that is R code, which a string may hold."""
        node = self.take(*names)
        if not (isinstance(node, Literal) and isinstance(node.value, str)):
            return node
        is_column = self.frame.source is not None and node.value in self.frame.source
        return Name(node.value) if is_column else read(node.value)

    def formula(self, name: str) -> Node:
        node = self.language(name)
        if node is None or isinstance(node, Literal):
            raise OptionError(f"{self.function}() needs a formula first, as a string: 'y ~ x'.")
        return node

    def values(self, *names: str) -> list[Any] | None:
        node = self.take(*names)
        return None if node is None else constants_of(names[0], node)

    def value(self, name: str, kind: type, default: Any = None) -> Any:
        values = self.values(name)
        if values is None:
            return default
        if len(values) == 1 and type(values[0]) in (int, float) and kind in (int, float):
            values = [kind(values[0])] if kind is float or values[0] % 1 == 0 else values
        if len(values) != 1 or type(values[0]) is not kind:
            wanted = {
                bool: "TRUE or FALSE",
                int: "a whole number",
                float: "a number",
                str: "a text",
            }
            raise OptionError(f"{name} of {self.function}() takes {wanted[kind]}.")
        return values[0]

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """The first is the default. As in R, the start of a value will do."""
        return chosen(f"{name} of {self.function}()", self.value(name, str, choices[0]), choices)

    def numbers(self, name: str, scope: Scope) -> Any:
        node = self.language(name)
        return None if node is None else self.frame.numbers(one_sided(node), scope)

    def offset(self, scope: Scope) -> str:
        """What the argument adds to the native formula."""
        node = self.language("offset")
        if isinstance(node, Literal) and np.ndim(node.value):
            raise refusal("An array as the offset", "Make it a column, and give its name.")
        return "" if node is None else f" + offset({expression(one_sided(node), scope)})"

    def subset(self, scope: Scope) -> Any:
        node = self.language("subset")
        if isinstance(node, Literal) and np.ndim(node.value):
            return node.value
        if node is not None and is_positions(node):
            raise refusal(
                "A subset by the numbers of rows", "Give a condition, or select them first."
            )
        return None if node is None else expression(one_sided(node), scope)

    def missing(self) -> str | None:
        node = self.language("na.action")
        if node is None or node in (Name("na.omit"), Name("na.exclude")):
            return None
        if node != Name("na.fail"):
            raise refusal(f"na.action = {shown(node)}", "Use na.omit or na.fail.")
        return "raise"

    def without_bearing(self, *names: str) -> None:
        """For those that only steer R's printing, its memory or its search for the same optimum."""
        if given := [name for name in names if self.take(name) is not None]:
            self.note(
                f"Not carried over from {self.function}(), with no change to the model: "
                f"{', '.join(given)}."
            )

    def note(self, text: str, quiet: bool = False) -> None:
        self.notes.append(Note(text, quiet))

    def finish(self, scope: Scope | None = None) -> tuple[Note, ...]:
        """Refuse whatever was not taken, and give the notes."""
        left = [n for n, v in self.left.items() if not (isinstance(v, Literal) and v.value is None)]
        if left:
            hint = did_you_mean(left[0], self._known) if len(left) == 1 else ""
            raise UnsupportedError(
                f"These arguments of {self.function}() are not supported: "
                f"{', '.join(map(_both_spellings, left))}.{hint} Leave them out. Those that are "
                f"supported here are {', '.join(dict.fromkeys(self._known)) or 'the two fits'}."
            )
        return (*self.notes, *map(Note, dict.fromkeys(scope.notes if scope else ())))


def _both_spellings(name: str) -> str:
    return f"{name} ({name.replace('.', '_')})" if "." in name else name


def constants_of(name: str, node: Node) -> list[Any]:
    try:
        return constants(node)
    except UnsupportedError as error:
        raise UnsupportedError(f"In the argument {name}: {error}") from None


def chosen(what: str, value: Any, choices: Sequence[str]) -> str:
    begun = [own for own in choices if isinstance(value, str) and value and own.startswith(value)]
    if value not in choices and len(begun) != 1:
        raise refusal(f"{value!r:.40} as {what}", f"Use one of {', '.join(map(repr, choices))}.")
    return value if value in choices else begun[0]


def one_sided(node: Node) -> Node:
    """Without the tilde of ``~w``."""
    return node.arguments[0] if isinstance(node, Call) and node.function == "~" else node


def is_positions(node: Node) -> bool:
    if isinstance(node, Chain):
        return node.operators[0] == ":"
    return isinstance(node, Literal) or (isinstance(node, Call) and node.function in ("c", "-"))


def given_only(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def node_of(value: Any) -> Node:
    """A Python value as R would have it written."""
    if isinstance(value, Mapping):
        return Call("c", (), tuple((str(name), node_of(own)) for name, own in value.items()))
    if isinstance(value, list | tuple) and any(isinstance(own, list | tuple) for own in value):
        return Call("list", tuple(map(node_of, value)))
    if isinstance(value, list | tuple):
        return Call("c", tuple(map(node_of, value)))
    return Literal(value.item() if isinstance(value, np.generic) else value)
