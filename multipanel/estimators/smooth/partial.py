"""Linear terms beside the curve, by the double residuals of Robinson (1988)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import Smoother

# With less than this share of its variation left by the curve, a regressor is absorbed.
ABSORBED = 1e-10


@dataclass(frozen=True, eq=False)
class PartialFit:
    """``tables`` smooth each regressor and the outcome, and ``curve`` holds m at the rows.

    ``directions`` give the slopes from what smoothing leaves of the outcome. ``left`` is the share
    of each regressor's own variation that smoothing leaves.
    """

    smoother: Smoother
    tables: Floats
    params: Floats
    curve: Floats
    directions: Floats
    left: Floats

    @classmethod
    def of(cls, setup: Setup, smoother: Smoother, precision: Precision) -> PartialFit:
        values = setup.values
        tables = smoother.tables(values)
        fitted = smoother.stage.fitted(tables)
        if not setup.kept:
            return cls(smoother, tables, np.zeros(0), fitted[:, 0], fitted[:, :0], np.zeros(0))
        rest = values - fitted
        centred = values[:, :-1] - setup.weights @ values[:, :-1] / setup.weights.sum()
        own, weighted = np.hsplit(precision.times(np.hstack([centred, rest[:, :-1]])), 2)
        before = centred.T @ own
        scale = np.sqrt(np.outer(before.diagonal(), before.diagonal()))
        inverse = _inverse(rest[:, :-1].T @ weighted / scale)
        left = _inverse(before / scale).diagonal() / inverse.diagonal()
        if left.min() < ABSORBED:
            raise IdentificationError(
                f"{setup.sample.names[setup.kept[left.argmin()]]} has no variation left: it is "
                f"absorbed by {setup.term} at this bandwidth. Remove it, or widen the bandwidth."
            )
        directions = weighted @ (inverse / scale)
        params = directions.T @ rest[:, -1]
        return cls(smoother, tables, params, fitted @ np.append(-params, 1.0), directions, left)

    @property
    def factors(self) -> Floats:
        """The combination of the columns that is the outcome less the linear terms."""
        return np.append(-self.params, 1.0)

    def slope_weights(self, tol: float) -> Floats:
        """Each row's weight in each slope."""
        if not len(self.params):
            return self.directions
        table = self.smoother.stage.transposed(self.directions)
        return self.directions - self.smoother.weights(table, tol)


def _inverse(gram: Floats) -> Floats:
    """Of a matrix with a diagonal of at most about 1. A singular one gives huge entries."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return np.asarray((vectors / np.maximum(values, 1e-24)) @ vectors.T)
