"""Reads a result of statsmodels, without importing it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from multipanel.data.design import INTERCEPT
from multipanel.errors import OptionError
from multipanel.results.entries import COVARIANCES, RESIDUAL, Entry, Level, likelihoods
from multipanel.results.plots.coefficients import Estimates

_NEEDED = ("params", "bse", "tvalues", "pvalues", "conf_int", "model")


def foreign_entry(label: str, result: Any) -> Entry:
    if not all(hasattr(type(result), name) or hasattr(result, name) for name in _NEEDED):
        advice = " Call .fit() on it first." if hasattr(result, "fit") else ""
        raise OptionError(
            f"{label} is a {type(result).__name__}, and a table takes results of multipanel or "
            f"statsmodels.{advice}"
        )
    model = result.model
    kind = str(getattr(result, "cov_type", "nonrobust"))
    quantile = getattr(result, "q", None)
    word = "Kernel" if quantile is not None else COVARIANCES.get(kind, kind)
    family = getattr(model, "family", None)
    variances = _variances(result)
    converged = bool(
        getattr(result, "converged", True)
        and (getattr(result, "mle_retvals", None) or {}).get("converged", True)
    )
    outcome = model.endog_names
    return Entry(
        label=label,
        outcome=outcome if isinstance(outcome, str) else ", ".join(map(str, outcome)),
        estimates=lambda alpha: Estimates(label, _tidy(result, alpha), converged, quantile),
        method=type(model).__name__,
        covariance=(word, ""),
        numbers=_numbers(result, quantile is not None),
        random=tuple(level for level in variances if level != RESIDUAL) or None,
        variances=variances,
        design={
            "Family": () if family is None else (type(family).__name__.lower(),),
            "Quantile": () if quantile is None else (f"{quantile:g}",),
        },
    )


def _tidy(result: Any, alpha: float) -> pd.DataFrame:
    values = [np.asarray(getattr(result, name), float) for name in _NEEDED[:4]]
    bounds = np.asarray(result.conf_int(alpha), float).reshape(-1, 2)
    names = getattr(result.params, "index", None)
    names = [str(n) for n in (result.model.exog_names if names is None else names)]
    names = [INTERCEPT if name == "const" and INTERCEPT not in names else name for name in names]
    if values[0].ndim == 2:  # a column for each outcome but the first
        outcomes = list(getattr(result.model, "_ynames_map", {}).values())[1:]
        names = [
            f"{own}: {name}" for own in outcomes or range(values[0].shape[1]) for name in names
        ]
    columns = np.column_stack([*(own.ravel("F") for own in values), bounds])
    names += [f"parameter {at}" for at in range(len(names) + 1, len(columns) + 1)]
    titles = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    frame = pd.DataFrame(columns, names, titles)
    if not frame.index.is_unique:
        raise OptionError("A statsmodels result has two coefficients of one name. Rename one.")
    # The rest of a mixed model's params are its variances, divided by the residual one.
    return frame[: len(result.fe_params)] if hasattr(result, "fe_params") else frame


def _variances(result: Any) -> dict[Level, float]:
    if not hasattr(result, "fe_params"):
        return {}
    matrix = pd.DataFrame(result.cov_re)
    variances = {
        Level(str(name)) if at == 0 else Level(str(matrix.index[0]), str(name)): value
        for at, (name, value) in enumerate(zip(matrix.index, np.diag(matrix), strict=True))
    }
    names = result.model.exog_vc.names
    variances |= {Level(name): value for name, value in zip(names, result.vcomp, strict=True)}
    return variances | {RESIDUAL: result.scale}


def _numbers(result: Any, is_quantile: bool) -> dict[str, dict[str, float]]:
    def read(name: str) -> float:
        try:
            return float(getattr(result, name))
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            return math.nan

    # For counts, McFadden's is not the share of the deviance that multipanel reports.
    pseudo = "Pseudo-R-squared" if is_quantile else "McFadden's R-squared"
    bic = read("bic_llf" if hasattr(result, "bic_llf") else "bic")
    return {
        "nobs": {"Observations": read("nobs")},
        "rsquared": {"R-squared": read("rsquared")},
        "rsquared_adj": {"Adjusted R-squared": read("rsquared_adj")},
        "prsquared": {pseudo: read("prsquared")},
        **likelihoods(read("llf"), read("aic"), bic, bool(getattr(result, "reml", False))),
    }
