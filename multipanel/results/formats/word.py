"""Word documents, with tables ruled as journals print them."""

from __future__ import annotations

import io
from typing import Any

from multipanel.errors import import_extra
from multipanel.results.formats.blocks import (
    Block,
    Facts,
    Heading,
    Member,
    Number,
    Paragraph,
    Picture,
    Section,
    Table,
    one_line,
    title_of,
)
from multipanel.results.formats.pictures import png

FONT = "Times New Roman"
# In points: the text's width and height on A4, and a cell's two margins.
WIDTH, HEIGHT, MARGINS = 460, 620, 11
LEFT, CENTRE, RIGHT = range(3)


def write_document(blocks: list[Block]) -> bytes:
    writer = _Writer(import_extra("docx", "report", "A Word file"), title_of(blocks))
    for block in blocks:
        writer.add(block)
    writer.document.save(buffer := io.BytesIO())
    return buffer.getvalue()


class _Writer:
    def __init__(self, docx: Any, title: str) -> None:
        self.docx, self.points, self.document = docx, docx.shared.Pt, docx.Document()
        properties, page = self.document.core_properties, self.document.sections[0]
        properties.title, properties.author, properties.comments = one_line(title)[:255], "", ""
        page.page_width, page.page_height = self.points(595), self.points(842)
        page.left_margin = page.right_margin = self.points((595 - WIDTH) / 2)
        sizes = {"Normal": 11, "Title": 22, "Heading 1": 15, "Heading 2": 12, "Caption": 9}
        for name, size in sizes.items():
            style = self.document.styles[name]
            style.element.get_or_add_rPr().get_or_add_rFonts().attrib.clear()  # the theme's fonts
            style.font.name, style.font.size = FONT, self.points(size)
            style.font.color.rgb = docx.shared.RGBColor(0, 0, 0)
        self.document.styles["Caption"].font.bold = False
        spacing = self.document.styles["Normal"].paragraph_format
        spacing.space_after, spacing.line_spacing = self.points(6), 1.0

    def add(self, block: Block) -> None:
        if isinstance(block, Heading):
            self.document.add_heading(one_line(block.text), block.level)
        elif isinstance(block, Paragraph):
            paragraph = self.document.add_paragraph()
            lead = paragraph.add_run(f"{one_line(block.lead)} " if block.lead else "")
            lead.bold = True
            if block.is_alert:
                lead.font.color.rgb = self.docx.shared.RGBColor(178, 34, 34)
            paragraph.add_run(one_line(block.text))
        elif isinstance(block, Facts):
            self._facts(block)
        elif isinstance(block, Table):
            self._table(block)
        else:
            self._picture(block)

    def _facts(self, facts: Facts) -> None:
        for at, (name, value) in enumerate(facts.pairs, 1):
            paragraph = self.document.add_paragraph()
            shape = paragraph.paragraph_format
            shape.left_indent, shape.first_line_indent = self.points(115), self.points(-115)
            shape.tab_stops.add_tab_stop(self.points(115))
            shape.space_after = self.points(1 if at < len(facts.pairs) else 10)
            paragraph.add_run(f"{one_line(name)} \t").bold = True
            paragraph.add_run(one_line(value))

    def _picture(self, picture: Picture) -> None:
        width, height = 72 * picture.figure.get_size_inches()
        shown = self.points(width * min(WIDTH / width, HEIGHT / height))
        paragraph = self.document.add_paragraph()
        paragraph.alignment, paragraph.paragraph_format.keep_with_next = CENTRE, True
        paragraph.add_run().add_picture(io.BytesIO(png(picture.figure)), width=shown)
        self.document.add_paragraph(one_line(picture.caption), "Caption")

    def _table(self, table: Table) -> None:
        if table.title:
            title = self.document.add_paragraph()
            title.add_run(one_line(table.title)).bold = True
            title.alignment, title.paragraph_format.keep_with_next = CENTRE, True
        rows = (*table.heads, *table.rows)
        widths, size = _fitted(table)
        grid = self.document.add_table(len(rows), len(widths))
        grid.autofit, grid.alignment = False, CENTRE
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = self.points(width)
        ruled = {0: 10} | {len(table.heads) + at: 4 for at in (0, *table.breaks)}
        align = CENTRE if table.is_centred else RIGHT
        for at, (line, cells) in enumerate(zip(grid.rows, rows, strict=True)):
            if at < len(table.heads):
                line._tr.get_or_add_trPr().append(self._element("tblHeader"))
            rules = {"top": ruled.get(at), "bottom": 10 if at == len(rows) - 1 else None}
            for column, (cell, content) in enumerate(zip(line.cells, cells, strict=True)):
                cell.width = self.points(widths[column])
                self._rule(cell, rules)
                self._fill(cell.paragraphs[0], content, align if column else LEFT, size)
                cell.paragraphs[0].paragraph_format.keep_with_next = at < min(len(rows) - 1, 40)
        side = self.points(min(WIDTH - sum(widths), 180) / 2)
        for at, note in enumerate(table.notes or ("",), 1):
            paragraph = self.document.add_paragraph(one_line(note), "Caption")
            shape = paragraph.paragraph_format
            shape.left_indent = shape.right_indent = side
            shape.space_before = self.points(2)
            shape.space_after = self.points(10 if at == len(table.notes) else 0)

    def _fill(self, paragraph: Any, content: str, align: int, size: float) -> None:
        shape, is_number = paragraph.paragraph_format, isinstance(content, Number)
        shape.alignment, shape.space_before = align, self.points(1)
        shape.space_after = self.points(1)
        stars, text = getattr(content, "stars", ""), one_line(content)
        if is_number:
            text = text.removesuffix(stars).replace("-", "\N{MINUS SIGN}")
            # Indents as wide as the sign and the stars keep the digits in the middle.
            shape.left_indent = self.points(0.5 * size * len(stars))
            shape.right_indent = self.points(0.56 * size * content.startswith("-"))
        elif isinstance(content, Member):
            shape.left_indent = self.points(size)
        run = paragraph.add_run(text + stars)
        run.font.size, run.italic = self.points(size), isinstance(content, Section) or None

    def _rule(self, cell: Any, eighths: dict[str, int | None]) -> None:
        if any(eighths.values()):
            borders = self._element("tcBorders")
            for side, size in eighths.items():
                if size:
                    borders.append(self._element(side, val="single", sz=str(size), color="000000"))
            cell._tc.get_or_add_tcPr().append(borders)

    def _element(self, tag: str, **attributes: str) -> Any:
        names = {self.docx.oxml.ns.qn(f"w:{name}"): value for name, value in attributes.items()}
        return self.docx.oxml.OxmlElement(f"w:{tag}", names)


def _fitted(table: Table) -> tuple[list[float], float]:
    """The columns' widths and the type's size. Words may wrap, but numbers must not."""

    def letters(cell: str) -> int:
        if isinstance(cell, Number):
            return len(cell) + len(cell.stars) + cell.startswith("-")
        return max(map(len, cell.split()), default=0) + 2 * isinstance(cell, Member)

    least = [0.52 * max(map(letters, cells)) + 0.3 for cells in table.columns()]
    room = WIDTH - MARGINS * len(least)
    size = max(min(10, int(2 * room / sum(least)) / 2), 5)
    wanted = [0.52 * max(map(len, cells)) + 1.5 for cells in table.columns()]
    extra = [max(one - other, 0) for one, other in zip(wanted, least, strict=True)]
    share = min((room / size - sum(least)) / (sum(extra) or 1), 1)
    widths = [size * (own + max(share, 0) * more) for own, more in zip(least, extra, strict=True)]
    return [width * min(room / sum(widths), 1) + MARGINS for width in widths], size
