"""The deviance, the likelihood and the Park test of a fit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.estimators.nonlinear.binomial import log_combinations
from multipanel.estimators.nonlinear.exponential import LogLink, PowerVariance
from multipanel.estimators.nonlinear.families import Family
from multipanel.estimators.nonlinear.fitting import IndexFit, fit_constant
from multipanel.inference.outcomes import TestResult, TTestResult, two_sided
from multipanel.kernels.operations import add_over_blocks

PARK = "Park test"
# A residual below this share of the mean is the solver's, in a row that the effects fit exactly.
EXACT_FIT = 1e-6
FEW_ZEROS = 0.05


@dataclass(frozen=True, slots=True)
class Goodness:
    """A value that is not finite, as the gamma deviance of a zero, is NaN."""

    deviance: float
    null_deviance: float
    pearson: float
    dispersion: float
    likelihood: float

    @classmethod
    def of(cls, fit: IndexFit, df_resid: int) -> Goodness:
        y, family, prior = fit.problem.y, fit.family, fit.problem.weights
        null = np.broadcast_to(fit_constant(fit), y.shape)

        def add(rows: slice) -> Floats:
            parts = [family.deviance(y[rows], index[rows]) for index in (fit.index, null)]
            sums = [(part if prior is None else part * prior[rows]).sum() for part in parts]
            return np.array([*sums, (fit.weights[rows] * fit.residuals[rows] ** 2).sum()])

        deviance, null_deviance, pearson = add_over_blocks(add, len(y)).tolist()
        dispersion = pearson / df_resid if family.has_dispersion else 1.0
        values = (deviance, null_deviance, pearson, dispersion, _likelihood(fit, dispersion))
        return cls(*(value if math.isfinite(value) else math.nan for value in values))

    @property
    def prsquared(self) -> float:
        """The share of the deviance explained (Cameron and Windmeijer, 1997)."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else math.nan


def _likelihood(fit: IndexFit, dispersion: float) -> float:
    if not dispersion > 0:
        return math.nan
    of_rows = partial(log_densities, fit.sample, fit.family, fit.problem.y, fit.index, dispersion)
    return float(add_over_blocks(lambda rows: float(of_rows(rows).sum()), len(fit.index)))


def log_densities(
    sample: Sample,
    family: Family,
    y: Floats,
    index: Floats,
    dispersion: float,
    rows: slice = slice(None),
) -> Floats:
    """With a free dispersion, an analytic weight divides a row's variance. Else it is a factor."""
    divides = family.has_dispersion and not sample.is_frequency
    weights = 1.0 if sample.weights is None else sample.weights[rows]
    trials = 1.0 if sample.trials is None else sample.trials[rows]
    density = family.log_density(
        y[rows], index[rows], (weights if divides else trials) / dispersion
    )
    if sample.trials is not None:
        density += log_combinations(y[rows], sample.trials[rows])
    return density if divides or sample.weights is None else density * weights


def park_test(fit: IndexFit) -> TestResult:
    """The slope p of log (y - μ)² on log μ, with its HC0 error (Manning and Mullahy, 2001).

    The null is the family's own power of the mean in the variance, and 2 for the negative binomial.
    """
    family, sample, y = fit.family, fit.sample, fit.problem.y
    if not isinstance(family, LogLink):
        return TestResult(PARK, "a power variance", reason="it is for families with the log link")
    power, centre = family.power if isinstance(family, PowerVariance) else 2.0, fit.index.mean()
    null = f"the variance goes with the mean to the power {power:g}"

    def add(rows: slice) -> Floats:
        """Products of 1, x, x², z and xz, for the log mean x and z = log((y - μ)²/μ²)."""
        gaps = np.abs(y[rows] * np.exp(-fit.index[rows]) - 1)
        x, z = fit.index[rows] - centre, 2 * np.log(np.maximum(gaps, EXACT_FIT))
        terms = np.empty((5, len(x)))
        terms[0], terms[1], terms[2], terms[3], terms[4] = 1.0, x, x * x, z, x * z
        terms[:, gaps <= EXACT_FIT] = 0.0
        weighted = (
            terms * sample.weights[rows]
            if sample.is_frequency and sample.weights is not None
            else terms
        )
        return np.asarray(weighted @ terms.T)

    sums = add_over_blocks(add, len(y))
    count, mean = sums[0, 0], sums[0, 1] / max(sums[0, 0], 1)
    variation = sums[1, 1] - count * mean**2
    if count < 3 or not variation > 1e-12 * count:
        return TestResult(PARK, null, reason="the fitted means or the residuals do not vary")
    slope = (sums[1, 3] - mean * sums[0, 3]) / variation
    intercept = sums[0, 3] / count - slope * mean
    # (x - mean)(z - intercept - slope x), in the five terms.
    influence = np.array([mean * intercept, mean * slope - intercept, -slope, -mean, 1.0])
    error = math.sqrt(max(influence @ sums @ influence, 0.0)) / variation
    if not error > 0:
        return TestResult(PARK, null, reason="the fitted means explain the residuals exactly")
    statistic = (slope + 2 - power) / error
    notes = ("Zeros draw the slope towards 2.",) * bool(np.mean(y == 0) > FEW_ZEROS)
    pvalue = float(two_sided(np.array(statistic), None))
    return TTestResult(
        PARK, null, statistic, pvalue, "normal", notes=notes, effect=slope + 2, sd=error
    )
