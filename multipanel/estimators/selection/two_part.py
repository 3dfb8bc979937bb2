"""The two-part model (Cragg, 1971): participation, and the mean of those who take part."""

from __future__ import annotations

from dataclasses import dataclass, replace

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.linear.within import fit_within
from multipanel.estimators.nonlinear.ml import LikelihoodOptions, fit_likelihood
from multipanel.estimators.options import Options
from multipanel.estimators.registry import register
from multipanel.estimators.selection.first_stage import FirstStage
from multipanel.estimators.selection.records import ANY_FIXED, SelectionDetails, SelectionOptions


@dataclass(frozen=True, eq=False)
class TwoPartDetails(SelectionDetails):
    """``outcome`` holds the details of the outcome equation's own method."""

    outcome: object


@register(
    "two_part",
    "Two-part model",
    needs={Feature.SELECTION},
    accepts=ANY_FIXED | {Feature.FAMILY, Feature.TRIALS},
    priority=1,
    options=SelectionOptions,
)
def fit_two_part(sample: Sample, options: SelectionOptions) -> Estimate:
    """The likelihood splits, so each part is fitted alone and needs no correction for the other."""
    if sample.recipe.family is None:
        linear = Options(options.tol, options.engine.maxiter, convention=options.convention)
        estimate = fit_within(sample, linear)
    else:
        estimate = fit_likelihood(sample, LikelihoodOptions(options.tol, options.maxiter))
    if sample.selection is None or sample.selection.layout is not sample.layout:
        return estimate  # resampled rows of this part, which the other has no bearing on
    first = FirstStage.fit(sample, options)
    own, binary = estimate.likelihood or estimate.statistics.normal_likelihood(), first.screened.fit
    weights = 1.0 if binary.sample.weights is None else binary.sample.weights
    value = own.value + first.family.log_density(binary.problem.y, binary.index, weights).sum()
    count = own.n_params + len(binary.problem.kept) + first.screened.rank.value
    return replace(
        estimate,
        converged=estimate.converged and binary.converged,
        notes=(*first.notes(), *estimate.notes),
        details=TwoPartDetails(first.pending(), estimate.details),
        likelihood=Likelihood(float(value), count),
        likelihood_nobs=first.whole.nobs,
        facts=(*first.facts(), *estimate.facts),
        title=f"Two-part model: {estimate.title or 'least squares'}",
    )
