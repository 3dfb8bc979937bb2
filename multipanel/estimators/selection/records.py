"""The options of the selection methods, and what they hand to results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.errors import check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.nonlinear.irls import ENGINE_ITERATIONS
from multipanel.estimators.options import Options
from multipanel.inference.scores import Scores

SELECT_FAMILIES = (None, "probit", "logit")
ANY_FIXED = frozenset({Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, *ROW_OPTIONS})


@dataclass(frozen=True, eq=False)
class SelectionOptions(Options):
    """``maxiter`` counts Newton's steps."""

    maxiter: int = 200
    select_family: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("select_family", self.select_family, SELECT_FAMILIES)

    @property
    def engine(self) -> Stopping:
        return Stopping(self.tol, max(self.maxiter, ENGINE_ITERATIONS))


@dataclass(frozen=True, eq=False)
class CorrectedOptions(SelectionOptions):
    bias_correction: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bias_correction", self.bias_correction, (None, "jackknife"))


@dataclass(frozen=True, eq=False)
class PendingStage:
    """The selection equation's fit before it is a result. A refit never asks for the estimate."""

    sample: Sample
    method: str
    estimate: Callable[[], Estimate]


@dataclass(frozen=True, eq=False)
class SelectionDetails:
    """``first_stage`` is the selection equation's fit, a ``Results``."""

    first_stage: Any

    def _without_data(self) -> Self:
        return replace(self, first_stage=self.first_stage.without_data())


@dataclass(frozen=True, eq=False)
class ShiftDetails(SelectionDetails):
    """``_shift`` takes the selection index to what selection adds to the outcome's mean."""

    _shift: Callable[[Floats], Floats] = field(repr=False)


def scores_of(influence: Floats, transform: Floats, whole: Sample) -> Scores:
    """From each row's influence for one unit of its weight."""
    return Scores(influence, np.ones(len(influence)), transform, whole.weights, whole.is_frequency)


def robust_if_weighted(sample: Sample) -> str | None:
    """Why a model-based covariance does not hold, if it does not."""
    if sample.weights is None or sample.is_frequency:
        return None
    return "analytic weights make the fit a pseudo-likelihood"
