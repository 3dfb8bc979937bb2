"""Tables as aligned text."""

from __future__ import annotations

import textwrap
import unicodedata

from multipanel.results.formats.blocks import Member, Number, Table, one_line

WIDTH = 78


def grid(table: Table) -> list[str]:
    """The lines of the heads and then of the rows, all of one width."""
    columns = []
    for at, cells in enumerate(table.columns()):
        texts = ["  " * isinstance(cell, Member) + one_line(cell) for cell in cells]
        if at and table.is_centred:
            texts = _on_the_point(cells, texts)
        size = max(map(_width, texts))
        gaps = [size - _width(text) for text in texts]
        before = [0 if not at else (gap + 1) // 2 if table.is_centred else gap for gap in gaps]
        columns.append(
            [" " * n + t + " " * (g - n) for t, g, n in zip(texts, gaps, before, strict=True)]
        )
    return ["  ".join(cells) for cells in zip(*columns, strict=True)]


def width_of(table: Table) -> int:
    return _width(grid(table)[0])


def ruled(table: Table, width: int) -> list[str]:
    lines = [line.rstrip() for line in grid(table)]
    for row in reversed(table.breaks):
        lines.insert(len(table.heads) + row, "-" * width)
    return lines


def write_table(table: Table) -> str:
    width = width_of(table)
    lines = [*wrap(table.title, max(width, WIDTH)), "=" * width, *ruled(table, width), "=" * width]
    notes = (line for note in table.notes for line in wrap(note, max(width, WIDTH), "", "    "))
    return "\n".join([*lines, *notes])


def wrap(text: str, width: int, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(
        one_line(text),
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _on_the_point(cells: tuple[str, ...], texts: list[str]) -> list[str]:
    """Pad the decimals to one width, so that centring lines up their points."""
    points = {at: c.index(".") for at, c in enumerate(cells) if isinstance(c, Number) and "." in c}
    left = max(points.values(), default=0)
    right = max((len(texts[at]) - point for at, point in points.items()), default=0)
    return [
        (" " * (left - points[at]) + text).ljust(left + right) if at in points else text
        for at, text in enumerate(texts)
    ]


def _width(text: str) -> int:
    """In a terminal, where Chinese letters take two places and accents none."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)
