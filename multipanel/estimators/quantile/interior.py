"""The exact fit: Mehrotra's interior-point method on the dual (Portnoy and Koenker, 1997)."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping
from multipanel.estimators.quantile.programme import Programme, Solved, Stepper
from multipanel.kernels.runtime import tick

MOST_STEPS = 500
TO_BOUNDARY = 0.9995
# Keeps rounding from moving the fit along a face of equally good solutions.
LEAST_WEIGHT = 1e-5
MOST_IMBALANCE = 1e-6


def minimise_exactly(programme: Programme, stopping: Stopping) -> Solved:
    """The dual variables a and s = 1 - a pair with the parts of the residual, plus - minus.

    A row's weight acts as so many copies of it.
    """
    stepper, mean = Stepper(programme, is_direct=True), programme.mean
    residuals = stepper.start.copy()
    if stepper.is_perfect:
        return stepper.finish(residuals, 0, True)
    scale = mean(np.abs(residuals))
    s = np.zeros(len(residuals)) + programme.tau
    a = 1 - s
    # Weights and losses shrink with the tail.
    tail = 4 * float(np.min(a * s))
    plus = np.maximum(residuals, 0) + 0.1 * scale
    minus = plus - residuals
    steps, is_closed = 0, False
    while steps < min(stopping.maxiter, MOST_STEPS):
        gap = mean(a * minus + s * plus)
        # Outliers would swamp the objective, and with it a gap relative to that.
        typical = mean(np.sqrt(np.abs(residuals))) ** 2
        if is_closed := gap <= tail * max(1e-4 * stopping.tol * typical, 1e-18 * scale):
            break
        tick("fitting a quantile")
        steps += 1
        by_a, by_s, owed = minus / a, plus / s, programme.tau - s
        weights = 1 / (by_a + by_s)
        stepper.weigh(programme.weighted(weights + LEAST_WEIGHT * tail / scale))

        fit = stepper.step(programme.weighted(weights * residuals + owed))[1]
        da = weights * (residuals - fit)
        d_minus, d_plus = -minus - by_a * da, by_s * da - plus
        dual, primal = _reach((a, da), (s, -da)), _reach((minus, d_minus), (plus, d_plus))
        predicted = mean(
            (a + dual * da) * (minus + primal * d_minus)
            + (s - dual * da) * (plus + primal * d_plus)
        )
        centre = (predicted / gap) ** 3 * gap / 2

        aim_minus, aim_plus = (centre - da * d_minus) / a, (centre + da * d_plus) / s
        target = residuals + aim_minus - aim_plus
        change, fit = stepper.step(programme.weighted(weights * target + owed))
        da = weights * (target - fit)
        d_minus, d_plus = aim_minus - minus - by_a * da, aim_plus - plus + by_s * da
        dual, primal = _reach((a, da), (s, -da)), _reach((minus, d_minus), (plus, d_plus))
        a += dual * da
        s -= dual * da
        minus += primal * d_minus
        plus += primal * d_plus
        residuals -= primal * fit
        stepper.shift += primal * change
    # The gap bounds the loss only at a dual point that is feasible.
    converged = is_closed and stepper.imbalance(programme.tau - s) <= MOST_IMBALANCE * tail
    return stepper.finish(residuals, steps, converged)


def _reach(*pairs: tuple[Floats, Floats]) -> float:
    """The longest step, up to a whole one, after which all values are still positive."""
    fastest = -min(float((change / values).min()) for values, change in pairs)
    return TO_BOUNDARY / max(fastest, TO_BOUNDARY)
