"""Rows that the model can fit perfectly, so that no finite estimate exists.

Some rows are *separated* if a combination c of the regressors and effects moves each of them to its
side, and moves no other row (Correia, Guimarães and Zylkin, 2021). By Stiemke's lemma there is no
such c exactly if some v, orthogonal to all columns, has each row's side as its sign.

The search minimises c²/2 over the rows without a side, and a logarithmic barrier over the others.
The weighted residuals of any Newton step are orthogonal to the columns, so they soon give such a v.
Or else the separated rows double with each step while the others settle, which gives c. Either
answer is a proof, and neither depends on the outcome's size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.effects import Absorber, Stopping
from multipanel.errors import IdentificationError
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.estimators.nonlinear.families import Derivatives, Loss, Sides
from multipanel.estimators.nonlinear.newton import (
    Coefficients,
    IndexProblem,
    Newton,
    Regressors,
    Step,
)
from multipanel.kernels.runtime import row_blocks, run_blocks

MOST_STEPS = 60
MOST_CORRECTIONS = 6
# A step is tried as c once it moves no row the wrong way by more than this share of its reach.
SETTLED = 0.02
# Shares of the largest element of c: what counts as a move, and what as rounding.
MOVED, ROUNDING = 1e-6, 1e-9
EXACTLY = Stopping(tol=1e-12)


@dataclass(frozen=True, eq=False)
class Separation:
    """The ``rows`` that ``direction`` moves. It moves none by more than 1."""

    rows: Mask
    direction: Coefficients


class _Barrier(Loss):
    """The outcome is the row's side. The loss is -log(1 + u) of a move u to that side."""

    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        outward = np.maximum(y * index, 0.0)
        other, slope = index - y * outward, 1 / (1 + outward)
        return Derivatives(other * (other / 2 - y) - np.log1p(outward), y * slope - other, slope**2)


def find_separation(
    problem: IndexProblem, absorber: Absorber | None, sides: Sides
) -> Separation | None:
    """Some of the separated rows, or None if there are none. A row known not to be has side 0."""
    while count := int(np.count_nonzero(sides)):
        found = _search(problem, absorber, sides)
        if isinstance(found, Separation):
            return found
        if np.count_nonzero(found) == count:
            raise _undecided()
        sides = sides * found
    return None


def doubtful_rows(newton: Newton, step: Step, sides: Sides) -> Mask:
    """The rows where a step's residuals, as far as they are solved, do not rule out separation."""
    left = newton.residuals - step.change
    left *= newton.weights
    left *= sides
    return np.logical_and(left <= step.tol * newton.totals.absolute_score, sides)


def least_score(newton: Newton, sides: Sides) -> float:
    """The least score of a row with a side, as a share of all rows' scores."""

    def least(rows: slice) -> float:
        scores = np.abs(newton.weights[rows] * newton.residuals[rows])
        return float((scores + (sides[rows] == 0) * total).min())

    total = newton.totals.absolute_score
    return total and min(run_blocks(least, row_blocks(len(sides)))) / total


def _search(problem: IndexProblem, absorber: Absorber | None, sides: Sides) -> Separation | Mask:
    """A separation, or the rows that are still in doubt."""
    n_rows = len(sides)
    pattern = replace(problem, y=sides.astype(float), weights=None, offset=None)
    newton = Newton(
        pattern, _Barrier(), Regressors.of(problem, absorber), problem.zero(), np.zeros(n_rows)
    )
    tol = min(max(1e-2 / newton.totals.absolute_score, 1e-10), 1e-6)
    for _ in range(MOST_STEPS):
        step = newton.solve(Stopping(tol))
        if step.is_solved and (sides * (step.change - 0.9 * newton.residuals)).max() <= 0:
            return doubtful_rows(newton, step, sides)
        if found := _confirm(problem, sides, step.coefficients, step.change):
            return found
        if not newton.advance(step):
            break
    raise _undecided()


def _undecided() -> IdentificationError:
    return IdentificationError(
        "The model is so close to separation that rounding hides whether its estimates are finite. "
        "Use coarser effects, or leave out regressors that nearly define the outcome."
    )


def _confirm(
    problem: IndexProblem, sides: Sides, direction: Coefficients, change: Floats
) -> Separation | None:
    """Make an exact c of a step that is nearly one, if that can be done."""
    outward = sides * change
    wrong = float(np.where(outward > 0, 0.0, np.abs(change)).max())
    reach = float(outward.max())
    if wrong > SETTLED * reach:
        return None
    free = outward > max(2 * wrong, ROUNDING * reach)
    for _ in range(MOST_CORRECTIONS):
        direction = _confine(problem, direction, free)
        change = problem.combine(direction)
        outward = sides * change
        largest = float(outward.max())
        if largest < 1e-3 * reach or np.abs(change[~free]).max(initial=0) > MOVED * largest:
            return None
        inward = free & (outward < -ROUNDING * largest)
        if not inward.any():
            scaled = problem.zero().plus(direction, 1 / largest)
            return Separation(free & (outward > MOVED * largest), scaled)
        free &= ~inward
    return None


def _confine(problem: IndexProblem, direction: Coefficients, free: Mask) -> Coefficients:
    """The direction less its own fit on the rows that are not ``free``, so that it is 0 there."""
    rows = np.flatnonzero(~free)
    if not len(rows):
        return direction
    columns = problem.columns(rows)
    columns[:, -1] = problem.combine(direction)[rows]
    sizes = Magnitudes.of(columns, None, problem.precision[problem.kept])
    parts = [term.take(rows) for term in problem.terms]
    by_term: tuple[Floats, ...] = ()
    if parts:
        solution = Absorber([term for term, _ in parts]).absorb(columns, EXACTLY, overwrite=True)
        columns, by_term = solution.residuals, solution.coefficients
    fit = least_squares(columns, None, sizes.floor, noise=sizes.noise)
    effects = problem.zero().effects
    for own, (_, levels), found in zip(effects, parts, by_term, strict=True):
        own[levels] = found @ fit.residual_factors()
    return direction.plus(Coefficients(fit.all_params(0.0), effects), -1.0)
