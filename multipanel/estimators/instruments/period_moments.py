"""The covariance restrictions of each period, as quadratic forms in some columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.panel import Timeline
from multipanel.data.sample import Sample
from multipanel.errors import DataError
from multipanel.formula import Grouping
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory

USER = "Method covariance_gmm"


def period_forms(sample: Sample, columns: Floats, exogenous: Floats) -> Floats:
    """Symmetric matrices by period and moment, for the periods that follow another.

    The error is a combination of the ``columns``. Each column of ``exogenous`` combines all but
    the last into a regressor that is uncorrelated with it. A moment without products is zero.
    """
    unit = sample.index.unit
    assert unit is not None
    periods, period = sample.periods(USER)
    timeline = Timeline(sample.factor(unit).codes, periods)
    if timeline.duplicate is not None:
        row = int(sample.layout.source_rows()[timeline.duplicate])
        raise sample.workspace(USER).duplicate_error(row, USER)
    times, labels = operations.number_values(periods.astype(np.int64) - periods.min())
    later = np.flatnonzero(np.diff(labels) == 1) + 1
    if not len(later):
        raise DataError(f"No two periods are {period} apart. Check index= and period=.")
    sides = [sample.factor(Grouping((name,))) for name in unit.columns]
    n_moments, width = 3 * sum(side.n_levels for side in sides), columns.shape[1]
    check_memory(
        32.0 * len(labels) * n_moments * width**2 + 8.0 * n_moments**2,
        f"{USER} with {n_moments:,} moments",
        "Use method='hausman_taylor'.",
    )
    # A last column of ones counts the products.
    current, previous = np.column_stack([columns, np.ones(len(columns))]), timeline.earlier(1)
    lagged = np.where(previous[:, None] >= 0, current[previous], 0.0)
    forms = [
        form[later]
        for own, other in (sides, sides[::-1])
        for form in _by_unit(current, lagged, times, own.codes, other.codes)
    ]
    squares = _means(_products(current, current, times, len(labels)))[later]
    linear = np.zeros((len(later), exogenous.shape[1], width, width))
    # The last factor of the error is 1, so a form's last row is linear in it.
    linear[:, :, -1] = np.einsum("km,tkc->tmc", exogenous, squares[:, :-1])
    stacked = np.concatenate([*forms, linear], axis=1)
    return (stacked + stacked.swapaxes(2, 3)) / 2


def _by_unit(
    current: Floats, lagged: Floats, times: Ints, own: Ints, other: Ints
) -> Iterator[Floats]:
    """Each unit's variance and autocovariance less those of all, and its link to others' lags."""
    shape, width = (int(times.max()) + 1, int(own.max()) + 1), current.shape[1]
    cells, n_partners = times * shape[1] + own, int(other.max()) + 1

    def sums(right: Floats) -> Floats:
        return _products(current, right, cells, shape[0] * shape[1]).reshape(*shape, width, width)

    serial = sums(lagged)
    for products in (sums(current), serial):
        means, is_present = _means(products), products[..., -1:, -1:] > 0
        average = means.sum(axis=1, keepdims=True) / is_present.sum(axis=1, keepdims=True).clip(1)
        yield (means - average) * is_present
    partners = (times * n_partners + other).astype(np.int32)
    totals = operations.group_sums(partners, shape[0] * n_partners, current)
    before = np.where(times[:, None] > 0, totals[partners - n_partners], 0.0)
    yield _means(sums(before) - serial)


def _products(left: Floats, right: Floats, cells: Ints, count: int) -> Floats:
    codes = cells.astype(np.int32)
    sums = [operations.group_sums(codes, count, right, column.copy()) for column in left.T]
    return np.stack(sums, axis=1)


def _means(products: Floats) -> Floats:
    counts = products[..., -1:, -1:]
    means: Floats = products[..., :-1, :-1] / counts.clip(1) * (counts > 0)
    return means
