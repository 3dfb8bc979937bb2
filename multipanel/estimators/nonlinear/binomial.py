"""Binary outcomes and binomial counts, computed in logs so that the tails keep their digits."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.errors import DataError
from multipanel.estimators.nonlinear.families import (
    Derivatives,
    Family,
    Sides,
    refuse_values,
    sides_of,
)

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Binomial(Family):
    """The probability is F(η), for a distribution function F with density f."""

    @property
    def title(self) -> str:
        return f"{self.name.capitalize()} maximum likelihood"

    @property
    def is_binomial(self) -> bool:
        return True

    @abstractmethod
    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """log F, log(1 - F) and log f."""

    @abstractmethod
    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        """f'/f and f''/f."""

    def check(self, y: Floats, trials: Floats | None, name: str) -> None:
        check_binomial(y, trials, name, self.name)

    def sides(self, y: Floats) -> Sides:
        return sides_of(y == 0, y == 1)

    def start(self, y: Floats) -> Floats:
        """The working response at even odds."""
        centre = self.link(np.array([0.5]))
        return centre + (y - 0.5) / self.mean_slopes(centre)[0]

    def mean(self, index: Floats) -> Floats:
        return np.exp(self.logs(index)[0])

    def mean_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        density = np.exp(self.logs(index)[2])
        return density, density * self.density_slopes(index)[0]

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        success, failure, density = self.logs(index)
        up, down, slope = (
            np.exp(density - success),
            np.exp(density - failure),
            self.density_slopes(index)[0],
        )
        return Derivatives(
            -y * success - (1 - y) * failure,
            y * up - (1 - y) * down,
            y * up * (up - slope) + (1 - y) * down * (down + slope),
        )

    def information(self, index: Floats) -> Floats:
        success, failure, density = self.logs(index)
        return np.exp(2 * density - success - failure)

    def deviance(self, y: Floats, index: Floats) -> Floats:
        success, failure, _ = self.logs(index)
        entropy: Floats = special.entr(y) + special.entr(1 - y)
        return -2 * (y * success + (1 - y) * failure + entropy)

    def log_density(self, y: Floats, index: Floats, precision: Floats | float) -> Floats:
        success, failure, _ = self.logs(index)
        return precision * (y * success + (1 - y) * failure)


@dataclass(frozen=True)
class Logit(Binomial):
    @property
    def name(self) -> str:
        return "logit"

    @property
    def is_canonical(self) -> bool:
        return True

    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        shared = np.log1p(np.exp(-np.abs(index)))
        success, failure = np.minimum(index, 0) - shared, -np.maximum(index, 0) - shared
        return success, failure, success + failure

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        slope = -np.tanh(index / 2)
        return slope, (3 * slope**2 - 1) / 2

    def link(self, mean: Floats) -> Floats:
        return np.asarray(special.logit(mean))

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        success, failure, density = self.logs(index)
        score = y * np.exp(failure) - (1 - y) * np.exp(success)
        return Derivatives(-y * success - (1 - y) * failure, score, np.exp(density))


@dataclass(frozen=True)
class Probit(Binomial):
    @property
    def name(self) -> str:
        return "probit"

    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        far = special.log_ndtr(-np.abs(index))
        near, is_high = np.log1p(-np.exp(far)), index > 0
        density = -(index**2) / 2 - LOG_ROOT_TWO_PI
        return np.where(is_high, near, far), np.where(is_high, far, near), density

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        return -index, index**2 - 1

    def link(self, mean: Floats) -> Floats:
        return np.asarray(special.ndtri(mean))


@dataclass(frozen=True)
class ComplementaryLogLog(Binomial):
    @property
    def name(self) -> str:
        return "cloglog"

    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        # Beyond this the probability is 1, and log f - log(1 - F) is rounding.
        index = np.minimum(index, 16.0)
        hazard = np.exp(index)
        return index + np.log(special.exprel(-hazard)), -hazard, index - hazard

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(np.minimum(index, 16.0))
        return 1 - hazard, (1 - hazard) ** 2 - hazard

    def link(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))


def check_binomial(y: Floats, trials: Floats | None, name: str, family: str) -> None:
    if trials is not None:
        need = "With trials=, the outcome is a whole number of successes from 0 to the trials"
        bad = (y < 0) | (y > trials) | (y != np.rint(y))
        refuse_values(bad, y, name, need, "Give counts, not shares, and check the trials.")
    elif ((y != 0) & (y != 1)).any():
        values = np.unique(y)
        shown = ", ".join(f"{value:g}" for value in values[:5]) + ", ..." * (len(values) > 5)
        raise DataError(
            f"The {family} family needs a binary outcome of 0 and 1, but {name} takes "
            f"{len(values):,} values: {shown}. Write a condition such as I({name} > "
            f"{values[0]:g}), or give trials= if these are counts of successes."
        )


def log_combinations(shares: Floats, trials: Floats) -> Floats:
    """The log of the binomial coefficient, which ``log_density`` leaves out."""
    successes = np.rint(shares * trials)
    return np.asarray(-np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1))
