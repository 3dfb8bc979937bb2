"""Least squares on the rows whose own slopes the data identify."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.mask import SINGLETON
from multipanel.data.sample import Sample
from multipanel.effects import Rank, Stopping, Term
from multipanel.effects.basis import SINGULAR as SINGULAR_SHARE
from multipanel.effects.basis import Basis
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.linear.averaged_slopes import Places
from multipanel.estimators.observation.coefficients import Varying
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.estimators.slopes.batches import Units, is_faint
from multipanel.estimators.slopes.screening import UNIDENTIFIED, dropped_levels, not_identified

SINGULAR = "singular level"
# Null vectors move the fit of each column by about 1; the solver leaves far less than this.
DRIFT = 1e-5


@dataclass(frozen=True, eq=False)
class Screened:
    """``null`` holds random directions in which the effects can move without changing the fit."""

    varying: Varying
    problem: Problem
    partialled: Partialled
    null: tuple[Floats, ...]
    dropped: Counter[str]

    def drifts(self, places: Places) -> Mask:
        """The rows in which this coefficient is not identified."""
        (at, k), terms = places[0], list(self.varying.terms.values())
        least = DRIFT / _size(terms[at], k)
        if all(np.ptp(self.null[at][:, k], axis=0).max() < least / 10 for at, k in places):
            total = sum(self.null[at][0, k] for at, k in places)
            return np.full(len(terms[0].codes), np.abs(total).max() > least)
        drifts: Mask = np.abs(self.varying.by_row(self.null, places)).max(axis=1) > least
        return drifts

    def rank(self) -> Rank:
        """Counted, if the terms only trade constants. That saves a dense factor."""
        shared: dict[object, Places] = {}
        for at, effect in enumerate(self.varying.sample.recipe.effects):
            for k, column in enumerate(effect.design.columns):
                shared.setdefault(column.identity, []).append((at, k))
        terms = list(self.varying.terms.values())
        for places in shared.values():
            least = DRIFT / 10 / _size(terms[places[0][0]], places[0][1])
            spread = max(np.ptp(self.null[at][:, k], axis=0).max() for at, k in places)
            if spread > least or self.drifts(places).any():
                return self.partialled.rank
        return Rank(sum(t.size for t in terms) - sum(len(p) - 1 for p in shared.values()))


def screen(sample: Sample, stopping: Stopping) -> Screened:
    """Drop rows until every slope that enters a mean is identified, and fit what is left."""
    dropped: Counter[str] = Counter()
    while True:
        varying, problem = Varying(sample), Problem.of(sample)
        partialled = partial_out(problem, varying.terms, stopping, remember=True)
        absorber = partialled.absorber
        assert absorber is not None
        keep = np.ones(sample.layout.n_rows, bool)
        if dropped or any(_may_lack(sample, absorber.bases[at]) for at in varying.by_effect):
            keep = _regular_rows(varying, dropped)
        if keep.all():
            found = Screened(varying, problem, partialled, absorber.null_vectors(2), dropped)
            keep = _identified_rows(found)
            if keep.all():
                return found
            dropped[UNIDENTIFIED] += int(np.count_nonzero(~keep))
        sample = sample.restricted(keep)


def _size(term: Term, k: int) -> float:
    if term.slopes is None:
        return 1.0
    column = term.slopes[:, k]
    return float(np.sqrt(column @ column / len(column))) or 1.0


def _identified_rows(found: Screened) -> Mask:
    """A few rows may hang on a short level. Where most do, the regressor is at fault."""
    drifts = {column: found.drifts(places) for column, places in found.varying.averaged.items()}
    is_lost: Mask = np.any(list(drifts.values()), axis=0)
    if is_lost.mean() > 0.5:
        most = max(drift.mean() for drift in drifts.values())
        raise _not_identified(
            found.varying,
            [column for column, drift in drifts.items() if drift.mean() > most / 2],
            "the other terms can take over its variation, as they do for a sum or a product of "
            "variables that each go by one grouping",
        )
    return ~is_lost


def _regular_rows(varying: Varying, dropped: Counter[str]) -> Mask:
    """Without the levels whose own rows leave a slope open, and the singletons that this makes."""
    sample, terms = varying.sample, list(varying.terms.values())
    rows: Ints = np.arange(sample.layout.n_rows)
    faults, repeats = Counter[int](), sample.weights if sample.is_frequency else None
    pruned = [t for t in terms if t.has_intercept] if sample.drops_singletons else []
    count = 0
    while len(rows) != count:
        count = len(rows)
        for at, columns in varying.by_effect.items():
            lacks = _lacking(sample, terms[at], columns, rows)
            faults.update(dict(zip(columns.values(), lacks.sum(axis=0).tolist(), strict=True)))
            rows = _without(rows, lacks.max(axis=1), dropped, SINGULAR)
            if not len(rows):
                raise _nothing_left(varying, faults)
        for term in pruned:
            codes = term.codes[rows]
            sizes = np.bincount(codes, None if repeats is None else repeats[rows])
            rows = _without(rows, sizes[codes] == 1, dropped, SINGLETON)
            if not len(rows):
                raise _nothing_left(varying, faults)
    return np.bincount(rows, minlength=sample.layout.n_rows) > 0


def _may_lack(sample: Sample, basis: Basis) -> bool:
    """The engine takes its columns as exact, and judges each level by itself."""
    assert basis.transform is not None
    is_coarse = sample.precision.max() ** 2 > SINGULAR_SHARE
    return bool(is_coarse or is_faint(basis.transform.diagonal(axis1=1, axis2=2)).any())


def _lacking(sample: Sample, term: Term, columns: dict[int, int], rows: Ints) -> Mask:
    """By row, which of these columns add nothing in its level to the term's others."""
    term = term.take(rows)[0]
    assert term.slopes is not None
    others = [k for k in range(term.depth) if k not in columns]
    values = term.slopes[:, [*others, *columns]]
    if sample.weights is not None:
        values = values * np.sqrt(sample.weights[rows, None])
    precision = np.append(np.zeros(len(others)), sample.precision[list(columns.values())])
    return Units(term).basis(values, precision).lacks(slice(len(others), None))[term.codes]


def _without(rows: Ints, is_lost: Mask, dropped: Counter[str], reason: str) -> Ints:
    if is_lost.any():
        dropped[reason] += int(np.count_nonzero(is_lost))
    return rows[~is_lost]


def _nothing_left(varying: Varying, faults: Counter[int]) -> IdentificationError:
    most = max(faults.values())
    return _not_identified(
        varying,
        [column for column, count in faults.items() if count >= most / 2],
        "the levels have too few rows, or too little variation in it, for slopes of their own",
    )


def _not_identified(varying: Varying, columns: Iterable[int], cause: str) -> IdentificationError:
    names = [varying.sample.names[column] for column in sorted(columns)]
    return not_identified(names, cause, "Give it a slope in fewer fe() terms, or in none.")


def screening_notes(whole: Sample, found: Screened) -> Iterator[Note]:
    kept, varying = found.varying.sample, found.varying
    for at in varying.by_effect:
        before, after = whole.recipe.effects[at], kept.recipe.effects[at]
        if len(after.levels) < len(before.levels):
            cause = "with too few rows, or too little variation, for slopes of their own"
            yield from dropped_levels(
                before.effect.grouping, before.levels, after.levels, "level", cause
            )
    if count := found.dropped.total():
        yield Note(
            f"The mean slopes leave out {count_of(count, 'row')} whose own slopes are not "
            "identified; result.dropped counts them by reason."
        )
    for at in varying.by_effect:
        effect, term = list(varying.terms.items())[at]
        sizes = term.level_weights(kept.weights if kept.is_frequency else None)
        if short := int(np.count_nonzero(sizes <= 2 * term.depth)):
            remedy = "Drop them" if len(varying.by_effect) > 1 else "Use 'trimmed_mean_group'"
            yield Note(
                f"{count_of(short, 'level')} of {effect.grouping.name} had fewer than "
                f"{2 * term.depth + 1} rows. Their slopes have heavy tails and can dominate the "
                f"mean. {remedy}, or let fewer slopes vary."
            )
