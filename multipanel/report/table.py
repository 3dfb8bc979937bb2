"""``mp.table``."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Integral, Real
from typing import Any

from multipanel.data.writing import output_path, write_atomically
from multipanel.errors import OptionError, check_choice
from multipanel.report.foreign import foreign_entry
from multipanel.results import side_by_side
from multipanel.results.entries import Entry, entry_of
from multipanel.results.formats import html, latex, markdown, sheets, text, typst, word
from multipanel.results.formats.blocks import Table
from multipanel.results.naming import Naming, Patterns
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.kinds import draw_models
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results
from multipanel.results.side_by_side import DEFAULT_STATS, STATISTICS, STATS, Layout

STARS = (0.1, 0.05, 0.01)
NUMBERED = re.compile(r"^\(\d+\) ?")
WRITERS = {
    ".txt": text.write_table,
    ".tex": latex.write_table,
    ".html": lambda table: html.write_document([table]),
    ".md": markdown.write_table,
    ".typ": typst.write_table,
    ".docx": lambda table: word.write_document([table]),
    ".xlsx": sheets.write_excel,
    ".csv": sheets.write_csv,
}


@dataclass(frozen=True, eq=False, repr=False)
class RegressionTable:
    """What ``mp.table`` returns. It prints as text, and shows as HTML in a notebook."""

    _table: Table
    _entries: tuple[Entry, ...]
    _layout: Layout
    _frame: _Frame

    def as_text(self) -> str:
        return text.write_table(self._table)

    def as_latex(self) -> str:
        """A fragment that needs the package booktabs. With a title it is a float."""
        return latex.write_table(self._table)

    def as_html(self) -> str:
        return html.write_table(self._table)

    def as_markdown(self) -> str:
        return markdown.write_table(self._table)

    def as_typst(self) -> str:
        return typst.write_table(self._table)

    def as_csv(self) -> str:
        return sheets.write_csv(self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .txt, .tex, .html, .md, .typ, .docx, .xlsx or .csv file, whole or not at all."""
        file = output_path(path, WRITERS)
        content: Any = WRITERS[file.suffix.lower()](self._table)
        if file.suffix.lower() == ".csv" and not content.isascii():
            content = f"\N{BOM}{content}"  # without which Excel does not assume UTF-8
        write_atomically(file, content)

    def plot(self, kind: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The table's coefficients as a matplotlib figure, as ``ResultSet.plot`` draws them."""
        canvas = Canvas(ax)
        return canvas.finish(self._draw(canvas, kind, alpha))

    def _draw(self, canvas: Canvas, kind: str | None = None, alpha: float = 0.05) -> str:
        models = [entry.estimates(alpha) for entry in self._entries]
        return draw_models(canvas, models, kind, self._layout.naming, alpha)

    def _part(self, places: Sequence[int]) -> Table:
        """Some of the columns, with the coefficients that were chosen among those of all."""
        names = (name for entry in self._entries for name in entry.estimates(0.05).tidy.index)
        naming, entries = self._layout.naming, [self._entries[at] for at in places]
        own = {name for entry in entries for name in entry.estimates(0.05).tidy.index}
        kept = tuple(name for name in naming.choose(names) if name in own)
        layout = replace(self._layout, naming=Naming(kept, labels=naming.labels))
        return _assemble(entries, layout, self._frame)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def table(
    results: Any,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    statistic: str = "se",
    stats: Sequence[str] | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    model_notes: bool = True,
) -> RegressionTable:
    """Results of multipanel or statsmodels side by side: one, a list, or a dict by column head.

    ``keep``, ``drop`` and ``order`` take coefficients' names, terms or regular expressions, and
    ``labels`` renames variables. ``statistic`` is what stands in parentheses: ``"se"``, ``"t"`` or
    ``"p"``. ``stats`` lists the rows below the coefficients. ``notes`` adds to the models' own.

    >>> import multipanel as mp
    >>> results = mp.fit(["y ~ x1 + fe(i:j)", "y ~ x1 + x2 + fe(i:j)"], mp.datasets.simulate())
    >>> mp.table(results, keep="x1", digits=1).as_markdown().splitlines()[3]
    '| x1 | 1.0\\\\*\\\\*\\\\* | 1.0\\\\*\\\\*\\\\* |'
    """
    layout = _read_layout(Naming.read(keep, drop, order, labels), stars, digits, statistic, stats)
    check_choice("model_notes", model_notes, (True, False))
    if not isinstance(title, str | None):
        raise OptionError("title= takes a text.")
    frame = _Frame(title or "", _texts("notes", notes), model_notes)
    entries = tuple(
        entry_of(label, result, layout.stats)
        if isinstance(result, Results)
        else foreign_entry(label, result)
        for label, result in labelled(results)
    )
    return RegressionTable(_assemble(entries, layout, frame), entries, layout, frame)


@dataclass(frozen=True)
class _Frame:
    """What stands around the cells."""

    title: str
    notes: tuple[str, ...]
    has_model_notes: bool


def _assemble(entries: Sequence[Entry], layout: Layout, frame: _Frame) -> Table:
    grid = side_by_side.side_by_side(entries, layout)
    remarks = side_by_side.legend(layout, grid)
    if frame.has_model_notes:
        remarks += side_by_side.covariance_notes(entries) if "covariance" in layout.stats else []
        remarks += side_by_side.model_notes(entries)
    return replace(grid, title=frame.title, notes=(*remarks, *frame.notes))


def check_table_options(options: Mapping[str, Any]) -> None:
    """Refuse a bad value before any model is fitted."""
    given = {**table.__kwdefaults__, **options}  # type: ignore[dict-item]
    naming = Naming.read(given["keep"], given["drop"], given["order"], None)
    _read_layout(naming, given["stars"], given["digits"], given["statistic"], given["stats"])
    _texts("notes", given["notes"])


def _read_layout(naming: Naming, stars: Any, digits: Any, statistic: Any, stats: Any) -> Layout:
    levels = STARS if stars is True else () if stars is False or stars is None else stars
    levels = [levels] if isinstance(levels, Real) else levels
    if not isinstance(levels, list | tuple) or not all(
        isinstance(level, Real) and 0 < float(level) < 1 for level in levels
    ):
        raise OptionError("stars= takes True, False, or p-values such as [0.05, 0.01, 0.001].")
    if isinstance(digits, bool) or not isinstance(digits, Integral) or digits not in range(16):
        raise OptionError(f"digits={digits!r} is no number of decimals. Use 0 to 15.")
    check_choice("statistic", statistic, STATISTICS)
    rows = DEFAULT_STATS if stats is None else tuple(dict.fromkeys(_texts("stats", stats)))
    for stat in rows:
        check_choice("stats", stat, STATS)
    thresholds = tuple(sorted(set(map(float, levels)), reverse=True))
    return Layout(partial(rounded, digits=int(digits)), naming, thresholds, statistic, rows)


def rounded(value: float, digits: int) -> str:
    """With ``digits`` decimals, unless those would show nothing of a small number."""
    size = abs(value)
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else str(value)
    if size == 0 or 10.0**-digits <= size < 1e9:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:#.2g}" if 1e-4 <= size < 1 else f"{value:.{1 if size < 1 else digits}e}"


def labelled(results: Any) -> list[tuple[str, Any]]:
    """Each single result with the head of its column."""
    if isinstance(results, ResultSet):
        found = list(zip(results.labels, results, strict=True))
    elif isinstance(results, Mapping):
        found = [
            (f"{name} {part}".strip(), result)
            for name, own in results.items()
            for part, result in _parts(own)
        ]
    else:
        listed = results if isinstance(results, list | tuple | Iterator) else [results]
        # A set's own numbers give way to those of the table.
        found = [
            (f"({number}) {NUMBERED.sub('', part)}".strip(), result)
            for number, (part, result) in enumerate(chain(*map(_parts, listed)), 1)
        ]
    if not found:
        raise OptionError("There is no result to show. Pass one, a list or a dict of them.")
    return found


def _parts(own: Any) -> list[tuple[str, Any]]:
    return labelled(own) if isinstance(own, ResultSet | list | tuple) else [("", own)]


def _texts(option: str, given: Any) -> tuple[str, ...]:
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(own, str) for own in texts):
        raise OptionError(f"{option}= takes a text, or a list of them.")
    return tuple(texts)
