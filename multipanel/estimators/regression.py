"""From a fit with effects partialled out to an ``Estimate``, with a note for all that happened."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Estimate, RowData, Statistics
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, Problem
from multipanel.formula import Effect, ModelSpec, Product
from multipanel.formula.readings import columns_in, outcome_readings
from multipanel.inference.scores import Scores
from multipanel.kernels import operations

FAINT = 1e-5
PLM_WEIGHTS = "plm applies weights only after an unweighted transformation"


def estimate_of(
    problem: Problem,
    partialled: Partialled,
    fixed: dict[Effect, Term],
    rank: Rank,
    has_intercept: bool,
    unreported: frozenset[int] = frozenset(),
) -> Estimate:
    """``fixed`` are the fixed terms and ``rank`` theirs. ``unreported`` columns get no note."""
    fit, weights = partialled.fit, problem.weights
    check_degrees_of_freedom(problem.nobs, len(fit.kept), rank)
    residuals, ssr = operations.combine_columns(partialled.columns, fit.residual_factors(), weights)
    has_constant = has_intercept or any(effect.intercept for effect in fixed)
    sizes = problem.magnitudes
    within = fit.squares[-1]
    statistics = Statistics(
        nobs=problem.nobs,
        n_slopes=len(fit.kept),
        effects_rank=rank,
        ssr=ssr,
        tss=float((sizes.centred if has_constant else sizes.raw)[-1]),
        has_constant=has_constant,
        rsquared_within=float(1 - ssr / within) if fixed and within > 0 else math.nan,
        log_weights=0.0
        if weights is None or problem.is_frequency
        else float(np.log(weights).sum()),
    )
    notes = [
        *regressor_notes(problem, partialled, fixed, unreported),
        *([] if partialled.solution.converged else [not_converged(partialled.solution.iterations)]),
        *rank_notes(rank),
    ]
    if sizes.is_exact_fit(ssr):
        notes.append(exact_fit())
    scores = Scores(partialled.columns, residuals, fit.transform(), weights, problem.is_frequency)
    return Estimate(
        names=tuple(problem.names),
        params=fit.all_params(math.nan),
        root=fit.whiten,
        statistics=statistics,
        rows=RowData(
            problem.values[:, -1],
            residuals,
            scores,
            fit.kept,
            tuple(fixed.values()),
            problem.offset,
        ),
        fitted_params=fit.all_params(0.0),
        effects=partialled.effect_estimates(),
        converged=partialled.solution.converged,
        notes=tuple(notes),
    )


def check_degrees_of_freedom(nobs: int, n_slopes: int, rank: Rank) -> None:
    if nobs - n_slopes - rank.value <= 0:
        effects = f" and {count_of(rank.value, 'independent effect')}" if rank.value else ""
        raise IdentificationError(
            f"The model has no degrees of freedom: {count_of(nobs, 'observation')} are used up by "
            f"{count_of(n_slopes, 'coefficient')}{effects}. Use fewer or coarser terms, "
            "or more data."
        )


def absorbing_effects(
    problem: Problem, columns: list[int], fixed: dict[Effect, Term]
) -> dict[int, Effect]:
    """For each of the columns that a single fixed term absorbs, the coarsest such term."""
    found: dict[int, Effect] = {}
    values = problem.values.take(columns, axis=1)
    for effect, term in sorted(fixed.items(), key=lambda item: item[1].size):
        if len(found) < len(columns):
            left = Absorber([term], problem.weights).absorb(values).residuals
            squares = operations.sums_of_squares(left, problem.weights)[0]
            for column in np.array(columns)[squares <= problem.magnitudes.floor[columns]]:
                found.setdefault(int(column), effect)
    return found


def regressor_notes(
    problem: Problem, partialled: Partialled, fixed: dict[Effect, Term], unreported: frozenset[int]
) -> Iterator[Note]:
    fit, sizes = partialled.fit, problem.magnitudes
    dropped = sorted(set(range(len(problem.names))) - set(fit.kept) - unreported)
    vanished = [k for k in dropped if fit.squares[k] <= sizes.floor[k]]
    culprits = absorbing_effects(problem, vanished, fixed) if vanished and fixed else {}
    by_cause: dict[str, list[str]] = {}
    for k in dropped:
        if k in vanished and fixed:
            cause = f"absorbed by {culprits.get(k) or ' + '.join(map(str, fixed)) + ' together'}"
            cause += "; estimating it takes coarser fixed effects, or re() in their place"
        elif k in vanished:
            cause = "zero in every row of the regression"
        else:
            cause = f"collinear with {'the effects and ' if fixed else ''}the other regressors"
        by_cause.setdefault(cause, []).append(problem.names[k])
    for cause, names in by_cause.items():
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        yield Note(f"No estimate for {shown}: {cause}.")
    for k, left in zip(fit.kept, fit.left, strict=True):
        if left < FAINT**2 * sizes.centred[k]:
            yield Note(
                f"Only {math.sqrt(left / sizes.centred[k]):.0e} of the variation of "
                f"{problem.names[k]} "
                "is left after the other terms. If that is rounding in the data, its estimate "
                "means nothing."
            )


def rank_notes(rank: Rank) -> Iterator[Note]:
    if rank.kind != "exact":
        yield Note(
            f"The rank of the effects, {rank.value:,}, is {rank.kind}, because the exact one is "
            "out of reach. The degrees of freedom and small-sample factors rest on it"
            + (
                ", so the standard errors may be too small."
                if rank.kind == "a lower bound"
                else "."
            )
        )


def exact_fit() -> Note:
    return Note(
        "The model fits the outcome exactly, so its standard errors are rounding noise. "
        "Check that the effects or regressors do not define the outcome."
    )


def not_converged(iterations: int) -> Note:
    return Note(
        f"The effects did not converge in {count_of(iterations, 'iteration')}, so these numbers "
        "are not reliable. Raise maxiter=."
    )


def lagged_outcomes(spec: ModelSpec) -> list[str]:
    """The terms that are built from the outcome of another period."""
    slopes = [slope for effect in spec.effects for slope in effect.slopes]
    smoothed = [Product((v,)) for smooth in spec.smooths for v in smooth.variables]
    return [
        product.name
        for product in (*spec.regressors, *slopes, *smoothed)
        for variable in product.variables
        if any(reading.is_shifted for reading in outcome_readings(spec.outcome, variable))
    ]


def dynamic_notes(sample: Sample, always: bool = False) -> tuple[Note, ...]:
    """Least squares is biased when a lagged outcome meets an effect that lasts over time."""
    spec, time = sample.spec, sample.index.time
    if not (lagged := lagged_outcomes(spec)) or not (always or has_lasting_effects(sample)):
        return ()
    is_linear = sample.recipe.family is None and not spec.smooths
    suits_gmm = is_linear and not any(e.slopes for e in spec.effects)
    return (
        Note(
            f"{lagged[0]} is built from the outcome, so beside effects that last over {time} the "
            "estimates are biased in short panels (Nickell, 1981)."
            + (" Consider method='difference_gmm'." if suits_gmm and not sample.selection else "")
        ),
    )


def has_lasting_effects(sample: Sample) -> bool:
    """As terms, or as dummies of the units."""
    if any(sample.index.time not in effect.grouping.columns for effect in sample.spec.effects):
        return True
    unit = set(sample.index.unit.columns if sample.index.unit else ())
    return any(
        piece.levels is not None and columns_in(piece.variable.expression) <= unit
        for piece in sample.recipe.design.pieces
    )


def unlike_plm(options: Options, applies: bool, reason: str) -> tuple[Note, ...]:
    """A note for where ``convention="plm"`` cannot give plm's numbers."""
    if options.convention != "plm" or not applies:
        return ()
    return (Note(f"These numbers differ from plm's, because {reason}."),)
