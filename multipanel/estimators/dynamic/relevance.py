"""How strongly the instruments move the regressors that they stand for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import count_of
from multipanel.estimators.dynamic.records import Steps, System
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.gmm_core import Weight
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.inference.scores import Groups

# Below this share of the largest, an eigenvalue or a singular value is rounding error.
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
        excluded = root @ basis[:, np.count_nonzero(sizes > ROUNDING**0.7) :]
        return cls(system, steps.cross[:, :-1], root, excluded)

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
        moments = self.cross @ factors
        fitted = instruments.times(self.root @ (self.root.T @ moments))
        spread = instruments.clustered(self.system.values[:, :-1] @ factors - fitted, ways)
        values, vectors = np.linalg.eigh(self.excluded.T @ spread @ self.excluded)
        # An instrument of a single equation leaves it no residual, and so has no variance.
        is_seen = values > ROUNDING * values[-1]
        if values[0] < -ROUNDING * values[-1] or not is_seen.any():
            return "the covariance of the first stage is not positive"
        gaps = vectors.T @ (self.excluded.T @ moments)
        return float(np.sum(gaps[is_seen] ** 2 / values[is_seen]))
