"""How strongly the instruments move the regressors that they stand for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.errors import count_of
from multipanel.estimators.dynamic.records import Steps, System
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.gmm_core import Weight
from multipanel.estimators.least_squares import LEAST_VARIATION
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.inference.scores import Groups

# Below this share of the residuals' variance, an eigenvalue is rounding error.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class FirstStages:
    """Z times ``root`` is orthonormal, and ``excluded`` spans what the regressors leave of it."""

    system: System
    cross: Floats
    root: Floats
    excluded: Floats

    @classmethod
    def of(cls, system: System, steps: Steps) -> FirstStages:
        gram = system.instruments.gram()
        root = Weight.inverse_of(gram).root
        included = root.T @ gram[:, system.included] / np.sqrt(gram.diagonal()[system.included])
        basis, sizes, _ = np.linalg.svd(included)
        excluded = root @ basis[:, np.count_nonzero(sizes > LEAST_VARIATION) :]
        return cls(system, steps.cross[:, :-1], root, excluded)

    def coefficients(self) -> pd.DataFrame:
        system = self.system
        values = self.root @ (self.root.T @ self.cross[:, system.instrumented])
        names = [system.kept_names[at] for at in system.instrumented]
        return pd.DataFrame(values, system.labels, names)

    def tests(self, ways: Sequence[Groups], count: int, factor: float) -> Iterator[TestResult]:
        """Clustered F statistics, for ``count`` clusters.

        With several regressors, also that of each one's residual from 2SLS on all the others
        (Sanderson and Windmeijer, 2016).
        """
        instrumented, names = self.system.instrumented, self.system.kept_names
        explained, width = self.root.T @ self.cross, len(names)
        for is_conditional in (False, True)[: len(instrumented)]:
            title = titles.CONDITIONAL if is_conditional else titles.FIRST_STAGE
            df = self.excluded.shape[1] - is_conditional * (len(instrumented) - 1)
            for at in instrumented:
                factors, others = np.eye(width)[at], np.arange(width) != at
                if is_conditional:
                    basis, upper = np.linalg.qr(explained[:, others])
                    factors[others] = -np.linalg.solve(upper, basis.T @ explained[:, at])
                name, null = title + names[at], f"the instruments do not move {names[at]}"
                null += " apart from the other regressors" * is_conditional
                found = self._wald(factors, ways, count)
                yield (
                    TestResult(name, null, reason=found)
                    if isinstance(found, str)
                    else f_result(name, null, found / factor / df, (df, count - 1))
                )

    def _wald(self, factors: Floats, ways: Sequence[Groups], count: int) -> float | str:
        """That the excluded instruments have no part in a combination of the regressors."""
        width, instruments = self.excluded.shape[1], self.system.instruments
        if width >= count:
            return f"{count_of(width, 'instrument')} need more than {count:,} clusters"
        moments, target = self.cross @ factors, self.system.values[:, :-1] @ factors
        residuals = target - instruments.times(self.root @ (self.root.T @ moments))
        pooled = float(np.mean(residuals**2))
        if pooled <= LEAST_VARIATION**2 * np.mean(target**2):
            return math.inf  # as for lag(y, 2), whose change is that of two instruments
        spread = instruments.clustered(residuals, ways)
        values, vectors = np.linalg.eigh(self.excluded.T @ spread @ self.excluded)
        if values[0] < -ROUNDING * pooled:
            return "the covariance of the first stage is not positive"
        # Equations that their instruments fit exactly show no variance of their own.
        values = np.where(values > ROUNDING * pooled, values, pooled)
        return float(np.sum((vectors.T @ (self.excluded.T @ moments)) ** 2 / values))
