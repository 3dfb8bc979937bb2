"""What else than dependence makes the tests of it reject, where the series show it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.diagnostics.correlations import Table, serial_correlation
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.errors import Note

# Of a standard normal statistic: it moves the size of a two-sided 5% test to 8%.
LARGE_SHIFT = 0.5
# Serial correlations that move the size of CD to 6% and to 9%.
NOTABLE, PERSISTENT = 0.2, 0.4
ANALYTIC_LM = ("lm", "scaled_lm", "corrected_lm")
REMEDY = "Use kind='simulated_lm'."


def cautions(series: UnitSeries, table: Table, kind: str) -> Iterator[Note]:
    if not kind.startswith("mean"):
        yield from persistence(table, kind)
    if kind in ANALYTIC_LM and not series.is_centred:
        yield from _own_coefficients(series, table)
        yield from _shared_volatility(table)


def persistence(table: Table, kind: str) -> Iterator[Note]:
    """A serial correlation raises the mean of each pair's T r² by about twice its square."""
    rho = serial_correlation(table.z, table.is_seen)
    is_chance = rho**2 * np.count_nonzero(table.is_seen) < 9
    is_shifted = kind in ANALYTIC_LM and rho**2 * math.sqrt(2 * table.n_pairs) > LARGE_SHIFT
    if abs(rho) <= NOTABLE and (is_chance or not is_shifted):
        return
    effect = "which makes independent units look correlated"
    if kind == "simulated_lm":
        effect += " unless they all follow one autoregression of the first order"
    text = f"The series have a serial correlation of {rho:.2f}, {effect}."
    yield Note(text, quiet=abs(rho) < PERSISTENT and not kind.endswith("lm"))


def _own_coefficients(series: UnitSeries, table: Table) -> Iterator[Note]:
    """Each column that all units take out raises the mean of T r² by about 1/T."""
    length, unit = table.is_seen.sum(axis=1).mean(), series.unit
    own = [e for e in series.sample.spec.effects if e.grouping.refines(unit)]
    finer = [series.sample.factor(e.grouping).n_levels / series.shape[0] - 1 for e in own]
    count = sum(finer) + sum(bool(effect.slopes) for effect in own)
    if count / length * math.sqrt(table.n_pairs / 2) > LARGE_SHIFT:
        yield Note(
            f"This test allows for one intercept in each unit of {unit}. Beside the units' own "
            f"slopes or further effects it can reject far too often. {REMEDY}"
        )


def _shared_volatility(table: Table) -> Iterator[Note]:
    """A factor moves the variances too, but then they explain only a small part of LM."""
    even = replace(table, z=table.is_seen.astype(float)).products_of_squares()
    root, length = math.sqrt(2 * table.n_pairs), table.is_seen.sum(axis=1).mean()
    shift = (table.products_of_squares() - even) / root
    if shift > max(LARGE_SHIFT, 4 * math.sqrt(2 / length)):
        excess = (table.squared_products() - even * length / (length - 1)) / root
        if 2 * shift > excess:
            yield Note(
                "The variances differ between periods, which makes this test reject independent "
                f"units too often. {REMEDY}"
            )
