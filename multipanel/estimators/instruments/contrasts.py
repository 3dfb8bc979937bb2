"""The Hausman test of two linear estimators, of which neither need be efficient.

Their difference is A'y for some A, so its variance is A'ΩA, which is never negative.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term
from multipanel.estimators.estimate import Auxiliary
from multipanel.estimators.instruments.slopes import Slopes, lacking, two_stage
from multipanel.estimators.iv_system import Prior, System
from multipanel.estimators.mixed.hausman import NO_GAIN
from multipanel.inference.scores import Scores
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class TestedMoments(Auxiliary):
    """``params`` are the sums of the scores, which belong to no regression of their own."""

    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scores: Scores, variance: float) -> TestedMoments:
        errors = scores.residuals if scores.weights is None else scores.residuals * scores.weights
        sums = scores.transform @ (errors @ scores.columns)
        return cls(sums, np.eye(len(sums)), variance, scores)


@dataclass(frozen=True, eq=False)
class Contrast:
    """A fit, by the ``scores`` and ``root`` of its ``regressors``, against that of ``within``.

    The regressors are positions among the columns of ``within``. ``random`` pairs each term of Ω
    with its standard deviation over the error's, whose square is ``variance``.
    """

    within: System
    regressors: list[int]
    scores: Scores
    root: Floats
    random: Sequence[tuple[Term, float]]
    variance: float
    null: str
    notes: tuple[str, ...] = ()

    def regression(self) -> Auxiliary | str:
        within, scores = self.within, self.scores
        if not within.roles.regressors:
            return "no regressor varies within the effects"
        if lacking(within):
            return "the instruments do not identify the slopes within the effects"
        gap = self._gap(two_stage(within))
        gram = operations.gram(gap, scores.weights)
        for term, scale in self.random:
            gram += operations.gram(Prior.of(term, scale, gap, scores.weights).rows, None)
        gains, directions = np.linalg.eigh(gram)
        if not (used := gains > NO_GAIN).any():
            return "the two fits have the same slopes within the effects, by construction"
        whiten = directions[:, used] / np.sqrt(gains[used])
        moments = TestedMoments.of(replace(scores, columns=gap, transform=whiten.T), self.variance)
        return replace(moments, notes=self.notes)

    def _gap(self, slopes: Slopes) -> Floats:
        """A, in units of the within estimates' errors, and on what both fits identify."""
        within = self.within
        loadings = within.products(within.units[:, self.regressors], slopes.directions)
        own = self.scores.transform.T @ self.root.T @ loadings
        return within.columns.values @ slopes.directions - self.scores.columns @ own


@dataclass(frozen=True, slots=True)
class NoContrast:
    null: str
    reason: str

    def regression(self) -> str:
        return self.reason
