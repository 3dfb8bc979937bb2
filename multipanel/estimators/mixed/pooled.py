"""Least squares beside random effects, with the covariance that those effects imply."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.components import MomentOptions
from multipanel.estimators.mixed.fitting import ANY_MIX, MixedOptions
from multipanel.estimators.mixed.swar import fit_swar
from multipanel.estimators.registry import register


@register(
    "ols",
    "Least squares with the error-components covariance",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    options=MixedOptions,
)
def fit_pooled(sample: Sample, options: MixedOptions) -> Estimate:
    """(X'X)⁻¹X'ΩX(X'X)⁻¹ at Swamy and Arora's variances."""
    return fit_swar(sample, MomentOptions(**vars(options), gls="none"))
