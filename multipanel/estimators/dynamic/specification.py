"""The tests of a dynamic GMM fit. ``factor`` is the small-sample factor of the moments' spread."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.panel import Timeline
from multipanel.errors import count_of
from multipanel.estimators.dynamic.records import Steps, System
from multipanel.estimators.dynamic.steps import EXACT_FIT, LEAST_SPREAD
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.gmm_core import VALID, Weight, solve, unidentified
from multipanel.inference import sandwich
from multipanel.inference.outcomes import TestResult, chi2_result, two_sided
from multipanel.inference.scores import Groups, Scores


def hansen(steps: Steps, factor: float, at_final_step: bool) -> TestResult:
    """The minimum of the second step, unless plm's value at the reported estimates is wanted."""
    if isinstance(steps.second, str):
        return TestResult(titles.HANSEN, VALID, reason=steps.second)
    if steps.second.df == 0:
        return TestResult(titles.HANSEN, VALID, reason="there are too few clusters")
    moments = (steps.final if at_final_step else steps.second).moments
    statistic = steps.second.weight.objective(moments) / factor
    return chi2_result(titles.HANSEN, VALID, statistic, steps.second.df)


def sargan(system: System, steps: Steps) -> TestResult:
    variance = 0.0 if steps.second == EXACT_FIT else steps.variance
    test = steps.first.overidentification(titles.SARGAN, variance)
    if not (test.applies and system.has_levels):
        return test
    text = "In a system, the Sargan test ignores the units' effects and so rejects too often."
    return replace(test, notes=(text,))


def difference_in_hansen(system: System, steps: Steps, subset: str, factor: float) -> TestResult:
    """J less the J without some instruments. Both use one spread, so it is never negative."""
    name, null = f"{titles.DIFFERENCE} of {subset}", "these instruments are valid, if the rest are"
    if isinstance(steps.second, str):
        return TestResult(name, null, reason=steps.second)
    rest = np.delete(np.arange(len(steps.cross)), system.subsets[subset])
    floor = LEAST_SPREAD * steps.variance * system.white_noise.diagonal()[rest]
    weight = Weight.inverse_of(steps.spread[np.ix_(rest, rest)], floor)
    cross, target = steps.cross[rest, :-1], steps.cross[rest, -1]
    if weight.rank < cross.shape[1] or unidentified(cross, weight):
        return TestResult(name, null, reason="the other instruments do not identify the model")
    if steps.second.weight.rank >= steps.clusters.count:
        return TestResult(name, null, reason="there are too few clusters")
    if (df := steps.second.weight.rank - weight.rank) <= 0:
        return TestResult(name, null, reason="they add nothing to the other instruments")
    smaller = solve(cross, target, weight, system.kept_names)
    return chi2_result(name, null, (steps.second.objective - smaller.objective) / factor, df)


def serial_correlation(
    system: System,
    steps: Steps,
    order: int,
    ways: Sequence[Groups],
    covariance: Floats,
    factor: float,
) -> TestResult:
    """Σ e(t) e(t - order) over its standard error (Arellano and Bond, 1991, eq. 8 and 9)."""
    name = f"Arellano-Bond AR({order}) test"
    null = f"the differenced errors have no correlation at lag {order}"
    changes = system.changes
    earlier = Timeline(changes.units, changes.periods).earlier(order)
    if not (earlier >= 0).any():
        reason = f"no unit has two differences that are {count_of(order, 'period')} apart"
        return TestResult(name, null, reason=reason)
    if steps.second == EXACT_FIT:
        return TestResult(name, null, reason=EXACT_FIT)
    errors = changes.values[:, -1] - changes.values[:, :-1] @ steps.final.params
    lagged = np.append(errors, 0.0)[earlier]
    gradient = lagged @ changes.values[:, :-1]
    # Clusters hold whole units, so any one of a unit's equations can carry its products.
    carriers = np.zeros(int(max(block.units.max() for block in system.instruments.blocks)) + 1, int)
    for block in system.instruments.blocks:
        carriers[block.units] = np.arange(block.span.start, block.span.stop)
    paired = earlier >= 0
    products = np.bincount(
        carriers[changes.units[paired]], (lagged * errors)[paired], len(system.rows)
    )
    moves = system.instruments.times(gradient @ steps.final.influence)
    columns = np.column_stack([products, moves * system.residuals(steps.final.params)])
    meat = sandwich.clustered(Scores(columns, np.ones(len(columns)), np.eye(2)), ways)
    variance = factor * (meat[0, 0] - 2 * meat[0, 1]) + gradient @ covariance @ gradient
    if not variance > 0:
        return TestResult(name, null, reason="its estimated variance is not positive")
    statistic = float(products.sum() / np.sqrt(variance))
    return TestResult(name, null, statistic, float(two_sided(np.array(statistic), None)), "normal")
