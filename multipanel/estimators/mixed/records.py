"""Variances with their standard errors, as the likelihood methods report them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.errors import Note
from multipanel.estimators.mixed.cone import as_matrix
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.variances import root_of


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceTable:
    """``boundary`` names the variances that are zero, and the entries of singular covariances."""

    boundary: tuple[str, ...]
    _values: dict[str, float] = field(repr=False)
    _covariance: Floats = field(repr=False)
    _standardised: tuple[Floats, Floats] = field(repr=False)

    @staticmethod
    def of(
        parameters: Parameters, theta: Floats, covariance: Floats, is_inside: Mask, is_edge: Mask
    ) -> VarianceTable:
        """``covariance`` is that of the entries that are free and inside the boundary."""
        inside, whole = np.ix_(is_inside, is_inside), np.full((parameters.size,) * 2, np.nan)
        own, change = whole.copy(), parameters.change()[inside]
        own[inside], whole[inside] = covariance, change @ covariance @ change.T
        boundary = tuple(parameters.label(int(k)) for k in np.flatnonzero(is_edge))
        return VarianceTable(
            boundary=boundary,
            _values=parameters.by_label(theta),
            _covariance=whole,
            _standardised=(theta, own),
        )

    @property
    def variances(self) -> pd.DataFrame:
        """Each variance and covariance, with its standard error: NaN on the boundary."""
        errors = np.sqrt(self._covariance.diagonal())
        return pd.DataFrame({"estimate": pd.Series(self._values), "std_error": errors})

    @property
    def cov_variances(self) -> pd.DataFrame:
        """The covariance of those estimates."""
        return pd.DataFrame(self._covariance, list(self._values), list(self._values), copy=True)


def without_residual(table: VarianceTable) -> VarianceTable:
    values = dict(list(table._values.items())[:-1])
    return replace(table, _values=values, _covariance=table._covariance[:-1, :-1])


def on_boundary(parameters: Parameters, theta: Floats) -> Mask:
    found = np.zeros(len(theta), bool)
    for cone in parameters.cones:
        rows, rank = root_of(as_matrix(theta[cone])).shape
        found[cone] = rank < rows
    return found


def boundary_notes(parameters: Parameters, is_edge: Mask) -> Iterator[Note]:
    for cone in parameters.cones:
        if is_edge[cone.start]:
            finding = (
                "at 0, so those effects play no part in the fit"
                if cone.stop - cone.start == 1
                else "where it is singular, so some combination of the coefficients does not vary"
            )
            yield Note(
                f"The estimate of {parameters.describe(cone)} is on the boundary: the likelihood "
                f"is highest {finding}."
            )
