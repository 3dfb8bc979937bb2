"""Maximum likelihood, restricted or not, for any random effects and slopes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note, check_choice, count_of
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.cone import scaled_solve
from multipanel.estimators.mixed.fitting import (
    ANY_SLOPES,
    GlsOptions,
    Mixed,
    MixedDetails,
    probes_note,
)
from multipanel.estimators.mixed.likelihood import Deviance
from multipanel.estimators.mixed.optimiser import Optimum, maximise
from multipanel.estimators.mixed.records import VarianceTable, boundary_notes, on_boundary
from multipanel.estimators.mixed.traces import choose_path
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.registry import register


@dataclass(frozen=True, eq=False)
class LikelihoodOptions(GlsOptions):
    """``traces`` overrides the choice by size between the exact and the stochastic path."""

    traces: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("traces", self.traces, ("auto", "exact", "stochastic"))


@dataclass(frozen=True, eq=False)
class LikelihoodDetails(MixedDetails, VarianceTable):
    """``path`` is ``"closed form"``, ``"exact"`` or ``"stochastic"``."""

    path: str
    iterations: int


@register(
    "reml",
    "Mixed model (restricted maximum likelihood)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES,
    priority=1,
    options=LikelihoodOptions,
)
def fit_reml(sample: Sample, options: LikelihoodOptions) -> Estimate:
    """The likelihood of what the fixed part leaves (Patterson and Thompson, 1971)."""
    return _fit(sample, options, is_restricted=True)


@register(
    "ml",
    "Mixed model (maximum likelihood)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES,
    options=LikelihoodOptions,
)
def fit_ml(sample: Sample, options: LikelihoodOptions) -> Estimate:
    """The normal likelihood, in which each fixed effect is a parameter."""
    return _fit(sample, options, is_restricted=False)


def _fit(sample: Sample, options: LikelihoodOptions, is_restricted: bool) -> Estimate:
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    parameters, is_free = working.parameters, np.isnan(given)
    path = choose_path(working, is_restricted, options.traces, options.generator())
    optimum = maximise(Deviance(working, is_restricted, path), given)
    variances = parameters.variances(optimum.theta)
    estimate = mixed.gls(variances)
    is_edge = on_boundary(parameters, optimum.theta) & is_free
    is_inside = is_free & ~is_edge
    covariance = _covariance(optimum.information[np.ix_(is_inside, is_inside)])
    table = VarianceTable.of(parameters, optimum.theta, covariance, is_inside, is_edge)
    details = LikelihoodDetails(path.name, optimum.iterations, **vars(table))
    errors = details.variances["std_error"]
    n_params = sample.nobs - working.df_resid + int(is_free.sum())
    estimate = replace(
        estimate,
        converged=estimate.converged and optimum.converged,
        likelihood=Likelihood(-optimum.deviance / 2, n_params, is_restricted),
        variance_errors={name: float(errors[name]) for name in estimate.variances},
        facts=(("Traces", f"{path.name}; {count_of(optimum.iterations, 'iteration')}"),),
    )
    notes = [*boundary_notes(parameters, is_edge), *_notes(working, optimum, is_restricted)]
    if path.name == "stochastic":
        text = "This path gives no log-likelihood; traces='exact' does, at a higher cost."
        notes.append(replace(probes_note(options), text=f"{probes_note(options).text} {text}"))
    return mixed.finish(estimate, details, notes, working.pooled.solution.converged)


def _covariance(information: Floats) -> Floats:
    if information.diagonal().min(initial=1) > 0:
        scale = information.diagonal() ** -0.5
        if np.linalg.eigvalsh(information * scale * scale[:, None]).min(initial=1) > 1e-12:
            return 2 * scaled_solve(information, np.eye(len(information)))
    return np.full(information.shape, np.nan)


def _notes(working: Working, optimum: Optimum, is_restricted: bool) -> Iterator[Note]:
    if not optimum.converged:
        is_cut = optimum.iterations >= working.stopping.maxiter
        yield Note(
            f"The variances did not converge in {count_of(optimum.iterations, 'iteration')}, so "
            f"these numbers are not reliable. {'Raise maxiter=' if is_cut else 'Use fewer terms'}."
        )
    elif optimum.information[-1, -1] * optimum.theta[-1] ** 2 < 1e-4 and optimum.iterations:
        yield Note(
            "The residual variance is on the boundary: the likelihood rises as it goes to 0. "
            "The levels have too few rows for this many random coefficients."
        )
    if working.fixed and not is_restricted:
        share = working.df_resid / working.problem.nobs
        yield Note(
            f"Beside fe() terms, ML is biased: it shrinks the residual variance to about "
            f"{share:.1%} of its value, and the standard errors to {math.sqrt(share):.1%}. "
            "Use method='reml'."
        )
