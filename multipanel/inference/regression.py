"""The least-squares problem behind some scores, for covariances that need more than their sums.

A random term counts as regressors with one further *prior row* for each coefficient, which makes
GLS an ordinary regression (Henderson, 1950; Hodges, 1998).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Absorber, Solution, Stopping, Term
from multipanel.effects.absorber import level_sums
from multipanel.errors import LimitError
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations

TIGHT = Stopping(tol=1e-12)


@dataclass(frozen=True, eq=False)
class Regression:
    """The first ``n_common`` directions of the scores are regressors, free of all effects.

    Any others are linear forms in the effects. The slopes of the ``random`` terms are scaled so
    that their coefficients are independent and have the variance of the error.
    """

    scores: Scores
    n_common: int
    fixed: tuple[Term, ...]
    random: tuple[Term, ...] = ()

    def directions(self) -> Floats:
        """Each row's weight in each estimate."""
        return self.scores.columns @ self.scores.transform.T

    def residuals(self) -> Floats:
        """Without the predicted random effects, which those of the scores include."""
        if not self.random:
            return self.scores.residuals
        errors = self.scores.residuals[:, None]
        return solved(self.absorber((), self.random).absorb(errors, TIGHT)).residuals[:, 0]

    def absorber(self, fixed: Sequence[Term], random: Sequence[Term]) -> Absorber:
        penalties = [0.0] * len(fixed) + [1.0] * len(random)
        return Absorber([*fixed, *random], self.scores.weights, penalties)

    def level_sums(self, term: Term, values: Floats) -> Floats:
        """D'W values, by level, slope and column."""
        return level_sums(term, values, self.scores.weights)

    def prior_gram(self, values: Floats) -> Floats:
        """The covariance that the random terms give to values'Wy, over the error's variance."""
        total = np.zeros((values.shape[1],) * 2)
        for term in self.random:
            sums = self.level_sums(term, values).reshape(term.size, len(total))
            total += sums.T @ sums
        return total

    def gram(self, values: Floats) -> Floats:
        """That and the part of the errors."""
        return operations.gram(values, self.scores.weights) + self.prior_gram(values)

    def inside(self, ways: Sequence[Groups]) -> Regression:
        """With only the terms whose levels each lie inside a group of one of the ways."""

        def nested(terms: Sequence[Term]) -> tuple[Term, ...]:
            return tuple(t for t in terms if any(map(levels_of(t).lie_inside, ways)))

        return replace(self, fixed=nested(self.fixed), random=nested(self.random))

    def enclosed(self, ways: Sequence[Groups]) -> Regression:
        """Like ``inside``, with single fixed levels too, and those that fit their rows exactly."""
        terms = []
        for term in self.fixed:
            is_enclosed = term.counts <= term.depth
            for groups in ways:
                owners = np.empty(term.n_levels, groups.codes.dtype)
                owners[term.codes] = groups.codes
                is_enclosed |= np.bincount(term.codes, owners[term.codes] != groups.codes) == 0
            if is_enclosed.all():
                terms.append(term)
            elif is_enclosed.any():
                columns = np.ones((1, 1)) if term.slopes is None else term.slopes
                slopes = np.where(is_enclosed[term.codes, None], columns, 0.0)
                terms.append(replace(term, slopes=slopes, has_intercept=False))
        return replace(self.inside(ways), fixed=tuple(terms))

    def absorbs_fixed_terms(self) -> bool:
        """Whether the regressors and the residuals are orthogonal to them under these weights."""
        values = np.column_stack([self.directions()[:, : self.n_common], self.residuals()])
        weights = self.scores.weights
        left = (Absorber([term], weights).absorb(values).residuals for term in self.fixed)
        taken = sum(operations.gram(values - part, weights).diagonal() for part in left)
        return bool(np.all(taken <= 1e-8 * operations.gram(values, weights).diagonal()))

    def fixed_part(self, values: Floats) -> Floats:
        """The part of some directions that the fixed terms take up, and so no residual shows."""
        if not self.fixed or not values.size:
            return np.zeros(values.shape)
        rhs = [self.level_sums(term, values) for term in self.fixed]
        rhs += [np.zeros((t.n_levels, t.depth, values.shape[1])) for t in self.random]
        return -solved(self.absorber(self.fixed, self.random).solve(rhs)).residuals


def levels_of(term: Term) -> Groups:
    return Groups("", term.codes, term.n_levels)


def standardised(term: Term, relative: Floats) -> Term | None:
    """A random term whose covariance is ``relative`` times the error's variance; None for zero."""
    sizes = np.sqrt(np.where(relative.diagonal() > 0, relative.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(relative / np.outer(sizes, sizes))
    used = values > 1e-12
    root = sizes[:, None] * vectors[:, used] * np.sqrt(values[used])
    columns = np.ones((len(term.codes), 1)) if term.slopes is None else term.slopes
    return replace(term, slopes=columns @ root, has_intercept=False) if used.any() else None


def solved(solution: Solution) -> Solution:
    if not solution.converged:
        raise LimitError(
            "The effects are linked too weakly for the solves that these standard errors need. "
            "Use fewer effects, or the standard errors of the slopes under cov_type='cluster'."
        )
    return solution
