"""Regression on rows that are made from the sample's, such as means or differences."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Codes, Ints
from multipanel.effects import Term
from multipanel.estimators.estimate import Estimate, Observations
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, partial_out
from multipanel.estimators.regression import PLM_WEIGHTS, estimate_of, unlike_plm
from multipanel.formula import Effect


def take_codes(codes: Codes, rows: Ints) -> tuple[Codes, Ints]:
    """The codes at some rows, renumbered without gaps, and the rows per level."""
    taken = codes[rows]
    counts = np.bincount(taken)
    recode = np.cumsum(counts > 0, dtype=np.int32) - np.int32(1)
    return recode[taken], counts[counts > 0]


def at_rows(terms: dict[Effect, Term], rows: Ints) -> dict[Effect, Term]:
    return {effect: Term(*take_codes(term.codes, rows)) for effect, term in terms.items()}


def fit_derived(
    problem: Problem,
    terms: dict[Effect, Term],
    observations: Observations,
    has_intercept: bool,
    options: Options,
) -> Estimate:
    """Least squares on the derived rows, with the sample's ``terms`` taken at those rows."""
    terms = at_rows(terms, observations.rows)
    partialled = partial_out(problem, terms, options.stopping)
    estimate = estimate_of(problem, partialled, terms, partialled.rank, has_intercept)
    return observed(estimate, problem, observations, options)


def observed(
    estimate: Estimate, problem: Problem, observations: Observations, options: Options
) -> Estimate:
    """An estimate on derived rows, marked as such."""
    assert estimate.rows is not None
    return replace(
        estimate,
        rows=replace(estimate.rows, observations=observations),
        effects=None,
        notes=estimate.notes + unlike_plm(options, problem.weights is not None, PLM_WEIGHTS),
    )
