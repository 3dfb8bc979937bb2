"""Variance components from residuals that the endogenous regressors do not bias."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Rank
from multipanel.errors import Note
from multipanel.estimators.instruments.components import Components
from multipanel.estimators.instruments.relevance import weakest
from multipanel.estimators.instruments.slopes import lacking, two_stage
from multipanel.estimators.instruments.titles import WEAK
from multipanel.estimators.iv_system import Columns, Roles, System
from multipanel.estimators.mixed.components import Known, check_residual
from multipanel.estimators.mixed.moments import Equation, Equations, Moments, solve
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.swar import LEAST_DF
from multipanel.estimators.mixed.variances import read_variances
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out
from multipanel.formula import Effect
from multipanel.kernels import operations


def estimate_variances(model: Components, params: Floats) -> tuple[Known, bool]:
    """Those that are not given, and whether all traces were exact. ``params`` are consistent."""
    structure, problem = model.structure, model.problem
    given = read_variances("variances", model.options.variances, structure)
    effects = [effect for effect in structure.random if not given.holds(effect)]
    structure.check_identified(problem.nobs, effects)
    known: Known = {effect: matrix.item() for effect, matrix in given.of_terms.items()}
    factors = model.pooled.system.residual_factors(params)
    if given.residual is None and not known and (recipe := _as_in_plm(model)) is not None:
        return recipe, True
    known[None] = _residual_variance(model, factors) if given.residual is None else given.residual
    if not effects:
        return known, True
    moments = Moments(
        problem, structure, model.within.partialled, problem.starts_with_ones, model.options
    )
    equations: Equations = {}
    # With several effects, some have few levels, on which 2SLS is too erratic.
    is_single = len(structure.random) == 1 and not any(model.correlated)
    if is_single and (own := _by_own_regression(model, moments, effects[0])) is not None:
        equations[effects[0]] = own
    else:
        errors = model.pooled.system.columns.errors(factors)
        moments = residual_moments(problem, errors, structure, model.options)
        equations = {effect: moments.by_own_regression(moments.form(effect)) for effect in effects}
    model.converged &= moments.converged
    return known | solve(equations, known), moments.is_exact


def residual_moments(
    problem: Problem, errors: Floats, structure: Structure, options: Options
) -> Moments:
    """The equations of a model whose outcome is the problem's residuals."""
    alone = Problem(errors[:, None], [], np.zeros(0), problem.weights, problem.is_frequency)
    within = partial_out(alone, structure.terms, options.stopping)
    return Moments(alone, structure, within, problem.starts_with_ones, options)


def _residual_variance(model: Components, factors: Floats) -> float:
    """From the within fit or, if its instruments fall short, within the residual ``factors``."""
    within, problem = model.within, model.problem
    moments = Moments(problem, model.structure, within.partialled, False, model.options)
    df = moments.residual_form().rank - len(within.system.roles.regressors)
    if not lacking(within.system):
        factors = within.system.residual_factors(two_stage(within.system).params)
    variance = within.system.sum_of_squares(factors) / df
    check_residual(variance, problem, "within")
    return variance


def _by_own_regression(model: Components, moments: Moments, effect: Effect) -> Equation | None:
    """2SLS between the effect's levels (Baltagi, 1981); None if that is not identified."""
    form = moments.form(effect)
    assert form.given is not None
    between = form.without.columns - form.given.columns
    system = System.of(Columns.of(model.problem, between, [], Rank(0)), model.pooled.listed)
    df = form.rank - len(system.roles.regressors)
    if df < LEAST_DF or lacking(system):
        return None
    model.notes.extend(_weak_between(system, form.rank, effect))
    value = system.sum_of_squares(system.residual_factors(two_stage(system).params))
    regressors = system.structural.transform().T
    loadings = {
        other: trace - float(np.square(moments.sums(between, other) @ regressors).sum())
        for other, trace in form.traces.items()
    }
    return Equation(value, df, loadings)


def _weak_between(system: System, rank: int, effect: Effect) -> Iterator[Note]:
    """By the statistic of Cragg and Donald."""
    if system.roles.endogenous and (df := rank - len(system.roles.instruments)) > 0:
        estimate, tested = weakest(system)
        explained = np.square(estimate.params[tested]).sum() / len(system.roles.excluded)
        if explained < WEAK * estimate.statistics.ssr / df:
            yield Note(
                f"The variance of {effect} comes from 2SLS between its levels, where the "
                f"instruments are weak (F = {explained * df / estimate.statistics.ssr:.3g}). It "
                "may be far off, and with it the nonrobust errors. Compare clustered ones."
            )


def _as_in_plm(model: Components) -> Known | None:
    """The recipe of Hausman and Taylor (1981) for a single effect, where a convention asks."""
    (effect, term), *others = model.structure.terms.items()
    roles, within = model.pooled.system.roles, model.within.system
    convention, is_balanced = model.options.convention, model.structure.is_balanced_for_plm
    if others or roles.endogenous or not effect.correlated:
        return None
    if convention != "plm" and not (convention == "stata" and is_balanced):
        return None
    problem, factors = model.problem, within.structural.residual_factors()
    sizes = term.level_weights(problem.weights)
    sums = operations.group_sums(term.codes, term.n_levels, problem.values, problem.weights)
    values = problem.values.copy()
    values[:, -1] = (sums @ factors / sizes)[term.codes]
    constant = [k for k in roles.regressors if not model.varies_within(k)]
    exogenous = [k for k in roles.regressors if not model.correlated[k]]
    columns = replace(model.pooled.system.columns, values=values)
    system = System.of(columns, Roles(constant, exogenous, [], []))
    if lacking(system):
        return None
    between = system.sum_of_squares(system.residual_factors(two_stage(system).params))
    residual = within.sum_of_squares(factors) / (problem.nobs - term.n_levels)
    check_residual(residual, problem, "within")
    return {None: residual, effect: (between / term.n_levels - residual) / float(sizes.max())}
