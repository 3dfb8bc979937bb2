"""The rows' density given the effects, and the effects that are most probable given the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import evaluate, level_sums
from multipanel.estimators.mixed.variances import as_ridge
from multipanel.estimators.nonlinear.exponential import POISSON, NegativeBinomial
from multipanel.estimators.nonlinear.families import Family
from multipanel.estimators.nonlinear.goodness import log_densities
from multipanel.estimators.nonlinear.screening import outcome_of, prior_weights

MOST_STEPS, HALVINGS = 100, 30
LEAST_WEIGHT, LEAST_ROOT = 1e-200, 1e-12
# For central differences of smooth functions of the index.
NUDGE = 1e-5
HUGE_COUNT = 1e5


class Unsettled(ArithmeticError):
    """The effects have no mode in reach at these parameters."""


@dataclass(frozen=True, eq=False)
class Density:
    """``shape`` is the root of the negative binomial's alpha, or the log of a dispersion."""

    sample: Sample
    base: Family
    shape: float | None

    @classmethod
    def starting(cls, sample: Sample, family: Family, dispersion: float) -> Density:
        """From a fit without the random effects, which then take a part of its noise."""
        if isinstance(family, NegativeBinomial) and not family.is_fixed:
            return cls(sample, family, math.sqrt(family.alpha / 2) + 0.05)
        return cls(sample, family, math.log(dispersion / 2) if family.has_dispersion else None)

    @cached_property
    def family(self) -> Family:
        if isinstance(self.base, NegativeBinomial) and self.shape is not None:
            return replace(self.base, alpha=self.shape**2)
        return self.base

    @property
    def dispersion(self) -> float:
        return math.exp(self.shape or 0.0) if self.base.has_dispersion else 1.0

    @cached_property
    def y(self) -> Floats:
        return outcome_of(self.sample)

    @cached_property
    def prior(self) -> Floats | float:
        weights = prior_weights(self.sample)
        return (1.0 if weights is None else weights) / self.dispersion

    @cached_property
    def has_huge_counts(self) -> bool:
        """Whether the rounding of the index shows in the scores."""
        return self.base == POISSON and bool(np.max(self.y * self.prior) > HUGE_COUNT)

    def nudged(self) -> tuple[Density, Density]:
        assert self.shape is not None
        return replace(self, shape=self.shape + NUDGE), replace(self, shape=self.shape - NUDGE)

    def logs(self, index: Floats) -> Floats:
        if self.has_huge_counts:
            return self._saturated_logs - self.derivatives(index)[0]
        return log_densities(self.sample, self.family, self.y, index, self.dispersion)

    @cached_property
    def _saturated_logs(self) -> Floats:
        index = np.log(self.y + (self.y == 0))
        return log_densities(self.sample, self.family, self.y, index, 1.0) * (self.y > 0)

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the log density up to a constant, its score, and a positive curvature."""
        loss, score, curvature = self.family.derivatives(self.y, index)
        if self.has_huge_counts:
            # Measured from the saturated fit, since y η would round the likelihood's changes away.
            gap = index - np.log(self.y + (self.y == 0))
            loss = np.where(self.y > 0, self.y * (np.expm1(gap) - gap), loss)
        return loss * self.prior, score * self.prior, (curvature * self.prior).clip(LEAST_WEIGHT)

    def information(self, index: Floats) -> Floats:
        return (self.family.information(index) * self.prior).clip(LEAST_WEIGHT)


@dataclass(frozen=True, eq=False)
class Ridge:
    """The random terms as ZΛu, with standard normal u, and then any fixed terms."""

    random: Sequence[Term]
    roots: Sequence[Floats]
    fixed: Sequence[Term] = ()

    @cached_property
    def _engine(self) -> list[tuple[Term, float, float]]:
        """Each term, its penalty, and the factor from its u to the engine's coefficients."""
        found = []
        for term, root in zip(self.random, self.roots, strict=True):
            scale = 1.0 if term.slopes is not None else root.item() or LEAST_ROOT
            found.append(
                (*as_ridge(term, root if term.slopes is not None else np.array([[scale]])), scale)
            )
        return found + [(term, 0.0, 1.0) for term in self.fixed]

    def absorber(self, weights: Floats) -> Absorber:
        terms, penalties, _ = zip(*self._engine, strict=True)
        return Absorber(terms, weights, penalties)

    def sums(self, values: Floats) -> list[Floats]:
        """Λ'Z' and F' times a column."""
        return [s * level_sums(t, values[:, None], None)[..., 0] for t, _, s in self._engine]

    def combine(self, effects: Sequence[Floats]) -> Floats:
        pairs = zip(self._engine, effects, strict=True)
        return np.asarray(sum(evaluate(t, s * own[..., None])[:, 0] for (t, _, s), own in pairs))

    def solve(self, absorber: Absorber, rhs: Sequence[Floats]) -> list[Floats]:
        scales = [scale for _, _, scale in self._engine]
        solution = absorber.solve(
            [b[..., None] / s for b, s in zip(rhs, scales, strict=True)], Stopping()
        )
        if not solution.converged:
            raise Unsettled
        return [part[..., 0] / s for part, s in zip(solution.coefficients, scales, strict=True)]


@dataclass(frozen=True, eq=False)
class Mode:
    """``effects`` are each random term's u, and then the fixed effects."""

    effects: list[Floats]
    index: Floats
    first_gain: float


def find_mode(
    density: Density, ridge: Ridge, known: Floats, start: Sequence[Floats], tilt: Floats | None
) -> Mode:
    """By Newton's steps, for the index ``known`` plus the effects.

    The fixed effects' scores are the sums of the rows' scores plus their ``tilt``.
    """
    count, effects = len(ridge.random), list(start)
    pulls = [np.zeros(own.shape) for own in effects]
    if tilt is not None:
        pulls[count:] = ridge.sums(tilt)[count:]

    def criterion(effects: list[Floats]) -> tuple[float, Floats, Floats, Floats]:
        index = known + ridge.combine(effects)
        loss, score, curvature = density.derivatives(index)
        rest = sum(np.vdot(u, u) / 2 for u in effects[:count]) - _dot(pulls, effects)
        return float(loss.sum() + rest), index, score, curvature

    value, index, score, curvature = criterion(effects)
    gains: list[float] = []
    while math.isfinite(value) and len(gains) < MOST_STEPS:
        slopes = [total + pull for total, pull in zip(ridge.sums(score), pulls, strict=True)]
        slopes[:count] = [slope - u for slope, u in zip(slopes, effects[:count], strict=False)]
        steps = ridge.solve(ridge.absorber(curvature), slopes)
        gains.append(gain := abs(_dot(slopes, steps)))
        for length in 0.5 ** np.arange(HALVINGS):
            trial = [own + length * step for own, step in zip(effects, steps, strict=True)]
            found = criterion(trial)
            if found[0] <= value + 1e-12 * abs(value) or (gain < 1e-6 and math.isfinite(found[0])):
                break
        else:
            break
        effects, (value, index, score, curvature) = trial, found
        pace = min(gain / gains[-2], 1.0) if len(gains) > 1 else 1.0
        if gain * pace < 1e-20 or (gain < 1e-12 and pace > 0.95 and len(gains) > 1):
            return Mode(effects, index, gains[0])
    raise Unsettled


def _dot(left: Sequence[Floats], right: Sequence[Floats]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(left, right, strict=True)))
