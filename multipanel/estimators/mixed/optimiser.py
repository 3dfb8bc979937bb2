"""Maximises the likelihood by average information, in steps that stay among covariance matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from multipanel.arrays import Floats, Mask
from multipanel.estimators.mixed import cone
from multipanel.estimators.mixed.likelihood import Deviance, Point
from multipanel.estimators.mixed.records import on_boundary
from multipanel.estimators.mixed.variances import root_of
from multipanel.estimators.mixed.working import Working, exact_fit_error

MOST_ITERATIONS = 100
HALVINGS = 20
FEW_LEVELS, WARY_STEPS = 20, 4
# One step may shrink the error's variance to this share, and no further.
LEAST_SHARE = 0.02
# Below this share of the outcome's variance, the equations have no digits left for the error's.
NO_ERROR = 1e-13
# Gains in deviance: from afar; too small to check against rounding; within the probes' noise.
FAR, SLIGHT, NOISY = 4.0, 1e-6, 1e-3
SETTLED = 1e-16
# Secants take over once a step promises this share of what the one before did.
SLOW = 0.1


@dataclass(frozen=True, eq=False)
class Optimum:
    """``information`` is that of the deviance, and ``deviance`` is NaN on the stochastic path."""

    theta: Floats
    deviance: float
    information: Floats
    iterations: int
    converged: bool


def maximise(deviance: Deviance, given: Floats) -> Optimum:
    """Over the entries of θ that are NaN in ``given``.

    Levels of very unequal size can give the likelihood two peaks, of which one is often at zero.
    So after an optimum on the boundary, or with few levels, a second search starts from above.
    """
    working, is_free = deviance.working, np.isnan(given)
    parameters, start = working.parameters, working.rough_variances()
    first = _search_from(deviance, np.where(is_free, start, given), is_free)
    is_few = [working.terms[at].n_levels < FEW_LEVELS for at, _, _ in parameters.entries]
    is_doubtful = is_free & (
        on_boundary(parameters, first.theta) | np.append(is_few, False).astype(bool)
    )
    if not is_doubtful.any() or not first.converged or math.isnan(first.deviance):
        return first
    above = parameters.pack([working.unit * np.eye(term.depth) for term in working.terms], 0.0)
    second = _search_from(
        deviance, first.theta + is_doubtful * above * first.theta[-1], is_free, WARY_STEPS
    )
    return second if second.deviance < first.deviance - SLIGHT else first


def _search_from(deviance: Deviance, start: Floats, is_free: Mask, n_wary: int = 0) -> Optimum:
    """The first ``n_wary`` steps go half of the way, so that they do not leap over a peak."""
    working, point = deviance.working, deviance.at(start)
    if not is_free.any():
        return Optimum(point.theta, point.deviance, point.information, 0, point.solved)
    search, gain = _Search(working, is_free), math.inf
    is_settled = False
    for iteration in range(1, min(working.stopping.maxiter, MOST_ITERATIONS) + 1):
        earlier, (target, gain) = gain, search.step(point)
        if math.isnan(point.deviance):
            is_done = gain < NOISY
        else:
            # The last step is taken unchecked, and leaves about gain² / earlier.
            pace = np.clip(gain / earlier, 1e-4, 1.0) if iteration > 1 else 1.0
            is_done = gain < SLIGHT and (is_settled or gain * pace < 100 * working.stopping.tol**2)
        if is_done:
            value = point.deviance - gain
            return Optimum(target, value, point.information, iteration, point.solved)
        if iteration <= n_wary:
            target = (point.theta + target) / 2
        found = _descend(deviance, point, gain, partial(_between, point.theta, target))
        if found is None:
            # With extreme ratios of variances, rounding hides what little is left to gain.
            is_close = gain < NOISY / 10 and point.solved
            return Optimum(point.theta, point.deviance, point.information, iteration, is_close)
        point = found[0]
        if is_free[-1] and point.theta[-1] < NO_ERROR * working.variance:
            raise exact_fit_error()
        is_settled = iteration > 3 + n_wary and SLOW * earlier < gain < 1
        if is_settled:
            point = _Roots(search, point).follow_secants(deviance, point)
    return Optimum(point.theta, point.deviance, point.information, iteration, False)


def _between(start: Floats, end: Floats, share: float) -> Floats:
    return start + share * (end - start)


def _descend(
    deviance: Deviance, point: Point, gain: float, route: Callable[[float], Floats]
) -> tuple[Point, float] | None:
    """The first point on the route that brings enough of the promised gain, and its share of it."""
    for share in (0.5**k for k in range(HALVINGS)):
        try:
            trial = deviance.at(route(share))
        except np.linalg.LinAlgError:
            continue
        rise = trial.deviance - point.deviance
        if math.isnan(rise):
            rise = float((point.gradient + trial.gradient) @ (trial.theta - point.theta)) / 2
        if rise <= SLIGHT * (gain < SLIGHT) - 0.01 * share * gain:
            return trial, share
    return None


class _Search:
    """Newton steps in θ."""

    def __init__(self, working: Working, is_free: Mask) -> None:
        parameters = working.parameters
        self.cones = [own for own in parameters.cones if is_free[own.start]]
        self.free, self._among_free = np.flatnonzero(is_free), parameters.cones_among(is_free)
        entries, last = parameters.entries, parameters.size - 1
        self._diagonals = np.array(
            [*([entries.index((at, k, k)) for k in pair] for at, *pair in entries), [last, last]]
        )
        levels = [working.terms[at].n_levels for at, _, _ in entries]
        self._levels = np.array([*levels, working.problem.nobs])

    def step(self, point: Point) -> tuple[Floats, float]:
        """The next θ, and the fall in the deviance that it promises."""
        curvature = self.curvature(point)
        target, gain = self._minimise(point, curvature)
        if gain > FAR:
            # From afar, this brings the average information close to the expected one.
            traces, squares = abs(point.traces[self._diagonals]), point.squares[self._diagonals]
            factors = (traces / np.maximum(squares, 1e-4 * traces)).prod(axis=1)[self.free] ** 0.25
            target, _ = self._minimise(point, curvature * np.outer(factors, factors))
            gain = max(FAR, min(gain, -float(point.gradient @ (target - point.theta)) / 2))
        return target, gain

    def curvature(self, point: Point) -> Floats:
        """A sliver of the expected information keeps it definite where all effects come out 0."""
        expected = np.abs(point.traces[self._diagonals].prod(axis=1)) / self._levels
        sliver: Floats = np.diag(1e-6 * expected + 1e-10 * point.information.diagonal())
        return (point.information + sliver)[np.ix_(self.free, self.free)]

    def _minimise(self, point: Point, curvature: Floats) -> tuple[Floats, float]:
        free, target, gradient = self.free, point.theta.copy(), point.gradient[self.free]
        least = np.append(np.zeros(len(target) - 1), LEAST_SHARE * target[-1])[free]
        target[free] = least + cone.minimise(
            curvature, gradient, target[free] - least, self._among_free
        )
        step = (target - point.theta)[free]
        return target, max(-float(gradient @ step + step @ curvature @ step / 2), 0.0)


class _Roots:
    """Quasi-Newton steps in the roots Λ of the covariances ΛΛ', which keep their present ranks.

    With few levels the average information is a poor curvature, and beside a singular covariance
    the deviance is convex only in these coordinates.
    """

    def __init__(self, search: _Search, point: Point) -> None:
        self._search, self._theta = search, point.theta
        roots = [root_of(cone.as_matrix(point.theta[own])) for own in search.cones]
        self._shapes = [root.shape for root in roots]
        self._start = np.concatenate([root.ravel() for root in roots])

    def follow_secants(self, deviance: Deviance, point: Point) -> Point:
        search, place = self._search, self._start
        slope = self._jacobian(place).T @ point.gradient[search.free]
        curvature = self._first_curvature(point)
        for _ in range(MOST_ITERATIONS if len(place) else 0):
            step = -cone.scaled_solve(curvature, slope)
            if (gain := -float(slope @ step) / 2) < (
                NOISY / 10 if math.isnan(point.deviance) else SETTLED
            ):
                break
            found = _descend(deviance, point, gain, partial(self._along, place, step))
            if found is None or found[0].theta[-1] < LEAST_SHARE * self._theta[-1]:
                break
            point, step, before = found[0], found[1] * step, slope
            place = place + step
            slope = self._jacobian(place).T @ point.gradient[search.free]
            change, image = slope - before, curvature @ step
            if change @ step > 1e-3 * (image @ step):
                curvature += np.outer(change, change) / (change @ step)
                curvature -= np.outer(image, image) / (image @ step)
        return point

    def _along(self, place: Floats, step: Floats, share: float) -> Floats:
        theta, roots = self._theta.copy(), self._split(place + share * step)
        theta[self._search.free] = np.concatenate([cone.as_triangle(r @ r.T) for r in roots])
        return theta

    def _split(self, place: Floats) -> list[Floats]:
        parts = np.split(place, np.cumsum([math.prod(shape) for shape in self._shapes]))
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def _jacobian(self, place: Floats) -> Floats:
        blocks = []
        for root in self._split(place):
            halves = np.eye(root.size).reshape(root.size, *root.shape) @ root.T
            blocks.append(cone.as_triangle(halves + halves.mT).T)
        return np.asarray(block_diag(*blocks))

    def _first_curvature(self, point: Point) -> Floats:
        jacobian, bends = self._jacobian(self._start), []
        for own, (_, rank) in zip(self._search.cones, self._shapes, strict=True):
            twice = cone.as_matrix(point.gradient[own])
            root = root_of(twice + np.diag(twice.diagonal()))
            bends.append(np.kron(root @ root.T, np.eye(rank)))
        curvature = jacobian.T @ self._search.curvature(point) @ jacobian + block_diag(*bends)
        # Rotating a root changes nothing, so that curvature alone is singular.
        return np.asarray(curvature + np.diag(1e-4 * curvature.diagonal()))
