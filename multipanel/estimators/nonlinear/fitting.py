"""From a sample to the maximum of its likelihood, on the rows that are not separated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Stopping
from multipanel.errors import DataError, IdentificationError, Note
from multipanel.estimators.least_squares import LeastSquares
from multipanel.estimators.nonlinear.exponential import POISSON, PowerVariance
from multipanel.estimators.nonlinear.families import Family
from multipanel.estimators.nonlinear.irls import Climb, Maximum
from multipanel.estimators.nonlinear.newton import Coefficients, IndexProblem, Newton, Regressors
from multipanel.estimators.nonlinear.screening import Screen, outcome_of, prior_weights
from multipanel.estimators.nonlinear.separation import find_separation
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.regression import check_degrees_of_freedom, regressor_notes
from multipanel.inference.scores import Scores
from multipanel.kernels import operations

# A regressor takes part in a collinearity if it makes up this share of the dropped one's length.
INVOLVED = 1e-6
# A mean this far below its outcome may be on its way to 0, as may one after so many steps.
VANISHED, PATIENCE = 1e-9, 100
# With fewer rows per level than this, estimating the effects biases the slopes noticeably.
MANY_ROWS = 30


@dataclass(frozen=True, eq=False)
class IndexFit:
    """The model at one point, on the rows of ``sample``.

    With w the ``weights`` (the expected information times the prior weight) and r the working
    ``residuals``, a row's score is w r x̃. ``columns`` holds x̃, the regressors less their w-weighted
    fit by the effects, and one column more. ``root @ root.T`` is the inverse of Σ w x̃x̃'.
    """

    sample: Sample
    family: Family
    problem: IndexProblem
    coefficients: Coefficients
    index: Floats
    weights: Floats
    residuals: Floats
    columns: Floats
    root: Floats
    iterations: int
    converged: bool

    @classmethod
    def of(cls, sample: Sample, newton: Newton, maximum: Maximum) -> IndexFit:
        if len(maximum.fit.kept) < len(newton.problem.kept):
            raise diverges(sample, maximum.family)
        return cls(
            *(sample, maximum.family, newton.problem, newton.coefficients, newton.index),
            *(newton.weights, newton.residuals, newton.regressors.columns, maximum.fit.whiten),
            *(maximum.iterations, maximum.converged),
        )

    def fitted(self) -> Floats:
        """The means, on the outcome's scale: for binomial counts, the expected successes."""
        mean, trials = self.family.mean(self.index), self.sample.trials
        return mean if trials is None else mean * trials

    def scores(self, columns: Floats, transform: Floats) -> Scores:
        """A row's influence is ``transform`` times its ``columns``, its weight and its residual."""
        repeats = self.sample.weights
        if repeats is None or not self.sample.is_frequency:
            return Scores(columns, self.residuals, transform, self.weights)
        # Only the repeats may count as rows, so the rest of the weight goes into both factors.
        scale = np.sqrt(self.weights / repeats)
        return Scores(columns * scale[:, None], self.residuals * scale, transform, repeats, True)

    def absorber(self) -> Absorber | None:
        """The effects under the fit's weights."""
        return Absorber(self.problem.terms, self.weights) if self.problem.terms else None


@dataclass(frozen=True, eq=False)
class Screened:
    """A fit and its history. ``unidentified`` regressors have no finite estimate of their own."""

    fit: IndexFit
    screen: Screen
    rank: Rank
    unidentified: list[int]
    notes: tuple[Note, ...]

    @property
    def total_weight(self) -> float:
        """The prior weight of the fitted and the separated rows."""
        prior = self.fit.problem.weights
        return self.screen.separated_weight + float(
            len(self.fit.index) if prior is None else prior.sum()
        )

    @property
    def emptied(self) -> dict[int, float]:
        """The regressors that separation leaves at 0, and the weight of the rows that had them."""
        original, weights = self.screen.original, {}
        for k in set(range(len(original.names))) - set(self.fit.problem.kept):
            if self.screen.dropped and not self.fit.sample.values[:, k].any():
                rows = (original.values[:, k] != 0) & (
                    self.fit.family.sides(outcome_of(original)) != 0
                )
                prior = prior_weights(original)
                weights[k] = float(rows.sum() if prior is None else prior[rows].sum())
        return {k: weight for k, weight in weights.items() if weight}

    def reported(self, fit: IndexFit) -> Floats:
        """The coefficients of this fit or of a corrected one, with NaN where there is none."""
        params = np.full(len(fit.sample.names), np.nan)
        params[fit.problem.kept] = fit.coefficients.params
        params[self.unidentified] = np.nan
        return params


def family_of(sample: Sample) -> Family:
    family = sample.recipe.family
    assert isinstance(family, Family)
    return family


def fit_index(
    sample: Sample, family: Family, stopping: Stopping, start: Floats | None = None
) -> Screened:
    """Drop the separated rows and maximise the likelihood. ``start`` is an index for each row."""
    screen = Screen(sample, family)
    keep = screen.drop_constant_levels()
    while True:
        start = None if start is None else start[keep]
        newton, collinear = _begin(screen, start)
        found = Climb(newton, screen.sides, stopping).run(family, is_warm=start is not None)
        if isinstance(found, Maximum):
            break
        keep = screen.drop(found, newton.problem.kept)
    check_degrees_of_freedom(screen.sample.nobs, len(newton.problem.kept), collinear.rank)
    if _has_run_off(newton, found, stopping):
        raise diverges(sample, family)
    fit = IndexFit.of(screen.sample, newton, found)
    notes = (*screen.notes(), *collinear.notes)
    return Screened(fit, screen, collinear.rank, collinear.unidentified, notes)


def refit_effects(fit: IndexFit, params: Floats, stopping: Stopping) -> IndexFit:
    """The fit with the coefficients held at ``params``, and the effects at their best."""
    problem, zero = fit.problem, fit.problem.zero()
    held = problem.combine(Coefficients(params, zero.effects))
    offset = held if problem.offset is None else held + problem.offset
    rest = replace(problem, kept=[], offset=offset)
    effects = Coefficients(np.zeros(0), fit.coefficients.effects)
    regressors = Regressors.of(rest, fit.absorber())
    newton = Newton(rest, fit.family, regressors, effects, rest.combine(effects) + offset)
    found = Climb(newton, np.zeros(len(held), np.int8), stopping).run(fit.family, is_warm=True)
    assert isinstance(found, Maximum)
    newton.problem, newton.regressors = problem, Regressors.of(problem, regressors.absorber)
    newton.coefficients = replace(newton.coefficients, params=params)
    least, _, is_solved = newton.regressors.regress(newton.weights, Stopping())
    converged = fit.converged and found.converged and is_solved
    return IndexFit.of(fit.sample, newton, Maximum(found.family, least, fit.iterations, converged))


def diverges(sample: Sample, family: Family) -> IdentificationError:
    return IdentificationError(
        f"The {family.name} likelihood of {sample.spec.outcome} has no maximum in reach: some "
        "estimates run off to infinity, as they can where the outcome is not positive. Use "
        "family='poisson', or coarser effects."
    )


def fit_constant(fit: IndexFit) -> Floats | float:
    """The index of the model that has only a constant and the offset. NaN if it is out of reach."""
    problem, family = fit.problem, fit.family
    with np.errstate(all="ignore"):
        level = family.link(np.array([np.average(problem.y, weights=problem.weights)]))
    if problem.offset is None:
        return float(level[0])
    level -= problem.offset.mean()
    constant = replace(problem, values=np.ones((len(problem.y), 2)), kept=[0], terms=())
    start = Coefficients(level, ())
    newton = Newton(constant, family, Regressors.of(constant, None), start, level + problem.offset)
    if not newton.is_admissible:
        return math.nan
    found = Climb(newton, np.zeros(len(problem.y), np.int8), Stopping(1e-6, PATIENCE)).run(
        family.held(), True
    )
    return newton.index if isinstance(found, Maximum) and found.converged else math.nan


def _has_run_off(newton: Newton, found: Maximum, stopping: Stopping) -> bool:
    """Beside outcomes that are not positive, these families can give up positive ones as well."""
    family, y = found.family, newton.problem.y
    if not isinstance(family, PowerVariance) or family == POISSON or y.min() > 0:
        return False
    if not found.converged:
        return found.iterations < stopping.maxiter or found.iterations >= PATIENCE
    abandoned = newton.index < np.log(np.maximum(VANISHED * y, 1e-300))
    if not (abandoned & (y > 0)).any():
        return False
    sides = -(abandoned | (y <= 0)).view(np.int8)
    return find_separation(newton.problem, newton.regressors.absorber, sides) is not None


@dataclass(frozen=True, eq=False)
class _Collinearity:
    rank: Rank
    unidentified: list[int]
    notes: list[Note]


def _begin(screen: Screen, start: Floats | None) -> tuple[Newton, _Collinearity]:
    """One unweighted least squares finds the collinear regressors and the first point."""
    sample, family = screen.sample, screen.family
    y, terms = outcome_of(sample), terms_of(sample)
    offset = 0.0 if sample.offset is None else sample.offset
    with np.errstate(all="ignore"):
        target = family.start(y) if start is None else start
    linear = _linear(sample, target - offset)
    partialled = partial_out(linear, terms, Stopping())
    fit = partialled.fit
    collinearity = _find_collinearity(screen, linear, partialled)
    index = target - operations.combine_columns(partialled.columns, fit.residual_factors())[0]
    problem = IndexProblem(
        *(y, sample.values, fit.kept, sample.precision, tuple(terms.values())),
        *(prior_weights(sample), sample.offset),
    )
    is_whole = len(fit.kept) == len(sample.names)
    regressors = Regressors(
        partialled.columns if is_whole else partialled.columns.take([*fit.kept, -1], axis=1),
        [part[..., fit.kept] for part in partialled.solution.coefficients],
        partialled.absorber,
    )
    coefficients = Coefficients(fit.params, partialled.effect_estimates())
    newton = Newton(problem, family, regressors, coefficients, index)
    if newton.is_admissible:
        return newton, collinearity
    if start is None:
        # A link that bounds the index may not admit the fit of the outcomes, but admits their mean.
        with np.errstate(all="ignore"):
            level = family.link(np.array([y.mean()]))
        if np.isfinite(level).all():
            return _begin(screen, np.full(len(y), level[0]))
    raise DataError(
        f"No starting values give {sample.spec.outcome} a mean that the {family.name} family "
        "admits. Check that an offset is on the scale of the index, as offset(log(e)) is, and "
        "that the model has an intercept."
    )


def _linear(sample: Sample, target: Floats | None = None) -> Problem:
    values = sample.values
    if target is not None:
        values = values.copy()
        values[:, -1] = target
    has_ones = sample.recipe.design.has_intercept
    return Problem(values, sample.names, sample.precision, starts_with_ones=has_ones)


def _find_collinearity(screen: Screen, linear: Problem, partialled: Partialled) -> _Collinearity:
    """Tell the regressors that are collinear anyway from those that separation makes so."""
    fit, terms = partialled.fit, terms_of(screen.sample)
    lost: list[int] = []
    if screen.dropped and len(fit.kept) < len(linear.names):
        before = partial_out(_linear(screen.original), terms_of(screen.original), Stopping())
        lost = sorted(set(before.fit.kept) - set(fit.kept))
    notes = list(regressor_notes(linear, partialled, terms, frozenset(lost)))
    tied = _tied_to(lost, partialled.columns, fit, linear.magnitudes.floor) if lost else []
    if lost:
        names = [linear.names[k] for k in sorted(lost + tied)]
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        remedy = (
            " Only a combination of them is finite; for a category, choose another reference level."
        )
        notes.append(
            Note(
                f"No estimate for {shown}: identified only by separated rows, so no finite value "
                f"is best.{remedy if tied else ''}"
            )
        )
    return _Collinearity(partialled.rank, tied, notes)


def _tied_to(lost: list[int], columns: Floats, fit: LeastSquares, floor: Floats) -> list[int]:
    """The kept regressors that the lost ones are combinations of."""
    lost = [k for k in lost if fit.squares[k] > floor[k]]
    slopes = fit.whiten @ fit.whiten.T @ operations.gram(columns, None)[np.ix_(fit.kept, lost)]
    shares = np.abs(slopes) * np.sqrt(fit.squares[fit.kept, None] / fit.squares[lost])
    return [k for k, row in zip(fit.kept, shares, strict=True) if (row > INVOLVED).any()]
