"""Each unit's series without gaps, batched by length, and regressions on all of a batch at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.errors import Note, count_of

# Less than this share of a series' sum of squares is rounding error.
ROUNDING = 1e-22
# The t statistic has no variance with fewer residual degrees of freedom.
LEAST_DF = 3


@dataclass(frozen=True, eq=False)
class Spells:
    """Each unit's longest run of consecutive periods, at ``starts`` among the sorted ``rows``."""

    rows: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, units: Ints, periods: Ints) -> Spells:
        rows = np.lexsort((periods, units))
        units, periods = units[rows], periods[rows]
        starts = np.flatnonzero(np.append(True, (np.diff(units) != 0) | (np.diff(periods) != 1)))
        lengths = np.diff(starts, append=len(rows))
        order = np.lexsort((lengths, units[starts]))
        longest = order[np.append(np.diff(units[starts][order]) != 0, True)]
        return cls(rows, starts[longest], lengths[longest])

    def batches(self, values: Floats, shortest: int) -> Iterator[Floats]:
        """For each length, an array by column, unit and period."""
        for length in np.unique(self.lengths[self.lengths >= shortest]):
            rows = self.rows[self.starts[self.lengths == length, None] + np.arange(length)]
            yield np.stack([column[rows] for column in values.T])

    def notes(self, shortest: int) -> Iterator[Note]:
        if cut := len(self.rows) - int(self.lengths.sum()):
            yield Note(
                "A unit with gaps enters with its longest run of periods, which leaves out "
                f"{cut:,} of {len(self.rows):,} rows."
            )
        if short := int(np.count_nonzero(self.lengths < shortest)):
            yield Note(
                f"Left out {count_of(short, 'unit')} with under {shortest} periods in a row."
            )


def inner(left: Floats, right: Floats) -> Floats:
    """Over the periods of each unit."""
    return np.asarray(np.einsum("...t,...t->...", left, right))


def residuals_on(targets: list[Floats], regressors: list[Floats], n_fixed: int) -> list[Floats]:
    """Each unit's least-squares residuals, by Gram-Schmidt; NaN if its regressors are collinear.

    The regressors are joined by the first ``n_fixed`` of an intercept and a trend.
    """
    columns, length = [*regressors, *targets], targets[0].shape[-1]
    floors = [ROUNDING * inner(column, column) for column in columns]
    if n_fixed:
        columns = [column - column.mean(axis=-1, keepdims=True) for column in columns]
    if n_fixed > 1:
        trend = np.arange(length) - (length - 1) / 2
        columns = [c - np.multiply.outer(c @ trend / (trend @ trend), trend) for c in columns]
    for floor in floors[: len(regressors)]:
        first, *columns = columns
        size = _above(inner(first, first), floor)
        columns = [c - first * (inner(first, c) / size)[:, None] for c in columns]
    sizes = (
        _above(inner(c, c), f) for c, f in zip(columns, floors[len(regressors) :], strict=True)
    )
    return [c + 0 * size[:, None] for c, size in zip(columns, sizes, strict=True)]


def _above(squares: Floats, floor: Floats) -> Floats:
    return np.where(squares > floor, squares, np.nan)


def dickey_fuller(series: Floats, lags: int, n_fixed: int) -> tuple[Floats, Floats, Floats]:
    """Σu², Σuv and the error variance, for the lagged level u and the change v less other terms."""
    changes, length = np.diff(series), series.shape[-1] - 1 - lags
    earlier = [changes[:, lags - lag : lags - lag + length] for lag in range(1, lags + 1)]
    level, change = residuals_on([series[:, lags:-1], changes[:, lags:]], earlier, n_fixed)
    squares, cross, total = inner(level, level), inner(level, change), inner(change, change)
    ssr = _above(total - cross**2 / squares, 1e-13 * total)
    return squares, cross, ssr / (length - 1 - lags - n_fixed)


def shortest_for(lags: int, n_fixed: int) -> int:
    """The fewest periods for a Dickey-Fuller regression."""
    return 2 * lags + 2 + n_fixed + LEAST_DF
