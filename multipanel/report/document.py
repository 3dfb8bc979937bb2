"""``mp.Report``."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from multipanel.api import fit
from multipanel.data.files import ReadOptions
from multipanel.data.files import read as read_table
from multipanel.data.panel import read_index
from multipanel.data.source import Source
from multipanel.data.weights import Weights
from multipanel.data.writing import output_path, write_atomically
from multipanel.errors import (
    MultipanelError,
    MultipanelWarning,
    Note,
    OptionError,
    count_of,
    import_extra,
    recorded,
    warn,
)
from multipanel.report import provenance, spec
from multipanel.report.chapters import Chapters, Run
from multipanel.report.provenance import Written
from multipanel.report.table import check_table_options
from multipanel.results.formats import html, latex, markdown, word
from multipanel.results.formats.blocks import Block, Facts, Heading, Paragraph
from multipanel.results.formats.pictures import report_style
from multipanel.results.naming import Naming
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

Output = TypeVar("Output")

WRITERS: dict[str, Callable[[list[Block]], str | bytes]] = {
    ".html": html.write_document,
    ".htm": html.write_document,
    ".tex": latex.write_document,
    ".md": markdown.write_document,
    ".docx": word.write_document,
}
# TeX draws each cell of a heat map itself, in a memory of fixed size.
RESOLUTION, TEX_RESOLUTION = 200, 60


class Report:
    """One document about some models of one data set. The arguments are the keys of a spec.

    ``read`` holds options of ``mp.read``, ``table`` those of ``mp.table``, and ``labels`` the text
    that stands for a variable's name.

    >>> import multipanel as mp
    >>> report = mp.Report("Trade", mp.datasets.simulate(), index=["i", "j", "t"])
    >>> report.add("Pairs", "y ~ x1 + fe(i:j)", cluster="i:j").add("Typo", "y ~ x3")
    <Report: Trade, 2 models, 1 failed>
    """

    def __init__(
        self,
        title: str,
        data: Any,
        index: Sequence[str] | None = None,
        *,
        read: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        table: Mapping[str, Any] | None = None,
    ) -> None:
        import_extra("matplotlib", "report", "A report")
        if not isinstance(title, str):
            raise OptionError("A report takes its title first: mp.Report('Trade', data).")
        self._title, self._table, self._reading = title, table or {}, read or {}
        spec.check_keys(self._table, spec.TABLE_KEYS, "table=")
        spec.check_keys(self._reading, spec.read_options(), "read=")
        check_table_options(self._table)
        own_labels = Naming.read(None, None, None, labels).labels
        self._file = Path(data).expanduser() if isinstance(data, str | os.PathLike) else None
        if self._reading and self._file is None:
            raise OptionError("read= applies to a file, and the data are not one. Leave it out.")
        self._source = Source(data, ReadOptions(**self._reading))
        self._naming = Naming(labels={**self._source.variable_labels, **own_labels})
        self._index = read_index(self._source, index, None, None)
        self._shared = {} if index is None else {"index": index}
        self._hashes = {self._file.name: provenance.hash_of_file(self._file)} if self._file else {}
        self._runs: list[Run] = []

    @classmethod
    def from_spec(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML spec and fit its models. Its paths start from its own folder."""
        given = spec.read_spec(path)
        options = {"read": given.read, "labels": given.labels, "table": given.table}
        report = cls(given.title, given.locate(given.data), given.index, **options)
        for model in given.models:
            own = {key: value for key, value in model.items() if key not in ("name", "formula")}
            loaded, shown = {}, {}
            if "spatial" in own:
                loaded["spatial"], shown["spatial"] = report._read_weights(given, own["spatial"])
            report._run(model["name"], model["formula"], own | loaded, own | shown)
        return report

    def add(self, name: str, formula: Any, **options: Any) -> Self:
        """Fit a model with any options of ``mp.fit``. A failure is warned of, and reported."""
        if not isinstance(name, str) or any(run.name == name for run in self._runs):
            raise OptionError(f"{name!r} is taken, or is no text. Give each model its own name.")
        spec.check_keys(options, spec.fit_options(), f"The model {name}")
        self._run(name, formula, options, options)
        return self

    @property
    def results(self) -> dict[str, Results | ResultSet]:
        """By name, of the models that did not fail."""
        return {run.name: run.outcome for run in self._runs if not isinstance(run.outcome, str)}

    @property
    def failures(self) -> dict[str, str]:
        """By name, why each of the others failed."""
        return {run.name: run.outcome for run in self._runs if isinstance(run.outcome, str)}

    def as_html(self) -> str:
        return self._render(html.write_document)

    def as_latex(self) -> str:
        return self._render(latex.write_document)

    def as_markdown(self) -> str:
        return self._render(markdown.write_document)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .html, .tex, .md or .docx file that holds everything, whole or not at all."""
        file = output_path(path, WRITERS)
        write_atomically(file, self._render(WRITERS[file.suffix.lower()]))

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        return f"<Report: {self._title}, {count_of(len(self._runs), 'model')}{failed}>"

    def _run(
        self, name: str, formula: Any, options: Mapping[str, Any], shown: Mapping[str, Any]
    ) -> None:
        outcome: Results | ResultSet | str
        try:
            outcome = fit(formula, self._source, **{**self._shared, **options})
            for result in outcome if isinstance(outcome, ResultSet) else [outcome]:
                result.summary()  # it runs the tests, which may fail too
        except Exception as error:  # whatever stops one model must not cost the others
            is_ours = isinstance(error, MultipanelError)
            outcome = str(error) if is_ours else f"{type(error).__name__}: {error}"
            warn([Note(f"The model {name} failed: {outcome}")])
        call = provenance.call("mp.fit", [formula, Written("data")], {**self._shared, **shown})
        self._runs.append(Run(name, call, outcome))

    def _read_weights(self, given: spec.Spec, tables: Any) -> tuple[Any, Any]:
        """The weights, and the call that builds them."""
        weights, calls = {}, {}
        for name, own in spec.weights_tables(tables).items():
            file = given.locate(own["file"])
            options = {key: value or None for key, value in own.items() if key != "file"}
            weights[name] = Weights(read_table(file), **options)
            reading = Written(provenance.call("mp.read", [file.name], {}))
            calls[name] = Written(provenance.call("mp.Weights", [reading], options))
            self._hashes[file.name] = provenance.hash_of_file(file)
        return weights.get(None, weights), calls.get(None, calls)

    def _render(self, write: Callable[[list[Block]], Output]) -> Output:
        if not self._runs:
            raise OptionError("The report has no model. Add one with report.add(name, formula).")
        resolution = TEX_RESOLUTION if write is latex.write_document else RESOLUTION
        chapters = Chapters(self._naming, self._table, resolution)
        with report_style():
            with recorded() as caught:
                blocks = list(self._body(chapters))
            said = " ".join(block.text for block in blocks if isinstance(block, Paragraph))
            ours = (str(own.message) for own in caught if own.category is MultipanelWarning)
            if further := [text for text in dict.fromkeys(ours) if text not in said]:
                blocks += [Heading("Further notes", 1), *map(Paragraph, further)]
            return write([*blocks, *self._to_repeat()])

    def _body(self, chapters: Chapters) -> Iterator[Block]:
        yield Heading(self._title, 0)
        yield from chapters.alerts(self._runs)
        origin = self._file.name if self._file else "a table in memory"
        yield from chapters.data(self._source, self._index, origin, self._runs)
        yield from chapters.comparison(self._runs)
        for run in self._runs:
            yield from chapters.model(run)

    def _to_repeat(self) -> Iterator[Block]:
        yield Heading("To repeat this report", 1)
        facts = [("Versions", provenance.versions())]
        if self._file:
            facts.append(
                ("Data", provenance.call("data = mp.read", [self._file.name], self._reading))
            )
        hashes = self._hashes or {"the data": provenance.hash_of_columns(self._source)}
        facts += [(f"SHA-256 of {name}", digest) for name, digest in hashes.items()]
        yield Facts((*facts, *((run.name, run.call) for run in self._runs)))
