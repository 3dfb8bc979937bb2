"""What the effects do to the errors: R, which is σ²Ω⁻¹ with any fixed effects taken out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Solution, Stopping, Term
from multipanel.effects.absorber import level_sums
from multipanel.formula import Effect

# A row that the effects fit exactly says nothing about the curve, but keeps a window of its own.
LEAST_WEIGHT = 1e-6
# On large data the weights behind a standard error are solved for to fewer digits.
ROUGH_FROM_ROWS, ROUGH_TOL = 100_000, 1e-4


@dataclass(eq=False)
class Precision:
    """``penalties`` are the terms' ridges. ``converged`` records every solve so far."""

    terms: dict[Effect, Term]
    penalties: list[float]
    weights: Floats | None
    is_frequency: bool
    n_rows: int
    stopping: Stopping
    converged: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def row_weights(self) -> Floats:
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @property
    def weights_tol(self) -> float:
        return max(self.stopping.tol, ROUGH_TOL * (self.n_rows >= ROUGH_FROM_ROWS))

    @property
    def random(self) -> list[tuple[Effect, Term, float]]:
        parts = zip(self.terms.items(), self.penalties, strict=True)
        return [(effect, term, penalty) for (effect, term), penalty in parts if penalty]

    @cached_property
    def _absorber(self) -> Absorber:
        return Absorber(list(self.terms.values()), self.weights, self.penalties)

    def absorb(
        self, values: Floats, tol: float = 0.0, absorber: Absorber | None = None
    ) -> Solution:
        """A ``tol`` that is looser than the fit's saves iterations."""
        if not self.terms:
            return Solution(values.copy(), (), 0, True)
        stopping = replace(self.stopping, tol=max(self.stopping.tol, tol / 10))
        solution = (absorber or self._absorber).absorb(values, stopping)
        self.converged &= solution.converged
        return solution

    def _weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights[:, None]

    @cached_property
    def _level(self) -> Floats | None:
        """The weights of the GLS mean, scaled so that their outer product removes it."""
        if not self.terms or any(e.kind == "fixed" and e.intercept for e in self.terms):
            return None
        left = self._weighted(self.absorb(np.ones((self.n_rows, 1))).residuals)
        total = float(left.sum())
        return left / math.sqrt(total) if total > 1e-12 * self.row_weights.sum() else None

    def times(self, values: Floats, tol: float = 0.0) -> Floats:
        """R times the columns. If there is any term, R also removes the constant."""
        product = self._weighted(self.absorb(values, tol).residuals)
        if self._level is not None:
            product -= self._level * (self._level.T @ values)
        return product

    def root_times(self, values: Floats, tol: float = 0.0) -> Floats:
        """√W (√W Ω √W / σ²)^(-1/2) √W times the columns, with the symmetric root."""
        total = np.zeros(values.shape)
        for factor, absorber in self._shifted:
            total += factor * self.absorb(values, tol, absorber).residuals
        return self._weighted(total)

    @cached_property
    def _shifted(self) -> list[tuple[float, Absorber]]:
        """1/√x is (2/π)∫dt/(x + t²), and each node of that integral is a solve with wider ridges.

        With t = sn/cn, the midpoint rule converges geometrically over the whole spectrum.
        """
        largest = 2 + sum(self._sizes(term).max() / penalty for _, term, penalty in self.random)
        digits = -math.log(self.stopping.tol / 10)
        count = math.ceil((math.log(largest) + 3) * digits / (2 * math.pi**2))
        step = special.ellipkm1(1 / largest) / count
        sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - 1 / largest)
        terms = list(self.terms.values())
        return [
            (
                2 / math.pi * step * slope,
                Absorber(terms, self.weights, [float(p * widening) for p in self.penalties]),
            )
            for slope, widening in zip(dn, 1 + (sn / cn) ** 2, strict=True)
        ]

    def _sizes(self, term: Term) -> Floats:
        if term.slopes is None:
            return term.level_weights(self.weights)
        return term.level_weights(np.square(term.slopes).sum(axis=1) * self.row_weights)

    def kept_shares(self, power: float) -> Floats:
        """Nearly the diagonal of (R/W)^power: a product over the terms, each taken alone.

        It only weights the rows within a window, so an error in it biases nothing.
        """
        shares = np.ones(self.n_rows)
        own = 1.0 if self.is_frequency else self.row_weights
        fixed = [term for effect, term in self.terms.items() if effect.kind == "fixed"]
        for term, penalty in zip(self.terms.values(), self.penalties, strict=True):
            if any(other.n_levels > term.n_levels and other.spans(term) for other in fixed):
                continue
            sizes = term.level_weights(self.weights)
            lost = 1 - (penalty / (penalty + self._sizes(term))) ** power if penalty else 1.0
            shares *= np.maximum(1 - own * (term.depth * lost / sizes)[term.codes], 0.0)
        return np.maximum(shares, LEAST_WEIGHT)

    def covariance_parts(self, columns: Floats) -> dict[Effect | None, Floats]:
        """l'Ωl/σ² for columns of weights l, by random term; None is the rows' own errors."""
        scaled = columns if self.weights is None else columns / np.sqrt(self.weights[:, None])
        parts: dict[Effect | None, Floats] = {None: scaled.T @ scaled}
        for effect, term, penalty in self.random:
            sums = level_sums(term, columns, None).reshape(term.size, columns.shape[1])
            parts[effect] = sums.T @ sums / penalty
        return parts
