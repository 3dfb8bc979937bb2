"""Generalised least squares at given variances: absorption with a ridge on the random terms."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Rank, Term
from multipanel.effects.absorber import evaluate
from multipanel.effects.grid import find_grid
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.linear.averaged_slopes import add_averages, find_averaged
from multipanel.estimators.mixed.hausman import AllFixed
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.estimators.regression import PLM_WEIGHTS, estimate_of, unlike_plm
from multipanel.kernels import operations


def fit_gls(
    sample: Sample,
    problem: Problem,
    structure: Structure,
    variances: Variances,
    within: Partialled,
    options: Options,
) -> Estimate:
    """b = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y (Balazsi, Baltagi, Matyas and Pus, 2017, eq. 2.19 and 2.39).

    ``within`` is the fit with every term fixed, against which the Hausman test compares.
    """
    terms, penalties = variances.active(structure)
    partialled = partial_out(problem, terms, options.stopping, penalties)
    rank = (
        Absorber(list(structure.fixed.values()), problem.weights).rank
        if structure.fixed
        else Rank(0)
    )
    has_intercept, averaged = sample.recipe.design.has_intercept, find_averaged(sample.recipe)
    estimate = estimate_of(
        problem, partialled, structure.fixed, rank, has_intercept, frozenset(averaged)
    )
    if averaged:
        places = {at: k for k, at in enumerate(map(list(structure.terms).index, terms))}
        averaged = {x: [(places[at], k) for at, k in own] for x, own in averaged.items()}
        estimate = add_averages(estimate, problem, partialled, averaged, options.stopping)
    assert estimate.rows is not None and estimate.effects is not None
    found = dict(zip(terms, estimate.effects, strict=True))
    # The score of a row goes with the whole error, random effects included.
    errors, criterion = estimate.rows.residuals.copy(), estimate.statistics.ssr
    for (effect, term), penalty in zip(terms.items(), penalties, strict=True):
        if penalty:
            errors += evaluate(term, found[effect][..., None])[:, 0]
            criterion += penalty * float(np.square(found[effect]).sum())
    scores, variance = replace(estimate.rows.scores, residuals=errors), variances.residual
    notes = estimate.notes
    if options.convention == "plm":
        variance = criterion / estimate.statistics.df_resid
        quasi = _quasi_demean(problem, list(terms.values()), penalties)
        if quasi is not None and not averaged:
            scores = replace(
                scores, columns=quasi, residuals=quasi @ partialled.fit.residual_factors()
            )
        is_crossed = not all(
            a.refines(b) or b.refines(a) for a, b in combinations(structure.terms.values(), 2)
        )
        if structure.is_two_way:
            reason = "plm's standard errors on unbalanced two-way data lack the residual variance"
        else:
            reason = "plm has no such estimator of crossed effects on incomplete data"
        notes += unlike_plm(options, is_crossed and quasi is None, reason)
        finest = max(structure.random.values(), key=lambda term: term.n_levels)
        is_uneven = not is_crossed and len(structure.random) > 1 and np.ptp(finest.counts) > 0
        reason = "for nested units of unequal length, plm has other variances and inexact GLS"
        notes += unlike_plm(options, bool(is_uneven), reason)
        notes += unlike_plm(options, problem.weights is not None, PLM_WEIGHTS)
    alternative = AllFixed.of(problem, partialled, within, variances.residual)
    # Within random slopes, their regressor would seem to explain nothing.
    has_slopes = any(e.kind == "random" and term.slopes is not None for e, term in terms.items())
    share = math.nan if has_slopes else _rsquared_within(problem, partialled, within)
    return replace(
        estimate,
        statistics=replace(
            estimate.statistics,
            variance=variance,
            rsquared_within=share,
        ),
        rows=replace(estimate.rows, scores=scores, alternative=alternative),
        effects=variances.effects(structure, found),
        variances=variances.by_name(structure),
        random=variances.blocks(structure),
        notes=notes,
    )


def _rsquared_within(problem: Problem, gls: Partialled, within: Partialled) -> float:
    """The share of the variation within all effects that the GLS slopes explain."""
    _, left = operations.combine_columns(
        within.columns, gls.fit.residual_factors(), problem.weights
    )
    total = within.fit.squares[-1]
    return float(1 - left / total) if total > 0 else math.nan


def _quasi_demean(problem: Problem, terms: list[Term], penalties: list[float]) -> Floats | None:
    """The columns times the symmetric root of σ²Ω⁻¹, where that has a closed form."""
    if not terms:
        return problem.values
    if len(terms) == 1 and terms[0].slopes is None:
        (term,), (penalty,) = terms, penalties
        sizes = term.level_weights(problem.weights)
        sums = operations.group_sums(term.codes, term.n_levels, problem.values, problem.weights)
        theta = 1 - np.sqrt(penalty / (sizes + penalty))
        shares: Floats = sums * (theta / sizes)[:, None]
        return problem.values - shares[term.codes]
    grid = find_grid(terms) if problem.weights is None else None
    return None if grid is None else grid.inverse_root(terms, penalties, problem.values)
