"""What the factor fits keep for their covariances, their tests and the caller."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.influence import Influence
from multipanel.estimators.slopes.records import ByUnit, UnitDetails
from multipanel.formula import Grouping


@dataclass(frozen=True, eq=False)
class Spread:
    """Sums over the units of the outer products of their influences on the estimates.

    ``default`` is made in the ``manner`` named, and ``clustered`` from the residuals.
    ``effective`` is the number of units that the effects leave independent, or None where the
    covariance is asymptotic. ``plm`` is plm's covariance, where it has one. ``no_refits`` gives the
    reason for each kind of covariance that cannot fit the model again.
    """

    unit: Grouping
    effective: float | None
    clustered: Floats
    default: Floats
    manner: str = "clustered by"
    plm: Floats | None = None
    no_refits: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FactorDetails(UnitDetails):
    """``_whole`` also has the rows that the fit dropped."""

    _spread: Spread = field(repr=False)
    _whole: Sample | None = field(repr=False)

    @property
    def effective_units(self) -> float:
        """The units less what the further effects use up, which gives the degrees of freedom."""
        return self._spread.effective or float(self.n_units)

    def _without_data(self) -> Self:
        return replace(self, _whole=None)


@dataclass(frozen=True, eq=False)
class LoadedDetails(FactorDetails):
    _loadings: ByUnit | None = field(repr=False)

    @property
    def loadings(self) -> pd.DataFrame | None:
        """Each unit's coefficients on its own columns. Other effects leave them open: None."""
        return None if self._loadings is None else self._loadings.frame()


@dataclass(frozen=True, eq=False)
class CceDetails(LoadedDetails):
    _params: ByUnit = field(repr=False)
    _averages: dict[str, ByUnit] = field(repr=False)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own slopes; NaN where its rows do not identify one."""
        return self._params.frame()

    @property
    def unit_counts(self) -> pd.Series:
        """The number of units that identify each slope."""
        return self.unit_params.count()

    @property
    def averages(self) -> dict[str, pd.DataFrame]:
        """The averages and their lags by period, for each ``cce()`` term."""
        return {term: table.frame() for term, table in self._averages.items()}


@dataclass(frozen=True, eq=False)
class InteractiveDetails(LoadedDetails):
    """``rank`` is the number of factors, as given or counted."""

    rank: int
    iterations: int
    _factors: ByUnit = field(repr=False)

    @property
    def factors(self) -> pd.DataFrame:
        """By period, uncorrelated and with mean squares of 1. The strongest comes first."""
        return self._factors.frame()


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledRows(RowData):
    sample: Sample

    @property
    def own_sample(self) -> Sample:
        return self.sample


def with_influence(estimate: Estimate, sample: Sample, is_least_squares: bool) -> Estimate:
    """Covariances rest on the scores alone, since the fit has no hat matrix that is known."""
    rows, rank = estimate.rows, estimate.statistics.effects_rank
    assert rows is not None
    influence = Influence(sample, rows.scores, rows.fixed, rank, is_least_squares, True)
    own = PooledRows(**{**vars(rows), "influence": influence}, sample=sample)
    return replace(estimate, rows=own)
