"""The options of the spatial methods, and what their fits hold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from multipanel.arrays import Floats
from multipanel.errors import Note, OptionError, check_choice
from multipanel.estimators.estimate import RowData
from multipanel.estimators.options import Options
from multipanel.estimators.spatial.model import SpatialModel
from multipanel.estimators.spatial.relevance import Relevance
from multipanel.estimators.spatial.scores import Stage
from multipanel.formula import Grouping, parse_groupings
from multipanel.inference.outcomes import TestResult


@dataclass(frozen=True, eq=False)
class SpatialOptions(Options):
    adjust: bool = True
    re_position: str = "inside"
    spatial_by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("adjust", self.adjust, (True, False))
        check_choice("re_position", self.re_position, ("inside", "outside"))
        by = self.spatial_by
        if by is not None and (not isinstance(by, str) or len(parse_groupings(by)) != 1):
            raise OptionError("spatial_by= takes one grouping, such as 't'.")


@dataclass(frozen=True, eq=False)
class MomentOptions(SpatialOptions):
    steps: int = 1
    best_instruments: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("steps", self.steps, (1, 2))
        check_choice("best_instruments", self.best_instruments, (True, False))


@dataclass(frozen=True, eq=False)
class Found:
    """An estimator's numbers, in the order of the model's ``names``.

    The slopes move by ``influence``' times the errors, where no filter stands between them.
    """

    params: Floats
    covariance: Floats
    stage: Stage
    variance: float
    converged: bool
    notes: tuple[Note, ...]
    iterations: int = 0
    simulation_error: float = 0.0
    log_likelihood: float = math.nan
    variance_errors: Floats | None = None
    influence: Floats | None = None
    tests: tuple[TestResult, ...] = ()
    relevance: Relevance | None = None


@dataclass(frozen=True, eq=False)
class SpatialDetails:
    """``simulation_error`` is the largest share of a standard error that random probes add."""

    iterations: int
    simulation_error: float
    _by: tuple[Grouping, pd.Index] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialRows(RowData):
    """``point`` is that of ``Equations``, and ``order`` takes the model's names to the printed.

    ``tests`` are those of the instruments, under the model's own covariance.
    """

    model: SpatialModel
    point: Floats
    order: list[int]
    tests: tuple[TestResult, ...]
    relevance: Relevance | None


def simulation_note(share: float) -> Iterator[Note]:
    if share > 1e-6:
        yield Note(
            f"Exact traces are out of reach, so they are simulated. That moves the spatial "
            f"coefficients and variances by about {share:.1g} standard errors, which the standard "
            "errors include.",
            quiet=share < 0.25,
        )
