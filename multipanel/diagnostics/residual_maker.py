"""Entries and traces of the projection M that makes a model's residuals, without forming it.

M = I - VV' - UU' on rows scaled by their weights. The sparse V spans the largest term. U spans what
that leaves of the regressors and the other terms. Where those terms are too many, their columns of
U are projections of random signs, whose outer products are right on average. They are a small part
of M, so a few probes do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from multipanel.arrays import Codes, Floats, Ints, probe_generator
from multipanel.diagnostics.forms import PANEL_CELLS, Forms
from multipanel.diagnostics.null_model import NullModel
from multipanel.effects import Absorber
from multipanel.kernels.runtime import check_memory, tick

EXACT_EFFECTS = 1_000
EXACT_CELLS = 5_000_000
# Probes add a share of about (effects / rows) / probes to a statistic's variance.
ADDED_VARIANCE = 1e-3
BLOCK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    """A row of V is ``loadings`` at its level of the lead. U ends with ``n_probes`` probes."""

    model: NullModel
    codes: Codes
    loadings: Floats
    dense: Floats
    n_probes: int

    @classmethod
    def of(cls, model: NullModel, places: Ints) -> ResidualMaker:
        """``places`` ranks the rows, so that their order in the data does not change the probes."""
        absorber, root = model.partialled.absorber, model.root_weights[:, None]
        dense, n_rows = model.regressors * root, len(root)
        if absorber is None:
            return cls(model, np.zeros(n_rows, np.int32), np.zeros((n_rows, 1)), dense, 0)
        lead, size = absorber.rows.lead, absorber.system.size
        loadings = model.loadings(lead) * root
        if not size:
            return cls(model, lead.codes, loadings, dense, 0)
        n_probes = 4 * math.ceil(min(size / n_rows / ADDED_VARIANCE, 4 * PANEL_CELLS / n_rows) / 4)
        if size <= max(n_probes, min(EXACT_EFFECTS, EXACT_CELLS // n_rows)):
            others = _orthonormal_effects(absorber) * root
            return cls(model, lead.codes, loadings, np.hstack([dense, others]), 0)
        check_memory(
            8.0 * n_rows * (2 * dense.shape[1] + n_probes + 16), "This test", "Use a subset."
        )
        own = dense.shape[1]
        maker = cls(model, lead.codes, loadings, np.empty((n_rows, own + n_probes)), n_probes)
        maker.dense[:, :own] = dense
        rng, alone = probe_generator(), Absorber([lead], model.weights)
        for first in range(own, own + n_probes, 4):
            signs = (2 * rng.integers(0, 2, (n_rows, 4), np.int8) - 1).take(places, axis=0) / root
            projected = alone.absorb(signs).residuals
            projected -= model.off_effects(signs)
            np.multiply(projected, root / math.sqrt(n_probes), maker.dense[:, first : first + 4])
        return maker

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """M at these pairs of rows: the covariance of their residuals, over the error variance."""
        found: Floats = (rows == columns).astype(float)
        step = max(BLOCK_CELLS // max(self.dense.shape[1], 1), 64)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            a, b = rows[part], columns[part]
            lead = np.einsum("ij,ij->i", self.loadings.take(a, 0), self.loadings.take(b, 0))
            found[part] -= lead * (self.codes[a] == self.codes[b])
            found[part] -= np.einsum("ij,ij->i", self.dense.take(a, 0), self.dense.take(b, 0))
        return found

    def variances(self, combinations: Any) -> Floats:
        """The diagonal of CMC' for a sparse C."""
        lead, dense = combinations @ self._lead(), combinations @ self.dense
        total = (combinations * combinations).sum(axis=1) - (lead * lead).sum(axis=1)
        return np.asarray(total - np.einsum("ij,ij->i", dense, dense))

    def forms(self, matrices: Sequence[Any]) -> Forms:
        """The quadratic forms of sparse symmetric matrices."""
        lead, errors, width = self._lead(), self.model.errors, self.dense.shape[1]
        across = lead.T.tocsr()
        images = [matrix @ lead for matrix in matrices]
        cores = [across @ image for image in images]
        products = _inner(matrices) - 2 * _inner(images) + _inner(cores)
        squares = np.zeros((len(matrices), width, width))
        step = max(PANEL_CELLS // (len(errors) * len(matrices)), 1)
        for first in range(0, width, step):
            panel = np.ascontiguousarray(self.dense[:, first : first + step])
            moved = [matrix @ panel for matrix in matrices]
            products -= 2 * (_inner(moved) - _inner([across @ part for part in moved]))
            squares[:, :, first : first + step] = [self.dense.T @ part for part in moved]
            tick("computing traces")
        # A probe paired with itself would bias the product.
        counted = np.ones((width, width))
        if count := self.n_probes:
            counted[-count:, -count:] = (1 - np.eye(count)) * count / (count - 1)
        products += np.einsum("aij,bij->ab", squares * counted, squares)
        traces = [a.trace() - c.trace() for a, c in zip(matrices, cores, strict=True)]
        return Forms(
            self.model,
            np.array([errors @ (matrix @ errors) for matrix in matrices]),
            np.array(traces) - squares.trace(axis1=1, axis2=2),
            products,
            is_exact=not self.n_probes,
        )

    def _lead(self) -> Any:
        n_rows, depth = self.loadings.shape
        columns = self.codes[:, None].astype(np.int64) * depth + np.arange(depth)
        return sparse.csr_array(
            (self.loadings.ravel(), columns.ravel(), np.arange(n_rows + 1) * depth)
        )


def _inner(parts: Sequence[Any]) -> Floats:
    """The sums of the elementwise products of all pairs of arrays, dense or sparse."""
    found = np.zeros((len(parts),) * 2)
    for a, b in combinations_with_replacement(range(len(parts)), 2):
        one, other = parts[a], parts[b]
        found[a, b] = found[b, a] = (
            (one * other).sum() if sparse.issparse(one) else np.vdot(one, other)
        )
    return found


def _orthonormal_effects(absorber: Absorber) -> Floats:
    """A basis, orthonormal under the weights, of what the lead leaves of the other terms."""
    system, root = absorber.system, absorber.factor().inverse_root()
    basis = np.empty((absorber.rows.n_rows, root.shape[1]))
    for columns, width in system.panels(root.shape[1]):
        used = columns.stop - columns.start
        panel = np.pad(root[:, columns], [(0, 0), (0, width - used)])
        fitted = np.empty((len(basis), width))
        system.finish(None, 0, panel, np.zeros((*system.lead.inverse.shape, width)), fitted)
        basis[:, columns] = fitted[:, :used]
    return absorber.rows.unsort(basis)
