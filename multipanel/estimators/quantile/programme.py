"""A sum of check losses as arrays, and the weighted solves by which it is minimised."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import DENSE_AT_ONCE, evaluate, level_sums
from multipanel.errors import IdentificationError
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.kernels import operations

TIGHT = Stopping(tol=1e-10)
# A step needs few digits, since the next one starts from the true gradient.
LOOSE = Stopping(tol=0.05, maxiter=200)
RIDGE = 1e-14


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise the weighted check loss of y - x'b - Da, with a quantile ``tau`` for each row."""

    x: Floats
    y: Floats
    tau: float | Floats
    weights: Floats | None
    terms: tuple[Term, ...]

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))


@dataclass(frozen=True, eq=False)
class Solved:
    """``effects`` has an array for each term, by level and slope. ``bandwidth`` is the loss's."""

    params: Floats
    residuals: Floats
    effects: tuple[Floats, ...]
    iterations: int
    converged: bool
    bandwidth: float | None = None


def check_loss(residuals: Floats, tau: float | Floats) -> Floats:
    return residuals * (tau - (residuals < 0))


class StepAbsorber(Absorber):
    """Solves directly, or else until a share ``tol`` of the right-hand side is left."""

    is_direct = False

    @classmethod
    def of(cls, terms: tuple[Term, ...], weights: Floats | None, is_direct: bool) -> StepAbsorber:
        absorber = cls(terms, weights)
        absorber.is_direct = is_direct or absorber.system.size <= DENSE_AT_ONCE
        return absorber

    def solve_reduced(
        self, rhs: Floats, squares: Floats, stopping: Stopping, start: Floats | None = None
    ) -> tuple[Floats, int, bool]:
        if self.is_direct:
            return self.factor().solve(rhs), 0, True
        # The engine measures against the column, of which a gradient's effects explain nothing.
        size = 1e6 * (self.system.inverse @ rhs**2)
        squares = np.array([squares[0], size, size])
        return super().solve_reduced(rhs, squares, replace(stopping, tol=stopping.tol / 1e3), start)


class Stepper:
    """Solves [X D]'W[X D] d = [X D]'g, on regressors made orthonormal by the least-squares fit.

    ``start`` holds that fit's residuals, and ``shift`` the way from its slopes.
    """

    def __init__(self, programme: Programme, is_direct: bool) -> None:
        self.programme, weights = programme, programme.weights
        columns = np.column_stack([programme.x, programme.y])
        sizes = Magnitudes.of(columns, weights, np.zeros(columns.shape[1] - 1))
        self._absorber: StepAbsorber | None = None
        if programme.terms:
            self._absorber = StepAbsorber.of(programme.terms, weights, is_direct)
            columns = self._absorber.absorb(columns, TIGHT, overwrite=True).residuals
        self.is_direct = self._absorber is None or self._absorber.is_direct
        self._fit = least_squares(columns, weights, sizes.floor)
        if len(self._fit.kept) < programme.x.shape[1]:
            raise IdentificationError("A regressor has no variation left after the other terms.")
        self.start, ssr = operations.combine_columns(columns, self._fit.residual_factors(), weights)
        self.is_perfect = sizes.is_exact_fit(ssr)
        self.whiten = self._fit.whiten
        self.orthonormal = self._left = columns[:, :-1] @ self.whiten
        self.shift = np.zeros(self.orthonormal.shape[1])
        self._weighted: Absorber | None = None

    def weigh(self, weights: Floats) -> None:
        """Prepare for several calls of ``step`` under these weights."""
        if self._absorber is not None:
            self._weighted = self._absorber.reweighted(weights)
            if len(self.shift):
                self._left = self._weighted.absorb(self.orthonormal).residuals
        self._gram = operations.gram(self._left, weights)

    def step(self, scores: Floats) -> tuple[Floats, Floats]:
        """The change in ``shift``, and that in the fit."""
        change = _solve(self._gram, scores @ self._left)
        fit = self._left @ change
        if self._weighted is not None:
            sums = [level_sums(term, scores[:, None], None) for term in self.programme.terms]
            fit -= self._weighted.solve(sums).residuals[:, 0]
        return change, fit

    def single_step(self, weights: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Both at once, for weights that stay clear of zero.

        Conjugate gradients take one pass over all columns, and each call refines the last.
        """
        if self.is_direct:
            self.weigh(weights)
            return self.step(scores)
        assert self._absorber is not None
        target = scores / weights
        columns = np.column_stack([self._left, target])
        columns = (
            self._absorber.reweighted(weights).absorb(columns, LOOSE, overwrite=True).residuals
        )
        self._left, gram = columns[:, :-1], operations.gram(columns, weights)
        change = _solve(gram[:-1, :-1], gram[:-1, -1])
        return change, target + columns @ np.append(change, -1.0)

    def imbalance(self, scores: Floats) -> float:
        """The root mean square of the scores' fit by the model, which is zero at an optimum."""
        weights = self.programme.weights
        self.weigh(np.ones(len(scores)) if weights is None else weights)
        fit = self.step(self.programme.weighted(scores))[1]
        return float(np.sqrt(self.programme.mean(fit**2)))

    def finish(self, residuals: Floats, iterations: int, converged: bool) -> Solved:
        """Read the effects off the fit, and take the residuals afresh from the coefficients."""
        programme = self.programme
        params = self._fit.params + self.whiten @ self.shift
        left, effects = programme.y - programme.x @ params, list[Floats]()
        if self._absorber is not None:
            found = self._absorber.absorb((left - residuals)[:, None], TIGHT)
            converged &= found.converged
            for term, part in zip(programme.terms, found.coefficients, strict=True):
                left -= evaluate(term, part)[:, 0]
                effects.append(part[..., 0])
        return Solved(params, left, tuple(effects), iterations, converged)


def _solve(gram: Floats, rhs: Floats) -> Floats:
    """Where the optimum is a whole face, the matrix tends to a singular one."""
    return np.asarray(np.linalg.solve(gram + RIDGE * np.trace(gram) * np.eye(len(gram)), rhs))
