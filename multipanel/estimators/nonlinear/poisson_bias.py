"""The corrections of Weidner and Zylkin (2021) for two- and three-way PPML.

A pair c has a vector over time of means μ, residuals S and regressors x̃, with 0 for a period
without a row. Pair effects make its Hessian H = diag(μ) - μθ', with θ = μ/Σμ; else it is diag(μ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Term, projections
from multipanel.effects.dense import DenseFactor
from multipanel.effects.system import ReducedSystem
from multipanel.effects.terms import Arrangement
from multipanel.errors import DataError, LimitError, Note, UnsupportedError
from multipanel.estimators.nonlinear.fitting import IndexFit
from multipanel.estimators.nonlinear.gravity import Roles, find_roles
from multipanel.estimators.nonlinear.records import ClusteredMeat, Correction
from multipanel.estimators.problem import term_of
from multipanel.estimators.regression import lagged_outcomes
from multipanel.formula import Grouping
from multipanel.kernels.runtime import check_memory, tick

MOST_EFFECTS = 15_000
CHUNK_CELLS = 2_000_000
# A pair that the effects fit exactly has a leverage of 1, and residuals of 0 to go with it.
RIDGE = 1e-8


def check(sample: Sample, lags: int | None) -> None:
    remedy = "Use bias_correction='jackknife', or leave the correction out."
    if find_roles(sample) is None:
        terms = " + ".join(str(recipe.effect) for recipe in sample.recipe.effects)
        raise UnsupportedError(
            f"The analytic bias correction of PPML does not cover the structure {terms}. It needs "
            f"fe(i:t) + fe(j:t), with or without fe(i:j), for an origin i and a destination j. "
            + remedy
        )
    if lags or lagged_outcomes(sample.spec) or sample.is_frequency:
        raise UnsupportedError(
            "The analytic bias correction of PPML covers neither lagged outcomes, bias_lags= nor "
            f"frequency weights. {remedy}"
        )


def correct(fit: IndexFit) -> Correction:
    roles = find_roles(fit.sample)
    assert roles is not None
    table = _Table.of(fit, roles)
    params, description = fit.coefficients.params, "of the standard errors alone"
    if roles.has_pair_effects:
        bias = sum(
            _bias(table, fit.sample, roles, side) for side in (roles.origin, roles.destination)
        )
        params, description = params - fit.root @ bias, "of the estimates and standard errors"
    # The corrections are averages over countries, so the pairs overstate what is known.
    countries = min(_term(fit.sample, side).n_levels for side in (roles.origin, roles.destination))
    meat = ClusteredMeat(
        roles.pair, _meat(fit, roles, table), "Weidner-Zylkin correction", max(countries - 1, 1)
    )
    notes: tuple[Note, ...] = roles.notes
    return Correction(params, f"Weidner-Zylkin, {description}; {roles.describe()}", notes, meat)


@dataclass(frozen=True, eq=False)
class _Table:
    """Arrays by pair and period. ``rows`` is -1 where there is none, and ``x`` is orthonormal."""

    rows: Ints
    means: Floats
    residuals: Floats
    x: Floats

    @classmethod
    def of(cls, fit: IndexFit, roles: Roles) -> _Table:
        pairs, periods = _term(fit.sample, roles.pair.columns), _term(fit.sample, roles.time)
        check_memory(
            8.0 * pairs.n_levels * periods.n_levels * (len(fit.root) + 4),
            "The bias correction's table of pairs and periods",
            "Use bias_correction='jackknife'.",
        )
        rows = np.full((pairs.n_levels, periods.n_levels), -1)
        rows[pairs.codes, periods.codes] = np.arange(len(pairs.codes))
        if np.count_nonzero(rows >= 0) < len(pairs.codes):
            cell = ":".join(roles.pair.columns + roles.time)
            raise DataError(
                f"The analytic bias correction of PPML needs one row for each {cell}, and some "
                "have several. Add up their outcomes, or add what tells them apart to every fe()."
            )
        means = fit.weights[rows] * (rows >= 0)
        return cls(rows, means, means * fit.residuals[rows], (fit.columns[:, :-1] @ fit.root)[rows])


def _term(sample: Sample, columns: tuple[str, ...]) -> Term:
    if not columns:
        return Term.constant(sample.layout.n_rows)
    return term_of(sample.factor(Grouping(columns)))


def _bias(table: _Table, sample: Sample, roles: Roles, side: tuple[str, ...]) -> Floats:
    """Σ -u'A⁺S - ½ u'diag(V) + u'Vθ over pairs; u = μx̃, and by country A = ΣH, V = A⁺ΣSS'A⁺."""
    countries = _term(sample, side + roles.sector).codes[table.rows.max(axis=1)]
    order = np.argsort(countries, kind="stable")
    total = np.zeros(table.x.shape[2])
    for pairs in np.split(order, np.flatnonzero(np.diff(countries[order])) + 1):
        means, sums = table.means[pairs], table.means[pairs].sum(axis=0)
        shares = means / means.sum(axis=1, keepdims=True)
        scale = np.divide(1, np.sqrt(sums), out=np.zeros(len(sums)), where=sums > 0)
        scale = np.outer(scale, scale)
        inverse = np.linalg.pinv((np.diag(sums) - means.T @ shares) * scale, 1e-10, True) * scale
        moves = table.residuals[pairs] @ inverse
        variance = moves.T @ moves
        factors = shares @ variance - moves - variance.diagonal() / 2
        total += np.einsum("ct,ctk->k", means * factors, table.x[pairs])
    count = _term(sample, side).n_levels
    return total * count / max(count - 1, 1)


def _meat(fit: IndexFit, roles: Roles, table: _Table) -> Floats:
    """Σ x̃'(I - HL)⁻¹SS'x̃, where L is the pair's leverage over its weights."""
    _, n_periods, width = table.x.shape
    total, identity = np.zeros((width, width)), np.eye(n_periods)
    of_effects = _ThreeWay if roles.has_pair_effects else _TwoWay
    sectors = _term(fit.sample, roles.sector).codes[table.rows.max(axis=1)]
    for sector in range(int(sectors.max()) + 1):
        members = np.flatnonzero(sectors == sector)
        rows = table.rows[members]
        leverage = of_effects(fit, roles, np.sort(rows[rows >= 0]))
        for pairs in np.array_split(members, len(members) * n_periods**2 // CHUNK_CELLS + 1):
            means, x, residuals = (
                table.means[pairs],
                table.x[pairs],
                table.residuals[pairs, :, None],
            )
            own = leverage.of(table.rows[pairs]) + x @ x.mT
            if roles.has_pair_effects:
                own -= (means / means.sum(axis=1, keepdims=True))[:, None] @ own
            inflated = np.linalg.solve((1 + RIDGE) * identity - means[..., None] * own, residuals)
            total += (x * inflated).sum(axis=1).T @ (x * residuals).sum(axis=1)
            tick("correcting the standard errors")
    return np.asarray((total + total.T) / 2)


class _TwoWay:
    """D(D'WD)⁺D' within pairs, on some ``rows``. Periods share no effect, so it is diagonal."""

    def __init__(self, fit: IndexFit, roles: Roles, rows: Ints) -> None:
        self._diagonal = np.zeros(len(fit.weights))
        periods = _term(fit.sample, roles.time).codes[rows]
        for period in np.unique(periods):
            own = rows[periods == period]
            terms = [term.take(own)[0] for term in fit.problem.terms]
            self._diagonal[own] = projections.leverage(Absorber(terms, fit.weights[own]))

    def of(self, rows: Ints) -> Floats:
        return self._diagonal[rows][..., None] * np.eye(rows.shape[1])


class _ThreeWay:
    """D(ΣD'HD)⁺D' within pairs, on some ``rows``, for the dummies D of the two sides by period."""

    def __init__(self, fit: IndexFit, roles: Roles, rows: Ints) -> None:
        sides = [side + roles.time + roles.sector for side in (roles.origin, roles.destination)]
        terms = [
            _term(fit.sample, columns).take(rows)[0] for columns in (roles.pair.columns, *sides)
        ]
        if (size := terms[1].size + terms[2].size) > MOST_EFFECTS:
            raise LimitError(
                f"The corrected standard errors need a dense matrix of {size:,} effects, and the "
                f"limit is {MOST_EFFECTS:,}. Use bias_correction='jackknife', or fewer periods."
            )
        check_memory(
            32.0 * size**2,
            f"A dense factor for {size:,} effects",
            "Use bias_correction='jackknife'.",
        )
        root = DenseFactor(
            ReducedSystem(Arrangement(terms), fit.weights[rows], [0.0] * 3)
        ).inverse_root()
        self._inverse = root @ root.T
        self._places = np.zeros((2, len(fit.weights)), np.intp)
        self._places[:, rows] = terms[1].codes, terms[2].codes + terms[1].size

    def of(self, rows: Ints) -> Floats:
        places = self._places[:, rows]
        blocks = [self._inverse[a[:, :, None], b[:, None]] for a in places for b in places]
        return np.asarray(sum(blocks))
