"""Markdown with pipe tables, as GitHub and pandoc read it."""

from __future__ import annotations

import html
import re

from multipanel.results.formats.blocks import (
    Block,
    Facts,
    Heading,
    Member,
    Paragraph,
    Section,
    Table,
    one_line,
)
from multipanel.results.formats.pictures import data_uri


def escape(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#^@{}]|(?<=-)-|:(?=//))", r"\\\1", one_line(text))
    return html.escape(escaped, quote=False)


def paragraph(text: str) -> str:
    """Also escapes what would begin a list, a rule or a definition."""
    return re.sub(
        r"^(\(?(?:\d+|[A-Za-z]|[ivxlcIVXLC]+)(?=[.)](?: |$))|(?=[-+=:%]))", r"\1\\", escape(text)
    )


def write_table(table: Table) -> str:
    def row(cells: tuple[str, ...]) -> str:
        name = escape(cells[0])
        name = f"*{name}*" if isinstance(cells[0], Section) else name
        indent = "&emsp;" * isinstance(cells[0], Member)
        return f"| {' | '.join([indent + name, *map(escape, cells[1:])])} |"

    rule = "|:--|" + (":-:|" if table.is_centred else "--:|") * (len(table.header) - 1)
    lines = [row(table.header), rule, *map(row, (*table.heads[1:], *table.rows))]
    title = [f"**{escape(table.title)}**"] if table.title else []
    return "\n\n".join([*title, "\n".join(lines), *map(paragraph, table.notes)])


def write_facts(facts: Facts) -> str:
    return "\n".join(f"- {paragraph(name)}: {escape(value)}" for name, value in facts.pairs)


def write_document(blocks: list[Block]) -> str:
    return "\n\n".join(map(_block, blocks))


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"{'#' * (block.level + 1)} {escape(block.text)}"
    if isinstance(block, Paragraph):
        lead = f"**{escape(block.lead)}** " if block.lead else ""
        return "> " * block.is_alert + lead + paragraph(block.text)
    if isinstance(block, Facts):
        return write_facts(block)
    if isinstance(block, Table):
        return write_table(block)
    return f"![]({data_uri(block.figure)})\n\n*{escape(block.caption)}*"
