"""From a sample to the arrays of a quantile model, with the regressors that it can estimate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Term
from multipanel.errors import IdentificationError, Note, OptionError, UnsupportedError
from multipanel.estimators.mixed.mundlak import Mean, Means
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.estimators.quantile.options import LossOptions
from multipanel.estimators.quantile.setup import Part, Setup
from multipanel.estimators.quantile.solvers import perfect_fit
from multipanel.estimators.regression import (
    absorbing_effects,
    check_degrees_of_freedom,
    rank_notes,
    regressor_notes,
)
from multipanel.formula import Effect, parse_groupings


@dataclass(frozen=True, eq=False)
class Screened:
    """The columns of the setup are those of ``names`` at ``kept``, and its parts are ``fixed``."""

    sample: Sample
    setup: Setup
    names: tuple[str, ...]
    kept: list[int]
    fixed: tuple[Effect, ...]
    rank: Rank
    means: tuple[Mean, ...]
    notes: tuple[Note, ...]


def screen(sample: Sample, options: LossOptions) -> Screened:
    problem, structure = Problem.of(sample), Structure.of(sample)
    parts, means = _parts(structure.fixed, options), Means(())
    if options.mundlak:
        if not structure.random:
            raise OptionError("mundlak=True needs an re() term, over whose levels it takes means.")
        if any(part.penalty or part.is_shared for part in parts.values()):
            raise UnsupportedError(
                "mundlak=True cannot be combined with penalty= or shared_effects=. Leave one out."
            )
        means = Means.of(problem, structure, options.stopping)
        problem = means.added_to(problem, structure)
    is_absorbed = any(part.has_free_intercept for part in parts.values())
    if not is_absorbed and any(part.penalty for part in parts.values()):
        problem = _with_intercept(problem)
    free = {effect: part.term for effect, part in parts.items() if not part.penalty}
    partialled = partial_out(problem, free, options.stopping)
    fit, rank = partialled.fit, partialled.rank
    check_degrees_of_freedom(problem.nobs, len(fit.kept), rank)
    _check_variation(problem, partialled, free)
    if not fit.kept and not parts:
        raise IdentificationError("The model has nothing to estimate. Add an intercept or a term.")
    residuals = partialled.columns @ fit.residual_factors()
    if problem.magnitudes.is_exact_fit(float(residuals @ residuals)):
        raise perfect_fit()
    setup = Setup(
        problem.values.take(fit.kept, axis=1),
        np.ascontiguousarray(problem.values[:, -1]),
        options._quantiles,
        tuple(parts.values()),
        problem.weights,
        problem.weights if problem.is_frequency else None,
        rank.value,
    )
    notes = (*regressor_notes(problem, partialled, free, frozenset()), *rank_notes(rank))
    names = tuple(problem.names)
    return Screened(sample, setup, names, fit.kept, tuple(parts), rank, means.means, notes)


def _with_intercept(problem: Problem) -> Problem:
    """Penalised effects shrink towards a constant that is free."""
    return replace(
        problem,
        values=np.column_stack([np.ones(len(problem.values)), problem.values]),
        names=[INTERCEPT, *problem.names],
        precision=np.append(0.0, problem.precision),
        identities=(),
    )


def _parts(fixed: dict[Effect, Term], options: LossOptions) -> dict[Effect, Part]:
    def named(option: str, text: object) -> Iterable[Effect]:
        by_grouping = {effect.grouping: effect for effect in fixed}
        for grouping in parse_groupings(str(text)):
            if grouping not in by_grouping:
                raise OptionError(
                    f"{option}= names {grouping.name}, but the model has no fe({grouping}). Add "
                    "that term, or name one that it has."
                )
            yield by_grouping[grouping]

    penalties: dict[Effect, float] = {}
    if isinstance(options.penalty, Mapping):
        penalties = {e: v for text, v in options.penalty.items() for e in named("penalty", text)}
    elif options.penalty is not None:
        if not fixed:
            raise OptionError("penalty= shrinks fixed effects, and the model has none. Add fe().")
        penalties = dict.fromkeys(fixed, options.penalty)
    for effect, penalty in penalties.items():
        if penalty and effect.slopes:
            raise UnsupportedError(
                f"penalty= covers intercepts only, and {effect} has slopes. Name the other terms, "
                "as in penalty={'i': 1.0}."
            )
    shared = set()
    if options.shared_effects is not None:
        shared = set(named("shared_effects", options.shared_effects))
        if len(options._quantiles) < 2:
            raise OptionError(
                "shared_effects= needs several quantiles, as in quantile=[0.25, 0.75]."
            )
    return {e: Part(term, float(penalties.get(e, 0)), e in shared) for e, term in fixed.items()}


def _check_variation(problem: Problem, partialled: Partialled, free: dict[Effect, Term]) -> None:
    is_flat = partialled.fit.squares[:-1] <= problem.magnitudes.floor
    if not is_flat.any():
        return
    first = int(is_flat.argmax())
    cause, remedy = "it is zero in every row", "Leave it out"
    if free:
        culprit = absorbing_effects(problem, [first], free).get(first)
        cause = f"it is absorbed by {culprit or ' + '.join(map(str, free)) + ' together'}"
        remedy += ", or use coarser effects, penalty= or re()"
    raise IdentificationError(f"{problem.names[first]} has no variation left: {cause}. {remedy}.")


def reduced_size(sample: Sample) -> int:
    """The number of effects that are left once the largest term is eliminated."""
    terms = list(Structure.of(sample).fixed.values())
    return Absorber(terms).system.size if len(terms) > 1 else 0
