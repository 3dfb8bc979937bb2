"""Quadratic forms e'Ae in residuals, and their moments under independent normal errors.

With M the projection that makes the residuals, m its rank and s² = e'e / m, the mean of e'Ae / s²
is tr(MA), and two such ratios have the covariance 2 (tr(MAMB) - tr(MA) tr(MB) / m) m / (m + 2).
The textbook Lagrange multiplier tests put I for M, which fixed effects make far from true.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from multipanel.arrays import Floats, probe_generator
from multipanel.diagnostics.null_model import NotApplicable, NullModel
from multipanel.effects import Term, projections
from multipanel.errors import Note
from multipanel.kernels import operations

EXACT_LEVELS = 64
EXACT_CELLS = 10_000_000
PANEL_CELLS = 20_000_000
LEAST_PROBES, MOST_PROBES = 8, 256
PROBE_ERROR = 0.01
PROBED = Note("The null moments are means over random probes, with a fixed seed.", quiet=True)


@dataclass(frozen=True, eq=False)
class Forms:
    """``sums`` are the e'Ae, ``traces`` the tr(MA) and ``products`` the tr(MAMB).

    Unless they are ``standardized``, the moments are the textbook's.
    """

    model: NullModel
    sums: Floats
    traces: Floats
    products: Floats
    standardized: bool = True
    is_exact: bool = True

    @property
    def df(self) -> int:
        return self.model.df if self.standardized else self.model.problem.nobs

    @property
    def scores(self) -> Floats:
        return self.sums * self.df / self.model.ssr - self.traces

    @property
    def covariance(self) -> Floats:
        shrinkage = self.df / (self.df + 2) if self.standardized else 1.0
        return 2 * shrinkage * (self.products - np.outer(self.traces, self.traces) / self.df)

    @property
    def notes(self) -> list[Note]:
        return [*self.model.doubts(), *([] if self.is_exact else [PROBED])]


def level_sums(model: NullModel, term: Term, columns: Floats) -> Floats:
    """Z'W times the columns."""
    return operations.group_sums(term.codes, term.n_levels, columns, model.weights)


def level_forms(
    model: NullModel, terms: Sequence[Term], standardized: bool, other: Any = None
) -> tuple[Forms, Floats]:
    """The forms whose A is ZZ' for the dummies Z of each term.

    The second result is each one's tr(MAMB) with the sparse matrix ``other`` for B.
    """
    sums = np.array([np.sum(level_sums(model, t, model.residuals[:, None]) ** 2) for t in terms])
    if not standardized:
        total = len(model.residuals) if model.weights is None else float(model.weights.sum())
        traces = np.full(len(terms), float(total))
        return Forms(model, sums, traces, _cell_products(model, terms), False), np.zeros(0)
    rows = [_level_row(model, terms, at, other) for at in range(len(terms))]
    traces, errors = np.array([row.trace for row in rows]), np.array([row.error for row in rows])
    found = np.array([row.products for row in rows])
    # Each product was found from both of its terms; take the better estimate.
    products = np.where(errors[:, None] <= errors, found[:, :-1], found[:, :-1].T)
    forms = Forms(model, sums, traces, (products + products.T) / 2, True, not errors.any())
    return forms, found[:, -1]


def regressors_share(model: NullModel, term: Term) -> float:
    """What the regressors and the constant of a pooled model take from tr(Z'Z)."""
    share = float(np.sum(level_sums(model, term, model.regressors) ** 2))
    sizes = term.level_weights(model.weights)
    return share + (float(sizes @ sizes / sizes.sum()) if model.terms else 0.0)


def _cell_products(model: NullModel, terms: Sequence[Term]) -> Floats:
    """tr(AB) is the sum of the squared sizes of the cells that two terms form."""
    products = np.zeros((len(terms),) * 2)
    for a, b in combinations_with_replacement(range(len(terms)), 2):
        one, two = terms[a], terms[b]
        cells = one.codes
        if a != b:
            cells = operations.intersect(one.codes, one.n_levels, two.codes, two.n_levels)[0]
        products[a, b] = products[b, a] = np.sum(np.bincount(cells, model.weights) ** 2)
    return products


@dataclass(frozen=True, eq=False)
class _Row:
    """One term's trace, its products with all forms, and the relative error of its variance."""

    trace: float
    products: Floats
    error: float = 0.0


def _level_row(model: NullModel, terms: Sequence[Term], at: int, other: Any) -> _Row:
    """From each dummy if that is affordable, and else from random signs (Hutchinson, 1990)."""
    term, n_rows = terms[at], len(model.residuals)
    width = int(np.clip(PANEL_CELLS // n_rows, 4, 64))

    def measure(effects: Floats) -> Floats:
        """For each column r: r'Z'MZr, and the r'Z'MBMZr of every form B."""
        images = model.off_model(operations.take_rows(effects, term.codes))
        sums = [level_sums(model, each, images) for each in terms]
        last = np.zeros(effects.shape[1])
        if other is not None:
            images *= model.root_weights[:, None]
            last = np.einsum("ij,ij->j", images, other @ images)
        return np.array([(effects * sums[at]).sum(axis=0), *((s**2).sum(0) for s in sums), last])

    if term.n_levels <= max(EXACT_LEVELS, EXACT_CELLS // n_rows):
        total = np.sum(
            [
                measure(np.eye(term.n_levels, min(width, term.n_levels - k), -k)).sum(axis=1)
                for k in range(0, term.n_levels, width)
            ],
            axis=0,
        )
        return _Row(float(total[0]), total[1:])
    rng, draws = probe_generator(), np.zeros((len(terms) + 2, 0))
    trace, sizes = _trace(model, term, rng), term.level_weights(model.weights)
    error = 1.0
    while draws.shape[1] < LEAST_PROBES or (error > PROBE_ERROR and draws.shape[1] < MOST_PROBES):
        draws = np.hstack([draws, measure(rng.choice([-1.0, 1.0], (term.n_levels, width)))])
        own = draws[1 + at]
        if own.mean() <= 1e-12 * (sizes @ sizes):
            return _Row(0.0, np.zeros(len(terms) + 1))
        variance = max(own.mean() - trace**2 / model.df, 1e-12 * own.mean())
        error = max(own.std(ddof=1) / np.sqrt(len(own)) / variance, 1e-12)
    if error > 10 * PROBE_ERROR:
        raise NotApplicable("too few rows share a level to find the statistic's variance")
    return _Row(trace, draws[1:].mean(axis=1), error)


def _trace(model: NullModel, term: Term, rng: np.random.Generator) -> float:
    absorber = model.partialled.absorber
    if absorber is None:
        total = float(term.level_weights(model.weights).sum())
    else:
        total = projections.residual_trace(absorber, term, rng)[0]
    return total - float(np.sum(level_sums(model, term, model.regressors) ** 2))
