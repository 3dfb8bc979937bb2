"""Draws from the posterior of a mixed model, with all slopes and effects in one block.

A joint draw is the GLS solution for an outcome that is perturbed by a draw from the prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Solution
from multipanel.effects.absorber import evaluate
from multipanel.estimators.mixed.cone import as_matrix, as_triangle
from multipanel.estimators.mixed.variances import Variances, root_of, symmetric_root
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.problem import penalty_rows
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

PRIOR_DF = 2


@dataclass(frozen=True, eq=False)
class Sweep:
    """Given θ: the slopes' and effects' mean and draw in the last axis, and the slopes' covariance.

    All are in the working coordinates.
    """

    theta: Floats
    slopes: Floats
    covariance: Floats
    effects: list[Floats]
    ssr: float
    converged: bool


class Sampler:
    """``given`` fixes entries of θ, and ``prior`` centres their priors; both are NaN elsewhere."""

    def __init__(
        self, working: Working, given: Floats, prior: Floats, rng: np.random.Generator
    ) -> None:
        self._working, self._given, self._prior, self._rng = working, given, prior, rng
        blocks = working.parameters.blocks
        terms = {block.effect: block.term for block in blocks} | working.structure.fixed
        self._structure = replace(working.structure, terms=terms)
        # Noise is dealt out in an order that neither the rows' order nor the labels affect.
        order = np.lexsort(working.problem.values.T)
        self._rows = np.argsort(order)
        firsts = (np.unique(term.codes[order], return_index=True)[1] for term in working.terms)
        self._levels = [np.argsort(np.argsort(first)) for first in firsts]

    def __iter__(self) -> Iterator[Sweep]:
        theta = np.where(np.isnan(self._given), self._working.rough_variances(), self._given)
        while True:
            sweep = self._draw_coefficients(theta)
            yield sweep
            theta = self._draw_variances(sweep)
            tick("sampling the posterior")

    def _draw_coefficients(self, theta: Floats) -> Sweep:
        working, weights, rng = self._working, self._working.weights, self._rng
        effects = [block.effect for block in working.parameters.blocks]
        matrices = dict(zip(effects, working.parameters.matrices(theta), strict=True))
        roots = {effect: root_of(matrix) for effect, matrix in matrices.items()}
        variances = Variances(theta[-1], matrices, roots)
        noise = rng.standard_normal(len(self._rows))[self._rows]
        noise *= np.sqrt(theta[-1] if weights is None else theta[-1] / weights)
        priors = [
            rng.standard_normal((term.n_levels, term.depth))[levels] @ symmetric_root(root)
            for term, levels, root in zip(working.terms, self._levels, roots.values(), strict=True)
        ]
        columns = np.column_stack([working.columns, working.columns[:, -1] + noise])
        for term, prior in zip(working.terms, priors, strict=True):
            columns[:, -1] -= evaluate(term, prior[..., None])[:, 0]
        terms, penalties = variances.active(self._structure)
        solution = Solution(columns, (), 0, True)
        if terms:
            solution = Absorber(list(terms.values()), weights, penalties).absorb(
                columns, working.stopping
            )
        ridge = penalty_rows(penalties, solution)
        gram = operations.gram(solution.residuals, weights) + ridge.T @ ridge
        inverse = np.linalg.inv(gram[:-2, :-2])
        factors = np.vstack([-inverse @ gram[:-2, -2:], np.eye(2)])
        pairs = list(zip(terms, solution.coefficients, strict=True))
        means, draws = (
            variances.effects(self._structure, {e: c @ f for e, c in pairs}) for f in factors.T
        )
        errors = solution.residuals @ factors[:, 1] - noise
        return Sweep(
            theta,
            -factors[:-2],
            theta[-1] * inverse,
            [np.stack([m, d + p], axis=2) for m, d, p in zip(means, draws, priors, strict=False)],
            float(operations.gram(errors[:, None], weights).item()),
            solution.converged,
        )

    def _draw_variances(self, sweep: Sweep) -> Floats:
        from scipy.stats import invwishart

        working, theta = self._working, sweep.theta.copy()
        parameters = working.parameters
        squares = parameters.pack([b[..., 1].T @ b[..., 1] for b in sweep.effects], sweep.ssr)
        counts = [
            *(working.terms[at].n_levels for at, _, _ in parameters.entries),
            working.problem.nobs,
        ]
        for cone in parameters.cones:
            if not np.isnan(self._given[cone.start]):
                continue
            order = len(as_matrix(theta[cone]))
            if np.isnan(self._prior[cone.start]):
                df = PRIOR_DF + order - 1
                scale = self._draw_scale(as_matrix(theta[cone]), df, cone.stop == len(theta))
            else:
                df, scale = order + 2, as_matrix(self._prior[cone])
            scale = scale + as_matrix(squares[cone])
            draw = invwishart.rvs(df + counts[cone.start], scale, random_state=self._rng)
            theta[cone] = as_triangle(np.atleast_2d(draw))
        return theta

    def _draw_scale(self, matrix: Floats, df: int, is_residual: bool) -> Floats:
        """A random scale makes each standard deviation half-t a priori (Huang and Wand, 2013)."""
        size = self._working.variance * (1 if is_residual else self._working.unit)
        rates = PRIOR_DF * np.linalg.inv(matrix).diagonal() + 1 / size
        return np.diag(2 * PRIOR_DF * self._rng.gamma((df + 1) / 2, size=len(rates)) / rates)


def effective_draws(chain: Floats) -> float:
    """By the initial positive sequence of autocorrelations (Geyer, 1992)."""
    centred = chain - chain.mean()
    spectrum = np.abs(np.fft.rfft(centred, 2 * len(chain))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(chain) // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(axis=1) / covariances[0]
    return len(chain) / max(2 * float(pairs[np.cumprod(pairs > 0) > 0].sum()) - 1, 1.0)
