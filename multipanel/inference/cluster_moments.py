"""A regression reduced to each cluster's cross-products.

Terms that lie inside the clusters are projected out. The others are *crossed*: their columns stay,
and a *cell* is one of them within one cluster. Each level of a crossed random term is independent
of all else, so its prior rows form one more cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from multipanel.arrays import Codes, Floats, Ints, Mask
from multipanel.effects import Term
from multipanel.effects.basis import make_basis
from multipanel.inference.regression import TIGHT, Regression, solved
from multipanel.inference.scores import Groups
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick

MOST_CROSSED = 6_000
MOST_ROW_WORK = 1e10
BATCH_CELLS = 2_000_000
KEPT_CELLS = 50_000_000
NULL_PIVOT = 1e-9
REMEDY = "Use cov_type='cluster', or the pairs bootstrap."


@dataclass(frozen=True, eq=False)
class Links:
    """For each cluster, vectors over the regression's columns, whose inner product is ``metric``.

    Entry e of vector v is ``values[e, v]``, and belongs to ``owners[e]`` and ``columns[e]``.
    """

    values: Floats
    owners: Ints
    columns: Ints
    n_clusters: int
    metric: Floats

    def along(self, combination: Floats) -> Any:
        """One row per cluster: an array, or a sparse matrix if most of it is zero."""
        from scipy.sparse import csr_array

        shape, entries = (self.n_clusters, len(self.metric)), self.values @ combination
        if shape[0] * shape[1] > 16 * len(entries):
            return csr_array((entries, (self.owners, self.columns)), shape)
        table = np.zeros(shape)
        table[self.owners, self.columns] = entries
        return table


class ClusterMoments:
    """``products`` has each cluster's cross-products of the directions and then the residual."""

    def __init__(self, regression: Regression, clusters: Groups) -> None:
        self.regression, self.clusters = regression, clusters
        self.nested = regression.inside([clusters])
        self._fixed = [term for term in regression.fixed if term not in self.nested.fixed]
        self._random = [term for term in regression.random if term not in self.nested.random]
        self.n_crossed = sum(term.size for term in self._fixed + self._random)
        self.count = clusters.count + sum(term.n_levels for term in self._random)
        n_common, width = regression.n_common, len(regression.scores.transform) + 1
        purpose = f"A covariance of {width - 1:,} coefficients from {self.count:,} clusters"
        check_memory(32.0 * self.count * width**2, purpose, REMEDY)
        self._values = np.column_stack([regression.directions(), regression.residuals()])
        self._priors = [-regression.level_sums(term, self._values) for term in self._random]
        self._values[:, n_common:-1] -= self.nested.fixed_part(self._values[:, n_common:-1])
        self.products = self._products()
        gram = self.products[:, :n_common, :n_common].sum(axis=0)
        self.whiten: Floats = np.linalg.inv(np.linalg.cholesky(gram))

    def _products(self) -> Floats:
        clusters, values, weights = self.clusters, self._values, self.regression.scores.weights
        products = _outer_sums(clusters.codes, clusters.count, values, weights)
        for term in self.nested.random:
            owners = np.empty(term.n_levels, np.int32)
            owners[term.codes] = clusters.codes
            priors = self.regression.level_sums(term, values).reshape(term.size, -1)
            products += _outer_sums(owners.repeat(term.depth), clusters.count, priors, None)
        return np.concatenate([products, *(priors.mT @ priors for priors in self._priors)])

    @property
    def is_within_reach(self) -> bool:
        """Whether the crossed terms are few enough for ``metric``."""
        return (
            self.n_crossed <= MOST_CROSSED
            and float(self.cells.sizes[self.clusters.codes].sum()) <= MOST_ROW_WORK
        )

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.clusters, self._fixed, self._random, self.regression.scores.weights)

    @cached_property
    def cross(self) -> Floats:
        """Each cell's cross-products with the directions and the residual."""
        design, weights = self.cells.design, self.regression.scores.weights
        cross = np.zeros((len(self.cells.columns), self._values.shape[1]))
        if self.n_crossed:
            values = self._values if weights is None else self._values * weights[:, None]
            priors = [part.reshape(-1, cross.shape[1]) for part in self._priors]
            cross = np.concatenate([design.T @ values, *priors])
        cross[~self._inverse[1][self.cells.columns]] = 0.0
        return cross

    @property
    def metric(self) -> Floats:
        """The inverse of the crossed columns' Gram matrix; the identity on redundant ones."""
        return self._inverse[0]

    def batches(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Clusters with equally many cells, those cells, and each cluster's Gram matrix of them."""
        for members, cells, grams in self._kept_grams or self._grams():
            is_used = self._inverse[1][self.cells.columns[cells]]
            yield members, cells, grams * (is_used[:, :, None] & is_used[:, None, :])

    def links(self, of_regressors: Floats, of_cells: Floats) -> Links:
        n_common = self.regression.n_common
        return Links(
            np.concatenate(
                [of_regressors.reshape(self.count * n_common, of_cells.shape[1]), of_cells]
            ),
            np.append(np.arange(self.count).repeat(n_common), self.cells.owners),
            np.append(np.tile(np.arange(n_common), self.count), n_common + self.cells.columns),
            self.count,
            block_diag(np.eye(n_common), self.metric),
        )

    def own_links(self) -> Links:
        """The cross-products of all columns with each cluster's directions and residual."""
        of_regressors = self.whiten @ self.products[:, : self.regression.n_common]
        if self.is_within_reach:
            return self.links(of_regressors, self.cross)
        entries = np.concatenate([of_regressors, self._coordinates()], axis=1)
        owners, columns = np.indices(entries.shape[:2]).reshape(2, -1)
        values = entries.reshape(len(owners), -1)
        return Links(values, owners, columns, self.count, np.eye(entries.shape[1]))

    def _coordinates(self) -> Floats:
        """Of each cluster's columns, projected on the fixed terms; it takes a solve for each."""
        clusters, values, weights = self.clusters, self._values, self.regression.scores.weights
        absorber, width = self.regression.absorber(self.regression.fixed, ()), values.shape[1]
        sizes = np.sqrt(self.products.sum(axis=0).diagonal())
        sizes = np.where(sizes > 0, sizes, 1.0)
        gram = np.empty((clusters.count, width, clusters.count, width))
        for at in range(clusters.count):
            part = values / sizes * (clusters.codes == at)[:, None]
            part -= solved(absorber.absorb(part)).residuals
            gram[:, :, at] = _outer_sums(clusters.codes, clusters.count, part, weights, values)
        gram /= sizes[:, None, None]
        spread, vectors = np.linalg.eigh(gram.reshape(clusters.count * width, -1))
        root = (vectors * np.sqrt(spread.clip(min=0))).reshape(clusters.count, width, -1)
        coordinates: Floats = root.mT * sizes
        return coordinates

    @cached_property
    def _inverse(self) -> tuple[Floats, Mask]:
        size, columns = self.n_crossed, self.cells.columns
        gram, inverse, is_used = np.zeros(size**2), np.eye(size), np.zeros(size, bool)
        if not size:
            return inverse, is_used
        for _, cells, grams in self._kept_grams or self._grams():
            own = columns[cells]
            np.add.at(gram, (own[:, :, None] * size + own[:, None, :]).ravel(), grams.ravel())
        scale = self.cells.column_scales(self.regression.scores.weights)
        scaled = gram.reshape(size, size) * scale * scale[:, None]
        # LAPACK does not hold the first pivot against the tolerance.
        if scaled.diagonal().max() > NULL_PIVOT:
            factor, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=NULL_PIVOT, overwrite_a=True)
            kept, upper = pivots[:rank] - 1, np.triu(lapack.dpotri(factor[:rank, :rank])[0])
            full = upper + np.triu(upper, 1).T
            inverse[np.ix_(kept, kept)] = full * scale[kept] * scale[kept, None]
            is_used[kept] = True
        return inverse, is_used

    @cached_property
    def _kept_grams(self) -> list[tuple[Ints, Ints, Floats]]:
        return list(self._grams()) if np.square(self.cells.sizes).sum() <= KEPT_CELLS else []

    def _grams(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        sizes, firsts = self.cells.sizes, np.cumsum(self.cells.sizes) - self.cells.sizes
        codes, n_real = self.clusters.codes, self.clusters.count
        counts = np.bincount(codes, minlength=self.count)
        kinds = 2 * sizes + (np.arange(self.count) >= n_real)
        order = np.argsort(kinds, kind="stable")
        rows = np.argsort(np.argsort(order)[codes] if self.n_crossed else [], kind="stable")
        starts = np.append(0, np.cumsum(counts[order]))
        work = np.cumsum((counts * sizes + (sizes + self.products.shape[1]) ** 2)[order])
        cuts = np.flatnonzero(np.diff(kinds[order]) | np.diff(work // BATCH_CELLS)) + 1
        for first, last in pairwise([0, *cuts, self.count]):
            members = order[first:last]
            cells = firsts[members, None] + np.arange(sizes[members[0]])
            if cells.size and members[0] < n_real:
                yield members, cells, self._gram_of(rows[starts[first] : starts[last]], cells)
            else:
                yield members, cells, np.tile(np.eye(cells.shape[1]), (len(cells), 1, 1))
            tick("adjusting clusters")

    def _gram_of(self, rows: Ints, cells: Ints) -> Floats:
        """No nested level joins two clusters, so they can all use the same few dense columns."""
        from scipy.sparse import csr_array

        own, size = self.cells.design[rows], cells.shape[1]
        places = np.searchsorted(cells.ravel(), own.indices)
        spread = csr_array((own.data, places, own.indptr), (len(rows), cells.size))
        stacked = csr_array((own.data, places % size, own.indptr), (len(rows), size))
        weights = self.regression.scores.weights
        weights = None if weights is None else weights[rows]
        nested = replace(self.nested, scores=replace(self.nested.scores, weights=weights))
        terms = [[_on_rows(t, rows) for t in kind] for kind in (nested.fixed, nested.random)]
        absorber = nested.absorber(*terms) if any(terms) else None
        gram, step = np.empty((cells.size, size)), 4 * BATCH_CELLS // len(rows) + 4
        for first in range(0, size, step):
            panel = stacked[:, first : first + step].toarray()
            if absorber is not None:
                panel = solved(absorber.absorb(panel, TIGHT)).residuals
            panel = panel if weights is None else panel * weights[:, None]
            gram[:, first : first + step] = spread.T @ panel
        return gram.reshape(-1, size, size)


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in the order of their clusters, ``sizes`` to each. ``design`` is rows by real cells."""

    owners: Ints
    columns: Ints
    sizes: Ints
    design: Any

    @classmethod
    def of(
        cls, clusters: Groups, fixed: list[Term], random: list[Term], weights: Floats | None
    ) -> Cells:
        from scipy.sparse import csr_array

        terms, n_rows = [*fixed, *random], len(clusters.codes)
        if not terms:
            return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(clusters.count, int), None)
        bounds = np.cumsum([0, *(term.size for term in terms)])
        keys = np.hstack(
            [
                first + term.codes[:, None].astype(np.int64) * term.depth + np.arange(term.depth)
                for first, term in zip(bounds, terms, strict=False)
            ]
        )
        keys += clusters.codes[:, None].astype(np.int64) * bounds[-1]
        numbers, occurring = operations.number_values(keys.ravel())
        entries = np.hstack([_loadings(term, term in fixed, weights) for term in terms]).ravel()
        starts = np.arange(0, keys.size + 1, keys.shape[1])
        design = csr_array((entries, numbers, starts), (n_rows, len(occurring)))
        owners, columns = np.divmod(occurring, bounds[-1])
        depths = np.repeat([t.depth for t in random], [t.n_levels for t in random]).astype(int)
        owners = np.append(owners, clusters.count + np.arange(len(depths)).repeat(depths))
        columns = np.append(columns, np.arange(bounds[len(fixed)], bounds[-1]))
        return cls(owners, columns, np.bincount(owners), design)

    def column_scales(self, weights: Floats | None) -> Floats:
        """The inverse of each column's length, before any projection."""
        weights = np.ones(self.design.shape[0]) if weights is None else weights
        squares = np.ones(len(self.columns))
        squares[: self.design.shape[1]] = self.design.power(2).T @ weights
        totals = np.bincount(self.columns, squares)
        return np.where(totals > 0, totals, np.inf) ** -0.5


def _loadings(term: Term, is_fixed: bool, weights: Floats | None) -> Floats:
    """Fixed slopes are made orthonormal within their levels, so that raw years lose no digits."""
    loadings = make_basis(term, term.codes, weights, 0.0).loadings if is_fixed else term.slopes
    return np.ones((len(term.codes), 1)) if loadings is None else loadings


def _on_rows(term: Term, rows: Ints) -> Term:
    codes, _ = operations.number_values(term.codes[rows].astype(np.int64))
    slopes = None if term.slopes is None else term.slopes[rows]
    return Term(codes, np.bincount(codes), slopes, term.has_intercept)


def _outer_sums(
    codes: Codes, count: int, values: Floats, weights: Floats | None, left: Floats | None = None
) -> Floats:
    """By group, left'W values."""
    columns = (values if left is None else left).T
    scales = (column.copy() if weights is None else column * weights for column in columns)
    return np.stack([operations.group_sums(codes, count, values, s) for s in scales], axis=1)
