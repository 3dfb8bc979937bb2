"""What the chosen covariance decides in a linear fit with instruments: weights and tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from multipanel.errors import Note, UnsupportedError, count_of
from multipanel.estimators.instrumented import FirstStage, first_stages
from multipanel.estimators.instruments import relevance, titles
from multipanel.estimators.instruments.contrasts import TestedMoments
from multipanel.estimators.instruments.gmm_core import VALID, Weight
from multipanel.estimators.instruments.records import (
    InstrumentDetails,
    InstrumentRows,
    PeriodRows,
    Weighted,
)
from multipanel.estimators.instruments.slopes import surplus, two_stage
from multipanel.formula import Grouping
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.results.covariances import Covariances, residual_df
from multipanel.results.fit import Fit
from multipanel.results.influences import auxiliary_test, exogenous, first_stage_test, weak
from multipanel.results.moment_tests import moment_covariance, moment_test
from multipanel.results.request import Request

Tests = tuple[TestResult, ...]


def has_instruments(fit: Fit) -> bool:
    return isinstance(fit.estimate.rows, InstrumentRows | PeriodRows)


def refuse_instruments(fit: Fit, user: str) -> None:
    if has_instruments(fit):
        raise UnsupportedError(
            f"{user} is not available for a fit with instruments, whose covariance covers only the "
            "coefficients. effects() without options gives the values."
        )


def instrumented_covariance(fit: Fit, request: Request) -> tuple[Fit, Covariance, Tests]:
    """The fit with its first stages, its covariance, and the tests that may warn of weakness."""
    rows = fit.estimate.rows
    if isinstance(rows, PeriodRows):
        return fit, _by_periods(fit, request, rows.n_periods), ()
    assert isinstance(rows, InstrumentRows)
    if rows.reweigh is not None:
        return instrumented_covariance(_second_step(fit, request, rows), request)
    covariances = Covariances.of(fit, request, "A covariance")
    covariance = covariances.of_estimates()
    if request.kind == "nonrobust" and rows.classical is not None:
        covariance = replace(covariance, inner=covariance.variance * rows.classical)
    stages = list(first_stages(rows.system, rows.listed))
    found = [first_stage_test(covariances, stage) for stage in stages]
    first = [test for test, _ in found]
    conditional = _conditional_tests(covariances, rows, first)
    notes = [*_weakness(covariances, stages, first, conditional), *_too_many(rows, covariance)]
    if stages:
        fit = _with_first_stages(fit, stages, [own for _, own in found])
    return fit, replace(covariance, notes=(*covariance.notes, *notes)), (*first, *conditional)


def later_tests(fit: Fit, request: Request, earlier: Tests) -> Tests:
    """Those that no warning rests on, which wait until they are asked for."""
    rows = fit.estimate.rows
    if not isinstance(rows, InstrumentRows):
        return ()
    covariances = Covariances.of(fit, request, "A test")
    tests, system = tuple(_overidentification(covariances, rows)), rows.system
    if not (system.roles.endogenous and rows.has_all_stages):
        return tests
    null = exogenous(system.names(system.roles.endogenous))
    test, _ = auxiliary_test(covariances, *relevance.controlled(system), titles.EXOGENEITY, null)
    return *_joint_tests(covariances, rows, earlier), *tests, test


def _by_periods(fit: Fit, request: Request, count: int) -> Covariance:
    time = fit.recipe.index.time
    assert time is not None
    by_time = [isinstance(g, Grouping) and g == Grouping((time,)) for g in request.groups]
    if not request.is_default and (request.kind, by_time) != ("cluster", [True]):
        raise UnsupportedError(
            f"The moments of method {fit.method} go by period, so its only covariance is clustered "
            f"by {time}. Leave out cov_type= and cluster=."
        )
    covariance = Covariance.classical(fit.estimate.root, 1.0, count - 1)
    description = f"clustered by {time} ({count:,}), no small-sample factor"
    return replace(covariance, kind="cluster", description=description, n_groups=count)


def _second_step(fit: Fit, request: Request, rows: InstrumentRows) -> Fit:
    """Efficient GMM is 2SLS less its regression on the surplus moments.

    So only those need an invertible covariance, which a dummy for one cluster would deny the rest.
    """
    assert rows.reweigh is not None
    system, first = rows.system, two_stage(rows.system)
    spare, instruments = surplus(system, first), first.directions
    weight, notes = "that of 2SLS", []
    if spare.shape[1] and request.kind != "nonrobust":
        directions = np.hstack([instruments, spare])
        scores = replace(rows.scores, transform=directions.T)
        covariances, count = Covariances.of(fit, request, "GMM"), instruments.shape[1]
        found = moment_covariance(covariances, TestedMoments.of(scores, 1.0))
        inverse = Weight.inverse_of(found.inner[count:, count:])
        if inverse.rank < spare.shape[1] or (found.n_groups or np.inf) <= directions.shape[1]:
            text = (
                "The covariance of the moments is singular, so GMM keeps the weight of 2SLS. Use "
                "fewer instruments, or more clusters."
            )
            notes.append(Note(text))
        else:
            instruments = instruments - spare @ inverse.times(found.inner[count:, :count])
            weight = found.description.removesuffix(", no small-sample factor")
    estimate = rows.reweigh(instruments)
    facts = (*estimate.facts, ("GMM weight", weight))
    estimate = replace(estimate, facts=facts, notes=(*estimate.notes, *notes))
    return replace(
        fit, estimate=estimate, options=Weighted(**vars(fit.options), instruments=instruments)
    )


def _with_first_stages(fit: Fit, stages: list[FirstStage], covariances: list[Covariance]) -> Fit:
    details, names = fit.estimate.details, list(stages[0].estimate.names)
    assert isinstance(details, InstrumentDetails)
    params = pd.DataFrame({stage.name: stage.estimate.params for stage in stages}, names)
    errors = np.full(params.shape, np.nan)
    known = ~np.isnan(stages[0].estimate.params)
    errors[known] = np.column_stack([covariance.standard_errors() for covariance in covariances])
    table = pd.DataFrame(errors, params.index, params.columns)
    details = replace(details, first_stage=params, first_stage_bse=table)
    return replace(fit, estimate=replace(fit.estimate, details=details))


def _nonrobust(covariances: Covariances) -> Covariances:
    return replace(covariances, request=replace(covariances.request, kind="nonrobust"))


def _weakness(
    covariances: Covariances,
    stages: list[FirstStage],
    first: list[TestResult],
    conditional: list[TestResult],
) -> Iterator[Note]:
    """Where the covariance gives no statistic, the nonrobust one decides."""
    if not all(test.applies for test in (*first, *conditional)):
        plain, rows = _nonrobust(covariances), covariances.rows
        assert isinstance(rows, InstrumentRows)
        first = [
            test if test.applies else first_stage_test(plain, stage)[0]
            for test, stage in zip(first, stages, strict=True)
        ]
        pairs = zip(conditional, _conditional_tests(plain, rows, first), strict=True)
        conditional = [test if test.applies else other for test, other in pairs]
    yield from weak([stage.name for stage in stages], first)
    for stage, own, test in zip(stages, first, conditional, strict=True):
        if test.statistic < titles.WEAK <= own.statistic:
            yield Note(
                f"The instruments hardly tell {stage.name} from the other endogenous regressors: "
                f"its Sanderson-Windmeijer F is {test.statistic:.3g}, below {titles.WEAK}. The "
                "estimates may be biased, and their tests unreliable."
            )


def _too_many(rows: InstrumentRows, covariance: Covariance) -> Iterator[Note]:
    count = len(rows.system.roles.instruments)
    if covariance.n_groups is not None and count >= covariance.n_groups:
        yield Note(
            f"The model has {count_of(count, 'instrument')}, exogenous regressors included, and "
            f"only {covariance.n_groups} clusters. With no more clusters than instruments, the "
            "tests of the instruments are unreliable. Use fewer instruments, or finer clusters."
        )


def _conditional_tests(
    covariances: Covariances, rows: InstrumentRows, first: list[TestResult]
) -> list[TestResult]:
    system = rows.system
    names = system.names(system.roles.endogenous)
    if len(names) == 1:
        return [replace(first[0], name=titles.CONDITIONAL + names[0], notes=())]
    return [
        auxiliary_test(
            covariances,
            *relevance.conditional(system, at),
            titles.CONDITIONAL + name,
            f"the instruments move {name} only with the other endogenous regressors",
        )[0]
        for at, name in enumerate(names)
    ]


def _joint_tests(covariances: Covariances, rows: InstrumentRows, earlier: Tests) -> Tests:
    """Scaled by the number of excluded instruments, as the tables of Stock and Yogo (2005) are."""
    roles, null = rows.system.roles, "the model is under-identified"
    weakest, count = relevance.weakest(rows.system), len(roles.excluded)
    tests = [auxiliary_test(_nonrobust(covariances), *weakest, titles.CRAGG_DONALD, null)[0]]
    if len(roles.endogenous) == 1:
        return tests[0], replace(earlier[0], name=titles.KLEIBERGEN_PAAP, null=null, notes=())
    tests.append(auxiliary_test(covariances, *weakest, titles.KLEIBERGEN_PAAP, null)[0])
    tested = len(weakest[1])
    note = (
        f"The Cragg-Donald and Kleibergen-Paap statistics are divided by the {count} excluded "
        f"instruments; their p-values are those of {count_of(tested, 'restriction')}."
    )
    return tuple(
        replace(test, statistic=test.statistic * tested / count, notes=(*test.notes, note))
        if test.applies
        else test
        for test in tests
    )


def _overidentification(covariances: Covariances, rows: InstrumentRows) -> Iterator[TestResult]:
    system, estimate, style = rows.system, covariances.estimate, covariances.request.style
    spare, factors = surplus(system, two_stage(system)), system.residual_factors(rows.tested)
    ssr, statistics = system.sum_of_squares(factors), estimate.statistics
    if not spare.shape[1] or ssr <= 1e-22 * system.structural.squares[-1]:
        reason = "the model fits exactly" if spare.shape[1] else "the model is exactly identified"
        yield from (TestResult(n, VALID, reason=reason) for n in (titles.SARGAN, titles.HANSEN))
        return
    # The effects use up observations, though other packages count them all.
    counts_all = style in ("none", "fixest", "plm", "plm_sss")
    nobs = statistics.nobs if counts_all else residual_df(estimate, style) + statistics.n_slopes
    variance = estimate.variances.get("residual", ssr / nobs)
    objective = float(np.square(system.products(system.basis, factors)).sum())
    sargan = chi2_result(titles.SARGAN, VALID, objective / variance, spare.shape[1])
    note = "The Sargan and Cragg-Donald statistics are not robust, unlike the fit's covariance."
    yield replace(sargan, notes=(note,) * (covariances.request.kind != "nonrobust"))
    moments = TestedMoments.of(system.columns.scores(spare, factors), variance)
    yield moment_test(covariances, moments, titles.HANSEN, VALID)
