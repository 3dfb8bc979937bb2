"""Least squares with some fixed effects against the same with more (Balazsi, Bun et al., 3.5.3).

Under the null the omitted effects are in the error, so the smaller model is not efficient, and the
difference of the two covariances is not that of the difference.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.instrumented import Instrumented, joint_roles
from multipanel.estimators.instruments.contrasts import Contrast
from multipanel.estimators.instruments.moment_variances import residual_moments
from multipanel.estimators.instruments.strata import intersections
from multipanel.estimators.mixed.components import check_residual
from multipanel.estimators.mixed.moments import solve
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, term_of, terms_of
from multipanel.estimators.regression import check_degrees_of_freedom
from multipanel.formula import Effect, Grouping


def omitted_contrast(
    sample: Sample, estimate: Estimate, omitted: dict[Effect, Term], options: Options
) -> Contrast:
    """Of the ``estimate`` on the sample, with variances from the residuals at the within slopes.

    Its own residuals would lack the very part of the effects that is tested.
    """
    assert estimate.rows is not None
    problem, fixed, rows = replace(Problem.of(sample), memo={}), terms_of(sample), estimate.rows
    within = Instrumented.of(problem, fixed | omitted, joint_roles(sample), options.stopping)
    fit, rank = within.system.structural, within.partialled.rank
    check_degrees_of_freedom(problem.nobs, len(fit.kept), rank)
    variance = within.system.sum_of_squares(fit.residual_factors())
    variance /= problem.nobs - len(fit.kept) - rank.value
    check_residual(variance, problem, "within")
    random = _as_random(sample, fixed, omitted)
    structure = Structure(fixed | random, fixed, random, {})
    factors, basis = np.append(-np.nan_to_num(estimate.params), 1.0), fit.transform().T
    factors -= basis @ within.system.products(basis, factors)
    moments = residual_moments(problem, rows.scores.columns @ factors, structure, options)
    found = solve({e: moments.by_own_regression(moments.form(e)) for e in random}, {None: variance})
    scales = [(term, (max(found[e], 0.0) / variance) ** 0.5) for e, term in random.items()]
    names = " and ".join(effect.grouping.name for effect in omitted)
    null = f"the effects of {names} are uncorrelated with the regressors"
    return Contrast(
        within.system, rows.estimated, rows.scores, estimate.root, scales, variance, null
    )


def _as_random(
    sample: Sample, fixed: dict[Effect, Term], omitted: dict[Effect, Term]
) -> dict[Effect, Term]:
    """With what they share: fe(i:t) and fe(j:t) also stand for effects of t."""
    sets = intersections(frozenset(effect.grouping.factors) for effect in omitted)
    found: dict[Effect, Term] = {}
    for names in sorted((tuple(sorted(own, key=str)) for own in sets), key=str):
        term = term_of(sample.factor(Grouping(names)))
        twins = (other for other in found.values() if other.n_levels == term.n_levels)
        if term.n_levels > 1 and not any(other.spans(term) for other in (*fixed.values(), *twins)):
            found[Effect("random", Grouping(names))] = term
    return found
