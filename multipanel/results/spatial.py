"""Covariances and the Hausman test of spatial fits, and what those fits refuse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky

from multipanel.errors import MultipanelError, Note, OptionError, UnsupportedError
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.estimators.spatial.instrumental import exogenous, fit_moments
from multipanel.estimators.spatial.likelihood import expected_covariance, fit_likelihood
from multipanel.estimators.spatial.records import MomentOptions, SpatialOptions, SpatialRows
from multipanel.estimators.spatial.scores import Equations
from multipanel.formula.spatial import has_outcome_lag
from multipanel.inference import contrast
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.kernels import operations
from multipanel.results import influences
from multipanel.results.fit import Fit
from multipanel.results.request import Request


def spatial_covariance(fit: Fit, request: Request, rows: SpatialRows) -> Covariance:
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
        covariance = influences.influence_covariance(fit, request, rows.influence)[0]
        note = Note("The first-stage F and Sargan tests assume the model's own covariance.", True)
        return replace(covariance, notes=covariance.notes + (note,) * bool(estimate.tests))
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
    """The Wald test of the regressors' means by level, added to the model (Mundlak, 1978)."""
    name, null = (
        f"{contrast.NAME} (classical)",
        "the random effects are uncorrelated with the regressors",
    )
    model, options = rows.model, fit.options
    assert isinstance(options, SpatialOptions)
    if not model.random or robust:
        reason = "a spatial fit has only the classical form, hausman(robust=False)"
        return TestResult(
            contrast.NAME,
            null,
            reason=reason if model.random else "the model has no re() term to test",
        )
    equations = Equations(model, options.adjust)
    stage = equations.stage(*equations.split(rows.point)[1:])
    own = model.values[:, exogenous(model)]
    if not own.shape[1]:
        return TestResult(name, null, reason="the model has no exogenous regressor")
    own = np.ascontiguousarray(own if stage.is_outside else stage.error.apply(own))
    means = np.hstack(
        [
            (operations.group_sums(t.codes, t.n_levels, own, None) / t.counts[:, None])[t.codes]
            for t in equations.random
        ]
    )
    means = means if stage.is_outside else stage.error.undo(means)
    columns = stage.error.apply(np.hstack([model.values[:, :-1], means, model.values[:, -1:]]))
    sizes = Magnitudes.of(columns, None, np.full(columns.shape[1] - 1, 2.0**-53))
    kept = least_squares(
        stage.gls.triangle(stage.gls.fit(columns)), None, sizes.floor, noise=sizes.noise
    ).kept
    added = [k - model.values.shape[1] + 1 for k in kept if k >= model.values.shape[1] - 1]
    if not added:
        return TestResult(name, null, reason="no regressor varies both within and between levels")
    larger, count = model.with_regressors(means[:, added], [f"mean {k}" for k in added]), len(added)
    try:
        found = (
            fit_moments(larger, options)
            if isinstance(options, MomentOptions)
            else fit_likelihood(larger, options)
        )
    except MultipanelError as error:
        return TestResult(name, null, reason=f"the model with the means has no fit ({error})")
    if not found.converged:
        return TestResult(name, null, reason="the model with the means did not converge")
    scaled = np.linalg.solve(
        np.linalg.cholesky(found.covariance[:count, :count]), found.params[:count]
    )
    return chi2_result(name, null, float(scaled @ scaled), count)


def refuse_effect_errors(fit: Fit) -> None:
    if isinstance(fit.estimate.rows, SpatialRows):
        raise UnsupportedError(
            "An effect's error is not available for a spatial fit, whose covariance covers only "
            "the coefficients. effects() without options gives the values."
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
