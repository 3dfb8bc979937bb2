"""The variance components of Swamy and Arora (1972), for any mix of terms."""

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
from multipanel.estimators.mixed.moments import Equation, Equations, Moments, solve
from multipanel.estimators.registry import register
from multipanel.formula import Effect

LEAST_DF = 2


@register(
    "swar",
    "Random effects (Swamy-Arora FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    priority=2,
    options=MomentOptions,
)
def fit_swar(sample: Sample, options: MomentOptions) -> Estimate:
    """Each form has its own regression; a term with too few levels for that takes Henderson's."""
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    equations: Equations = {}
    if None not in known:
        equations[None] = moments.residual_equation()
    for effect in effects:
        equations[effect] = _equation(moments, effect)
    return solve(equations, known)


def _equation(moments: Moments, effect: Effect) -> Equation:
    form = moments.form(effect)
    equation = moments.by_own_regression(form)
    if equation.df >= (1 if moments.options.convention == "plm" else LEAST_DF):
        return equation
    moments.fallbacks.append(effect)
    return moments.by_reduction(form, effect)
