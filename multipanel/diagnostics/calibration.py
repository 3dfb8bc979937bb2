"""The LM test of dependence, referred to normal noise that has passed through the same fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.diagnostics.correlations import Table
from multipanel.diagnostics.null_model import NotApplicable, Study
from multipanel.diagnostics.null_noise import Passage, tuned
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.effects import Absorber
from multipanel.estimators.factors.records import LoadedDetails
from multipanel.estimators.problem import term_of
from multipanel.kernels.runtime import tick
from multipanel.results.results import Results


def as_least_squares(series: UnitSeries) -> tuple[UnitSeries, Passage]:
    """The series to test, and what the fit makes of noise in its place."""
    result = series.result
    if result is None:
        if not series.is_centred:
            return series, lambda noise: noise
        absorber = Absorber([term_of(series.sample.factor(g)) for g in (series.unit, series.time)])

        def demeaned(values: Floats) -> Floats:
            return absorber.absorb(values[:, None].copy()).residuals[:, 0]

        return replace(series, values=demeaned(series.values)), demeaned
    if isinstance(result.details, LoadedDetails):
        return series, _by_refits(result) if result.method != "interactive" else _linearised(result)
    study = Study(result)
    try:
        model = study.null_model(study.effects())
    except NotApplicable as reason:
        raise NotApplicable(f"it cannot be simulated, since {reason}; use kind='cdw'") from None
    scale = model.root_weights
    return (
        replace(series, values=model.errors, rows=slice(None)),
        lambda noise: model.off_model((noise / scale)[:, None])[:, 0] * scale,
    )


def _by_refits(result: Results) -> Passage:
    """The averages of the outcome hold the noise too, so they are taken again."""
    fit, whole, own = result._fit, result.details._whole, result.model._sample
    residuals, places = fit.rows("A test").residuals, whole.layout.places[own.layout.source_rows()]

    def refitted(noise: Floats) -> Floats:
        values = whole.values.copy()
        values[places, -1] += noise - residuals
        rows = fit.model._refit(fit.method, fit.options, replace(whole, values=values)).rows
        if rows is None or len(rows.residuals) != len(noise):
            raise NotApplicable("the fits to simulated outcomes keep other rows")
        return rows.residuals

    return refitted


def _linearised(result: Results) -> Passage:
    """The fit's terms span the first-order changes in both loadings and factors."""
    rows = result._fit.rows("A test")
    absorber, regressors = Absorber(rows.fixed), rows.scores.columns @ rows.scores.transform.T

    def projected(noise: Floats) -> Floats:
        left = absorber.absorb(noise[:, None].copy()).residuals[:, 0]
        return np.asarray(left - regressors @ (regressors.T @ left))

    return projected


def simulated_pvalue(
    series: UnitSeries, table: Table, passage: Passage, draws: int, rng: np.random.Generator
) -> float:
    """Products within one period are left out, as they measure only how variances move together."""
    traits, total, larger = tuned(series, passage, rng), table.squared_products(), 0
    least = total * (1 - 1e-9) - table.products_of_squares()
    for _ in range(draws):
        drawn = replace(table, z=series.scaled(passage(traits.noise(series, rng)))[0])
        larger += drawn.squared_products() - drawn.products_of_squares() >= least
        tick("simulating the null")
    return (1 + larger) / (1 + draws)
