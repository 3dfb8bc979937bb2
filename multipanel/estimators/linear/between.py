"""Least squares on the means of the units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.build import Needs
from multipanel.data.design import INTERCEPT
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import Note, OptionError, UnsupportedError
from multipanel.estimators.estimate import Estimate, Observations
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.linear.derived import fit_derived
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem, term_of, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes
from multipanel.formula import Effect, Grouping, ModelSpec
from multipanel.kernels import operations


def _unit(spec: ModelSpec, index: PanelIndex) -> Grouping:
    if index.unit is not None:
        return index.unit
    if len(spec.fixed) == 1:
        return spec.fixed[0].grouping
    raise OptionError(
        "Method between needs to know the units to average over. Pass index=['i', 't'], with the "
        "time column last, or name them in a single fe() term."
    )


def needs_units(spec: ModelSpec, index: PanelIndex) -> Needs:
    return Needs((_unit(spec, index),), keeps_singletons=True)


@dataclass(frozen=True, eq=False)
class UnitMeans:
    """The unit's own fe() term only names the units. The coarser ``terms`` are to be absorbed."""

    problem: Problem
    terms: dict[Effect, Term]
    observations: Observations
    has_intercept: bool
    note: Note

    @classmethod
    def of(cls, sample: Sample) -> UnitMeans:
        grouping = _unit(sample.spec, sample.index)
        factor = sample.factor(grouping)
        unit = term_of(factor)
        terms = {}
        for effect, term in terms_of(sample).items():
            if not unit.refines(term):
                raise UnsupportedError(
                    f"Method between cannot take {effect}, which varies within the units "
                    f"{grouping.name}. Remove it, or use "
                    f"method={'2sls' if sample.spec.instrumented else 'within'!r}."
                )
            if term.n_levels < unit.n_levels:
                terms[effect] = term
        adds_intercept = bool(sample.spec.fixed) and not terms
        rows = np.empty(unit.n_levels, np.int64)
        rows[unit.codes] = np.arange(len(unit.codes))
        text = f"The observations are the means of {len(sample.values):,} rows by {grouping.name}."
        return cls(
            _unit_means(sample, unit, adds_intercept),
            terms,
            Observations(rows, unit.codes, factor.levels.labels()),
            adds_intercept or sample.recipe.design.has_intercept,
            Note(text, quiet=True),
        )

    def finish(self, estimate: Estimate) -> Estimate:
        return replace(
            estimate,
            fitted_params=None if self.terms else estimate.fitted_params,
            notes=(self.note, *estimate.notes),
        )


@register(
    "between",
    "Between (least squares on unit means)",
    accepts={Feature.FIXED_EFFECTS, *ROW_OPTIONS},
    prepare=needs_units,
)
def fit_between(sample: Sample, options: Options) -> Estimate:
    """Each unit counts once."""
    means = UnitMeans.of(sample)
    found = fit_derived(
        means.problem, means.terms, means.observations, means.has_intercept, options
    )
    return means.finish(replace(found, notes=found.notes + dynamic_notes(sample, always=True)))


def _unit_means(sample: Sample, unit: Term, adds_intercept: bool) -> Problem:
    """Means are weighted. Under analytic weights, a unit has the mean weight of its rows."""
    sizes = unit.level_weights(sample.weights)

    def average(values: Floats) -> Floats:
        return (
            operations.group_sums(unit.codes, unit.n_levels, values, sample.weights)
            / sizes[:, None]
        )

    means, names, precision = average(sample.values), sample.names, sample.precision
    # Means that cancel to rounding error are no regressor.
    means[:, np.abs(means).max(axis=0) <= 1e-13 * np.abs(sample.values).max(axis=0)] = 0.0
    if adds_intercept:
        means = np.column_stack([np.ones(len(means)), means])
        names, precision = [INTERCEPT, *names], np.append(0.0, precision)
    weights = None if sample.weights is None or sample.is_frequency else sizes / unit.counts
    offset = None if sample.offset is None else average(sample.offset[:, None])[:, 0]
    return Problem(means, names, precision, weights, offset=offset)
