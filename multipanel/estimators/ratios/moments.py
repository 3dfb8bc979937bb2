"""The tetrad moments of flows in levels, their root, and each cell's influence on them.

With φ = exp(x'β + offset), each is a sum of terms Q = Σ A_ij A_mk B_ik B_mj Δx over the tetrads,
in which A = y φ^a and B = φ^b.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping
from multipanel.estimators.ratios.products import tetrad_mass, tetrad_sums
from multipanel.estimators.ratios.tables import Table, Tables

# The powers (a, b) of each term.
POWERS = {"gmm1": ((-1, 0),), "gmm2": ((0, 1),), "charbonneau": ((0, 0), (-1, 1))}
# No cell's index moves by more than this in a step.
LONGEST_MOVE = 2.0
MOST_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Point:
    """The moments at a ``shift`` from the start, their Jacobian and the cells' parts in them.

    ``mass`` is the sum of the tetrads' weights. Far from the root it can vanish, and the moments
    with it, so their ratio is what must be zero.
    """

    shift: Floats
    moments: Floats
    jacobian: Floats
    mass: float
    mass_slopes: Floats
    parts: Floats

    @property
    def distance(self) -> float:
        distance = float(np.linalg.norm(self.moments / self.mass))
        return distance if self.mass > 0 and np.isfinite(distance) else np.inf

    def newton_step(self) -> Floats:
        slopes = self.jacobian - np.outer(self.moments / self.mass, self.mass_slopes)
        if not np.isfinite(slopes).all():
            return np.full(len(self.shift), np.nan)
        step, _, rank, _ = np.linalg.lstsq(slopes, -self.moments)
        return np.asarray(step if rank == len(step) else step * np.nan)


@dataclass(frozen=True, eq=False)
class Moments:
    """The index is ``start + x @ shift``. ``within`` is x less its fit by the effects.

    That has the same Δx, and keeps more digits in the sums.
    """

    tables: Tables
    powers: tuple[tuple[int, int], ...]
    y: Floats
    x: Floats
    within: Floats
    start: Floats

    def at(self, shift: Floats) -> Point:
        """A cell's part is the sum of the moments of the tetrads through it."""
        count = len(shift)
        moments, jacobian = np.zeros(count), np.zeros((count, count))
        mass, mass_slopes, parts = 0.0, np.zeros(count), np.zeros(self.x.shape)
        for table, (power_a, power_b), a, b, within in self._terms(self.y, shift):
            x = self.x[table.rows]
            as_a, as_b = (table.gather(tetrad_sums(*p, within)) for p in ((a, b), (b, a)))
            moments += as_a.sum(axis=0)
            jacobian += 2 * (power_a * as_a - power_b * as_b).T @ x
            parts[table.rows] += 2 * (as_a - as_b)
            own = table.gather(tetrad_mass(a, b))
            mass += float(own.sum())
            mass_slopes += 2 * power_a * own @ x
            if power_b:
                mass_slopes += 2 * power_b * table.gather(tetrad_mass(b, a)) @ x
        return Point(shift, moments, jacobian, mass, mass_slopes, parts)

    def instruments(self, means: Floats, shift: Floats) -> Floats:
        """The moments' derivatives in the log of each flow, where all flows equal their means."""
        found = np.zeros(self.x.shape)
        for table, _, a, b, within in self._terms(means, shift):
            found[table.rows] += 2 * table.gather(tetrad_sums(a, b, within))
        return found

    def solve(self, stopping: Stopping) -> tuple[Point, int, bool]:
        """Newton's method, halving steps. On the way to a root at infinity they never shrink."""
        with np.errstate(all="ignore"):
            point = self.at(np.zeros(self.x.shape[1]))
            for iteration in range(1, stopping.maxiter + 1):
                step = point.newton_step()
                move = np.abs(self.within @ step).max()
                if not np.isfinite(move):
                    break
                if move <= stopping.tol:
                    return self.at(point.shift + step), iteration, True
                lengths = min(1.0, LONGEST_MOVE / move) * 0.5 ** np.arange(MOST_HALVINGS)
                trials = (self.at(point.shift + length * step) for length in lengths)
                better = next((trial for trial in trials if trial.distance < point.distance), None)
                if better is None:
                    break
                point = better
        return point, iteration, False

    def _terms(
        self, y: Floats, shift: Floats
    ) -> Iterator[tuple[Table, tuple[int, int], Floats, Floats, Floats]]:
        index = self.start + self.x @ shift
        factors = [(y * np.exp(a * index), np.exp(b * index)) for a, b in self.powers]
        for table in self.tables:
            within = table.spread(self.within)
            for powers, (a, b) in zip(self.powers, factors, strict=True):
                yield table, powers, table.spread(a), table.spread(b), within
