"""The estimates that a system's instruments give, each with the directions of its scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.estimators.instruments.gmm_core import Weight, solve, unidentified
from multipanel.estimators.iv_system import System


@dataclass(frozen=True, eq=False)
class Slopes:
    """The estimates err by ``root`` times the moments of the orthonormal ``directions``.

    ``classical`` is the inner matrix of the nonrobust covariance, where that is not the identity.
    """

    params: Floats
    root: Floats
    directions: Floats
    classical: Floats | None = None


def _explained(system: System, basis: Floats) -> Floats:
    """The instruments' products with the orthonormal regressors."""
    return system.products(basis, system.structural.transform().T)


def lacking(system: System) -> list[int]:
    """The regressors that the instruments do not identify."""
    basis, regressors = system.basis, system.roles.regressors
    weight, ones = Weight(np.eye(basis.shape[1])), np.ones(len(regressors))
    # Orthonormal regressors decide, so that mere collinearity passes; the plain ones give names.
    if not unidentified(_explained(system, basis), weight, ones):
        return []
    cross = system.products(basis, system.units[:, regressors])
    sizes = np.sqrt(system.structural.squares[regressors])
    return [regressors[k] for k in unidentified(cross, weight, sizes)] or regressors


def two_stage(system: System, instruments: Floats | None = None) -> Slopes:
    """2SLS, or with random terms its GLS form, on all instruments or some combinations of them."""
    basis, whiten = system.basis, system.structural.whiten
    if instruments is not None:
        upper = np.linalg.qr(system.triangle @ instruments, mode="r")
        basis = solve_triangular(upper, instruments.T, trans="T").T
    cross, target = _explained(system, basis), system.products(basis, system.units[-1])
    names = system.names(system.roles.regressors)
    fit = solve(cross, target, Weight(np.eye(len(cross))), names, np.ones(len(names)))
    return Slopes(whiten @ fit.params, whiten @ fit.root, basis @ cross @ fit.root)


def limited_information(system: System) -> tuple[Slopes, float]:
    """The k-class estimate whose k is the least variance ratio, and that k."""
    plain, basis = two_stage(system), system.basis
    variables = system.structural.orthonormal_and_residual()
    length = np.sqrt(system.sum_of_squares(variables[:, -1]))
    if (
        basis.shape[1] == len(plain.params)
        or length <= 1e-10 * system.structural.squares[-1] ** 0.5
    ):
        return plain, 1.0
    cross = system.products(basis, variables)
    a, c = cross[:, :-1], cross[:, -1]
    share = np.linalg.svd(np.column_stack([a, c / length]), compute_uv=False)[-1] ** 2
    kappa, whiten = 1 / (1 - share), system.structural.whiten
    bread = kappa * (a.T @ a - share * np.eye(a.shape[1]))
    params = system.structural.params + whiten @ np.linalg.solve(bread, kappa * a.T @ c)
    fitted = _explained(system, plain.directions)
    inverse = np.linalg.inv(fitted)
    root = whiten @ np.linalg.solve(bread, fitted.T)
    classical = inverse.T @ bread @ inverse
    return replace(plain, params=params, root=root, classical=classical), float(kappa)


def surplus(system: System, slopes: Slopes) -> Floats:
    """Orthonormal instruments that the regressors are orthogonal to: those that a J test tests."""
    used = system.products(system.basis, slopes.directions)
    rotation: Floats = np.linalg.qr(used, mode="complete")[0]
    return system.basis @ rotation[:, used.shape[1] :]
