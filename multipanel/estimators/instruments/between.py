"""Two-stage least squares on the means of the units."""

from __future__ import annotations

from dataclasses import replace

from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.instrumented import Instrumented, joint_roles, joint_sample
from multipanel.estimators.instruments.reporting import (
    described,
    instrumented_estimate,
    require_identified,
)
from multipanel.estimators.instruments.slopes import two_stage
from multipanel.estimators.linear.between import UnitMeans, needs_units
from multipanel.estimators.linear.derived import at_rows, observed
from multipanel.estimators.options import Options
from multipanel.estimators.registry import register


@register(
    "between",
    "Between (2SLS on unit means)",
    needs={Feature.INSTRUMENTS},
    accepts={Feature.FIXED_EFFECTS, *ROW_OPTIONS},
    prepare=needs_units,
)
def fit_between(sample: Sample, options: Options) -> Estimate:
    """The instruments are averaged as the regressors are."""
    joint = joint_sample(sample)
    means = UnitMeans.of(joint)
    problem = replace(means.problem, starts_with_ones=means.has_intercept)
    roles = joint_roles(sample, len(problem.names) - len(joint.names))
    terms = at_rows(means.terms, means.observations.rows)
    model = Instrumented.of(problem, terms, roles, options.stopping)
    notes = model.checked()
    require_identified(model.system)
    estimate = instrumented_estimate(model, two_stage(model.system))
    estimate = observed(estimate, problem, means.observations, options)
    return described(means.finish(estimate), sample, notes)
