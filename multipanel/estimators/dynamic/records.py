"""What a dynamic GMM fit keeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.effects import Rank, Term
from multipanel.errors import Note
from multipanel.estimators.dynamic.blocks import Instruments
from multipanel.estimators.estimate import RowData
from multipanel.estimators.instruments.gmm_core import GmmFit
from multipanel.estimators.least_squares import Magnitudes
from multipanel.inference.outcomes import TestResult
from multipanel.inference.scores import Groups


@dataclass(frozen=True, eq=False)
class Changes:
    """First differences of the regressors and the outcome, at the sample's ``rows``."""

    values: Floats
    rows: Ints
    units: Codes
    periods: Ints


@dataclass(frozen=True, eq=False)
class System:
    """The transformed equations above any in levels, each standing at one of the sample's ``rows``.

    ``values`` holds the ``kept`` regressors and the outcome, free of all effects, and ``outcome``
    the transformed one before the effects are absorbed. ``instrumented`` are columns of ``values``;
    ``included`` and ``subsets`` are columns of the instruments, whose moments have the covariance
    ``white_noise`` if the errors are that. ``terms`` and ``rank`` are the absorbed effects on the
    informative equations, and ``changes_rank`` is their rank on all the transformed ones.
    """

    names: tuple[str, ...]
    kept: list[int]
    instrumented: list[int]
    values: Floats
    rows: Ints
    outcome: Floats
    instruments: Instruments
    labels: list[str]
    included: list[int]
    subsets: Mapping[str, list[int]]
    white_noise: Floats
    changes: Changes
    is_informative: Mask
    terms: tuple[Term, ...]
    rank: Rank
    changes_rank: Rank
    magnitudes: Magnitudes
    described: str
    converged: bool
    notes: tuple[Note, ...]

    @property
    def nobs(self) -> int:
        """The number of transformed equations."""
        return len(self.outcome)

    @property
    def has_levels(self) -> bool:
        return len(self.rows) > self.nobs

    @property
    def kept_names(self) -> list[str]:
        return [self.names[at] for at in self.kept]

    def residuals(self, params: Floats) -> Floats:
        return self.values[:, -1] - self.values[:, :-1] @ params


@dataclass(frozen=True, eq=False)
class Steps:
    """``cross`` is Z'[X y], and ``spread`` the covariance of the first step's moments by cluster.

    ``second`` is a reason where there is no second step. ``variance`` is that of the errors in
    levels, from the first step. ``moves`` is each equation's influence on the ``final`` estimates.
    """

    cross: Floats
    clusters: Groups
    spread: Floats
    variance: float
    first: GmmFit
    second: GmmFit | str
    final: GmmFit
    moves: Floats

    @property
    def count(self) -> int:
        return 1 if self.final is self.first else 2


@dataclass(frozen=True, eq=False)
class DynamicRows(RowData):
    system: System = field(kw_only=True)
    steps: Steps = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class DynamicDetails:
    """The counts and tests of a dynamic GMM fit, under the covariance of its result.

    ``n_instruments`` counts the independent ones, and ``n_levels`` the equations in levels.
    ``first_stage`` has a row for each instrument, and a column of coefficients for each
    instrumented regressor. ``first_stage_f`` goes by regressor, ``ar`` by order, and
    ``difference_in_hansen`` by the instruments that each test leaves out.
    """

    steps: int
    n_instruments: int
    n_units: int
    n_clusters: int
    n_levels: int
    hansen: TestResult
    sargan: TestResult
    difference_in_hansen: Mapping[str, TestResult]
    ar: Mapping[int, TestResult]
    first_stage: pd.DataFrame
    first_stage_f: Mapping[str, TestResult]
