"""Covariances of the fits with common factors, whose default comes from whole units."""

from __future__ import annotations

import numpy as np

from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.factors.records import FactorDetails
from multipanel.estimators.slopes.records import UnitRows
from multipanel.formula import Grouping
from multipanel.inference.covariance import Covariance
from multipanel.results import influences, unit_means
from multipanel.results.fit import Fit
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS


def factor_covariance(fit: Fit, request: Request, details: FactorDetails) -> Covariance:
    rows, spread = fit.rows("A covariance"), details._spread
    if reason := spread.no_refits.get(request.kind):
        raise UnsupportedError(
            f"cov_type={request.kind!r} is not available for this {fit.method} fit, since "
            f"{reason}. Use the default, or cluster=."
        )
    is_on_unit = [isinstance(g, Grouping) and g == spread.unit for g in request.groups] == [True]
    is_clustered = request.kind == "cluster" and is_on_unit
    is_mean = isinstance(rows, UnitRows) and request.kind in unit_means.BY_UNIT
    if request.is_default or is_mean or (is_clustered and request.style in ("exact", "none")):
        return _by_units(fit, request, details)
    if isinstance(rows, UnitRows):
        return unit_means.unit_covariance(fit, request, rows)
    assert rows.influence is not None
    return influences.influence_covariance(fit, request, rows.influence)[0]


def _by_units(fit: Fit, request: Request, details: FactorDetails) -> Covariance:
    """With the factor N/(G - 1) and G - 1 degrees of freedom, for G effective units of N."""
    spread, count, root = details._spread, details.n_units, fit.estimate.root
    is_clustered = request.kind == "cluster" and spread.default is not spread.clustered
    matrix = spread.clustered if is_clustered else spread.default
    manner = "clustered by" if is_clustered else spread.manner
    effective = spread.effective or (count if request.small_sample else None)
    df = None if effective is None else round(effective) - 1
    df = None if request.convention == "plm" else df
    if request.style == "plm" and spread.plm is not None:
        matrix, factor = spread.plm, "scaled as in plm"
    elif effective is None or request.style == "none" or request.kind == "HC0":
        factor = "no small-sample factor"
    else:
        matrix = matrix * count / (effective - 1)
        factor = "factor n/(n - 1)"
        if abs(effective - count) > 1e-9:
            factor = f"factor n/(g - 1) for g = {effective:,.1f} effective units"
    inner = np.linalg.solve(root, np.linalg.solve(root, matrix).T)
    few = Note(
        f"There are only {details.effective_units:.0f} independent units of {spread.unit.name}, "
        "too few for reliable standard errors."
    )
    return Covariance(
        "cluster",
        f"{manner} {spread.unit.name} ({count:,}), {factor}",
        root,
        float(np.trace(inner)) / max(len(inner), 1),
        np.asarray(inner),
        df,
        n_groups=count,
        notes=(few,) * (details.effective_units < FEW_GROUPS),
    )
