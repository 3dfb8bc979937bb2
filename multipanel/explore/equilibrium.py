"""The one-sector gravity equilibrium in changes, which needs no levels of costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.effects import Stopping

LONGEST_MOVE = 1.0
MOST_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class State:
    """At some ``wages``, relative to the baseline's. ``access`` is the price index to the power κ.

    ``gaps`` are the logs of demand over output, plus the log of the numeraire's drift.
    """

    wages: Floats
    access: Floats
    shares: Floats
    expenditure: Floats
    gaps: Floats

    @property
    def flows(self) -> Floats:
        return self.shares * self.expenditure

    @property
    def distance(self) -> float:
        distance = float(np.linalg.norm(self.gaps))
        return distance if np.isfinite(distance) else np.inf


@dataclass(frozen=True, eq=False)
class Economy:
    """``flows`` are origins by destinations, and ``shocks`` what costs alone multiply them by."""

    flows: Floats
    shocks: Floats
    elasticity: float
    has_fixed_deficits: bool

    @cached_property
    def output(self) -> Floats:
        return np.asarray(self.flows.sum(axis=1))

    @cached_property
    def expenditure(self) -> Floats:
        return np.asarray(self.flows.sum(axis=0))

    @cached_property
    def same_bloc(self) -> Mask:
        """Blocs that never trade with each other each keep their own total output."""
        from scipy.sparse.csgraph import connected_components

        blocs = connected_components(self.flows > 0, directed=False)[1]
        return np.asarray(np.equal.outer(blocs, blocs))

    def at(self, wages: Floats) -> State:
        shares = self.flows * self.shocks / self.expenditure * wages[:, None] ** self.elasticity
        access, income, same = shares.sum(axis=0), self.output * wages, self.same_bloc
        shares /= access
        if self.has_fixed_deficits:
            spent = income + self.expenditure - self.output
        else:
            spent = self.expenditure * wages
            spent *= (same @ income) / (same @ spent)
        drift = (same @ income) / (same @ self.output)
        return State(wages, access, shares, spent, np.log(shares @ spent / income * drift))

    def solve(self, stopping: Stopping) -> tuple[State, int, bool]:
        """Newton's method in the log wages, with a step of tatonnement where that fails."""
        with np.errstate(all="ignore"):
            state = self.at(np.ones(len(self.flows)))
            for iteration in range(stopping.maxiter + 1):
                if np.abs(state.gaps).max() <= stopping.tol:
                    return state, iteration, True
                if iteration < stopping.maxiter:
                    after = self._newton(state) or self._tatonnement(state)
                    if after.distance == np.inf:
                        break
                    state = after
        return state, iteration, False

    def _newton(self, state: State) -> State | None:
        income, flows, same = self.output * state.wages, state.flows, self.same_bloc
        spending = state.shares * income
        if not self.has_fixed_deficits:
            rescaling = (income - state.expenditure) / (same @ income)
            spending = flows + flows.sum(axis=1)[:, None] * same * rescaling
        slopes = self.elasticity * (np.diag(flows.sum(axis=1)) - flows @ state.shares.T)
        slopes = (slopes + spending) / flows.sum(axis=1)[:, None] - np.eye(len(flows))
        try:
            step = np.linalg.solve(slopes + same * income / (same @ income), -state.gaps)
        except np.linalg.LinAlgError:
            return None
        step /= max(np.abs(step).max() / LONGEST_MOVE, 1.0)
        trials = (self.at(state.wages * np.exp(step / 2**k)) for k in range(MOST_HALVINGS))
        return next((trial for trial in trials if trial.distance < state.distance), None)

    def _tatonnement(self, state: State) -> State:
        ratios = state.flows.sum(axis=1) / (self.output * state.wages)
        wages = state.wages * ratios ** (1 / (1 - self.elasticity))
        same = self.same_bloc
        return self.at(wages * (same @ self.output) / (same @ (self.output * wages)))
