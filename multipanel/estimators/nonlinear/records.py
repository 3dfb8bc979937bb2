"""What a fit of another family hands to results, beyond what every estimate has."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.nonlinear.fitting import IndexFit
from multipanel.estimators.nonlinear.screening import Limits
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult


@dataclass(frozen=True, eq=False, slots=True)
class FamilyDetails:
    """``alpha`` is the negative binomial's overdispersion, and ``park_test`` needs the log link.

    ``null_deviance`` is that of a constant and the offset. After a bias correction,
    ``uncorrected`` holds the maximum-likelihood estimates.
    """

    family: str
    null_deviance: float
    pearson_chi2: float
    alpha: float | None
    park_test: TestResult
    uncorrected: pd.Series | None
    effects_rank: int
    iterations: int


@dataclass(frozen=True, eq=False)
class ClusteredMeat:
    """A corrected sum of the clusters' outer products, in the coordinates of the scores."""

    grouping: Grouping
    matrix: Floats
    description: str
    df: int


@dataclass(frozen=True, eq=False)
class Correction:
    """Corrected coefficients of the regressors that were kept, and how they came about."""

    params: Floats
    description: str
    notes: tuple[Note, ...] = ()
    meat: ClusteredMeat | None = None
    converged: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexRows(RowData):
    """``fit`` is at the reported estimates, and its sample lacks the separated rows.

    ``total_weight`` counts those rows too, and ``emptied`` those of each regressor that has no
    others. A jackknife keeps the ``original`` sample, with them.
    ``leverage_obstacle`` says why the scores do not describe the whole regression, if they do not.
    """

    fit: IndexFit
    total_weight: float
    emptied: dict[int, float] | None = None
    original: Sample | None = None
    leverage_obstacle: str | None = None

    @property
    def own_sample(self) -> Sample:
        return self.fit.sample


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexEstimate(Estimate):
    """``limits`` say where separation makes the index infinite."""

    deviance: float
    pearson: float
    prsquared: float
    limits: Limits | None
    meat: ClusteredMeat | None = None
