"""Random effects beside an error variance for each group."""

from __future__ import annotations

from dataclasses import dataclass

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.linear.fgls import ACCEPTED, GroupOptions, two_steps
from multipanel.estimators.mixed.components import MomentOptions
from multipanel.estimators.mixed.swar import fit_swar
from multipanel.estimators.registry import register


@dataclass(frozen=True, eq=False)
class MixedGroupOptions(GroupOptions, MomentOptions):
    """Beside re() terms, the options of Swamy-Arora apply too."""


@register(
    "fgls",
    "Random effects (Swamy-Arora FGLS) with a variance per group",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ACCEPTED,
    options=MixedGroupOptions,
)
def fit_mixed_fgls(sample: Sample, options: MixedGroupOptions) -> Estimate:
    """Cross-correlated errors (Balazsi, Matyas and Wansbeek, 2017, eq. 1.30 and 1.31)."""
    return two_steps(sample, options, fit_swar)
