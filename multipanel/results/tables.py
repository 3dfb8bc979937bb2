"""A printed summary as plain cells, and its text, HTML, LaTeX and Markdown."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from multipanel.results.formats import html, latex, markdown, text
from multipanel.results.formats.blocks import Facts, Table

__all__ = ["Printed", "Summary", "Table", "format_number", "format_pvalue"]


@dataclass(frozen=True, slots=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    title: str
    facts: tuple[tuple[str, str], ...]
    tables: tuple[Table, ...]
    remarks: tuple[str, ...]

    def as_text(self) -> str:
        width = max([text.WIDTH, *map(text.width_of, self.tables)])
        indent = max((len(name) for name, _ in self.facts), default=0) + 2
        lines = [self.title, "=" * width]
        for name, value in self.facts:
            lines += text.wrap(value, width, f"{name}:".ljust(indent), " " * indent)
        for table in self.tables:
            lines += ["-" * width, *text.ruled(table, width)]
        lines += ["-" * width] if self.remarks else []
        for remark in self.remarks:
            lines += text.wrap(remark, width, "", "    ")
        return "\n".join([*lines, "=" * width])

    def as_html(self) -> str:
        left = 'style="text-align:left"'
        facts = (
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
            for name, value in self.facts
        )
        parts = ['<div class="multipanel">', f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += ["<table>", *facts, "</table>", *map(html.write_table, self.tables)]
        return "\n".join(
            [*parts, *(f"<p>{html.escape(own)}</p>" for own in self.remarks), "</div>"]
        )

    def as_latex(self) -> str:
        """A fragment that needs no package."""
        parts = [r"\begin{flushleft}", rf"\textbf{{{latex.escape(self.title)}}}\par\medskip"]
        parts += [r"\begin{tabular}{lp{0.7\linewidth}}", *map(latex.row, self.facts)]
        parts += [r"\end{tabular}\par\medskip"]
        parts += [rf"{latex.tabular(own, has_booktabs=False)}\par\medskip" for own in self.tables]
        parts += [rf"{{\small {latex.escape(own)}\par}}" for own in self.remarks]
        return "\n".join([*parts, r"\end{flushleft}"])

    def as_markdown(self) -> str:
        parts = [f"**{markdown.escape(self.title)}**", markdown.write_facts(Facts(self.facts))]
        parts += map(markdown.write_table, self.tables)
        return "\n\n".join([*parts, *map(markdown.paragraph, self.remarks)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Printed(ABC):
    """Prints as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def format_number(value: float, digits: int = 4) -> str:
    """Four decimals, or more digits where those would hide a small number."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else str(value)
    if value == 0 or 0.1 <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:#.{digits}g}" if 1e-3 <= abs(value) < 0.1 else f"{value:.{digits - 1}e}"


def format_pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else "NaN" if math.isnan(value) else f"{value:.3f}"
