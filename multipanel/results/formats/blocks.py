"""What tables and documents are made of. All text is plain: each format escapes it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

# Control characters, which XML forbids and terminals obey, and the overrides of direction.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\ud800-\udfff\ufffe\uffff]")


class Number(str):
    """A cell that also knows its value, so that formats can align it and spreadsheets add it."""

    figures: str
    value: float
    stars: str
    brackets: str

    def __new__(cls, figures: str, value: float, stars: str = "", brackets: str = "") -> Self:
        cell = super().__new__(cls, f"{brackets[:1]}{figures}{brackets[1:]}{stars}")
        cell.figures, cell.value, cell.stars, cell.brackets = figures, value, stars, brackets
        return cell

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.figures, self.value, self.stars, self.brackets

    @property
    def without_stars(self) -> str:
        return self.removesuffix(self.stars)


class Section(str):
    """The first cell of a row that heads the next ones."""


class Member(str):
    """The first cell of a row under a ``Section``."""


class Continued(str):
    """An empty first cell. ``meaning`` names the row where brackets cannot, as in CSV."""

    meaning: str

    def __new__(cls, meaning: str) -> Self:
        cell = super().__new__(cls, "")
        cell.meaning = meaning
        return cell

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.meaning,)


@dataclass(frozen=True, slots=True)
class Table:
    """The first column holds names and the others numbers. A rule precedes the rows ``breaks``."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    subheader: tuple[str, ...] = ()
    breaks: tuple[int, ...] = ()
    is_centred: bool = False
    title: str = ""
    notes: tuple[str, ...] = ()

    @property
    def heads(self) -> tuple[tuple[str, ...], ...]:
        return (self.header, self.subheader) if self.subheader else (self.header,)

    def columns(self) -> Iterator[tuple[str, ...]]:
        return zip(*self.heads, *self.rows, strict=True)


@dataclass(frozen=True, slots=True)
class Heading:
    """Level 0 is the document's title."""

    text: str
    level: int


@dataclass(frozen=True, slots=True)
class Paragraph:
    """``lead`` comes first, in bold."""

    text: str
    lead: str = ""
    is_alert: bool = False


@dataclass(frozen=True, slots=True)
class Facts:
    pairs: tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Picture:
    """A matplotlib figure."""

    figure: Any
    caption: str


Block: TypeAlias = Heading | Paragraph | Facts | Table | Picture


def one_line(text: str) -> str:
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", " ".join(text.split()))


def title_of(blocks: list[Block]) -> str:
    return next((b.text for b in blocks if isinstance(b, Heading) and not b.level), "")
