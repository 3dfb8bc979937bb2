"""The two samples of a model with ``select=``: all rows, and those that have an outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Ints, Mask
from multipanel.data.build import Needs, SampleOptions, build_sample
from multipanel.data.layout import Factor
from multipanel.data.mask import RowMask
from multipanel.data.resampling import Resampler
from multipanel.data.sample import Outcome, Sample, Selection
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, MultipanelError, Note, count_of
from multipanel.formula import ModelSpec

NOT_SELECTED = "not selected"


def build_stages(
    spec: ModelSpec, workspace: Workspace, options: SampleOptions, needs: Needs, binary: Outcome
) -> Sample:
    """The outcome equation's sample, which carries that of the selection equation."""
    assert options.select is not None
    try:
        whole = build_sample(options.select, workspace, first_options(options, binary), needs)
    except MultipanelError as error:
        raise type(error)(f"In select=: {error}") from None
    is_selected = whole.values[:, -1] == 1
    if is_selected.all() or not is_selected.any():
        raise DataError(
            f"{options.select.outcome} is {int(is_selected[0])} in every row that the selection "
            "equation can use, and it needs rows of both kinds. Keep the unselected rows in the "
            "data, with the regressors of select= filled in; mp.complete adds absent cells."
        )
    mask = _OutcomeMask(whole, is_selected, options.missing == "raise")
    sample = build_sample(spec, workspace, replace(options, subset=None, part=None), needs, mask)
    places = whole.layout.places[sample.layout.source_rows()]
    notes = tuple(dict.fromkeys((*whole.notes, *sample.notes)))
    return _joined(replace(sample, notes=notes), whole, places, options.select_family)


def first_options(options: SampleOptions, binary: Outcome) -> SampleOptions:
    """Those of the selection equation as a model of its own."""
    return replace(options, family=binary, trials=None, select=None, select_family=None)


def selection_of(sample: Sample) -> Selection:
    assert sample.selection is not None and sample.selection.layout is sample.layout
    return sample.selection


def restrict_stages(sample: Sample, keep: Mask) -> Sample:
    """Both equations on some of the selection equation's rows."""
    selection = selection_of(sample)
    own = keep[selection.places]
    if not own.any():
        raise DataError("No row is selected. Use more data, or no bias_correction=.")
    places = (np.cumsum(keep) - 1)[selection.places[own]]
    whole = selection.sample.restricted(keep)
    return _joined(sample.restricted(own), whole, places, selection.family)


def restrict_outcomes(sample: Sample, keep: Mask) -> Sample:
    """Some of the outcome equation's rows, beside all of the selection equation's."""
    selection = selection_of(sample)
    places = selection.places[keep]
    return _joined(sample.restricted(keep), selection.sample, places, selection.family)


class StageResampler(Resampler):
    """Draws the same clusters for both equations. ``clusters`` are on all rows."""

    def __init__(self, sample: Sample, clusters: Factor) -> None:
        self._selection = selection_of(sample)
        super().__init__(self._selection.sample, clusters)
        codes = clusters.codes[self._selection.places]
        counts = np.bincount(codes, minlength=clusters.n_levels)
        # The outcome equation numbers only the clusters that have a selected row.
        self._own = np.where(counts > 0, np.cumsum(counts > 0) - 1, -1).astype(np.int32)
        levels = replace(clusters.levels, keys=clusters.levels.keys[counts > 0])
        self._outcomes = Resampler(sample, Factor(self._own[codes], counts[counts > 0], levels))
        self._ranks = np.empty(len(clusters.codes), np.int64)
        self._ranks[self._rows] = np.arange(len(self._rows))
        self._ranks -= (self._ends - clusters.counts)[clusters.codes]

    def take(self, chosen: Ints) -> Sample:
        present = self._own[chosen] >= 0
        if not present.any():
            raise DataError("No row is selected.")
        own, counts = self._own[chosen[present]], self.clusters.counts[chosen]
        rows, copies = self._outcomes.rows_of(own)
        starts = (np.cumsum(counts) - counts)[present]
        places = starts[copies] + self._ranks[self._selection.places[rows]]
        whole = super().take(chosen)
        return _joined(self._outcomes.take(own), whole, places, self._selection.family)


def _joined(sample: Sample, whole: Sample, places: Ints, family: str | None) -> Sample:
    return replace(sample, selection=Selection(whole, places, sample.layout, family))


class _OutcomeMask(RowMask):
    """Starts from the selected rows, so that no other row needs the outcome equation's columns."""

    def __init__(self, whole: Sample, is_selected: Mask, refuse_missing: bool) -> None:
        super().__init__(len(whole.layout.places), refuse_missing)
        self.keep = np.append(is_selected, False)[whole.layout.places]
        self.dropped = {**whole.dropped, NOT_SELECTED: int(np.count_nonzero(~is_selected))}
        self._earlier = dict(self.dropped)

    def notes(self) -> list[Note]:
        own = {k: v - self._earlier.get(k, 0) for k, v in self.dropped.items()}
        own = {reason: count for reason, count in own.items() if count}
        if not own:
            return []
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in own.items())
        text = (
            f"The outcome equation lacks {count_of(sum(own.values()), 'selected row')} "
            f"({listed}). The selection equation keeps such rows."
        )
        return [Note(text, quiet=own.keys() <= self._expected)]
