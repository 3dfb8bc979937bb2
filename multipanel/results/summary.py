"""What a summary says."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from multipanel.data.panel import PanelIndex
from multipanel.estimators.estimate import RandomBlock
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.results.fit import Fit
from multipanel.results.tables import Summary, Table, format_number, format_pvalue

NOT_CONVERGED = "NOT CONVERGED"


class Summarised(Protocol):
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def variance_components(self) -> pd.Series: ...
    @property
    def df_resid(self) -> int: ...
    @property
    def rsquared(self) -> float: ...
    @property
    def rsquared_adj(self) -> float: ...
    @property
    def llf(self) -> float: ...
    def tidy(self, alpha: float) -> pd.DataFrame: ...


def summarize(
    result: Summarised, fit: Fit, covariance: Covariance, tests: Sequence[TestResult], alpha: float
) -> Summary:
    tables = (
        [coefficient_table(result.tidy(alpha), covariance, alpha)] if fit.estimate.names else []
    )
    has_variances = fit.recipe.spec.random and len(result.variance_components)
    if has_variances and not fit.recipe.spec.lag_instruments:
        tables.append(_variances(result.variance_components, fit))
    remarks = [f"{test.name}: {test.outcome()} (H0: {test.null})" for test in tests]
    notes = dict.fromkeys([*result.notes, *(note for test in tests for note in test.notes)])
    remarks += [f"Note: {note}" for note in notes]
    title = fit.title if fit.estimate.converged else f"{fit.title}: {NOT_CONVERGED}"
    return Summary(title, tuple(_facts(result, fit, covariance)), tuple(tables), tuple(remarks))


def _facts(result: Summarised, fit: Fit, covariance: Covariance) -> Iterator[tuple[str, str]]:
    recipe, statistics = fit.recipe, fit.estimate.statistics
    yield "Formula", str(recipe.spec)
    yield (
        "Method",
        fit.method + (f", with the conventions of {fit.convention}" if fit.convention else ""),
    )
    if index := describe_index(recipe.index):
        yield "Index", index
    if recipe.weights:
        yield "Weights", recipe.weights
    for name, weights in recipe.index.spatial:
        yield f"Spatial weights {name or ''}".strip(), weights._describe()
    yield "Observations", f"{statistics.nobs:,} (residual df {result.df_resid:,})"
    fixed = [
        f"{e.effect} with {len(e.levels):,} levels"
        for e in recipe.effects
        if e.effect.kind == "fixed"
    ]
    if fixed:
        rank = statistics.effects_rank
        absorbed = f"rank {rank.value:,}" + ("" if rank.kind == "exact" else f" ({rank.kind})")
        absorbed = "conditioned out" if fit.estimate.obstacle else absorbed
        yield "Fixed effects", f"{', '.join(fixed)}; {absorbed}"
    yield "Covariance", f"{covariance.description}; {covariance.distribution}"
    shares = {
        "": result.rsquared,
        "adjusted ": result.rsquared_adj,
        "within ": statistics.rsquared_within,
    }
    if known := [f"{name}{share:.4f}" for name, share in shares.items() if not math.isnan(share)]:
        yield "R-squared", ", ".join(known)
    if not math.isnan(fit.likelihood().value):
        restricted = " (restricted)" if fit.likelihood().is_restricted else ""
        yield "Log-likelihood", f"{result.llf:.3f}{restricted}"
    yield from fit.estimate.facts


def describe_index(index: PanelIndex) -> str:
    parts = [] if index.unit is None else [f"unit {index.unit.name}"]
    if index.time is not None:
        parts.append(f"time {index.time}" + (f", period {index.period}" if index.period else ""))
    return ", ".join(parts)


def coefficient_table(
    tidy: pd.DataFrame, covariance: Covariance, alpha: float, title: str = "coef"
) -> Table:
    letter = "z" if covariance.df is None else "t"
    header = (
        "",
        title,
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        *tidy.columns.intersection(["df"]),
    )
    rows = tuple(
        (
            name,
            *map(format_number, (b, error)),
            "NaN" if math.isnan(t) else format_number(t, 3),
            format_pvalue(p),
            *map(format_number, bounds),
        )
        for name, b, error, t, p, *bounds in tidy.itertuples()
    )
    return Table(header, rows)


def _variances(components: pd.Series, fit: Fit) -> Table:
    """Shares are shown for intercepts alone: beside slopes they would depend on units."""
    blocks, errors = fit.estimate.random, fit.estimate.variance_errors
    levels = {e.effect.grouping.name: f"{len(e.levels):,}" for e in fit.recipe.effects}
    columns = {
        "levels": {label: levels[block.grouping] for block in blocks for label in block.labels},
        "variance": components.map(format_number).to_dict(),
        "std err": {name: format_number(error) for name, error in errors.items()},
        "std dev": (components**0.5).map(format_number).to_dict(),
        "correlations": {label: text for block in blocks for label, text in _correlations(block)},
    }
    if "residual" in components and not any(e.slopes for e in fit.recipe.spec.random):
        columns["share"] = (components / components.sum()).map("{:.3f}".format).to_dict()
    shown = {title: cells for title, cells in columns.items() if cells}
    rows = tuple((n, *(cells.get(n, "") for cells in shown.values())) for n in components.index)
    return Table(("Variance components", *shown), rows)


def _correlations(block: RandomBlock) -> Iterator[tuple[str, str]]:
    """Of each coefficient with those before it."""
    scale = np.sqrt(block.covariance.diagonal().clip(min=0))
    for at, label in enumerate(block.labels):
        if block.covariance[at, :at].any():
            with np.errstate(divide="ignore", invalid="ignore"):
                values = block.covariance[at, :at] / scale[at] / scale[:at]
            yield label, " ".join(f"{value:.3f}" for value in values)
