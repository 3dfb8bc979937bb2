"""Regressors that are correlated with some random effects, and instruments made of the others."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import DataError, OptionError, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.instruments.components import Block, Components, VarianceOptions
from multipanel.estimators.instruments.error_components import fit_error_components
from multipanel.estimators.mixed.fitting import ANY_MIX
from multipanel.estimators.problem import term_of
from multipanel.estimators.registry import register
from multipanel.formula import Effect, Grouping, ModelSpec
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory

USER = "The instruments of Amemiya and MaCurdy"
NEEDS = {Feature.RANDOM_EFFECTS, Feature.CORRELATED}
TRAITS = {"needs": NEEDS, "accepts": ANY_MIX | {Feature.INSTRUMENTS}, "options": VarianceOptions}


def _needs_periods(spec: ModelSpec, index: PanelIndex) -> Needs:
    if index.unit is None or index.time is None:
        raise OptionError(
            f"{USER} need to know the unit and the time. Pass index=['i', 't'], with the time "
            "column last."
        )
    return Needs((index.unit, Grouping((index.time,))))


BY_PERIOD = TRAITS | {
    "accepts": ANY_MIX - {Feature.FREQUENCIES} | {Feature.INSTRUMENTS},
    "prepare": _needs_periods,
}


@register("hausman_taylor", "Hausman-Taylor", priority=3, **TRAITS)
def fit_hausman_taylor(sample: Sample, options: VarianceOptions) -> Estimate:
    """Weighted by the errors' covariance (Balazsi, Bun et al., 2017, eq. 3.8, 3.12 and 3.19)."""
    model = Components.of(sample, options)
    return fit_error_components(sample, model, list(model.by_stratum()))


@register("hausman_taylor_2sls", "Hausman-Taylor, unweighted (2SLS)", **TRAITS)
def fit_unweighted(sample: Sample, options: VarianceOptions) -> Estimate:
    """2SLS (their eq. 3.7), with the covariance that the variance components imply for it."""
    model = Components.of(sample, options)
    return fit_error_components(sample, model, list(model.by_stratum()), is_weighted=False)


@register("amemiya_macurdy", "Amemiya-MaCurdy", **BY_PERIOD)
def fit_amemiya_macurdy(sample: Sample, options: VarianceOptions) -> Estimate:
    """Also each period's value of the exogenous regressors (Amemiya and MaCurdy, 1986)."""
    model = Components.of(sample, options)
    return fit_error_components(sample, model, [*model.by_stratum(), *_by_period(model, False)])


@register("breusch_mizon_schmidt", "Breusch-Mizon-Schmidt", **BY_PERIOD)
def fit_breusch_mizon_schmidt(sample: Sample, options: VarianceOptions) -> Estimate:
    """Also that of the others, less their unit means (Breusch, Mizon and Schmidt, 1989)."""
    model = Components.of(sample, options)
    return fit_error_components(sample, model, [*model.by_stratum(), *_by_period(model, True)])


def _by_period(model: Components, with_correlated: bool) -> Iterator[Block]:
    """Deviations from a unit's mean, which with that mean span the values themselves.

    They are free of an effect only if it lasts, so any other that they correlate with is removed.
    """
    sample, problem, index = model.sample, model.problem, model.sample.index
    assert index.unit is not None and index.time is not None
    unit, time = term_of(sample.factor(index.unit)), sample.factor(Grouping((index.time,)))
    n_rows, shape = len(unit.codes), (unit.n_levels, time.n_levels)
    n_cells = operations.intersect(unit.codes, shape[0], time.codes, shape[1])[1]
    if not n_cells == n_rows == shape[0] * shape[1]:
        raise DataError(
            f"{USER} need a balanced panel, with one row for each {index.unit.name} and "
            f"{index.time}, but {n_rows:,} rows fill {n_cells:,} of {shape[0] * shape[1]:,} cells. "
            "Use method='hausman_taylor', or a balanced subset."
        )
    strata = tuple(s for s in model.strata.listed if unit.refines(model.strata.term(s)))
    if not strata:
        raise UnsupportedError(
            f"{USER} are constant within {index.unit.name}, and no part of the re() terms is. "
            "Check index=, or use method='hausman_taylor'."
        )
    passing = {e for e, term in model.structure.random.items() if not unit.refines(term)}
    groups: dict[frozenset[Effect], list[int]] = {}
    for k in model.pooled.system.roles.instruments:
        if with_correlated or not model.correlated[k]:
            groups.setdefault(model.correlated[k] & passing, []).append(k)
    periods = time.levels.labels()
    for removed, sources in groups.items():
        cube = np.empty((*shape, len(sources)))
        cube[unit.codes, time.codes] = problem.values.take(sources, axis=1)
        cube -= cube.mean(axis=1, keepdims=True)
        squares = np.square(cube - cube.mean(axis=0)).sum(axis=(0, 1))
        varying = np.flatnonzero(squares > problem.magnitudes.floor[sources])
        columns = [(sources[at], period) for period in periods[:-1] for at in varying]
        check_memory(48.0 * n_rows * len(columns), USER, "Use method='hausman_taylor'.")
        yield Block(
            "by period" + "".join(sorted(f", within {e.grouping.name}" for e in removed)),
            removed,
            [k for k, _ in columns],
            strata,
            cube[:, :-1, varying].reshape(shape[0], len(columns))[unit.codes],
            [f"{problem.names[k]} in {period}" for k, period in columns],
        )
