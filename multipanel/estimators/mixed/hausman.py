"""The Hausman test of random against fixed effects, in the regression form of Mundlak (1978).

The model gains the regressors X̃ that are left when every effect is taken out as fixed. They are
orthogonal to all effects, so the GLS transformation leaves them as they are and nothing has to be
solved again. The classical Wald test on them equals the contrast of the within and GLS slopes at
the same variances. Group means in their place would not do on unbalanced multiway data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term
from multipanel.effects.absorber import evaluate
from multipanel.estimators.estimate import Auxiliary
from multipanel.estimators.least_squares import least_squares
from multipanel.estimators.problem import Partialled, Problem
from multipanel.inference.scores import Scores
from multipanel.kernels import operations
from multipanel.kernels.runtime import row_blocks

# Below this share, GLS learns nothing about a slope from the differences between levels.
NO_GAIN = 1e-11
NULL = "the random effects are uncorrelated with the regressors"


@dataclass(frozen=True, eq=False)
class AllFixed:
    """The columns of the GLS and the within fit. ``random`` has each random term's solution."""

    gls: Floats
    gls_kept: list[int]
    within: Floats
    within_kept: list[int]
    within_whiten: Floats
    random: tuple[tuple[Term, float, Floats], ...]
    weights: Floats | None
    is_frequency: bool
    variance: float
    null: str = NULL

    @classmethod
    def of(cls, problem: Problem, gls: Partialled, within: Partialled, variance: float) -> AllFixed:
        absorber = gls.absorber
        parts = (
            zip(absorber.terms, absorber.penalties, gls.solution.coefficients, strict=True)
            if absorber
            else ()
        )
        return cls(
            gls.columns,
            gls.fit.kept,
            within.columns,
            within.fit.kept,
            within.fit.whiten,
            tuple((term, float(penalty), part) for term, penalty, part in parts if penalty),
            problem.weights,
            problem.is_frequency,
            variance,
        )

    def regression(self) -> Auxiliary | str:
        if not self.within_kept:
            return "no regressor varies within the effects"
        n_own = len(self.gls_kept)
        sources = [(self.gls, k) for k in self.gls_kept] + [
            (self.within, k) for k in self.within_kept
        ]
        columns = operations.pick_columns([*sources, (self.gls, -1)])
        # Orthonormal, so that NO_GAIN is a share of each direction, however collinear they are.
        for block in row_blocks(len(columns)):
            columns[block, n_own:-1] = columns[block, n_own:-1] @ self.within_whiten
        effects = [_widen(part, self.gls_kept, len(self.within_kept)) for _, _, part in self.random]
        ridge = [
            np.sqrt(penalty) * part.reshape(-1, columns.shape[1])
            for (_, penalty, _), part in zip(self.random, effects, strict=True)
        ]
        floor = np.append(np.zeros(n_own), np.full(len(self.within_kept), NO_GAIN))
        fit = least_squares(columns, self.weights, floor, np.concatenate(ridge) if ridge else None)
        added = [at for at, k in enumerate(fit.kept) if k >= n_own]
        if not added:
            return "the within and GLS slopes are the same by construction"
        factors = fit.residual_factors()
        errors, _ = operations.combine_columns(columns, factors, self.weights)
        for (term, _, _), part in zip(self.random, effects, strict=True):
            errors += evaluate(term, part @ factors[:, None])[:, 0]

        scores = Scores(columns, errors, fit.transform(), self.weights, self.is_frequency)
        return Auxiliary(fit.params[added], fit.whiten[added], self.variance, scores)


def _widen(effects: Floats, kept: Sequence[int], n_added: int) -> Floats:
    """The effects of the auxiliary regression's columns: the added ones have none."""
    zeros = np.zeros((*effects.shape[:2], n_added))
    return np.concatenate([effects[..., kept], zeros, effects[..., -1:]], axis=2)
