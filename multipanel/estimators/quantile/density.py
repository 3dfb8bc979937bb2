"""The density of the residuals at zero, and the sandwich that rests on it (Powell, 1991)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from multipanel.arrays import Floats, Mask
from multipanel.effects import Stopping
from multipanel.estimators.quantile.programme import Programme, Solved, StepAbsorber
from multipanel.estimators.quantile.setup import Setup
from multipanel.estimators.quantile.smoothed import normal_density

# A residual counts as zero below this share of the typical one.
ZERO = 1e-7
LEAST_DENSITY = 1e-10
ACCURATE = Stopping(tol=1e-4)


def standard_deviation(values: Floats, counts: Floats | None) -> float:
    total = len(values) if counts is None else counts.sum()
    centred = values - np.average(values, weights=counts)
    return math.sqrt(np.average(centred**2, weights=counts) * total / (total - 1))


def robust_scale(values: Floats, counts: Floats | None) -> float:
    """The lesser of the standard deviation and, unless it vanishes, the quartiles' gap / 1.34."""
    if counts is None:
        low, high = np.quantile(values, [0.25, 0.75])
    else:
        order = np.argsort(values)
        ends = np.cumsum(counts[order])
        places = np.array([0.25, 0.75]) * (ends[-1] - 1)
        below, above = (
            values[order[ends.searchsorted(near(places), "right")]] for near in (np.floor, np.ceil)
        )
        low, high = below + (above - below) * (places % 1)
    deviation, between = standard_deviation(values, counts), float(high - low) / 1.34
    return min(deviation, between) if between > ZERO * _typical(values, counts) else deviation


def _typical(values: Floats, counts: Floats | None) -> float:
    return float(np.average(np.sqrt(np.abs(values)), weights=counts)) ** 2


def is_below(residuals: Floats, counts: Floats | None) -> Mask:
    """Whether a row lies on or below the fit."""
    return residuals <= ZERO * _typical(residuals, counts)


def hall_sheather(tau: float, nobs: float) -> float:
    """The bandwidth of Hall and Sheather (1988), in units of the residuals' scale."""
    point = special.ndtri(tau)
    shape = 1.5 * normal_density(point) ** 2 / (2 * point**2 + 1)
    width = (special.ndtri(0.975) ** 2 * shape / nobs) ** (1 / 3)
    while width >= min(tau, 1 - tau):
        width /= 2
    return float(special.ndtri(tau + width) - special.ndtri(tau - width))


def kernel(residuals: Floats, bandwidth: float | Floats) -> Floats:
    return (normal_density(residuals / bandwidth) + LEAST_DENSITY) / bandwidth


def net_of_effects(programme: Programme, weights: Floats) -> tuple[Floats, bool]:
    """The regressors less their weighted fit by the effects, and whether the solver converged."""
    if not programme.terms or not programme.x.size:
        return programme.x, True
    found = StepAbsorber.of(programme.terms, weights, False).absorb(programme.x, ACCURATE)
    return found.residuals, found.converged


def over_gram(columns: Floats, weights: Floats) -> Floats:
    """X(X'WX)⁻¹, by a QR factor, which keeps the digits of nearly collinear columns."""
    root = np.sqrt(weights)[:, None]
    inverse = np.linalg.inv(np.linalg.qr(columns * root, mode="r"))
    return np.asarray((columns @ inverse) @ inverse.T)


@dataclass(frozen=True, eq=False)
class Lever:
    """How a row's score at one quantile moves the coefficients in ``span``, of all quantiles."""

    values: Floats
    span: slice
    bandwidth: float
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Spread:
    """The joint covariance for independent rows, and each row's unweighted ``influence``."""

    matrix: Floats
    influence: Floats
    bandwidths: tuple[float, ...]
    converged: bool

    @classmethod
    def of(cls, setup: Setup, fits: Sequence[Solved], levers: Sequence[Lever]) -> Spread:
        width, weights = sum(len(fit.params) for fit in fits), setup.weights
        matrix, influence = np.zeros((width, width)), np.zeros((len(setup.y), width))
        for tau, fit, lever in zip(setup.quantiles, fits, levers, strict=True):
            scores = tau - is_below(fit.residuals, setup.counts)
            influence[:, lever.span] += lever.values * scores[:, None]
        if weights is not None and setup.counts is None:
            weights = weights**2
        for (p, one), (q, other) in product(zip(setup.quantiles, levers, strict=True), repeat=2):
            left = one.values.T if weights is None else one.values.T * weights
            matrix[one.span, other.span] += (min(p, q) - p * q) * left @ other.values
        bandwidths = tuple(lever.bandwidth for lever in levers)
        return cls(matrix, influence, bandwidths, all(lever.converged for lever in levers))
