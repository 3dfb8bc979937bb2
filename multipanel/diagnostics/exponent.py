"""The exponent of cross-sectional dependence (Bailey, Kapetanios and Pesaran, 2016 and 2019)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.diagnostics.dependence import TAKEN_OUT, Settings, within_reach
from multipanel.diagnostics.dependence_cautions import persistence
from multipanel.diagnostics.null_model import NotApplicable, with_notes
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.errors import Note, check_choice
from multipanel.inference.outcomes import TestResult, TTestResult
from multipanel.kernels.runtime import running

NAME = "Exponent of cross-sectional dependence"
NULL = "none is tested; 1/2 is weak dependence, and 1 a factor that all units share"
# The size of the multiple tests that pick units or pairs.
SIZE = 0.05
# Below this share of pairs long enough to count, the count says little.
LEAST_VISIBLE = 0.5
# Chance gives a unit 0.07 partners, and so many to one unit in 18,000.
LEAST_PARTNERS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Exponent(TTestResult):
    """``statistic`` and ``effect`` are the estimate, and ``sd`` its standard error."""

    _ceiling: float = -math.inf

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The band. For a count of pairs it reaches up to allow for those that were missed."""
        bounds = super().conf_int(alpha)
        bounds[:, 1] += max(0.0, self._ceiling - self.effect)
        return bounds

    def outcome(self) -> str:
        if self.reason is not None:
            return super().outcome()
        low, high = self.conf_int()[0]
        return f"{self.effect:.4f}, with a 95% band of {low:.4f} to {high:.4f}"


def cd_exponent(
    data: Any,
    column: str | None = None,
    *,
    index: Sequence[str] | None = None,
    time: str | None = None,
    kind: str | None = None,
    rng: Any = None,
) -> TestResult:
    """Estimate a, such that about N to the power a of the N units share a factor.

    ``kind="average"``, the default for a ``column``, compares the variance of the periods' means
    with the mean loading on them. ``kind="pairs"``, the default for a result's residuals, counts
    the pairs whose correlation is significant. ``conf_int()`` gives the band.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate({"i": 10, "j": 10, "t": 60}, effects={"t": 4.0})
    >>> round(mp.diagnostics.cd_exponent(data, "y", index=["i", "j", "t"]).statistic, 1)
    1.0
    """
    check_choice("kind", kind, (None, "average", "pairs"))
    with running():
        try:
            return exponent_of(
                UnitSeries.of(data, column, {"index": index, "time": time}), kind, rng
            )
        except NotApplicable as reason:
            return Exponent(NAME, NULL, reason=str(reason))


def exponent_of(series: UnitSeries, kind: str | None = None, rng: Any = None) -> TestResult:
    notes = list(series.notes())
    if kind == "average" and series.is_centred:
        raise NotApplicable("the periods' means have been taken out; use kind='pairs'")
    if kind is None and series.result is None and series.is_centred:
        notes.append(Note(f"This counts significant pairs, since {TAKEN_OUT}."))
    if kind == "average" or (kind is None and series.result is None and not series.is_centred):
        (value, error), ceiling = _from_averages(series), -math.inf
    else:
        value, error, ceiling = _from_pairs(series, Settings(rng=rng).generator(), notes)
    if not 0.5 <= value <= 1 + 2 * error:
        notes.append(
            Note("The estimator holds only between 1/2 and 1, so this value is not valid.")
        )
    found = Exponent(NAME, NULL, value, distribution="normal", effect=value, sd=error)
    return with_notes(replace(found, _ceiling=ceiling), notes)


def _from_averages(series: UnitSeries) -> tuple[float, float]:
    """Kapetanios, Mastromarco, Serlenga and Shin (2017), eq. 10.35."""
    (z, scales), is_seen = series.scaled(series.values), series.is_seen
    values, present, lengths = z * scales[:, None], is_seen.sum(axis=0), is_seen.sum(axis=1)
    n_units, length = values.shape
    order = math.ceil(length ** (1 / 3) - 1e-9)
    if length < 2 * order + 3:
        raise NotApplicable(f"{length} periods are too few")
    means = values.sum(axis=0) / present
    variance = float(np.mean(means**2))
    factor = means / math.sqrt(variance)
    squares = is_seen @ factor**2 - (is_seen @ factor) ** 2 / lengths
    is_long = (lengths > 2) & (squares > 1e-12 * lengths)
    squares, values, lengths = squares[is_long], values[is_long], lengths[is_long]
    loadings = values @ factor / squares
    noise = (np.square(values).sum(axis=1) - loadings**2 * squares).clip(min=0) / (lengths - 2)
    ratios = np.abs(loadings) * np.sqrt(squares / np.maximum(noise, 1e-30 * variance))
    # A short unit's ratio has heavy tails, so it counts as the longest's of equal probability.
    tails = special.stdtr(lengths - 2, -ratios).clip(min=1e-100)
    ratios = np.where(lengths < length, -special.stdtrit(length - 2, tails), ratios)
    ranked = np.argsort(-ratios)
    passes = ratios[ranked] > -special.ndtri(SIZE / (2 * np.arange(len(ranked), 0, -1)))
    kept = ranked[np.logical_and.accumulate(passes)]
    if not len(kept) or not (mean := float(loadings[kept].mean())):
        raise NotApplicable("it is not identified, as no unit loads significantly on the means")
    twice_log = 2 * math.log(n_units)
    bias = float(noise.mean() * np.mean(1 / present)) / variance
    value = 1 + (math.log(variance / mean**2) - bias) / twice_log
    count = int(np.clip(round(n_units ** min(value, 1.0)), 2, len(loadings)))
    largest = loadings[np.argsort(-np.abs(loadings))[:count]]
    # Relative to their mean, so that the band does not depend on the variable's unit.
    spread = 4 * float(largest.var(ddof=1)) / mean**2 / count
    return value, math.sqrt(_long_run(factor**2 - 1, order) / length + spread) / twice_log


def _long_run(values: Floats, order: int) -> float:
    """The long-run variance, from an autoregression."""
    windows = np.lib.stride_tricks.sliding_window_view(values, order + 1)
    slopes = np.linalg.lstsq(windows[:, :-1], windows[:, -1])[0]
    squares = np.square(windows[:, -1] - windows[:, :-1] @ slopes).sum()
    return float(squares / (len(windows) - order) / (1 - slopes.sum()) ** 2)


def _from_pairs(
    series: UnitSeries, rng: np.random.Generator, notes: list[Note]
) -> tuple[float, float, float]:
    """ln(N + 2 x significant pairs) / (2 ln N), the error of a mean over sampled units, and the
    value if all the units that have partners were correlated with each other."""
    whole = series.table()
    table, n_units = within_reach(whole, rng, notes), len(whole.z)
    bound = special.ndtri(SIZE / (2 * math.sqrt(whole.n_pairs))) ** 2
    partners, visible = np.zeros(n_units), 0
    for block in table.blocks():
        visible += int(np.count_nonzero(block.periods > bound))
        is_linked = block.periods * block.r**2 > bound
        np.add.at(partners, np.append(block.left[is_linked], block.right[is_linked]), 1.0)
    if visible < LEAST_VISIBLE * table.n_pairs:
        raise NotApplicable(
            f"among {n_units:,} units a correlation can be significant only over more than "
            f"{bound:.0f} periods, and most pairs share fewer"
        )
    linked = int(np.count_nonzero(partners >= LEAST_PARTNERS))
    partners *= whole.n_pairs / table.n_pairs
    least = math.sqrt(bound / np.median(series.is_seen.sum(axis=1)))
    text = (
        f"Only correlations above about {least:.2f} count, so the estimate is too low where the "
        "dependence is wide but weak. The band misses units with no such correlations."
    )
    notes += [Note(text), *persistence(whole, "pairs")]
    total, twice_log = n_units + float(partners.sum()), 2 * math.log(n_units)
    error = 2 * math.sqrt(n_units * float(partners.var(ddof=1))) / total / twice_log
    return math.log(total) / twice_log, error, math.log(n_units + linked**2 - linked) / twice_log
