"""The effects that a transformation leaves, and their removal from one period's equations.

The projection splits by period, so the instruments keep their blocks. It comes after the
differences: on unbalanced data the other order leaves a part of the effects in.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.history import History
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Stopping, Term
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.dynamic.roles import USER, unit_of
from multipanel.estimators.dynamic.transforms import Equations
from multipanel.estimators.linear.derived import take_codes
from multipanel.estimators.problem import terms_of
from multipanel.formula import Effect
from multipanel.formula.tokens import quote
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Absorbed:
    """``terms`` and their ``rank`` leave out the singletons, which the effects fit exactly."""

    values: Floats
    is_informative: Mask
    terms: tuple[Term, ...] = ()
    rank: Rank = Rank(0)  # noqa: RUF009
    converged: bool = True


def surviving_effects(
    sample: Sample, history: History, has_levels: bool, transform: str
) -> tuple[dict[Effect, Term], list[Note]]:
    """Those that have to be absorbed in each period."""
    time, found, notes = sample.index.time, {}, []
    periods, occurring = operations.number_values(history.periods.astype(np.int64))
    for effect, term in terms_of(sample).items():
        if operations.is_nested(history.units, history.n_units, term.codes, term.n_levels):
            if not has_levels or term.n_levels in (1, history.n_units):
                continue
            text = f"Equations in levels keep {effect}, so it is absorbed anew for each {time}."
            notes.append(Note(text, quiet=True))
        elif not operations.is_nested(term.codes, term.n_levels, periods, len(occurring)):
            raise UnsupportedError(
                f"{USER} takes effects that are constant within a unit, or that belong to one "
                f"{time}, and {effect} does neither. Add :{time} to it, or write it with C()."
            )
        found[effect] = term
    if found and transform == "fod":
        raise UnsupportedError(
            f"Forward orthogonal deviations cannot absorb {_listed(found)}, because each unit "
            f"averages over its own periods. Use transform='fd', or dummies such as C({time})."
        )
    shared = [f"fe({name}:{time})" for name in map(quote, unit_of(sample.index).columns)]
    if len(shared) > 1 and all(len(effect.grouping.columns) == 1 for effect in found):
        text = (
            f"Shocks that units share in a period, as in {' + '.join(shared)}, are not absorbed. "
            "If they persist they bias the estimates, which the Hansen test often misses."
        )
        notes.append(Note(text, quiet=True))
    if sample.spec.random:
        text = f"GMM treats {_listed(sample.spec.random)} like fe(), and estimates no variance."
        notes.append(Note(text))
    return dict(sorted(found.items(), key=lambda item: item[0].grouping.sort_key)), notes


def _listed(effects: Sequence[Effect] | dict[Effect, Term]) -> str:
    return " + ".join(map(str, effects))


def absorb(
    equations: Equations, values: Floats, effects: Sequence[Term], stopping: Stopping
) -> Absorbed:
    if not effects:
        return Absorbed(values, np.ones(len(values), bool))
    terms = [_in_period(term, equations) for term in effects]
    absorber = Absorber(terms)
    solution = absorber.absorb(values, stopping, overwrite=True)
    is_informative, rank = _not_singletons(terms), absorber.rank
    if lone := len(values) - int(np.count_nonzero(is_informative)):
        terms = [term.take(np.flatnonzero(is_informative))[0] for term in terms]
        solution.residuals[~is_informative] = 0.0
    rank = Rank(rank.value - lone, rank.kind)
    return Absorbed(solution.residuals, is_informative, tuple(terms), rank, solution.converged)


def _in_period(term: Term, equations: Equations) -> Term:
    """A difference holds the effects of two periods, so units that change groups stand apart."""
    codes, counts = take_codes(term.codes, equations.rows)
    if equations.previous is not None:
        before, sizes = take_codes(term.codes, equations.previous)
        if not operations.is_nested(codes, len(counts), before, len(sizes)):
            codes = operations.intersect(codes, len(counts), before, len(sizes))[0]
            counts = np.bincount(codes)
    return Term(codes, counts)


def _not_singletons(terms: Sequence[Term]) -> Mask:
    keep = np.ones(len(terms[0].codes), bool)
    counts = [term.counts for term in terms]
    while any((count == 1).any() for count in counts):
        for term, count in zip(terms, counts, strict=True):
            keep &= count[term.codes] > 1
        counts = [np.bincount(term.codes[keep], minlength=term.n_levels) for term in terms]
    return keep


def stacked_terms(parts: Sequence[Absorbed]) -> tuple[tuple[Term, ...], Rank]:
    """The effects on the informative rows of all periods, and their rank."""
    terms = []
    for by_period in zip(*(part.terms for part in parts), strict=True):
        starts = np.cumsum([0, *(term.n_levels for term in by_period)], dtype=np.int32)
        codes = [term.codes + start for term, start in zip(by_period, starts, strict=False)]
        terms.append(Term(np.concatenate(codes), np.concatenate([t.counts for t in by_period])))
    rough = [part.rank for part in parts if part.rank.kind != "exact"]
    total = sum(part.rank.value for part in parts)
    return tuple(terms), Rank(total, rough[0].kind) if rough else Rank(total)
