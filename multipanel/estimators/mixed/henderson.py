"""The variance components of Henderson's (1953) method III."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.components import (
    ComponentOptions,
    Known,
    fit_components,
)
from multipanel.estimators.mixed.fitting import ANY_MIX
from multipanel.estimators.mixed.moments import Equations, Moments, solve
from multipanel.estimators.registry import register
from multipanel.formula import Effect


@register(
    "henderson3",
    "Random effects (Henderson III FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    options=ComponentOptions,
)
def fit_henderson(sample: Sample, options: ComponentOptions) -> Estimate:
    """Each term's form is the fall in the residual sum of squares when it joins as fixed."""
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    equations: Equations = {e: moments.by_reduction(moments.form(e), e) for e in effects}
    if None not in known:
        equations[None] = moments.residual_equation()
    return solve(equations, known)
