"""What a fit with instruments keeps for its tests, and what it shows in ``details``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from multipanel.arrays import Floats
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.iv_system import Roles, System
from multipanel.estimators.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentDetails:
    """``first_stage`` has a column of coefficients for each endogenous regressor.

    Their errors ``first_stage_bse`` are under the result's covariance. ``n_instruments`` counts the
    independent ones, exogenous regressors included, and ``kappa`` is LIML's k.
    """

    n_instruments: int
    first_stage: pd.DataFrame | None = None
    first_stage_bse: pd.DataFrame | None = None
    kappa: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentInstrumentDetails(InstrumentDetails):
    """Beside re() terms. ``raw_variances`` are the estimates before any was set to zero.

    ``identification`` says for each regressor what it is correlated with and what identifies it,
    and ``strata`` gives each block of instruments with its levels.
    """

    raw_variances: pd.Series
    identification: pd.DataFrame
    strata: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentRows(RowData):
    """``listed`` are the system's roles before any column was dropped.

    The overidentifying restrictions are tested at the estimates ``tested``. ``classical`` is that
    of ``Slopes``. Efficient GMM waits for the covariance that weights it, and until then
    ``reweigh`` gives the fit on given combinations of the instruments.
    """

    system: System
    listed: Roles
    tested: Floats
    classical: Floats | None = None
    has_all_stages: bool = True
    """Whether each regressor that is not exogenous has a first stage in the system."""
    reweigh: Callable[[Floats], Estimate] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodRows(RowData):
    """The estimates rest on moments by period, and ``root`` is that of their only covariance."""

    n_periods: int


@dataclass(frozen=True, eq=False)
class Weighted(Options):
    """Refits of efficient GMM keep the combinations of ``instruments`` that its weight chose."""

    instruments: Floats | None = None
