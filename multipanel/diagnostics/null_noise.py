"""Noise that is independent between units, and otherwise like the series under test.

Unequal variances and serial correlation change the correlations that a fit leaves between units.
The fit also distorts both, so they are tuned until it makes the noise look like the series.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.diagnostics.correlations import serial_correlation
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.kernels.runtime import tick

Passage = Callable[[Floats], Floats]

# Each round's draws and stride. Long strides are for the quiet units, whose residuals are mostly
# the others' noise, and the last rounds set the precision.
ROUNDS = (*[(4, 2.0)] * 6, (6, 1.0), (10, 1.0))
MOST_PERSISTENT = 0.995
LEAST_SHARE = 1e-12


@dataclass(frozen=True, eq=False)
class Traits:
    """The log variances of the units and of the periods, and the serial correlation's atanh."""

    units: Floats
    periods: Floats
    persistence: float

    @classmethod
    def of(cls, series: UnitSeries, values: Floats) -> Traits:
        (z, scales), is_seen = series.scaled(values), series.is_seen
        variances, shares = scales**2, np.square(z).sum(axis=0) / is_seen.sum(axis=0)
        rho = np.clip(serial_correlation(z, is_seen), -MOST_PERSISTENT, MOST_PERSISTENT)
        return cls(
            np.log(variances.clip(min=LEAST_SHARE * variances.mean())),
            np.log(shares.clip(min=LEAST_SHARE)),
            float(np.arctanh(rho)),
        )

    def noise(self, series: UnitSeries, rng: np.random.Generator) -> Floats:
        """By row. It is drawn by unit and period, so that the order of the rows plays no part."""
        table, rho = rng.standard_normal(series.shape[::-1]), np.tanh(self.persistence)
        table[1:] *= np.sqrt(1 - rho**2)
        for period in range(1, len(table)):
            table[period] += rho * table[period - 1]
        table[series.is_period_used] *= np.exp(self.periods / 2)[:, None]
        # A unit that is fitted exactly stays so, whatever its noise.
        scales = np.full(len(series.varies), np.exp(np.median(self.units) / 2))
        scales[series.varies] = np.exp(self.units / 2)
        return series.gathered((table * scales).T)


def tuned(series: UnitSeries, passage: Passage, rng: np.random.Generator) -> Traits:
    traits = target = Traits.of(series, series.values)
    limit = float(np.arctanh(MOST_PERSISTENT))
    for count, stride in ROUNDS:
        drawn = [Traits.of(series, passage(traits.noise(series, rng))) for _ in range(count)]
        units, periods = np.array([d.units for d in drawn]), np.array([d.periods for d in drawn])
        gaps = target.units - units.mean(axis=0)
        gap = target.persistence - np.mean([one.persistence for one in drawn])
        traits = Traits(
            traits.units + gaps.mean() + stride * (gaps - gaps.mean()),
            traits.periods + target.periods - periods.mean(axis=0),
            float(np.clip(traits.persistence + gap, -limit, limit)),
        )
        tick("simulating the null")
    return replace(traits, periods=_shrunk(traits.periods, periods))


def _shrunk(logs: Floats, drawn: Floats) -> Floats:
    """With their spread less the part that is due to sampling."""
    centre, spread = logs.mean(), logs.var()
    chance = drawn.var(axis=0, ddof=1).mean() * (1 + 1 / len(drawn))
    kept = np.sqrt(1 - chance / spread) if spread > chance else 0.0
    return np.asarray(centre + kept * (logs - centre))
