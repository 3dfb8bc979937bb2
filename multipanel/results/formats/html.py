"""HTML that loads nothing and runs nothing. Tables carry their own style, for notebooks."""

from __future__ import annotations

import html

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
    title_of,
)
from multipanel.results.formats.pictures import data_uri

THICK, THIN = "1.5px solid currentColor", "0.5px solid currentColor"
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """\
body{font:16px/1.5 Charter,Cambria,Georgia,serif;color:#1c1c1c;background:#fff;max-width:52rem;
margin:3rem auto;padding:0 1.25rem;overflow-wrap:break-word}
h1{font-size:2rem;line-height:1.2}
h2{margin-top:2.5rem;border-bottom:1px solid #ccc}
h1,h2,h3{break-after:avoid}
.multipanel{margin:1.5rem 0;font-size:.92rem;line-height:1.25}
.multipanel table{margin:0 auto}
.alert{border-left:4px solid #b22222;background:#fdf1f1;padding:.5rem .8rem}
dl{display:grid;grid-template-columns:fit-content(30%) minmax(0,1fr);gap:.15rem 1.2rem}
dt{font-weight:bold}
dd{margin:0}
figure{margin:1.5rem auto;max-width:42rem;break-inside:avoid}
img{width:100%}
figcaption{font-size:.85rem;color:#444}
tr{break-inside:avoid}"""


def escape(text: str) -> str:
    # Notebooks read $...$ as mathematics.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def write_table(table: Table) -> str:
    align = "center" if table.is_centred else "right"

    def row(cells: tuple[str, ...], tag: str, has_rule: bool) -> str:
        shared = "padding:.15em 1.2em;font-weight:normal;" + f"border-top:{THIN};" * has_rule
        name = f"padding-left:{1.3 if isinstance(cells[0], Member) else 0.3}em;text-align:left"
        name += ";font-style:italic" * isinstance(cells[0], Section)
        first = f'<th style="{shared}{name}">{escape(cells[0])}</th>'
        rest = (f'<{tag} style="{shared}text-align:{align}">{_cell(c)}</{tag}>' for c in cells[1:])
        return f'<tr style="background:none">{first}{"".join(rest)}</tr>'

    frame = f"border-collapse:collapse;border-top:{THICK};font-variant-numeric:tabular-nums"
    parts = ['<div class="multipanel" style="overflow-x:auto">', f'<table style="{frame}">']
    if table.title:
        look = "caption-side:top;font-weight:bold;padding:.4em;text-align:center"
        parts.append(f'<caption style="{look}">{escape(table.title)}</caption>')
    parts += ["<thead>", *(row(head, "th", False) for head in table.heads), "</thead>"]
    parts.append(f'<tbody style="border-bottom:{THICK}">')
    parts += [row(cells, "td", at in (0, *table.breaks)) for at, cells in enumerate(table.rows)]
    parts.append("</tbody>")
    if table.notes:
        # A width of 0 keeps the notes from widening the table.
        look = "width:0;min-width:max(100%,24em);font-size:85%;text-align:left"
        notes = "<br>".join(map(escape, table.notes))
        cell = f'<td colspan="{len(table.header)}"><div style="{look}">{notes}</div></td>'
        parts.append(f'<tfoot><tr style="background:none">{cell}</tr></tfoot>')
    return "\n".join([*parts, "</table>", "</div>"])


def write_document(blocks: list[Block]) -> str:
    title = title_of(blocks) or next((b.title for b in blocks if isinstance(b, Table)), "")
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(one_line(title or 'Regression results'))}</title>",
        f"<style>\n{STYLE}\n</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, *map(_block, blocks), "</body>\n</html>"])


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h{block.level + 1}>{escape(block.text)}</h{block.level + 1}>"
    if isinstance(block, Paragraph):
        lead = f"<strong>{escape(block.lead)}</strong> " if block.lead else ""
        opening = '<p class="alert">' if block.is_alert else "<p>"
        return f"{opening}{lead}{escape(block.text)}</p>"
    if isinstance(block, Facts):
        pairs = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in block.pairs)
        return "\n".join(["<dl>", *pairs, "</dl>"])
    if isinstance(block, Table):
        return write_table(block)
    image = f'<img alt="{html.escape(one_line(block.caption))}" src="{data_uri(block.figure)}">'
    return f"<figure>{image}\n<figcaption>{escape(block.caption)}</figcaption></figure>"


def _cell(cell: str) -> str:
    """The sign and the stars hang outside, so that the digits line up."""
    if not isinstance(cell, Number):
        return escape(cell)
    look = "white-space:nowrap" + ";margin-left:-.35em" * cell.startswith("-")
    hanging = "display:inline-block;width:0;line-height:0;vertical-align:.2em"
    stars = f'<sup style="{hanging}">{cell.stars}</sup>' if cell.stars else ""
    return f'<span style="{look}">{escape(cell.without_stars)}{stars}</span>'
