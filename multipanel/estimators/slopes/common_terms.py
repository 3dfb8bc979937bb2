"""Unit slopes beside period effects, other fe() terms and regressors with one common slope.

Every estimate is linear in the outcome, so the weights of the rows in it give its errors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Solution, Stopping, Term
from multipanel.effects.absorber import evaluate
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.least_squares import least_squares
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.estimators.regression import not_converged, regressor_notes
from multipanel.estimators.slopes import periods
from multipanel.estimators.slopes.batches import Units
from multipanel.estimators.slopes.periods import PeriodAbsorber
from multipanel.estimators.slopes.screening import not_identified
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.formula import Effect
from multipanel.inference.regression import solved

# A direction that moves the common terms by about 1 moves no identified slope's fit by this much.
DRIFT = 1e-5
# The joint equations are singular if the common terms leave less than this share of a regressor.
LEAST_SHARE = 1e-6
# A standard error that is too small by less than this share needs no warning.
NOTICEABLE = 0.07


class EffectErrors(Protocol):
    def moves(self, forms: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Each unit's influence on forms in the other terms: directly, and through the slopes."""


@dataclass(frozen=True, eq=False)
class Means:
    """The units' ``coefficients``, in the model's order, and the means of some: ``params``.

    ``moves`` is each unit's influence on these means, and then on the common slopes that are
    ``kept``. ``spread`` is the part that the dispersion of the coefficients makes, before it is
    multiplied by ``inflation``. ``row_weights`` take the outcome to the means.
    """

    coefficients: Floats
    params: Floats
    residuals: Floats
    spread: Floats
    moves: Floats
    rank: Rank
    manner: str = ""
    kept: Sequence[int] = ()
    common_params: Sequence[float] = ()
    other_effects: Sequence[Floats] = ()
    row_weights: Floats | None = None
    inflation: Floats | None = None
    effect_errors: EffectErrors | None = None
    converged: bool = True
    notes: tuple[Note, ...] = ()


def separate_means(
    model: UnitModel, shares: Floats, columns: list[int], outcome: Floats | None = None
) -> Means:
    """From each unit's own regression of the ``outcome``, which is net of any common terms."""
    basis, outcome = model.basis, model.outcome if outcome is None else outcome
    coordinates = basis.coordinates(outcome)
    coefficients = basis.coefficients(coordinates)[:, :, 0]
    spread = coefficients.take(columns, axis=1)
    params = np.einsum("u,uk->k", shares, spread)
    spread -= params
    spread *= shares[:, None]
    residuals = basis.residuals(outcome, coordinates)[:, 0]
    rank = Rank(int(np.count_nonzero(basis.is_new)))
    return Means(coefficients, params, residuals, spread, spread, rank)


def own_weights(model: UnitModel, shares: Floats, columns: list[int]) -> Floats:
    """The rows' weights in the means, were the common terms known."""
    return model.units.combine(model.basis.loadings, model.basis.forms(shares, columns))


@dataclass(frozen=True, eq=False)
class CommonRegression:
    """The least squares that gives the common terms, beside the unit's term, which comes first.

    ``weights`` are those of the rows in the slopes of the common ``regressors``. If the outcome is
    net of the mean slopes, ``passed`` holds their columns and each unit's influence on them.
    """

    units: Units
    terms: tuple[Term, ...]
    regressors: Floats
    weights: Floats
    residuals: Floats
    stopping: Stopping
    passed: tuple[Floats, Floats] | None = None

    def net(self, weights: Floats) -> Floats:
        """Row weights that allow for the estimation of the common slopes."""
        return weights - self.weights @ (self.regressors.T @ weights)

    def split(self, weights: Floats) -> tuple[Floats, Floats]:
        direct = self.units.sums(weights, self.residuals)
        if self.passed is None:
            return direct, np.zeros(direct.shape)
        columns, moves = self.passed
        return direct, -moves @ (columns.T @ weights)

    def moves(self, forms: Sequence[Floats]) -> tuple[Floats, Floats]:
        own = np.zeros((len(self.units), self.terms[0].depth, forms[0].shape[2]))
        found = solved(Absorber(self.terms).solve([own, *forms], self.stopping))
        return self.split(self.net(-found.residuals))


@dataclass(frozen=True, eq=False)
class Partial:
    """The outcome and the common regressors, less their fit by the ``terms``."""

    model: UnitModel
    problem: Problem
    terms: dict[Effect, Term]
    partialled: Partialled
    absorber: Absorber | PeriodAbsorber
    stopping: Stopping

    @classmethod
    def of(cls, model: UnitModel, own: Term, stopping: Stopping) -> Partial:
        problem, terms = model.problem(model.common), {model.effect: own, **model.others}
        others, sizes = list(model.others.values()), problem.magnitudes
        if own.slopes is model.basis.loadings and periods.suits(model.basis, others):
            absorber = PeriodAbsorber(model.basis, others[0])
            solution = absorber.absorb(problem.values, stopping)
            fit = least_squares(solution.residuals, None, sizes.floor, noise=sizes.noise)
            partialled = Partialled(tuple(terms), None, solution, fit)
            return cls(model, problem, terms, partialled, absorber, stopping)
        partialled = partial_out(problem, terms, stopping)
        assert partialled.absorber is not None
        return cls(model, problem, terms, partialled, partialled.absorber, stopping)

    @property
    def df_resid(self) -> int:
        return self.problem.nobs - self.absorber.rank.value - len(self.partialled.fit.kept)

    def regression(self, residuals: Floats) -> CommonRegression:
        fit = self.partialled.fit
        weights = self.partialled.columns @ (fit.whiten @ fit.transform()).T
        terms, regressors = tuple(self.terms.values()), self.problem.values[:, fit.kept]
        return CommonRegression(
            self.model.units, terms, regressors, weights, residuals, self.stopping
        )

    def means(
        self, shares: Floats, columns: list[int], params: Floats, effects: Sequence[Floats]
    ) -> Means:
        """The unit regressions, given the common slopes and the other terms' effects."""
        model, kept = self.model, self.partialled.fit.kept
        outcome = model.outcome - self.problem.values[:, kept] @ params[:, None]
        for term, values in zip(model.others.values(), effects, strict=True):
            outcome -= evaluate(term, values[..., None])
        return replace(
            separate_means(model, shares, columns, outcome),
            kept=[model.common[k] for k in kept],
            common_params=params.tolist(),
            other_effects=effects,
            notes=tuple(regressor_notes(self.problem, self.partialled, self.terms, frozenset())),
        )

    def shortfall(self, means: Means, noise: Floats, spare: int) -> Iterator[Note]:
        """The common terms take part of the ``spare`` rows, and so shrink the residuals.

        ``noise`` is the part of the influences that rests on those.
        """
        count, total = len(noise), np.square(means.moves).sum(axis=0)
        excess = max(spare / max(self.df_resid, 1) * (count - 1) / count - 1, 0)
        missed = excess * np.square(noise).sum(axis=0) / np.where(total > 0, total, np.inf)
        shares = 1 - (1 + missed) ** -0.5
        names = [*self.model.names, *(self.model.sample.names[k] for k in means.kept)]
        if short := [name for name, share in zip(names, shares, strict=True) if share > NOTICEABLE]:
            yield Note(
                f"{common_text(self.model)} use {1 - self.df_resid / spare:.0%} of the rows that "
                f"the units leave, so errors from the units' spread are some {shares.max():.0%} "
                f"too small for {', '.join(short)}, and the Hausman test may reject too often. "
                "cov_type='CR3' with cluster= allows for that in the errors."
            )

    def checked(self, means: Means, solution: Solution) -> Means:
        for found in (self.partialled.solution, solution):
            if not found.converged:
                notes = (*means.notes, not_converged(found.iterations))
                return replace(means, converged=False, notes=notes)
        return means


def beside_slopes(model: UnitModel, stopping: Stopping) -> Partial:
    """The first step of Chamberlain (1992), which absorbs every unit's own columns."""
    return Partial.of(model, replace(model.term, slopes=model.basis.loadings), stopping)


def open_slopes(step: Partial) -> Mask:
    """By unit and averaged regressor, whether the common terms can take over from its slope."""
    model, partialled = step.model, step.partialled
    fit, drifts = partialled.fit, [np.zeros((len(model.units), len(model.order), 0))]
    if model.others:
        drifts.append(step.absorber.null_vectors(2)[0])
    for k in sorted(set(range(len(model.common))) - set(fit.kept)):
        factors = np.eye(len(fit.squares))[k]
        factors[fit.kept] = -fit.whiten @ (
            fit.transform() @ (partialled.columns.T @ partialled.columns[:, k])
        )
        sizes = step.problem.magnitudes
        # A constant has only its level to go by.
        squares = (sizes.centred if sizes.centred[k] > sizes.floor[k] else sizes.raw)[k]
        if size := np.sqrt(squares / step.problem.nobs):
            drifts.append(partialled.solution.coefficients[0] @ factors[:, None] / size)
    basis, own = model.basis, slice(model.n_nuisance, None)
    if all(np.abs(drift[:, own]).max(initial=0.0) < DRIFT / 10 for drift in drifts):
        return np.zeros((len(model.units), len(model.averaged)), bool)
    moved = basis.coefficients(np.concatenate(drifts, axis=2))[:, own]
    lengths = np.linalg.norm(basis.transform[:, own], axis=2) * np.sqrt(model.units.counts)[:, None]
    is_open: Mask = np.abs(moved).max(axis=2, initial=0.0) > DRIFT * lengths
    return is_open


def chamberlain(step: Partial, shares: Floats, columns: list[int]) -> Means:
    """Pesaran and Yang (2026), eq. 5.4 and 5.7, with the errors of eq. S.1.23."""
    model, partialled = step.model, step.partialled
    means = step.means(shares, columns, partialled.fit.params, partialled.effect_estimates()[1:])
    regression = step.regression(means.residuals)
    others = [np.zeros((t.n_levels, t.depth, len(columns))) for t in model.others.values()]
    found = step.absorber.solve([model.basis.forms(shares, columns), *others], step.stopping)
    weights = regression.net(-found.residuals)
    noise = model.units.sums(np.hstack([weights, regression.weights]), means.residuals)
    moves = noise.copy()
    moves[:, : len(columns)] += means.spread
    means = replace(
        means,
        moves=moves,
        rank=step.absorber.rank,
        manner="estimated beside the units' slopes (Chamberlain)",
        row_weights=weights,
        effect_errors=regression,
    )
    notes = step.shortfall(means, noise, int(model.spare_rows.sum()))
    return step.checked(replace(means, notes=(*means.notes, *notes)), found)


def joint(model: UnitModel, shares: Floats, stopping: Stopping) -> Means:
    """Eq. A.3.5 to A.3.9, as instrumental variables.

    The instruments are the rows' weights in the means, less their fit by the common terms.
    """
    step, count = Partial.of(model, model.nuisance_term(), stopping), len(model.averaged)
    partialled, regressors = step.partialled, model.sample.values[:, model.averaged]
    found = step.absorber.absorb(
        np.hstack([regressors, own_weights(model, shares, model.focal)]), stopping
    )
    regression = step.regression(partialled.columns @ partialled.fit.residual_factors())
    slopes = regression.weights.T @ found.residuals
    left = found.residuals - partialled.columns[:, partialled.fit.kept] @ slopes
    varying, instruments = left[:, :count], left[:, count:]
    inflation = _inverse(model, instruments.T @ varying)
    weights = instruments @ inflation.T
    params = weights.T @ regression.residuals
    residuals = regression.residuals - varying @ params
    moves = model.units.sums(weights, residuals)
    regression = replace(regression, residuals=residuals, passed=(regressors, moves))
    common = partialled.fit.params - slopes[:, :count] @ params
    factors = np.zeros(len(partialled.fit.squares))
    factors[partialled.fit.kept], factors[-1] = -common, 1.0
    parts = zip(partialled.solution.coefficients[1:], found.coefficients[1:], strict=True)
    effects = [own @ factors - more[..., :count] @ params for own, more in parts]
    means = step.means(shares, model.focal, common, effects)
    means = replace(
        means,
        moves=np.hstack([moves, np.add(*regression.split(regression.weights))]),
        rank=whole_rank(model, len(common)),
        manner="estimated jointly with the mean slopes, whose covariance with the regressors must "
        "not change with them",
        row_weights=weights,
        inflation=inflation,
        effect_errors=regression,
    )
    notes = step.shortfall(means, means.moves, int(model.free_rows.sum()))
    return step.checked(replace(means, notes=(*means.notes, *notes)), found)


def _inverse(model: UnitModel, matrix: Floats) -> Floats:
    """The matrix is the identity where the common terms explain nothing of the regressors."""
    own = model.basis.transform[:, model.n_nuisance :]
    scales = np.median(np.linalg.norm(own, axis=2), axis=0)
    _, values, vectors = np.linalg.svd(matrix * scales / scales[:, None])
    if np.abs(np.linalg.eigvals(matrix)).min() < LEAST_SHARE:
        parts = np.abs(vectors[values <= max(values[-1], LEAST_SHARE)]).max(axis=0)
        names = [name for name, part in zip(model.names, parts, strict=True) if part > 0.1]
        raise taken_over(model, names)
    return np.asarray(np.linalg.inv(matrix))


def taken_over(model: UnitModel, names: list[str], remedy: str = "") -> IdentificationError:
    return not_identified(
        names,
        f"{common_text(model)} can take over its variation within the units",
        f"Remove one of them{remedy}.",
    )


def common_text(model: UnitModel) -> str:
    return " + ".join([*(model.sample.names[k] for k in model.common), *map(str, model.others)])


def whole_rank(model: UnitModel, n_common: int) -> Rank:
    """Of all fe() terms, but no more than the common regressors leave of the rows."""
    most = len(model.outcome) - n_common
    if not model.spare_rows.any():
        return Rank(most)
    rank = Absorber([model.term, *model.others.values()]).rank
    return replace(rank, value=min(rank.value, most))


def demeaned(model: UnitModel, stopping: Stopping) -> tuple[Sample, Solution]:
    """The sample less its fit by the other fe() terms, which it then lacks.

    A nuisance column that they absorb, such as a trend, stays as it is.
    """
    sample, block = model.sample, model.term.slopes
    assert block is not None
    values, width = np.hstack([sample.values, block]), sample.values.shape[1]
    found = Absorber(list(model.others.values())).absorb(values, stopping)
    floor = Problem(
        np.hstack([values, model.outcome]), [], np.pad(sample.precision, (0, 1 + block.shape[1]))
    ).magnitudes.floor
    left = found.residuals
    is_absorbed = np.square(left).sum(axis=0) <= floor
    if lost := [sample.names[k] for k in model.averaged if is_absorbed[k]]:
        raise taken_over(model, lost)
    left[:, :width] *= ~is_absorbed[:width]
    left[:, width:] = np.where(is_absorbed[width:], block, left[:, width:])
    precision = max(stopping.tol * bool(found.iterations), sample.precision.max())
    left[:, width:] = model.units.without_noise(left[:, width:], block, precision)
    recipe = replace(sample.recipe, effects=(sample.recipe.effects[model.position],))
    own, slopes = left[:, :width].copy(), left[:, width:].copy()
    return replace(sample, recipe=recipe, values=own, slopes=(slopes,)), found
