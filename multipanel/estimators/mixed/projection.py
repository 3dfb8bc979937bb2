"""From unbiased equations to a fit: solve them, and make covariance matrices of the solution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.errors import IdentificationError, Note, check_choice
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.mixed import cone
from multipanel.estimators.mixed.components import check_residual
from multipanel.estimators.mixed.fitting import GlsOptions, Mixed, MixedDetails, probes_note
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.quadratic import System
from multipanel.estimators.mixed.variances import root_of
from multipanel.estimators.mixed.working import Working
from multipanel.kernels import operations

_TREATMENTS = {
    "project": "Its negative part was set to 0.",
    "constrained": "The equations were solved by least squares among covariance matrices instead.",
    "raw": "It is reported as it is, but the slopes and effects use its positive part.",
}


@dataclass(frozen=True, eq=False)
class ProjectionOptions(GlsOptions):
    """``psd`` says what becomes of an estimate that is no covariance matrix."""

    psd: str = "project"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("psd", self.psd, _TREATMENTS)


@dataclass(frozen=True, eq=False)
class QuadraticDetails(MixedDetails):
    """``exact_traces`` is False where random probes stood in for traces."""

    _raw: dict[str, float]
    exact_traces: bool

    @property
    def raw_variances(self) -> pd.Series:
        """The unbiased estimates. A covariance is named like ``"i|Intercept,x"``."""
        return pd.Series(self._raw, name="variance")


def with_within_residual(mixed: Mixed, given: Floats) -> Floats:
    """``given``, with the error's variance from the fit in which all coefficients are fixed.

    Solved with the other variances, it would be negative about half of the time.
    """
    within, theta = mixed.within, given.copy()
    df = mixed.problem.nobs - within.rank.value - len(within.fit.kept)
    if np.isnan(theta[-1]) and df > 0:
        factors, weights = within.fit.residual_factors(), mixed.problem.weights
        theta[-1] = operations.combine_columns(within.columns, factors, weights)[1] / df
    return theta


def fit_system(
    mixed: Mixed,
    working: Working,
    system: System,
    given: Floats,
    psd: str,
    notes: Sequence[Note] = (),
) -> Estimate:
    """Solve for the entries that are NaN in ``given``, and run GLS."""
    parameters, raw = working.parameters, _solve(system, given)
    check_residual(float(raw[-1]), mixed.problem, "reml")
    theta, faulty = raw.copy(), []
    for own in parameters.cones:
        matrix = cone.as_matrix(raw[own])
        if np.isnan(given[own.start]) and np.linalg.eigvalsh(matrix)[0] < 0:
            faulty.append(own)
            theta[own] = cone.as_triangle(root_of(matrix) @ root_of(matrix).T)
    if faulty and psd == "constrained":
        theta = _constrain(system, parameters, raw, np.isnan(given))
        check_residual(float(theta[-1]), mixed.problem, "reml")
    estimate = mixed.gls(parameters.variances(raw if psd == "raw" else theta))
    notes = [*notes, *_notes(parameters, faulty, psd)]
    if not system.is_exact:
        notes.append(probes_note(mixed.options))
    details = QuadraticDetails(parameters.by_label(raw), system.is_exact)
    return mixed.finish(
        estimate, details, notes, system.converged and working.pooled.solution.converged
    )


def _solve(system: System, given: Floats) -> Floats:
    free, theta = np.isnan(given), np.nan_to_num(given)
    matrix = system.matrix[np.ix_(free, free)]
    scale = matrix.diagonal().clip(min=1e-300) ** -0.5
    if free.any() and (
        matrix.diagonal().min() <= 0 or np.linalg.cond(matrix * scale * scale[:, None]) > 1e9
    ):
        raise IdentificationError(
            "This method's equations cannot tell the variances apart. Use method='reml', or "
            "remove a re() term."
        )
    theta[free] = cone.scaled_solve(matrix, (system.values - system.matrix @ theta)[free])
    return theta


def _constrain(system: System, parameters: Parameters, raw: Floats, free: Mask) -> Floats:
    """The nearest covariances in the metric of S (Krishnakumar et al., 2017, eq. 5.23)."""
    matrix, theta = system.matrix[np.ix_(free, free)] / raw[-1] ** 2, raw.copy()
    gradient, cones = np.zeros(len(matrix)), parameters.cones_among(free)
    theta[free] = cone.minimise((matrix + matrix.T) / 2, gradient, raw[free], cones)
    return theta


def _notes(parameters: Parameters, faulty: list[slice], psd: str) -> Iterator[Note]:
    for own in faulty:
        fault = "is negative" if own.stop - own.start == 1 else "is not positive semidefinite"
        yield Note(
            f"The estimate of {parameters.describe(own)} {fault}. {_TREATMENTS[psd]} "
            "details.raw_variances keeps the estimate; method='reml' has no such fault."
        )
