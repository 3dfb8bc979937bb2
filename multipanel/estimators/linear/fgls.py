"""Feasible GLS with one error variance for each group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.data.layout import Factor, Levels
from multipanel.data.sample import Sample
from multipanel.errors import (
    DataError,
    IdentificationError,
    Note,
    OptionError,
    check_choice,
    count_of,
)
from multipanel.estimators.estimate import Estimate, Likelihood, without_rows
from multipanel.estimators.features import ANY_AVERAGES, Feature
from multipanel.estimators.group_variances import GroupVariances, group_variances
from multipanel.estimators.linear.ols import fit_ols
from multipanel.estimators.linear.within import fit_within
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out, term_of, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import check_degrees_of_freedom, not_converged, unlike_plm
from multipanel.formula import Grouping, parse_grouping
from multipanel.kernels import operations

ACCEPTED = frozenset({Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.OFFSET, Feature.WEIGHTS})
LONG_GROUP = 20
# The inverse of a variance on fewer degrees of freedom has no finite variance of its own.
FEW_DF = 5
# Below this share of the pooled variance, a group's residuals are the solver's error.
VANISHED = 1e-12


@dataclass(frozen=True, eq=False)
class GroupOptions(Options):
    """``heteroskedastic`` is the grouping whose levels each have their own error variance."""

    heteroskedastic: Any = None
    df_correction: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("df_correction", self.df_correction, (True, False))
        if not isinstance(self.heteroskedastic, str):
            raise OptionError(
                "Method fgls needs the grouping whose levels have their own error variance. "
                "Pass heteroskedastic='i:j', with your columns."
            )
        parse_grouping(self.heteroskedastic)


@dataclass(frozen=True, eq=False)
class FglsDetails:
    """The variances behind the weights, and in ``weighted`` the details of the weighted fit.

    ``n_pooled`` groups had no variance of their own, and took the pooled one.
    """

    _levels: Levels
    _variances: Floats
    n_pooled: int
    weighted: Any

    def _without_data(self) -> FglsDetails:
        return replace(self, weighted=without_rows(self.weighted))

    @property
    def group_variances(self) -> pd.Series:
        """The idiosyncratic variance of each group, for a row of weight 1."""
        return pd.Series(self._variances, self._levels.labels(), name="variance", copy=True)


@register(
    "fgls",
    "FGLS with a variance per group",
    accepts=ACCEPTED | ANY_AVERAGES,
    options=GroupOptions,
)
def fit_fgls(sample: Sample, options: GroupOptions) -> Estimate:
    """Least squares with the weights 1 / σ²(g) (Balazsi, Matyas and Wansbeek, 2017, section 1.6).

    The effects are fitted again under those weights: weighting the columns after an unweighted
    transformation would be GLS only for the groups' own effects.
    """
    return two_steps(sample, options, fit_within if sample.spec.fixed else fit_ols)


def two_steps(
    sample: Sample, options: GroupOptions, fit: Callable[[Sample, Any], Estimate]
) -> Estimate:
    grouping = parse_grouping(options.heteroskedastic)
    factor = _factor(sample, grouping)
    found, pooled, converged = _first_step(sample, factor, options)
    is_pooled = found.values <= VANISHED * pooled
    variances = np.where(is_pooled, pooled, found.values)
    # Relative to the pooled variance, so that sums of squares keep the outcome's units.
    weights = (pooled / variances)[factor.codes]
    if sample.weights is not None:
        weights *= sample.weights
    layout = replace(sample.layout, weights=weights, memo={})
    estimate = fit(replace(sample, layout=layout), options)
    notes = [
        *(note for note in estimate.notes if "differ from plm's" not in note.text),
        *_notes(grouping, factor, found, is_pooled),
        *unlike_plm(options, True, "plm has no estimator with a variance per group"),
    ]
    if estimate.converged and not converged:
        notes.append(not_converged(options.maxiter))
    spread = f"from {variances.min():.4g} to {variances.max():.4g}"
    return replace(
        estimate,
        converged=estimate.converged and converged,
        notes=tuple(notes),
        details=FglsDetails(factor.levels, variances, int(is_pooled.sum()), estimate.details),
        likelihood=Likelihood(math.nan, 0),
        facts=(
            *estimate.facts,
            ("Error variances", f"{factor.n_levels:,} by {grouping.name}, {spread}"),
        ),
    )


def _factor(sample: Sample, grouping: Grouping) -> Factor:
    if not sample.knows(grouping):
        raise DataError(
            f"heteroskedastic={grouping.name!r} is missing in some rows of the sample. Fill it "
            "in, or leave those rows out with subset=."
        )
    factor = sample.factor(grouping)
    if factor.counts.max() == 1:
        raise IdentificationError(
            f"Each level of {grouping.name} has one row, too few for a variance. Give "
            "heteroskedastic= a coarser grouping, or use cov_type='HC1' with least squares."
        )
    return factor


def _first_step(
    sample: Sample, factor: Factor, options: GroupOptions
) -> tuple[GroupVariances, float, bool]:
    """The groups' variances, the pooled one, and whether the solver converged.

    Random terms are taken out as fixed ones, which leaves the idiosyncratic error alone.
    """
    problem, terms = Problem.of(sample), terms_of(sample)
    within = partial_out(problem, terms, options.stopping)
    check_degrees_of_freedom(problem.nobs, len(within.fit.kept), within.rank)
    residuals, ssr = operations.combine_columns(
        within.columns, within.fit.residual_factors(), sample.weights
    )
    if problem.magnitudes.is_exact_fit(ssr):
        raise IdentificationError(
            "The effects and regressors fit the outcome exactly, so there is no error variance "
            "to weight by. Remove the terms that define the outcome."
        )
    df = problem.nobs - within.rank.value - len(within.fit.kept)
    found = group_variances(
        term_of(factor), residuals, terms.values(), df, sample.weights, False, options.df_correction
    )
    pooled = ssr / (df if options.df_correction else problem.nobs)
    return found, pooled, within.solution.converged


def _notes(
    grouping: Grouping, factor: Factor, found: GroupVariances, is_pooled: Mask
) -> Iterator[Note]:
    if is_pooled.any():
        yield Note(
            f"The residuals are zero in {count_of(int(is_pooled.sum()), 'group')} of "
            f"{grouping.name}, such as {factor.levels.labels()[is_pooled][:1].tolist()[0]}, so "
            "the pooled variance stands in there."
        )
    remedy = "Use a coarser grouping, or the unweighted fit with clustered standard errors."
    median = float(np.median(factor.counts[~is_pooled]))
    n_short = int(np.count_nonzero((found.df < FEW_DF) & ~is_pooled))
    if median < LONG_GROUP:
        yield Note(
            f"The median group of {grouping.name} has only {median:g} rows. Under about "
            f"{LONG_GROUP}, the variances are noisy and FGLS standard errors too small. {remedy}"
        )
    elif n_short:
        yield Note(
            f"The variance rests on fewer than {FEW_DF} degrees of freedom in "
            f"{count_of(n_short, 'group')} of {grouping.name}, which may get far too much weight "
            f"and make the standard errors too small. {remedy}"
        )
