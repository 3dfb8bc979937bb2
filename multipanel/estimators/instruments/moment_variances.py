"""Variance components from residuals that the endogenous regressors do not bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Rank
from multipanel.estimators.instruments.components import Components
from multipanel.estimators.instruments.slopes import lacking, two_stage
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
    joint = Moments(
        problem, structure, model.within.partialled, problem.starts_with_ones, model.options
    )
    own = {e: _by_own_regression(model, joint, e) for e in effects if _has_between_fit(model)}
    equations: Equations = {e: equation for e, equation in own.items() if equation is not None}
    moments = joint
    if len(equations) < len(effects):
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


def _has_between_fit(model: Components) -> bool:
    """Whether to follow Swamy and Arora, as the textbook EC2SLS does with its single effect.

    With more effects, some have few levels, on which 2SLS is too erratic.
    """
    structure = model.structure
    is_plm = model.options.convention == "plm" and structure.is_two_way
    return not any(model.correlated) and (len(structure.random) == 1 or is_plm)


def _by_own_regression(model: Components, moments: Moments, effect: Effect) -> Equation | None:
    """2SLS between the effect's levels (Baltagi, 1981); None if that is not identified."""
    form = moments.form(effect)
    assert form.given is not None
    between = form.without.columns - form.given.columns
    system = System.of(Columns.of(model.problem, between, [], Rank(0)), model.pooled.listed)
    df = form.rank - len(system.roles.regressors)
    if df < LEAST_DF or lacking(system):
        return None
    value = system.sum_of_squares(system.residual_factors(two_stage(system).params))
    regressors = system.structural.transform().T
    loadings = {
        other: trace - float(np.square(moments.sums(between, other) @ regressors).sum())
        for other, trace in form.traces.items()
    }
    return Equation(value, df, loadings)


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
