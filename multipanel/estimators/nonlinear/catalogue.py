"""From the value of ``family=`` to a family: a name, or a family object of statsmodels."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import OptionError, check_choice
from multipanel.estimators.nonlinear.binomial import (
    ComplementaryLogLog,
    Logit,
    Probit,
    check_binomial,
)
from multipanel.estimators.nonlinear.exponential import POISSON, NegativeBinomial, PowerVariance
from multipanel.estimators.nonlinear.families import (
    Derivatives,
    Family,
    Sides,
    refuse_values,
    sides_of,
)
from multipanel.estimators.nonlinear.multinomial import Multinomial

NAMED: dict[str, Family | None] = {
    "gaussian": None,
    "poisson": POISSON,
    "negbin": NegativeBinomial(),
    "gamma": PowerVariance(2.0),
    "inverse_gaussian": PowerVariance(3.0),
    "logit": Logit(),
    "probit": Probit(),
    "multinomial": Multinomial(),
}
_POWERS = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
_BINOMIAL = {"logit": Logit(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
_PROTOCOL = ("link", "variance", "resid_dev", "loglike_obs", "starting_mu")


def read_family(given: Any) -> Family | None:
    """None stands for the linear model."""
    if given is None or isinstance(given, str):
        if given == "binomial":
            raise OptionError(
                "Say which link: family='logit' or 'probit', with trials= for counts."
            )
        check_choice("family", given, (None, *NAMED))
        return NAMED.get(given or "gaussian")
    if isinstance(given, type) or not all(hasattr(given, name) for name in _PROTOCOL):
        raise OptionError(
            f"family= takes one of {', '.join(map(repr, NAMED))}, or an instance of a statsmodels "
            "family, such as sm.families.Gaussian(sm.families.links.Log())."
        )
    kind, link = _own_name(given), _own_name(given.link).lower()
    if (kind, link) == ("Gaussian", "identity"):
        return None
    if kind == "Binomial" and link in _BINOMIAL:
        return _BINOMIAL[link]
    if link == "log" and kind in _POWERS:
        return PowerVariance(_POWERS[kind])
    if (kind, link) == ("NegativeBinomial", "log"):
        return NegativeBinomial(float(given.alpha), is_fixed=True)
    return Borrowed(copy.deepcopy(given))


def _own_name(value: object) -> str:
    """Empty for a user's subclass, which may compute something else under a known name."""
    return type(value).__name__ if type(value).__module__.startswith("statsmodels.") else ""


@dataclass(frozen=True, eq=False)
class Borrowed(Family):
    """Any other statsmodels family and link, fitted by Fisher scoring with its own functions."""

    family: Any

    @property
    def name(self) -> str:
        return f"{type(self.family).__name__}({type(self.family.link).__name__})"

    @property
    def title(self) -> str:
        return f"Generalised linear model, {self.name}"

    @property
    def is_binomial(self) -> bool:
        return self._is_a("Binomial")

    @property
    def has_dispersion(self) -> bool:
        return not self._is_a("Binomial", "Poisson", "NegativeBinomial")

    def _is_a(self, *kinds: str) -> bool:
        return any(parent.__name__ in kinds for parent in type(self.family).__mro__)

    @cached_property
    def _limits(self) -> tuple[bool, bool]:
        """Whether the mean tends to 0 as the index falls, and to 1 as it rises."""
        with np.errstate(all="ignore"):
            low, high = self.mean(np.array([-1e12, 1e12]))
        return bool(0 <= low < 1e-9), self.is_binomial and bool(1 - 1e-9 < high <= 1)

    def index_unit(self, index: Floats) -> float:
        return 1.0 if self._limits[0] else float(np.sqrt(np.mean(index**2))) or 1.0

    def check(self, y: Floats, trials: Floats | None, name: str) -> None:
        if self.is_binomial:
            check_binomial(y, trials, name, self.name)
        elif self._is_a("Gamma", "InverseGaussian"):
            need = f"The {self.name} family needs a positive outcome"
            refuse_values(y <= 0, y, name, need, "The log link can take zeros.")
        elif not self._is_a("Gaussian"):
            need = f"The {self.name} family cannot have a negative outcome"
            refuse_values(y < 0, y, name, need, "Correct those rows, or leave them out by subset=.")

    def sides(self, y: Floats) -> Sides:
        falls, rises = self._limits
        return sides_of((y <= 0) & falls, (y == 1) & rises)

    def start(self, y: Floats) -> Floats:
        return self.link(self.family.starting_mu(y))

    def link(self, mean: Floats) -> Floats:
        return np.asarray(self.family.link(mean), float)

    def mean(self, index: Floats) -> Floats:
        return np.asarray(self.family.link.inverse(index), float)

    def mean_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        link = self.family.link
        return link.inverse_deriv(index), link.inverse_deriv2(index)

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        mean, slope = self.mean(index), self.family.link.inverse_deriv(index)
        ratio, loss = slope / self.family.variance(mean), self.deviance(y, index) / 2
        if not self._is_a("Gaussian"):
            # statsmodels clips a mean that is out of range, which would hide a step too far.
            loss[(mean < 0) | (mean > (1 if self.is_binomial else np.inf))] = np.inf
        return Derivatives(loss, (y - mean) * ratio, slope * ratio)

    def information(self, index: Floats) -> Floats:
        slope = self.family.link.inverse_deriv(index)
        return np.asarray(slope**2 / self.family.variance(self.mean(index)))

    def deviance(self, y: Floats, index: Floats) -> Floats:
        if self.is_binomial:
            # The object remembers the trials of the last statsmodels fit that used it.
            return Logit().deviance(y, self._log_odds(index))
        return np.asarray(self.family.resid_dev(y, self.mean(index)) ** 2)

    def log_density(self, y: Floats, index: Floats, precision: Floats | float) -> Floats:
        if self.is_binomial:
            return Logit().log_density(y, self._log_odds(index), precision)
        return np.asarray(self.family.loglike_obs(y, self.mean(index), var_weights=precision))

    def _log_odds(self, index: Floats) -> Floats:
        return Logit().link(self.mean(index).clip(1e-300, 1 - 2.0**-53))
