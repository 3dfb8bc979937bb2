"""Six copulas, each by the log of the chance of selection given the outcome's error.

That chance is 1 - ∂C(s, t)/∂t at s = 1 - p and t = Φ(u). All work in logs, for the tails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from multipanel.arrays import Floats

TINY = 1e-300


class Margin(NamedTuple):
    """A probability as its normal quantile, its log, and the log of its complement."""

    quantile: Floats
    log: Floats
    log_rest: Floats


@dataclass(frozen=True)
class Copula:
    """``parameter`` maps any number into the range of θ, and ``log_chance`` takes p, t and θ.

    A closed end of the range is a turning point of that map, where Newton's steps can settle.
    ``start`` gives the free number for about a Kendall's τ.
    """

    log_chance: Callable[[Margin, Margin, float], Floats]
    parameter: Callable[[float], float]
    kendall_tau: Callable[[float], float]
    start: Callable[[float], float]
    is_one_sided: bool = False


def _log_rest(log: Floats) -> Floats:
    """log(1 - exp(log))."""
    return np.where(log < -0.7, np.log1p(-np.exp(log)), np.log(-np.expm1(log) + TINY))


def _softplus(values: Floats) -> Floats:
    return np.asarray(np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values))))


def _log_expm1(values: Floats) -> Floats:
    return np.asarray(values + np.log(TINY - np.expm1(-values)))


def _gaussian(p: Margin, t: Margin, theta: float) -> Floats:
    spread = math.sqrt(max(1 - theta**2, TINY))
    return np.asarray(special.log_ndtr((p.quantile + theta * t.quantile) / spread))


def _fgm(p: Margin, t: Margin, theta: float) -> Floats:
    return np.asarray(p.log + np.log1p(theta * np.exp(p.log_rest) * (2 * np.exp(t.log) - 1)))


def _frank(p: Margin, t: Margin, theta: float) -> Floats:
    chance, rest = np.exp(p.log), np.exp(p.log_rest)
    tilt = np.log(special.exprel(-theta * rest) / special.exprel(-theta * chance))
    return -_softplus(theta * (np.exp(t.log_rest) - chance) + p.log_rest - p.log + tilt)


def _clayton(p: Margin, t: Margin, theta: float) -> Floats:
    theta = max(theta, 1e-30)
    inner, power = theta * t.log + _log_expm1(-theta * p.log_rest), 1 + 1 / theta
    return np.where(inner < -600, inner + math.log(power), _log_rest(-power * _softplus(inner)))


def _gumbel(p: Margin, t: Margin, theta: float) -> Floats:
    log_x = np.where(p.log < -40, p.log, np.log(TINY - p.log_rest))
    log_y = np.where(t.log_rest < -40, t.log_rest, np.log(TINY - t.log))
    excess = _softplus(theta * (log_x - log_y)) / theta
    return _log_rest(-np.exp(log_y + _log_expm1(excess)) - (theta - 1) * excess)


def _joe(p: Margin, t: Margin, theta: float) -> Floats:
    odds = theta * (p.log - t.log_rest) + _log_rest(theta * t.log_rest)
    return _log_rest(_log_rest(theta * p.log) - (1 - 1 / theta) * _softplus(odds))


def _frank_tau(theta: float) -> float:
    size = abs(theta)
    if size < 1e-2:
        return theta / 9 - theta**3 / 900
    debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(size, 100))[0] / size
    return math.copysign(1 - 4 * (1 - debye) / size, theta)


def _joe_tau(theta: float) -> float:
    gap = 2 / theta - 1
    if abs(gap) < 1e-5:
        return float(1 - 2 / theta * special.polygamma(1, 2 + gap / 2))
    return float(1 + 2 * (special.digamma(2) - special.digamma(2 + gap)) / (2 - theta))


def _odds(tau: float) -> float:
    return tau / (1 - abs(tau))


COPULAS = {
    "gaussian": Copula(
        _gaussian,
        math.tanh,
        lambda theta: 2 / math.pi * math.asin(theta),
        lambda tau: math.atanh(math.sin(math.pi / 2 * tau)),
    ),
    "fgm": Copula(_fgm, math.sin, lambda theta: 2 * theta / 9, lambda tau: math.atan(4.5 * tau)),
    "frank": Copula(_frank, math.sinh, _frank_tau, lambda tau: math.asinh(6 * _odds(tau))),
    "clayton": Copula(
        _clayton,
        lambda free: free**2,
        lambda theta: theta / (theta + 2),
        lambda tau: math.sqrt(2 * _odds(tau)),
        is_one_sided=True,
    ),
    "gumbel": Copula(
        _gumbel,
        lambda free: 1 + free**2,
        lambda theta: 1 - 1 / theta,
        lambda tau: math.sqrt(_odds(tau)),
        is_one_sided=True,
    ),
    "joe": Copula(
        _joe,
        lambda free: 1 + free**2,
        _joe_tau,
        lambda tau: math.sqrt(1.8 * _odds(tau)),
        is_one_sided=True,
    ),
}
