"""Covariances and the Hausman test of a mean over units, from each unit's influence on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Rank
from multipanel.errors import DataError, Note, UnsupportedError
from multipanel.estimators.estimate import Observations
from multipanel.estimators.regression import lagged_outcomes
from multipanel.estimators.slopes.records import UnitRows, root_of_moves, unit_scores
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.inference.scores import Groups, Scores
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.moment_tests import FEW_CLUSTERS
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS

BY_UNIT = ("nonrobust", "HC0", "HC1", "paper")
BY_REFITS = ("CR3", "bootstrap")
KINDS = (*BY_UNIT, "cluster", "dyadic", "conley", *BY_REFITS)
HAUSMAN = "Hausman test of correlated heterogeneity"
UNCORRELATED = "the units' slopes are independent of their regressors"
# Below this share of the within estimator's variance, that of the gap is rounding.
LEAST_GAP = 1e-12


def unit_covariance(fit: Fit, request: Request, rows: UnitRows) -> Covariance:
    keywords = request.keywords
    is_linearised = keywords.get("method") == "wild" or keywords.get("refit") is False
    if request.kind not in KINDS or is_linearised or request.lags is not None:
        raise UnsupportedError(
            f"This cov_type={request.kind!r} is not available for method {fit.method}, whose "
            "errors come from whole units. Use the default, which allows for any serial "
            "correlation; cluster=; 'dyadic' or 'conley' without lags; or 'CR3' or the pairs "
            "bootstrap, which fit again."
        )
    if request.kind == "CR3":
        request = replace(request, keywords={**keywords, "refit": True})
    return _sandwich(fit, request, rows, rows.scores, fit.estimate.root)


def covariance_of(
    fit: Fit, request: Request, rows: UnitRows, moves: Floats, root: Floats
) -> Covariance:
    """Of something other than the estimates, which refits do not give."""
    if request.kind in BY_REFITS:
        request = replace(request, kind="cluster", keywords={})
    return _sandwich(fit, replace(request, repair=False), rows, unit_scores(moves, root), root)


def _sandwich(
    fit: Fit, request: Request, rows: UnitRows, scores: Scores, root: Floats
) -> Covariance:
    count, unit = len(rows.model.units), rows.model.effect.grouping.name
    if request.kind not in BY_UNIT:
        setting = _on_units(fit, request, rows)
        covariance = setting.robust(scores, Covariance.classical(root, 1.0, None))
        return replace(covariance, description=f"from whole units, {covariance.description}")
    is_raw = request.style == "none" or request.kind == "HC0"
    few = Note(f"There are only {count} units of {unit}, too few for reliable standard errors.")
    return Covariance(
        "cluster",
        f"from the spread over {unit} ({count:,})" + ", factor n/(n - 1)" * (not is_raw),
        root,
        1.0,
        scores.sum_of_squares() * (1 if is_raw else count / (count - 1)),
        None,
        n_groups=count,
        notes=(few,) * (count < FEW_GROUPS),
    )


def _on_units(fit: Fit, request: Request, rows: UnitRows) -> Covariances:
    """The mean as a regression of the units on a constant, whose factor is G/(G - 1)."""
    units, count = rows.model.units, len(rows.model.units)
    places = np.empty(count, np.int64)
    places[units.codes] = np.arange(len(units.codes))
    on_units = replace(rows, fixed=(), observations=Observations(places, units.codes))
    statistics = replace(fit.estimate.statistics, nobs=count, n_slopes=1, effects_rank=Rank(0))
    estimate = replace(fit.estimate, statistics=statistics, rows=on_units)
    setting = Covariances(estimate, on_units, rows.own_sample, request, count - 1, fit)
    own = Groups("", units.codes, count)
    for at, group in enumerate(request.groups):
        name, factor = setting.sample_factor(group, at)
        if not own.lie_inside(Groups(name, factor.codes, factor.n_levels)):
            unit = rows.model.effect.grouping
            raise DataError(
                f"{name} varies within the units of {unit}, and method {fit.method} has one "
                f"estimate for each of those. Cluster on {unit}, or on a grouping that holds it."
            )
    return setting


def heterogeneity_test(fit: Fit, request: Request, rows: UnitRows, robust: bool) -> TestResult:
    """Pesaran and Yang (2026), eq. 6.5. It sums over the fit's clusters only if ``robust``."""
    comparison, is_printed = rows.comparison, request.kind == "paper"
    gap = comparison if isinstance(comparison, str) else comparison.gap(is_printed)
    if isinstance(gap, str):
        return TestResult(HAUSMAN, UNCORRELATED, reason=gap)
    root, count = root_of_moves(gap.within_moves), len(gap.values)
    if np.linalg.eigvalsh(unit_scores(gap.moves, root).sum_of_squares())[0] < LEAST_GAP:
        reason = "it is not defined, since the regressors vary alike in all units, or these are few"
        return TestResult(HAUSMAN, UNCORRELATED, reason=reason)
    request = replace(request, style="none", kind=request.kind if robust else "HC0")
    covariance = covariance_of(fit, request, rows, gap.moves, root)
    restrictions = Restrictions(np.eye(count), np.zeros(count), UNCORRELATED)
    test = joint_test(restrictions, gap.values, [""] * count, covariance, None)
    notes = []
    if (covariance.n_groups or FEW_CLUSTERS) < FEW_CLUSTERS:
        notes.append(f"With {covariance.n_groups} units or clusters, the Hausman test is rough.")
    if lagged := lagged_outcomes(fit.recipe.spec):
        notes.append(f"With {lagged[0]}, the Hausman test also reacts to the bias of short panels.")
    return replace(test, name=HAUSMAN, notes=tuple(notes) if test.applies else ())
