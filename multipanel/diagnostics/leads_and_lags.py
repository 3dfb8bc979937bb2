"""The Hausman test of the leads and lags in dynamic OLS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.errors import DataError
from multipanel.estimators.influence import as_scores
from multipanel.formula import Product, syntax
from multipanel.inference.contrast import NAME
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.kernels.runtime import running
from multipanel.results.covariances import Covariances
from multipanel.results.influences import SUMS_OF_SCORES
from multipanel.results.results import Results

NULL = "the further leads and lags leave the coefficients of the levels as they are"
# A contrast with less than this share of the estimates' variance is rounding error.
LEAST_CONTRAST = 1e-14


def _is_difference(product: Product) -> bool:
    return any("diff" in syntax.functions_in(v.expression) for v in product.variables)


def differ_by_leads_and_lags(one: Results, other: Results) -> bool:
    """Whether two least-squares fits are one model, but for some terms with diff()."""
    first, second = one.model.spec, other.model.spec
    shorter, longer = sorted((set(first.regressors), set(second.regressors)), key=len)
    return (
        all(result.method in ("ols", "within") for result in (one, other))
        and (first.outcome, first.intercept) == (second.outcome, second.intercept)
        and set(first.effects + first.offsets) == set(second.effects + second.offsets)
        and not first.random
        and not any(effect.slopes and set(effect.slopes) & longer for effect in first.effects)
        and shorter < longer
        and all(map(_is_difference, longer - shorter))
    )


def leads_and_lags_test(one: Results, other: Results) -> TestResult:
    """Compare both orders on the rows of the longer one, and under its covariance."""
    shorter, longer = sorted((one, other), key=lambda result: len(result.model.spec.regressors))
    _check_rows(shorter, longer)
    fit, design = longer._fit, longer._fit.recipe.design
    rows, own = fit.rows("mp.hausman"), {c.identity for c in shorter._fit.recipe.design.columns}
    columns = [design.columns[at] for at in rows.estimated]
    shared = [at for at, column in enumerate(columns) if column.identity in own]
    levels = [
        place
        for place, at in enumerate(shared)
        if columns[at].name != INTERCEPT
        and not _is_difference(Product(tuple(piece.variable for piece, _ in columns[at].parts)))
    ]
    if not levels or len(shared) == len(columns):
        return TestResult(NAME, NULL, reason="the levels or the further terms have no estimate")

    # In the coordinates of the longer fit's orthonormal regressors, the shorter is a projection.
    root, params = fit.estimate.root, fit.estimate.params[rows.estimated]
    spans = np.linalg.inv(root)[:, shared]
    to_shorter = np.linalg.pinv(spans / np.linalg.norm(spans, axis=0))
    to_shorter /= np.linalg.norm(spans, axis=0)[:, None]
    fitted, to_longer = np.asarray(np.linalg.solve(root, params), float), root[shared][levels]
    sizes = np.linalg.norm(to_longer, axis=1)[:, None]
    left, values, contrasts = np.linalg.svd((to_longer - to_shorter[levels]) / sizes, False)
    if not (count := int(np.count_nonzero(values**2 > LEAST_CONTRAST))):
        return TestResult(NAME, NULL, reason="both fits have the same estimates")
    contrasts = contrasts[:count]
    covariance = replace(longer._covariance, root=np.eye(len(root)))
    gaps, matrix = fitted, contrasts
    if covariance.kind in SUMS_OF_SCORES:
        regressors = rows.scores.columns @ rows.scores.transform.T
        omitted = regressors @ (fitted - spans @ (to_shorter @ fitted))
        combine = (left / values)[:, :count].T / sizes.T
        moves = regressors @ contrasts.T * rows.residuals[:, None]
        moves -= regressors @ (combine @ to_shorter[levels]).T * omitted[:, None]
        covariance = _of_influences(longer, moves)
        gaps, matrix = contrasts @ fitted, np.eye(count)
    restrictions = Restrictions(matrix, np.zeros(count), NULL)
    test = joint_test(restrictions, gaps, [""] * len(gaps), covariance, None)
    text = f"Both fits are taken on the {longer.nobs:,} observations of the one with more terms."
    return replace(test, name=NAME, notes=(*test.notes, text))


def _of_influences(result: Results, moves: Floats) -> Covariance:
    covariances = Covariances.of(result._fit, result._request, "mp.hausman")
    identity = np.eye(moves.shape[1])
    scores = as_scores(moves, identity, covariances.sample)
    with running(result._fit.threads):
        return covariances.robust(scores, covariances.classical(identity))


def _check_rows(shorter: Results, longer: Results) -> None:
    few, many = (np.sort(result.model._sample.values[:, -1]) for result in (longer, shorter))
    is_among = np.all(many[np.searchsorted(many, few).clip(max=len(many) - 1)] == few)
    if not is_among or shorter._fit.recipe.weights != longer._fit.recipe.weights:
        raise DataError(
            "The fit with more leads and lags has rows or weights that the other lacks. Fit both "
            "to the same data, with the same options."
        )
