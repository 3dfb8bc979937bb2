"""Each unit's regression on the projected columns, and the mean of its slopes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.factors.projection import Panel
from multipanel.estimators.least_squares import least_squares
from multipanel.estimators.problem import Partialled
from multipanel.estimators.slopes.batches import UnitBasis

# The relative errors that the averages, and then the solver, leave in a unit's columns.
AVERAGES_ERROR, SOLVER_ERROR = 5e-10, 1e-6
# A column with a smaller part in a collinear combination has none.
LEAST_PART = 1e-5
FEW_UNITS = 10


@dataclass(frozen=True, eq=False)
class UnitSlopes:
    """``is_known`` marks, by unit and regressor, the slopes that the unit's own rows identify."""

    basis: UnitBasis
    is_known: Mask

    @classmethod
    def of(cls, panel: Panel, partialled: Partialled, varying: Sequence[int]) -> UnitSlopes:
        own, sample = panel.own.basis, panel.sample
        units, raw = own.units, sample.values.take(varying, axis=1)
        precision = np.maximum(sample.precision[list(varying)], AVERAGES_ERROR)
        projected, is_alone = partialled.columns.take(varying, axis=1), len(panel.terms) == 1
        left = units.without_noise(projected if is_alone else own.residuals(raw), raw, precision)
        basis = units.basis(left, precision)
        is_known = _identified(basis, left)
        if is_alone:
            return cls(basis, is_known)
        # Other effects pass variation between units, which identifies no slope of a stayer.
        projected = units.without_noise(projected, left, SOLVER_ERROR)
        projected = units.without_noise(projected, raw, precision)
        basis = units.basis(projected, np.maximum(precision, SOLVER_ERROR))
        return cls(basis, is_known & _identified(basis, projected))

    def table(self, outcome: Floats) -> Floats:
        slopes = self.basis.coefficients(self.basis.coordinates(outcome[:, None]))[:, :, 0]
        return np.where(self.is_known, slopes, np.nan)


def _identified(basis: UnitBasis, columns: Floats) -> Mask:
    """A column that is collinear with earlier ones takes their slopes with it."""
    if basis.is_new.all():
        return basis.is_new
    lengths = np.sqrt(basis.units.squares(columns))
    parts = np.abs(basis.coefficients(basis.coordinates(columns))) * lengths[:, :, None]
    is_part = (parts > LEAST_PART * lengths[:, None, :]) & ~basis.is_new[:, None, :]
    is_known: Mask = basis.is_new & ~is_part.any(axis=2)
    return is_known


@dataclass(frozen=True, eq=False)
class MeanSlopes:
    """``params`` and each unit's ``moves`` have a column for every regressor.

    ``combinations`` take a unit's regressors and outcome to its residuals.
    """

    params: Floats
    moves: Floats
    table: Floats
    residuals: Floats
    combinations: Floats
    n_unit_slopes: int
    n_pooled: int
    notes: tuple[Note, ...]


def mean_slopes(panel: Panel, partialled: Partialled, varying: list[int]) -> MeanSlopes:
    """The other regressors are pooled, beside the units' slopes of those that are ``varying``."""
    names, sizes, columns = panel.sample.names, panel.problem.magnitudes, partialled.columns
    slopes = UnitSlopes.of(panel, partialled, varying)
    basis, others = slopes.basis, [k for k in partialled.fit.kept if k not in varying]
    rest = columns.take([*others, -1], axis=1)
    coordinates = basis.coordinates(rest)
    left, passed = basis.residuals(rest, coordinates), basis.coefficients(coordinates)
    fit = least_squares(left, None, sizes.floor[others], noise=sizes.noise[others])
    if lost := [names[k] for at, k in enumerate(others) if at not in fit.kept]:
        raise IdentificationError(
            f"The pooled slope of {', '.join(lost)} is not identified: the units' own slopes take "
            "over its variation. Remove it, or let fewer slopes vary."
        )
    residuals, own = left @ fit.residual_factors(), passed @ fit.residual_factors()
    counts, n_units = slopes.is_known.sum(axis=0), len(own)
    shares = slopes.is_known / np.maximum(counts, 1)
    means = np.einsum("uk,uk->k", shares, own)
    # The covariance's factor is for all units, so a mean over fewer brings the rest of its own.
    inflation = np.sqrt(counts / np.maximum(counts - 1, 1) * (n_units - 1) / n_units)
    params, moves = np.full(len(names), np.nan), np.zeros((n_units, len(names)))
    params[varying], params[others] = np.where(counts > 1, means, np.nan), fit.params
    moves[:, varying] = shares * (own - means) * inflation
    if others:
        moves[:, others] = basis.units.sums(left[:, :-1], residuals) @ fit.whiten @ fit.whiten.T
        moves[:, varying] -= moves[:, others] @ np.einsum("uk,ukc->ck", shares, passed[:, :, :-1])
    combinations = np.zeros((n_units, len(names) + 1))
    combinations[:, varying], combinations[:, [*others, -1]] = -own, fit.residual_factors()
    return MeanSlopes(
        params,
        moves,
        np.where(slopes.is_known, own, np.nan),
        residuals,
        combinations,
        int(np.count_nonzero(basis.is_new)),
        len(others),
        tuple(_stayers([names[k] for k in varying], counts.tolist(), n_units)),
    )


def _stayers(names: list[str], counts: list[int], n_units: int) -> Iterator[Note]:
    for name, count in zip(names, counts, strict=True):
        if count < 2:
            yield Note(f"No estimate for {name}: only {count_of(count, 'unit')} has its own slope.")
        elif count < n_units:
            yield Note(
                f"The mean slope of {name} is over {count:,} of {n_units:,} units; in the others "
                "it is constant or collinear."
                + " That is too few for a reliable standard error."
                * (count < FEW_UNITS)
            )
