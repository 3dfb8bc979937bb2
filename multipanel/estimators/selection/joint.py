"""The joint likelihood of selection and outcome under a copula, with its derivatives.

A point is one vector: the selection index of each row of the binary fit, the outcome's index of
each selected row, log sigma, and the copula's free parameter.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import interpolate, sparse

from multipanel.arrays import Floats, Ints
from multipanel.estimators.nonlinear.binomial import LOG_ROOT_TWO_PI, Binomial, Probit
from multipanel.estimators.selection.copulas import COPULAS, Margin
from multipanel.estimators.selection.first_stage import normal_index
from multipanel.kernels.runtime import row_blocks, run_blocks

# The arguments have a scale of 1, so five-point differences keep about 12 digits of a slope.
STEP = 2e-3


@dataclass(frozen=True)
class Dependence:
    """A copula between the two errors; with ``sign`` -1, the outcome's is turned over."""

    family: Binomial
    name: str
    sign: int

    def selection(self, index: Floats) -> Margin:
        return Margin(normal_index(self.family, index), *self.family.logs(index)[:2])

    def outcome(self, error: Floats) -> Margin:
        return Margin(self.sign * error, *Probit().logs(self.sign * error)[:2])

    def log_chance(self, p: Margin, t: Margin, free: float) -> Floats:
        copula = COPULAS[self.name]
        with np.errstate(all="ignore"):
            return copula.log_chance(p, t, copula.parameter(free))

    def kendall_tau(self, free: float) -> float:
        copula = COPULAS[self.name]
        return self.sign * copula.kendall_tau(copula.parameter(free))

    def derivatives(self, index: Floats, error: Floats, free: float) -> tuple[Floats, Floats]:
        """The log chance's first and second derivatives in its three arguments, rows last."""
        selection = cache(lambda k: self.selection(index + k * STEP))
        outcome = cache(lambda k: self.outcome(error + k * STEP))

        def at(steps: Ints) -> Floats:
            p, t = selection(steps[0]), outcome(steps[1])
            return self.log_chance(p, t, free + steps[2] * STEP)

        def along(steps: Ints) -> tuple[Floats, Floats]:
            up, down, far_up, far_down = (at(k * steps) - centre for k in (1, -1, 2, -2))
            slope = (8 * (up - down) - (far_up - far_down)) / (12 * STEP)
            return slope, (16 * (up + down) - (far_up + far_down)) / (12 * STEP**2)

        axes, centre = np.eye(3, dtype=np.int64), at(np.zeros(3, np.int64))
        first, second = np.empty((3, len(index))), np.empty((3, 3, len(index)))
        for k in range(3):
            first[k], second[k, k] = along(axes[k])
        for j, k in combinations(range(3), 2):
            both = along(axes[j] + axes[k])[1]
            second[j, k] = second[k, j] = (both - second[j, j] - second[k, k]) / 2
        return first, second


@dataclass(frozen=True)
class CopulaShift:
    """The mean of the outcome's error among selected rows, as a function of the index."""

    dependence: Dependence
    free: float
    sigma: float

    def __call__(self, index: Floats) -> Floats:
        own, is_finite = self.dependence, np.isfinite(index)
        shift = np.where(index == np.inf, 0.0, np.nan)
        if is_finite.any():
            ends = np.arcsinh([index[is_finite].min() - 0.1, index[is_finite].max() + 0.1])
            knots, errors = np.sinh(np.linspace(ends[0], ends[1], 150)), np.linspace(-12, 12, 961)
            logs = own.log_chance(own.selection(knots[:, None]), own.outcome(errors), self.free)
            logs -= errors**2 / 2
            density = np.exp(logs - logs.max(axis=1, keepdims=True))
            curve = interpolate.CubicSpline(knots, density @ errors / density.sum(axis=1))
            shift[is_finite] = self.sigma * curve(index[is_finite])
        return shift


@dataclass(frozen=True, eq=False)
class Curvature:
    """Unweighted scores, and minus the weighted second derivatives.

    ``binary_score`` is in the selection index. The three rows of ``outcome_scores`` are in the
    outcome's index, log sigma and the free parameter.
    """

    binary_score: Floats
    outcome_scores: Floats
    gradient: Floats
    information: sparse.csr_array


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """``positions`` are the outcomes' rows in the binary fit, or -1 where selection is certain.

    A selected row without an outcome adds only the log of its probability.
    """

    dependence: Dependence
    selected: Floats
    outcome: Floats
    positions: Ints
    binary_weights: Floats
    outcome_weights: Floats

    @cached_property
    def linked(self) -> Ints:
        return np.flatnonzero(self.positions >= 0)

    @cached_property
    def alone(self) -> Ints:
        """The rows of the binary fit that have no outcome."""
        is_alone = np.ones(len(self.selected), bool)
        is_alone[self.positions[self.linked]] = False
        return np.flatnonzero(is_alone)

    def errors(self, point: Floats) -> Floats:
        return np.asarray((self.outcome - point[len(self.selected) : -2]) * np.exp(-point[-2]))

    def value(self, point: Floats) -> float:
        own, errors, alone = self.dependence, self.errors(point), self.alone

        def chances(block: slice) -> float:
            rows = self.linked[block]
            p, t = own.selection(point[self.positions[rows]]), own.outcome(errors[rows])
            return float(self.outcome_weights[rows] @ own.log_chance(p, t, point[-1]))

        binary = own.family.log_density(self.selected[alone], point[alone], 1.0)
        normal = self.outcome_weights @ (errors**2 / 2 + LOG_ROOT_TWO_PI + point[-2])
        linked = sum(run_blocks(chances, row_blocks(len(self.linked))))
        return float(self.binary_weights[alone] @ binary - normal + linked)

    def curvature(self, point: Floats, is_convex: bool = False) -> Curvature:
        """With ``is_convex``, each row's block for its two indices is made positive definite."""
        n_binary, n_outcomes, u = len(self.selected), len(self.outcome), self.errors(point)
        first, second = np.zeros((3, n_outcomes)), np.zeros((3, 3, n_outcomes))

        def differentiate(block: slice) -> None:
            rows = self.linked[block]
            index = point[self.positions[rows]]
            found = self.dependence.derivatives(index, u[rows], point[-1])
            first[:, rows], second[:, :, rows] = found

        run_blocks(differentiate, row_blocks(len(self.linked)))
        first[1] -= u
        second[1, 1] -= 1
        if is_convex:
            second[0, 0], second[1, 1] = -np.abs(second[0, 0]), np.minimum(second[1, 1], -0.1)
            most = 0.95 * np.sqrt(second[0, 0] * second[1, 1])
            second[0, 1] = second[0, 1].clip(-most, most)
        _, score, own = self.dependence.family.derivatives(self.selected, point[:n_binary])
        at = self.positions[self.linked]
        score[at], own[at] = first[0, self.linked], -second[0, 0, self.linked]
        precision, weights = np.exp(-point[-2]), self.outcome_weights
        scores = np.array([-precision * first[1], -u * first[1] - 1, first[2]])
        gradient = [self.binary_weights * score, weights * scores[0], scores[1:] @ weights]
        information = self._information(own, first[1], second, u, precision)
        return Curvature(score, scores, np.concatenate(gradient), information)

    def _information(
        self, own: Floats, slope: Floats, second: Floats, u: Floats, precision: float
    ) -> sparse.csr_array:
        """From derivatives in u = (y - m)/sigma to those in m and log sigma."""
        weights, linked, n_binary = self.outcome_weights, self.linked, len(own)
        size, at = n_binary + len(u) + 2, self.positions[linked]
        means, bend = n_binary + np.arange(len(u)), u * second[1, 1] + slope
        tail = -np.array([u * bend, second[2, 2], -u * second[1, 2]]) @ weights
        diagonal = [self.binary_weights * own, -weights * precision**2 * second[1, 1], tail[:2]]
        above: list[tuple[Ints | int, Ints | int, Floats]] = [
            (at, means[linked], (weights * precision * second[0, 1])[linked]),
            (at, size - 2, (weights * u * second[0, 1])[linked]),
            (at, size - 1, -(weights * second[0, 2])[linked]),
            (means, size - 2, -weights * precision * bend),
            (means, size - 1, weights * precision * second[1, 2]),
            (size - 2, size - 1, tail[2:]),
        ]
        parts = zip(*(np.broadcast_arrays(*entry) for entry in above), strict=True)
        rows, columns, values = (np.concatenate(part) for part in parts)
        upper = sparse.csr_array((values, (rows, columns)), shape=(size, size))
        return sparse.csr_array(upper + upper.T + sparse.diags_array(np.concatenate(diagonal)))
