"""Likelihood-ratio and Wald tests that some variances are zero."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.diagnostics.comparison import check_comparable
from multipanel.diagnostics.null_model import NotApplicable, Study, with_notes
from multipanel.effects.absorber import evaluate
from multipanel.errors import Note, OptionError, check_choice
from multipanel.estimators.mixed.cone import scaled_solve
from multipanel.estimators.mixed.fitting import Mixed, MixedOptions
from multipanel.estimators.mixed.likelihood import Deviance
from multipanel.estimators.mixed.optimiser import Optimum, maximise
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.reml import LikelihoodDetails
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.traces import choose_path
from multipanel.estimators.mixed.variances import root_of
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.selection.records import SelectionDetails
from multipanel.estimators.spatial.records import SpatialOptions
from multipanel.formula import Effect, parse_groupings
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

LR = "Likelihood-ratio test"
WALD = "Wald test of variances"
# Two deviances that differ by less are one optimum.
SAME = 1e-7
OF_ALL_ROWS = {"ols", "within", "ml", "reml", "laplace", "quadrature"}

Chosen = dict[Effect, list[int]]
"""The columns of each random term whose variances are tested."""


def lr(
    result: Results,
    terms: str | Results | None = None,
    *,
    kind: str = "mixture",
    draws: int = 199,
    rng: Any = None,
) -> TestResult:
    """Test that some random terms are absent, by twice the fall in the log-likelihood.

    ``terms`` names groupings, as in ``"i + j:t"``, or one coefficient, as in ``"i|x"``; the default
    is all. An ML fit is compared by ML, and any other by REML. ``terms`` may also be the result of
    a nested model. For one variance the null distribution is half χ²(q - 1) and half χ²(q), where q
    counts it and its covariances (Stram and Lee, 1994). For several, ``"mixture"`` gives the
    conservative ``"chi2"``, and ``"bootstrap"`` simulates the smaller model.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + re(i:j) + re(t)", mp.datasets.simulate(), method="reml")
    >>> mp.diagnostics.lr(result, "i:j").distribution
    'chibar2'
    """
    check_choice("kind", kind, ("mixture", "chi2", "bootstrap"))
    check_count("draws", draws)
    study = Study(result)
    if isinstance(terms, Results):
        return _compare_fits(result, terms, kind)
    # A stream of its own, or a draw could repeat a regressor that was simulated from the same seed.
    stream = np.random.default_rng(Options(rng=rng).generator().integers(2**63))
    return lr_test(study, terms, kind, draws, stream)


def lr_test(
    study: Study,
    terms: str | None = None,
    kind: str = "mixture",
    draws: int = 0,
    rng: np.random.Generator | None = None,
) -> TestResult:
    result, null = study.result, f"no random effects{f' of {terms}' if terms else ''}"
    try:
        mixed = _mixed(study)
        chosen = _choose(mixed.structure, terms)
        if chosen.keys() & mixed.given.of_terms.keys():
            raise NotApplicable("those variances were given, not estimated")
        with running(result._fit.threads):
            structures = mixed.structure, _without(mixed.structure, chosen)
            models = [_Model(mixed, own, result.method != "ml") for own in structures]
            full, small = (model.fit() for model in models)
            statistic, count = small.deviance - full.deviance, len(full.theta) - len(small.theta)
            test = _refer(null, statistic, count, sum(map(len, chosen.values())), kind)
            if kind == "bootstrap":
                assert rng is not None
                test = _bootstrap(test, models, small.theta, draws, rng)
    except NotApplicable as reason:
        return TestResult(LR, null, reason=str(reason))
    notes = list(study.assumptions())
    if not isinstance(result.details, LikelihoodDetails):
        notes.append(Note("Both models were fitted by REML for this test.", quiet=True))
    if not (full.converged and small.converged) or statistic < -1e3 * SAME:
        notes.append(Note("A fit did not reach its optimum, so the test is not reliable."))
    return with_notes(test, notes)


def _mixed(study: Study) -> Mixed:
    if study.sample.spec.random and study.sample.recipe.family is not None:
        raise NotApplicable("in this family, fit the smaller model too and call lr(result, other)")
    weights, options = study.problem.weights, study.result._fit.options
    if not study.sample.spec.random or not isinstance(options, MixedOptions):
        raise NotApplicable("the model has no re() term")
    mixed = Mixed.of(study.sample, options)
    return replace(mixed, problem=replace(mixed.problem, weights=weights, memo={}))


def _choose(structure: Structure, text: object) -> Chosen:
    if not isinstance(text, str | None):
        raise OptionError("Name the terms in one string, such as 'i:j + t' or 'i|x'.")
    groups, bar, name = (part.strip() for part in (text or "").partition("|"))
    groupings = parse_groupings(groups) if text else [e.grouping for e in structure.random]
    chosen = {
        effect: [at for at, own in enumerate(structure.names[effect]) if not bar or own == name]
        for effect in structure.random
        if effect.grouping in groupings
    }
    chosen = {effect: columns for effect, columns in chosen.items() if columns}
    if set(groupings) - {effect.grouping for effect in chosen}:
        raise OptionError(
            f"The model has no random term {text!r}. Its terms are "
            f"{' + '.join(map(str, structure.random))}: name their groupings, as in 'i + t', or "
            "one coefficient, as in 'i|x'."
        )
    return chosen


def _without(structure: Structure, chosen: Chosen) -> Structure:
    random, names = dict(structure.random), dict(structure.names)
    for effect, columns in chosen.items():
        term, names[effect] = random[effect], tuple(np.delete(names[effect], columns).tolist())
        if names[effect] and term.slopes is not None:
            random[effect] = replace(term, slopes=np.delete(term.slopes, columns, axis=1))
        else:
            del random[effect]
    return Structure(structure.fixed | random, structure.fixed, random, names)


class _Model:
    """One side of the test, which can be fitted to any outcome."""

    def __init__(self, mixed: Mixed, structure: Structure, is_restricted: bool) -> None:
        options = mixed.options
        self.working = Working.of(mixed.problem, structure, options.stopping)
        self._given = self.working.parameters.read(mixed.given)
        wish = "exact" if getattr(options, "traces", None) == "exact" else "auto"
        path = choose_path(self.working, is_restricted, wish, options.generator())
        if path.name == "stochastic":
            raise NotApplicable("the likelihood is dear at this size; fit with traces='exact'")
        self._deviance = Deviance(self.working, is_restricted, path)

    def fit(self, outcome: Floats | None = None) -> Optimum:
        working = self.working if outcome is None else self.working.with_outcome(outcome)
        return maximise(replace(self._deviance, working=working), self._given)


def _refer(null: str, statistic: float, count: int, n_variances: int, kind: str) -> TestResult:
    """``count`` parameters are tested, of which ``n_variances`` lie on the boundary."""
    test = chi2_result(LR, null, statistic if statistic > SAME else 0.0, count)
    if kind == "mixture" and n_variances == 1:
        lower = special.chdtrc(count - 1, test.statistic) if count > 1 else test.statistic == 0
        return replace(test, pvalue=float(lower + test.pvalue) / 2, distribution="chibar2")
    if n_variances and kind != "bootstrap":
        note = "Variances of zero lie on the boundary, so this p-value is too large."
        return replace(test, notes=(note,))
    return test


def _bootstrap(
    test: TestResult, models: list[_Model], theta: Floats, draws: int, rng: np.random.Generator
) -> TestResult:
    working, count = models[1].working, 0
    if working.problem.is_frequency:
        raise NotApplicable("its bootstrap takes no frequency weights")
    scale = np.sqrt(theta[-1] if working.weights is None else theta[-1] / working.weights)
    roots = [root_of(matrix) for matrix in working.parameters.matrices(theta)]
    for _ in range(draws):
        outcome = (scale * rng.standard_normal(len(working.columns)))[:, None]
        for term, root in zip(working.terms, roots, strict=True):
            outcome += evaluate(term, root @ rng.standard_normal((term.n_levels, root.shape[1], 1)))
        full, small = (model.fit(outcome).deviance for model in models)
        count += small - full >= test.statistic - SAME
    return replace(test, pvalue=(count + 1) / (draws + 1), distribution="bootstrap")


def _compare_fits(one: Results, other: Results, kind: str) -> TestResult:
    if kind == "bootstrap":
        raise OptionError("kind='bootstrap' takes one result, and the terms to leave out of it.")
    check_comparable(one, other)
    small, full = sorted((one, other), key=_count_params)
    low, high = small._fit.likelihood(), full._fit.likelihood()
    null, count = (
        f"the smaller model holds: {small.model.spec}",
        _count_params(full) - _count_params(small),
    )
    variances = [set(result.variance_components.index) for result in (small, full)]
    quasi = full._fit.recipe.family is not None and full.cov_type != "nonrobust"
    methods = {small.method, full.method}
    is_conditional = "conditional" in methods and full._fit.estimate.obstacle is not None
    faults = {
        "a fit has no log-likelihood": math.isnan(low.value + high.value),
        "a spatial fit is adjusted for its fixed effects, and so is not at the likelihood's "
        "maximum; use wald_test() or mp.diagnostics.spatial": any(
            result.model.spec.fixed and getattr(result._fit.options, "adjust", False)
            for result in (small, full)
        ),
        "the spatial errors of one model are not among those of the other": not (
            {*small.model.spec.spatial_errors} <= {*full.model.spec.spatial_errors}
        ),
        "the fits use different rows; pass singletons='keep' to both": small.nobs != full.nobs,
        "the fits are pseudo-likelihoods; use wald_test(), or fit with cov_type='nonrobust'": quasi,
        "the likelihoods are of different kinds": small.method != full.method
        and not methods <= OF_ALL_ROWS,
        "the likelihoods are approximated in different ways; fit both with one method": methods
        == {"laplace", "quadrature"},
        "the likelihoods are conditional on different effects": is_conditional
        and set(small.model.spec.fixed) != set(full.model.spec.fixed),
        "neither model is nested in the other": not count
        or not _has_fixed_part_of(full, small)
        or not _has_random_part_of(full, small)
        or not _has_selection_of(full, small)
        or not _has_spatial_part_of(full, small),
        "REML likelihoods compare only with each other, and at the same regressors and fe() terms; "
        "fit both with method='ml'": (low.is_restricted or high.is_restricted)
        and not (_has_fixed_part_of(small, full) and low.is_restricted == high.is_restricted),
        "the larger model fits worse, so it is not at its optimum": high.value < low.value - 1e-4,
    }
    for reason in [reason for reason, is_found in faults.items() if is_found]:
        return TestResult(LR, null, reason=reason)
    test = _refer(null, 2 * (high.value - low.value), count, len(variances[1] - variances[0]), kind)
    notes = []
    if not (small.converged and full.converged):
        notes.append(Note("A fit did not converge, so the test is not reliable."))
    if small.cov_type != "nonrobust" or full.cov_type != "nonrobust":
        notes.append(Note("This test trusts the likelihood, unlike a robust covariance."))
    if any(getattr(result._fit.options, "bias_correction", None) for result in (small, full)):
        notes.append(Note("The likelihoods have no bias correction. Prefer wald_test()."))
    return with_notes(test, notes)


def _count_params(result: Results) -> int:
    """Least squares leaves the error's variance out of its count, as statsmodels does."""
    return result._fit.likelihood().n_params + (result._fit.estimate.likelihood is None)


def _has_random_part_of(full: Results, small: Results) -> bool:
    def entries(result: Results) -> set[object]:
        return {
            (effect.grouping, frozenset((one, other)))
            for effect in result.model.spec.random
            for columns in [[None] * effect.intercept + list(effect.slopes)]
            for one in columns
            for other in ([one] if effect.independent else columns)
        }

    given = (getattr(result._fit.options, "variances", None) for result in (full, small))
    held, also_held = ({} if own is None else dict(own) for own in given)
    return entries(small) <= entries(full) and all(
        np.array_equal(value, also_held.get(name, np.nan)) for name, value in held.items()
    )


def _has_spatial_part_of(full: Results, small: Results) -> bool:
    """Equal terms make equal models only under the same options."""
    spec, outer, inner = small.model.spec, full._fit.options, small._fit.options
    if not (isinstance(outer, SpatialOptions) and isinstance(inner, SpatialOptions)):
        return True
    if spec.spatial_errors and spec.random and inner.re_position != outer.re_position:
        return False
    if inner.spatial_by is None:
        return True
    coarse = parse_groupings(inner.spatial_by)[0]
    return outer.spatial_by is not None and parse_groupings(outer.spatial_by)[0].refines(coarse)


def _has_selection_of(full: Results, small: Results) -> bool:
    """The selection equation is a part of the likelihood, as are its link and the copula."""
    if not all(isinstance(result.details, SelectionDetails) for result in (full, small)):
        return True
    outer, inner = full.details.first_stage, small.details.first_stage

    def form(result: Results, stage: Results) -> tuple[object, ...]:
        copula = (getattr(result._fit.options, name, None) for name in ("copula", "dependence"))
        link = getattr(stage._fit.recipe.family, "name", None)
        return stage.model.spec.outcome, stage.nobs, link, *copula

    return form(full, outer) == form(small, inner) and _has_fixed_part_of(outer, inner)


def _has_fixed_part_of(full: Results, small: Results) -> bool:
    """Judged by the formulas, and by the regressors that a method has added."""
    inner, outer = small.model.spec, full.model.spec
    slopes = {*outer.regressors, *outer.implied_means, *(s for e in outer.fixed for s in e.slopes)}
    has_constant = [result._fit.estimate.statistics.has_constant for result in (small, full)]
    is_spatial = isinstance(small._fit.options, SpatialOptions)
    added = set() if is_spatial else {*small.params.index} - {*small._fit.recipe.design.names}
    return (
        inner.offsets == outer.offsets
        and has_constant[0] <= has_constant[1]
        and added <= set(full.params.index)
        and {*inner.regressors, *inner.implied_means} <= slopes
        and all(
            any(
                big.grouping.refines(effect.grouping)
                and big.intercept >= effect.intercept
                and set(big.slopes) >= set(effect.slopes)
                for big in outer.fixed
            )
            for effect in inner.fixed
        )
    )


def wald_test(study: Study, terms: str | None) -> TestResult:
    """θ'V⁻¹θ for the terms' variances and covariances (Krishnakumar et al., 2017, eq. 5.48)."""
    details, null = study.result.details, f"no random effects{f' of {terms}' if terms else ''}"
    if not isinstance(details, LikelihoodDetails):
        return TestResult(WALD, null, reason="it needs a fit by method='reml' or 'ml'")
    structure = Structure.of(study.sample)
    chosen, parameters = _choose(structure, terms), Parameters.of(structure, study.sample.weights)
    tested = [
        k
        for k, (at, row, column) in enumerate(parameters.entries)
        if {row, column} & set(chosen.get(parameters.blocks[at].effect, ()))
    ]
    # In the user's units the covariance can lose all its digits, so test the same span within.
    forms, (theta, covariance) = parameters.change()[tested], details._standardised
    used = np.flatnonzero(forms.any(axis=0))
    basis = np.eye(len(used)) if len(used) == len(tested) else np.linalg.qr(forms[:, used].T)[0]
    values, covariance = theta[used] @ basis, basis.T @ covariance[np.ix_(used, used)] @ basis
    if np.isnan(covariance).any():
        reason = "an estimate is on the boundary or was given; use mp.diagnostics.lr"
        return TestResult(WALD, null, reason=reason)
    test = chi2_result(WALD, null, float(values @ scaled_solve(covariance, values)), len(tested))
    note = "With few levels this test hardly ever rejects. mp.diagnostics.lr has far more power."
    return replace(test, notes=(note,))
