"""The seven panel cointegration tests of Pedroni (1999)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.diagnostics.null_model import NotApplicable, Study
from multipanel.diagnostics.spells import (
    LEAST_DF,
    dickey_fuller,
    inner,
    residuals_on,
    shortest_for,
)
from multipanel.diagnostics.unit_roots import N_FIXED, spells_of, walk_test
from multipanel.effects import Absorber
from multipanel.errors import Note, check_choice
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.estimators.options import check_count
from multipanel.estimators.problem import term_of, terms_of
from multipanel.estimators.regression import not_converged
from multipanel.formula import syntax
from multipanel.formula.readings import columns_in, outcome_readings
from multipanel.inference.outcomes import TestResult
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

USER = "The cointegration test"
KINDS = ("panel_v", "panel_rho", "panel_t", "panel_adf", "group_rho", "group_t", "group_adf")


@dataclass(frozen=True, slots=True)
class Pedroni:
    """The series are the regressors and then the outcome."""

    kind: str
    n_series: int
    n_fixed: int
    lags: int
    bandwidth: int | None

    def parts(self, series: Floats) -> Floats:
        length = series.shape[-1]
        (errors,) = residuals_on([series[-1]], list(series[:-1]), self.n_fixed)
        if self.kind.endswith("adf"):
            squares, cross, variance = dickey_fuller(errors, self.lags, 0)
        else:
            squares, cross, variance = self._corrected(errors)
        if self.kind.startswith("group"):
            is_rho = self.kind == "group_rho"
            size = squares / length if is_rho else np.sqrt(variance * squares)
            return np.asarray(cross / size)[:, None]
        changes = np.diff(series)
        (shocks,) = residuals_on([changes[-1]], list(changes[:-1]), self.n_fixed - 1)
        parts = np.column_stack([squares / length**2, cross / length, variance])
        return np.asarray(parts / self._long_run_variance(shocks, length)[:, None])

    def combine(self, means: Floats) -> Floats:
        if self.kind.startswith("group"):
            return means[..., 0]
        squares, cross, variance = np.moveaxis(means, -1, 0)
        if self.kind == "panel_v":
            return np.asarray(1 / squares)
        size = squares if self.kind == "panel_rho" else np.sqrt(squares * variance)
        return np.asarray(cross / size)

    def _corrected(self, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """The sums of Phillips and Perron, and the long-run variance of the innovations."""
        level, change = errors[:, :-1], np.diff(errors)
        squares, cross = inner(level, level), inner(level, change)
        innovations = change - level * (cross / squares)[:, None]
        variance = self._long_run_variance(innovations, errors.shape[-1])
        excess = variance * level.shape[-1] - inner(innovations, innovations)
        return squares, cross - excess / 2, variance

    def _long_run_variance(self, values: Floats, length: int) -> Floats:
        """With Bartlett's weights, by default over the lags of Newey and West (1994)."""
        reach = int(4 * (length / 100) ** (2 / 9)) if self.bandwidth is None else self.bandwidth
        total = inner(values, values)
        for lag in range(1, min(reach, values.shape[-1] - 1) + 1):
            total += 2 * (1 - lag / (reach + 1)) * inner(values[:, lag:], values[:, :-lag])
        return np.asarray(total / values.shape[-1])


def cointegration(
    result: Results,
    *,
    kind: str = "group_adf",
    lags: int = 1,
    trend: str = "c",
    bandwidth: int | None = None,
) -> TestResult:
    """Test that the outcome is cointegrated with the regressors in no unit (Pedroni, 1999).

    Each unit has its own regression in levels, with an intercept and, for ``trend="ct"``, a trend.
    ``kind`` is ``"panel_v"``, or ``"panel_"`` or ``"group_"`` with ``rho``, ``t`` or ``adf``.
    ``lags`` are those of the ADF regressions, and ``bandwidth`` those of the long-run variances.
    The statistic is standardised by simulation. Panel v rejects to the right, the others left.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().sort_values("t")
    >>> data["x"] = data.groupby(["i", "j"]).x1.cumsum()
    >>> result = mp.fit("I(x + x2) ~ x + fe(i:j)", data, index=["i", "j", "t"])
    >>> mp.diagnostics.cointegration(result, kind="group_t").pvalue < 0.01
    True
    """
    check_choice("kind", kind, KINDS)
    check_choice("trend", trend, N_FIXED)
    check_count("lags", lags, 0)
    if bandwidth is not None:
        check_count("bandwidth", bandwidth, 0)
    study = Study(result)
    described = TestResult(f"Pedroni test ({kind.replace('_', ' ')})", "no cointegration")
    with running(result._fit.threads):
        try:
            spells, (values, notes) = spells_of(study.sample, USER), _levels(study, trend)
        except NotApplicable as error:
            return TestResult(described.name, described.null, reason=str(error))
        lags = int(lags) if kind.endswith("adf") else 0
        statistic = Pedroni(kind, values.shape[1], N_FIXED[trend], lags, bandwidth)
        shortest = max(shortest_for(lags, 0), statistic.n_series + statistic.n_fixed + LEAST_DF)
        return walk_test(described, statistic, (spells, values, shortest), notes, kind == "panel_v")


def _levels(study: Study, trend: str) -> tuple[Floats, list[Note]]:
    """The regressors that can be integrated, and the outcome, less the effects that units share."""
    problem, sample = study.problem, study.sample
    assert sample.index.unit is not None
    columns = _integrated_columns(sample)
    values = sample.values.take([*columns, -1], axis=1)
    sizes = Magnitudes.of(values, None, problem.precision[columns])
    units, terms = term_of(sample.factor(sample.index.unit)), terms_of(sample)
    # A unit's own regression has its intercept and slopes already.
    shared = {effect: term for effect, term in terms.items() if not units.refines(term)}
    for slope in (slope for effect in terms if effect not in shared for slope in effect.slopes):
        is_trend = slope.name == sample.index.time and trend == "ct"
        if not is_trend and slope not in sample.spec.regressors:
            raise NotApplicable(f"{slope} has only slopes; make it a regressor, or use trend='ct'")
    solution = Absorber([units, *shared.values()]).absorb(values)
    kept = least_squares(solution.residuals, None, sizes.floor, noise=sizes.noise).kept
    if not kept:
        raise NotApplicable("no regressor in levels varies within the units and the effects")
    names = ", ".join(sample.names[columns[at]] for at in kept)
    removed = f", after {' + '.join(map(str, shared))}" if shared else ""
    notes = [Note(f"Each unit has its own regression on {names}{removed}.", quiet=True)]
    if sample.weights is not None:
        notes.append(Note("The test ignores the weights."))
    if not solution.converged:
        notes.append(not_converged(solution.iterations))
    left = solution.residuals.take([*kept, -1], axis=1)
    # A series that is constant in a unit must not live on as rounding error.
    left[np.square(left) <= 1e-24 * sizes.raw[[*kept, -1]] / len(left)] = 0.0
    return left, notes


def _integrated_columns(sample: Sample) -> list[int]:
    """The differences of dynamic OLS are stationary, so they are left out."""
    found = []
    for at, column in enumerate(sample.recipe.design.columns):
        variables = [piece.variable for piece, _ in column.parts]
        if not variables or any("diff" in syntax.functions_in(v.expression) for v in variables):
            continue
        if any(outcome_readings(sample.spec.outcome, variable) for variable in variables):
            raise NotApplicable(f"{column.name} holds the outcome; fit the relation in levels")
        is_calendar = all(columns_in(v.expression) == {sample.index.time} for v in variables)
        if is_calendar or any(piece.levels is not None for piece, _ in column.parts):
            raise NotApplicable(
                f"{column.name} is no integrated series; use fe() for dummies, and trend='ct'"
            )
        found.append(at)
    if not found:
        raise NotApplicable("the model has no regressor in levels; use unit_root for one series")
    return found
