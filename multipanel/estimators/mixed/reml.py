"""Maximum likelihood, restricted or not, for any random effects and slopes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.errors import Note, check_choice, count_of
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.cone import as_matrix, scaled_solve
from multipanel.estimators.mixed.fitting import (
    ANY_SLOPES,
    GlsOptions,
    Mixed,
    MixedDetails,
    probes_note,
)
from multipanel.estimators.mixed.likelihood import Deviance
from multipanel.estimators.mixed.optimiser import Optimum, maximise
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.traces import choose_path
from multipanel.estimators.mixed.variances import root_of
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
class LikelihoodDetails(MixedDetails):
    """``path`` is ``"closed form"``, ``"exact"`` or ``"stochastic"``.

    ``boundary`` names the variances that are zero, and the entries of singular covariances.
    """

    path: str
    iterations: int
    boundary: tuple[str, ...]
    _values: dict[str, float] = field(repr=False)
    _covariance: Floats = field(repr=False)

    @property
    def variances(self) -> pd.DataFrame:
        """Each variance and covariance, with its standard error: NaN on the boundary."""
        columns = {
            "estimate": list(self._values.values()),
            "std_error": np.sqrt(self._covariance.diagonal()),
        }
        return pd.DataFrame(columns, list(self._values))

    @property
    def cov_variances(self) -> pd.DataFrame:
        """The covariance of those estimates: twice the inverse of the average information."""
        return pd.DataFrame(self._covariance, list(self._values), list(self._values), copy=True)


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
    on_boundary = _on_boundary(parameters, optimum.theta) & is_free
    details = LikelihoodDetails(
        path.name,
        optimum.iterations,
        tuple(parameters.label(int(k)) for k in np.flatnonzero(on_boundary)),
        parameters.by_label(optimum.theta),
        _covariance(parameters, optimum, is_free & ~on_boundary),
    )
    errors = details.variances["std_error"]
    n_params = sample.nobs - working.df_resid + int(is_free.sum())
    estimate = replace(
        estimate,
        converged=estimate.converged and optimum.converged,
        likelihood=Likelihood(-optimum.deviance / 2, n_params, is_restricted),
        variance_errors={name: float(errors[name]) for name in estimate.variances},
        facts=(("Traces", f"{path.name}; {count_of(optimum.iterations, 'iteration')}"),),
    )
    notes = [*_boundary_notes(parameters, on_boundary), *_notes(working, optimum, is_restricted)]
    if path.name == "stochastic":
        text = "This path gives no log-likelihood; traces='exact' does, at a higher cost."
        notes.append(replace(probes_note(options), text=f"{probes_note(options).text} {text}"))
    return mixed.finish(estimate, details, notes, working.pooled.solution.converged)


def _on_boundary(parameters: Parameters, theta: Floats) -> Mask:
    found = np.zeros(len(theta), bool)
    for cone in parameters.cones:
        rows, rank = root_of(as_matrix(theta[cone])).shape
        found[cone] = rank < rows
    return found


def _covariance(parameters: Parameters, optimum: Optimum, is_inside: Mask) -> Floats:
    """In the user's units. It holds the other parameters where they are, and is NaN for them."""
    inside = np.ix_(is_inside, is_inside)
    change = np.column_stack(
        [parameters.pack(parameters.in_users_units(e), e[-1]) for e in np.eye(parameters.size)]
    )[inside]
    information, covariance = optimum.information[inside], np.full((parameters.size,) * 2, np.nan)
    if is_inside.any() and information.diagonal().min() > 0:
        scale = information.diagonal() ** -0.5
        if np.linalg.eigvalsh(information * scale * scale[:, None])[0] > 1e-12:
            covariance[inside] = 2 * change @ scaled_solve(information, change.T)
    return covariance


def _boundary_notes(parameters: Parameters, on_boundary: Mask) -> Iterator[Note]:
    for cone in parameters.cones:
        if on_boundary[cone.start]:
            finding = (
                "at 0, so those effects play no part in the fit"
                if cone.stop - cone.start == 1
                else "where it is singular, so some combination of the coefficients does not vary"
            )
            yield Note(
                f"The estimate of {parameters.describe(cone)} is on the boundary: the likelihood "
                f"is highest {finding}."
            )


def _notes(working: Working, optimum: Optimum, is_restricted: bool) -> Iterator[Note]:
    if not optimum.converged:
        yield Note(
            f"The variances did not converge in {count_of(optimum.iterations, 'iteration')}, so "
            "these numbers are not reliable. Raise maxiter=, or simplify the re() terms."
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
