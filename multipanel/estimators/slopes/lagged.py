"""Lags of the exogenous regressors as instruments, net of the units' effects and of factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.design import DesignColumn
from multipanel.data.layout import Factor
from multipanel.data.replay import replayed_columns
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping
from multipanel.errors import DataError, Note, UnsupportedError, count_of
from multipanel.estimators.regression import not_converged
from multipanel.estimators.slopes.batches import UnitBasis
from multipanel.estimators.slopes.factors import Components, Series
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.formula import Grouping, Variable
from multipanel.formula.readings import outcome_readings
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory

USER = "Method mean_group_iv"
# Principal components all but ignore a regressor that varies this many times less than another.
UNEVEN = 5


def is_lagged_outcome(column: DesignColumn, outcome: Variable) -> bool:
    """Whether it reads, in another period, all the data that make the outcome."""
    return any(
        reading.is_shifted
        for piece, _ in column.parts
        for reading in outcome_readings(outcome, piece.variable)
    )


def with_lags(sample: Sample, columns: list[int], count: int) -> Sample:
    """The rows that have lags 1 to ``count`` of these regressors, with those as instruments.

    A lag may come from a row that the sample lacks. Resampled rows bring their lags with them.
    """
    if sample.instruments is not None:
        return sample
    workspace, rows = sample.workspace(USER), sample.layout.source_rows()
    check_memory(
        32.0 * len(rows) * len(columns) * (count + 1),
        f"{count_of(count, 'lag')} of {count_of(len(columns), 'regressor')}",
        "Lower iv_lags=.",
    )
    replayed = enumerate(replayed_columns(sample.recipe, workspace))
    try:
        # The last row serves those that have no earlier one.
        values = np.column_stack([np.append(v, np.nan) for k, v in replayed if k in columns])
    except DataError:
        # The recipe keeps no array of context=, and all else has been evaluated before.
        raise UnsupportedError(
            f"{USER} lags the regressors, so they must come from the data. Add the arrays of "
            "context= to the data as columns."
        ) from None
    timeline = workspace.timeline(USER)
    lags = np.hstack([values[timeline.earlier(lag)[rows]] for lag in range(1, count + 1)])
    keep = np.isfinite(lags).all(axis=1)
    if not np.any(keep):
        raise DataError(f"No row has {count_of(count, 'lag')} of the regressors. Lower iv_lags=.")
    return replace(sample, instruments=lags).restricted(np.asarray(keep))


@dataclass(frozen=True, eq=False)
class Purged:
    """``values`` are the regressors and the outcome, and ``free`` each unit's rows net of effects.

    The ``instruments`` are the exogenous regressors, and then each of their lags in turn.
    """

    values: Floats
    instruments: Floats
    free: Ints
    factors: Floats
    notes: tuple[Note, ...] = ()
    converged: bool = True


def _blocks(model: UnitModel, exogenous: list[int]) -> list[Floats]:
    lags = model.sample.instruments
    assert lags is not None
    return [model.sample.values[:, exogenous], *np.hsplit(lags, lags.shape[1] // len(exogenous))]


def nuisance_basis(model: UnitModel) -> UnitBasis:
    return model.units.basis(model.columns[:, : model.n_nuisance])


def _cleaned(model: UnitModel, left: Floats, before: Floats, tol: float = 0.0) -> Floats:
    return model.units.without_noise(left, before, max(tol, model.sample.precision.max()))


def without_effects(model: UnitModel, exogenous: list[int], stopping: Stopping) -> Purged:
    """Taking out a unit's constant and trend gives the cross-products of the forward filters."""
    basis, width = nuisance_basis(model), model.sample.values.shape[1]
    columns = np.hstack([model.sample.values, *_blocks(model, exogenous)])
    purged = Purged(columns, columns, model.units.counts - basis.rank(), np.zeros((0, 0)))
    if not model.others:
        left = _cleaned(model, basis.residuals(columns), columns)
    else:
        found = Absorber(list(model.pooled_terms().values())).absorb(columns, stopping)
        left = _cleaned(model, found.residuals, columns, stopping.tol * bool(found.iterations))
        if not found.converged:
            purged = replace(purged, notes=(not_converged(found.iterations),), converged=False)
    return replace(purged, values=left[:, :width], instruments=left[:, width:])


def periods_of(model: UnitModel) -> Factor:
    time = model.sample.index.require_time(USER)
    periods, units = model.sample.factor(Grouping((time,))), model.units
    cells = operations.intersect(units.codes, len(units), periods.codes, periods.n_levels)[1]
    if cells < len(units.codes):
        raise UnsupportedError(
            f"Factors need one row for each unit and period, but a level of "
            f"{model.effect.grouping} has several in one {time}. Let the slopes vary by the unit "
            "of index=, or leave out rank=."
        )
    return periods


def without_factors(
    model: UnitModel, exogenous: list[int], rank: int | str, standardize: bool, stopping: Stopping
) -> Purged:
    """Each lag is purged of its own factors, and then everything of the current regressors'."""
    nuisance, periods, blocks = nuisance_basis(model), periods_of(model), _blocks(model, exogenous)
    scales = np.linalg.norm(nuisance.residuals(blocks[0]), axis=0)
    notes = []
    if not standardize and scales.max() > UNEVEN * scales.min():
        names = [model.sample.names[exogenous[k]] for k in (scales.argmax(), scales.argmin())]
        text = (
            f"{names[0]} varies {scales.max() / scales.min():.3g} times as much as {names[1]}, so "
            "the factors are mostly its own. Pass standardize=True to give them equal weight."
        )
        notes.append(Note(text))
    purged: list[Floats] = []
    components: list[Components] = []
    for block in blocks:
        series = Series(
            nuisance.residuals(block) / (scales if standardize else 1), nuisance, periods
        )
        if isinstance(rank, str):
            rank, doubts = series.count()
            notes += doubts
        components.append(series.components(rank, stopping))
        purged.append(series.basis(components[-1].values).residuals(block))
    basis, values = series.basis(components[0].values), model.sample.values
    if not (converged := all(found.converged for found in components)):
        text = (
            f"The factors did not converge in {count_of(stopping.maxiter, 'iteration')}, so these "
            "numbers are not reliable. Lower rank=, or raise maxiter=."
        )
        notes.append(Note(text))
    return Purged(
        _cleaned(model, basis.residuals(values), values),
        _cleaned(model, basis.residuals(np.hstack(purged)), np.hstack(blocks)),
        model.units.counts - basis.rank(),
        components[0].values,
        tuple(notes),
        converged,
    )
