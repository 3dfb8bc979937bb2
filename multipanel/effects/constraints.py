"""Fixed effects made unique by linear constraints, as a linear map of any solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.effects.absorber import Absorber
from multipanel.effects.terms import Term
from multipanel.errors import LimitError

MOST_REDUNDANT = 3_000
MOST_CELLS = 2e8
SPARE_VECTORS = 4
PANEL = 16


@dataclass(frozen=True, eq=False)
class Constraints:
    """Coefficients are stacked by term, level and slope, and terms come largest first.

    A solution π becomes π - ``moves`` (``rows`` π), where ``rows`` does not read the first term.
    Then the constant, ``shares`` times that, is taken from the entries that are ``shifted``.
    """

    spans: tuple[slice, ...]
    rows: Floats
    moves: Floats
    shares: Floats
    shifted: Mask
    is_known: Mask

    def apply(self, solutions: Floats) -> tuple[Floats, Floats]:
        """Each column under the constraints, and its constant."""
        moved = solutions - self.moves @ (self.rows @ solutions[self.spans[0].stop :])
        constants = self.shares @ moved
        return moved - np.outer(self.shifted, constants), constants

    def adjoint(self, forms: Floats) -> Floats:
        """For forms in the constrained effects, the estimable forms with the same values."""
        forms = forms.copy()
        forms -= np.outer(self.shares, forms[self.shifted].sum(axis=0))
        forms[self.spans[0].stop :] -= self.rows.T @ (self.moves.T @ forms)
        return forms


def constrain(terms: Sequence[Term], by_reference: bool) -> Constraints:
    """Each term gives up all that it shares with those before it, and the first the constant.

    Either it is then orthogonal to what it gave up, or its last levels that suffice are zero.
    """
    bounds = np.cumsum([0, *(term.size for term in terms)]).tolist()
    spans = tuple(map(slice, bounds, bounds[1:]))
    ranks = [Absorber(terms[: at + 1]).rank for at in range(len(terms))]
    shared = [
        t.size - (b.value - a.value) for t, a, b in zip(terms[1:], ranks, ranks[1:], strict=False)
    ]
    total = sum(shared)
    is_exact = all(rank.kind == "exact" for rank in ranks)
    if total > MOST_REDUNDANT or total * bounds[-1] > MOST_CELLS or not is_exact:
        raise LimitError(
            f"Normalising {bounds[-1]:,} effects by {total:,} constraints is out of reach. Use "
            "contrast= without constraint=, or effects() without either."
        )
    scales = np.concatenate([np.tile(column_sizes(term), term.n_levels) for term in terms])
    null = _null_vectors(terms, total + SPARE_VECTORS if total else 0)
    left, rows = null * scales[:, None], np.zeros((total, bounds[-1]))
    for span, count, last in reversed(list(zip(spans[1:], shared, np.cumsum(shared), strict=True))):
        basis, _, directions = np.linalg.svd(left[span], full_matrices=False)
        own = basis[:, :count]
        rows[last - count : last, span] = _last_rows(own) if by_reference else own.T * scales[span]
        left = left - (left @ directions[:count].T) @ directions[:count]
    is_known = np.concatenate([_has_own_slopes(term).repeat(term.depth) for term in terms])
    shifted = np.zeros(bounds[-1], bool)
    for term, span in [pair for pair in zip(terms, spans, strict=True) if pair[0].has_intercept][
        :1
    ]:
        shifted[span][:: term.depth] = True
    shares = (shifted & is_known).astype(float)
    if by_reference:
        shares[np.flatnonzero(shares)[:-1]] = 0.0
    rows /= np.linalg.norm(rows / scales, axis=1, keepdims=True)
    moves = null @ np.linalg.pinv(rows @ null)
    return Constraints(
        spans, rows[:, bounds[1] :], moves, shares / max(shares.sum(), 1), shifted, is_known
    )


def column_sizes(term: Term) -> Floats:
    """The root mean square of each column, which frees a comparison of its units."""
    if term.slopes is None:
        return np.ones(1)
    sizes = np.sqrt(np.mean(term.slopes**2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _has_own_slopes(term: Term) -> Mask:
    if term.slopes is None:
        return np.ones(term.n_levels, bool)
    known: Mask = Absorber([term]).bases[0].inverse.min(axis=1) > 0
    return known


def _null_vectors(terms: Sequence[Term], count: int) -> Floats:
    absorber, null = Absorber(terms), np.empty((sum(term.size for term in terms), count))
    for first in range(0, count, PANEL):
        width = min(PANEL, count - first)
        parts = absorber.null_vectors(width, seed=first)
        null[:, first : first + width] = np.vstack([part.reshape(-1, width) for part in parts])
    return null


def _last_rows(basis: Floats) -> Floats:
    """Picks, from the end, the rows of an orthonormal basis that are independent of later ones."""
    picks, left = np.zeros(basis.shape[::-1]), basis.copy()
    for pick in picks:
        lengths = np.linalg.norm(left, axis=1)
        at = np.flatnonzero(lengths > 1e-4 * lengths.max())[-1]
        pick[at], direction = 1.0, left[at] / lengths[at]
        left = left[: at + 1]
        left -= np.outer(left @ direction, direction)
    return picks
