"""Minimum-norm quadratic unbiased estimation of the variances (Rao, 1971)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note, OptionError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed import quadratic
from multipanel.estimators.mixed.fitting import ANY_SLOPES, Mixed
from multipanel.estimators.mixed.projection import (
    ProjectionOptions,
    fit_system,
    with_within_residual,
)
from multipanel.estimators.mixed.variances import read_variances
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.registry import register

FAR = 30


@dataclass(frozen=True, eq=False)
class MinqueOptions(ProjectionOptions):
    """``prior`` is a first estimate of all variances, written as for ``variances``."""

    prior: Any = None


@register(
    "minque",
    "Mixed model (MINQUE FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES,
    options=MinqueOptions,
)
def fit_minque(sample: Sample, options: MinqueOptions) -> Estimate:
    """By default each standardised column has the error's variance a priori."""
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    parameters = working.parameters
    ratios = [working.unit * np.eye(term.depth) for term in working.terms]
    if options.prior is not None:
        prior = parameters.read(read_variances("prior", options.prior, mixed.structure))
        if np.isnan(prior).any():
            lacking = parameters.label(int(np.isnan(prior).argmax()))
            raise OptionError(f"prior= lacks {lacking!r}. Give every variance, and 'residual'.")
        ratios = parameters.matrices(prior / prior[-1])
    system = quadratic.by_solving(working, ratios, options.generator())
    return fit_system(mixed, working, system, given, options.psd, _far_from(ratios, mixed, working))


def _far_from(ratios: list[Floats], mixed: Mixed, working: Working) -> list[Note]:
    """Effects far above their prior swamp the equation of the error's variance."""
    residual = with_within_residual(mixed, np.array([np.nan]))[0]
    sizes = working.parameters.matrices(working.rough_variances())
    text = (
        "The effects are far larger than MINQUE's prior, which makes the estimates noisy. Pass a "
        "first estimate as prior=, or use method='reml'."
    )
    pairs = zip(sizes, ratios, working.terms, strict=True)
    is_far = any(
        size.trace() > FAR * residual * (ratio.trace() + working.unit / term.counts.mean())
        for size, ratio, term in pairs
    )
    return [Note(text)] if is_far else []
