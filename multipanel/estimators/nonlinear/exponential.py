"""Families with the mean exp(η) (Baltagi, Egger and Erhardt, 2017, eq. 11.11)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.estimators.nonlinear.families import Derivatives, Family, Sides, refuse_values
from multipanel.kernels.operations import add_over_blocks

# Where the loss is flat or concave, a step takes this share of the expected curvature.
LEAST_CURVATURE = 0.02
# Alpha times the mean outcome, below this, is lost in the rounding of the digamma function.
LEAST_OVERDISPERSION = 1e-5
MOST_ALPHA = 1e8
# From here on, two terms of Stirling's series leave less than rounding does.
STIRLING = 200.0
_NAMES = {0.0: "gaussian", 1.0: "poisson", 2.0: "gamma", 3.0: "inverse_gaussian"}


class LogLink(Family):
    """The mean is exp(η), and a fit starts from the Poisson one."""

    def check(self, y: Floats, trials: Floats | None, name: str) -> None:
        if self.name != "gaussian":
            need = f"The {self.name} family cannot have a negative outcome"
            refuse_values(y < 0, y, name, need, "Correct those rows, or leave them out by subset=.")

    def sides(self, y: Floats) -> Sides:
        return -(y <= 0).view(np.int8)

    def start(self, y: Floats) -> Floats:
        """The logs, and for a zero somewhat less than their mean."""
        is_zero, logs = y <= 0, np.maximum(y, 0.0)
        logs += is_zero
        np.log(logs, out=logs)
        logs += is_zero * (logs.sum() / max(len(y) - np.count_nonzero(is_zero), 1) - 1.5)
        return logs

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, index: Floats) -> Floats:
        return np.exp(index)

    def mean_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(index)
        return mean, mean


@dataclass(frozen=True)
class PowerVariance(LogLink):
    """The variance goes with the mean to a power: 0 is Gaussian, 1 Poisson, 2 gamma and 3 inverse
    Gaussian."""

    power: float

    @property
    def name(self) -> str:
        return _NAMES.get(self.power, f"tweedie({self.power:g})")

    @property
    def title(self) -> str:
        if self.power == 1:
            return "Poisson pseudo-maximum likelihood (PPML)"
        name = self.name.replace("_gaussian", " Gaussian")
        return f"{name[0].upper()}{name[1:]} pseudo-maximum likelihood, log link"

    @property
    def is_canonical(self) -> bool:
        return self.power == 1

    @property
    def has_dispersion(self) -> bool:
        return self.power != 1

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        power, expected = self.power, self.information(index)
        if power == 1:
            return Derivatives(expected - y * index, y - expected, expected)
        scaled = y * np.exp((1 - power) * index)
        loss = (index if power == 2 else expected / (2 - power)) - scaled / (1 - power)
        observed = (2 - power) * expected - (1 - power) * scaled
        return Derivatives(
            loss, scaled - expected, np.maximum(observed, LEAST_CURVATURE * expected)
        )

    def information(self, index: Floats) -> Floats:
        return np.exp(index if self.power == 1 else (2 - self.power) * index)

    def deviance(self, y: Floats, index: Floats) -> Floats:
        power, mean = self.power, np.exp(index)
        if power == 0:
            return (y - mean) ** 2
        if power == 1:
            return np.asarray(2 * (y * (np.log(y + (y == 0)) - index) - y + mean))
        if power == 2:
            return np.asarray(2 * (y / mean - np.log(y) + index - 1))
        saturated: Floats = y ** (2 - power) / (1 - power) / (2 - power)
        return 2 * (self.derivatives(y, index).loss + saturated)

    def log_density(self, y: Floats, index: Floats, precision: Floats | float) -> Floats:
        density: Floats
        if self.power == 1:
            density = precision * (y * index - np.exp(index) - log_factorial(y))
        elif self.power == 2:
            ratio = precision * y * np.exp(-index)
            density = precision * np.log(ratio) - ratio - np.log(y) - special.gammaln(precision)
        elif self.power in (0, 3):
            spread = 2 * math.pi / precision * (y**3 if self.power else 1.0)
            density = -(precision * self.deviance(y, index) + np.log(spread)) / 2
        else:
            density = np.full(len(y), np.nan)
        return density


@dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """The variance is μ + alpha μ². Unless it ``is_fixed``, alpha is estimated."""

    alpha: float = 0.0
    is_fixed: bool = False

    @property
    def name(self) -> str:
        return "negbin"

    @property
    def title(self) -> str:
        return "Negative binomial regression"

    @property
    def n_shape_params(self) -> int:
        return int(not self.is_fixed)

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        if not self.alpha:
            return POISSON.derivatives(y, index)
        mean = np.exp(index)
        excess = self.alpha * mean
        return Derivatives(
            self._loss(y, index),
            (y - mean) / (1 + excess),
            mean * (1 + self.alpha * y) / (1 + excess) ** 2,
        )

    def _loss(self, y: Floats, index: Floats) -> Floats:
        """With e = alpha μ, y log(1 + 1/e) + log(1 + e)/alpha: nothing cancels at a large y."""
        odds = index + math.log(self.alpha)
        shared = np.log1p(np.exp(-np.abs(odds)))
        loss: Floats = y * (shared - np.minimum(odds, 0))
        loss += (shared + np.maximum(odds, 0)) / self.alpha
        return loss

    def information(self, index: Floats) -> Floats:
        return 1 / (np.exp(-index) + self.alpha)

    def deviance(self, y: Floats, index: Floats) -> Floats:
        if not self.alpha:
            return POISSON.deviance(y, index)
        saturated = self._loss(y, np.log(y + (y == 0))) * (y > 0)
        return 2 * (self._loss(y, index) - saturated)

    def log_density(self, y: Floats, index: Floats, precision: Floats | float) -> Floats:
        if not self.alpha:
            return POISSON.log_density(y, index, precision)
        size = 1 / self.alpha
        larger, smaller = np.maximum(y + 1, size), np.minimum(y + 1, size)
        constant = _log_gamma_ratio(larger, smaller - 1) - special.gammaln(smaller)
        density: Floats = precision * (constant - self._loss(y, index))
        return density

    def held(self) -> Family:
        return replace(self, is_fixed=True)

    def refined(self, y: Floats, index: Floats, weights: Floats | None) -> Family:
        """The root of the score of alpha, bracketed from the last one, or 0."""
        if self.is_fixed:
            return self
        from scipy.optimize import brentq

        def score(log_alpha: float) -> float:
            size = math.exp(-log_alpha)

            def add(rows: slice) -> float:
                counts, mean = y[rows], np.exp(index[rows])
                terms = special.digamma(size) - special.digamma(counts + size)
                terms += np.log1p(mean / size) + (counts - mean) / (size + mean)
                return float(terms.sum() if weights is None else terms @ weights[rows])

            return float(add_over_blocks(add, len(y))) * size

        least = math.log(LEAST_OVERDISPERSION / max(float(y.mean()), 1.0))
        near, stride = (math.log(self.alpha), 0.05) if self.alpha else (0.0, 1.0)
        direction = 1.0 if score(near) > 0 else -1.0
        while True:
            far = min(max(near + direction * stride, least), math.log(MOST_ALPHA))
            if far == near:
                return replace(self, alpha=MOST_ALPHA if direction > 0 else 0.0)
            if score(far) * direction <= 0:
                return replace(self, alpha=math.exp(brentq(score, near, far, xtol=1e-11)))
            near, stride = far, 3 * stride


def _log_gamma_ratio(start: Floats, rise: Floats) -> Floats:
    """log Γ(start + rise) - log Γ(start), by Stirling's series where the two would cancel."""
    end = start + rise
    series = (start - 0.5) * np.log1p(rise / start) + rise * (np.log(end) - 1)
    series += (1 / end - 1 / start) / 12 - (end**-3.0 - start**-3.0) / 360
    direct: Floats = special.gammaln(end) - special.gammaln(start)
    return np.where(start > STIRLING, series, direct)


def log_factorial(y: Floats) -> Floats:
    """From a table where the values are small counts, which is many times faster."""
    if y.max() < len(y) and np.array_equal(counts := y.astype(np.intp), y):
        table: Floats = special.gammaln(np.arange(1.0, counts.max() + 2))
        return table[counts]
    return np.asarray(special.gammaln(y + 1))


POISSON = PowerVariance(1.0)
