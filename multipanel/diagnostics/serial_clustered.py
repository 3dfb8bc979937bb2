"""Wooldridge's tests, which let each unit have its own error variance.

Each compares a unit's sum of products of residuals with c times a sum of their squares. Wooldridge
(2002, sections 10.4.4, 10.5.4 and 10.6.3) has c = 0, -1/(T - 1) and -1/2. Here c is the ratio of
the two sums' expectations under the null, which also holds with gaps and beside any other effects.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from multipanel.arrays import Floats
from multipanel.diagnostics.forms import PROBED
from multipanel.diagnostics.null_model import NotApplicable, with_notes
from multipanel.diagnostics.series import Series
from multipanel.errors import Note
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.inference.scores import Groups
from multipanel.results.counting import count_effects

FEW_UNITS = 30
MOST_RATIO = 3.0
TOO_SHORT = "the model leaves nothing to test, as with too few consecutive periods"


@dataclass(frozen=True, eq=False)
class Sums:
    """By unit: the two sums, and their expectations over the error variance."""

    products: Floats
    squares: Floats
    expected_products: Floats
    expected_squares: Floats

    def moments(self, variance: float) -> Floats:
        """Of mean zero under the null, and exactly zero for a unit that says nothing about it."""
        # Probes can take a small expectation close to zero; the pooled variance makes up the rest.
        ratio = self.expected_products / np.maximum(self.expected_squares, 1e-12)
        ratio = ratio.clip(-MOST_RATIO, MOST_RATIO)
        rest = self.expected_products - ratio * self.expected_squares
        moments = self.products - ratio * self.squares - variance * rest
        return np.where(np.abs(moments) > 1e-5 * self.squares + 1e-9 * variance, moments, 0.0)

    def describe(self, what: str) -> Note:
        found = self.products.sum() / self.squares.sum()
        expected = self.expected_products.sum() / self.expected_squares.sum()
        return Note(
            f"The {what} have a first autocorrelation of {found:.3f}, and {expected:.3f} under H0.",
            quiet=True,
        )


def autocorrelation(series: Series, name: str, null: str, order: int) -> TestResult:
    """Of the residuals, at the lags up to ``order`` jointly."""
    clock, errors, entries = series.clock, series.model.errors, series.maker.entries
    sums = []
    for lag in range(1, order + 1):
        rows, earlier = clock.pairs(lag)
        parts = errors[rows] * errors[earlier], errors[earlier] ** 2
        parts_expected = entries(rows, earlier), entries(earlier, earlier)
        sums.append(Sums(*(clock.by_unit(rows, part) for part in (*parts, *parts_expected))))
    return _hotelling(series, name, null, sums, "residuals")


def of_differences(series: Series, name: str, null: str) -> TestResult:
    """The autocorrelation of the changes in the residuals."""
    clock, errors, entries = series.clock, series.model.errors, series.maker.entries
    last, middle = clock.pairs()
    is_triple = clock.previous[middle] >= 0
    last, middle = last[is_triple], middle[is_triple]
    first = clock.previous[middle]
    change = errors[middle] - errors[first]
    shared = entries(middle, middle) - entries(middle, first)
    parts = (
        (errors[last] - errors[middle]) * change,
        change**2,
        entries(last, middle) - entries(last, first) - shared,
        shared - entries(middle, first) + entries(first, first),
    )
    sums = Sums(*(clock.by_unit(last, part) for part in parts))
    return _hotelling(series, name, null, [sums], "residuals' changes")


def unobserved_effect(series: Series, name: str, null: str, textbook: bool = False) -> TestResult:
    """All products of two residuals of one unit. The textbook takes their mean to be zero."""
    textbook = textbook or series.leaves_units_alone
    model, clock = series.model, series.clock
    rows, errors = np.arange(len(model.errors)), model.errors * model.root_weights
    squares = clock.by_unit(rows, errors**2)
    products = clock.by_unit(rows, errors) ** 2 - squares
    sums = Sums(products, squares, np.zeros(len(squares)), np.ones(len(squares)))
    if not textbook:
        own = clock.by_unit(rows, series.maker.entries(rows, rows) * model.root_weights**2)
        totals = sparse.csr_array((model.root_weights, (clock.units.codes, rows)))
        sums = Sums(products, squares, series.maker.variances(totals) - own, own)
    moments = _informative(series, [sums])[:, 0]
    factor = 1.0 if textbook else _small_sample_factor(series)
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
    wald = count * mean @ np.linalg.solve(covariance, mean) / _small_sample_factor(series)
    test = f_result(name, null, wald * (count - size) / (count - 1) / size, (size, count - size))
    return with_notes(test, [sums[0].describe(what), *_notes(series, count)])


def _small_sample_factor(series: Series) -> float:
    """Effects that cut across the units correlate their moments, as they do clustered scores."""
    model, units = series.model, series.clock.units
    clusters = [Groups("", units.codes, units.n_levels)]
    across = count_effects(list(model.terms.values()), model.partialled.rank, "exact", clusters)
    return 1 + (across + len(model.partialled.fit.kept)) / model.df


def _notes(series: Series, count: int) -> Iterator[Note]:
    yield from series.model.doubts()
    if count < FEW_UNITS:
        yield Note(f"The test rests on only {count} units, so its p-value is rough.")
    if not series.model.is_pooled and series.maker.n_probes:
        yield PROBED
