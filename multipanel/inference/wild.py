"""The wild cluster bootstrap with the null imposed (Cameron, Gelbach and Miller, 2008).

A draw multiplies each cluster's restricted residuals by one random number. Its estimates and its
clusters' scores are linear in those numbers, so nothing is fitted again (Roodman et al., 2019).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.inference.cluster_moments import Links
from multipanel.inference.outcomes import TestResult
from multipanel.inference.pivots import check_alpha
from multipanel.kernels.runtime import tick

POINTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.outer([-1.0, 1.0], np.sqrt([0.5, 1.0, 1.5])).ravel(),
}
BLOCK_CELLS = 250_000
# A draw that multiplies all clusters alike repeats the sample's statistic, up to rounding.
TIE = 1 - 1e-7
WIDEST = 1e6


@dataclass(frozen=True, eq=False)
class Multipliers:
    """``reps`` random draws, or else all that there are if they are no more."""

    weights: str
    n_clusters: int
    reps: int
    seed: int

    @property
    def are_all(self) -> bool:
        return bool(len(POINTS[self.weights]) ** min(self.n_clusters, 64) <= self.reps)

    @property
    def count(self) -> int:
        return int(len(POINTS[self.weights]) ** self.n_clusters) if self.are_all else self.reps

    def blocks(self) -> Iterator[Floats]:
        """By cluster and draw."""
        points, rng = POINTS[self.weights], np.random.default_rng(self.seed)
        step = max(BLOCK_CELLS // self.n_clusters, 8)
        for first in range(0, self.count, step):
            draws = np.arange(first, min(first + step, self.count))
            if self.are_all:
                yield points[np.array(np.unravel_index(draws, (len(points),) * self.n_clusters))]
            else:
                yield points.take(
                    rng.integers(0, len(points), (self.n_clusters, len(draws)), np.uint8)
                )
            tick("bootstrapping")

    def pvalue(self, n_as_extreme: int) -> float:
        """The sample counts as a draw, as it does among all draws, so the result is never 0."""
        own = not self.are_all
        return (n_as_extreme + own) / (self.count + own)


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """``products`` and ``links`` are by cluster; ``factor`` is in the reported covariance."""

    products: Floats
    links: Links
    multipliers: Multipliers
    factor: float

    @property
    def description(self) -> str:
        draws = self.multipliers
        return (
            f"p-values and intervals from {'all ' * draws.are_all}{draws.count:,} "
            f"{draws.weights.title()} draws of the wild bootstrap, with the null imposed"
        )

    def pivots(self, directions: Floats) -> WildPivots:
        curves = np.array([self._curves(direction) for direction in directions])
        return WildPivots(curves, self.multipliers, self.factor)

    def joint(self, plain: TestResult, basis: Floats, gap: Floats) -> TestResult:
        scores = self.products[:, :-1, -1] @ basis
        observed, count = gap @ np.linalg.solve(scores.T @ scores, gap), 0
        for shifts, drawn in self._draws(basis, np.append(basis @ gap, 1.0)):
            spread, vectors = np.linalg.eigh(drawn.transpose(2, 0, 1) @ drawn.transpose(2, 1, 0))
            squares = np.einsum("bst,sb->bt", vectors, shifts) ** 2
            statistics = (squares / spread.clip(min=1e-100 * np.sum(scores**2))).sum(axis=1)
            count += int(np.count_nonzero(statistics >= TIE * observed))
        note = f"The p-value is from {self.multipliers.count:,} draws of the wild bootstrap."
        test = replace(plain, pvalue=self.multipliers.pvalue(count), notes=(note,))
        if plain.distribution == "F":
            return replace(test, name=f"{plain.name} (bootstrap)")
        return replace(test, distribution="bootstrap")

    def _draws(self, basis: Floats, residual: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each draw's estimates and clusters' scores, for this combination as the residual."""
        own = (self.products[:, :-1] @ residual @ basis).T
        source = self.links.along(residual).T
        targets = [self.links.along(np.append(column, 0.0)) for column in basis.T]
        for draws in self.multipliers.blocks():
            refitted = self.links.metric @ (source @ draws)
            scores = own[:, :, None] * draws
            for part, target in zip(scores, targets, strict=True):
                part -= target @ refitted
            yield own @ draws, scores

    def _curves(self, direction: Floats) -> Floats:
        """For a null at t standard errors, a draw's t² is (a + bt)² / (c + 2dt + et²)."""
        error = float(np.linalg.norm(self.products[:, :-1, -1] @ direction))
        if not error > 0:
            return np.full((5, self.multipliers.count), np.nan)
        basis = direction[:, None] / error
        shift = np.append(direction * error / (direction @ direction), 0.0)
        pairs = zip(
            self._draws(basis, np.eye(len(shift))[-1]), self._draws(basis, shift), strict=True
        )
        return np.hstack(
            [
                [a[0], b[0], *(np.einsum("sgb,sgb->b", *pair) for pair in ((u, u), (u, v), (v, v)))]
                for (a, u), (b, v) in pairs
            ]
        )


@dataclass(frozen=True, eq=False)
class WildPivots:
    """An interval holds the nulls that the bootstrap does not reject."""

    curves: Floats
    multipliers: Multipliers
    factor: float
    distribution: str = "bootstrap"
    df: None = None

    def pvalues(self, statistics: Floats) -> Floats:
        return np.array([self._pvalue(*pair) for pair in zip(self.curves, statistics, strict=True)])

    def margins(self, alpha: float) -> tuple[Floats, Floats]:
        check_alpha(alpha)
        below, above = ([self._reach(c, sign, alpha) for c in self.curves] for sign in (1, -1))
        return np.array(below), np.array(above)

    def _pvalue(self, curves: Floats, statistic: float) -> float:
        if np.isnan(statistic + curves[0, 0]):
            return np.nan
        (a, b, c, d, e), t = curves, statistic * self.factor**0.5
        as_extreme = (a + b * t) ** 2 >= TIE * t**2 * (c + t * (2 * d + e * t))
        return self.multipliers.pvalue(int(np.count_nonzero(as_extreme)))

    def _reach(self, curves: Floats, sign: int, alpha: float) -> float:
        low, high = 0.0, 1.0
        while self._pvalue(curves, sign * high) > alpha:
            low, high = high, 2 * high
            if high > WIDEST:
                return np.inf
        for _ in range(30):
            middle = (low + high) / 2
            is_inside = self._pvalue(curves, sign * middle) > alpha
            low, high = (middle, high) if is_inside else (low, middle)
        return (low + high) / 2
