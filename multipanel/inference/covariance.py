"""A covariance of estimates, with what tests need to know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import Note

# A variance this far below the classical one is rounding error, or the zero that a repair left.
VANISHED = 1e-14


@dataclass(frozen=True, eq=False)
class Covariance:
    """``df`` is None for normal inference. ``classical`` sets the scale of a zero variance."""

    kind: str
    description: str
    matrix: Floats
    classical: Floats
    df: int | None
    n_groups: int | None = None
    notes: tuple[Note, ...] = ()

    def standard_errors(self, restrictions: Floats | None = None) -> Floats:
        """Of the estimates or of linear combinations. NaN where the variance is not positive."""
        if restrictions is None:
            variances, reference = self.matrix.diagonal(), self.classical.diagonal()
        else:
            variances = np.sum((restrictions @ self.matrix) * restrictions, axis=1)
            reference = np.sum((restrictions @ self.classical) * restrictions, axis=1)
        return np.sqrt(np.where(variances > VANISHED * np.abs(reference), variances, np.nan))
