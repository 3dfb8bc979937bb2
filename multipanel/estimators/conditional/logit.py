"""The conditional logit: exact for one fixed effect, and by boxes for several."""

from __future__ import annotations

from dataclasses import dataclass, replace

from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.conditional import exact
from multipanel.estimators.conditional.box_logit import fit_boxes
from multipanel.estimators.conditional.cells import finest_effects, groups_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear.binomial import Logit
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import family_of
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.registry import register
from multipanel.formula import Effect, Grouping, ModelSpec


@dataclass(frozen=True, eq=False)
class ConditionalOptions(Options):
    """``maxiter`` counts Newton's steps. Beyond ``max_sets`` boxes, a random part is used."""

    maxiter: int = 200
    max_sets: int = 5_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_sets", self.max_sets)


def needs_index(spec: ModelSpec, index: PanelIndex) -> Needs:
    """Beside several effects, the index may have to tell the cells apart."""
    names = index.columns if len(spec.fixed) > 1 else ()
    return Needs(tuple(Grouping((name,)) for name in names))


@register(
    "conditional",
    "Conditional logit",
    needs={Feature.FAMILY, Feature.FIXED_EFFECTS},
    accepts={Feature.OFFSET},
    options=ConditionalOptions,
    prepare=needs_index,
    families={"logit"},
)
def fit_conditional_logit(sample: Sample, options: ConditionalOptions) -> Estimate:
    """Consistent however few rows each effect has, since none is estimated."""
    family = family_of(sample)
    if not isinstance(family, Logit):
        remedy = (
            "method='ml' is already the conditional Poisson estimator."
            if family == POISSON
            else "Use family='logit', or method='ml' with bias_correction=."
        )
        raise UnsupportedError(
            f"There is no conditional {family.name} here: method='conditional' removes the effects "
            f"by a sufficient statistic of the logit and multinomial families. {remedy}"
        )
    return condition(sample, options)


def condition(sample: Sample, options: ConditionalOptions) -> Estimate:
    effects = finest_effects(sample)
    if len(effects) > 1 or not _has_whole_groups(sample, effects[0]):
        return fit_boxes(sample, effects, options.max_sets, options)
    if exact.is_within_reach(sample, effects[0]):
        return exact.fit_exact(sample, effects[0], options)
    estimate = fit_boxes(sample, effects, options.max_sets, options)
    text = (
        f"The groups of {effects[0]} are too large for the exact conditional likelihood, so pairs "
        "within them are compared, which is consistent but less efficient."
    )
    return replace(estimate, notes=(Note(text), *estimate.notes))


def _has_whole_groups(sample: Sample, effect: Effect) -> bool:
    """Whether the effect is one for each alternative, in groups of whole occasions."""
    choices = sample.recipe.choices
    return choices is None or (
        choices.alternative in effect.grouping.factors
        and groups_of(sample, choices.occasion).lie_inside(exact.groups_of_choosers(sample, effect))
    )
