"""Newton steps for a loss of a linear index η = Xb + Da + offset, each one pass of the engine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from multipanel import kernels
from multipanel.arrays import Floats, Ints
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import evaluate
from multipanel.estimators.least_squares import LeastSquares, least_squares
from multipanel.estimators.nonlinear.families import Family, Loss
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

# A row far from its outcome gets the curvature that keeps its working residual below this.
LONGEST_RESIDUAL = 1e6
LEAST_WEIGHT = 1e-250
MOST_HALVINGS = 40
LOSS_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Of the regressors, and of each term by level and slope."""

    params: Floats
    effects: tuple[Floats, ...]

    def plus(self, other: Coefficients, times: float = 1.0) -> Coefficients:
        pairs = zip(self.effects, other.effects, strict=True)
        return Coefficients(
            self.params + times * other.params, tuple(a + times * b for a, b in pairs)
        )


@dataclass(frozen=True, eq=False)
class IndexProblem:
    """The regressors are the columns ``kept`` of ``values``, and are not collinear."""

    y: Floats
    values: Floats
    kept: list[int]
    precision: Floats
    terms: tuple[Term, ...]
    weights: Floats | None = None
    offset: Floats | None = None

    def combine(self, coefficients: Coefficients) -> Floats:
        """Xb + Da."""
        factors = np.zeros(self.values.shape[1])
        factors[self.kept] = coefficients.params
        total = operations.combine_columns(self.values, factors)[0]
        for term, effects in zip(self.terms, coefficients.effects, strict=True):
            total += evaluate(term, effects[..., None])[:, 0]
        return total

    def zero(self) -> Coefficients:
        effects = tuple(np.zeros((term.n_levels, term.depth)) for term in self.terms)
        return Coefficients(np.zeros(len(self.kept)), effects)

    def columns(self, rows: Ints | None = None) -> Floats:
        """A copy of the regressors, with one more column to work in."""
        values = (
            self.values
            if rows is None
            else operations.take_rows(self.values, rows.astype(np.int32))
        )
        if len(self.kept) + 1 == values.shape[1]:
            return values.copy() if rows is None else values
        return values.take([*self.kept, -1], axis=1)


@dataclass(eq=False)
class Regressors:
    """X = X̃ + DΓ. ``columns`` holds X̃ and then a column to work in, and ``effects`` is Γ.

    Each pass of the engine starts from what the last one left, and overwrites it.
    """

    columns: Floats
    effects: list[Floats]
    absorber: Absorber | None

    @classmethod
    def of(cls, problem: IndexProblem, absorber: Absorber | None) -> Regressors:
        effects = [np.zeros((t.n_levels, t.depth, len(problem.kept))) for t in problem.terms]
        return cls(problem.columns(), effects, absorber)

    def regress(
        self, weights: Floats | None, stopping: Stopping
    ) -> tuple[LeastSquares, Coefficients, bool]:
        """The fit of the last column, its coefficients, and whether the engine converged."""
        own: list[Floats] = []
        converged = True
        if self.absorber is not None:
            self.absorber = self.absorber.reweighted(weights)
            solution = self.absorber.absorb(self.columns, stopping, overwrite=True)
            self.columns, converged = solution.residuals, solution.converged
            for total, part in zip(self.effects, solution.coefficients, strict=True):
                total += part[..., :-1]
                own.append(part[..., -1])
        fit = least_squares(self.columns, weights, np.zeros(self.columns.shape[1] - 1))
        params = fit.all_params(0.0)
        effects = (
            a - np.einsum("lkc,c->lk", b, params) for a, b in zip(own, self.effects, strict=True)
        )
        return fit, Coefficients(params, tuple(effects)), converged


@dataclass(frozen=True, slots=True)
class Totals:
    """Weighted sums over rows. The working residual is the score over the curvature."""

    loss: float
    absolute_loss: float
    absolute_score: float
    curvature: float
    squared_residuals: float
    n_capped: float

    @property
    def spread(self) -> float:
        """The working residuals' length, measured so that a few wild ones do not decide it."""
        return self.absolute_score / math.sqrt(self.curvature)


@dataclass(frozen=True, eq=False)
class Step:
    """``change`` is that of the index, and ``size`` its length beside the working residuals'.

    The engine was held to ``tol``, and ``is_solved`` says whether it got there.
    """

    coefficients: Coefficients
    change: Floats
    size: float
    fit: LeastSquares
    tol: float
    is_solved: bool


class Newton:
    """A point, with each row's ``weights`` and working ``residuals`` there."""

    def __init__(
        self,
        problem: IndexProblem,
        loss: Loss,
        regressors: Regressors,
        coefficients: Coefficients,
        index: Floats,
    ) -> None:
        self.problem, self.loss, self.regressors = problem, loss, regressors
        self.coefficients, self.index = coefficients, index
        self.unit = loss.index_unit(index)
        self.weights, self.residuals = np.empty(len(index)), np.empty(len(index))
        self.totals = self._evaluate()

    @property
    def is_admissible(self) -> bool:
        return math.isfinite(self.totals.absolute_loss + self.totals.squared_residuals)

    @property
    def admissible_loss(self) -> float:
        return self.totals.loss if self.is_admissible else math.inf

    def use(self, loss: Loss) -> None:
        """Go on from this point with another loss."""
        if loss != self.loss:
            self.loss = loss
            self.totals = self._evaluate()

    def weigh_by_information(self, family: Family) -> None:
        """Take the expected curvature as the weights, as the covariance does."""
        self.totals = self._evaluate(expected=family)

    def solve(self, stopping: Stopping) -> Step:
        """The Newton step, to a tolerance relative to the spread of the working residuals."""
        totals, tol = self.totals, stopping.tol
        if totals.squared_residuals > 0:
            share = totals.spread / math.sqrt(totals.squared_residuals)
            stopping = replace(stopping, tol=tol * max(share, 1e-4))
        fit, coefficients, is_solved = self.regressors.regress(self.weights, stopping)
        change = operations.combine_columns(self.regressors.columns, -fit.residual_factors())[0]

        def finish(rows: slice) -> float:
            change[rows] += self.residuals[rows]
            return float(np.einsum("i,i,i->", change[rows], change[rows], self.weights[rows]))

        length = math.sqrt(operations.add_over_blocks(finish, len(change)))
        return Step(coefficients, change, length and length / totals.spread, fit, tol, is_solved)

    def advance(self, step: Step, longest: float = 1.0) -> float:
        """Take the step, halved until the loss does not rise. Returns the share taken."""
        highest = self.totals.loss + LOSS_ROUNDING * self.totals.absolute_loss
        for length in longest * 0.5 ** np.arange(MOST_HALVINGS):
            self.totals = self._evaluate(step.change, length)
            if self.admissible_loss <= highest:
                self.index += step.change if length == 1 else length * step.change
                self.coefficients = self.coefficients.plus(step.coefficients, length)
                return float(length)
        self.totals = self._evaluate()
        return 0.0

    def jump(self, coefficients: Coefficients, index: Floats) -> None:
        """Go to another point."""
        self.coefficients, self.index = coefficients, index
        self.totals = self._evaluate()

    def _evaluate(
        self, change: Floats | None = None, length: float = 1.0, expected: Family | None = None
    ) -> Totals:
        prior, backend = self.problem.weights, kernels.for_rows(len(self.index))
        longest = self.unit * LONGEST_RESIDUAL ** (1 if expected is None else 2)

        def evaluate_block(rows: slice) -> Floats:
            index = self.index[rows] if change is None else self.index[rows] + length * change[rows]
            loss, score, curvature = self.loss.derivatives(self.problem.y[rows], index)
            sums: Floats = backend.working_rows(
                (loss, score, curvature if expected is None else expected.information(index)),
                None if prior is None else prior[rows],
                (LEAST_WEIGHT, longest),
                *(self.weights[rows], self.residuals[rows], self.regressors.columns[rows]),
            )
            return sums

        tick("maximising the likelihood")
        return Totals(*operations.add_over_blocks(evaluate_block, len(self.index)).tolist())
