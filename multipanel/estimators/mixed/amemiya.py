"""The variance components of Amemiya (1971), and of Wansbeek and Kapteyn (1989)."""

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
    "amemiya",
    "Random effects (Amemiya FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    options=MomentOptions,
)
def fit_amemiya(sample: Sample, options: MomentOptions) -> Estimate:
    """All forms are in the residuals at the within slopes."""
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    moments.require_within_slopes("amemiya")
    return solve(moments.all_by_regression(moments.within, effects), known)
