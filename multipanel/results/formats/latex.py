"""LaTeX. A table needs only booktabs, and a document only what every distribution has."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from multipanel.results.formats.blocks import (
    Block,
    Facts,
    Heading,
    Member,
    Number,
    Paragraph,
    Section,
    Table,
    one_line,
)
from multipanel.results.formats.pgf import write_figure

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_MATHEMATICS = {
    **{chr(0x3B1 + at): f"\\{name}" for at, name in enumerate(_GREEK.split()) if name != "o"},
    **{
        unicodedata.lookup(f"greek capital letter {name.replace('mbda', 'mda')}"): f"\\{name}"
        for name in "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()  # noqa: SIM905
    },
    **{chr(0x2080 + digit): f"_{digit}" for digit in range(10)},
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "√": r"\surd",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
    "⁻": "^-",
    "²": "^2",
    "~": r"\sim",
}
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: rf"\ensuremath{{{command}}}" for sign, command in _MATHEMATICS.items()},
    "\\": r"\textbackslash{}",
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
# A longer table does not fit on a page.
MOST_ROWS = 40
_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2.3cm]{geometry}
\usepackage{iftex}
\ifPDFTeX
\usepackage[T1]{fontenc}
\usepackage{lmodern}
%s\else
\usepackage{fontspec}
\fi
\usepackage{array,booktabs,graphicx,pgf}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\setcounter{secnumdepth}{0}
\raggedbottom
\sloppy
\begin{document}"""


def escape(text: str) -> str:
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text):
        return f"$-${text[1:]}"
    letters = unicodedata.normalize("NFC", one_line(text))
    escaped = "".join(_SPECIAL.get(char, char) for char in letters)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # these pairs would merge into other signs


def tabular(table: Table, has_booktabs: bool = True) -> str:
    top, middle, bottom = (
        (r"\toprule", r"\midrule", r"\bottomrule") if has_booktabs else (r"\hline",) * 3
    )
    columns = ("c" if table.is_centred else "r") * (len(table.header) - 1)
    # Room for the signs and stars that hang outside the columns.
    lines = [r"\setlength{\tabcolsep}{11pt}%"] if table.is_centred and has_booktabs else []
    lines += [rf"\begin{{tabular}}{{l{columns}}}", top, *map(row, table.heads), middle]
    for at, cells in enumerate(table.rows):
        lines += [middle] * (at > 0 and at in table.breaks) + [row(cells)]
    return "\n".join([*lines, bottom, r"\end{tabular}"])


def row(cells: tuple[str, ...]) -> str:
    return " & ".join(map(_cell, cells)) + r" \\"


def write_table(table: Table) -> str:
    """A float if it has a title, and else a box that stays where it is put."""
    opening = [r"\begin{center}"]
    if table.title:
        opening = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(table.title)}}}"]
        opening.append(r"\smallskip")
    closing = r"\end{table}" if table.title else r"\end{center}"
    return "\n".join([*opening, _boxed(table), r"\usebox0\par", *_notes(table), closing])


def write_document(blocks: list[Block]) -> str:
    body = "\n\n".join(map(_block, blocks))
    # pdfLaTeX stops at a letter that its fonts lack, so each gets its code as a stand-in.
    codes = sorted({f"{ord(char):04X}" for char in body if not char.isascii()})
    stand_ins = "".join(
        rf"\ifcsname u8:\detokenize{{{chr(int(code, 16))}}}\endcsname\else"
        rf"\DeclareUnicodeCharacter{{{code}}}{{{{[U+{code}]}}}}\fi" + "\n"
        for code in codes
    )
    return "\n".join([_PREAMBLE % stand_ins, body, r"\end{document}"])


def _cell(cell: str) -> str:
    if isinstance(cell, Section):
        return rf"\emph{{{escape(cell)}}}"
    if not isinstance(cell, Number):
        return r"\quad " * isinstance(cell, Member) + escape(cell)
    # The sign and the stars hang outside, so that the digits line up.
    sign = r"\llap{$-$}" * cell.startswith("-")
    digits = escape(cell.without_stars.removeprefix("-")).replace("(-", "($-$")
    return sign + digits + (rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else "")


def _boxed(table: Table) -> str:
    return f"\\sbox0{{%\n{tabular(table)}}}"


def _notes(table: Table) -> list[str]:
    """As wide as the box of the table, within reason."""
    if not table.notes:
        return []
    width = r"\ifdim\wd0>\linewidth\linewidth\else\ifdim\wd0<9cm 9cm\else\wd0\fi\fi"
    notes = "\\par\n".join(map(escape, table.notes))
    return [rf"\dimen0={width}", rf"\smallskip\parbox{{\dimen0}}{{\footnotesize {notes}}}"]


def _table_in_place(table: Table) -> str:
    fitted = r"\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi"
    lines = []
    for part in _pages(table):
        lines += [r"\smallskip\begin{minipage}{\linewidth}\centering"]
        lines += [rf"\textbf{{{escape(part.title)}}}\par\smallskip", _boxed(part), fitted]
        lines += [r"\end{minipage}\par"]
    # The notes stand outside the box, so that many of them can run over the page.
    notes = [rf"{{\footnotesize {escape(note)}\par}}" for note in table.notes]
    return "\n".join([*lines, r"\nopagebreak\smallskip{\setlength{\parskip}{1pt}", *notes, "}"])


def _pages(table: Table) -> Iterator[Table]:
    """Not longtable, which sets heads over the wrong columns until it is compiled again."""
    start, rows = 0, table.rows
    while start < len(rows) or not start:
        end = start + MOST_ROWS
        while end < len(rows) and (not rows[end][0] or isinstance(rows[end - 1][0], Section)):
            end += 1
        breaks = tuple(at - start for at in table.breaks)
        title = table.title + " (continued)" * (start > 0)
        yield replace(table, rows=rows[start:end], breaks=breaks, title=title)
        start = end


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        if not block.level:
            return rf"\begin{{center}}\LARGE {escape(block.text)}\end{{center}}"
        return rf"\{'sub' * (block.level - 1)}section*{{{escape(block.text)}}}"
    if isinstance(block, Paragraph):
        text = (rf"\textbf{{{escape(block.lead)}}} " if block.lead else "") + escape(block.text)
        framed = rf"\fbox{{\parbox{{\dimexpr\linewidth-7pt}}{{{text}}}}}"
        return framed if block.is_alert else text
    if isinstance(block, Facts):
        ragged = r">{\raggedright\arraybackslash}p"
        columns = rf"@{{}}{ragged}{{0.22\linewidth}}{ragged}{{0.75\linewidth}}@{{}}"
        lines = (
            rf"\begin{{tabular}}[t]{{{columns}}}\textbf{{{escape(name)}}} & {escape(value)}"
            r"\end{tabular}\par"
            for name, value in block.pairs
        )
        return "\n".join([r"\smallskip{\setlength{\parskip}{1pt}", *lines, "}"])
    if isinstance(block, Table):
        return _table_in_place(block)
    picture = rf"\makeatletter\sbox0{{{write_figure(block.figure, escape)}}}\makeatother"
    fitted = r"\ifdim\ht0>0.85\textheight\resizebox{!}{0.85\textheight}{\usebox0}\else\usebox0\fi"
    caption = rf"\par{{\footnotesize {escape(block.caption)}\par}}"
    opening = r"\smallskip\begin{minipage}{\linewidth}\centering"
    return "\n".join([opening, picture, fitted, caption, r"\end{minipage}"])
