"""Damped Newton steps on a check loss that a Gaussian kernel smooths."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.effects import Stopping
from multipanel.estimators.quantile.programme import Programme, Solved, Stepper
from multipanel.kernels.runtime import run_blocks, tick

MOST_STEPS = 1_000
POLISHING_STEPS = 50
MOST_HALVINGS = 40
FIRST_DAMPING = 0.1
LEAST_DAMPING = 1e-6
# Blocks of this many rows stay in the processor's cache.
CACHED_ROWS = 32_768

Step = tuple[Floats, Floats]
"""The change in the slopes, and that in the fit."""


def normal_density(values: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(values * values, 1e3)) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, eq=False)
class _Point:
    """The loss, and each row's score and curvature."""

    residuals: Floats
    loss: float
    scores: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class _Loss:
    """The convolution (Fernandes, Guerre and Horta, 2021), or else the form of Horowitz (1998)."""

    programme: Programme
    bandwidth: float
    is_convex: bool = True

    def at(self, residuals: Floats) -> _Point:
        h, tau, weights = self.bandwidth, self.programme.tau, self.programme.weights
        scores, curvature = np.empty((2, len(residuals)))

        def fill(block: slice) -> float:
            u = residuals[block]
            v = u / h
            density = normal_density(v)
            slope = (tau if isinstance(tau, float) else tau[block]) - special.ndtr(-v)
            loss = u * slope + h * density if self.is_convex else u * slope
            scores[block] = slope if self.is_convex else slope + v * density
            curvature[block] = density * ((1 if self.is_convex else 2) / h)
            return float(loss.sum() if weights is None else loss @ weights[block])

        blocks = [slice(at, at + CACHED_ROWS) for at in range(0, len(residuals), CACHED_ROWS)]
        return _Point(residuals, sum(run_blocks(fill, blocks)), scores, curvature)


def minimise_smoothed(
    stepper: Stepper, bandwidth: float, is_convex: bool, stopping: Stopping
) -> Solved:
    """Horowitz's loss has local minima, so its search starts at the convex loss's minimum."""
    programme, residuals, steps = stepper.programme, stepper.start, 0
    # A wide kernel first brings the fit near, in steps that are well conditioned.
    wide = 0.5 * programme.mean(np.abs(residuals))
    while wide > 2 * bandwidth:
        rough = Stopping(1e-2, min(stopping.maxiter, 4))
        residuals, taken, _ = _descend(stepper, _Loss(programme, wide), residuals, rough)
        wide, steps = wide / 3, steps + taken
    for convex in dict.fromkeys([True, is_convex]):
        loss = _Loss(programme, bandwidth, convex)
        residuals, taken, converged = _descend(stepper, loss, residuals, stopping)
        steps += taken
    if converged and not is_convex and stepper.is_direct:
        # These steps are not Newton's, so the last one leaves digits that are cheap to get.
        polish = Stopping(stopping.tol**2, POLISHING_STEPS)
        residuals, taken, _ = _descend(stepper, loss, residuals, polish)
        steps += taken
    return replace(stepper.finish(residuals, steps, converged), bandwidth=bandwidth)


def _descend(
    stepper: Stepper, loss: _Loss, residuals: Floats, stopping: Stopping
) -> tuple[Floats, int, bool]:
    """The damping gives curvature to a level that has no residual near zero."""
    programme, point, damping = stepper.programme, loss.at(residuals), FIRST_DAMPING
    total = len(residuals) if programme.weights is None else float(programme.weights.sum())
    previous: Step | None = None
    for steps in range(1, min(stopping.maxiter, MOST_STEPS) + 1):
        tick("fitting a quantile")
        sizes = np.maximum(np.abs(point.residuals), loss.bandwidth)
        scores = programme.weighted(point.scores)
        change, fit = stepper.single_step(
            programme.weighted(point.curvature + damping / sizes), scores
        )
        if not loss.is_convex and previous is not None and stepper.is_direct:
            change, fit = _conjugate(loss, point, (change, fit), previous)
        promised, length = float(scores @ fit), 1.0
        # The harmonic mean is a scale that outliers cannot swamp.
        is_last = promised <= 0.1 * stopping.tol * total / programme.mean(1 / sizes)
        for _ in range(MOST_HALVINGS):
            trial = loss.at(point.residuals - length * fit)
            if trial.loss <= point.loss - 1e-4 * length * promised + 1e-14 * abs(point.loss):
                break
            length /= 2
        else:
            return point.residuals, steps, is_last
        point, previous = trial, (change, fit)
        stepper.shift += length * change
        if is_last:
            return point.residuals, steps, True
        damping = max(damping / 4, LEAST_DAMPING) if length == 1 else min(4 * damping, 1.0)
    return point.residuals, steps, False


def _conjugate(loss: _Loss, point: _Point, step: Step, previous: Step) -> Step:
    """Newton's step in the plane of two steps, where Horowitz's loss is convex in it.

    The engine cannot take that loss's curvature, which is negative in some rows.
    """
    plane, weighted = np.array([step[1], previous[1]]), loss.programme.weighted
    curvature = point.curvature * (1 - (point.residuals / loss.bandwidth) ** 2 / 2)
    hessian = (plane * weighted(curvature)) @ plane.T
    if hessian[0, 0] <= 0 or np.linalg.det(hessian) <= 1e-6 * abs(hessian[0, 0] * hessian[1, 1]):
        return step
    shares = np.linalg.solve(hessian, plane @ weighted(point.scores))
    fit = shares @ plane
    # The curvature holds only within a bandwidth.
    if np.abs(fit).max() > loss.bandwidth:
        return step
    return shares @ np.array([step[0], previous[0]]), fit
