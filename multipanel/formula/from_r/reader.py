"""Reads R's calls and formulas into a tree."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from multipanel.formula.tokens import Cursor, Kind, Token


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Literal:
    """A constant of R, with None for NULL, or any value that came from Python."""

    value: Any


@dataclass(frozen=True, slots=True)
class Call:
    """Brackets, indexing and signs are calls too, as in R: of ``(``, ``[``, ``$`` or ``-``."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()


@dataclass(frozen=True, slots=True)
class Chain:
    """Operators of one precedence. Long sums stay flat."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]


Node: TypeAlias = Name | Literal | Call | Chain

# From the loosest to the tightest; "%%" stands for every %operator%.
_PRECEDENCE = ("~", "| ||", "& &&", "!", "== != < <= > >=", "+ -", "* /", "%% |>", ":", "sign", "^")
_LEVEL = {symbol: level for level, row in enumerate(_PRECEDENCE) for symbol in row.split()}
_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}
_PATTERNS: dict[Kind, re.Pattern[str]] = {
    "number": re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?"),
    "name": re.compile(r"(?:[^\W\d_]|[._])[\w.]*"),
    "quoted": re.compile(r"`[^`]+`"),
    "string": re.compile(r"\"(?:[^\"\\]|\\.)*\"|'(?:[^'\\]|\\.)*'", re.DOTALL),
    "symbol": re.compile(r"%[^%\s]*%|<-|:::?|\*\*|&&|\|[|>]|[<>=!]=|[-+*/:^~|&<>=!$;\\(),\[\]{}]"),
}
_BLANK = re.compile(r"(?:\s+|#[^\n]*)*")
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", '"': '"', "'": "'"}


def read(text: str) -> Node:
    """One expression. An assignment before it, as in ``m <- lmer(...)``, is passed over."""
    cursor = _RCursor(text)
    if cursor.token.kind == "name" and cursor.sees("<-", "=", steps=1):
        cursor.at += 2
    node = _expression(cursor)
    cursor.accept(";")
    if cursor.token.kind != "end":
        raise cursor.error(f"Expected the end of one R expression, but found {cursor.found()}.")
    return node


def pieces(node: Node, *operators: str) -> list[Node]:
    """What these operators join; the node alone if it is no such chain."""
    if isinstance(node, Chain) and set(node.operators) <= set(operators):
        return list(node.operands)
    return [node]


def unbracketed(node: Node) -> Node:
    while isinstance(node, Call) and node.function == "(":
        node = node.arguments[0]
    return node


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for child in (*node.arguments, *(value for _, value in node.keywords)):
            yield from walk(child)
    elif isinstance(node, Chain):
        for child in node.operands:
            yield from walk(child)


def shown(node: Node) -> str:
    """As R would print it, cut short for a message."""
    text = _deparsed(node)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _deparsed(node: Node) -> str:
    match node:
        case Name(name):
            return name
        case Literal(bool() | None as value):
            return {True: "TRUE", False: "FALSE", None: "NULL"}[value]
        case Literal(value):
            return repr(value) if isinstance(value, str | int | float) else type(value).__name__
        case Chain(operands, operators):
            joints = ["", *(o if o in ":^" else f" {o} " for o in operators)]
            return "".join(j + _deparsed(o) for j, o in zip(joints, operands, strict=True))
    parts = [*map(_deparsed, node.arguments), *(f"{k} = {_deparsed(v)}" for k, v in node.keywords)]
    if node.function in ("-", "+", "!", "~"):
        return node.function + "".join(parts)
    if node.function in ("[", "[[", "$"):
        closer = "]" * node.function.count("[")
        return f"{''.join(parts[:1])}{node.function}{', '.join(parts[1:])}{closer}"
    return f"{node.function.rstrip('(')}({', '.join(parts)})"


class _RCursor(Cursor):
    def _scan(self) -> Iterator[Token]:
        at = 0
        while (blank := _BLANK.match(self.text, at)) and blank.end() < len(self.text):
            token = self._token_at(blank.end())
            yield token
            at = token.end

    def _token_at(self, at: int) -> Token:
        for kind, pattern in _PATTERNS.items():
            if match := pattern.match(self.text, at):
                text = match.group()[1:-1] if kind in ("quoted", "string") else match.group()
                return Token(kind, "^" if (kind, text) == ("symbol", "**") else text, *match.span())
        char = self.text[at]
        fault = "is never closed" if char in "`'\"" else "has no meaning in R's formulas and calls"
        raise self.error(f"This {char!r} {fault}.", Token("symbol", char, at, at + 1))


def _level(token: Token) -> int:
    if token.kind != "symbol" or token.text == "!":
        return -1
    return _LEVEL.get("%%" if token.text[0] == "%" else token.text, -1)


def _expression(cursor: Cursor, loosest: int = 0) -> Node:
    if sign := cursor.accept("~", "!", "-", "+"):
        with cursor.nested():
            level = _LEVEL["sign" if sign.text in "+-" else sign.text]
            node: Node = Call(sign.text, (_expression(cursor, level + 1),))
    else:
        node = _indexed(cursor)
    while (level := _level(cursor.token)) >= loosest:
        operands, operators = [node], []
        while _level(cursor.token) == level:
            operators.append(cursor.advance().text)
            operands.append(_expression(cursor, level + 1))
        node = Chain(tuple(operands), tuple(operators))
    return node


def _indexed(cursor: Cursor) -> Node:
    node = _atom(cursor)
    if cursor.accept("$"):
        if cursor.token.kind not in ("name", "quoted"):
            raise cursor.error(f"Expected a column's name after '$', but found {cursor.found()}.")
        node = Call("$", (node, Name(cursor.advance().text)))
    if cursor.accept("["):
        is_double = cursor.accept("[") is not None
        inside = _arguments(cursor, "[[" if is_double else "[", "]")
        if is_double:
            cursor.expect("]")
        node = Call(inside.function, (node, *inside.arguments), inside.keywords)
    return node


def _atom(cursor: Cursor) -> Node:
    if cursor.token.kind == "name" and cursor.sees("::", ":::", steps=1):
        cursor.at += 2
    token = cursor.token
    if cursor.sees("(", "{"):
        with cursor.nested():
            cursor.advance()
            inner = _expression(cursor)
        cursor.expect(")" if token.text == "(" else "}")
        return Call("(", (inner,))
    if cursor.sees_call("function") or (cursor.sees("\\") and cursor.sees("(", steps=1)):
        cursor.at += 2
        parameters = _arguments(cursor, "function", ")").arguments
        with cursor.nested():
            return Call("function", (*parameters, _expression(cursor)))
    if cursor.sees_call():
        cursor.at += 2
        return _arguments(cursor, token.text, ")")
    if token.kind in ("symbol", "end"):
        raise cursor.error(f"Expected a name, a value or a call, but found {cursor.found()}.")
    cursor.advance()
    if token.kind == "number":
        digits = token.text.removesuffix("L")
        return Literal(int(digits) if digits.isdigit() and len(digits) < 19 else float(digits))
    if token.kind == "string":
        if set(re.findall(r"\\(.)", token.text, re.DOTALL)) - _ESCAPES.keys():
            raise cursor.error("This text has an unknown escape. Type the letter itself.", token)
        return Literal(re.sub(r"\\(.)", lambda match: _ESCAPES[match[1]], token.text))
    if token.kind == "name" and token.text in _CONSTANTS:
        return Literal(_CONSTANTS[token.text])
    return Name(token.text)


def _arguments(cursor: Cursor, function: str, closer: str) -> Call:
    arguments: list[Node] = []
    keywords: dict[str, Node] = {}
    with cursor.nested():
        while not cursor.accept(closer):
            if cursor.token.kind != "symbol" and cursor.sees("=", steps=1):
                if cursor.token.text in keywords:
                    raise cursor.error(f"The argument {cursor.token.text} is given twice.")
                keyword = cursor.advance().text
                cursor.advance()
                keywords[keyword] = _expression(cursor)
            else:
                arguments.append(_expression(cursor))
            if not cursor.sees(closer):
                cursor.expect(",")
    return Call(function, tuple(arguments), tuple(keywords.items()))
