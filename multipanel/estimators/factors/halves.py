"""The half-panel jackknife (Dhaene and Jochmans, 2015; Chudik and Pesaran, 2015)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.factors.averages import time_column
from multipanel.estimators.factors.projection import Panel
from multipanel.estimators.problem import Partialled

USER = "bias_correction='jackknife'"


@dataclass(frozen=True, eq=False)
class Fitted:
    """``moves`` is each unit's influence on all ``params``, and ``by_row`` each row's."""

    panel: Panel
    partialled: Partialled
    params: Floats
    moves: Floats
    converged: bool
    by_row: Floats | None = None
    notes: tuple[Note, ...] = ()


def jackknife(whole: Fitted, fit: Callable[[Panel], Fitted]) -> Fitted:
    """2b - (b₁ + b₂)/2, and the same of the influences. The halves keep the whole's averages."""
    panel = replace(whole.panel, rows=np.arange(len(whole.panel.rows)), dropped=Counter())
    keys, is_early = whole.panel.own.factor.levels.keys, _is_early(whole.panel)
    params, moves, converged, notes = 2 * whole.params, 2 * whole.moves, True, list(whole.notes)
    by_row = None if whole.by_row is None else 2 * whole.by_row
    for name, keep in (("first", is_early), ("second", ~is_early)):
        try:
            half = fit(panel.restricted(keep))
        except IdentificationError as error:
            raise IdentificationError(f"In the {name} half of the jackknife: {error}") from None
        if len(lost := np.flatnonzero(np.isnan(half.params) & ~np.isnan(whole.params))):
            raise IdentificationError(
                f"{panel.sample.names[lost[0]]} has no estimate in the {name} half of the panel, "
                "which the jackknife needs. Remove it, or leave out bias_correction=."
            )
        params -= half.params / 2
        moves[np.searchsorted(keys, half.panel.own.factor.levels.keys)] -= half.moves / 2
        if by_row is not None and half.by_row is not None:
            by_row[half.panel.rows] -= half.by_row / 2
        if lacking := len(keys) - len(half.moves):
            text = (
                f"The {name} half of the jackknife lacks {count_of(lacking, 'short unit')}, so "
                "the correction is incomplete."
            )
            notes.append(Note(text))
        converged &= half.converged
    if not converged:
        notes.append(Note("A half of the jackknife did not converge. Raise maxiter=."))
    converged &= whole.converged
    return Fitted(whole.panel, whole.partialled, params, moves, converged, by_row, tuple(notes))


def _is_early(panel: Panel) -> Mask:
    """Each unit is cut at its own middle, since its bias goes by its own length."""
    sample, factor = panel.sample, panel.own.factor
    periods = sample.periods(USER, time_column(sample, sample.spec.common_factors, USER))[0]
    ordered = periods[np.lexsort((periods, factor.codes))]
    middles = ordered[np.cumsum(factor.counts) - factor.counts + factor.counts // 2]
    is_early: Mask = periods < middles[factor.codes]
    return is_early
