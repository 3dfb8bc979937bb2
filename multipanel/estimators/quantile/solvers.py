"""The estimators that minimise one check loss: with the effects, or after subtracting them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from multipanel.effects import Stopping
from multipanel.errors import IdentificationError
from multipanel.estimators.quantile import density
from multipanel.estimators.quantile.density import Lever
from multipanel.estimators.quantile.interior import minimise_exactly
from multipanel.estimators.quantile.programme import Programme, Solved, Stepper
from multipanel.estimators.quantile.setup import Setup
from multipanel.estimators.quantile.smoothed import minimise_smoothed

# Each effect draws a residual to zero. A window that narrows with all the rows would hold little
# else, so it is set as for a panel of ``WINDOW_EFFECTS``. Exact fits of up to ``PLAIN_EFFECTS``
# keep the usual rule, and so agree with other packages.
WINDOW_EFFECTS = 100
PLAIN_EFFECTS = 1_000


class Solver(Protocol):
    def solve(self, setup: Setup) -> list[Solved]:
        """One fit for each quantile."""

    def levers(self, setup: Setup, fits: list[Solved], bandwidth: float | None) -> list[Lever]:
        """One for each quantile, at the density's ``bandwidth`` if one is given."""

    def settled(self, fits: list[Solved]) -> Self:
        """The solver for refits, which keep the bandwidth."""


@dataclass(frozen=True)
class CheckLoss:
    """``kind`` is ``"exact"``, ``"smooth"`` or ``"horowitz"``."""

    kind: str
    stopping: Stopping
    bandwidth: float | None = None

    def solve(self, setup: Setup) -> list[Solved]:
        fits: list[Solved] = []
        for stack in setup.stacks():
            if self.kind == "exact":
                solved = minimise_exactly(stack.programme(), self.stopping)
            else:
                stepper = Stepper(stack.programme(), is_direct=False)
                if stepper.is_perfect:
                    raise perfect_fit()
                scale = density.robust_scale(stack.copies(stepper.start)[0], setup.counts)
                bandwidth = self.bandwidth or scale * self._relative_bandwidth(setup)
                solved = minimise_smoothed(stepper, bandwidth, self.kind == "smooth", self.stopping)
                if self.bandwidth is None:
                    solved = self._narrowed(setup, stepper, solved, scale)
            fits += stack.split(solved)
        return fits

    def _narrowed(self, setup: Setup, stepper: Stepper, solved: Solved, scale: float) -> Solved:
        """Outliers inflate the scale of least-squares residuals, so the fit's own replaces it."""
        for _ in range(8):
            own = density.robust_scale(solved.residuals[: len(setup.y)], setup.counts)
            if not 0 < own < scale / 2:
                break
            scale, stepper.start = own, solved.residuals
            bandwidth = scale * self._relative_bandwidth(setup)
            solved = minimise_smoothed(stepper, bandwidth, self.kind == "smooth", self.stopping)
        return solved

    def _relative_bandwidth(self, setup: Setup) -> float:
        if self.kind == "horowitz":
            return float(rows_per_level(setup) ** -0.2)
        return float(max(0.05, ((setup.x.shape[1] + math.log(setup.nobs)) / setup.nobs) ** 0.4))

    def settled(self, fits: list[Solved]) -> Self:
        return replace(self, bandwidth=fits[0].bandwidth)

    def levers(self, setup: Setup, fits: list[Solved], bandwidth: float | None) -> list[Lever]:
        widths = [
            bandwidth or self.window(setup, tau) * density.robust_scale(fit.residuals, setup.counts)
            for tau, fit in zip(setup.quantiles, fits, strict=True)
        ]
        levers, size = list[Lever](), setup.x.shape[1]
        for stack in setup.stacks():
            programme, own = stack.programme(), [widths[at] for at in stack.places]
            by_row = np.repeat(own, len(setup.y))
            by_row = np.pad(
                by_row, (0, len(programme.y) - len(by_row)), constant_values=np.mean(own)
            )
            weights = programme.weighted(density.kernel(stack.join(fits), by_row))
            columns, converged = density.net_of_effects(programme, weights)
            span = slice(size * stack.places.start, size * stack.places.stop)
            copies = stack.copies(density.over_gram(columns, weights))
            levers += [Lever(c, span, h, converged) for c, h in zip(copies, own, strict=True)]
        return levers

    def window(self, setup: Setup, tau: float, is_wide: bool = False) -> float:
        """The density's bandwidth, in units of the residuals' scale."""
        is_plain = self.kind == "exact" and setup.effects_rank <= PLAIN_EFFECTS and not is_wide
        share = 1.0 if is_plain else WINDOW_EFFECTS / max(setup.effects_rank, WINDOW_EFFECTS)
        return density.hall_sheather(tau, share * setup.nobs)


@dataclass(frozen=True)
class Canay:
    """The pooled fit of the outcome less the within fit's effects (Canay, 2011)."""

    stopping: Stopping

    def solve(self, setup: Setup) -> list[Solved]:
        stepper = Stepper(Programme(setup.x, setup.y, 0.5, setup.weights, setup.terms), False)
        within = stepper.finish(stepper.start, 0, True)
        pooled = replace(self._pooled(setup), y=within.residuals + setup.x @ within.params)
        host = next(at for at, part in enumerate(setup.parts) if part.has_free_intercept)
        fits = []
        for fit in CheckLoss("exact", self.stopping).solve(pooled):
            effects = tuple(part.copy() for part in within.effects)
            effects[host][:, 0] += fit.params[0]
            converged = fit.converged and within.converged
            fits.append(replace(fit, params=fit.params[1:], effects=effects, converged=converged))
        return fits

    def settled(self, fits: list[Solved]) -> Self:
        return self

    def levers(self, setup: Setup, fits: list[Solved], bandwidth: float | None) -> list[Lever]:
        """Those of the second step alone."""
        found = CheckLoss("exact", self.stopping).levers(self._pooled(setup), fits, bandwidth)
        size = setup.x.shape[1]
        return [
            replace(lever, values=lever.values[:, 1:], span=slice(at * size, (at + 1) * size))
            for at, lever in enumerate(found)
        ]

    @staticmethod
    def _pooled(setup: Setup) -> Setup:
        x = np.column_stack([np.ones(len(setup.y)), setup.x])
        return replace(setup, x=x, parts=(), effects_rank=0)


def rows_per_level(setup: Setup) -> float:
    """In the median level of the term that has the fewest; all rows if there is no term."""
    sizes = [np.median(t.level_weights(setup.counts)) / t.depth for t in setup.terms]
    return float(min(sizes, default=setup.nobs))


def perfect_fit() -> IdentificationError:
    return IdentificationError(
        "The model fits the outcome exactly, so all quantiles coincide and have no standard "
        "errors. Check that the effects or regressors do not define the outcome."
    )
