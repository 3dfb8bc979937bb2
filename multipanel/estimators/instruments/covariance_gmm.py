"""GMM on the covariances of the errors, which needs no instrument but many periods.

The moments are those of Balazsi, Bun et al. (2017, eq. 3.15), averaged over partners, on residuals
less their pair means: without that, the pair effects never average out. They identify the slopes
only if a regressor's covariance with the effects differs between units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from multipanel.arrays import Floats
from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, OptionError, check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.components import correlations
from multipanel.estimators.instruments.contrasts import NoContrast
from multipanel.estimators.instruments.gmm_core import GmmFit, Weight, solve
from multipanel.estimators.instruments.period_moments import USER, period_forms
from multipanel.estimators.instruments.records import InstrumentDetails, PeriodRows
from multipanel.estimators.instruments.reporting import NO_LIKELIHOOD
from multipanel.estimators.mixed.working import exact_fit_error
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out, term_of, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of, not_converged
from multipanel.formula import Effect, Grouping, ModelSpec
from multipanel.kernels import operations

STARTS = 24
# Periods for each moment, below which the second step's tests reject too often.
PERIODS_PER_MOMENT = 30
FEW_PERIODS = 100
EXPERIMENTAL = Note(
    "Method covariance_gmm is experimental. It needs many periods, effects of equal variance for "
    "all units, and regressors whose covariance with the effects differs between units."
)


@dataclass(frozen=True, eq=False)
class CovarianceOptions(Options):
    """The first step weights all moments alike, and the second by their inverse covariance."""

    steps: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("steps", self.steps, (1, 2))


def _needs_flows(spec: ModelSpec, index: PanelIndex) -> Needs:
    if index.unit is None or len(index.unit.columns) != 2 or index.time is None:
        raise OptionError(
            f"{USER} needs two units and the time. Pass index=['i', 'j', 't'], with the time last."
        )
    return Needs((index.unit, *(Grouping((name,)) for name in index.columns)))


@register(
    "covariance_gmm",
    "GMM on covariance restrictions (experimental)",
    needs={Feature.RANDOM_EFFECTS, Feature.CORRELATED},
    accepts={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.OFFSET},
    options=CovarianceOptions,
    prepare=_needs_flows,
    is_particular=True,
)
def fit_covariance_gmm(sample: Sample, options: CovarianceOptions) -> Estimate:
    """Each moment is a quadratic form in (-b, 1), so the search never touches the rows."""
    assert sample.index.unit is not None
    problem, terms = Problem.of(sample), terms_of(sample)
    pairs = term_of(sample.factor(sample.index.unit))
    fixed = {effect: term for effect, term in terms.items() if effect.kind == "fixed"}
    fixed.setdefault(Effect("fixed", sample.index.unit), pairs)
    partialled = partial_out(problem, fixed, options.stopping)
    fit, count = partialled.fit, len(partialled.fit.kept)
    if not count:
        raise IdentificationError(
            f"{USER} takes out the means by {sample.index.unit.name}, which leaves no regressor. "
            "Use method='hausman_taylor'."
        )
    _, ssr = operations.combine_columns(partialled.columns, fit.residual_factors())
    if problem.magnitudes.is_exact_fit(ssr):
        raise exact_fit_error()
    # In these coordinates all columns have a mean square of 1, and least squares is at 0.
    scales = math.sqrt(problem.nobs) * np.append(np.ones(count), ssr**-0.5)
    change = fit.orthonormal_and_residual() * scales
    correlated = correlations(sample)
    free = [k for k in fit.kept if all(pairs.refines(terms[e]) for e in correlated[k])]
    exogenous = np.linalg.qr(np.linalg.inv(fit.whiten)[:, [fit.kept.index(k) for k in free]])[0]
    forms = period_forms(sample, partialled.columns @ change, exogenous)
    step, found, root, notes = _solve(forms, options)
    to_params = fit.whiten * math.sqrt(ssr)
    shown = replace(fit, params=fit.params + to_params @ step)
    intercept = frozenset([0] * problem.starts_with_ones)
    estimate = estimate_of(
        problem, replace(partialled, fit=shown), fixed, partialled.rank, False, intercept
    )
    within = partial_out(problem, {**fixed, **terms}, options.stopping)
    residuals, ssr = operations.combine_columns(within.columns, shown.residual_factors())
    df = problem.nobs - within.rank.value - count
    if estimate.converged and not within.solution.converged:
        notes.append(not_converged(within.solution.iterations))
    assert estimate.rows is not None
    reason = "it is for linear estimators; see the Hansen test"
    rows: dict[str, Any] = {
        **vars(estimate.rows),
        "residuals": residuals,
        "alternative": NoContrast("the covariance restrictions hold", reason),
    }
    test = replace(found.overidentification(titles.HANSEN, 1 / len(forms)), null="the moments hold")
    return replace(
        estimate,
        root=to_params @ root,
        rows=PeriodRows(**rows, n_periods=len(forms)),
        statistics=replace(estimate.statistics, ssr=ssr, rsquared_within=math.nan),
        variances={"residual": ssr / df if df > 0 else math.nan},
        fitted_params=None,
        effects=None,
        converged=estimate.converged and within.solution.converged,
        likelihood=NO_LIKELIHOOD,
        details=InstrumentDetails(n_instruments=found.weight.rank),
        tests=(test,) * (options.steps == 2),
        facts=(("Moments", f"{found.weight.rank:,}, over {len(forms):,} periods"),),
        notes=(EXPERIMENTAL, *estimate.notes, *notes, *dynamic_notes(sample, always=True)),
    )


def _moments(forms: Floats, step: Floats) -> tuple[Floats, Floats]:
    """Their values at a step from least squares, and minus their derivatives."""
    factors = np.append(-step, 1.0)
    half = forms @ factors
    return half @ factors, 2 * half[..., :-1]


def _solve(forms: Floats, options: CovarianceOptions) -> tuple[Floats, GmmFit, Floats, list[Note]]:
    """The step, the fit that is linearised there, and the root of the step's covariance."""
    n_periods, count, mean = len(forms), forms.shape[-1] - 1, forms.mean(axis=0)
    columns = forms.transpose(1, 0, 2, 3).reshape(forms.shape[1], -1)
    # Deviations from a mean over units add up to zero, so the moments are not all independent.
    values, vectors = np.linalg.eigh(columns @ columns.T)
    weight = Weight(vectors[:, values > 1e-12 * values[-1]])
    least = weight.rank * 2 if options.steps == 2 else count + 1
    if n_periods <= least:
        remedy = "Pass steps=1, or use" if options.steps == 2 else "Use"
        raise IdentificationError(
            f"With {weight.rank:,} moments, {USER[0].lower()}{USER[1:]} needs more than {least:,} "
            f"periods, and has {n_periods:,}. {remedy} method='hausman_taylor'."
        )
    rng = options.generator()
    step = _minimise(mean, weight, rng)
    if options.steps == 2:
        first = _moments(forms, step)[0]
        weight = Weight.inverse_of(first.T @ first / n_periods)
        step = _minimise(mean, weight, rng)
    by_period, slopes = _moments(forms, step)
    found = solve(slopes.mean(axis=0), by_period.mean(axis=0), weight, ["the slopes"] * count)
    root = found.root / math.sqrt(n_periods)
    if options.steps == 1:
        root = np.linalg.qr(by_period @ found.influence.T / n_periods)[1].T
    return step, found, root, list(_doubts(slopes, weight, options.steps))


def _minimise(mean: Floats, weight: Weight, rng: np.random.Generator) -> Floats:
    """The objective is a quartic with several minima, so the search has many starts."""
    whitened, count = np.tensordot(weight.root, mean, (0, 0)), mean.shape[-1] - 1

    def objective(step: Floats) -> tuple[float, Floats]:
        values, slopes = _moments(whitened, step)
        return float(values @ values) / 2, -values @ slopes

    def curvature(step: Floats) -> Floats:
        values, slopes = _moments(whitened, step)
        return slopes.T @ slopes + 2 * np.tensordot(values, whitened[:, :-1, :-1], 1)

    draws = rng.standard_normal((STARTS // 2, count)) * np.geomspace(0.3, 10, STARTS // 2)[:, None]
    searches = (
        optimize.minimize(objective, start, jac=True, hess=curvature, method="trust-exact")
        for start in (np.zeros(count), *draws, *-draws)
    )
    step: Floats = min(searches, key=lambda search: search.fun).x
    for _ in range(3):
        step = step - np.linalg.lstsq(curvature(step), objective(step)[1])[0]
    return step


def _doubts(slopes: Floats, weight: Weight, steps: int) -> Iterator[Note]:
    """The derivatives' mean is held against its own sampling noise, in its weakest direction."""
    n_periods, whitened = len(slopes), np.einsum("mr,tmk->trk", weight.root, slopes)
    mean = whitened.mean(axis=0)
    noise = np.tensordot(whitened - mean, whitened - mean, ([0, 1], [0, 1])) / n_periods**2
    strength = 1 / linalg.eigh(noise, mean.T @ mean, eigvals_only=True)[-1]
    if strength < titles.WEAK:
        yield Note(
            f"The moments hardly identify the slopes: their derivatives are {strength:.3g} times "
            f"their noise in mean square, below {titles.WEAK}. The estimates may be as biased as "
            "least squares."
        )
    enough = PERIODS_PER_MOMENT * weight.rank if steps == 2 else FEW_PERIODS
    if n_periods < enough:
        yield Note(
            f"With {n_periods:,} periods for {weight.rank:,} moments, the estimates are biased and "
            f"their tests reject too often. They need about {enough:,} periods or more."
        )
