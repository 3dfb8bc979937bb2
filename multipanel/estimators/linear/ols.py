"""Pooled least squares."""

from __future__ import annotations

from dataclasses import replace

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of


@register("ols", "Pooled least squares", accepts=ROW_OPTIONS, priority=0)
def fit_ols(sample: Sample, options: Options) -> Estimate:
    """b = (X'WX)⁻¹X'Wy."""
    problem = Problem.of(sample)
    partialled = partial_out(problem, {}, options.stopping)
    has_intercept = sample.recipe.design.has_intercept
    estimate = estimate_of(problem, partialled, {}, partialled.rank, has_intercept)
    return replace(estimate, notes=estimate.notes + dynamic_notes(sample))
