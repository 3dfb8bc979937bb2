"""The marginal likelihood in the slopes, the variances' roots and a shape, and its maximum.

Each root is symmetric, so a variance of zero is an ordinary point. Fixed effects are profiled out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.estimators.integrated.modes import Density, Mode, Ridge, Unsettled, find_mode
from multipanel.estimators.mixed.cone import scaled_solve
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.problem import penalty_rows
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

HALVINGS, MOST_ROUNDS = 20, 200
# Gains in deviance: too small to judge by its value, and too small to matter.
NEAR, SETTLED = 1e-3, 1e-18
# A gain below this that no longer shrinks is rounding.
ROUNDING = 1e-9
# Of a standard error: the step of the differences that give the Hessian.
STRIDE = 3e-3


@dataclass(frozen=True, eq=False)
class Integral:
    """-2 log L and its slopes: in the index -2 ``scores``, in each root, and in the shape."""

    deviance: float
    scores: Floats
    by_root: list[Floats]
    by_shape: float


class Rule(Protocol):
    def integrate(self, density: Density, ridge: Ridge, mode: Mode) -> Integral:
        """Over the random terms of ``ridge``, which has no fixed ones."""


@dataclass(frozen=True, eq=False)
class Point:
    """``place`` holds the orthonormal regressors' slopes, the roots' entries and the shape."""

    place: Floats
    density: Density
    ridge: Ridge
    mode: Mode
    integral: Integral
    tilt: Floats | None
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """``covariance`` is that of the free entries of the place, from the Hessian in all of them."""

    point: Point
    covariance: Floats
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Marginal:
    working: Working
    density: Density
    rule: Rule
    is_free: Mask

    @property
    def n_slopes(self) -> int:
        return len(self.working.pooled.fit.kept)

    def at(self, place: Floats, effects: list[Floats], tilt: Floats | None, slack: float) -> Point:
        """From the effects and tilt of a point nearby. Fixed effects may leave ``slack``."""
        working, parameters = self.working, self.working.parameters
        density = (
            self.density if self.density.shape is None else replace(self.density, shape=place[-1])
        )
        ridge = Ridge(working.terms, parameters.matrices(place[self.n_slopes :]), working.fixed)
        offset = density.sample.offset
        known = working.columns[:, :-1] @ place[: self.n_slopes] + (0 if offset is None else offset)
        with np.errstate(all="ignore"):
            mode = find_mode(density, ridge, known, effects, tilt)
            last_gain = np.inf
            for _ in range(MOST_ROUNDS):
                integral = self.rule.integrate(density, replace(ridge, fixed=()), mode)
                if not working.fixed:
                    break
                tilt = integral.scores - density.derivatives(mode.index)[1]
                mode, before = find_mode(density, ridge, known, mode.effects, tilt), mode
                if mode.first_gain <= slack or last_gain <= mode.first_gain < ROUNDING:
                    mode = before
                    break
                last_gain = mode.first_gain
            else:
                raise Unsettled
        by_slope = -2 * integral.scores @ working.columns[:, :-1]
        by_root = parameters.inner([(m + m.T) / 2 for m in integral.by_root], integral.by_shape)
        gradient = np.append(by_slope, by_root)[self.is_free]
        if not np.isfinite([integral.deviance, *gradient]).all():
            raise Unsettled
        tick("maximising the likelihood")
        return Point(place, density, ridge, mode, integral, tilt, gradient)

    def moved(self, point: Point, step: Floats, slack: float = SETTLED) -> Point:
        place = point.place.copy()
        place[self.is_free] += step
        return self.at(place, point.mode.effects, point.tilt, slack)

    def weighted_regressors(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """The expected weights, the regressors less their fit by all effects, and X'V⁻¹X."""
        weights = point.density.information(point.mode.index)
        absorber = point.ridge.absorber(weights)
        solution = absorber.absorb(self.working.columns)
        ridge = penalty_rows(absorber.penalties, solution)
        gram = operations.gram(solution.residuals, weights) + ridge.T @ ridge
        return weights, solution.residuals[:, :-1], gram[:-1, :-1]


def maximise(marginal: Marginal, point: Point, maxiter: int) -> Maximum:
    """By quasi-Newton steps, damped so that the curvature stays positive (Powell, 1978)."""
    curvature, count, converged = _first_curvature(marginal, point), marginal.n_slopes, False
    for iteration in range(maxiter + 1):
        step = -scaled_solve(curvature, point.gradient)
        gain = -float(point.gradient @ step) / 2
        if (converged := gain < 100 * SETTLED) or iteration == maxiter:
            break
        reach = np.abs(step[count:]) / (1 + np.abs(point.place[marginal.is_free][count:]))
        following = _descend(marginal, point, step / max(1.0, reach.max(initial=0)), gain)
        if following is None:
            converged = gain < 1e-8
            break
        step = (following.place - point.place)[marginal.is_free]
        image, change = curvature @ step, following.gradient - point.gradient
        if gain < 1e-10 and change @ step <= 0:
            converged = True  # rounding has the last word
            break
        if change @ step < 0.2 * (image @ step):
            share = 0.8 * (image @ step) / ((image - change) @ step)
            change = share * change + (1 - share) * image
        curvature += np.outer(change, change) / (change @ step) - np.outer(image, image) / (
            image @ step
        )
        point = following
    covariance, is_peak = _covariance(marginal, point)
    return Maximum(point, covariance, iteration, converged and is_peak)


def _descend(marginal: Marginal, point: Point, step: Floats, gain: float) -> Point | None:
    promised = -float(point.gradient @ step)
    for share in (0.5**k for k in range(HALVINGS)):
        try:
            trial = marginal.moved(point, share * step, max(1e-6 * min(gain, 1.0), SETTLED))
        except (Unsettled, np.linalg.LinAlgError):
            continue
        rise = trial.integral.deviance - point.integral.deviance
        # A quadrature's slope is not quite that of its value, so slopes alone may vouch for a step.
        has_flattened = abs(trial.gradient @ step) < 0.9 * promised
        if rise <= -0.01 * share * promised or (rise < max(NEAR, gain) and has_flattened):
            return trial
        if gain < 1e-8 and trial.gradient @ step < promised:
            return trial
    return None


def _first_curvature(marginal: Marginal, point: Point) -> Floats:
    count, size = marginal.n_slopes, len(point.gradient)
    curvature = np.zeros((size, size))
    curvature[:count, :count] = 2 * marginal.weighted_regressors(point)[2]
    for at in range(count, size):
        change = (
            marginal.moved(point, 1e-2 * np.eye(size)[at], 1e-8).gradient[at] - point.gradient[at]
        )
        curvature[at, at] = max(abs(change) / 1e-2, 2 * abs(point.gradient[at]), 1.0)
    return curvature


def _covariance(marginal: Marginal, point: Point) -> tuple[Floats, bool]:
    """From differences of the gradient, along axes of which each is about a standard error long."""
    count = marginal.n_slopes
    axes = np.zeros((len(point.gradient),) * 2)
    axes[:count, :count] = np.linalg.inv(
        np.linalg.cholesky(marginal.weighted_regressors(point)[2])
    ).T
    levels = sum(term.n_levels for term in marginal.working.terms)
    axes[count:, count:] = np.eye(len(axes) - count) / np.sqrt(levels)
    differences = [
        marginal.moved(point, STRIDE * axis).gradient
        - marginal.moved(point, -STRIDE * axis).gradient
        for axis in axes.T
    ]
    hessian = np.reshape(differences, axes.shape) @ axes / (2 * STRIDE)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    half = axes @ vectors / np.sqrt(np.abs(values).clip(min=1e-12))
    return 2 * half @ half.T, bool(values.min(initial=1) > -1e-6)
