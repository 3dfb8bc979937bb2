"""The covariance of random coefficients from the spread of the levels' own regressions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Term
from multipanel.effects.basis import make_basis
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed import quadratic
from multipanel.estimators.mixed.fitting import ANY_SLOPES, Mixed, MixedOptions
from multipanel.estimators.mixed.projection import (
    QuadraticDetails,
    fit_system,
    with_within_residual,
)
from multipanel.estimators.mixed.working import Working, exact_fit_error
from multipanel.estimators.problem import Problem
from multipanel.estimators.registry import register
from multipanel.formula import Effect
from multipanel.kernels import operations


@register(
    "swamy",
    "Random coefficients (Swamy FGLS)",
    needs={Feature.RANDOM_EFFECTS, Feature.RANDOM_SLOPES},
    accepts=ANY_SLOPES - {Feature.FREQUENCIES},
    options=MixedOptions,
)
def fit_swamy(sample: Sample, options: MixedOptions) -> Estimate:
    """Swamy (1970) if one term holds every coefficient, and else its form for several terms.

    That is eq. 5.40 of Krishnakumar, Avila Márquez and Balazsi (2017), solved for all terms at
    once. It takes the levels' regressions of the pooled residuals, and one variance of the error.
    """
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    effect, *others = mixed.structure.terms
    is_whole = set(mixed.structure.names[effect]) == set(mixed.problem.names)
    if is_whole and not (others or effect.independent) and np.isnan(given).all():
        return _classical(mixed, working)
    transforms, notes = [], []
    for block in working.parameters.blocks:
        inverses, is_used = _inverses(block.term, working.weights)
        notes += _left_out(block.effect, is_used)
        transforms.append(partial(_deviations, inverses, is_used))
    zeros = working.parameters.matrices(np.zeros(len(given)))
    system = quadratic.by_solving(working, zeros, options.generator(), transforms)
    return fit_system(mixed, working, system, with_within_residual(mixed, given), "project", notes)


def _inverses(term: Term, weights: Floats | None) -> tuple[Floats, Mask]:
    """Each level's (Z'WZ)⁻¹, and whether it exists."""
    basis = make_basis(term, term.codes, weights, 0.0)
    if basis.transform is None:
        return basis.inverse[:, None], np.ones(term.n_levels, bool)
    return basis.transform @ basis.transform.mT, basis.inverse.min(axis=1) > 0


def _deviations(inverses: Floats, is_used: Mask, sums: Floats) -> Floats:
    coefficients = inverses @ sums
    return np.asarray((coefficients - coefficients[is_used].mean(axis=0)) * is_used[:, None, None])


def _left_out(effect: Effect, is_used: Mask) -> list[Note]:
    if is_used.sum() < 2:
        raise IdentificationError(
            f"Method swamy needs a regression for each level, and under two levels of {effect} "
            "have the rows for one. Use method='reml'."
        )
    text = (
        f"The covariance of {effect} leaves out {count_of(int((~is_used).sum()), 'level')} with "
        "too few rows or too little variation for a regression. The slopes use all rows."
    )
    return [] if is_used.all() else [Note(text)]


@dataclass(frozen=True, eq=False)
class LevelVariances:
    """Each level's residual variance, and the ``pooled`` one where ``is_own`` is false."""

    values: Floats
    df: Floats
    is_own: Mask
    pooled: float

    @classmethod
    def of(cls, problem: Problem, term: Term, residuals: Floats) -> LevelVariances:
        """From the residuals of a regression with all of the term's coefficients fixed."""
        sums = operations.group_sums(
            term.codes, term.n_levels, residuals[:, None] ** 2, problem.weights
        )[:, 0]
        rows = term.level_weights(problem.weights if problem.is_frequency else None)
        df = rows - (make_basis(term, term.codes, problem.weights, 0.0).inverse > 0).sum(axis=1)
        pooled = float(sums.sum() / max(df.sum(), 1))
        is_own = (df > 0) & (sums > 1e-12 * pooled * df)
        return cls(np.where(is_own, sums / df.clip(min=1), pooled), df, is_own, pooled)


def _classical(mixed: Mixed, working: Working) -> Estimate:
    (block,), problem = working.parameters.blocks, mixed.problem
    term, weights = block.term, problem.weights
    own = Absorber([term], weights).absorb(working.columns[:, -1:])
    errors = LevelVariances.of(problem, term, own.residuals[:, 0])
    inverses, is_used = _inverses(term, weights)
    is_used &= errors.is_own
    notes = _left_out(block.effect, is_used)
    if problem.magnitudes.is_exact_fit(errors.pooled * problem.nobs):
        raise exact_fit_error()
    spread = np.atleast_2d(np.cov(own.coefficients[0][is_used, :, 0].T))
    raw = spread - np.mean(errors.values[is_used, None, None] * inverses[is_used], axis=0)
    is_proper = np.linalg.eigvalsh(raw)[0] >= 0
    if not is_proper:
        text = (
            f"The estimate of the covariance of {block.effect} is not positive semidefinite, so "
            "the spread of the levels' coefficients stands in for it, uncorrected for their noise "
            "(Swamy, 1970). details.raw_variances keeps the estimate."
        )
        notes.append(Note(text))
    parameters = working.parameters
    theta = parameters.pack([raw if is_proper else spread], errors.pooled)
    estimate = mixed.gls(parameters.variances(theta), (errors.pooled / errors.values)[term.codes])
    estimate = replace(
        estimate, facts=(("Errors", "one variance for each level; 'residual' is pooled"),)
    )
    details = QuadraticDetails(parameters.by_label(parameters.pack([raw], errors.pooled)), True)
    return mixed.finish(estimate, details, notes)
