"""Covariances and the Hausman test of spatial fits, and what those fits refuse."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, OptionError, UnsupportedError
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.contrasts import TestedMoments
from multipanel.estimators.least_squares import Magnitudes, least_squares, qr_triangle
from multipanel.estimators.spatial.instrumental import excluded_instruments, exogenous, regress
from multipanel.estimators.spatial.likelihood import expected_covariance
from multipanel.estimators.spatial.records import SpatialOptions, SpatialRows
from multipanel.estimators.spatial.relevance import Relevance
from multipanel.estimators.spatial.scores import Equations, Stage
from multipanel.formula.spatial import has_outcome_lag
from multipanel.inference import contrast
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.inference.scores import Scores
from multipanel.kernels import operations
from multipanel.results import influences
from multipanel.results.fit import Fit
from multipanel.results.moment_tests import moment_test
from multipanel.results.request import Request


def spatial_covariance(
    fit: Fit, request: Request, rows: SpatialRows
) -> tuple[Covariance, tuple[TestResult, ...]]:
    """With the instruments' tests. Where a robust one has no statistic, the classical warns."""
    covariance, tests = _covariance(fit, request, rows), rows.tests
    if request.kind != "nonrobust" and rows.relevance is not None:
        tests = tuple(_robust_tests(fit, request, rows, rows.relevance))
    stages = {
        test.name.removeprefix(titles.FIRST_STAGE): test
        for test in (*rows.tests, *tests)
        if test.applies and test.name.startswith(titles.FIRST_STAGE)
    }
    notes = influences.weak(list(stages), list(stages.values()))
    return replace(covariance, notes=(*covariance.notes, *notes)), tests


def _robust_tests(
    fit: Fit, request: Request, rows: SpatialRows, relevance: Relevance
) -> Iterator[TestResult]:
    estimate = fit.estimate
    covariances = influences.influence_covariances(fit, request, rows.scores)
    for own in relevance.regressions:
        places, nobs = list(range(len(own.params))), estimate.statistics.nobs
        scores = Scores(relevance.weighted, relevance.net @ own.residual, own.regressors.T)
        regression = replace(
            covariances.estimate,
            names=tuple(map(str, places)),
            params=own.params,
            root=np.eye(len(places)),
            statistics=replace(
                covariances.estimate.statistics,
                n_slopes=len(places),
                ssr=own.ssr,
                variance=own.ssr / nobs,
            ),
            rows=replace(rows, scores=scores, estimated=places),
        )
        tested = places[-own.count :]
        yield influences.auxiliary_test(covariances, regression, tested, own.name, own.null)[0]
    sargan = rows.tests[-1]
    if not sargan.applies:
        yield from (sargan, replace(sargan, name=titles.HANSEN))
        return
    caution = "The Sargan statistic is not robust, unlike the fit's covariance."
    yield replace(sargan, notes=(caution,))
    scores = Scores(relevance.weighted, relevance.net @ relevance.residual, relevance.spare.T)
    moments = TestedMoments.of(scores, estimate.variances["residual"])
    yield moment_test(covariances, moments, titles.HANSEN, sargan.null)


def _covariance(fit: Fit, request: Request, rows: SpatialRows) -> Covariance:
    form, estimate = request.keywords.get("form"), fit.estimate
    is_likelihood = fit.method == "ml"
    if form is not None and not (is_likelihood and form in ("observed", "expected")):
        raise OptionError(
            "In a spatial fit, cov_kwds['form'] is 'observed' or 'expected', for method='ml'."
        )
    if request.kind != "nonrobust":
        if rows.influence is None:
            raise UnsupportedError(
                f"cov_type={request.kind!r} is not available for this {fit.method} fit, which "
                "rests on the errors' covariance being the model's. For robust errors, use "
                "method='2sls' without serr(); cov_type='conley' allows for spatial correlation."
            )
        return influences.influence_covariance(fit, request, rows.influence)[0]
    assert estimate.statistics.variance is not None and isinstance(fit.options, SpatialOptions)
    classical = Covariance.classical(estimate.root, estimate.statistics.variance, None)
    if not is_likelihood:
        return classical
    if form != "expected":
        return replace(classical, description="nonrobust (observed information)")
    matrix, is_exact = expected_covariance(Equations(rows.model, fit.options.adjust), rows.point)
    root = cholesky(matrix[np.ix_(rows.order, rows.order)] / classical.variance, lower=True)
    description = f"nonrobust (expected information{'' if is_exact else ', simulated traces'})"
    return replace(classical, root=root, description=description)


def spatial_hausman(fit: Fit, rows: SpatialRows, robust: bool) -> TestResult:
    """The test of the regressors' means by level, added to the model (Mundlak, 1978).

    The variances stay those of the fit. Estimated again, they make it reject too often where a
    random term has few levels.
    """
    name, null = (
        f"{contrast.NAME} (classical)",
        "the random effects are uncorrelated with the regressors",
    )
    model, options = rows.model, fit.options
    assert isinstance(options, SpatialOptions)
    if not model.random:
        return TestResult(contrast.NAME, null, reason="the model has no re() term to test")
    if robust:
        reason = "a spatial fit has only the classical form, hausman(robust=False)"
        return TestResult(contrast.NAME, null, reason=reason)
    equations = Equations(model, options.adjust)
    parameters = equations.split(rows.point)[1:]
    means = _level_means(equations.stage(*parameters))
    if not (count := means.shape[1]):
        return TestResult(name, null, reason="no regressor varies both within and between levels")
    larger = model.with_regressors(means, [f"mean {k}" for k in range(count)])
    stage, variance = (
        Equations(larger, options.adjust).stage(*parameters),
        fit.estimate.variances["residual"],
    )
    if fit.method == "ml":
        gaps, covariance = _scores_of_means(fit, rows, stage.triangle, count)
    else:
        try:
            found = regress(stage, excluded_instruments(model)).fit
        except IdentificationError:
            return TestResult(
                name, null, reason="the instruments do not identify it with the means"
            )
        gaps, covariance = found.params[:count], found.covariance[:count, :count]
    scales = np.sqrt(np.abs(covariance.diagonal()))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    if not values.min() > 0:
        return TestResult(name, null, reason="the information on the means is not positive")
    statistic = np.square(gaps / scales @ vectors) @ (1 / values) / variance
    return chi2_result(name, null, float(statistic), count)


def _level_means(stage: Stage) -> Floats:
    """Those of the exogenous regressors that add something, as the random effects would enter."""
    model = stage.equations.model
    own, width = model.values[:, exogenous(model)], model.values.shape[1] - 1
    if not own.shape[1]:
        return own
    own = np.ascontiguousarray(own if stage.is_outside else stage.error.apply(own))
    means = np.hstack(
        [
            (operations.group_sums(t.codes, t.n_levels, own, None) / t.counts[:, None])[t.codes]
            for t in stage.equations.random
        ]
    )
    means = means if stage.is_outside else stage.error.undo(means)
    columns = stage.error.apply(np.hstack([model.values[:, :-1], means, model.values[:, -1:]]))
    sizes = Magnitudes.of(columns, None, np.full(columns.shape[1] - 1, 2.0**-53))
    # What rounding leaves of a regressor without variation between levels is no mean.
    floor = sizes.floor + np.append(
        np.zeros(width), 1e-24 * np.tile(np.square(own).sum(axis=0), len(model.random))
    )
    kept = least_squares(
        stage.gls.triangle(stage.gls.fit(columns)), None, floor, noise=sizes.noise
    ).kept
    return means[:, [k - width for k in kept if k >= width]]


def _scores_of_means(
    fit: Fit, rows: SpatialRows, triangle: Floats, count: int
) -> tuple[Floats, Floats]:
    """Z'Pe, and its covariance over the error's variance. The triangle has Z, X, Wy and y."""
    n_slopes, n_lags = rows.model.n_regressors, len(rows.model.lags)
    slopes = np.arange(count, count + n_slopes)
    moved = np.hstack([triangle[:, slopes], np.delete(triangle, slopes, axis=1)])
    left = qr_triangle(moved, None, None)[n_slopes:, n_slopes:]
    products = left[:, :count].T @ left
    root = fit.estimate.root[np.argsort(rows.order)][n_slopes : n_slopes + n_lags]
    cross = products[:, count:-1] @ root
    return products[:, count:] @ np.append(-rows.point[:n_lags], 1.0), products[
        :, :count
    ] - cross @ cross.T


def refuse_effect_errors(fit: Fit) -> None:
    if isinstance(fit.estimate.rows, SpatialRows):
        raise UnsupportedError(
            "An effect's error is not available for a spatial fit, whose covariance covers only "
            "the coefficients. effects() without options gives the values; for a few levels, "
            "write C(g) in place of fe(g), and use t_test()."
        )


def refuse_margins(fit: Fit) -> None:
    if has_outcome_lag(fit.recipe.spec) or fit.recipe.spec.spatial_errors:
        raise UnsupportedError(
            "get_margeff() is not available for a spatial model, in which a change may spread to "
            "the neighbours and come back. Use mp.impacts(result)."
        )


def refuse_information(request: Request) -> None:
    """For a fit that is not spatial."""
    if (form := request.keywords.get("form")) in ("observed", "expected"):
        raise OptionError(f"form={form!r} is for spatial fits. Use one of 'exact', 'cell'.")


def refuse_partial_prediction(fit: Fit, data: object) -> None:
    if data is None and isinstance(fit.estimate.rows, SpatialRows) and fit.estimate.rows.model.lags:
        raise UnsupportedError(
            "A spatial lag model predicts without its effects only from data, through its reduced "
            "form. Call predict(data, effects=False)."
        )
