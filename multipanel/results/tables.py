"""A printed report as plain cells, and its text, HTML, LaTeX and Markdown."""

from __future__ import annotations

import html
import math
import re
import textwrap
from dataclasses import dataclass

TEXT_WIDTH = 78
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After a line break, LaTeX would read these as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True, slots=True)
class Table:
    """The first column holds names and the others numbers."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, slots=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    title: str
    facts: tuple[tuple[str, str], ...]
    tables: tuple[Table, ...]
    remarks: tuple[str, ...]

    def as_text(self) -> str:
        sizes = [_column_widths(table) for table in self.tables]
        width = max(TEXT_WIDTH, *(sum(own) + 2 * (len(own) - 1) for own in sizes), 0)
        indent = max((len(name) for name, _ in self.facts), default=0) + 2
        lines = [self.title, "=" * width]
        for name, value in self.facts:
            lines += _wrap(value, width, f"{name}:".ljust(indent), " " * indent)
        for table, own in zip(self.tables, sizes, strict=True):
            lines.append("-" * width)
            for first, *cells in (table.header, *table.rows):
                aligned = (cell.rjust(size) for cell, size in zip(cells, own[1:], strict=True))
                lines.append("  ".join([first.ljust(own[0]), *aligned]).rstrip())
        lines += ["-" * width] if self.remarks else []
        for remark in self.remarks:
            lines += _wrap(remark, width, "", "    ")
        return "\n".join([*lines, "=" * width])

    def as_html(self) -> str:
        def row(cells: tuple[str, ...], tag: str = "td", align: str = "right") -> str:
            first = f'<th style="text-align:left">{_html(cells[0])}</th>'
            rest = (
                f'<{tag} style="text-align:{align}">{_html(cell)}</{tag}>' for cell in cells[1:]
            )
            return f"<tr>{first}{''.join(rest)}</tr>"

        parts = ['<div class="multipanel">', f"<p><strong>{_html(self.title)}</strong></p>"]
        parts += ["<table>", *(row(fact, align="left") for fact in self.facts), "</table>"]
        for table in self.tables:
            parts += [f"<table><thead>{row(table.header, 'th')}</thead><tbody>"]
            parts += [*map(row, table.rows), "</tbody></table>"]
        return "\n".join([*parts, *(f"<p>{_html(text)}</p>" for text in self.remarks), "</div>"])

    def as_latex(self) -> str:
        """A fragment that needs no package."""

        def row(cells: tuple[str, ...]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        parts = [r"\begin{flushleft}", rf"\textbf{{{_latex(self.title)}}}\par\medskip"]
        parts += [
            r"\begin{tabular}{lp{0.7\linewidth}}",
            *map(row, self.facts),
            r"\end{tabular}\par\medskip",
        ]
        for table in self.tables:
            parts += [rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}", r"\hline"]
            parts += [row(table.header), r"\hline", *map(row, table.rows), r"\hline"]
            parts += [r"\end{tabular}\par\medskip"]
        parts += [rf"{{\small {_latex(text)}\par}}" for text in self.remarks]
        return "\n".join([*parts, r"\end{flushleft}"])

    def as_markdown(self) -> str:
        def row(cells: tuple[str, ...]) -> str:
            return f"| {' | '.join(map(_markdown, cells))} |"

        parts = [f"**{_markdown(self.title)}**"]
        parts.append(
            "\n".join(f"- {_markdown(name)}: {_markdown(value)}" for name, value in self.facts)
        )
        for table in self.tables:
            rule = "|:--|" + "--:|" * (len(table.header) - 1)
            parts.append("\n".join([row(table.header), rule, *map(row, table.rows)]))
        return "\n\n".join([*parts, *map(_markdown, self.remarks)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def format_number(value: float, digits: int = 4) -> str:
    """Four decimals, or more digits where those would hide a small number."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else str(value)
    if value == 0 or 0.1 <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:#.{digits}g}" if 1e-3 <= abs(value) < 0.1 else f"{value:.{digits - 1}e}"


def format_pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else "NaN" if math.isnan(value) else f"{value:.3f}"


def _column_widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]


def _wrap(text: str, width: int, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # notebooks read $...$ as mathematics


def _latex(text: str) -> str:
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text):
        return f"$-${text[1:]}"
    return "".join(_LATEX.get(char, char) for char in " ".join(text.split()))


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", " ".join(text.split()))
    return html.escape(escaped, quote=False)
