"""Covariances of quantile regressions, for one quantile or jointly for all of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, Note, UnsupportedError
from multipanel.estimators.mixed.hausman import NULL
from multipanel.estimators.quantile import density
from multipanel.estimators.quantile.options import check_bandwidth
from multipanel.estimators.quantile.records import (
    Joint,
    QuantileDetails,
    QuantileEstimate,
    QuantileRows,
)
from multipanel.estimators.quantile.reporting import scores_of
from multipanel.estimators.quantile.solvers import CheckLoss
from multipanel.inference import contrast
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.results import fitted_effects
from multipanel.results.covariances import Covariances
from multipanel.results.families import WITHOUT_LEVERAGE
from multipanel.results.fit import Fit
from multipanel.results.quantile_bootstrap import bootstrap
from multipanel.results.request import Request

# The share of the kernel's weight that rows which are fitted exactly may have.
MOST_FITTED = 0.25
NO_HAUSMAN = TestResult(
    contrast.NAME,
    contrast.NULL,
    reason="quantile regressions with fixed and with random effects estimate different things; "
    "mundlak=True tests for correlated effects",
)


def settle(fit: Fit, request: Request) -> Request:
    """Beside re() terms the default clusters on them. A bootstrap adds the penalised terms."""
    rows = _rows(fit)
    if request.kind not in (*WITHOUT_LEVERAGE, "bootstrap") or (
        request.keywords.get("method") == "wild"
    ):
        name = "The wild bootstrap" if request.kind == "bootstrap" else f"cov_type={request.kind!r}"
        raise UnsupportedError(
            f"{name} rests on least squares, so quantile regression cannot take it. Use the "
            "default, cluster=, or cov_type='bootstrap'."
        )
    check_bandwidth(request.keywords.get("bandwidth"))
    random = tuple(dict.fromkeys(effect.grouping for effect in fit.recipe.spec.random))
    if request.is_default and random:
        return replace(request, kind="cluster", groups=random)
    if request.kind == "bootstrap" and not request.groups:
        fixed = [e.effect for e in fit.recipe.effects if e.effect.kind == "fixed"]
        parts = zip(fixed, rows.quantiles.setup.parts, strict=True)
        return replace(request, groups=tuple(e.grouping for e, part in parts if part.penalty))
    return request


def infer(fit: Fit, request: Request) -> tuple[Fit, Covariance, int, tuple[TestResult, ...]]:
    """The fit with the details that go with this covariance, the residual df, and the tests."""
    rows, estimate = _rows(fit), fit.estimate
    assert isinstance(estimate, QuantileEstimate) and isinstance(estimate.details, QuantileDetails)
    covariances = _covariances(fit, request, rows.span, estimate.names, estimate.params)
    covariance = _covariance(covariances, rows.quantiles, rows.span)
    spread = rows.quantiles.spread(request.keywords.get("bandwidth"))
    details = replace(estimate.details, density_bandwidth=spread.bandwidths[rows.position])
    if request.kind != "bootstrap":
        doubts = _doubts(fit, request, rows, details)
        covariance = replace(covariance, notes=(*covariance.notes, *doubts))
    if estimate.n_means:
        matrix = np.eye(len(estimate.names))[-estimate.n_means :]
        null = Restrictions(matrix, np.zeros(len(matrix)), NULL)
        test = joint_test(null, estimate.params, estimate.names, covariance, None)
        details = replace(details, mundlak_test=replace(test, name="Mundlak test"))
    if any(part.penalty for part in rows.quantiles.setup.parts):
        fit.once("effects", lambda: _shrunken_tables(fit, rows))
    tests = () if details.mundlak_test is None else (details.mundlak_test,)
    fit = replace(fit, estimate=replace(estimate, details=details))
    return fit, covariance, covariances.df_resid, tests


def joint_covariance(fit: Fit, request: Request, names: tuple[str, ...]) -> Covariance:
    """Of the estimated coefficients of all the fit's quantiles, which have these names."""
    every = slice(0, len(names))
    covariances = _covariances(fit, request, every, names, np.zeros(len(names)))
    return _covariance(covariances, _rows(fit).quantiles, every)


def check_effects(fit: Fit, grouping: str | None, constraint: object, weights: object) -> None:
    if constraint is not None or weights is not None:
        raise UnsupportedError(
            "A quantile regression has no errors for its effects. Leave out constraint= and "
            "contrast=, or write the term as C(...)."
        )
    for at in fitted_effects.find(fit.recipe, grouping):
        if (effect := fit.recipe.effects[at].effect).kind == "random":
            raise UnsupportedError(
                f"Quantile regression leaves {effect} in the error, so it has no effects. For "
                "shrunken ones use fe() with penalty=."
            )


def _rows(fit: Fit) -> QuantileRows:
    rows = fit.rows("A covariance")
    assert isinstance(rows, QuantileRows)
    return rows


def _covariances(
    fit: Fit, request: Request, span: slice, names: tuple[str, ...], params: Floats
) -> Covariances:
    rows = _rows(fit)
    spread = rows.quantiles.spread(request.keywords.get("bandwidth"))
    root, scores = scores_of(rows.quantiles.setup, spread, span)
    rows = replace(rows, scores=scores, estimated=list(range(len(root))))
    estimate = replace(fit.estimate, names=names, params=params, root=root, rows=rows)
    return Covariances.of(replace(fit, estimate=estimate), request, "A covariance")


def _covariance(covariances: Covariances, joint: Joint, span: slice) -> Covariance:
    if not len(covariances.estimate.root):
        return covariances.classical()
    if covariances.request.kind == "bootstrap":
        return bootstrap(covariances, joint, span)
    if not joint.spread(covariances.request.keywords.get("bandwidth")).converged:
        raise IdentificationError(
            "Under the density's weights the effects could not be solved for, so there are no "
            "standard errors. Use a wider cov_kwds={'bandwidth': ...}, or cov_type='bootstrap'."
        )
    covariance = covariances.of_estimates()
    manner = "independent rows" if covariance.kind == "nonrobust" else covariance.description
    return replace(covariance, description=f"kernel sandwich, {manner}")


def _doubts(
    fit: Fit, request: Request, rows: QuantileRows, details: QuantileDetails
) -> Iterator[Note]:
    setup, solver = rows.quantiles.setup, rows.quantiles.solver
    if request.kind == "nonrobust" and fit.recipe.spec.random:
        yield Note(
            "These errors ignore the correlation that the re() terms cause, and can be far too "
            "small. Leave out cov_type=."
        )
    if fit.method == "canay":
        yield Note(
            "The kernel errors take Canay's first-step effects as known, and can be far too small. "
            "Use cov_type='bootstrap'."
        )
    elif any(part.penalty for part in setup.parts):
        yield Note("Kernel errors are only a rough guide under penalty=. Use cov_type='bootstrap'.")
    elif isinstance(solver, CheckLoss) and not any(part.is_shared for part in setup.parts):
        weights = density.kernel(rows.residuals, details.density_bandwidth)
        peak = density.kernel(np.zeros(1), details.density_bandwidth)[0]
        total = np.average(weights, weights=setup.counts) * setup.nobs
        if (share := min(setup.effects_rank * peak / total, 1)) > MOST_FITTED:
            yield Note(
                f"At quantile {details.quantile:g}, rows that the effects fit make up about "
                f"{share:.0%} of the density in the kernel errors, which are then unreliable. Use "
                "cov_type='bootstrap'."
            )


def _shrunken_tables(fit: Fit, rows: QuantileRows) -> tuple[fitted_effects.LevelTable, ...]:
    """The penalty has chosen among the effects with one fit, so none is normalised."""
    assert fit.estimate.effects is not None
    rule = "none: the penalty decides the penalised effects, and the solver any others"
    return tuple(
        fitted_effects.LevelTable(values, rows.sample.factor(recipe.effect.grouping).counts, rule)
        for recipe, values in zip(fit.recipe.effects, fit.estimate.effects, strict=True)
    )
