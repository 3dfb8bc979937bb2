"""Several results that print as one table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

from multipanel.errors import OptionError
from multipanel.results.entries import entry_of
from multipanel.results.naming import Naming, Patterns
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.kinds import draw_models, estimates_of
from multipanel.results.results import Results
from multipanel.results.side_by_side import Layout, side_by_side
from multipanel.results.summary import describe_index
from multipanel.results.tables import Summary, format_number

STATS = ("effects", "variances", "method", "nobs", "rsquared", "prsquared")


@dataclass(frozen=True, eq=False, repr=False)
class ResultSet(Sequence[Results]):
    """The results of a list of formulas, or of ``by=``. ``labels`` heads their columns."""

    _results: tuple[Results, ...]
    labels: tuple[str, ...]

    @overload
    def __getitem__(self, position: int) -> Results: ...
    @overload
    def __getitem__(self, position: slice) -> ResultSet: ...
    def __getitem__(self, position: int | slice) -> Results | ResultSet:
        if isinstance(position, slice):
            return ResultSet(self._results[position], self.labels[position])
        return self._results[position]

    def __len__(self) -> int:
        return len(self._results)

    def summary(self) -> Summary:
        """The coefficients side by side, with standard errors in brackets."""
        labelled = list(zip(self.labels, self._results, strict=True))
        entries = [entry_of(label, result, STATS) for label, result in labelled]
        table = side_by_side(entries, Layout(format_number, stats=STATS))
        facts = tuple((label, _describe(r)) for label, r in labelled)
        notes = tuple(f"Note on {label}: {note}" for label, r in labelled for note in r.notes)
        return Summary("Regression results", facts, (table,), notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the results in one file, for ``mp.load``."""
        if not self:
            raise OptionError("This set has no results to save. Check the slice that made it.")
        self[0].model._save(self, path)

    def plot(
        self,
        kind: str | None = None,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        order: Patterns = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """A matplotlib figure of the ``"coefficients"`` across models, or across ``"quantiles"``.

        A list of quantiles gives the latter. The options are those of ``Results.plot``.
        """
        models = [estimates_of(*own, alpha) for own in zip(self.labels, self, strict=True)]
        canvas, naming = Canvas(ax), Naming.read(keep, drop, order, labels)
        return canvas.finish(draw_models(canvas, models, kind, naming, alpha))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _describe(result: Results) -> str:
    recipe = result._fit.recipe
    weights = recipe.weights and f"weights {recipe.weights}"
    parts = (
        str(recipe.spec),
        recipe.family and f"family {recipe.family.name}",
        describe_index(recipe.index),
        weights,
        result._covariance.description,
    )
    return "; ".join(part for part in parts if part)
