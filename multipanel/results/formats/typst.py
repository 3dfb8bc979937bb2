"""Typst. Every text is a string literal, in which no markup applies."""

from __future__ import annotations

from multipanel.results.formats.blocks import Member, Number, Section, Table, one_line

THICK, THIN = "table.hline(stroke: 0.8pt),", "table.hline(stroke: 0.4pt),"


def write_table(table: Table) -> str:
    def row(cells: tuple[str, ...]) -> str:
        return ", ".join(map(_cell, cells)) + ","

    count, align = len(table.header), "center" if table.is_centred else "right"
    lines = [
        f"columns: {count},",
        f"align: (x, y) => if x == 0 {{ left }} else {{ {align} }},",
        "stroke: none,",
        "inset: (left: 4pt, right: 12pt, y: 3.5pt),",
        THICK,
        f"table.header({' '.join(map(row, table.heads))}),",
    ]
    for at, cells in enumerate(table.rows):
        lines += [THIN] * (at in (0, *table.breaks)) + [row(cells)]
    parts = [
        "set text(size: 0.9em)",
        "let body = table(",
        *(f"  {line}" for line in [*lines, THICK]),
        ")",
        "body",
    ]
    if table.notes:
        notes = " + linebreak() + ".join(map(_string, table.notes))
        parts.append(
            "layout(room => block(width: calc.min(room.width, calc.max(measure(body).width, "
            f"240pt)), align(left, text(size: 0.8em, {notes}))))"
        )
    caption = f"figure.caption(position: top, {_string(table.title)})" if table.title else "none"
    opening = f"#figure(kind: table, caption: {caption}, {{"
    return "\n".join([opening, *(f"  {part}" for part in parts), "})"])


def _string(text: str) -> str:
    return '"{}"'.format(one_line(text).replace("\\", "\\\\").replace('"', '\\"'))


def _cell(cell: str) -> str:
    if isinstance(cell, Section):
        return f"emph({_string(cell)})"
    if isinstance(cell, Member):
        return f"h(1em) + {_string(cell)}"
    if not isinstance(cell, Number):
        return _string(cell)
    # The sign and the stars hang outside, so that the digits line up.
    digits = _string(cell.without_stars.removeprefix("-"))
    sign = "box(width: 0pt, align(right, sym.minus)) + " * cell.startswith("-")
    return (
        sign + digits + (f' + box(width: 0pt, align(left, "{cell.stars}"))' if cell.stars else "")
    )
