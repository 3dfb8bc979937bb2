"""Maximum likelihood, or pseudo-likelihood, with any fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

from multipanel.data.sample import Sample
from multipanel.errors import OptionError, UnsupportedError, check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.nonlinear import binary_bias, jackknife, poisson_bias
from multipanel.estimators.nonlinear.binomial import Binomial
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import (
    family_of,
    fit_index,
    refit_effects,
)
from multipanel.estimators.nonlinear.reporting import estimate_of
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.registry import register


@dataclass(frozen=True, eq=False)
class LikelihoodOptions(Options):
    """``maxiter`` counts Newton's steps."""

    maxiter: int = 500
    bias_correction: str | None = None
    bias_lags: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bias_correction", self.bias_correction, (None, "analytic", "jackknife"))
        if self.bias_lags is not None:
            check_count("bias_lags", self.bias_lags, least=0)
        if self.bias_lags and self.bias_correction != "analytic":
            raise OptionError(
                "bias_lags= belongs to the analytic correction. Add bias_correction='analytic'."
            )


@register(
    "ml",
    "Maximum likelihood of another family",
    needs={Feature.FAMILY},
    accepts={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.TRIALS, *ROW_OPTIONS},
    priority=1,
    options=LikelihoodOptions,
)
def fit_likelihood(sample: Sample, options: LikelihoodOptions) -> Estimate:
    """Solve Σ x̃ (y - μ) μ'/V(μ) = 0 on the rows that are not separated."""
    _check_correction(sample, options)
    screened = fit_index(sample, family_of(sample), options.stopping)
    if options.bias_correction is None:
        return estimate_of(screened, screened.fit)
    if options.bias_correction == "jackknife":
        correction = jackknife.correct(screened, options.stopping)
    elif screened.fit.family == POISSON:
        correction = poisson_bias.correct(screened.fit)
    else:
        correction = binary_bias.correct(screened.fit, options.bias_lags)
    corrected = refit_effects(screened.fit, correction.params, options.stopping)
    return estimate_of(screened, corrected, correction, options.bias_correction == "jackknife")


def _check_correction(sample: Sample, options: LikelihoodOptions) -> None:
    family = family_of(sample)
    if options.bias_correction is not None and not sample.spec.fixed:
        raise UnsupportedError(
            "bias_correction= removes the bias that fe() terms cause, and the model has none. "
            "Leave it out."
        )
    if options.bias_correction != "analytic":
        return
    if family == POISSON:
        poisson_bias.check(sample, options.bias_lags)
    elif isinstance(family, Binomial):
        binary_bias.check(sample, options.bias_lags)
    else:
        raise UnsupportedError(
            f"The analytic bias correction covers the poisson, logit and probit families, not "
            f"{family.name}. Use bias_correction='jackknife'."
        )
