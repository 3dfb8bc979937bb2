"""Solves the score equations by Newton's method, with variances kept at zero or above."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.errors import IdentificationError
from multipanel.estimators.spatial.scores import Equations, Profile
from multipanel.kernels.runtime import tick

STEP = 1e-5
LONGEST_SPATIAL, LONGEST_LOG = 0.35, 2.0
MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Root:
    """``free`` marks the coordinates that are off their boundary."""

    point: Floats
    free: Mask
    iterations: int
    converged: bool
    is_at_edge: bool = False


def _units(equations: Equations) -> Floats:
    """The size of a change that matters, in each coordinate."""
    radii = (equations.lags.radii, equations.errors.radii, np.ones(len(equations.random)))
    return 1 / np.concatenate(radii)


def derivatives(equations: Equations, point: Floats, is_central: bool) -> tuple[Floats, Floats]:
    """Of the scores, the slopes and the log of the error's variance: first the scores' alone."""

    def values(at: Floats) -> Floats:
        profile = equations.at(at)
        return np.concatenate([profile.scores[0], profile.slopes, [np.log(profile.variance)]])

    steps = np.diag(_units(equations) * STEP * (5 if is_central else 1))
    centre = None if is_central else values(point)
    columns = []
    for k, step in enumerate(steps):
        is_boundary = k >= equations.n_spatial and point[k] < step[k]
        lower = point - step * (is_central and not is_boundary)
        gap = values(point + step) - (values(lower) if centre is None else centre)
        columns.append(gap / (point + step - lower)[k])
    found = np.column_stack(columns)
    return found[: len(point)], found[len(point) :]


def _direction(jacobian: Floats, scores: Floats, units: Floats) -> Floats:
    """Newton's step where the curvature is that of a maximum, and else one uphill."""
    curvature = -jacobian * np.outer(units, units)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    if values.min() <= 1e-10 * values.max():
        curvature = (vectors * np.abs(values).clip(1e-8 * np.abs(values).max() + 1e-12)) @ vectors.T
    return np.asarray(units * np.linalg.solve(curvature, units * scores))


def find_root(equations: Equations, start: Floats, tol: float, maxiter: int) -> Root:
    point, units = start, _units(equations)
    is_variance = np.arange(len(point)) >= equations.n_spatial
    longest = units * np.where(is_variance, LONGEST_LOG, LONGEST_SPATIAL)
    scores, jacobian, last, n_short = equations.at(point).scores[0], None, np.inf, 0
    for iteration in range(1, min(maxiter, MOST_STEPS) + 1):
        tick("solving the spatial scores")
        free = ~(is_variance & (point <= 0) & (scores <= 0))
        is_fresh = jacobian is None
        jacobian = derivatives(equations, point, False)[0] if jacobian is None else jacobian
        step, moving = np.zeros(len(point)), free.copy()
        while moving.any():
            step[:] = 0
            step[moving] = _direction(
                jacobian[np.ix_(moving, moving)], scores[moving], units[moving]
            )
            if not (blocked := is_variance & (point <= 0) & (step < 0)).any():
                break
            moving &= ~blocked
        size = float(np.abs(step / units).max())
        if size <= tol / 10 or (is_fresh and last / 2 < size < 100 * tol):
            return Root(_inside(point + step, is_variance), free, iteration, True)
        step /= max(1.0, np.abs(step / longest).max())
        moved, new, is_cut = _advance(equations, point, step, scores, is_variance)
        n_short = n_short + 1 if np.abs((moved - point) / units).max() < 1e-4 and is_cut else 0
        if n_short > 2:
            return Root(moved, free, iteration, False, not equations.contains(point + step))
        change = moved - point
        if is_cut or size > (last if is_fresh else last / 2) or not change.any():
            jacobian = None
        else:
            weighted = change / units**2
            jacobian = jacobian + np.outer(new - scores - jacobian @ change, weighted) / (
                weighted @ change
            )
        point, scores, last = moved, new, size
    return Root(point, free, iteration, False)


def _inside(point: Floats, is_variance: Mask) -> Floats:
    return np.where(is_variance, point.clip(min=0), point)


def _advance(
    equations: Equations, point: Floats, step: Floats, scores: Floats, is_variance: Mask
) -> tuple[Floats, Floats, bool]:
    """Halve the step until it stays inside and does not overshoot. Also says if that was needed."""
    for halvings in range(20):
        moved = _inside(point + step / 2**halvings, is_variance)
        if equations.contains(moved):
            new = equations.at(moved).scores[0]
            if new @ (moved - point) >= -0.8 * abs(scores @ (moved - point)):
                return moved, new, halvings > 0
    return point, scores, True


def observed_covariance(equations: Equations, root: Root, profile: Profile) -> tuple[Floats, float]:
    """Of the slopes, the point and the log of the error's variance, from the scores' Jacobian.

    The second value is the largest ratio of the probes' simulation error to a standard error.
    """
    jacobian, moves = derivatives(equations, root.point, True)
    free, count = np.ix_(root.free, root.free), len(profile.slopes)
    inverse = np.zeros(jacobian.shape)
    inverse[free] = invert(-(jacobian + jacobian.T)[free] / 2, root.converged)
    noise = (inverse * profile.scores[1]) @ inverse
    spread = np.vstack([moves[:count], np.eye(len(inverse)), moves[count:]])
    covariance = spread @ (inverse + noise) @ spread.T
    covariance[:count, :count] += profile.variance * profile.root @ profile.root.T
    covariance[-1, -1] += 2 / equations.df
    shares = noise.diagonal()[root.free] / inverse.diagonal()[root.free]
    return covariance, float(np.sqrt(shares.max(initial=0.0)))


def invert(information: Floats, is_strict: bool = True) -> Floats:
    """Without ``is_strict``, as for a fit that did not converge, any curvature is made positive."""
    scales = np.sqrt(np.abs(information.diagonal()).clip(min=1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    if is_strict and values.min(initial=1.0) < 1e-7:
        raise IdentificationError(
            "The data cannot tell the spatial coefficients apart from each other or from the "
            "variances, as when two terms have the same weights or no regressor matters. Remove a "
            "spatial term."
        )
    return np.asarray(
        (vectors / np.abs(values).clip(min=1e-7)) @ vectors.T / np.outer(scales, scales)
    )
