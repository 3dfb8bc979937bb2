"""Tests of serial correlation that take the errors' variance as common to all units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from multipanel.arrays import Floats
from multipanel.diagnostics.forms import Forms, level_forms
from multipanel.diagnostics.null_model import NotApplicable, with_notes
from multipanel.diagnostics.serial_clustered import TOO_SHORT
from multipanel.diagnostics.series import SMALL_SHIFT, Series
from multipanel.effects import Stopping
from multipanel.errors import Note
from multipanel.inference.outcomes import TestResult, chi2_result

NOT_LOCAL = 4.0


@dataclass(frozen=True, eq=False, repr=False)
class RatioResult(TestResult):
    """The statistic is a Durbin-Watson ratio, which is normal about its own null mean."""

    def outcome(self) -> str:
        return "d" + super().outcome().removeprefix("z")


def breusch_godfrey(series: Series, name: str, null: str, order: int) -> TestResult:
    """The autocovariances up to ``order``, about their exact mean and with their covariance.

    Where that mean is close to zero for want of effects, it is the textbook's regression.
    """
    forms = series.maker.forms([series.clock.lag_matrix(lag) for lag in range(1, order + 1)])
    values, vectors = np.linalg.eigh(forms.covariance)
    # Beside unit effects all autocovariances add up to a constant, which costs a degree of freedom.
    used = values > (1e-8 if forms.is_exact else 1e-2) * _full_variance(series, order)
    if not used.any():
        raise NotApplicable(TOO_SHORT)
    whiten = vectors[:, used] / np.sqrt(values[used])
    if series.model.is_pooled and np.linalg.norm(forms.traces @ whiten) < SMALL_SHIFT:
        return by_regression(series, name, null, order)
    statistic = float(np.sum((forms.scores @ whiten) ** 2))
    return with_notes(chi2_result(name, null, statistic, int(used.sum())), forms.notes)


def _full_variance(series: Series, lag: int) -> float:
    """What a form's variance would be without any effects: the measure of rounding and noise."""
    return 4.0 * len(series.clock.pairs(lag)[0])


def by_regression(series: Series, name: str, null: str, order: int) -> TestResult:
    """n R² of the residuals on the model and their own lags, which are 0 where they are missing."""
    model = series.model
    lags = np.zeros((len(model.errors), order))
    for lag in range(order):
        rows, earlier = series.clock.pairs(lag + 1)
        lags[rows, lag] = model.errors[earlier]
    root = model.root_weights[:, None]
    left = model.off_model(lags / root, Stopping()) * root
    slopes, _, rank, _ = np.linalg.lstsq(left, model.errors, rcond=1e-7)
    count = len(left) - (0 if model.is_pooled else model.partialled.rank.value)
    statistic = count * float(np.sum((left @ slopes) ** 2)) / model.ssr
    return with_notes(chi2_result(name, null, statistic, int(rank)), model.doubts())


def durbin_watson(series: Series, name: str, null: str, is_invariant: bool) -> TestResult:
    """Bhargava, Franzini and Narendranathan (1982) as Baltagi and Wu (1999) extend it to gaps.

    With ``is_invariant`` it is their locally best invariant statistic, which counts the square of
    every residual twice.
    """
    clock = series.clock
    diagonal = np.full(len(clock.periods), 2.0)
    if not is_invariant:
        starts = np.cumsum(clock.units.counts) - clock.units.counts
        diagonal = (clock.places != starts[clock.units.codes]).astype(float)
        diagonal[clock.pairs()[1]] += 1
    forms = series.maker.forms([sparse.diags_array(diagonal, format="csr") - clock.lag_matrix()])
    variance = float(forms.covariance[0, 0])
    if variance <= (1e-8 if forms.is_exact else 1e-2) * _full_variance(series, 1):
        raise NotApplicable(TOO_SHORT)
    deviation = math.sqrt(variance)
    pvalue = float(2 * special.ndtr(-abs(forms.scores[0]) / deviation))
    test = RatioResult(name, null, float(forms.sums[0] / series.model.ssr), pvalue, "normal")
    moments = Note(
        f"Under H0, d has the mean {forms.traces[0] / forms.df:.4f} and the standard deviation "
        f"{deviation / forms.df:.4g}; the p-value is two-sided.",
        quiet=True,
    )
    return with_notes(test, [moments, *forms.notes])


def lag_and_unit(series: Series, textbook: bool = False) -> Forms:
    """The scores of an AR(1) coefficient and of the variance of unit effects."""
    model, clock = series.model, series.clock
    matrix, root = clock.lag_matrix(), model.root_weights
    unit, _ = level_forms(model, [clock.units], standardized=False)
    variance = float(unit.covariance[0, 0])
    if variance <= 1e-8 * unit.products[0, 0]:
        raise NotApplicable("it needs more units")
    if textbook or series.leaves_units_alone:
        total = np.array([model.errors @ (matrix @ model.errors)])
        lag = Forms(model, total, np.zeros(1), np.array([[float(matrix.nnz)]]), False)
        cross = float(root @ (matrix @ root))
    else:
        unit, (cross,) = level_forms(model, [clock.units], True, matrix)
        lag = series.maker.forms([matrix])
    if unit.covariance[0, 0] <= 1e-9 * variance:
        raise NotApplicable("the model's other terms absorb the effects of the units")
    return replace(
        unit,
        sums=np.append(lag.sums, unit.sums),
        traces=np.append(lag.traces, unit.traces),
        products=np.array([[lag.products[0, 0], cross], [cross, unit.products[0, 0]]]),
        is_exact=lag.is_exact and unit.is_exact,
    )


def adjusted(kind: str, name: str, null: str, forms: Forms) -> TestResult:
    """Both scores jointly (Baltagi and Li, 1991), or one less its regression on the other (Bera,
    Sosa-Escudero and Yoon, 2001)."""
    covariance = forms.covariance
    if (
        np.linalg.det(covariance)
        <= (1e-9 if forms.is_exact else 0.02) * covariance.diagonal().prod()
    ):
        raise NotApplicable("telling serial correlation from unit effects takes three periods")
    inverse = np.linalg.inv(covariance)
    z = inverse @ forms.scores / np.sqrt(inverse.diagonal())
    if kind == "baltagi_li":
        test = chi2_result(name, null, float(forms.scores @ inverse @ forms.scores), 2)
    elif kind == "bera_ar":
        test = chi2_result(name, null, z[0] ** 2, 1)
    else:
        test = TestResult(name, null, float(z[1]), float(special.ndtr(-z[1])), "normal")
    return with_notes(test, [*_not_local(kind, z), *forms.notes])


def _not_local(kind: str, z: Floats) -> Iterator[Note]:
    if kind == "bera_ar" and z[1] > NOT_LOCAL:
        yield Note(
            "The test allows only for small unit effects, and these look large. Use "
            "kind='wooldridge' on a fit that has them."
        )
    if kind == "bera_re" and abs(z[0]) > NOT_LOCAL:
        yield Note("The test allows only for weak serial correlation, and it may be strong here.")
