"""The units' weights in a mean, from how much their regressors vary (Pesaran and Yang, 2026)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.errors import DataError
from multipanel.estimators.slopes.unit_model import UnitModel

# Logs of determinants that differ by less than this are equal but for rounding.
TIED = 1e-9


@dataclass(frozen=True, eq=False)
class Trimming:
    """Weights lie between 0 and 1. A rule that uses signed ``determinants`` keeps them."""

    weights: Floats
    rule: str = ""
    exponent: float | None = None
    determinants: Floats | None = None

    @property
    def share(self) -> float:
        return int(np.count_nonzero(self.weights < 1)) / len(self.weights)


def log_determinants(model: UnitModel) -> Floats:
    """log det(X'X) net of the nuisance, over a factor that keeps short units from being trimmed."""
    logs = np.zeros(len(model.units))
    for pivots in model.basis.pivots.T[model.n_nuisance :]:
        logs -= 2 * np.log(pivots)
    free, count = model.free_rows, len(model.averaged)
    if free.min() < free.max():
        lengths = np.arange(count, free.max() + 1)
        logs -= (special.gammaln(lengths + 1) - special.gammaln(lengths - count + 1))[free - count]
    return logs


def tail_index(logs: Floats, power: float) -> tuple[float, float]:
    """Hill's (1975) index of 1/d from its n^power largest values, and its error (eq. 8.6)."""
    count = min(round(len(logs) ** power), len(logs) - 1)
    least = np.partition(logs, count)[: count + 1]
    total = float(np.sum(least[-1] - least[:-1]))
    index = (count + 1) / total if total > TIED * count else math.inf
    return index, index / math.sqrt(count + 1)


def _relative(logs: Floats, exponent: float) -> Floats:
    """d over the threshold, mean(d) n^-exponent."""
    sizes: Floats = np.exp(logs - logs.max())
    sizes *= len(logs) ** exponent / sizes.mean()
    return sizes


def shrink(logs: Floats, exponent: float | str) -> Trimming:
    """Eq. 3.1 to 3.4."""
    source = " from the tail index" * isinstance(exponent, str)
    if isinstance(exponent, str):
        exponent = 1 / (1 + 2 * tail_index(logs, 1 / 3)[0]) + 0.01
    rule = f"shrunk, with the exponent {exponent:.4g}{source}"
    return Trimming(np.minimum(_relative(logs, exponent), 1.0), rule, float(exponent))


def exclude(model: UnitModel, logs: Floats) -> Trimming:
    """Eq. 3.7. If the regressions fit exactly, the bandwidth is from the signed determinants."""
    if (model.units.counts != len(model.order)).any() or model.spare_rows.any():
        return Trimming((_relative(logs, 2 / 3) > 1).astype(float), "left out of the mean")
    signs, sizes = np.linalg.slogdet(in_time_order(model, model.columns))
    determinants = signs * np.exp(sizes - sizes.max())
    quartiles = np.subtract(*np.percentile(determinants, [75, 25]))
    bandwidth = min(determinants.std(ddof=1), quartiles / 1.34) / 2 * len(logs) ** (-1 / 3)
    weights = (np.abs(determinants) > bandwidth) * 1.0
    return Trimming(weights, "left out of the mean", None, determinants)


def in_time_order(model: UnitModel, values: Floats) -> Floats:
    """By unit, period and column, for units of equal length."""
    user = "Method graham_powell, with as many rows as coefficients in each unit,"
    periods, units = model.sample.periods(user)[0], model.units
    rows = np.lexsort((periods, units.codes)).reshape(len(units), -1)
    if (np.diff(periods[rows], axis=1) == 0).any():
        raise DataError(
            f"{user} orders a unit's rows by time, but a level of {model.effect.grouping} has two "
            "rows in one period. Check index=, or use 'trimmed_mean_group'."
        )
    return values[rows]
