"""From a sample with re() terms and a family to its estimate, by any rule of integration."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from multipanel.arrays import Floats, probe_generator
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.errors import DataError, IdentificationError, Note, OptionError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.integrated.marginal import Marginal, Maximum, Point, Rule, maximise
from multipanel.estimators.integrated.modes import Density, Unsettled
from multipanel.estimators.integrated.reporting import report
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import (
    given_note,
    read_variances,
    root_of,
    symmetric_root,
)
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.nonlinear.fitting import Screened, family_of, fit_index
from multipanel.estimators.nonlinear.screening import outcome_of
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem

ANY_TERMS = ROW_OPTIONS | {
    Feature.FIXED_EFFECTS,
    Feature.FIXED_SLOPES,
    Feature.RANDOM_SLOPES,
    Feature.TRIALS,
}
FIRST_ROOT = 0.5


@dataclass(frozen=True, eq=False)
class IntegralOptions(Options):
    """``maxiter`` counts the steps in the parameters, and ``variances`` fixes some components."""

    maxiter: int = 200
    variances: Any = None


class Approximation(Rule, Protocol):
    description: str

    def doubts(self, marginal: Marginal, maximum: Maximum) -> Iterator[Note]: ...


def fit_integrated(
    sample: Sample, options: IntegralOptions, choose: Callable[[Working], Approximation]
) -> Estimate:
    """The fit without the random terms finds the separated rows, and is the start."""
    # To lme4, a weight is so many observations, as a frequency is.
    are_counts = sample.is_frequency or options.convention == "lme4"
    is_pseudo = sample.weights is not None and not (are_counts or family_of(sample).has_dispersion)
    if is_pseudo and sample.weights is not None:
        # Their scale would otherwise weigh the rows against the effects' distribution.
        layout = replace(sample.layout, weights=sample.weights / sample.weights.mean(), memo={})
        sample = replace(sample, layout=layout)
    pooled = fit_index(_without_random_terms(sample), family_of(sample), Stopping())
    keep = pooled.fit.sample.layout.kept[sample.layout.source_rows()]
    sample = sample if keep.all() else sample.restricted(keep)
    working, given = _prepare(sample, options)
    fit, rule = pooled.fit, choose(working)
    dispersion = float(fit.weights @ fit.residuals**2) / working.df_resid
    density = Density.starting(sample, fit.family, dispersion)
    is_free = np.append(np.ones(working.columns.shape[1] - 1, bool), np.isnan(given))
    is_free[-1] = density.shape is not None
    marginal = Marginal(working, density, rule, is_free)
    try:
        maximum = maximise(marginal, _start(marginal, pooled, given), options.maxiter)
        notes = list(rule.doubts(marginal, maximum))
    except (Unsettled, np.linalg.LinAlgError):
        remedy = "Use fewer or coarser re() terms."
        if density.has_huge_counts:
            remedy = "Counts this large may round it away. Use family='negbin', or fe() terms."
        raise IdentificationError(
            f"The {fit.family.name} likelihood of {sample.spec.outcome} has no maximum in reach "
            f"with these random effects. {remedy}"
        ) from None
    if options.variances is not None:
        notes.append(given_note(options.variances))
    return report(marginal, maximum, pooled, rule.description, notes, is_pseudo)


def _without_random_terms(sample: Sample) -> Sample:
    fixed = [at for at, e in enumerate(sample.recipe.effects) if e.effect.kind == "fixed"]
    recipe = replace(sample.recipe, effects=tuple(sample.recipe.effects[at] for at in fixed))
    return replace(sample, recipe=recipe, slopes=tuple(sample.slopes[at] for at in fixed))


def _prepare(sample: Sample, options: IntegralOptions) -> tuple[Working, Floats]:
    """The standardised columns, and the variances as given, or NaN."""
    structure, family = Structure.of(sample), family_of(sample)
    given = read_variances("variances", options.variances, structure)
    if given.residual is not None:
        raise OptionError(
            f"The {family.name} family has no residual variance to give. Leave it out."
        )
    # An effect for each row is overdispersion, unless the family has its own or is binary.
    is_binary = family.is_binomial and (sample.trials is None or sample.trials.max() == 1)
    has_noise = bool(family.has_dispersion or family.n_shape_params or is_binary)
    estimated = [effect for effect in structure.random if not given.holds(effect)]
    structure.check_identified(sample.nobs if has_noise else 0, estimated)
    sides = family.sides(outcome_of(sample)).astype(float)
    for effect in estimated:
        term = structure.random[effect]
        if effect.intercept and np.array_equal(np.abs(term.level_weights(sides)), term.counts):
            raise IdentificationError(
                f"{sample.spec.outcome} is constant within every level of {effect}, so the "
                "likelihood rises with its variance without end. Fit one row for each level."
            )
    values = sample.values.copy()
    values[:, -1] = probe_generator().standard_normal(len(values))
    repeats = sample.weights if sample.is_frequency else None
    problem = Problem(values, sample.names, sample.precision, repeats, sample.is_frequency)
    working = Working.of(problem, structure, Stopping(1e-12))
    theta = working.parameters.read(given)
    working.check_identified(np.append(np.isnan(theta[:-1]), has_noise))
    return working, theta


def _start(marginal: Marginal, pooled: Screened, given: Floats) -> Point:
    working, fit, density = marginal.working, pooled.fit, marginal.density
    with np.errstate(all="ignore"):
        if not math.isfinite(density.logs(fit.index).sum()):
            raise DataError(
                f"Beside re() terms the {fit.family.name} family needs its full likelihood, which "
                f"some values of {fit.sample.spec.outcome}, such as zeros, lack. Use "
                "family='poisson'."
            )
    index = fit.index - (0 if fit.sample.offset is None else fit.sample.offset)
    slopes = working.cross(working.columns[:, :-1], index[:, None])[:, 0]
    effects = [np.zeros((term.n_levels, term.depth)) for term in working.terms]
    if working.pooled.absorber is not None:
        effects += [
            part[..., 0] for part in working.pooled.absorber.absorb(index[:, None]).coefficients
        ]
    parameters, unit = working.parameters, fit.family.index_unit(fit.index)
    roots = [symmetric_root(root_of(m)) for m in parameters.matrices(np.nan_to_num(given))]
    guesses = [FIRST_ROOT * unit * np.eye(term.depth) for term in working.terms]
    entries = np.where(
        np.isnan(given), parameters.pack(guesses, density.shape or 0.0), parameters.pack(roots, 0.0)
    )
    return marginal.at(np.append(slopes, entries), effects, None, 1e-8)
