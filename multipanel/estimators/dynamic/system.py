"""From a sample to the stacked equations and their instruments, with all effects removed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.history import History, rows_by_period
from multipanel.data.sample import Sample
from multipanel.effects import Rank, Term
from multipanel.errors import DataError, IdentificationError, Note
from multipanel.estimators.dynamic import absorption, roles
from multipanel.estimators.dynamic.absorption import Absorbed
from multipanel.estimators.dynamic.blocks import Block, Instruments
from multipanel.estimators.dynamic.columns import (
    Columns,
    absorbed_instrument,
    describe_removers,
    listed,
)
from multipanel.estimators.dynamic.lag_columns import LagColumn, LagColumns
from multipanel.estimators.dynamic.options import DynamicOptions
from multipanel.estimators.dynamic.ordinary import Candidates, Ordinary
from multipanel.estimators.dynamic.records import Changes, System
from multipanel.estimators.dynamic.transforms import Equations, error_covariance, transformed
from multipanel.estimators.least_squares import LEAST_SIZE, LEAST_VARIATION
from multipanel.estimators.regression import not_converged, rank_notes
from multipanel.formula import ModelSpec
from multipanel.formula.spec import LagInstruments
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

LEVELS = "the equations in levels"


@dataclass(frozen=True, eq=False)
class _Period:
    """``lags`` has the gmm() columns that are left after the effects; ``offered`` all of them."""

    equations: Equations
    absorbed: Absorbed
    lags: list[LagColumn]
    lag_values: Floats
    offered: list[LagColumn]


def build_system(
    sample: Sample, spec: ModelSpec, options: DynamicOptions, has_levels: bool
) -> System:
    history = History(sample, {term.variable for term in spec.lag_instruments}, roles.USER)
    effects, notes = absorption.surviving_effects(sample, history, has_levels, options.transform)
    has_intercept = has_levels and spec.intercept and not effects
    if has_intercept and options.convention == "plm" and not roles.period_dummies(sample.recipe):
        has_intercept = False
        notes.append(Note("Like plm's, a fit without period dummies has no intercept.", quiet=True))
    columns = Columns.of(sample, spec, has_intercept)
    removers = describe_removers(list(effects), has_levels)
    parts = _equations(columns.values, history, spec, options, has_levels)
    lags = LagColumns(spec.lag_instruments, history, options)
    lags.check_size(parts)
    periods = [_absorb(part, lags, list(effects.values())) for part in parts]
    _check_lags(periods, spec, removers)
    _check_variables(lags, list(effects.values()), removers)

    stacked = np.concatenate([period.absorbed.values for period in periods])
    count = sum(len(part.rows) for part in parts if not part.is_level)
    for half in (stacked[:count], stacked[count:]):
        half[:, np.einsum("rc,rc->c", half, half) <= columns.floor] = 0.0
    kept, remarks = columns.estimable(stacked, removers)
    levels = stacked[count:] if has_levels else None
    candidates = Candidates(
        columns.exogenous, columns.calendar, stacked[:count], levels, columns.floor
    )
    ordinary = candidates.instruments(options.convention)
    notes += [*remarks, *columns.instrument_notes({one.column for one in ordinary}, removers)]
    notes += _level_notes(columns, ordinary, options)

    terms, rank = absorption.stacked_terms([period.absorbed for period in periods])
    converged = all(period.absorbed.converged for period in periods)
    notes += [*rank_notes(rank), *([] if converged else [not_converged(options.maxiter)])]
    is_informative = np.concatenate([period.absorbed.is_informative for period in periods])
    changes_rank = _rank_of_changes(periods, is_informative[:count])
    instruments, lag_columns = _instruments(periods, history, stacked, ordinary)
    values = stacked.take([*kept, -1], axis=1)
    return System(
        names=tuple(columns.names[: columns.n_regressors]),
        kept=kept,
        instrumented=[at for at, column in enumerate(kept) if column not in columns.exogenous],
        values=values,
        rows=np.concatenate([part.rows for part in parts]),
        outcome=_outcome(sample, parts, history),
        instruments=instruments,
        labels=[*(one.label(columns.names) for one in ordinary), *lags.labels(lag_columns, sample)],
        included=[at for at, one in enumerate(ordinary) if one.column < columns.n_regressors],
        subsets=_subsets(spec, columns, ordinary, lag_columns),
        white_noise=instruments.linked(_links(parts), history.n_units),
        changes=_changes(parts, history, values, columns.values, kept),
        is_informative=is_informative,
        terms=terms,
        rank=rank,
        changes_rank=changes_rank,
        magnitudes=columns.magnitudes,
        described=_describe(spec, columns, ordinary, options.collapse),
        converged=converged,
        notes=tuple(notes),
    )


def _equations(
    values: Floats, history: History, spec: ModelSpec, options: DynamicOptions, has_levels: bool
) -> list[Equations]:
    """The transformed ones, and then those in levels."""
    parts = transformed("fd" if options.transform == "fd" else "fod", values, history)
    parts += transformed("level", values, history) if has_levels else []
    if options.convention is not None:
        # plm starts where any gmm() term has a value, and the others where all have one.
        choose = min if options.convention == "plm" else max
        first = choose(term.first for term in spec.lag_instruments)
        parts = [part for part in parts if part.origin + part.is_level >= first]
    if all(part.is_level for part in parts):
        raise DataError(
            f"No unit has two rows that are one period ({history.period}) apart, with all the "
            "lags of the model. Check index= and period=, or use fewer lags."
        )
    return parts


def _absorb(equations: Equations, lags: LagColumns, effects: Sequence[Term]) -> _Period:
    tick("absorbing the effects")
    offered, width = lags.of(equations), equations.values.shape[1]
    values = np.column_stack([equations.values, *offered.values()])
    absorbed, is_left = _free_of(effects, equations, values, lags)
    values, is_left = absorbed.values, is_left[width:]
    return _Period(
        equations,
        replace(absorbed, values=values[:, :width].copy()),
        [column for column, left in zip(offered, is_left, strict=True) if left],
        values.take(width + np.flatnonzero(is_left), axis=1),
        list(offered),
    )


def _free_of(
    effects: Sequence[Term], equations: Equations, values: Floats, lags: LagColumns
) -> tuple[Absorbed, Mask]:
    """The columns after the effects, and of which more than rounding is left."""
    raw, centred = operations.sums_of_squares(values, None)
    floor = np.maximum(LEAST_VARIATION**2 * centred, LEAST_SIZE**2 * raw)
    absorbed = absorption.absorb(equations, values, effects, lags.options.stopping)
    return absorbed, np.einsum("rc,rc->c", absorbed.values, absorbed.values) > floor


def _check_lags(periods: Sequence[_Period], spec: ModelSpec, removers: str) -> None:
    left = {column.term for period in periods for column in period.lags}
    offered = {column.term for period in periods for column in period.offered}
    for number, term in enumerate(spec.lag_instruments):
        if number not in offered:
            raise IdentificationError(
                f"{term} gives no instrument, so the model is under-identified: no equation has a "
                f"value of {term.variable} other than 0 that far back. Use nearer lags, or more "
                "periods."
            )
        if number not in left:
            raise absorbed_instrument(str(term), removers)


def _check_variables(lags: LagColumns, effects: Sequence[Term], removers: str) -> None:
    """With gaps, the zeros for missing lags would keep an absorbed variable alive."""
    history = lags.history
    by_period = rows_by_period(history.periods) if effects else {}

    def is_left(term: LagInstruments, period: int, rows: Ints) -> bool:
        values = history.at(term.variable, period, history.units[rows])[:, None]
        known = ~np.isnan(values[:, 0])
        equations = Equations("level", period, rows[known], values[known])
        return bool(known.any() and _free_of(effects, equations, equations.values, lags)[1].all())

    for term in lags.terms if effects else ():
        if not any(is_left(term, period, rows) for period, rows in by_period.items()):
            raise absorbed_instrument(str(term), removers)


def _level_notes(columns: Columns, ordinary: list[Ordinary], options: DynamicOptions) -> list[Note]:
    in_levels = (one.column for one in ordinary if one.levels.any())
    names = [columns.names[at] for at in in_levels if at not in columns.calendar]
    text = (
        f"As an instrument in levels, {listed(names)} must be uncorrelated with the units' "
        "effects, or all estimates are biased."
    )
    return [Note(text, quiet=options.convention is not None)] if names else []


def _rank_of_changes(periods: Sequence[_Period], is_informative: Mask) -> Rank:
    """That of the effects on the transformed equations, singletons included."""
    ranks = [period.absorbed.rank for period in periods if not period.equations.is_level]
    total = sum(rank.value for rank in ranks) + int(np.count_nonzero(~is_informative))
    return replace(max(ranks, key=lambda rank: rank.kind != "exact"), value=total)


def _instruments(
    periods: list[_Period], history: History, stacked: Floats, ordinary: list[Ordinary]
) -> tuple[Instruments, list[LagColumn]]:
    """The ordinary instruments come first. It empties ``periods``, to hold each block once."""
    lag_columns = list(dict.fromkeys(column for period in periods for column in period.lags))
    numbers = {column: at for at, column in enumerate(lag_columns, len(ordinary))}
    blocks, start = [], 0
    while periods:
        period = periods.pop(0)
        part = period.equations
        span = slice(start, start := start + len(part.rows))
        factors = np.array([one.levels if part.is_level else one.transformed for one in ordinary])
        own = stacked[span] @ factors.reshape(-1, stacked.shape[1]).T
        live = np.flatnonzero(own.any(axis=0))
        columns = np.array([*live, *(numbers[column] for column in period.lags)], np.int64)
        values = np.hstack([own.take(live, axis=1), period.lag_values])
        blocks.append(Block(span, history.units[part.rows], columns, values))
    return Instruments(tuple(blocks), len(ordinary) + len(lag_columns)), lag_columns


def _links(parts: Sequence[Equations]) -> Iterator[tuple[int, int, Floats | float]]:
    for first, second in combinations_with_replacement(range(len(parts)), 2):
        if (weight := error_covariance(parts[first], parts[second])) is not None:
            yield first, second, weight


def _subsets(
    spec: ModelSpec, columns: Columns, ordinary: list[Ordinary], lags: list[LagColumn]
) -> dict[str, list[int]]:
    """The sets of instruments that a difference-in-Hansen test can leave out."""
    numbered = list(enumerate(lags, len(ordinary)))
    found = {LEVELS: [at for at, column in numbered if column.is_level]}
    for number, term in enumerate(spec.lag_instruments):
        found[str(term)] = [at for at, column in numbered if column.term == number]
    for product, own in columns.outside.items():
        found[product.name] = [at for at, one in enumerate(ordinary) if one.column in own]
    return {name: subset for name, subset in found.items() if subset}


def _changes(
    parts: Sequence[Equations], history: History, stacked: Floats, levels: Floats, kept: list[int]
) -> Changes:
    """Serial correlation is tested in differences, whatever the transformation."""
    if parts[0].kind == "fod":
        differences = transformed("fd", levels.take([*kept, -1], axis=1), history)
        differences = [part for part in differences if part.period >= parts[0].origin]
        stacked = np.concatenate([stacked[:0], *(part.values for part in differences)])
    else:
        differences = [part for part in parts if not part.is_level]
    rows: Ints = np.concatenate([np.zeros(0, np.int64), *(part.rows for part in differences)])
    return Changes(stacked[: len(rows)], rows, history.units[rows], history.periods[rows])


def _outcome(sample: Sample, parts: Sequence[Equations], history: History) -> Floats:
    """As transformed, with any offset put back."""
    own = [part for part in parts if not part.is_level]
    outcome = np.concatenate([part.values[:, -1] for part in own])
    if sample.offset is not None:
        offsets = transformed(own[0].kind, sample.offset[:, None], history)[-len(own) :]
        outcome += np.concatenate([part.values[:, 0] for part in offsets])
    return outcome


def _describe(spec: ModelSpec, columns: Columns, ordinary: list[Ordinary], collapse: bool) -> str:
    text = ", ".join(map(str, spec.lag_instruments)) + " collapsed" * collapse
    names = [columns.names[at] for at in sorted({one.column for one in ordinary})]
    return f"{text}; ordinary: {listed(names)}" if names else text
