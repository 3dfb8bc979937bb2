"""The normal likelihood of a mixed model, maximised by average information.

With P = Ω⁻¹ - Ω⁻¹X(X'Ω⁻¹X)⁻¹X'Ω⁻¹, the deviance has the slope tr(PHₐ) - y'PHₐPy, and about the
curvature y'PHₐPHᵦPy (Gilmour, Thompson and Cullis, 1995). Under ML, the trace has Ω⁻¹ for P.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from multipanel.arrays import Floats, Mask
from multipanel.estimators.mixed import cone
from multipanel.estimators.mixed.traces import Path
from multipanel.estimators.mixed.working import (
    RidgeSolver,
    Working,
    exact_fit_error,
    level_squares,
    level_sums,
)
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

MOST_ITERATIONS = 200
HALVINGS = 20
# One step may shrink the error's variance to this share, and no further.
LEAST_SHARE = 0.02
# Gains in deviance: from afar; too small to check against rounding; within the probes' noise.
FAR, SLIGHT, NOISY = 4.0, 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class Point:
    """The deviance at θ, the two parts of its slope, and the average information."""

    theta: Floats
    deviance: float
    traces: Floats
    squares: Floats
    information: Floats
    solved: bool

    @property
    def gradient(self) -> Floats:
        return self.traces - self.squares


@dataclass(frozen=True, eq=False)
class Optimum:
    """``information`` is that of the deviance, and ``deviance`` is NaN on the stochastic path."""

    theta: Floats
    deviance: float
    information: Floats
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Deviance:
    """-2 log L as a function of θ."""

    working: Working
    is_restricted: bool
    path: Path

    def at(self, theta: Floats) -> Point:
        working, variance = self.working, float(theta[-1])
        parameters, weights = working.parameters, working.weights
        ratios = parameters.matrices(theta / variance)
        solver = RidgeSolver(working, ratios, working.stopping)
        traced = self.path.at(ratios, solver)
        fit, blocks = working.weigh(traced.absorb), traced.traces
        count, deviance = working.problem.nobs, traced.log_determinant - working.problem.log_weights
        if self.is_restricted:
            count = working.df_resid
            deviance += working.log_scale() - 2 * float(np.log(fit.whiten.diagonal()).sum())
            blocks = [
                trace - level_squares(level_sums(term, fit.columns, weights))
                for term, trace in zip(working.terms, blocks, strict=True)
            ]
        traces = parameters.inner(blocks, 0.0) / variance
        traces[-1] = (count - traces @ theta) / variance
        directions, sums = working.directions(fit.errors)
        _, ssr = operations.combine_columns(fit.errors[:, None], np.ones(1), weights)
        residuals, ridge = traced.absorb(directions)
        overlap = working.cross(fit.columns, directions)
        information = operations.gram(residuals, weights) + ridge.T @ ridge - overlap.T @ overlap
        tick("maximising the likelihood")
        return Point(
            theta,
            deviance + count * math.log(2 * math.pi * variance) + fit.ssr / variance,
            traces,
            parameters.inner([level_squares(part) for part in sums], ssr) / variance**2,
            information / variance**3,
            solver.converged,
        )


def maximise(deviance: Deviance, given: Floats, start: Floats | None = None) -> Optimum:
    """Over the entries of θ that are NaN in ``given``."""
    working, is_free = deviance.working, np.isnan(given)
    start = working.rough_variances() if start is None else start
    point = deviance.at(np.where(is_free, start, given))
    if not is_free.any():
        return Optimum(point.theta, point.deviance, point.information, 0, point.solved)
    search, gain, damping = _Search(working, is_free), math.inf, 1.0
    for iteration in range(1, min(working.stopping.maxiter, MOST_ITERATIONS) + 1):
        earlier, (target, gain) = gain, search.step(point)
        if math.isnan(point.deviance):
            is_done = gain < NOISY
            damping = damping / 2 if gain > earlier else min(2 * damping, 1.0)
        else:
            # The last step is taken unchecked, and leaves about gain² / earlier.
            pace = min(gain / earlier, 1.0) if iteration > 1 else 1.0
            is_done = gain < SLIGHT and gain * pace < 1e-4 * working.stopping.tol
        if is_done:
            value = point.deviance - gain
            return Optimum(target, value, point.information, iteration, point.solved)
        following = _descend(deviance, point, damping * (target - point.theta), gain)
        if following is None:
            # With extreme ratios of variances, rounding hides what little is left to gain.
            is_close = gain < NOISY and point.solved
            return Optimum(point.theta, point.deviance, point.information, iteration, is_close)
        if gain < 1 and gain > 0.01 * earlier:
            search.learn(point, following)
        point = following
        if working.problem.magnitudes.is_exact_fit(point.theta[-1] * working.problem.nobs):
            raise exact_fit_error()
    return Optimum(point.theta, point.deviance, point.information, iteration, False)


def _descend(deviance: Deviance, point: Point, step: Floats, gain: float) -> Point | None:
    for length in 0.5 ** np.arange(HALVINGS):
        try:
            trial = deviance.at(point.theta + length * step)
        except np.linalg.LinAlgError:
            continue
        if not trial.deviance > point.deviance - 0.01 * length * gain + SLIGHT * (gain < SLIGHT):
            return trial
    return None


class _Search:
    """Newton steps that stay among covariance matrices."""

    def __init__(self, working: Working, is_free: Mask) -> None:
        parameters = working.parameters
        self._free, self._cones = np.flatnonzero(is_free), parameters.cones_among(is_free)
        entries, last = parameters.entries, parameters.size - 1
        self._diagonals = np.array(
            [*([entries.index((at, k, k)) for k in pair] for at, *pair in entries), [last, last]]
        )
        levels = [working.terms[at].n_levels for at, _, _ in entries]
        self._levels = np.array([*levels, working.problem.nobs])
        self._correction = np.zeros((parameters.size,) * 2)

    def step(self, point: Point) -> tuple[Floats, float]:
        """The next θ, and the fall in the deviance that it promises."""
        curvature = self._curvature(point)
        if self._correction.any():
            scale = np.outer(*[curvature.diagonal() ** -0.5] * 2)
            values, vectors = eigh((curvature + self._correction) * scale, curvature * scale)
            dual = (curvature * scale) @ vectors
            curvature = (dual * values.clip(0.02, 50)) @ dual.T / scale
        target, gain = self._minimise(point, curvature)
        if gain > FAR:
            # From afar, this brings the average information close to the expected one.
            traces, squares = point.traces[self._diagonals], point.squares[self._diagonals]
            factors = (traces / np.maximum(squares, 1e-4 * traces)).prod(axis=1) ** 0.25
            self._correction[:] = 0.0
            target, _ = self._minimise(point, self._curvature(point) * np.outer(factors, factors))
            gain = min(gain, -float(point.gradient @ (target - point.theta)) / 2)
        return target, gain

    def learn(self, before: Point, after: Point) -> None:
        """With few levels the average information is a poor curvature; secants correct it."""
        step = after.theta - before.theta
        curvature = self._curvature(after)
        miss = after.gradient - before.gradient - (curvature + self._correction) @ step
        image = curvature @ step
        if (size := float(step @ image)) > 0:
            mixed = np.outer(miss, image) / size
            self._correction += mixed + mixed.T - np.outer(image, image) * (miss @ step) / size**2

    def _curvature(self, point: Point) -> Floats:
        """A sliver of the expected information keeps it definite where all effects come out 0."""
        expected = np.abs(point.traces[self._diagonals].prod(axis=1)) / self._levels
        sliver: Floats = np.diag(1e-6 * expected + 1e-10 * point.information.diagonal())
        return point.information + sliver

    def _minimise(self, point: Point, curvature: Floats) -> tuple[Floats, float]:
        free, target = self._free, point.theta.copy()
        curvature, gradient = curvature[np.ix_(free, free)], point.gradient[free]
        least = np.append(np.zeros(len(target) - 1), LEAST_SHARE * target[-1])[free]
        target[free] = least + cone.minimise(curvature, gradient, target[free] - least, self._cones)
        step = (target - point.theta)[free]
        return target, max(-float(gradient @ step + step @ curvature @ step / 2), 0.0)
