"""One- and two-step GMM, and each equation's influence on the estimates."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, count_of
from multipanel.estimators.dynamic.records import Steps, System
from multipanel.estimators.instruments.gmm_core import GmmFit, Weight, solve, unidentified
from multipanel.estimators.regression import check_degrees_of_freedom
from multipanel.inference.scores import Groups
from multipanel.kernels import operations

# A moment whose variance is below this share of that under white noise is rounding error.
LEAST_SPREAD = 1e-20
EXACT_FIT = "the model fits exactly"


def take_steps(system: System, clusters: Groups, count: int, error_size: float) -> Steps:
    """``error_size`` is the variance of a transformed error, in units of that in levels."""
    instruments, names = system.instruments, system.kept_names
    check_degrees_of_freedom(system.nobs, len(names), system.changes_rank)
    cross = instruments.moments(system.values)
    sizes = np.linalg.norm(system.values[:, :-1], axis=0)
    first = solve(cross[:, :-1], cross[:, -1], Weight.inverse_of(system.white_noise), names, sizes)
    residuals = system.residuals(first.params)
    ssr = float(np.square(residuals[: system.nobs]).sum())
    variance = ssr / error_size / (system.nobs - system.changes_rank.value - len(names))
    spread = instruments.clustered(residuals, [clusters])
    weight = Weight.inverse_of(spread, LEAST_SPREAD * variance * system.white_noise.diagonal())

    second: GmmFit | str
    if first.df == 0:
        second = "the model is exactly identified"
    elif system.magnitudes.is_exact_fit(ssr):
        second = EXACT_FIT
    elif unidentified(cross[:, :-1], weight):
        second = (
            f"the moments of {count_of(clusters.count, 'cluster')} of {clusters.name} vary in too "
            f"few directions to weight {count_of(len(names), 'coefficient')}"
        )
        if count == 2:
            raise IdentificationError(
                f"There is no second step, because {second}. Use steps=1, or finer clusters."
            )
    else:
        second = solve(cross[:, :-1], cross[:, -1], weight, names)

    final, influence = first, first.influence
    if count == 2 and isinstance(second, GmmFit):
        derivative = _weight_derivative(system, clusters, residuals, second)
        final, influence = second, second.influence + derivative @ first.influence
    moves = instruments.times(influence.T) * residuals[:, None]
    return Steps(cross, clusters, spread, variance, first, second, final, moves)


def _weight_derivative(
    system: System, clusters: Groups, residuals: Floats, second: GmmFit
) -> Floats:
    """D, by which the first step's estimates move the second's through its weight.

    With the influences B₁ and B₂ of the steps, the sandwich of B₂ + DB₁ is the covariance
    V₂ + DV₂ + V₂D' + DV₁D' of Windmeijer (2005). Column k of D is B₂ Σ (f g' + g f') W₂Z'e₂, for a
    cluster's g = Z'e₁ and f = Z'xₖ, and needs neither of them as an array.
    """
    along = system.instruments.times(second.weight.times(second.moments))
    columns = np.column_stack([system.values[:, :-1], residuals])
    totals = operations.group_sums(clusters.codes, clusters.count, columns, along)[clusters.codes]
    change = columns[:, :-1] * totals[:, -1:] + residuals[:, None] * totals[:, :-1]
    return second.influence @ system.instruments.moments(change)
