"""The panel unit-root test of Im, Pesaran and Shin (2003)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from multipanel.api import model
from multipanel.arrays import Floats
from multipanel.data.panel import Timeline
from multipanel.data.sample import Sample
from multipanel.data.source import Source
from multipanel.diagnostics.null_model import with_notes
from multipanel.diagnostics.random_walks import Statistic, standardised
from multipanel.diagnostics.spells import Spells, dickey_fuller, shortest_for
from multipanel.errors import Note, OptionError, check_choice, count_of
from multipanel.estimators.options import check_count
from multipanel.formula.tokens import quote
from multipanel.inference.outcomes import TestResult
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

USER, NAME = "The unit-root test", "Im-Pesaran-Shin test"
N_FIXED = {"c": 1, "ct": 2}
INDEPENDENT = "The test takes the units as independent, and rejects too often if they share shocks."
AS_PLM = (
    "By default plm divides the residual sum of squares by the periods, and not by the degrees of "
    "freedom as the null moments assume, so this statistic rejects too often."
)


@dataclass(frozen=True, slots=True)
class MeanDickeyFuller:
    lags: int
    n_fixed: int
    corrects_df: bool = True
    n_series: int = 1

    def parts(self, series: Floats) -> Floats:
        squares, cross, variance = dickey_fuller(series[0], self.lags, self.n_fixed)
        if not self.corrects_df:
            variance *= 1 - (1 + self.lags + self.n_fixed) / (series.shape[-1] - 1 - self.lags)
        return np.asarray(cross / np.sqrt(squares * variance))[:, None]

    def combine(self, means: Floats) -> Floats:
        return means[..., 0]


def unit_root(
    data: Any,
    column: str | None = None,
    *,
    index: Sequence[str] | None = None,
    time: str | None = None,
    period: float | str | None = None,
    kind: str = "ips",
    lags: int = 1,
    trend: str = "c",
    demean: bool = False,
    convention: str | None = None,
) -> TestResult:
    """Test that every unit's series has a unit root (Im, Pesaran and Shin, 2003).

    The series is a ``column`` of the data, which may be an expression, or a result's residuals.
    Each unit has a Dickey-Fuller regression with ``lags`` lagged changes, an intercept and, for
    ``trend="ct"``, a trend. ``demean`` first removes each period's mean. The mean of the t
    statistics is standardised by simulation, and the test rejects in the left tail.
    ``convention="plm"`` gives the statistic of ``purtest``'s defaults, which rejects too often.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate()
    >>> mp.diagnostics.unit_root(data, "x1", index=["i", "j", "t"], lags=0).pvalue < 0.01
    True
    """
    check_choice("kind", kind, ("ips",))
    check_choice("trend", trend, N_FIXED)
    check_choice("demean", demean, (True, False))
    check_choice("convention", convention, (None, "plm"))
    check_count("lags", lags, 0)
    with running():
        if not isinstance(data, Results):
            sample = _sample_of(data, column, index=index, time=time, period=period)
            values, name = sample.values[:, -1], str(column)
            notes = list(sample.notes)
        elif any(given is not None for given in (column, index, time, period)):
            raise OptionError("A result has its own series and index. Pass the data for a column.")
        else:
            sample, name = data.model._sample, "the residuals"
            fitted = data._fit.fitted_rows(USER)
            if fitted.observations is not None or sample.recipe.family is not None:
                reason = f"this {data.method} fit has no residuals of a linear model in levels"
                return TestResult(NAME, "a unit root in every unit", reason=reason)
            values = fitted.residuals
            notes = [Note("On estimated residuals this is only indicative; see cointegration().")]
        spells = spells_of(sample, USER)
        if demean:
            periods = np.unique(sample.periods(USER)[0], return_inverse=True)[1]
            values = values - (np.bincount(periods, values) / np.bincount(periods))[periods]
        statistic = MeanDickeyFuller(int(lags), N_FIXED[trend])
        described = TestResult(NAME, f"a unit root in {name} of every unit")
        shortest = shortest_for(statistic.lags, statistic.n_fixed)
        observed = replace(statistic, corrects_df=convention is None)
        notes += [Note(AS_PLM)] * (convention == "plm")
        series = spells, values[:, None], shortest
        return walk_test(described, statistic, series, notes, observed=observed)


def _sample_of(data: Any, column: str | None, **index: Any) -> Sample:
    if not isinstance(column, str):
        raise OptionError(
            "unit_root takes a result, or the data and a column: unit_root(data, 'y', index=...)."
        )
    source = Source(data)
    outcome = quote(column) if column in source else f"I({column})"
    return model(f"{outcome} ~ 0", source, **index)._sample


def spells_of(sample: Sample, user: str) -> Spells:
    periods, unit = sample.periods(user)[0], sample.index.unit
    if unit is None:
        raise OptionError(f"{user} needs units as well as a time. Pass index=['i', 't'].")
    units = sample.factor(unit).codes
    if (duplicate := Timeline(units, periods).duplicate) is not None:
        row = int(sample.layout.source_rows()[duplicate])
        raise sample.workspace(user).duplicate_error(row, user)
    return Spells.of(units, periods)


def walk_test(
    described: TestResult,
    statistic: Statistic,
    series: tuple[Spells, Floats, int],
    notes: Iterable[Note],
    rejects_large: bool = False,
    observed: Statistic | None = None,
) -> TestResult:
    """``series`` holds the spells, their columns, and the fewest periods that a unit needs.

    The data's parts are those of ``observed``, where that differs from what is simulated.
    """
    spells, values, shortest = series
    parts_of = (observed or statistic).parts
    found = {batch.shape[-1]: parts_of(batch) for batch in spells.batches(values, shortest)}
    parts = {length: own[np.isfinite(own).all(axis=1)] for length, own in found.items()}
    count = sum(map(len, parts.values()))
    if count < 2:
        reason = (
            f"it needs two units whose series vary over {shortest} periods in a row; use fewer "
            "lags, or check period="
        )
        return TestResult(described.name, described.null, reason=reason)
    notes = [*notes, *spells.notes(shortest)]
    if flat := sum(map(len, found.values())) - count:
        notes.append(Note(f"Left out {count_of(flat, 'unit')} with constant or collinear series."))
    notes.append(Note(f"It has {count:,} units. {INDEPENDENT}", quiet=True))
    z = standardised(statistic, {length: own for length, own in parts.items() if len(own)})
    pvalue = float(special.ndtr(-z if rejects_large else z))
    return with_notes(TestResult(described.name, described.null, z, pvalue, "normal"), notes)
