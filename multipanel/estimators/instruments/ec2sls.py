"""Outside instruments beside random effects that are uncorrelated with all instruments."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.instruments.components import (
    ALL_ROWS,
    Block,
    Components,
    VarianceOptions,
)
from multipanel.estimators.instruments.error_components import fit_error_components
from multipanel.estimators.mixed.fitting import ANY_MIX
from multipanel.estimators.registry import register

TRAITS = {
    "needs": {Feature.RANDOM_EFFECTS, Feature.INSTRUMENTS},
    "accepts": ANY_MIX,
    "options": VarianceOptions,
}


@register("ec2sls", "Error-components 2SLS (EC2SLS)", priority=2, **TRAITS)
def fit_ec2sls(sample: Sample, options: VarianceOptions) -> Estimate:
    """Each instrument enters once for each stratum in which it varies (Baltagi, 1981)."""
    model = Components.of(sample, options)
    return fit_error_components(sample, model, list(model.by_stratum()))


@register("g2sls", "Generalised 2SLS (G2SLS)", **TRAITS)
def fit_g2sls(sample: Sample, options: VarianceOptions) -> Estimate:
    """The instruments are Ω⁻¹Z (Balestra and Varadharajan-Krishnakumar, 1987)."""
    model = Components.of(sample, options)
    whole = Block(ALL_ROWS, frozenset(), model.pooled.system.roles.instruments)
    return fit_error_components(sample, model, list(model.by_stratum()), [whole])
