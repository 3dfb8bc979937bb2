"""The two-step estimator of Heckman (1979), and under a logit that of Lee (1983)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.data.selection import restrict_stages, selection_of
from multipanel.errors import IdentificationError, MultipanelError, Note, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear.binomial import Binomial, Logit
from multipanel.estimators.nonlinear.jackknife import overshoot_note, plan_splits
from multipanel.estimators.registry import register
from multipanel.estimators.selection.first_stage import FirstStage, Mills, short_panel_notes
from multipanel.estimators.selection.records import (
    ANY_FIXED,
    CorrectedOptions,
    SelectionOptions,
    ShiftDetails,
    robust_if_weighted,
)
from multipanel.estimators.selection.two_step import LAMBDA, SecondStep

REMEDY = "See bias_correction='jackknife', or method='kyriazidou'."


@dataclass(frozen=True, eq=False)
class HeckmanDetails(ShiftDetails):
    """``sigma`` is the deviation of the outcome's error, and ``rho`` the errors' correlation.

    After a bias correction, ``uncorrected`` holds the plain estimates.
    """

    sigma: float
    rho: float
    uncorrected: pd.Series | None


@dataclass(frozen=True)
class MillsShift:
    family: Binomial
    coefficient: float

    def __call__(self, index: Floats) -> Floats:
        return self.coefficient * Mills.of(self.family, index).ratio


@register(
    "heckman",
    "Heckman's two-step selection model",
    needs={Feature.SELECTION},
    accepts=ANY_FIXED,
    priority=5,
    options=CorrectedOptions,
)
def fit_heckman(sample: Sample, options: CorrectedOptions) -> Estimate:
    """Least squares on the selected rows, with the inverse Mills ratio as one more regressor."""
    step, mills = two_steps(sample, options)
    first, uncorrected, converged = step.first, None, True
    notes, facts = list(short_panel_notes(first.screened.fit.sample, REMEDY)), []
    if options.bias_correction:
        uncorrected = pd.Series(step.params, step.problem.names)
        params, halved, converged = _jackknife(step, options)
        step, facts = step.at(params), [("Bias correction", f"jackknife, with halves of {halved}")]
        text = "A half of the jackknife did not converge, so it is not reliable. Raise maxiter=."
        notes = [overshoot_note(first.screened.fit.sample), *([] if converged else [Note(text)])]
    plain, slope = step.plain(), float(step.params[-1])
    sigma = error_deviation(plain, mills, sample.weights)
    if abs(slope) > sigma:
        text = (
            f"The implied correlation of the errors is {slope / sigma:.3g}, and is cut to "
            f"{math.copysign(1, slope):g}. The model may be wrong or weakly identified."
        )
        notes, sigma = [*notes, Note(text)], abs(slope)
    rho = slope / sigma
    slopes = -slope * mills.shrinkage * mills.stretch
    variances = sigma**2 * (1 - rho**2 * mills.shrinkage)
    estimate = step.allowing_for_first(
        plain, slopes, variances, robust_if_weighted(sample), options.engine
    )
    shift = MillsShift(first.family, slope)
    return replace(
        estimate,
        variances={"residual": sigma**2},
        converged=estimate.converged and converged,
        notes=(*estimate.notes, *notes),
        details=HeckmanDetails(first.pending(), shift, sigma, rho, uncorrected),
        facts=(*estimate.facts, ("Errors", f"sigma = {sigma:.5g}, rho = {rho:.4f}"), *facts),
        title="Lee's two-step selection model" if isinstance(first.family, Logit) else None,
    )


def two_steps(sample: Sample, options: SelectionOptions) -> tuple[SecondStep, Mills]:
    first = FirstStage.fit(sample, options)
    mills = Mills.of(first.family, first.index)
    return SecondStep.fit(sample, first, {LAMBDA: mills.ratio}, options.engine), mills


def error_deviation(plain: Estimate, mills: Mills, weights: Floats | None) -> float:
    """Selection takes a part off the variance, and the effects use up degrees of freedom."""
    statistics = plain.statistics
    total = statistics.nobs if weights is None else weights.sum()
    seen = statistics.ssr / total / (1 - statistics.effects_rank.value / statistics.nobs)
    return math.sqrt(seen + plain.params[-1] ** 2 * np.average(mills.shrinkage, weights=weights))


def _jackknife(step: SecondStep, options: SelectionOptions) -> tuple[Floats, str, bool]:
    """Both steps on each half. The selection equation's effects cause the bias."""
    if not selection_of(step.sample).sample.spec.fixed:
        raise UnsupportedError(
            "bias_correction= removes the bias that the fe() terms of select= cause, and it has "
            "none. Leave it out."
        )
    try:
        splits = plan_splits(step.first.whole)[0]
    except UnsupportedError as error:
        text = str(error).replace("bias_correction='analytic'", "method='kyriazidou'")
        raise UnsupportedError(text) from None
    whole, converged = step.params, True
    corrected = whole.copy()
    for split, keep in ((s, half) for s in splits for half in s.halves):
        try:
            half = two_steps(restrict_stages(step.sample, keep), options)[0]
            for k in np.flatnonzero(np.isnan(half.params) & ~np.isnan(whole)):
                raise IdentificationError(
                    f"{step.problem.names[k]} has no estimate. Leave it out, or write it with fe()."
                )
        except MultipanelError as error:
            raise type(error)(f"In a half of {split.name}, for the jackknife: {error}") from None
        corrected += split.share * (whole - half.params) / 2
        converged &= half.converged
    return corrected, ", ".join(split.name for split in splits), converged
