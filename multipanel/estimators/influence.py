"""Each row's influence on estimates that solve no single regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Rank, Term
from multipanel.inference.scores import Scores

if TYPE_CHECKING:
    from multipanel.estimators.instrumented import FirstStage
    from multipanel.estimators.nonlinear.margins import AverageEffects


@dataclass(frozen=True, eq=False)
class Influence:
    """The ``scores`` are of the rows of ``sample``, whose effects are ``fixed``, of this ``rank``.

    Without a hat matrix, only sums of them make a covariance, besides the classical one and refits
    where those are valid. ``apart`` replaces them if no cluster has two rows of one effect.
    The coefficients ``controls`` are zero if the regressors of the ``first_stages`` are exogenous.
    """

    sample: Sample
    scores: Scores
    fixed: tuple[Term, ...]
    rank: Rank
    has_classical: bool = False
    allows_refits: bool = False
    apart: Scores | None = None
    first_stages: tuple[FirstStage, ...] = ()
    controls: tuple[int, ...] = ()
    margins: Callable[[dict[int, bool]], AverageEffects] | None = None


def as_scores(moves: Floats, root: Floats, sample: Sample) -> Scores:
    """``moves`` is what each row does to the estimates, per unit of its weight in the sample."""
    ones, transform = np.ones(len(moves)), np.asarray(np.linalg.inv(root))
    return Scores(moves, ones, transform, sample.weights, sample.is_frequency)
