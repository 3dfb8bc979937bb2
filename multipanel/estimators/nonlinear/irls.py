"""The one loop that maximises a likelihood: iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping, Term
from multipanel.estimators.least_squares import LeastSquares
from multipanel.estimators.nonlinear.exponential import POISSON, LogLink
from multipanel.estimators.nonlinear.families import Family, Sides
from multipanel.estimators.nonlinear.newton import Newton, Step
from multipanel.estimators.nonlinear.separation import (
    Separation,
    doubtful_rows,
    find_separation,
    least_score,
)
from multipanel.kernels.runtime import row_blocks, run_blocks

ENGINE_ITERATIONS = 10_000
LOOSEST, TIGHTEST = 1e-2, 1e-12
PILOT_TOL = 1e-2
# Most fits have settled by now, and separated rows have not yet lost their weight.
STEPS_BEFORE_SEARCH = 8
# Rows of little weight hardly show in a step's size, so they get some steps to settle as well.
LARGEST_CHANGE, MOST_EXTRA_STEPS = 1e-5, 25
ROUNDING = 1e-12
FLOOR, FLOOR_STEPS = 1e-6, 10
# How far a row's index may move in a step. It doubles while steps of that length succeed.
LONGEST_MOVE = 6.0
# A fit that takes so little of so many steps in a row is stuck at the edge of what can be computed.
CREEP, MOST_CREEPING_STEPS = 1e-3, 15


@dataclass(frozen=True, eq=False)
class Maximum:
    """``fit`` is the last least squares, under the expected information."""

    family: Family
    fit: LeastSquares
    iterations: int
    converged: bool


class Climb:
    """One maximisation. ``sides`` are those of the rows that may still be separated."""

    def __init__(self, newton: Newton, sides: Sides, stopping: Stopping) -> None:
        self.newton, self.sides, self.stopping = newton, sides, stopping
        self._reach, self.iterations = LONGEST_MOVE, 0
        assert isinstance(newton.loss, Family)
        self._all_sides = newton.loss.sides(newton.problem.y)

    def run(self, family: Family, is_warm: bool) -> Maximum | Separation:
        """The maximum, or some separated rows if there is none."""
        newton = self.newton
        if not is_warm and family == POISSON:
            _balance(newton)
        elif not is_warm and isinstance(family, LogLink) and (separation := self._pilot(family)):
            return separation
        found = self._iterate(family, self.stopping.tol)
        if isinstance(found, Separation):
            return found
        step, converged = found
        if converged and self.sides.any():
            self.sides = self.sides * doubtful_rows(newton, step, self.sides)
        if separation := self._search():
            return separation
        assert isinstance(newton.loss, Family)
        family, fit = newton.loss, step.fit
        is_exact = converged and family.is_canonical and not newton.totals.n_capped
        if converged:
            newton.advance(step)
        if not is_exact or step.size > 1e-8:
            newton.weigh_by_information(family)
            fit, _, is_solved = newton.regressors.regress(newton.weights, self._engine(1e-8))
            converged &= is_solved
        return Maximum(family, fit, self.iterations, converged)

    def _pilot(self, family: Family) -> Separation | None:
        """Move to a rough Poisson fit, unless the family likes the present point better."""
        newton, problem = self.newton, self.newton.problem
        before, loss = (newton.coefficients, newton.index.copy()), newton.admissible_loss
        newton.problem = replace(problem, y=problem.y.clip(0))
        newton.use(POISSON)
        if newton.is_admissible:
            _balance(newton)
            if isinstance(found := self._iterate(POISSON, PILOT_TOL), Separation):
                return found
        newton.problem = problem
        newton.use(family)
        if newton.admissible_loss > loss:
            newton.jump(*before)
        return None

    def _iterate(self, family: Family, tol: float) -> tuple[Step, bool] | Separation:
        """The last step, not taken if it has converged, and whether it has."""
        newton, problem = self.newton, self.newton.problem
        inner, extra, creeping = LOOSEST, 0, 0
        sizes: list[float] = []
        while True:
            family = family.refined(problem.y, newton.index, problem.weights)
            newton.use(family)
            step = newton.solve(self._engine(inner if inner > tol else self._proving(tol)))
            self.iterations += 1
            is_small = step.size <= tol or _largest(step.change) <= ROUNDING * newton.unit
            if is_small and inner <= tol:
                extra += 1
                if extra > MOST_EXTRA_STEPS or self._has_settled(step):
                    return step, step.is_solved
            sizes.append(step.size)
            if inner <= tol and _is_at_floor(sizes):
                return step, step.is_solved
            is_late = self.iterations >= STEPS_BEFORE_SEARCH
            if is_late and self._drifts(step) and (separation := self._search()):
                return separation
            if self.iterations >= self.stopping.maxiter:
                return step, False
            taken = self._advance(step)
            creeping = creeping + 1 if taken < CREEP else 0
            if not taken or creeping > MOST_CREEPING_STEPS:
                return step, False
            # The next step is about the square of this one, and is solved to a part of that.
            inner = 0.0 if is_small else min(inner, 0.05 * step.size**2)

    def _engine(self, tol: float) -> Stopping:
        return Stopping(tol, max(self.stopping.maxiter, ENGINE_ITERATIONS))

    def _proving(self, tol: float) -> float:
        """Tighter than ``tol``, if a few more digits let the step itself rule out separation."""
        needed = least_score(self.newton, self.sides) / 2
        return min(tol, needed) if needed > max(TIGHTEST, 1e-4 * tol) else tol

    def _advance(self, step: Step) -> float:
        """Within a trust region, since a row of little weight could overshoot and return slowly."""
        longest, reach = 1.0, self._reach * self.newton.unit
        if _largest(step.change) > reach:
            is_outward = self._all_sides * step.change > 0
            longest = reach / max(_largest(step.change * ~is_outward), reach)
        taken = self.newton.advance(step, longest)
        self._reach = 2 * self._reach if taken == longest < 1 else LONGEST_MOVE
        return taken

    def _has_settled(self, step: Step) -> bool:
        return _largest(step.change * (self._all_sides == 0)) <= LARGEST_CHANGE * self.newton.unit

    def _drifts(self, step: Step) -> bool:
        """Whether some row takes most of its working residual in one step, as separated rows do."""
        return bool((self.sides * (2 * step.change - self.newton.residuals)).max() > 0)

    def _search(self) -> Separation | None:
        newton = self.newton
        found = find_separation(newton.problem, newton.regressors.absorber, self.sides)
        if found is None:
            self.sides = np.zeros_like(self.sides)
        return found


def _is_at_floor(sizes: list[float]) -> bool:
    """Whether the steps are tiny and have stopped shrinking, because rounding decides them."""
    recent = sizes[-FLOOR_STEPS:]
    return len(recent) == FLOOR_STEPS and max(recent) <= FLOOR and recent[-1] > 0.9 * recent[0]


def _largest(values: Floats) -> float:
    return float(max(values.max(), -values.min()))


def _balance(newton: Newton) -> None:
    """Scale each level's Poisson means to its outcomes' sum, which Newton's steps do slowly."""
    problem, moves = newton.problem, newton.problem.zero()
    observed = problem.y if problem.weights is None else problem.y * problem.weights
    means, index = newton.weights, newton.index

    def scale(term: Term, shifts: Floats, rows: slice) -> None:
        own = shifts.take(term.codes[rows])
        index[rows] += own
        means[rows] *= np.exp(own, out=own)

    for at in [] if newton.regressors.absorber is None else newton.regressors.absorber.order[::-1]:
        term = problem.terms[at]
        if term.has_intercept:
            ratios = term.level_weights(observed) / term.level_weights(means)
            moves.effects[at][:, 0] = shifts = np.log(np.where(ratios > 0, ratios, 1.0))
            run_blocks(partial(scale, term, shifts), row_blocks(len(means)))
    newton.jump(newton.coefficients.plus(moves), index)
