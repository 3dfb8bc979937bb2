"""Linear algebra modulo a prime, held in floats so that BLAS does the work without rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.kernels.peeling import PRIME
from multipanel.kernels.runtime import tick

# So many products of two residues still sum to less than 2**53.
LONGEST_SUM = 2**53 // PRIME**2 - 1
STRETCH_CELLS = 1_000_000


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """``target -= left @ right``, reduced to the residues nearest to zero."""
    step = max(STRETCH_CELLS // target.shape[1], 1)
    for row in range(0, len(target), step):
        part = target[row : row + step]
        for first in range(0, len(right), LONGEST_SUM):
            inner = slice(first, first + LONGEST_SUM)
            part -= left[row : row + step, inner] @ right[inner]
            _reduce(part)
        tick("ranking effects")


def _reduce(values: Floats) -> None:
    multiples = np.rint(values * (1 / PRIME))
    multiples *= PRIME
    values -= multiples


@dataclass(frozen=True, eq=False)
class Echelon:
    """Independent rows, each with a 1 at its pivot, where the others have 0."""

    rows: Floats
    pivots: list[int]

    def extended(self, forms: Floats) -> Echelon:
        """With the forms that add to the span. It overwrites both ``forms`` and its own rows."""
        subtract_product(forms, forms[:, self.pivots], self.rows)
        new = _echelon(forms[forms.any(axis=1)])
        subtract_product(self.rows, self.rows[:, new.pivots], new.rows)
        return Echelon(np.vstack([self.rows, new.rows]), self.pivots + new.pivots)


def _echelon(forms: Floats) -> Echelon:
    """The forms must not be zero."""
    if len(forms) > 1:
        return _echelon(forms[: len(forms) // 2]).extended(forms[len(forms) // 2 :])
    if not len(forms):
        return Echelon(forms, [])
    pivot = int(np.abs(forms).argmax())
    forms = forms * pow(int(forms[0, pivot]), -1, PRIME)
    _reduce(forms)
    return Echelon(forms, [pivot])
