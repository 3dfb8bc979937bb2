"""The within estimator for any fixed effects and fixed slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ANY_AVERAGES, ROW_OPTIONS, Feature
from multipanel.estimators.linear.averaged_slopes import add_averages, find_averaged
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import PLM_WEIGHTS, dynamic_notes, estimate_of, unlike_plm


@dataclass(frozen=True, slots=True)
class WithinDetails:
    """The rank of the effects, and the solver's iterations: 0 where it solved directly."""

    effects_rank: int
    iterations: int


@register(
    "within",
    "Fixed effects (within)",
    needs={Feature.FIXED_EFFECTS},
    accepts={Feature.FIXED_SLOPES, *ANY_AVERAGES, *ROW_OPTIONS},
    priority=1,
    on_request={Feature.AVERAGED_SLOPES},
)
def fit_within(sample: Sample, options: Options) -> Estimate:
    """Least squares with the effects taken out (Balazsi, Matyas and Wansbeek, 2017, eq. 1.8)."""
    problem, terms = Problem.of(sample), terms_of(sample)
    partialled = partial_out(problem, terms, options.stopping, remember=True)
    averaged = find_averaged(sample.recipe)
    has_intercept = sample.recipe.design.has_intercept
    estimate = estimate_of(
        problem, partialled, terms, partialled.rank, has_intercept, frozenset(averaged)
    )
    if averaged:
        estimate = add_averages(estimate, problem, partialled, averaged, options.stopping)
    details = WithinDetails(partialled.rank.value, partialled.solution.iterations)
    notes = dynamic_notes(sample) + unlike_plm(options, sample.weights is not None, PLM_WEIGHTS)
    return replace(estimate, notes=estimate.notes + notes, details=details)
