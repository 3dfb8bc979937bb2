"""Sums over all the ratios through each cell, as products of tables that are 0 in their holes.

A tetrad has the cells ij, mk, ik and mj, and Δx = x_ij + x_mk - x_ik - x_mj. An ``x`` is a stack of
tables, one for each column.
"""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats
from multipanel.estimators.ratios.tables import Ratio


def tetrad_mass(a: Floats, b: Floats) -> Floats:
    """Σ a_ij a_mk b_ik b_mj over m ≠ i and k ≠ j."""
    both = a * b
    flat: Floats = both * (both.sum(axis=0) + both.sum(axis=1, keepdims=True) - both)
    return a * (b @ (a.T @ b)) - flat


def tetrad_sums(a: Floats, b: Floats, x: Floats) -> Floats:
    """Σ a_ij a_mk b_ik b_mj Δx over m and k."""
    links, by_b = a.T @ b, x * b
    far = (x * a).swapaxes(-1, -2) @ b - a.T @ by_b
    return a * (x * (b @ links) + b @ far - by_b @ links)


def triad_counts(mask: Floats) -> Floats:
    mutual = _mutual(mask)
    return mutual * (mutual @ mutual)


def triad_sums(mask: Floats, x: Floats) -> Floats:
    """Σ over k of x around the cycle i, j, k, less x around its reverse."""
    mutual = _mutual(mask)
    net = mutual * (x - x.swapaxes(-1, -2))
    onward = net @ mutual
    return mutual * (net * (mutual @ mutual) + onward.swapaxes(-1, -2) - onward)


def _mutual(mask: Floats) -> Floats:
    mutual = mask * mask.T
    np.fill_diagonal(mutual, 0.0)
    return mutual


def domestic_counts(mask: Floats) -> Floats:
    """An import lies in one ratio, and domestic sales in one for each import."""
    imports = _imports(mask)
    return np.asarray(imports + np.diag(imports.sum(axis=0)))


def domestic_sums(mask: Floats, x: Floats) -> Floats:
    """x_ij - x_jj less its fit by a_i - a_j; for domestic sales, minus the sum of those."""
    from scipy.sparse.csgraph import connected_components

    imports, own = _imports(mask), np.arange(len(mask))
    ratios, links = imports * (x - x[:, None, own, own]), imports + imports.T
    # A constant on each connected set of places makes their Laplacian regular.
    sets = connected_components(links, directed=False)[1]
    matrix = np.diag(links.sum(axis=0)) - links + np.equal.outer(sets, sets)
    effects = np.linalg.solve(matrix, (ratios.sum(axis=2) - ratios.sum(axis=1)).T).T
    ratios -= imports * (effects[:, :, None] - effects[:, None, :])
    ratios[:, own, own] = -ratios.sum(axis=1)
    return ratios


def _imports(mask: Floats) -> Floats:
    """Those of the destinations whose domestic sales are known."""
    imports = mask * mask.diagonal()
    np.fill_diagonal(imports, 0.0)
    return imports


TETRAD = Ratio(
    "tetrad",
    4,
    "the flows from two origins to the same two destinations",
    lambda mask: tetrad_mass(mask, mask),
)
TRIAD = Ratio("triad", 6, "all six flows between three places", triad_counts, is_square=True)
DOMESTIC = Ratio(
    "domestic ratio",
    2,
    "an import and the domestic sales of its destination",
    domestic_counts,
    is_square=True,
)
