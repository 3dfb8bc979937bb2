"""Preconditioned conjugate gradients on the reduced system."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.system import ReducedSystem

Operator = Callable[[Floats], Floats]

ROUND = 10


@dataclass(frozen=True, slots=True)
class Stopping:
    """Stop once the normal equations' residual is below ``tol`` times the absorbed column."""

    tol: float = 1e-8
    maxiter: int = 10_000


class ConjugateGradients:
    """The state of one panel's iteration. Each column steps, and stops, on its own.

    ``squares`` are the sums that the sweep for the right-hand side gave. They set the scale, so no
    tolerance is absolute, and a column is held to what is *left* of it, so large effects cost no
    accuracy.
    """

    def __init__(
        self,
        system: ReducedSystem,
        product: Operator,
        rhs: Floats,
        squares: Floats,
        start: Floats | None,
    ) -> None:
        self._system = system
        self._product = product
        self.solution = np.zeros(rhs.shape) if start is None else start
        self._residual = rhs if start is None else rhs - product(start)
        before, after, across = squares
        self._left = across if system.lead.is_penalised else after
        if start is not None:
            self._left = self._left - system.kernels.column_dots(start, rhs + self._residual)
        self._rounding = np.maximum(1e-26 * after, 1e-30 * before)
        self._active = np.ones(rhs.shape[1], bool)
        self.iterations = 0

    def run(
        self, precondition: Operator, tol: float, until: int, patience: float = math.inf
    ) -> bool:
        """Iterate until convergence, which it reports, or until iteration number ``until``.

        It also stops once its recent pace forecasts more than ``patience`` further iterations.
        """
        dots, blend = self._system.kernels.column_dots, self._system.kernels.blend
        ones = np.ones(len(self._active))
        direction = precondition(self._residual)
        size = dots(self._residual, direction)
        earlier = np.full(len(size), np.inf)
        while True:
            target = np.maximum(tol**2 * self._left, self._rounding)
            self._active &= size > target
            if not self._active.any() or self.iterations >= until:
                return not self._active.any()
            if self.iterations % ROUND == 0 and patience < math.inf:
                with np.errstate(divide="ignore", invalid="ignore"):
                    gained, lacking = np.log(earlier / size), np.log(size / target)
                if (self._active & (ROUND * lacking > patience * gained)).any():
                    return False
                earlier = size
            self.iterations += 1
            image = self._product(direction)
            curvature = dots(direction, image)
            self._active &= curvature > 0
            step = np.divide(size, curvature, out=np.zeros(len(size)), where=self._active)
            blend(ones, self.solution, step, direction)
            blend(ones, self._residual, -step, image)
            self._left = self._left - step * size
            preconditioned = precondition(self._residual)
            size, previous = dots(self._residual, preconditioned), size
            # Near rounding level a singular system starts to drift: stop at the first rise.
            self._active &= (size < previous) | (previous > 1e5 * self._rounding)
            carry = np.divide(size, previous, out=np.zeros(len(size)), where=self._active)
            blend(carry, direction, ones, preconditioned)


def diagonal_preconditioner(system: ReducedSystem) -> Operator:
    """Divide by each level's weight. For slopes that is the inverse of the level's block."""

    def apply(residual: Floats) -> Floats:
        result = np.empty(residual.shape)
        system.kernels.scale_rows(system.inverse, residual, result)
        return result

    return apply
