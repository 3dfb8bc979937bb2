"""Mean-observation OLS (Neal, 2018), for any groupings and any pattern of rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping
from multipanel.effects.absorber import evaluate
from multipanel.errors import IdentificationError, Note, UnsupportedError, check_choice
from multipanel.estimators.estimate import Estimate, Likelihood, PaperCovariance
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.linear.averaged_slopes import add_forms
from multipanel.estimators.observation.coefficients import Varying
from multipanel.estimators.observation.records import ObservationDetails, ObservationRows
from multipanel.estimators.observation.screening import Screened, screen, screening_notes
from multipanel.estimators.options import Options
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of
from multipanel.estimators.slopes.varying import vary_slopes
from multipanel.formula import ModelSpec
from multipanel.kernels import operations

JACKKNIFE = "bias_correction='jackknife'"


@dataclass(frozen=True, eq=False)
class ObservationOptions(Options):
    tol: float = 1e-10  # coefficients converge later than the fit
    bias_correction: str | None = None
    preliminary: bool = False
    covariance_keywords: ClassVar[tuple[str, ...]] = ("estimand", "maxlags")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bias_correction", self.bias_correction, (None, "jackknife"))
        check_choice("preliminary", self.preliminary, (True, False))
        if self.preliminary and self.bias_correction:
            raise UnsupportedError("preliminary=True has no bias correction. Leave out one.")


def _vary_over_all(spec: ModelSpec, index: PanelIndex) -> ModelSpec:
    return vary_slopes(spec, [effect.grouping for effect in spec.fixed])


@register(
    "mean_observation",
    "Mean-observation OLS",
    needs={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.AVERAGED_SLOPES},
    accepts={Feature.SEVERAL_AVERAGED, *ROW_OPTIONS},
    priority=2,
    default_for={Feature.SEVERAL_AVERAGED},
    options=ObservationOptions,
    rewrite=_vary_over_all,
)
def fit_mean_observation(sample: Sample, options: ObservationOptions) -> Estimate:
    """The mean over rows of least-squares slopes, which is the limit of the series in eq. 17."""
    found = screen(sample, options.stopping)
    varying, partialled = found.varying, found.partialled
    has_intercept, averaged = sample.recipe.design.has_intercept, frozenset(varying.averaged)
    estimate = estimate_of(
        found.problem, partialled, varying.terms, found.rank(), has_intercept, averaged
    )
    estimate = add_forms(estimate, partialled, varying.forms(), options.stopping)
    assert estimate.rows is not None and estimate.effects is not None
    rows = ObservationRows(**vars(estimate.rows), varying=varying, effects=estimate.effects)
    estimate = replace(
        estimate,
        rows=rows,
        dropped=dict(found.dropped),
        notes=(*screening_notes(sample, found), *estimate.notes),
        level_shares=tuple(
            shares if at in varying.by_effect else None for at, shares in enumerate(varying.shares)
        ),
    )
    if options.preliminary:
        estimate = _preliminary(estimate, rows, options.stopping)
    assert isinstance(estimate.rows, ObservationRows)
    details = ObservationDetails(
        partialled.solution.iterations,
        pd.Series(estimate.params, list(estimate.names)) if options.bias_correction else None,
        estimate.rows,
        bool(varying.intercepts) and not found.drifts(varying.intercepts).any(),
    )
    estimate = replace(estimate, details=details, paper=_paper(estimate.rows))
    if options.bias_correction:
        return _jackknifed(estimate, varying.sample, options.stopping)
    remedy = f" {JACKKNIFE} removes most of that."
    notes = (replace(note, text=note.text + remedy) for note in dynamic_notes(sample))
    return replace(estimate, notes=(*estimate.notes, *notes))


def _is_papers_model(varying: Varying) -> bool:
    """Two groupings, in which every coefficient varies and no other does."""
    depth = len(varying.sample.names) + 1
    return len(varying.terms) == 2 and all(
        effect.intercept and term.depth == depth == len(varying.by_effect.get(at, ())) + 1
        for at, (effect, term) in enumerate(varying.terms.items())
    )


def _paper(rows: ObservationRows) -> PaperCovariance | None:
    """Eq. 22, over the number of rows as in eq. 21."""
    varying, sample = rows.varying, rows.varying.sample
    if not _is_papers_model(varying) or (sample.weights is not None and not sample.is_frequency):
        return None
    slopes, weights = varying.slopes(rows.effects) - varying.means(rows.effects), sample.weights
    total = 2 * slopes.T @ (slopes if weights is None else slopes * weights[:, None])
    for term in varying.terms.values():
        sums = operations.group_sums(term.codes, term.n_levels, slopes, weights)
        total -= sums.T @ (sums / term.level_weights(weights)[:, None])
    note = Note(
        "The paper's standard errors are several times too small wherever slopes vary. They are "
        "for replication; use the default for inference."
    )
    matrix = total / (sample.nobs - 1) / sample.nobs
    return PaperCovariance(matrix, "as in Neal (2018, eq. 21 and 22)", notes=(note,))


def _preliminary(estimate: Estimate, rows: ObservationRows, stopping: Stopping) -> Estimate:
    """Eq. 14: the fit by one grouping, plus that by the other, less the pooled one."""
    varying, sample = rows.varying, rows.varying.sample
    if not _is_papers_model(varying):
        raise UnsupportedError(
            "preliminary=True needs two fe() terms that each have an intercept and a slope for "
            "every regressor. Leave it out."
        )
    first, second = varying.terms.values()
    pooled = replace(first.constant(len(first.codes)), slopes=first.slopes)
    one, two, common = (
        Absorber([term], sample.weights).absorb(rows.outcome[:, None], stopping).coefficients[0]
        for term in (first, second, pooled)
    )
    one = one - common
    fitted = evaluate(first, one) + evaluate(second, two)
    effects, residuals = (one[..., 0], two[..., 0]), rows.outcome - fitted[:, 0]
    ssr = float(operations.sums_of_squares(residuals[:, None], sample.weights)[0][0])
    note = Note(
        "The preliminary estimator is biased if the slopes are correlated with the regressors. "
        "It is for replication."
    )
    return replace(
        estimate,
        params=varying.means(effects),
        statistics=replace(estimate.statistics, ssr=ssr, rsquared_within=math.nan),
        rows=replace(rows, residuals=residuals, effects=effects, is_preliminary=True),
        fitted_params=None,
        effects=None,
        likelihood=Likelihood(math.nan, 0, obstacle="The preliminary estimator has no likelihood."),
        notes=(*estimate.notes, note),
        title="Preliminary mean-observation OLS",
    )


def _jackknifed(estimate: Estimate, sample: Sample, stopping: Stopping) -> Estimate:
    """Twice the estimate less that of the halves in time, each weighted by its rows."""
    periods = sample.periods(JACKKNIFE)[0]
    distinct = np.unique(periods)
    is_early = periods < distinct[len(distinct) // 2]
    halves = [_fit_half(sample, keep, stopping) for keep in (is_early, ~is_early)]
    estimates = np.array([_estimates(half) for half in halves])
    if (lacks := np.isnan(estimates).any(axis=0) & ~np.isnan(estimate.params)).any():
        raise IdentificationError(
            f"{JACKKNIFE} needs every regressor in both halves of the periods, but one has no "
            f"estimate for {', '.join(np.array(estimate.names)[lacks])}. Leave out either."
        )
    sizes = np.array([_total_weight(half.varying.sample) for half in halves])
    converged = all(half.partialled.solution.converged for half in halves)
    return replace(
        estimate,
        params=2 * estimate.params - sizes @ estimates / sizes.sum(),
        converged=estimate.converged and converged,
        notes=(*estimate.notes, *_jackknife_notes(sample, halves, converged)),
        facts=(("Bias correction", f"half-panel jackknife over {sample.index.time}"),),
    )


def _fit_half(sample: Sample, keep: np.ndarray, stopping: Stopping) -> Screened:
    try:
        if not keep.any():
            raise IdentificationError("There is only one period. Leave it out.")
        return screen(sample.restricted(keep), stopping)
    except IdentificationError as error:
        raise IdentificationError(f"{JACKKNIFE} cannot fit half of the periods. {error}") from None


def _estimates(found: Screened) -> Floats:
    params = found.partialled.fit.all_params(math.nan)
    params[list(found.varying.averaged)] = found.varying.means(found.partialled.effect_estimates())
    return params


def _total_weight(sample: Sample) -> float:
    return float(sample.layout.n_rows if sample.weights is None else sample.weights.sum())


def _jackknife_notes(sample: Sample, halves: list[Screened], converged: bool) -> Iterator[Note]:
    if not converged:
        yield Note("A half of the jackknife did not converge. Raise maxiter=.")
    if lost := sum(half.dropped.total() for half in halves):
        yield Note(
            f"The halves of the jackknife leave out {lost:,} rows whose slopes they do not "
            "identify, so the correction is inexact."
        )
    for at in halves[0].varying.by_effect:
        recipe = sample.recipe.effects[at]
        if sample.index.time in recipe.effect.grouping.columns:
            continue
        count = sum(len(half.varying.sample.recipe.effects[at].levels) for half in halves)
        if count < 1.9 * len(recipe.levels):
            yield Note(
                f"{2 - count / len(recipe.levels):.0%} of the levels of "
                f"{recipe.effect.grouping.name} lie in only one half of the periods, and the "
                "jackknife does not correct their bias."
            )
