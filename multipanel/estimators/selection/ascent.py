"""Newton's method on the joint likelihood, with both equations' effects profiled out.

The effects of the two equations are coupled. Conjugate gradients solve for them together, and
each of their steps is one pass of the engine for each equation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Stopping
from multipanel.estimators.selection.joint import Curvature, JointLikelihood
from multipanel.kernels.runtime import tick

LOOSEST = 1e-3
MOST_HALVINGS, MOST_PASSES = 30, 200
# No step moves log sigma or the copula's free parameter further than this.
LONGEST_STEP = 0.5
PERFECT_TAU = 0.99


@dataclass(frozen=True, eq=False)
class Summit:
    """``directions`` move one coefficient each, with the effects kept at their best.

    ``hessian`` is minus the second derivative along them, and ``moves`` the way from the start.
    """

    point: Floats
    moves: Floats
    value: float
    curvature: Curvature
    directions: Floats
    hessian: Floats
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Ascent:
    """``absorbers`` are those of the selection and the outcome equation."""

    likelihood: JointLikelihood
    absorbers: tuple[Absorber | None, Absorber | None]
    stopping: Stopping

    def run(self, point: Floats, directions: Floats) -> Summit:
        likelihood, tol = self.likelihood, self.stopping.tol
        value, moves = likelihood.value(point), np.zeros(directions.shape[1])
        total = likelihood.binary_weights.sum() + likelihood.outcome_weights.sum()
        inner, count, is_last = LOOSEST, 0, False
        while True:
            tick("maximising the likelihood")
            curvature, directions, step, is_exact = self._profile(point, directions, inner)
            hessian = directions.T @ (curvature.information @ directions)
            move, is_concave = _newton_move(hessian, directions.T @ curvature.gradient)
            step += directions @ move
            size = math.sqrt(abs(step @ curvature.gradient) / total)
            is_settled = size <= tol and inner <= tol
            converged = is_settled and is_exact and is_concave
            is_perfect = abs(likelihood.dependence.kendall_tau(point[-1])) > PERFECT_TAU
            # One more step after that gives the Hessian the same digits as the estimates.
            is_done = is_settled and (is_last or size <= tol / 100)
            length = 0.0
            if not (is_done or is_perfect or count >= self.stopping.maxiter):
                length, value = self._search(point, step, value, total)
            if not length:
                found = point, moves, value, curvature, directions, hessian
                return Summit(*found, count, converged)
            point, moves, count = point + length * step, moves + length * move, count + 1
            inner, is_last = max(min(inner, 0.1 * size**2), tol / 100), is_settled

    def _search(
        self, point: Floats, step: Floats, value: float, total: float
    ) -> tuple[float, float]:
        """The longest part of the step that does not lower the likelihood, and its value there."""
        longest = LONGEST_STEP / max(LONGEST_STEP, *np.abs(step[-2:]))
        for length in longest * 0.5 ** np.arange(MOST_HALVINGS):
            found = self.likelihood.value(point + length * step)
            if found >= value - 1e-13 * (abs(value) + total):
                return length, found
        return 0.0, value

    def _profile(
        self, point: Floats, directions: Floats, tol: float
    ) -> tuple[Curvature, Floats, Floats, bool]:
        """The profiled directions, the effects' own step, and whether both are Newton's."""
        for is_convex in (False, True):
            curvature = self.likelihood.curvature(point, is_convex)
            sides = np.column_stack([curvature.information @ directions, curvature.gradient])
            solution, is_solved = self._solve(point, curvature, sides, tol)
            if is_solved:
                break
        is_exact = is_solved and not is_convex
        return curvature, directions - solution[:, :-1], solution[:, -1].copy(), is_exact

    def _solve(
        self, point: Floats, curvature: Curvature, sides: Floats, tol: float
    ) -> tuple[Floats, bool]:
        """D(D'HD)⁻D' times each column. False where H is not positive definite on the effects."""
        solution, weights = np.zeros(sides.shape), self._weights(point, curvature)
        n_binary, inner = len(self.likelihood.selected), Stopping(tol / 10)
        blocks = slice(0, n_binary), slice(n_binary, -2)
        engines = {
            (block.start, block.stop): absorber.reweighted(weights[block])
            for block, absorber in zip(blocks, self.absorbers, strict=True)
            if absorber is not None
        }
        left, search = sides / weights[:, None], np.zeros(sides.shape)
        before = np.full(sides.shape[1], np.inf)
        goal = tol**2 * np.einsum("r,rc,rc->c", weights, left, left)
        for _ in range(MOST_PASSES):
            # Only the part that the effects can fit is carried on, which keeps its digits.
            fitted = np.zeros(sides.shape)
            for ends, engine in engines.items():
                found = engine.absorb(left[slice(*ends)], inner)
                fitted[slice(*ends)] = left[slice(*ends)] - found.residuals
                if not found.converged:
                    return solution, False
            size = np.einsum("r,rc,rc->c", weights, fitted, fitted)
            if not (is_open := size > goal).any():
                return solution, True
            search, before = fitted + search * (size / before), np.where(is_open, size, np.inf)
            product = curvature.information @ search
            bend = np.einsum("rc,rc->c", search, product)
            if not (bend[is_open] > 0).all():
                break
            length = is_open * size / np.where(is_open, bend, 1.0)
            solution += search * length
            left = fitted - product * length / weights[:, None]
        return solution, False

    def _weights(self, point: Floats, curvature: Curvature) -> Floats:
        """The curvature in each index, kept above a part of what it is under independence."""
        own = self.likelihood
        binary = own.dependence.family.information(point[: len(own.selected)]) + 1e-8
        parts = [own.binary_weights * binary, own.outcome_weights * np.exp(-2 * point[-2])]
        least = np.concatenate([*parts, np.full(2, own.outcome_weights.sum())]) / 10
        return np.asarray(np.maximum(curvature.information.diagonal(), least))


def _newton_move(hessian: Floats, gradient: Floats) -> tuple[Floats, bool]:
    """Uphill even where the likelihood is not concave, which the flag tells."""
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    move = vectors @ (vectors.T @ (scale * gradient) / np.maximum(np.abs(values), 1e-10))
    return scale * move, bool(values.min() > 1e-10)
