"""trend() and period_mean(), whose values depend on which rows are fitted."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.workspace import Workspace


def trend(workspace: Workspace, fitted: Mask | None) -> Floats:
    """1, 2, ... over each unit's fitted rows, in the order of time."""
    workspace.timeline("trend()")  # refuses duplicates, which have no order
    periods, unit = workspace.periods("trend()")[0], workspace.index.unit
    units = np.zeros_like(periods) if unit is None else workspace.key(unit).codes
    is_known = (periods >= 0) & (units >= 0)
    rows = np.flatnonzero(is_known if fitted is None else is_known & fitted)
    rows = rows[np.lexsort((periods[rows], units[rows]))]
    counts = np.full(len(periods), np.nan)
    counts[rows] = np.arange(1, len(rows) + 1) - np.searchsorted(units[rows], units[rows])
    return counts


def period_mean(
    workspace: Workspace, fitted: Mask | None, values: Floats, repeats: Floats | None
) -> Floats:
    """The mean over the fitted rows of each row's period, weighted only by frequencies."""
    periods = workspace.periods("period_mean()")[0]
    values = np.broadcast_to(values, periods.shape)
    is_known = (periods >= 0) & np.isfinite(values)
    rows = np.flatnonzero(is_known if fitted is None else is_known & fitted)
    codes = np.unique(periods[rows], return_inverse=True)[1]
    means = np.full(len(periods), np.nan)
    counts = np.ones(len(rows)) if repeats is None else repeats[rows]
    means[rows] = (np.bincount(codes, counts * values[rows]) / np.bincount(codes, counts))[codes]
    return means
