"""The methods for ``quantile=``, and the rule for the default."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.data.sample import Sample
from multipanel.effects.absorber import DENSE_AT_ONCE
from multipanel.errors import (
    IdentificationError,
    LimitError,
    Note,
    OptionError,
    UnsupportedError,
    count_of,
)
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.quantile import bias
from multipanel.estimators.quantile.distance import MinimumDistance
from multipanel.estimators.quantile.options import LossOptions, QuantileOptions
from multipanel.estimators.quantile.records import Joint, QuantileEstimate
from multipanel.estimators.quantile.reporting import report
from multipanel.estimators.quantile.screening import Screened, reduced_size, screen
from multipanel.estimators.quantile.solvers import Canay, CheckLoss, Solver, rows_per_level
from multipanel.estimators.registry import register
from multipanel.formula import Effect

MOST_EXACT_ROWS = 2_000_000
MOST_EXACT_EFFECTS = 15_000
SHORT_LEVEL = "in a level too short for its own fit"
_ANY_EFFECTS = {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.RANDOM_EFFECTS, *ROW_OPTIONS}
_OF_LOSS = {"needs": {Feature.QUANTILE}, "accepts": _ANY_EFFECTS, "options": LossOptions}
_TWO_STEP = {"needs": {Feature.QUANTILE, Feature.FIXED_EFFECTS}, "options": QuantileOptions}


def default_method(sample: Sample, options: LossOptions) -> str:
    """The interior point's weights defeat conjugate gradients, so it needs a small system."""
    if options.bandwidth is not None:
        return "smooth"
    copies = len(options._quantiles) if options.shared_effects else 1
    is_small = copies * sample.layout.n_rows <= MOST_EXACT_ROWS
    return "exact" if is_small and reduced_size(sample) <= DENSE_AT_ONCE else "smooth"


@register("exact", "Quantile regression", priority=2, **_OF_LOSS)
def fit_exact(sample: Sample, options: LossOptions) -> QuantileEstimate:
    """The minimum of the check loss (Koenker and Bassett, 1978; Koenker, 2004)."""
    if options.bandwidth is not None:
        raise OptionError(
            "bandwidth= smooths the loss, which method exact does not. Use method='smooth', or "
            "cov_kwds={'bandwidth': ...} for the density in the standard errors."
        )
    if (size := reduced_size(sample)) > MOST_EXACT_EFFECTS:
        raise LimitError(
            f"Method exact would factor a matrix of {size:,} effects in every step, and takes at "
            f"most {MOST_EXACT_EFFECTS:,} beside the largest term. Use method='smooth'."
        )
    return _minimise("exact", sample, options)


@register("smooth", "Smoothed quantile regression", priority=1, **_OF_LOSS)
def fit_smooth(sample: Sample, options: LossOptions) -> QuantileEstimate:
    """The check loss convolved with a Gaussian kernel (Fernandes, Guerre and Horta, 2021)."""
    return _minimise("smooth", sample, options)


@register("horowitz", "Smoothed quantile regression (Horowitz)", **_OF_LOSS)
def fit_horowitz(sample: Sample, options: LossOptions) -> QuantileEstimate:
    """The check loss with its indicator smoothed (Galvao and Montes-Rojas, 2017, eq. 8.9)."""
    return _minimise("horowitz", sample, options)


def _minimise(kind: str, sample: Sample, options: LossOptions) -> QuantileEstimate:
    screened, found = screen(sample, options), None
    if options.bias_correction:
        bias.check_correctable(screened, options)
    joint = _solve(screened, CheckLoss(kind, options.stopping, options.bandwidth))
    if options.bias_correction == "analytic":
        found = bias.analytic(sample, joint, options.bias_lags or 0)
    elif options.bias_correction == "jackknife":
        found = bias.jackknife(sample, joint, options.generator())
    return report(screened, joint, found)


@register("canay", "Quantile regression (Canay)", accepts=set(ROW_OPTIONS), **_TWO_STEP)
def fit_canay(sample: Sample, options: QuantileOptions) -> QuantileEstimate:
    """For effects that shift all quantiles alike (Canay, 2011)."""
    screened = screen(sample, _plain(options))
    return report(screened, _solve(screened, Canay(options.stopping)))


@register(
    "minimum_distance",
    "Quantile regression (minimum distance)",
    accepts={Feature.OFFSET},
    **_TWO_STEP,
)
def fit_minimum_distance(sample: Sample, options: QuantileOptions) -> QuantileEstimate:
    """The precision-weighted mean of the levels' own slopes (Galvao and Wang, 2015)."""
    effects: list[Effect] = [recipe.effect for recipe in sample.recipe.effects]
    if len(effects) > 1 or not sample.names:
        raise UnsupportedError(
            "Method minimum_distance takes one fe() term, and at least one regressor. Use "
            "method='exact' or 'smooth'."
        )
    factor, least = sample.factor(effects[0].grouping), 2 * (len(sample.names) + 1) + 1
    keep = (factor.counts >= least)[factor.codes]
    if not keep.any():
        raise IdentificationError(
            f"Method minimum_distance fits each level of {effects[0]} alone, which takes {least} "
            "rows, and no level has so many. Use method='exact'."
        )
    lost, notes = int(np.count_nonzero(~keep)), []
    screened = screen(sample.restricted(keep) if lost else sample, _plain(options))
    if lost:
        notes.append(Note(f"Dropped {count_of(lost, 'row')} in levels of fewer than {least} rows."))
    rows, levels = rows_per_level(screened.setup), screened.setup.terms[0].n_levels
    if rows < max(levels, 30 * (len(screened.kept) + 1)):
        notes.append(
            Note(
                f"Minimum distance needs long levels, and these {levels:,} have about {rows:g} "
                "rows each. The estimates can be biased and the kernel errors too small. Prefer "
                "method='exact'."
            )
        )
    screened = replace(screened, notes=(*screened.notes, *notes))
    first = report(screened, _solve(screened, MinimumDistance(options.stopping)))
    dropped = {SHORT_LEVEL: lost} if lost else {}
    others = tuple(replace(other, dropped=dropped) for other in first.others)
    return replace(first, dropped=dropped, others=others)


def _plain(options: QuantileOptions) -> LossOptions:
    return LossOptions(options.tol, options.maxiter, _quantiles=options._quantiles)


def _solve(screened: Screened, solver: Solver) -> Joint:
    return Joint(screened.setup, solver, solver.solve(screened.setup))
