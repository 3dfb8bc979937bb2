"""Wooldridge's tests, which let each unit have its own error variance.

Each compares a unit's sum of products of residuals with c times a sum of their squares. Wooldridge
(2002, sections 10.4.4, 10.5.4 and 10.6.3) has c = 0, -1/(T - 1) and -1/2. Here c is the ratio of
the two sums' expectations under the null, which also holds with gaps and beside any other effects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from multipanel.arrays import Floats, Ints
from multipanel.diagnostics.cluster_factor import cluster_factor
from multipanel.diagnostics.forms import PROBED
from multipanel.diagnostics.null_model import NotApplicable, with_notes
from multipanel.diagnostics.series import Clock, Series
from multipanel.errors import Note
from multipanel.inference.outcomes import TestResult, f_result

FEW_UNITS = 30
MOST_RATIO = 3.0
TOO_SHORT = "the model leaves nothing to test, as with too few consecutive periods"


@dataclass(frozen=True, eq=False)
class Sums:
    """By unit: the two sums, and their expectations over the error variance.

    ``factors`` makes the rows at which products stand, and the sparse matrices that take the
    residuals to each one's two factors. The second is the one that is squared.
    """

    products: Floats
    squares: Floats
    expected_products: Floats
    expected_squares: Floats
    factors: Callable[[], tuple[Ints, Any, Any]]

    @property
    def ratio(self) -> Floats:
        # Probes can take a small expectation close to zero.
        ratio = self.expected_products / np.maximum(self.expected_squares, 1e-12)
        return ratio.clip(-MOST_RATIO, MOST_RATIO)

    def moments(self, variance: float) -> Floats:
        """Of mean zero under the null, and exactly zero for a unit that says nothing about it."""
        clipped = self.expected_products - self.ratio * self.expected_squares
        moments = self.products - self.ratio * self.squares - variance * clipped
        return np.where(np.abs(moments) > 1e-5 * self.squares + 1e-9 * variance, moments, 0.0)

    def matrix(self, clock: Clock) -> Any:
        """The symmetric A for which e'Ae is twice the sum of the moments."""
        rows, one, other = self.factors()
        half = other.T @ (one - sparse.diags_array(self.ratio[clock.units.codes[rows]]) @ other)
        return (half + half.T).tocsr()

    def describe(self, what: str) -> Note:
        found = self.products.sum() / self.squares.sum()
        expected = self.expected_products.sum() / self.expected_squares.sum()
        return Note(
            f"The {what} have a first autocorrelation of {found:.3f}, and {expected:.3f} under H0.",
            quiet=True,
        )


def autocorrelation(series: Series, name: str, null: str, order: int) -> TestResult:
    """Of the residuals, at the lags up to ``order`` jointly."""
    sums = [_at_lag(series, lag) for lag in range(1, order + 1)]
    return _hotelling(series, name, null, sums, "residuals")


def _at_lag(series: Series, lag: int) -> Sums:
    clock, errors, entries = series.clock, series.model.errors, series.maker.entries
    rows, earlier = clock.pairs(lag)
    return Sums(
        clock.by_unit(rows, errors[rows] * errors[earlier]),
        clock.by_unit(rows, errors[earlier] ** 2),
        clock.by_unit(rows, entries(rows, earlier)),
        clock.by_unit(rows, entries(earlier, earlier)),
        lambda: (rows, clock.picker(rows), clock.picker(earlier)),
    )


def of_differences(series: Series, name: str, null: str) -> TestResult:
    """The autocorrelation of the changes in the residuals."""
    clock, errors, entries = series.clock, series.model.errors, series.maker.entries
    last, middle = clock.pairs()
    is_triple = clock.previous[middle] >= 0
    last, middle = last[is_triple], middle[is_triple]
    first, pick = clock.previous[middle], clock.picker
    change, link = errors[middle] - errors[first], entries(middle, first)
    shared = entries(middle, middle) - link
    sums = Sums(
        clock.by_unit(last, (errors[last] - errors[middle]) * change),
        clock.by_unit(last, change**2),
        clock.by_unit(last, entries(last, middle) - entries(last, first) - shared),
        clock.by_unit(last, shared - link + entries(first, first)),
        lambda: (last, pick(last) - pick(middle), pick(middle) - pick(first)),
    )
    return _hotelling(series, name, null, [sums], "residuals' changes")


def unobserved_effect(series: Series, name: str, null: str, textbook: bool = False) -> TestResult:
    """All products of two residuals of one unit. The textbook takes their mean to be zero."""
    textbook = textbook or series.leaves_units_alone
    clock, root = series.clock, series.model.root_weights
    rows, errors = np.arange(len(root)), series.model.errors * root
    totals, scale = sparse.csr_array((root, (clock.units.codes, rows))), sparse.diags_array(root)
    squares = clock.by_unit(rows, errors**2)
    own, others = np.ones(len(squares)), np.zeros(len(squares))
    if not textbook:
        own = clock.by_unit(rows, series.maker.entries(rows, rows) * root**2)
        others = series.maker.variances(totals) - own
    products = clock.by_unit(rows, errors) ** 2 - squares
    sums = Sums(
        products, squares, others, own, lambda: (rows, totals[clock.units.codes] - scale, scale)
    )
    moments = _informative(series, [sums])[:, 0]
    factor = 1.0 if textbook else cluster_factor(series, lambda: [sums.matrix(clock)], False)
    z = float(moments.sum() / np.sqrt(factor * (moments @ moments)))
    test = TestResult(name, null, z, float(2 * special.ndtr(-abs(z))), "normal")
    return with_notes(test, _notes(series, len(moments)))


def _informative(series: Series, sums: list[Sums]) -> Floats:
    variance = series.model.ssr / series.model.df
    moments = np.column_stack([part.moments(variance) for part in sums])
    if not moments.any(axis=0).all():
        raise NotApplicable(TOO_SHORT)
    moments = moments[moments.any(axis=1)]
    if len(moments) <= len(sums):
        raise NotApplicable("it needs more units; kind='breusch_godfrey' does not")
    return moments


def _hotelling(series: Series, name: str, null: str, sums: list[Sums], what: str) -> TestResult:
    moments = _informative(series, sums)
    count, size = moments.shape
    mean, covariance = moments.mean(axis=0), np.atleast_2d(np.cov(moments.T))
    values = np.linalg.eigvalsh(covariance)
    if values[0] <= 1e-10 * values[-1]:
        raise NotApplicable(TOO_SHORT)
    factor = cluster_factor(series, lambda: [part.matrix(series.clock) for part in sums], True)
    wald = count * mean @ np.linalg.solve(covariance, mean) / factor
    test = f_result(name, null, wald * (count - size) / (count - 1) / size, (size, count - size))
    return with_notes(test, [sums[0].describe(what), *_notes(series, count)])


def _notes(series: Series, count: int) -> Iterator[Note]:
    yield from series.model.doubts()
    if count < FEW_UNITS:
        yield Note(f"The test rests on only {count} units, so its p-value is rough.")
    if not series.model.is_pooled and series.maker.n_probes:
        yield PROBED
