"""The variance components of Wallace and Hussain (1969)."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.components import (
    Known,
    MomentOptions,
    fit_components,
)
from multipanel.estimators.mixed.fitting import ANY_MIX
from multipanel.estimators.mixed.moments import Moments, solve
from multipanel.estimators.registry import register
from multipanel.formula import Effect


@register(
    "walhus",
    "Random effects (Wallace-Hussain FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    options=MomentOptions,
)
def fit_walhus(sample: Sample, options: MomentOptions) -> Estimate:
    """All forms are in the residuals of least squares that leaves the random terms out."""
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    moments.require_free_levels(effects)
    return solve(moments.all_by_regression(moments.pooled, effects), known)
