"""The normal likelihood of a mixed model, its slope and its average information.

With P = Ω⁻¹ - Ω⁻¹X(X'Ω⁻¹X)⁻¹X'Ω⁻¹, the deviance has the slope tr(PHₐ) - y'PHₐPy, and about the
curvature y'PHₐPHᵦPy (Gilmour, Thompson and Cullis, 1995). Under ML, the trace has Ω⁻¹ for P.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.absorber import level_sums
from multipanel.estimators.mixed.traces import Path
from multipanel.estimators.mixed.working import (
    RidgeSolver,
    Working,
    level_squares,
)
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick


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
            taken = [level_sums(term, fit.columns, weights) for term in working.terms]
            if traced.probes is not None:
                # With the same probes, what the regressors leave of a trace stays positive.
                taken = [
                    np.tensordot(r, own, (0, 0))
                    for r, own in zip(traced.probes, taken, strict=True)
                ]
            blocks = [trace - level_squares(own) for trace, own in zip(blocks, taken, strict=True)]
        traces = parameters.inner(blocks, 0.0) / variance
        traces[-1] = (count - traces @ theta) / variance
        directions, sums = working.directions(fit.errors)
        _, ssr = operations.combine_columns(fit.errors[:, None], np.ones(1), weights)
        residuals, ridge = traced.absorb(directions)
        overlap = working.cross(fit.columns, directions)
        residuals, ridge = residuals - fit.columns @ overlap, ridge - fit.ridge @ overlap
        information = operations.gram(residuals, weights) + ridge.T @ ridge
        tick("maximising the likelihood")
        return Point(
            theta,
            deviance + count * math.log(2 * math.pi * variance) + fit.ssr / variance,
            traces,
            parameters.inner([level_squares(part) for part in sums], ssr) / variance**2,
            information / variance**3,
            solver.converged,
        )
