"""Pooled least squares."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out
from multipanel.estimators.registry import register
from multipanel.estimators.regression import estimate_of


@register("ols", "Pooled least squares", accepts=ROW_OPTIONS, priority=0)
def fit_ols(sample: Sample, options: Options) -> Estimate:
    """b = (X'WX)⁻¹X'Wy."""
    problem = Problem.of(sample)
    partialled = partial_out(problem, {}, options.stopping)
    return estimate_of(problem, partialled, {}, partialled.rank, sample.recipe.design.has_intercept)
