"""The covariance for errors whose variance differs by group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Term
from multipanel.errors import OptionError, UnsupportedError
from multipanel.estimators.group_variances import group_variances
from multipanel.estimators.problem import terms_of
from multipanel.estimators.regression import check_degrees_of_freedom
from multipanel.inference.covariance import Covariance
from multipanel.inference.regression import Regression, solved
from multipanel.inference.scores import Scores
from multipanel.kernels import operations
from multipanel.results.setting import Setting


def groupwise(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    """Balazsi, Matyas and Wansbeek (2017, eq. 1.35). Random effects add their own part."""
    request, unit = setting.request, setting.sample.index.unit
    if not request.groups and unit is None:
        raise OptionError(
            "cov_type='groupwise' needs the groups. Pass cov_kwds={'groups': 'i:j'}, or index=."
        )
    groups = setting.given[0] if request.groups else setting.groups(unit)
    regression = setting.regression(scores)
    if setting.random_terms and not regression.random:
        raise UnsupportedError(
            "Groupwise errors are not available for this fit with re() terms. Use cluster=, or "
            "leave out convention=."
        )
    corrects = request.keywords.get("df_correction", True) and request.style != "none"
    levels = Term(groups.codes, np.bincount(groups.codes))
    variances = _variances(setting, regression, levels, corrects)[groups.codes]
    directions = regression.directions()
    inner = operations.gram(
        directions, variances if scores.weights is None else variances * scores.weights
    )
    inner += classical.variance * regression.prior_gram(directions)
    description = f"one variance for each {groups.name} ({groups.count:,})"
    description += "" if corrects else ", no small-sample factor"
    return replace(classical, kind="groupwise", description=description, inner=inner)


def _variances(setting: Setting, regression: Regression, groups: Term, corrects: bool) -> Floats:
    scores, terms, df = regression.scores, regression.fixed, setting.df_resid
    residuals = scores.residuals
    if regression.random:
        # What shrinkage leaves of an effect would pass for error, so all effects count as fixed.
        terms, statistics = tuple(terms_of(setting.sample).values()), setting.estimate.statistics
        absorber = Absorber(terms, scores.weights)
        residuals = solved(absorber.absorb(residuals[:, None])).residuals[:, 0]
        check_degrees_of_freedom(statistics.nobs, 0, absorber.rank)
        df = statistics.nobs - absorber.rank.value
    found = group_variances(
        groups, residuals, terms, df, scores.weights, scores.is_frequency, corrects
    )
    if not regression.random:
        return found.values
    # Unlike a fixed effect, a random one leaves its lone row a say in the slopes.
    return np.where(found.df > 0, found.values, found.values @ found.df / found.df.sum())
