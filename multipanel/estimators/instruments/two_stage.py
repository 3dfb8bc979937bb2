"""Two-stage least squares, LIML and efficient GMM, with any fixed effects absorbed."""

from __future__ import annotations

from dataclasses import replace

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.instrumented import Instrumented, joint_roles, joint_sample
from multipanel.estimators.instruments.records import InstrumentDetails, InstrumentRows, Weighted
from multipanel.estimators.instruments.reporting import (
    described,
    instrumented_estimate,
    require_identified,
)
from multipanel.estimators.instruments.slopes import limited_information, two_stage
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, terms_of
from multipanel.estimators.registry import register

TRAITS = {
    "needs": {Feature.INSTRUMENTS},
    "accepts": {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, *ROW_OPTIONS},
}


def _absorbed(sample: Sample, options: Options) -> tuple[Instrumented, list[Note]]:
    problem = Problem.of(joint_sample(sample))
    model = Instrumented.of(problem, terms_of(sample), joint_roles(sample), options.stopping)
    notes = model.checked()
    require_identified(model.system)
    return model, notes


@register("2sls", "Two-stage least squares", priority=1, **TRAITS)
def fit_two_stage(sample: Sample, options: Options) -> Estimate:
    """b = (X'PX)⁻¹X'Py, where P projects on the instruments (Balazsi, Bun et al., 2017, 3.5.3)."""
    model, notes = _absorbed(sample, options)
    return described(instrumented_estimate(model, two_stage(model.system)), sample, notes)


@register("liml", "Limited-information maximum likelihood", **TRAITS)
def fit_liml(sample: Sample, options: Options) -> Estimate:
    """b = (X'(I - kM)X)⁻¹X'(I - kM)y, with M = I - P (Anderson and Rubin, 1949)."""
    model, notes = _absorbed(sample, options)
    slopes, kappa = limited_information(model.system)
    estimate = instrumented_estimate(model, slopes)
    assert isinstance(estimate.details, InstrumentDetails)
    details = replace(estimate.details, kappa=kappa)
    return described(
        replace(estimate, details=details, facts=(("Kappa", f"{kappa:.8g}"),)), sample, notes
    )


@register("gmm", "Efficient two-step GMM", **TRAITS)
def fit_gmm(sample: Sample, options: Options) -> Estimate:
    """The first step (Hansen, 1982). The second follows once the covariance is known."""
    model, notes = _absorbed(sample, options)
    first = two_stage(model.system)

    def fit(instruments: Floats | None, waits: bool = False) -> Estimate:
        # A resample that has lost a regressor is discarded, whatever its estimates.
        is_usable = instruments is not None and instruments.shape[1] == len(first.params)
        slopes = two_stage(model.system, instruments) if is_usable else first
        estimate = instrumented_estimate(model, slopes)
        assert isinstance(estimate.rows, InstrumentRows)
        rows = replace(estimate.rows, tested=first.params, reweigh=fit if waits else None)
        estimate = replace(estimate, rows=rows, default_covariance={"cov_type": "HC1"})
        return described(estimate, sample, notes)

    return fit(options.instruments) if isinstance(options, Weighted) else fit(None, waits=True)
