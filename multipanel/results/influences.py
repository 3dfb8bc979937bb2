"""Covariances from the rows' influences, and the tests of instruments that depend on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.influence import Influence
from multipanel.estimators.instrumented import FirstStage
from multipanel.estimators.instruments.titles import EXOGENEITY, FIRST_STAGE, WEAK
from multipanel.estimators.nonlinear.margins import AverageEffects
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.inference.scores import Groups, Scores
from multipanel.results.covariances import Covariances, residual_df
from multipanel.results.families import asymptotic
from multipanel.results.fit import Fit
from multipanel.results.request import Request

SUMS_OF_SCORES = ("HC0", "HC1", "cluster", "dyadic", "newey_west", "driscoll_kraay", "conley")


def influence_of(fit: Fit) -> Influence | None:
    return None if fit.estimate.rows is None else fit.estimate.rows.influence


def refuse_influence(fit: Fit, user: str) -> None:
    if influence_of(fit) is not None:
        raise UnsupportedError(
            f"{user} is not available for method {fit.method}, whose covariance covers only the "
            f"coefficients. Use method={'ml' if fit.recipe.family else 'within'!r}."
        )


def average_effects(fit: Fit, columns: dict[int, bool]) -> AverageEffects | None:
    """None if the fit is a plain likelihood's."""
    influence = influence_of(fit)
    if influence is not None and influence.margins is not None:
        return influence.margins(columns)
    refuse_influence(fit, "get_margeff()")
    return None


def influence_covariance(
    fit: Fit, request: Request, influence: Influence
) -> tuple[Covariance, tuple[TestResult, ...]]:
    """The estimates' covariance, and the tests that go with it."""
    request = _checked(fit, request, influence)
    covariances = influence_covariances(fit, request, influence.scores)
    if influence.apart is not None and _keeps_effects_apart(covariances):
        covariances = influence_covariances(fit, request, influence.apart)
    covariance = covariances.of_estimates()
    if fit.recipe.family is not None:
        covariance = asymptotic(covariance, covariances)
    if not influence.first_stages:
        return covariance, ()
    names = [stage.name for stage in influence.first_stages]
    stages = [first_stage_test(covariances, stage)[0] for stage in influence.first_stages]
    covariance = replace(covariance, notes=(*covariance.notes, *weak(names, stages)))
    controls = list(influence.controls)
    test = _all_zero(fit.estimate, controls, exogenous(names), covariance, covariance.df)
    return covariance, (replace(test, name=EXOGENEITY), *stages)


def weak(names: Sequence[str], tests: Sequence[TestResult]) -> Iterator[Note]:
    for name, test in zip(names, tests, strict=True):
        if test.statistic < WEAK:
            yield Note(
                f"The instruments of {name} are weak: its first-stage F is {test.statistic:.3g}, "
                f"below {WEAK}. The estimates may be biased, and their tests unreliable."
            )


def influence_covariances(fit: Fit, request: Request, scores: Scores) -> Covariances:
    """On the rows of the influence, which may be more than those of the last stage."""
    estimate, rows, influence = fit.estimate, fit.rows("A covariance"), influence_of(fit)
    assert influence is not None
    statistics = replace(
        estimate.statistics, nobs=influence.sample.nobs, effects_rank=influence.rank
    )
    if not influence.has_classical:
        spread = np.trace(scores.sum_of_squares()) / max(len(scores.transform), 1)
        statistics = replace(statistics, variance=float(spread))
    rows = replace(rows, scores=scores, fixed=influence.fixed)
    estimate = replace(estimate, statistics=statistics, rows=rows)
    df_resid = residual_df(estimate, request.style)
    return Covariances(estimate, rows, influence.sample, request, df_resid, fit)


def _checked(fit: Fit, request: Request, influence: Influence) -> Request:
    kinds = ("nonrobust",) * influence.has_classical + SUMS_OF_SCORES
    if influence.allows_refits:
        kinds += ("bootstrap", "CR3")
    is_wild = request.keywords.get("method") == "wild"
    if request.kind not in kinds or is_wild or request.keywords.get("refit") is False:
        asked = f"cov_type={request.kind!r}" + " without refits" * (request.kind in kinds)
        raise UnsupportedError(
            f"{asked} is not available for method {fit.method}, whose estimates solve no single "
            f"regression. Use one of {', '.join(map(repr, kinds))}."
        )
    if request.kind == "CR3":
        return replace(request, keywords={**request.keywords, "refit": True})
    return request


def _keeps_effects_apart(covariances: Covariances) -> bool:
    """Whether the covariance links no two rows that share an effect."""
    kind, given, unit = covariances.request.kind, covariances.given, covariances.sample.index.unit
    if kind not in ("HC0", "HC1", "cluster", "newey_west"):
        return False
    if kind == "newey_west" and not given:
        if unit is None:
            return False
        given = [covariances.groups(unit)]
    return all(
        groups.intersect(Groups("", term.codes, term.n_levels)).count == len(term.codes)
        for groups in given
        for term in covariances.rows.fixed
    )


def first_stage_test(covariances: Covariances, stage: FirstStage) -> tuple[TestResult, Covariance]:
    name, null = FIRST_STAGE + stage.name, f"the instruments do not move {stage.name}"
    return auxiliary_test(covariances, stage.estimate, stage.excluded, name, null)


def auxiliary_test(
    covariances: Covariances, estimate: Estimate, columns: list[int], name: str, null: str
) -> tuple[TestResult, Covariance]:
    """The F test of some coefficients in another regression on the rows, and its covariance."""
    request, main, notes = covariances.request, covariances.estimate, tuple[str, ...]()
    if request.kind in ("bootstrap", "CR3"):
        request = replace(request, kind="cluster", keywords={})
        notes = ("The tests of the instruments rest on plain clustered errors.",)
    assert estimate.rows is not None
    rows = replace(estimate.rows, observations=covariances.rows.observations)
    estimate = replace(estimate, rows=rows, random=main.random, variances=main.variances)
    df_resid = residual_df(estimate, request.style)
    own = replace(covariances, estimate=estimate, rows=rows, request=request, df_resid=df_resid)
    covariance = own.of_estimates()
    test = _all_zero(estimate, columns, null, covariance, covariance.df or df_resid)
    return replace(test, name=name, notes=notes), covariance


def exogenous(names: Sequence[str]) -> str:
    return f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous"


def _all_zero(
    estimate: Estimate, columns: list[int], null: str, covariance: Covariance, df: int | None
) -> TestResult:
    restrictions = Restrictions(np.eye(len(estimate.names))[columns], np.zeros(len(columns)), null)
    return joint_test(restrictions, estimate.params, estimate.names, covariance, df)
