"""Coordinates in which a term's own block of D'WD + Λ is diagonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.effects.terms import Penalty, Term

# A slope counts as constant within a level when this little of its squared length is new.
SINGULAR = 1e-22


@dataclass(frozen=True, eq=False)
class Basis:
    """``inverse`` is that diagonal's inverse by level and column, and 0 where it is singular.

    For slopes, ``loadings`` are the columns made orthonormal within each level, and ``transform``
    takes their coefficients to those of the columns as given.
    """

    inverse: Floats
    penalty: Penalty
    loadings: Floats | None = None
    transform: Floats | None = None

    @property
    def is_penalised(self) -> bool:
        return not isinstance(self.penalty, float) or self.penalty > 0

    def to_original(self, coefficients: Floats) -> Floats:
        return coefficients if self.transform is None else self.transform @ coefficients

    def from_original(self, coefficients: Floats) -> Floats:
        if self.transform is None:
            return coefficients
        return np.linalg.pinv(self.transform) @ coefficients

    def right_hand_side(self, sums: Floats) -> Floats:
        return sums if self.transform is None else self.transform.mT @ sums

    def log_determinant(self) -> float:
        """Of the term's own block, without its singular directions."""
        if self.transform is None:
            return float(-np.log(self.inverse).sum())
        diagonal = self.transform.diagonal(axis1=1, axis2=2)
        return float(-2 * np.log(diagonal[self.inverse > 0]).sum())


def make_basis(term: Term, codes: Codes, weights: Floats | None, penalty: Penalty) -> Basis:
    """Diagonalise one term. ``codes``, ``weights`` and the term's slopes share one row order."""
    if term.slopes is None:
        ridge = float(np.asarray(penalty).item())
        sizes = Term(codes, term.counts).level_weights(weights)
        return Basis((1 / (sizes + ridge))[:, None], ridge)
    matrix = np.asarray(penalty, float)
    matrix = matrix * np.eye(term.depth) if matrix.ndim == 0 else matrix
    inverse, loadings, transform = _orthonormalise(term, codes, weights, matrix)
    block_penalty = transform.mT @ matrix @ transform if matrix.any() else 0.0
    return Basis(inverse, block_penalty, loadings, transform)


def _orthonormalise(
    term: Term, codes: Codes, weights: Floats | None, penalty: Floats
) -> tuple[Floats, Floats, Floats]:
    """Gram-Schmidt within all levels at once, twice over, so that raw years lose no digits."""
    assert term.slopes is not None
    groups = codes.astype(np.intp)
    columns = [column.copy() for column in term.slopes.T]
    transform = np.tile(np.eye(term.depth), (term.n_levels, 1, 1))
    inverse = np.zeros((term.n_levels, term.depth))

    def inner(a: int, b: int) -> Floats:
        products = columns[a] * columns[b]
        totals = np.bincount(groups, products if weights is None else products * weights)
        ridge: Floats = ((transform[:, :, a] @ penalty) * transform[:, :, b]).sum(axis=1)
        return totals + ridge

    for k in range(term.depth):
        before = inner(k, k)
        for earlier in [*range(k), *range(k)]:
            overlap = inner(k, earlier)
            columns[k] -= overlap[groups] * columns[earlier]
            transform[:, :, k] -= overlap[:, None] * transform[:, :, earlier]
        after = inner(k, k) if k else before
        inverse[:, k] = after > SINGULAR * before
        scale = inverse[:, k] / np.sqrt(np.where(after > 0, after, 1.0))
        columns[k] *= scale[groups]
        transform[:, :, k] *= scale[:, None]
    return inverse, np.column_stack(columns), transform
