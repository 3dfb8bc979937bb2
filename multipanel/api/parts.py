"""The parts of the data that ``by=`` fits one by one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Mask
from multipanel.data.build import SampleOptions
from multipanel.data.evaluator import Evaluator, is_column
from multipanel.data.mask import RowMask
from multipanel.data.workspace import Workspace
from multipanel.errors import Note, OptionError, count_of
from multipanel.formula import Grouping, ModelSpec, parse_grouping, syntax
from multipanel.results.request import Request


@dataclass(frozen=True, eq=False)
class Part:
    """A workspace of the part's rows alone, or of all rows, of which ``rows`` marks the part."""

    label: str
    workspace: Workspace
    rows: Mask | None = None
    notes: tuple[Note, ...] = ()


def split(
    workspace: Workspace,
    by: str,
    specs: Sequence[ModelSpec],
    options: SampleOptions,
    request: Request,
) -> Iterator[Part]:
    """One part for each level of ``by`` that occurs within the subset."""
    if not isinstance(by, str):
        raise OptionError("by= takes a grouping, such as 'region' or 'region:sector'.")
    key, source = workspace.key(parse_grouping(by)), workspace.source
    mask = RowMask(source.n_rows, options.missing == "raise")
    if options.subset is not None:
        mask.apply_subset(options.subset, Evaluator(workspace, options.context, {}))
    lost = mask.drop(key.missing, f"missing {by}")
    mask.check_rows_left()
    notes = (Note(f"No model has the {count_of(lost, 'row')} with missing {by}."),) if lost else ()
    stands_alone = not _needs_all_rows(specs, options, request, source.n_rows)
    kept = np.arange(source.n_rows) if mask.keep is None else np.flatnonzero(mask.keep)
    kept = kept[np.argsort(key.codes[kept], kind="stable")]
    for rows in np.split(kept, np.flatnonzero(np.diff(key.codes[kept])) + 1):
        label = key.describe(int(rows[0]))
        if stands_alone:
            yield Part(
                label, Workspace(source.take(rows), workspace.index, len(specs) > 1), None, notes
            )
        else:
            yield Part(label, workspace, key.codes == key.codes[rows[0]], notes)


def _needs_all_rows(
    specs: Sequence[ModelSpec], options: SampleOptions, request: Request, n_rows: int
) -> bool:
    """Lags and conditions look beyond a part, and the caller's arrays go with the whole data."""
    called = {
        name
        for spec in [*specs, *([options.select] if options.select else [])]
        for v in spec.variables()
        for name in syntax.functions_in(v.expression)
    }
    given = (options.weights, np.ndim(options.trials) or None, request.time, *request.groups)
    return (
        bool(called & syntax.PANEL)
        or any(spec.lag_instruments for spec in specs)
        or options.subset is not None
        or any(not isinstance(value, str | Grouping | None) for value in given)
        or any(is_column(value, n_rows) for value in options.context.values())
    )
