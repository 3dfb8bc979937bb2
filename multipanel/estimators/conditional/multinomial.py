"""The multinomial logit (McFadden, 1974), with estimated effects or conditional on them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.data.sample import Sample
from multipanel.errors import DataError, Note
from multipanel.estimators.conditional.cells import finest_effects
from multipanel.estimators.conditional.logit import ConditionalOptions, condition
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import MANY_ROWS, IndexFit, fit_index
from multipanel.estimators.nonlinear.reporting import estimate_of
from multipanel.estimators.options import Options
from multipanel.estimators.registry import register

TITLE = "Multinomial logit"


@dataclass(frozen=True, eq=False)
class ChoiceOptions(Options):
    """``maxiter`` counts Newton's steps."""

    maxiter: int = 200


@dataclass(frozen=True, eq=False, slots=True)
class ChoiceDetails:
    """``null_deviance`` is that of equal probabilities for all alternatives of an occasion."""

    n_occasions: int
    null_deviance: float
    iterations: int


@register(
    "ml",
    TITLE,
    needs={Feature.FAMILY, Feature.CHOICES},
    accepts={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.OFFSET, Feature.WEIGHTS},
    priority=1,
    options=ChoiceOptions,
)
def fit_multinomial(sample: Sample, options: Options) -> Estimate:
    """Poisson with an effect for each occasion has the same maximum and the same information."""
    choices = sample.recipe.choices
    assert choices is not None
    _check_weights(sample)
    screened = fit_index(sample, POISSON, options.stopping)
    fit, estimate = screened.fit, estimate_of(screened, screened.fit)
    occasions, chosen = fit.sample.factor(choices.occasion), np.flatnonzero(fit.problem.y)
    weights = np.ones(len(chosen)) if fit.sample.weights is None else fit.sample.weights[chosen]
    weights, own = weights / weights.mean(), occasions.codes[chosen]
    totals = np.bincount(occasions.codes, np.exp(fit.index))
    value = float(weights @ (fit.index[chosen] - np.log(totals[own])))
    null = -float(weights @ np.log(occasions.counts[own]))
    n_params = len(fit.problem.kept) + screened.rank.value - occasions.n_levels
    prsquared = 1 - value / null if null else np.nan
    facts = (
        *_facts(sample),
        ("Pseudo-R-squared", f"{prsquared:.4f}, against equal probabilities"),
        estimate.facts[-1],
    )
    return replace(
        estimate,
        title=TITLE,
        likelihood=Likelihood(value, n_params),
        deviance=-2 * value,
        prsquared=prsquared,
        details=ChoiceDetails(occasions.n_levels, -2 * null, fit.iterations),
        facts=facts,
        notes=(*estimate.notes, *_bias_notes(fit)),
        default_covariance={"cov_type": "nonrobust" if sample.weights is None else "HC1"},
    )


@register(
    "conditional",
    "Conditional multinomial logit",
    needs={Feature.FAMILY, Feature.CHOICES},
    accepts={Feature.FIXED_EFFECTS, Feature.OFFSET},
    options=ConditionalOptions,
)
def fit_conditional_multinomial(sample: Sample, options: ConditionalOptions) -> Estimate:
    """Without fe() terms this is McFadden's conditional logit, which is the plain likelihood."""
    if not finest_effects(sample):
        return fit_multinomial(sample, options)
    estimate = condition(sample, options)
    return replace(estimate, facts=(*_facts(sample), *estimate.facts))


def _facts(sample: Sample) -> list[tuple[str, str]]:
    choices = sample.recipe.choices
    assert choices is not None
    occasions, kinds = sample.factor(choices.occasion), sample.factor(choices.alternatives)
    text = (
        f"{occasions.n_levels:,} occasions of {choices.occasion}; {kinds.n_levels:,} alternatives "
        f"of {choices.alternative}"
    )
    return [("Choices", text)]


def _check_weights(sample: Sample) -> None:
    if sample.weights is None or sample.recipe.choices is None:
        return
    occasions = sample.factor(sample.recipe.choices.occasion)
    own = np.empty(occasions.n_levels)
    own[occasions.codes] = sample.weights
    if not np.allclose(own[occasions.codes], sample.weights, rtol=1e-12, atol=0):
        raise DataError(
            "A weight belongs to a whole choice occasion, but these differ between its "
            "alternatives. Give them all the same weight; offset() shifts a single alternative."
        )


def _bias_notes(fit: IndexFit) -> list[Note]:
    sample, choices = fit.sample, fit.sample.recipe.choices
    assert choices is not None
    sizes = {e.effect: len(e.levels) for e in sample.recipe.effects if e.effect != choices.effect}
    effect = max(sizes, key=sizes.__getitem__, default=None)
    if effect is None or (rows := sample.nobs / sizes[effect]) >= MANY_ROWS:
        return []
    text = (
        f"The estimates are not corrected for the bias that estimating the effects causes: "
        f"{effect} has {rows:,.1f} rows for each. See method='conditional'."
    )
    return [Note(text)]
