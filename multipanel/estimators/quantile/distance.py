"""The minimum-distance estimator: a fit in each level, weighted by its precision."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.effects import Stopping, Term
from multipanel.effects.absorber import level_sums
from multipanel.errors import IdentificationError, OptionError
from multipanel.estimators.quantile import density
from multipanel.estimators.quantile.density import Lever
from multipanel.estimators.quantile.interior import minimise_exactly
from multipanel.estimators.quantile.programme import Programme, Solved, Stepper
from multipanel.estimators.quantile.setup import Setup

# A level says nothing of a direction in which it has this little of an average level's variation.
FLAT = 1e-10


@dataclass(frozen=True, eq=False)
class _Combined(Solved):
    lever: Floats | None = None


@dataclass(frozen=True)
class MinimumDistance:
    """Galvao and Wang (2015). The levels' own programmes are solved together, as one."""

    stopping: Stopping

    def solve(self, setup: Setup) -> list[Solved]:
        return [self._fit(setup, tau) for tau in setup.quantiles]

    def settled(self, fits: list[Solved]) -> Self:
        return self

    def levers(self, setup: Setup, fits: list[Solved], bandwidth: float | None) -> list[Lever]:
        if bandwidth is not None:
            raise OptionError(
                "Method minimum_distance has a bandwidth for each level, on which its estimates "
                "rest. Leave 'bandwidth' out of cov_kwds."
            )
        size, levers = setup.x.shape[1], []
        for at, fit in enumerate(fits):
            assert isinstance(fit, _Combined) and fit.lever is not None
            levers.append(Lever(fit.lever, slice(at * size, (at + 1) * size), math.nan))
        return levers

    def _fit(self, setup: Setup, tau: float) -> Solved:
        term, n_rows = setup.terms[0], len(setup.y)
        whole = Programme(setup.x, setup.y, tau, setup.weights, (term,))
        empty, counts = np.zeros((n_rows, 0)), whole.weighted(np.ones(n_rows))
        within = Stepper(whole, is_direct=True)
        x = within.orthonormal * math.sqrt(term.n_levels)
        own = replace(term, slopes=np.column_stack([np.ones(n_rows), x]))
        levels = minimise_exactly(replace(whole, x=empty, terms=(own,)), self.stopping)

        bandwidths = _bandwidths(term, levels.residuals, tau)
        is_known = bandwidths > 0
        weights = density.kernel(levels.residuals, np.where(is_known, bandwidths, 1.0)[term.codes])
        weights = whole.weighted(weights)
        centred = density.net_of_effects(replace(whole, x=x), weights)[0]
        block = replace(term, slopes=centred)
        hessians = level_sums(block, centred, weights) * is_known[:, None, None]
        values, vectors = np.linalg.eigh(level_sums(block, centred, counts))
        inverse = np.divide(1, values, out=np.zeros(values.shape), where=values > FLAT)
        gains = hessians @ (vectors * inverse[:, None]) @ vectors.mT
        precisions = gains @ hessians
        if np.linalg.matrix_rank(precisions.sum(axis=0), hermitian=True) < x.shape[1]:
            raise IdentificationError(
                "The levels' own fits leave no residuals from which to weight them. Use "
                "method='exact'."
            )
        bread = math.sqrt(term.n_levels) * within.whiten @ np.linalg.inv(precisions.sum(axis=0))
        params = bread @ np.einsum("gkl,gl->k", precisions, levels.effects[0][:, 1:])
        lever = np.zeros(x.shape)
        for k in range(x.shape[1]):
            lever += gains[term.codes, :, k] * centred[:, k, None]

        rest = minimise_exactly(
            replace(whole, x=empty, y=setup.y - setup.x @ params), self.stopping
        )
        converged = levels.converged and rest.converged
        return _Combined(
            params,
            rest.residuals,
            rest.effects,
            levels.iterations,
            converged,
            None,
            lever @ bread.T,
        )


def _bandwidths(term: Term, residuals: Floats, tau: float) -> Floats:
    """By the usual rule in each level, and 0 where the level's own fit is perfect."""
    by_level = pd.Series(residuals).groupby(term.codes)
    deviations = by_level.std().to_numpy()
    between = (by_level.quantile(0.75) - by_level.quantile(0.25)).to_numpy() / 1.34
    zero = density.ZERO * np.abs(residuals).mean()
    scales = np.where(between > zero, np.minimum(deviations, between), deviations)
    sizes, places = np.unique(term.counts, return_inverse=True)
    widths = np.array([density.hall_sheather(tau, size) for size in sizes])[places]
    return np.where(scales > zero, scales * widths, 0.0)
