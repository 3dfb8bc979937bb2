"""What a quantile fit keeps."""

from __future__ import annotations

from dataclasses import dataclass, field

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.quantile.density import Spread
from multipanel.estimators.quantile.programme import Solved
from multipanel.estimators.quantile.setup import Setup
from multipanel.estimators.quantile.solvers import Solver
from multipanel.inference.outcomes import TestResult


@dataclass(frozen=True, eq=False)
class QuantileDetails:
    """``objective`` is the weighted sum of check losses, without smoothing or penalty.

    ``bandwidth`` smoothed the loss, and ``density_bandwidth`` serves the standard errors. ``bias``
    is what a correction took off each coefficient.
    """

    quantile: float
    objective: float
    iterations: int
    bandwidth: float | None
    density_bandwidth: float
    bias: dict[str, float] | None = None
    mundlak_test: TestResult | None = None


@dataclass(frozen=True, eq=False)
class Joint:
    """The fits of all the quantiles, from which any of their covariances follows."""

    setup: Setup
    solver: Solver
    fits: list[Solved]
    _spreads: dict[float | None, Spread] = field(default_factory=dict)
    draws: dict[object, tuple[Floats, int]] = field(default_factory=dict)
    """The bootstraps that have run: the draws, and the number that failed."""

    def spread(self, bandwidth: float | None = None) -> Spread:
        if bandwidth not in self._spreads:
            levers = self.solver.levers(self.setup, self.fits, bandwidth)
            self._spreads[bandwidth] = Spread.of(self.setup, self.fits, levers)
        return self._spreads[bandwidth]


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileRows(RowData):
    """``span`` marks this quantile's coefficients among those of all."""

    quantiles: Joint
    position: int
    span: slice
    sample: Sample

    @property
    def own_sample(self) -> Sample:
        return self.sample


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """The last ``n_means`` coefficients are Mundlak's. The first quantile has the ``others``."""

    prsquared: float
    n_means: int = 0
    others: tuple[QuantileEstimate, ...] = ()
