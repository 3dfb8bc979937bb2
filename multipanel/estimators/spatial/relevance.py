"""The regressions behind the tests of a spatial fit's instruments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.estimators.instruments.titles import EXOGENEITY, FIRST_STAGE
from multipanel.inference.outcomes import TestResult, f_result

# A first-stage residual below this share of its regressor follows from the other residuals.
LEAST_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A regression whose last ``count`` coefficients are zero under the ``null``.

    Its orthonormal ``regressors`` and its ``residual`` are combinations of the fit's columns.
    """

    name: str
    null: str
    regressors: Floats
    params: Floats
    residual: Floats
    ssr: float
    count: int

    def classical(self, df: int) -> TestResult:
        """``df`` is the number of rows less the effects' rank."""
        df -= len(self.params)
        if df <= 0 or not self.ssr > 0:
            return TestResult(self.name, self.null, reason="its regression fits exactly")
        statistic = np.square(self.params[-self.count :]).mean() / (self.ssr / df)
        return f_result(self.name, self.null, float(statistic), (self.count, df))


@dataclass(frozen=True, eq=False)
class Relevance:
    """What repeats the tests under a robust covariance.

    The fit's columns are ``weighted`` by the inverse covariance, and ``net`` of the fixed effects.
    ``spare`` combines them into the instruments that the estimates do not use, and ``residual``
    into the model's.
    """

    regressions: tuple[Auxiliary, ...]
    weighted: Floats
    net: Floats
    spare: Floats
    residual: Floats


def auxiliaries(
    triangle: Floats, names: Sequence[str], instruments: Sequence[int]
) -> Iterator[Auxiliary]:
    """The first stages, then the model with their residuals added (Wu, 1973).

    The triangle's columns are the regressors of these ``names``, the outcome, and the excluded
    instruments. The included ones come first in ``instruments``.
    """
    units, width = np.eye(triangle.shape[1]), len(names)
    endogenous = [k for k in range(width) if k not in instruments]
    if not endogenous:
        return

    def regression(name: str, null: str, target: int, given: Floats, count: int) -> Auxiliary:
        basis, upper = np.linalg.qr(triangle @ given)
        regressors, params = solve_triangular(upper, given.T, "T").T, basis.T @ triangle[:, target]
        residual = units[target] - regressors @ params
        ssr = float(np.square(triangle @ residual).sum())
        return Auxiliary(name, null, regressors, params, residual, ssr, count)

    given, n_excluded = units[:, :width], sum(k > width for k in instruments)
    for k in endogenous:
        null = f"the instruments do not move {names[k]}"
        first = regression(FIRST_STAGE + names[k], null, k, units[:, instruments], n_excluded)
        yield first
        wider = np.column_stack([given, first.residual])
        pivots = np.abs(np.linalg.qr(triangle @ wider).R.diagonal())
        if pivots[-1] > LEAST_SHARE * np.linalg.norm(triangle[:, k]):
            given = wider
    if count := given.shape[1] - width:
        listed = ", ".join(names[k] for k in endogenous)
        null = f"{listed} {'is' if len(endogenous) == 1 else 'are'} exogenous"
        yield regression(EXOGENEITY, null, width, given, count)
