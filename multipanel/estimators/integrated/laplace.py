"""The Laplace approximation, for any crossed or nested random effects and slopes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects.absorber import level_sums
from multipanel.effects.elimination import CrossProducts, plan_elimination
from multipanel.errors import LimitError, Note
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.integrated.fitting import ANY_TERMS, IntegralOptions, fit_integrated
from multipanel.estimators.integrated.marginal import Integral, Marginal, Maximum
from multipanel.estimators.integrated.modes import (
    MOST_STEPS,
    NUDGE,
    Density,
    Mode,
    Ridge,
    Unsettled,
)
from multipanel.estimators.mixed.traces import factor_at
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.registry import register

MOST_WORK = 1e12
# With less information than this on a typical level's effect, its posterior is far from normal.
FEW_ROWS = 10
# So is that of a level with a constant outcome. Past this share of such levels, it shows.
CONSTANT_LEVELS = 0.4


@register(
    "laplace",
    "Mixed model of another family (Laplace)",
    needs={Feature.FAMILY, Feature.RANDOM_EFFECTS},
    accepts=ANY_TERMS,
    priority=2,
    options=IntegralOptions,
)
def fit_laplace(sample: Sample, options: IntegralOptions) -> Estimate:
    """Minimise -2 log f(y | û) + û'û + log |I + Λ'Z'WZΛ|, with W the expected information."""
    return fit_integrated(sample, options, Laplace)


class Laplace:
    description = "Laplace approximation"

    def __init__(self, working: Working) -> None:
        plan = plan_elimination(working.terms)
        if plan.work > MOST_WORK:
            raise LimitError(
                f"The Laplace approximation needs a dense factor of {plan.remainder:,} crossed "
                "random effects in every step, which is out of reach. Make some of them fe()."
            )
        self._products = CrossProducts(working.terms, None, None, plan)
        self._has_fixed = bool(working.fixed)

    def integrate(self, density: Density, ridge: Ridge, mode: Mode) -> Integral:
        """The determinant moves with the index through W, and the mode moves the index."""
        index, modes = mode.index, mode.effects[: len(ridge.random)]
        products = self._products.reweighted(density.information(index))
        factor, traces = factor_at(products, [root @ root for root in ridge.roots], 1.0)
        leverage, scores = factor.leverage(), density.derivatives(index)[1]
        # Fixed effects are solved on the rounded scores, and would chase the difference.
        if density.has_huge_counts and not self._has_fixed:
            scores = _balanced(density, ridge, mode, scores)
        rise = (density.information(index + NUDGE) - density.information(index - NUDGE)) / (
            2 * NUDGE
        )
        adjoint, pull = _adjoint(density, ridge, index, leverage * rise)
        by_root = []
        for term, root, trace, u, v in zip(
            ridge.random, ridge.roots, traces, modes, adjoint, strict=True
        ):
            sums = level_sums(term, np.column_stack([pull - 2 * scores, scores]), None)
            by_root.append(sums[..., 0].T @ u + sums[..., 1].T @ v + 2 * trace @ root)
        by_shape = 0.0
        if density.shape is not None:
            shift = ridge.combine(adjoint)
            high, low = (
                leverage * d.information(index)
                + shift * d.derivatives(index)[1]
                - 2 * d.logs(index)
                for d in density.nudged()
            )
            by_shape = float(np.sum(high - low)) / (2 * NUDGE)
        deviance = sum(np.vdot(u, u) for u in modes) - 2 * density.logs(index).sum()
        return Integral(
            float(deviance) + factor.log_determinant, scores - pull / 2, by_root, by_shape
        )

    def doubts(self, marginal: Marginal, maximum: Maximum) -> Iterator[Note]:
        point = maximum.point
        family, sides = point.density.family, point.density.family.sides(point.density.y)
        rows = np.sum(np.broadcast_to(point.density.prior, len(point.mode.index)))
        for block, root in zip(marginal.working.parameters.blocks, point.ridge.roots, strict=True):
            term, spread = block.term, np.abs(root).max()
            constant = np.mean(np.abs(term.level_weights(sides.astype(float))) == term.counts)
            if family.is_binomial and rows < FEW_ROWS * term.size and spread > 0.1:
                cause = f"only {rows / term.size:.1f} binary outcomes for each coefficient"
            elif constant > CONSTANT_LEVELS and spread > 0.5:
                kind = "a constant outcome" if family.is_binomial else "only zeros"
                cause = f"{kind} in {constant:.0%} of its levels"
            else:
                continue
            yield Note(
                f"{block.effect} has {cause}, so the Laplace approximation is rough and biases the "
                "variances and the intercept. With a single re() term, method='quadrature' is "
                "accurate."
            )


def _balanced(density: Density, ridge: Ridge, mode: Mode, scores: Floats) -> Floats:
    """The scores after one more Newton step, which is too small to show in the index."""
    curvature = density.derivatives(mode.index)[2]
    slopes = [total - u for total, u in zip(ridge.sums(scores), mode.effects, strict=False)]
    return scores - curvature * ridge.combine(ridge.solve(ridge.absorber(curvature), slopes))


def _adjoint(
    density: Density, ridge: Ridge, index: Floats, rise: Floats
) -> tuple[list[Floats], Floats]:
    """v = (I + Λ'Z'OZΛ)⁻¹Λ'Z'g and g - OZΛv, for the determinant's ``rise`` g with the index.

    The observed curvature O can be negative in a row, so a positive one refines v step by step.
    """
    positive = density.derivatives(index)[2]
    high, low = (density.derivatives(index + nudge)[1] for nudge in (NUDGE, -NUDGE))
    observed = (low - high) / (2 * NUDGE)
    if is_exact := np.allclose(observed, positive, 1e-5, 1e-9 * positive.mean()):
        observed = positive
    absorber, pull = ridge.absorber(positive), rise
    adjoint = [np.zeros((term.n_levels, term.depth)) for term in ridge.random]
    for _ in range(MOST_STEPS):
        steps = ridge.solve(
            absorber, [s - v for s, v in zip(ridge.sums(pull), adjoint, strict=True)]
        )
        adjoint = [v + step for v, step in zip(adjoint, steps, strict=True)]
        pull = rise - observed * ridge.combine(adjoint)
        if is_exact or max(np.abs(step).max() for step in steps) < 1e-11:
            return adjoint, pull
    raise Unsettled
