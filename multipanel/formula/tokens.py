"""The words of a formula, and a cursor over them that reports errors by their place."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from multipanel.errors import FormulaError, LimitError

MOST_CHARACTERS = 20_000
MOST_NESTING = 50
MOST_COLUMNS = 5_000
MOST_LAGS = 1_000

Kind = Literal["name", "quoted", "number", "string", "symbol", "end"]

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"%in%|\*\*|//|&&|\|\||[<>=!]=|[-+*/:^%~|&<>=(),\[\]{}.]")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True, slots=True)
class Token:
    kind: Kind
    text: str
    start: int
    end: int


def is_plain_name(name: str) -> bool:
    """Whether a column can be written without backticks."""
    return name[:1].isidentifier() and name.replace(".", "_").isidentifier()


def quote(name: str) -> str:
    return name if is_plain_name(name) else f"`{name}`"


class Cursor:
    """Reads one text's tokens from left to right."""

    def __init__(self, text: str, functions: frozenset[str] = frozenset()) -> None:
        if len(text) > MOST_CHARACTERS:
            raise LimitError(
                f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
                "Use shorter names, or fe(g) in place of many dummies."
            )
        self.text = text
        self.functions = functions
        self.tokens = [*self._scan(), Token("end", "", len(text), len(text))]
        self.at = 0
        self._depth = 0
        self._check_brackets()

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    @property
    def previous(self) -> Token:
        return self.tokens[self.at - 1]

    def ahead(self, steps: int = 1) -> Token:
        return self.tokens[min(self.at + steps, len(self.tokens) - 1)]

    def advance(self) -> Token:
        token = self.token
        self.at = min(self.at + 1, len(self.tokens) - 1)
        return token

    def sees(self, *symbols: str, steps: int = 0) -> bool:
        token = self.ahead(steps)
        return token.kind == "symbol" and token.text in symbols

    def sees_call(self, *names: str) -> bool:
        """Whether a function comes next, of one of ``names`` if any are given."""
        token = self.token
        return (
            token.kind == "name" and self.sees("(", steps=1) and (not names or token.text in names)
        )

    def sees_keyword(self) -> bool:
        return self.token.kind == "name" and self.sees("=", steps=1)

    def accept(self, *symbols: str) -> Token | None:
        return self.advance() if self.sees(*symbols) else None

    def expect(self, symbol: str, advice: str = "") -> Token:
        if not self.sees(symbol):
            raise self.error(f"Expected '{symbol}', but found {self.found()}. {advice}".strip())
        return self.advance()

    def found(self) -> str:
        return "the end" if self.token.kind == "end" else repr(self.token.text)

    def source(self, first: Token) -> str:
        """The text from ``first`` to the last token read."""
        return self.text[first.start : self.previous.end]

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise LimitError(
                f"The formula is nested more than {MOST_NESTING} levels deep. "
                "Compute the inner parts as columns of the data."
            )
        try:
            yield
        finally:
            self._depth -= 1

    def error(
        self, message: str, first: Token | None = None, last: Token | None = None
    ) -> FormulaError:
        """An error that shows the text, with the place marked under it."""
        first = first or self.token
        start, end = first.start, max((last or first).end, first.start + 1)
        left, right = max(start - 50, 0), min(end, start + 60) + 30
        line = re.sub(r"\s", " ", self.text[left:right])
        before, after = "..." if left else "", "..." if right < len(self.text) else ""
        marks = " " * (len(before) + start - left) + "^" * min(end - start, 60)
        return FormulaError(f"{message}\n\n    {before}{line}{after}\n    {marks}")

    def _scan(self) -> Iterator[Token]:
        text, at = self.text, 0
        while at < len(text):
            if text[at].isspace():
                at += 1
                continue
            token = self._token_at(at)
            yield token
            at = token.end

    def _token_at(self, at: int) -> Token:
        text, char = self.text, self.text[at]
        if char.isidentifier():
            end = at + 1
            while end < len(text) and (text[end] == "." or f"a{text[end]}".isidentifier()):
                end += 1
            return Token("name", text[at:end], at, end)
        if char in "`'\"":
            end = text.find(char, at + 1)
            if end < 0:
                message = f"This {char} is never closed. Add a second {char}."
                raise self.error(message, Token("symbol", char, at, at + 1))
            return Token("quoted" if char == "`" else "string", text[at + 1 : end], at, end + 1)
        if match := _NUMBER.match(text, at):
            return Token("number", match.group(), at, match.end())
        if match := _SYMBOL.match(text, at):
            return Token("symbol", match.group(), at, match.end())
        advice = {
            "@": "Pass outside names in context=, and leave out the '@'.",
            "!": "Write 'not' to negate.",
        }.get(char, "If it is part of a column's name, put the name in backticks.")
        raise self.error(
            f"The character {char!r} has no meaning in a formula. {advice}",
            Token("symbol", char, at, at + 1),
        )

    def _check_brackets(self) -> None:
        opened: list[Token] = []
        for token in self.tokens:
            if token.kind == "symbol" and token.text in _CLOSERS:
                opened.append(token)
            elif token.kind == "symbol" and token.text in _CLOSERS.values():
                if not opened:
                    raise self.error(
                        f"Unbalanced brackets: this '{token.text}' closes nothing. "
                        "Remove it, or add its opening bracket.",
                        token,
                    )
                if _CLOSERS[opened[-1].text] != token.text:
                    break
                opened.pop()
        if opened:
            bracket = opened[-1].text
            raise self.error(
                f"Unbalanced brackets: this '{bracket}' is never closed. "
                f"Add the missing '{_CLOSERS[bracket]}'.",
                opened[-1],
            )
