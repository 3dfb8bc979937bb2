"""The variance components of Nerlove (1971)."""

from __future__ import annotations

from multipanel.data.sample import Sample
from multipanel.effects.normalise import normalise
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.components import (
    ComponentOptions,
    Known,
    fit_components,
)
from multipanel.estimators.mixed.fitting import ANY_MIX
from multipanel.estimators.mixed.moments import Moments
from multipanel.estimators.problem import Partialled
from multipanel.estimators.registry import register
from multipanel.estimators.regression import unlike_plm
from multipanel.formula import Effect

NOTICEABLE = 0.1


@register(
    "nerlove",
    "Random effects (Nerlove FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_MIX,
    options=ComponentOptions,
)
def fit_nerlove(sample: Sample, options: ComponentOptions) -> Estimate:
    """The within fit's SSR / n, and the sample variance of each term's estimated effects."""
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    within, terms = moments.residual_form().without, moments.structure.terms
    moments.require_within_slopes("nerlove")
    assert within.absorber is not None
    for effect in effects:
        for other, term in terms.items():
            if other != effect and term.spans(terms[effect]):
                raise UnsupportedError(
                    f"Method nerlove cannot tell the effects of {effect} from those of {other}, "
                    "which are nested in them. Use method='swar'."
                )
    estimates, converged = normalise(within.absorber, within.effect_estimates())
    moments.converged &= converged
    by_effect = dict(zip(terms, estimates, strict=True))
    moments.notes += _notes(moments, within)
    residual = moments.residual_sum(within, {}).value / moments.problem.nobs
    return {None: residual, **{e: float(by_effect[e].var(ddof=1)) for e in effects}}


def _notes(moments: Moments, within: Partialled) -> list[Note]:
    terms = moments.structure.terms.values()
    is_unbalanced = any(term.counts.min() != term.counts.max() for term in terms)
    notes = [*unlike_plm(moments.options, is_unbalanced, "plm weights the effects by their rows")]
    if sum(term.size for term in terms) - within.rank.value >= len(terms):
        text = (
            "The effects overlap, so Nerlove's variances depend on how they are normalised, and "
            "the largest term gets what they share. Prefer method='swar'."
        )
        notes.append(Note(text))
    used = (within.rank.value + len(within.fit.kept)) / moments.problem.nobs
    if used > NOTICEABLE:
        text = (
            f"Nerlove's residual variance ignores the {used:.0%} of the degrees of "
            "freedom that the "
            "within fit uses, so the standard errors are too small. Prefer method='swar'."
        )
        notes.append(Note(text))
    return notes
