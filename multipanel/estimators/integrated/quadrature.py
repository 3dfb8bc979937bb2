"""Adaptive Gauss-Hermite quadrature, for the random terms of one grouping."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.effects.absorber import evaluate, level_sums
from multipanel.errors import LimitError, Note, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.integrated.fitting import ANY_TERMS, IntegralOptions, fit_integrated
from multipanel.estimators.integrated.marginal import Integral, Marginal, Maximum
from multipanel.estimators.integrated.modes import NUDGE, Density, Mode, Ridge
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.options import check_count
from multipanel.estimators.registry import register
from multipanel.kernels.runtime import tick

POINTS_BY_DEPTH = {1: 25, 2: 11, 3: 7}
MOST_POINTS, MOST_NODES = 200, 5_000
# Of a standard error: how far more points may move an estimate.
TOLERABLE = 0.05


@dataclass(frozen=True, eq=False)
class QuadratureOptions(IntegralOptions):
    """``points`` is the number of nodes for each random coefficient of a level."""

    points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points is not None:
            check_count("points", self.points, least=3)


@register(
    "quadrature",
    "Mixed model of another family (adaptive quadrature)",
    needs={Feature.FAMILY, Feature.RANDOM_EFFECTS},
    accepts=ANY_TERMS,
    options=QuadratureOptions,
)
def fit_quadrature(sample: Sample, options: QuadratureOptions) -> Estimate:
    """Each level's nodes follow its mode and curvature (Liu and Pierce, 1994)."""
    if len({effect.grouping for effect in sample.spec.random}) > 1:
        raise UnsupportedError(
            "Method quadrature integrates level by level, so all re() terms must be on one "
            "grouping. Use method='laplace'."
        )
    return fit_integrated(sample, options, partial(Quadrature, points=options.points))


class Quadrature:
    def __init__(self, working: Working, points: int | None) -> None:
        depth = sum(term.depth for term in working.terms)
        self._points = points or POINTS_BY_DEPTH.get(depth, 5)
        if self._points > MOST_POINTS or self._points**depth > MOST_NODES:
            raise LimitError(
                f"Quadrature takes up to {MOST_POINTS} points and {MOST_NODES:,} nodes, and "
                f"{self._points} points for each of {depth} coefficients are more. Lower points=, "
                "or use method='laplace'."
            )
        first, ones = working.terms[0], np.ones((len(working.columns), 1))
        columns = [ones if term.slopes is None else term.slopes for term in working.terms]
        is_plain = len(columns) == 1 and first.slopes is None
        self._columns = np.hstack(columns)
        self._term = Term(first.codes, first.counts, None if is_plain else self._columns)
        self.description = f"adaptive quadrature, {self._points} points"

    def integrate(self, density: Density, ridge: Ridge, mode: Mode) -> Integral:
        """The slopes are posterior means of the scores, so they hold the nodes where they are."""
        term, root = self._term, block_diag(*ridge.roots)
        modes = np.hstack(mode.effects[: len(ridge.random)])
        gram = level_sums(term, self._columns, density.information(mode.index))
        spread = np.linalg.inv(np.linalg.cholesky(root @ gram @ root + np.eye(term.depth))).mT
        centre = (
            term.level_weights(density.derivatives(mode.index)[0]) + np.square(modes).sum(1) / 2
        )
        nudged = () if density.shape is None else density.nudged()
        mass, by_shape = np.zeros(term.n_levels), np.zeros(term.n_levels)
        scores, by_root = np.zeros(len(mode.index)), np.zeros((term.n_levels, *root.shape))
        for node, log_weight in self._nodes():
            shift = spread @ node
            index = mode.index + evaluate(term, (shift @ root)[..., None])[:, 0]
            loss, score, _ = density.derivatives(index)
            cost = term.level_weights(loss) + np.square(modes + shift).sum(axis=1) / 2
            share = np.nan_to_num(np.exp(log_weight + centre - cost))
            score = np.where(share[term.codes] > 0, score * share[term.codes], 0.0)
            mass, scores = mass + share, scores + score
            by_root += level_sums(term, score[:, None], None) * (modes + shift)[:, None]
            if nudged:
                gaps = term.level_weights(nudged[0].logs(index) - nudged[1].logs(index))
                by_shape += np.where(share > 0, share * gaps, 0.0) / (2 * NUDGE)
            tick("integrating")
        log_volume = np.log(spread.diagonal(axis1=1, axis2=2)).sum()
        total = density.logs(mode.index).sum() - np.vdot(modes, modes) / 2 + log_volume
        whole = -2 * (by_root / mass[:, None, None]).sum(axis=0)
        bounds = np.cumsum([0, *map(len, ridge.roots)])
        return Integral(
            -2 * float(total + np.log(mass).sum()),
            scores / mass[term.codes],
            [whole[a:b, a:b] for a, b in pairwise(bounds)],
            -2 * float(np.sum(by_shape / mass)),
        )

    def _nodes(self) -> Iterator[tuple[Floats, float]]:
        nodes, weights = special.roots_hermitenorm(self._points)
        logs = np.log(weights / weights.sum()) + nodes**2 / 2
        for places in map(list, product(range(self._points), repeat=self._term.depth)):
            yield nodes[places], float(logs[places].sum())

    def doubts(self, marginal: Marginal, maximum: Maximum) -> Iterator[Note]:
        finer, point = copy.copy(self), maximum.point
        finer._points = self._points * 3 // 2 + 1
        slope = (
            replace(marginal, rule=finer).moved(point, np.zeros(len(point.gradient)), 1e-8).gradient
        )
        if (shift := float(np.sqrt(slope @ maximum.covariance @ slope)) / 2) > TOLERABLE:
            yield Note(
                f"With {finer._points} points in place of {self._points}, the estimates would move "
                f"by about {shift:.2f} standard errors. Raise points=."
            )
