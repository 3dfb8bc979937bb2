"""Lagrange multiplier tests that the variances of some effects are zero."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.diagnostics.forms import Forms, level_forms, regressors_share
from multipanel.diagnostics.null_model import (
    NotApplicable,
    NullModel,
    Study,
    given_text,
    read_groupings,
    with_notes,
)
from multipanel.effects import Term
from multipanel.errors import Note, OptionError, check_choice
from multipanel.formula import Effect, Grouping
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

NAMES = {
    "honda": "Honda LM test",
    "breusch_pagan": "Breusch-Pagan LM test",
    "king_wu": "King-Wu LM test",
    "ghm": "Gourieroux-Holly-Monfort LM test",
}
MOST_MIXED = 10
FEW_LEVELS = 10
# Of a standard normal statistic: it moves the size of a one-sided 5% test to 1.6%.
LARGE_SHIFT = 0.5


def lm(
    result: Results,
    terms: str | None = None,
    *,
    kind: str = "honda",
    given: str | None = None,
    standardized: bool = False,
) -> TestResult:
    """Test that the random effects of some groupings have no variance.

    With e the residuals of least squares without them, a grouping's score is |Z'e|² / s² less its
    null mean. ``kind`` combines the scores: ``"honda"`` (1985), ``"breusch_pagan"`` (1980),
    ``"king_wu"`` (1997) or ``"ghm"`` (Gourieroux, Holly and Monfort, 1982).

    ``terms`` defaults to the model's re() terms, or without any to its fe() terms, or else to the
    unit of the index. ``given`` defaults to the model's other effects, which are taken out as fixed
    ones. Beside them, or if ``standardized``, the scores have their exact mean and covariance
    (Moulton and Randolph, 1989).

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j)", mp.datasets.simulate())
    >>> test = mp.diagnostics.lm(result, "i:t + j:t", kind="breusch_pagan")
    >>> test.df, test.pvalue < 0.001
    (2, True)
    """
    return lm_test(Study(result), terms, kind, given, standardized)


def lm_test(
    study: Study,
    terms: str | None = None,
    kind: str = "honda",
    given: str | None = None,
    standardized: bool = False,
) -> TestResult:
    check_choice("kind", kind, NAMES)
    check_choice("standardized", standardized, (True, False))
    tested = default_groupings(study) if terms is None else read_groupings(terms, "terms")
    if not tested:
        return TestResult(NAMES[kind], "no effects", reason="name the groupings to test")
    null = f"no effects of {' + '.join(grouping.name for grouping in tested)}"
    try:
        with running(study.result._fit.threads):
            maintained = _maintained(study, tested, given)
            null += given_text(maintained)
            model = study.null_model(maintained)
            levels = dict(zip(tested, study.intercepts(tested).values(), strict=True))
            standardized |= not model.is_pooled
            forms = study.derived(
                (*tested, standardized), lambda: _forms(model, levels, standardized)
            )
            test = _combine(kind, null, forms)
            return with_notes(test, [*_notes(study, forms, levels), *study.assumptions()])
    except NotApplicable as reason:
        return TestResult(NAMES[kind], null, reason=str(reason))


def default_groupings(study: Study) -> list[Grouping]:
    spec, unit = study.result.model.spec, study.result._fit.recipe.index.unit
    plain = [effect.grouping for effect in spec.random or spec.fixed if not effect.slopes]
    return list(dict.fromkeys(plain)) or ([] if unit is None else [unit])


def _maintained(study: Study, tested: list[Grouping], given: str | None) -> dict[Effect, Term]:
    others = study.effects(without=tested)
    if given is None:
        return others
    named = read_groupings(given, "given=")
    if twice := set(tested) & set(named):
        raise OptionError(f"{twice.pop()} is both tested and given. Name it once.")
    kept = {effect: term for effect, term in others.items() if effect.grouping in named}
    return kept | study.intercepts(g for g in named if all(e.grouping != g for e in kept))


def _forms(model: NullModel, levels: dict[Grouping, Term], standardized: bool) -> Forms:
    for grouping, term in levels.items():
        if term.n_levels in (1, model.problem.nobs):
            fault = "a single level" if term.n_levels == 1 else "one row per level"
            raise NotApplicable(f"{grouping.name} has {fault}")
        for effect, fixed in model.terms.items():
            if fixed.spans(term):
                raise NotApplicable(f"{effect} absorbs the effects of {grouping.name}")
    for (first, one), (second, other) in combinations(levels.items(), 2):
        if one.n_levels == other.n_levels and one.refines(other):
            raise NotApplicable(f"{first.name} and {second.name} group the rows in the same way")
    forms, _ = level_forms(model, list(levels.values()), standardized)
    for at, (grouping, term) in enumerate(levels.items()):
        sizes = term.level_weights(model.weights)
        left = 1.0 if standardized else 1 - regressors_share(model, term) / forms.traces[at]
        if left <= 1e-9 or forms.products[at, at] <= 1e-12 * (sizes @ sizes):
            raise NotApplicable(f"the model's other terms absorb the effects of {grouping.name}")
        if forms.covariance[at, at] <= 1e-8 * forms.products[at, at]:
            raise NotApplicable(f"the effects of {grouping.name} cannot be told from the error")
    return forms


def _combine(kind: str, null: str, forms: Forms) -> TestResult:
    scale = np.sqrt(forms.covariance.diagonal())
    z, correlation = forms.scores / scale, forms.covariance / np.outer(scale, scale)
    if kind in ("honda", "king_wu"):
        shares = np.ones(len(z)) if kind == "honda" else scale
        statistic = float(shares @ z / math.sqrt(shares @ correlation @ shares))
        return TestResult(NAMES[kind], null, statistic, float(special.ndtr(-statistic)), "normal")
    if np.linalg.eigvalsh(correlation)[0] <= (1e-9 if forms.is_exact else 0.02):
        raise NotApplicable("the groupings' scores are collinear; use kind='honda'")
    if kind == "breusch_pagan":
        return chi2_result(NAMES[kind], null, float(z @ np.linalg.solve(correlation, z)), len(z))
    if len(z) > MOST_MIXED:
        raise NotApplicable(f"it takes up to {MOST_MIXED} groupings; use kind='honda'")
    statistic = _one_sided(z, correlation)
    tails = special.chdtrc(np.arange(1, len(z) + 1), statistic)
    pvalue = float(mixture_weights(correlation)[1:] @ tails) if statistic > 0 else 1.0
    return TestResult(NAMES[kind], null, statistic, pvalue, "chibar2", len(z))


def _one_sided(z: Floats, correlation: Floats) -> float:
    """The greatest 2 v'z - v'Rv over variances v of 0 or more."""
    from scipy.optimize import nnls

    lower = np.linalg.cholesky(correlation)
    fitted = lower.T @ nnls(lower.T, np.linalg.solve(lower, z))[0]
    return float(fitted @ fitted)


def mixture_weights(information: Floats) -> Floats:
    """The null probabilities that 0, 1, ... of the variances are estimated above zero.

    For a set S, its own estimates must be positive and the scores of the others, given those of S,
    negative. The two events are independent (Kudo, 1963).
    """
    size, inverse = len(information), np.linalg.inv(information).astype(float)
    weights = np.zeros(size + 1)
    for count in range(size + 1):
        for free in map(list, combinations(range(size), count)):
            rest = [at for at in range(size) if at not in free]
            own, others = information[np.ix_(free, free)], inverse[np.ix_(rest, rest)]
            weights[count] += _orthant(own) * _orthant(others)
    return weights / float(weights.sum())


def _orthant(precision: Floats) -> float:
    """The probability that a centred normal vector is positive throughout."""
    covariance = np.linalg.inv(precision)
    size, scale = len(covariance), np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scale, scale)
    pairs = correlation[np.triu_indices(size, 1)]
    if size <= 3 or np.abs(pairs).max() < 1e-12:
        return float(2.0**-size * (1 + 2 / math.pi * np.arcsin(pairs).sum()))
    from scipy.stats import multivariate_normal

    return float(multivariate_normal(cov=correlation, seed=0).cdf(np.zeros(size)))


def _notes(study: Study, forms: Forms, levels: dict[Grouping, Term]) -> Iterator[Note]:
    yield from forms.notes
    if study.is_dynamic:
        yield Note("A regressor is built from the outcome, so the test's size is not reliable.")
    for at, (grouping, term) in enumerate(levels.items()):
        if term.n_levels < FEW_LEVELS:
            yield Note(
                f"{grouping.name} has only {term.n_levels} levels, so the p-value is rough. The F "
                "test of mp.diagnostics.effects is exact.",
                quiet=True,
            )
        if not forms.standardized:
            shift = regressors_share(forms.model, term) / math.sqrt(forms.covariance[at, at])
            if shift > LARGE_SHIFT:
                yield Note(
                    f"The regressors lower the score of {grouping.name} by {shift:.1f} standard "
                    "deviations, which distorts the test's size. Pass standardized=True."
                )
