"""Regressors, instruments and an outcome, reduced to one triangle on which all regressions run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Rank, Term
from multipanel.estimators.estimate import Estimate, RowData, Statistics
from multipanel.estimators.least_squares import (
    MOST_INFLATION,
    LeastSquares,
    least_squares,
    qr_triangle,
)
from multipanel.estimators.problem import Problem
from multipanel.inference.scores import Scores
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Roles:
    """Positions among the columns. The ``endogenous`` are those regressors that have a first stage.

    Instruments enter in order, the ``included`` before the ``excluded``.
    """

    regressors: list[int]
    included: list[int]
    excluded: list[int]
    endogenous: list[int]

    @property
    def instruments(self) -> list[int]:
        return self.included + self.excluded


@dataclass(frozen=True, eq=False)
class Prior:
    """A random term's part in Ω. ``rows`` are ``scale`` times its levels' sums of the columns.

    ``scale`` is the term's standard deviation over the error's.
    """

    term: Term
    scale: float
    rows: Floats

    @classmethod
    def of(cls, term: Term, scale: float, columns: Floats, weights: Floats | None) -> Prior:
        sums = operations.group_sums(term.codes, term.n_levels, columns, weights)
        return cls(term, scale, scale * sums)


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns free of the ``fixed`` terms, the outcome last, with ``Magnitudes`` of the others.

    Beside random terms, a regressor or the outcome v stands here as Ω⁻¹v, and products are taken
    with Ω. An instrument h then meets v in h'v, and another instrument in h'Ωh.
    """

    values: Floats
    names: Sequence[str]
    floor: Floats
    noise: Floats
    weights: Floats | None
    is_frequency: bool
    nobs: int
    fixed: tuple[Term, ...]
    rank: Rank
    priors: tuple[Prior, ...] = ()

    @classmethod
    def of(cls, problem: Problem, values: Floats, fixed: Sequence[Term], rank: Rank) -> Columns:
        """``values`` are what the effects leave of the problem's."""
        sizes, rows = problem.magnitudes, (problem.weights, problem.is_frequency, problem.nobs)
        return cls(values, problem.names, sizes.floor, sizes.noise, *rows, tuple(fixed), rank)

    def triangle(self) -> Floats:
        """R such that R'R holds all products. A column below its floor counts as zero."""
        rows = np.concatenate([prior.rows for prior in self.priors]) if self.priors else None
        gram = operations.gram(self.values, self.weights)
        if rows is not None:
            gram += operations.gram(rows, None)
        is_live = gram.diagonal() > np.append(self.floor, 0.0)
        live, lengths = np.ix_(is_live, is_live), np.sqrt(gram.diagonal()[is_live])
        least = np.linalg.eigvalsh(gram[live] / np.outer(lengths, lengths)).min(initial=1.0)
        if least * MOST_INFLATION < 1:
            return qr_triangle(self.values, self.weights, rows) * is_live
        triangle = np.zeros(gram.shape)
        triangle[live] = np.linalg.cholesky(gram[live]).T
        return triangle

    def errors(self, factors: Floats) -> Floats:
        """A combination of the variables on all rows, with its random effects left in."""
        errors, _ = operations.combine_columns(self.values, factors)
        for prior in self.priors:
            errors += (prior.scale * (prior.rows @ factors))[prior.term.codes]
        return errors

    def scores(self, directions: Floats, factors: Floats) -> Scores:
        """Of some orthonormal combinations of the columns, with the ``errors`` of another."""
        errors = self.errors(factors)
        return Scores(self.values, errors, directions.T, self.weights, self.is_frequency)


@dataclass(frozen=True, eq=False)
class System:
    """``roles`` holds only the columns that are neither absorbed nor collinear.

    ``structural`` and ``reduced`` are the outcome's least squares on the regressors and on the
    instruments.
    """

    columns: Columns
    roles: Roles
    triangle: Floats
    structural: LeastSquares
    reduced: LeastSquares

    @classmethod
    def of(cls, columns: Columns, roles: Roles) -> System:
        triangle = columns.triangle()
        structural, reduced = (
            least_squares(triangle, None, columns.floor, None, order, columns.noise)
            for order in (roles.regressors, roles.instruments)
        )
        kept = Roles(
            structural.kept,
            [k for k in roles.included if k in reduced.kept],
            [k for k in roles.excluded if k in reduced.kept],
            [k for k in roles.endogenous if k in structural.kept],
        )
        return cls(columns, kept, triangle, structural, reduced)

    @property
    def basis(self) -> Floats:
        """The combinations that are orthonormal instruments, those of the included ones first."""
        return self.reduced.transform().T

    @property
    def units(self) -> Floats:
        """The combinations that are the columns themselves."""
        return np.eye(self.triangle.shape[1])

    def names(self, positions: Sequence[int]) -> list[str]:
        return [self.columns.names[k] for k in positions]

    def products(self, left: Floats, right: Floats) -> Floats:
        """Of two sets of combinations."""
        return (self.triangle @ left).T @ (self.triangle @ right)

    def sum_of_squares(self, factors: Floats) -> float:
        return float(np.square(self.triangle @ factors).sum())

    def residual_factors(self, params: Floats) -> Floats:
        return replace(self.structural, params=params).residual_factors()

    def regress(self, target: Floats, design: Floats, floor: float = 0.0) -> Estimate:
        """Least squares of one combination on others, for the tests of its coefficients.

        A combination of which no more than ``floor`` is new has no estimate.
        """
        columns, count = self.columns, design.shape[1]
        small = self.triangle @ np.column_stack([design, target])
        fit = least_squares(small, None, np.full(count, floor))
        factors = target - design @ fit.all_params(0.0)
        scores = columns.scores(design[:, fit.kept] @ fit.whiten, factors)
        ssr = self.sum_of_squares(factors)
        statistics = Statistics(
            columns.nobs, len(fit.kept), columns.rank, ssr, math.nan, False, math.nan, 0.0
        )
        rows = RowData(scores.residuals, scores.residuals, scores, fit.kept, columns.fixed)
        names = tuple(map(str, range(count)))
        return Estimate(names, fit.all_params(math.nan), fit.whiten, statistics, rows, None, None)
