"""The rows of a table with one column for each result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import pandas as pd

from multipanel.inference.outcomes import TestResult
from multipanel.results.entries import RESIDUAL, Entry, Level
from multipanel.results.formats.blocks import Continued, Member, Number, Section, Table
from multipanel.results.naming import Naming
from multipanel.results.summary import NOT_CONVERGED
from multipanel.results.tables import format_pvalue

Row: TypeAlias = tuple[str, ...]
Key = TypeVar("Key")
Value = TypeVar("Value")

STATISTICS = {
    "se": ("std_error", "Standard errors"),
    "t": ("statistic", "t statistics"),
    "p": ("p_value", "p-values"),
}
STATS = (
    *("effects", "variances", "method", "covariance", "nobs", "rsquared", "rsquared_adj"),
    *("rsquared_within", "prsquared", "llf", "aic", "bic", "fvalue", "tests"),
)
DEFAULT_STATS = tuple(s for s in STATS if s not in ("rsquared_adj", "llf", "aic", "bic", "fvalue"))
NO_ESTIMATE = "dropped"


@dataclass(frozen=True)
class Layout:
    """``stars`` holds the p-values below which a coefficient earns one more."""

    show: Callable[[float], str]
    naming: Naming = field(default_factory=Naming)
    stars: tuple[float, ...] = ()
    statistic: str = "se"
    stats: tuple[str, ...] = DEFAULT_STATS

    def number(self, value: float, stars: str = "", brackets: str = "") -> str:
        return Number(self.show(value), float(value), stars, brackets)


def side_by_side(entries: Sequence[Entry], layout: Layout) -> Table:
    """Without a title or notes."""
    estimates = [entry.estimates(0.05) for entry in entries]
    header = [own.label if own.converged else f"{own.label} {NOT_CONVERGED}" for own in estimates]
    groups: dict[str, list[Row]] = {
        "coefficients": list(_coefficients([own.tidy for own in estimates], layout))
    }
    for stat in layout.stats:
        group = {"effects": stat, "variances": stat, "fvalue": "tests", "tests": stat}.get(stat, "")
        groups.setdefault(group, []).extend(_rows(stat, entries, layout))
    rows, breaks = list[Row](), list[int]()
    for own in filter(None, groups.values()):
        breaks += [len(rows)] if rows else []
        rows += own
    outcomes = ("", *(layout.naming.label(entry.outcome) for entry in entries))
    return Table(("", *header), tuple(rows), outcomes, tuple(breaks), is_centred=True)


def legend(layout: Layout, table: Table) -> list[str]:
    """How to read the table."""
    cells = [cell for row in table.rows for cell in row[1:]]
    has_tests = any(isinstance(cell, Number) and cell.brackets == "[]" for cell in cells)
    tests = "; the tests' p-values in brackets" * has_tests
    lines = [f"{STATISTICS[layout.statistic][1]} in parentheses{tests}."]
    if layout.stars:
        levels = (f"{'*' * count} p < {level:g}" for count, level in enumerate(layout.stars, 1))
        lines.append(f"{', '.join(levels)}.")
    if NO_ESTIMATE in cells:
        lines.append("A dropped regressor is absorbed, collinear or otherwise not identified.")
    return lines


def covariance_notes(entries: Sequence[Entry]) -> list[str]:
    """Where there is more to say than the row's one word."""
    details = {entry: entry.covariance[1] for entry in entries}
    notes = _by_model(entries, lambda e: [] if details[e] in ("", "nonrobust") else [details[e]])
    return [f"Covariance{labels and f' of {labels}'}: {text}." for labels, text in notes]


def model_notes(entries: Sequence[Entry]) -> list[str]:
    def notes(entry: Entry) -> Iterator[str]:
        yield from entry.notes
        for test in (test for own in entry.tests.values() for test in own if test.applies):
            yield from (f"{test.name}: {note}" for note in test.notes if note not in entry.notes)

    return [
        f"For {labels}: {text}" if labels else text for labels, text in _by_model(entries, notes)
    ]


def _by_model(
    entries: Sequence[Entry], texts: Callable[[Entry], Iterable[str]]
) -> list[tuple[str, str]]:
    """Each text once, with the models that it concerns unless those are all."""
    owners: dict[str, list[str]] = {}
    for entry in entries:
        for text in dict.fromkeys(texts(entry)):
            owners.setdefault(text, []).append(entry.label)
    return [
        ("" if len(labels) == len(entries) else ", ".join(labels), text)
        for text, labels in owners.items()
    ]


def _coefficients(frames: list[pd.DataFrame], layout: Layout) -> Iterator[Row]:
    column, meaning = STATISTICS[layout.statistic]
    records = [frame.to_dict("index") for frame in frames]

    def cells(own: Mapping[str, float] | None) -> tuple[str, str]:
        if own is None or math.isnan(own["estimate"]):
            return "" if own is None else NO_ESTIMATE, ""
        stars = "*" * sum(own["p_value"] < level for level in layout.stars)
        below = own[column]
        shown = format_pvalue(below) if column == "p_value" else layout.show(below)
        return layout.number(own["estimate"], stars), Number(shown, float(below), "", "()")

    for name in layout.naming.choose(name for own in records for name in own):
        estimates, below = zip(*(cells(own.get(name)) for own in records), strict=True)
        yield (layout.naming.label(name), *estimates)
        yield (Continued(meaning.removesuffix("s")), *below)


def _rows(stat: str, entries: Sequence[Entry], layout: Layout) -> Iterator[Row]:
    naming = layout.naming
    if stat == "effects":
        yield from _section("Fixed effects", _effects([e.fixed for e in entries], naming))
        yield from _section("Random effects", _effects([e.random for e in entries], naming))
    elif stat == "variances":
        cells = _aligned([entry.variances for entry in entries], layout.number)
        levels = sorted(cells, key=lambda level: level == RESIDUAL)
        yield from _section("Variance components", [(k.label(naming), *cells[k]) for k in levels])
    elif stat == "method":
        yield ("Method", *(entry.method for entry in entries))
        yield from _named([entry.design for entry in entries], naming)
    elif stat == "covariance":
        yield ("Covariance", *(entry.covariance[0] for entry in entries))
        yield from _named([{"Clusters": entry.clusters} for entry in entries], naming)
    elif stat in ("fvalue", "tests"):
        yield from _tests([entry.tests.get(stat, ()) for entry in entries], layout)
    else:
        known = [
            {title: v for title, v in entry.numbers.get(stat, {}).items() if not math.isnan(v)}
            for entry in entries
        ]
        show = (lambda n: Number(f"{n:,.0f}", n)) if stat == "nobs" else layout.number
        yield from ((title, *cells) for title, cells in _aligned(known, show).items())


def _aligned(
    columns: Sequence[Mapping[Key, Value]], show: Callable[[Value], str]
) -> dict[Key, list[str]]:
    keys = dict.fromkeys(key for column in columns for key in column)
    return {key: [show(own[key]) if key in own else "" for own in columns] for key in keys}


def _named(columns: list[Mapping[str, tuple[str, ...]]], naming: Naming) -> Iterator[Row]:
    cells = _aligned(columns, lambda names: ", ".join(map(naming.label, names)))
    return ((title, *own) for title, own in cells.items() if any(own))


def _section(title: str, rows: list[Row]) -> Iterator[Row]:
    if rows:
        yield (Section(title), *[""] * (len(rows[0]) - 1))
        yield from ((Member(name), *cells) for name, *cells in rows)


def _effects(columns: list[tuple[Level, ...] | None], naming: Naming) -> list[Row]:
    return [
        (
            level.label(naming),
            *("" if own is None else "Yes" if level in own else "No" for own in columns),
        )
        for level in dict.fromkeys(level for own in columns for level in own or ())
    ]


def _tests(columns: list[tuple[TestResult, ...]], layout: Layout) -> Iterator[Row]:
    def pvalue(test: TestResult) -> str:
        value = float(test.pvalue)
        return "" if math.isnan(value) else Number(format_pvalue(value), value, "", "[]")

    by_name = [{test.name: test for test in own if test.applies} for own in columns]
    pvalues = _aligned(by_name, pvalue)
    for name, cells in _aligned(by_name, lambda test: layout.number(test.statistic)).items():
        yield (name, *cells)
        if any(pvalues[name]):
            yield (Continued("p-value"), *pvalues[name])
