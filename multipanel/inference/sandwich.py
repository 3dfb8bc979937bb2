"""Sandwich covariances without small-sample factors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.kernels.runtime import row_blocks

ROUNDING = 1e-12


def heteroskedastic(scores: Scores, leverage: Floats | None = None, power: int = 0) -> Floats:
    """White (1980); with ``power`` 1 and 2, HC2 and HC3 of MacKinnon and White (1985)."""
    if leverage is None:
        return scores.sum_of_squares()
    # A row that the effects fit exactly has no residual, and says nothing about the slopes.
    is_free = leverage < 1 - 1e-9
    return scores.sum_of_squares(is_free / np.where(is_free, 1 - leverage, 1.0) ** power)


def outermost(clusters: Sequence[Groups]) -> list[Groups]:
    """Leave out each clustering that lies inside another: its terms in the sum cancel."""
    kept: list[Groups] = []
    for groups in sorted(clusters, key=lambda groups: groups.count):
        if not any(groups.lie_inside(other) for other in kept):
            kept.append(groups)
    return [groups for groups in clusters if groups in kept]


def clustered(scores: Scores, clusters: Sequence[Groups]) -> Floats:
    """One way, or several by inclusion and exclusion (Cameron, Gelbach and Miller, 2011)."""
    total = np.zeros((len(scores.transform),) * 2)
    finest: list[tuple[set[Groups], Groups]] = []
    for size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, size):
            # Once a subset's cells are single rows, so are those of every subset that holds it.
            groups = next((cells for part, cells in finest if part <= set(subset)), None)
            groups = groups or reduce(Groups.intersect, subset)
            if groups.count == len(groups.codes):
                finest.append((set(subset), groups))
            total += (-1) ** (size + 1) * scores.clustered(groups)
    return total


def has_negative_eigenvalue(inner: Floats, variance: float) -> bool:
    values = np.linalg.eigvalsh(inner)
    return bool(values.min(initial=0) < -ROUNDING * values.max(initial=variance))


def clip_eigenvalues(inner: Floats, root: Floats | None = None) -> Floats:
    """Set negative eigenvalues to zero; given ``root``, those in the regressors' own units."""
    values, vectors = np.linalg.eigh(inner if root is None else root @ inner @ root.T)
    vectors = vectors if root is None else np.linalg.solve(root, vectors)
    repaired: Floats = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return repaired


def autocorrelated(
    scores: Scores, units: Groups | None, periods: Ints, lags: int
) -> tuple[Floats, bool]:
    """Bartlett weights over distance in time.

    Within ``units`` this is Newey and West (1987); without, Driscoll and Kraay (1998).
    The flag says whether any two periods lie within ``lags`` of each other.
    """
    keys = periods.astype(np.int64) - periods.min()
    reach = min(lags, int(keys.max()))
    if units is not None:
        keys += units.codes.astype(np.int64) * (int(keys.max()) + reach + 1)
    codes, cells = operations.number_values(keys)
    influence = scores.by_group(Groups("cells", codes, len(cells)))
    total = influence.T @ influence
    # Cells are sorted, so those within reach in time are within reach in position.
    for shift in range(1, min(reach, len(cells) - 1) + 1):
        distance = cells[shift:] - cells[:-shift]
        weights = np.where(distance <= reach, 1 - distance / (lags + 1), 0.0)
        later, earlier = influence[shift:], influence[:-shift]
        cross = sum((later[b].T * weights[b]) @ earlier[b] for b in row_blocks(len(weights)))
        total += cross + np.transpose(cross)
    return total, bool((np.diff(cells) <= reach).any())


def dyadic(scores: Scores, pairs: Groups, members: Ints) -> Floats:
    """``members`` holds each unordered pair's ends. A pair counts at both, so it comes off once."""
    by_pair, is_mixed = scores.by_group(pairs), members[0] != members[1]
    codes = np.append(members[0], members[1][is_mixed]).astype(np.int32)
    mixed = by_pair[is_mixed]
    by_member = operations.group_sums(codes, int(codes.max()) + 1, np.vstack([by_pair, mixed]))
    total: Floats = by_member.T @ by_member - mixed.T @ mixed
    return total
