"""What a mean-observation fit keeps for its covariances and for the caller."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.errors import UnsupportedError
from multipanel.estimators.estimate import NO_ROWS, RowData
from multipanel.estimators.observation.coefficients import Varying


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservationRows(RowData):
    """``effects`` give the rows' slopes, and are those of least squares unless preliminary."""

    varying: Varying
    effects: tuple[Floats, ...]
    is_preliminary: bool = False

    @property
    def own_sample(self) -> Sample:
        return self.varying.sample


@dataclass(frozen=True, eq=False)
class ObservationDetails:
    """The solver's iterations, 0 where it solved directly, and the estimates before a jackknife."""

    n_iter: int
    uncorrected: pd.Series | None
    _rows: ObservationRows | None = field(repr=False)
    _knows_intercepts: bool = field(repr=False)

    def row_params(self) -> pd.DataFrame:
        """Each fitted row's own intercept and averaged slopes (Neal, 2018, eq. 17).

        They are noisy, so their spread overstates the true one. The intercept is NaN if the data
        do not identify it.
        """
        if self._rows is None:
            raise UnsupportedError(f"row_params() {NO_ROWS}")
        varying, effects = self._rows.varying, self._rows.effects
        sample, columns = varying.sample, {}
        if varying.intercepts:
            own = varying.by_row([part[..., None] for part in effects], varying.intercepts)[:, 0]
            columns[INTERCEPT] = own if self._knows_intercepts else own * np.nan
        names = [sample.names[column] for column in varying.averaged]
        columns |= dict(zip(names, varying.slopes(effects).T, strict=True))
        parts = {name: sample.layout.in_callers_order(values) for name, values in columns.items()}
        labels = next(iter(parts.values())).index
        return pd.DataFrame({name: part.to_numpy() for name, part in parts.items()}, labels)

    def _without_data(self) -> ObservationDetails:
        return replace(self, _rows=None)
