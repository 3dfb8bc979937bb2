"""What a report says about its data and its models."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from multipanel.data.columns import Numbers, as_floats
from multipanel.data.panel import PanelIndex
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.diagnostics.effect_tests import effects
from multipanel.errors import LimitError, MultipanelError, Note, warn
from multipanel.formula import Grouping
from multipanel.formula.syntax import Name, walk
from multipanel.inference.outcomes import TestResult
from multipanel.report.sentences import sentence
from multipanel.report.table import RegressionTable, rounded, table
from multipanel.results.formats.blocks import (
    Block,
    Facts,
    Heading,
    Number,
    Paragraph,
    Picture,
    Table,
)
from multipanel.results.naming import Naming
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.cells import draw_cells
from multipanel.results.plots.kinds import default_kind, draw_result
from multipanel.results.plots.view import View
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results
from multipanel.results.summary import NOT_CONVERGED, describe_index

# More columns do not fit on a page, and more models run out of colours.
MOST_COLUMNS = 5
MOST_PLOTTED = 9
# In inches. A taller plot would be shrunk until it could not be read.
TALLEST = 14


@dataclass(frozen=True, eq=False)
class Run:
    """A model of the report. ``outcome`` is its result, or why it failed."""

    name: str
    call: str
    outcome: Results | ResultSet | str

    @property
    def results(self) -> dict[str, Results]:
        if isinstance(self.outcome, ResultSet):
            parts = zip(self.outcome.labels, self.outcome, strict=True)
            return {f"{self.name} {label}": result for label, result in parts}
        return {} if isinstance(self.outcome, str) else {self.name: self.outcome}


@dataclass
class Chapters:
    """Numbers the tables and figures as they come."""

    naming: Naming
    table_options: Mapping[str, Any]
    resolution: int
    n_tables: int = 0
    n_figures: int = 0

    def alerts(self, runs: Sequence[Run]) -> Iterator[Block]:
        if failed := [run.name for run in runs if isinstance(run.outcome, str)]:
            text = f"{', '.join(failed)}. The reason stands in the model's section."
            yield Paragraph(text, "Failed:", is_alert=True)
        if stopped := [n for run in runs for n, own in run.results.items() if not own.converged]:
            text = f"{', '.join(stopped)}. Do not rely on these estimates."
            yield Paragraph(text, f"{NOT_CONVERGED}:", is_alert=True)

    def data(
        self, source: Source, index: PanelIndex, origin: str, runs: Sequence[Run]
    ) -> Iterator[Block]:
        yield Heading("Data", 1)
        workspace, facts = Workspace(source, index), [("Source", origin)]
        facts.append(("Rows", f"{source.n_rows:,}"))
        counts = {name: _count(workspace, (name,)) for name in index.columns}
        if counts:
            levels = (f"{count:,} of {self.naming.label(name)}" for name, count in counts.items())
            facts += [("Index", describe_index(index)), ("Levels", ", ".join(levels))]
        size = math.prod(counts.values())
        cells = _count(workspace, index.columns) if len(counts) > 1 else size
        if len(counts) > 1:
            facts.append(("Cells", f"{cells:,} of the levels' {size:,} combinations have a row"))
        yield Facts(tuple(facts))
        names = dict.fromkeys(
            name for run in runs for own in run.results.values() for name in variables_of(own)
        )
        if rows := tuple(filter(None, (self._described(source, n) for n in names if n in source))):
            header = ("", "Known", "Missing", "Mean", "Std. dev.", "Minimum", "Maximum")
            notes = ("Over all rows of the data, unweighted. Infinite values count as missing.",)
            yield self._titled(Table(header, rows, notes=notes), "The models' numeric variables")
        if cells < size:
            key = workspace.key(Grouping(index.columns))
            yield from self._picture(lambda on: draw_cells(on, key, None, index.time, self.naming))

    def comparison(self, runs: Sequence[Run]) -> Iterator[Block]:
        results = [own for run in runs for own in run.results.items()]
        if not results:
            return
        yield Heading("Results", 1)
        failed = tuple(f"{run.name} failed, and has no column." for run in runs if not run.results)
        whole = self._table(dict(results))
        parts = -(-len(results) // MOST_COLUMNS)
        for places in np.array_split(np.arange(len(results)), parts):
            grid = whole._part(places.tolist())
            yield self._titled(replace(grid, notes=grid.notes + failed), "Regression results")
        if len(results) <= MOST_PLOTTED:
            yield from self._picture(whole._draw)

    def model(self, run: Run) -> Iterator[Block]:
        yield Heading(run.name, 1)
        if isinstance(run.outcome, str):
            yield Paragraph(run.outcome, "This model failed.", is_alert=True)
        elif isinstance(run.outcome, ResultSet):
            parts = dict(zip(run.outcome.labels, run.outcome, strict=True))
            yield from self._picture(self._table(parts, stats=())._draw)
            for label, result in run.results.items():
                yield Heading(label, 2)
                yield from self._result(label, result)
        else:
            result, view = run.outcome, View(self.naming)
            yield from self._result(run.name, result)
            for kind in (default_kind(result), "residuals", "effects", "slopes"):
                if kind != "coefficients":
                    yield from self._picture(
                        partial(draw_result, result=result, kind=kind, view=view)
                    )

    def _result(self, name: str, result: Results) -> Iterator[Block]:
        summary, tests = result.summary(), _tests(result)
        yield Paragraph("", f"{summary.title}.", is_alert=not result.converged)
        yield Facts(summary.facts)
        for grid in summary.tables:
            rows = tuple((self.naming.label(row[0]), *row[1:]) for row in grid.rows)
            title = f"{grid.header[0] or 'Coefficients'} of {name}"
            yield self._titled(replace(grid, header=("", *grid.header[1:]), rows=rows), title)
        for test in tests:
            cautions = (note for note in test.notes if note not in result.notes)
            yield Paragraph(" ".join([sentence(test), *cautions]), f"{test.name}.")
        yield from (Paragraph(note, "Note.") for note in result.notes)

    def _table(self, results: Mapping[str, Results], **changes: Any) -> RegressionTable:
        options = {**self.table_options, **changes}
        try:
            return table(results, labels=self.naming.labels, **options)
        except MultipanelError as error:
            if "keep" not in options:
                raise
            # What keep names may have been in a model that failed.
            warn([Note(f"All coefficients are shown, since {error}")])
            del options["keep"]
            return table(results, labels=self.naming.labels, **options)

    def _described(self, source: Source, name: str) -> tuple[str, ...] | None:
        column = source.column(name)
        if not isinstance(column, Numbers):
            return None
        values = as_floats(column, name)
        known = values[np.isfinite(values)]
        if len(known) < 2:
            return None
        counts = (Number(f"{n:,}", n) for n in (len(known), len(values) - len(known)))
        moments = (known.mean(), known.std(ddof=1), known.min(), known.max())
        return (self.naming.label(name), *counts, *(Number(rounded(m, 3), m) for m in moments))

    def _titled(self, grid: Table, title: str) -> Table:
        self.n_tables += 1
        return replace(grid, title=f"Table {self.n_tables}. {title}")

    def _picture(self, draw: Callable[[Canvas], str]) -> Iterator[Block]:
        """Nothing where the model has no such plot."""
        canvas = Canvas(is_detached=True, resolution=self.resolution)
        try:
            caption = draw(canvas)
        except LimitError:
            caption = ""
        except MultipanelError:
            return
        if not caption or canvas.figure.get_figheight() > TALLEST:
            yield Paragraph("A plot is left out here, since it has too many parts for one page.")
        else:
            self.n_figures += 1
            yield Picture(canvas.figure, f"Figure {self.n_figures}. {caption}")


def variables_of(result: Results) -> Iterator[str]:
    """The names in the formula, outside its groupings."""
    for variable in result.model.spec.variables():
        yield from (node.name for node in walk(variable.expression) if isinstance(node, Name))


def _count(workspace: Workspace, columns: tuple[str, ...]) -> int:
    codes = workspace.key(Grouping(columns)).codes
    return int(np.count_nonzero(np.bincount(codes[codes >= 0])))


def _tests(result: Results) -> list[TestResult]:
    tests = [result._overall_test(), *result._specification_tests()]
    if result.model.spec.effects:
        with suppress(MultipanelError):
            tests[1:1] = [test for test in [effects(result)] if test.applies]
    return tests
