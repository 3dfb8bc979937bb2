"""CR2 (Bell and McCaffrey, 2002) and CR3, which undo the shrinking of each cluster's residuals.

They multiply the residuals by (I - H)^(-1/2) and (I - H)^(-1), with H the cluster's block of the
hat matrix. H = UU' has the eigenvalues of U'U, whose order is only the cluster's number of columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects.dense import as_dense
from multipanel.inference.cluster_moments import ClusterMoments, Links
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.inference.pivots import Student

MOST_WORK = 1e12
# Nearer than this to a leverage of 1, a residual is the solver's error.
FITTED = 1e-7
FEW_CLUSTERS = 300
LONG_LINK = 100.0


@dataclass(frozen=True, eq=False)
class Adjusted:
    """By cluster: its adjusted influence, and the part of its Gram matrix that residuals show."""

    influence: Floats
    seen: Floats
    links: Links


def is_within_reach(moments: ClusterMoments) -> bool:
    return moments.is_within_reach and float(np.sum(moments.cells.sizes**3.0)) <= MOST_WORK


def adjust(moments: ClusterMoments, power: float) -> Adjusted:
    """With ``power`` 1, the influence is what the estimates lose when the cluster is left out."""
    products, n_common = moments.products, moments.regression.n_common
    influence, seen = products[:, :-1, -1].copy(), products[:, :-1, :-1].copy()
    of_regressors = np.empty((moments.count, n_common, influence.shape[1]))
    of_cells = np.empty((len(moments.cross), influence.shape[1]))
    for members, cells, grams in moments.batches():
        columns = moments.cells.columns[cells]
        root = np.linalg.cholesky(moments.metric[columns[:, :, None], columns[:, None, :]])
        cross = np.concatenate(
            [moments.whiten @ products[members, :n_common], root.mT @ moments.cross[cells]], axis=1
        )
        left = cross[:, :, :n_common] @ moments.whiten.T
        right = np.concatenate([left[:, n_common:].mT, root.mT @ grams @ root], axis=1)
        leverages, vectors = np.linalg.eigh(np.concatenate([left, right], axis=2))
        rotated = vectors.mT @ cross
        directions, residuals = rotated[:, :, :-1], rotated[:, :, -1]
        is_fitted = leverages > 1 - FITTED
        leverages = leverages.clip(1e-100, 1 - FITTED)
        growth = np.where(is_fitted, -1.0, np.expm1(-power * np.log1p(-leverages)))
        influence[members] += np.einsum("gck,gc->gk", directions, growth / leverages * residuals)
        seen[members] -= directions.mT @ (directions * is_fitted[:, :, None])
        linked = vectors @ (directions * (1 + growth[:, :, None]))
        of_regressors[members] = linked[:, :n_common]
        of_cells[cells] = np.linalg.solve(root.mT, linked[:, n_common:])
    return Adjusted(influence, seen, moments.links(of_regressors, of_cells))


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Matches CR2's first two moments under the fitted model (Pustejovsky and Tipton, 2018)."""

    seen: Floats
    links: Links
    description: str = "t with Satterthwaite's df"

    def pivots(self, directions: Floats) -> Student:
        return Student(np.array([self._df(direction[:, None]) for direction in directions]))

    def joint(self, plain: TestResult, basis: Floats, gap: Floats) -> TestResult:
        """Their approximate Hotelling test, HTZ."""
        if plain.distribution != "F":
            return plain
        count, wishart = basis.shape[1], self._df(basis)
        df, name = wishart - count + 1, f"{plain.name} (HTZ)"
        if not df > 0:
            reason = f"the clusters leave no degrees of freedom for {count} restrictions"
            return TestResult(name, plain.null, reason=reason)
        test = f_result(name, plain.null, plain.statistic * df / wishart, (count, df))
        return replace(test, notes=plain.notes)

    def _df(self, basis: Floats) -> float:
        """Of the Wishart matrix with the same total variance as the standardised covariance."""
        lengths = np.linalg.norm(basis, axis=0)
        basis = basis / np.where(lengths > 0, lengths, 1.0)
        values, vectors = np.linalg.eigh(basis.T @ self.seen.sum(axis=0) @ basis)
        if not values[0] > FITTED:
            return np.nan
        basis = basis @ vectors / np.sqrt(values)
        variance = float(_paired(basis.T @ self.seen @ basis))
        variance += _between([self.links.along(column) for column in basis.T], self.links.metric)
        return len(values) * (len(values) + 1) / variance


def _paired(blocks: Floats) -> float:
    """The total variance that goes with these covariances between clusters' influences."""
    return float(np.sum(blocks * blocks.mT) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2))


def _between(links: list[Any], metric: Floats) -> float:
    """``_paired`` for all pairs of different clusters, whose blocks are products of their links.

    With many clusters, it is summed over all pairs at once, and each cluster's pair with itself
    is then taken off. A long link would cancel all digits there, so it is paired one by one.
    """
    n_clusters = links[0].shape[0]
    if n_clusters <= max(FEW_CLUSTERS, len(metric)):
        return _one_by_one(links, metric, np.arange(n_clusters))
    own = np.empty((n_clusters, len(links), len(links)))
    step = 4_000_000 // (len(metric) * len(links) + 1) + 1
    for first in range(0, n_clusters, step):
        parts = [part[first : first + step] for part in links]
        mapped = np.stack([part @ metric for part in parts], axis=1)
        own[first : first + step] = mapped @ np.stack([as_dense(part) for part in parts], axis=2)
    is_long = np.trace(own, axis1=1, axis2=2) > LONG_LINK
    short = [part[np.flatnonzero(~is_long)] for part in links]
    total = _one_by_one(links, metric, np.flatnonzero(is_long)) - _paired(own[~is_long])
    for s, t in combinations_with_replacement(range(len(links)), 2):
        gram = as_dense(short[s].T @ short[t])
        forth = gram @ metric
        back = forth if s == t else gram.T @ metric
        total += (1 if s == t else 2) * float(np.sum(forth * (forth + back).T))
    return total


def _one_by_one(links: list[Any], metric: Floats, chosen: Ints) -> float:
    """For the pairs of different clusters of which at least one is chosen."""
    counts = np.full((links[0].shape[0], len(chosen)), 2.0)
    counts[chosen] = 1 - np.eye(len(chosen))
    mapped = [(part[chosen] @ metric).T for part in links]
    total, trace = 0.0, np.zeros(counts.shape)
    for s, t in combinations_with_replacement(range(len(links)), 2):
        forth = links[s] @ mapped[t]
        if s == t:
            trace += forth
        total += float(np.sum(counts * forth * (forth if s == t else 2 * (links[t] @ mapped[s]))))
    return total + float(np.sum(counts * trace**2))
