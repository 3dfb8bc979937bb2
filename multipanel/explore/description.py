"""``mp.describe``: the shape of a panel, and where its variables vary."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Mask
from multipanel.data.columns import Labels
from multipanel.data.layout import arrange
from multipanel.data.panel import read_index
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, LimitError, Note, count_of, warn
from multipanel.explore.shape import Gaps, Shape, varies_over
from multipanel.explore.structures import MOST_INDICES
from multipanel.explore.variation import variation
from multipanel.formula import Grouping
from multipanel.kernels.runtime import running
from multipanel.results.summary import describe_index
from multipanel.results.tables import Printed, Summary, Table, format_number

SIDE_BY_SIDE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Description(Printed):
    """A count is None where it does not apply, and the tables are empty without an index.

    ``filled`` is the share of the index's cells that have a row, ``duplicates`` the rows beyond a
    cell's first, and ``gaps`` the periods that units lack between their first and last.
    """

    n_rows: int
    variables: pd.DataFrame
    levels: pd.DataFrame
    components: pd.DataFrame
    variation: pd.DataFrame
    filled: float | None = None
    duplicates: int | None = None
    self_flows: int | None = None
    gaps: int | None = None
    notes: tuple[str, ...] = ()
    _facts: tuple[tuple[str, str], ...] = ()

    @property
    def is_balanced(self) -> bool:
        """Whether every cell has one row."""
        return self.filled == 1 and self.duplicates == 0

    def summary(self) -> Summary:
        share, count = "{:.1%}".format, "{:,.0f}".format
        variables = self.variables.loc[:, (self.variables != "").any()]
        tables = [
            _table("Grouping", self.levels, count, filled=share),
            _table("Linked columns", self.components, count, largest=share),
            _table("Variable", variables, format_number, missing=count),
        ]
        names = self.variation.index.unique("variable") if len(self.variation) else []
        for at in range(0, len(names), SIDE_BY_SIDE):
            some = {n: self.variation.loc[n, "share_left"] for n in names[at : at + SIDE_BY_SIDE]}
            tables.append(_table("Variance left by", pd.DataFrame(some), _percent))
        remarks = tuple(f"Note: {note}" for note in self.notes)
        return Summary("Panel", self._facts, tuple(t for t in tables if t.rows), remarks)


def describe(
    data: Any,
    index: Sequence[str] | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | bool | None = None,
    period: float | str | None = None,
) -> Description:
    """Levels, balance, gaps and components, and the variation that each set of effects leaves.

    ``columns`` limits the variables, which are all others by default.

    >>> import multipanel as mp
    >>> panel = mp.describe(mp.datasets.load("flights"), ["origin", "dest", "carrier", "month"])
    >>> panel.duplicates, int(panel.levels.loc["origin", "levels"])
    (0, 3)
    """
    source = Source(data)
    workspace = Workspace(source, read_index(source, index, time, period))
    keys = workspace.index.columns
    if len(keys) > MOST_INDICES:
        raise LimitError(f"mp.describe takes up to {MOST_INDICES} index columns. Name fewer.")
    asked = [columns] if isinstance(columns, str) else columns
    others = [name for name in source.names if name not in map(source.find, keys)]
    notes: list[Note] = []
    with running():
        shape = _shape(workspace, notes)
        names = list(dict.fromkeys(others if asked is None else asked))
        variables, known = _variables(shape, names, None if asked is not None else notes)
        notes[:0] = workspace.notes([*keys, *variables.index], keys)
        empty, rows = pd.DataFrame(), (("Rows", f"{source.n_rows:,}"),)
        found = Description(source.n_rows, variables, empty, empty, empty, _facts=rows)
        if keys:
            found = _with_shape(found, shape, notes)
            found = replace(found, variation=variation(shape, known, notes))
        else:
            notes.append(
                Note("Name the index, such as i, j and t, to see the panel's shape.", True)
            )
    warn(dict.fromkeys(notes))
    return replace(found, notes=tuple(dict.fromkeys(note.text for note in notes)))


def _with_shape(found: Description, shape: Shape, notes: list[Note]) -> Description:
    levels, gaps = shape.levels(), shape.gaps()
    notes += [*shape.notes(), *([gaps] if isinstance(gaps, Note) else [])]
    gaps = gaps if isinstance(gaps, Gaps) else None
    filled, duplicates = (
        float(levels["filled"].iloc[-1]),
        shape.layout.n_rows - shape.cells.n_levels,
    )
    return replace(
        found,
        levels=levels,
        components=shape.components(),
        filled=filled,
        duplicates=duplicates,
        self_flows=shape.self_flows,
        gaps=None if gaps is None else gaps.n_periods,
        _facts=(*found._facts, *_facts(shape, filled, duplicates, gaps)),
    )


def _shape(workspace: Workspace, notes: list[Note]) -> Shape:
    names, keep = workspace.index.columns, None
    keys = {Grouping(names): workspace.key(Grouping(names))} if names else {}
    for key in keys.values():
        if key.missing is not None:
            keep = ~key.missing
            if not keep.any():
                raise DataError("No row has a whole index. Fill in its columns, or name others.")
            notes.append(Note(f"Left out {count_of(int(key.missing.sum()), 'row')} with no index."))
    layout = arrange(keys, dict.fromkeys(keys, 1), keep, ((), None), workspace.source.row_labels)
    return Shape(workspace, layout, names)


def _variables(
    shape: Shape, names: Sequence[str], skipped: list[Note] | None
) -> tuple[pd.DataFrame, dict[str, Mask]]:
    """Also the rows that know each numeric column which varies. Unasked columns may be skipped."""
    rows, known, labels = {}, dict[str, Mask](), shape.workspace.source.variable_labels
    for name in names:
        try:
            column = shape.workspace.column(name)
        except DataError as error:
            if skipped is None:
                raise
            skipped.append(Note(f"{name} is not described. {error}"))
            continue
        over, is_known = varies_over(shape, name)
        row = {"missing": int((~is_known).sum()), "varies_over": over if shape.names else ""}
        if isinstance(column, Labels):
            row = {"kind": "dates" if column.is_time else "labels", **row}
        else:
            row = {"kind": "numbers", **row}
            if len(values := column.floats()[shape.source_rows[is_known]]):
                sd = values.std(ddof=1) if len(values) > 1 else np.nan
                row |= {"mean": values.mean(), "sd": sd}
            known |= {name: is_known} if over not in ("", "nothing") else {}
        rows[name] = row | {"label": labels.get(name, "")}
    order = ["kind", "missing", "varies_over", "mean", "sd", "label"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="variable"), order), known


def _facts(
    shape: Shape, filled: float, duplicates: int, gaps: Gaps | None
) -> Iterator[tuple[str, str]]:
    yield "Index", describe_index(shape.workspace.index)
    balance = "balanced" if filled == 1 and not duplicates else "unbalanced"
    share = _percent(filled) if filled == 1 or filled < 0.9995 else "over 99.9%"
    aside = ", self-flows aside" * (shape.self_flows == 0)
    yield "Balance", f"{balance}; {share} of the cells have a row{aside}"
    yield "Duplicates", count_of(duplicates, "row")
    if shape.self_flows is not None:
        yield "Self-flows", count_of(shape.self_flows, "row")
    if gaps is not None:
        periods, units = count_of(gaps.n_periods, "period"), count_of(gaps.n_units, "unit")
        yield "Gaps", f"{periods} of {gaps.period}, in {units}"


def _percent(share: float) -> str:
    return "none" if share == 0 else "<0.1%" if share < 0.0005 else f"{share:.1%}"


def _table(
    title: str, frame: pd.DataFrame, usual: Callable[[Any], str], **own: Callable[[Any], str]
) -> Table:
    def cell(name: str, value: Any) -> str:
        return (
            value
            if isinstance(value, str)
            else ""
            if value != value
            else own.get(name, usual)(value)
        )

    rows = tuple(
        (label, *map(cell, frame.columns, values)) for label, *values in frame.itertuples()
    )
    is_ours = usual is not _percent
    return Table((title, *(name.replace("_", " ") if is_ours else name for name in frame)), rows)
