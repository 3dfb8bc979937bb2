"""The regressions behind the tests of weak instruments and of exogeneity.

Each function gives a regression, and the coefficients that are zero under its null.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.iv_system import System

Tested = tuple[Estimate, list[int]]
# A first-stage residual below this share of its regressor follows from the other residuals.
LEAST_SHARE = 1e-14


def conditional(system: System, position: int) -> Tested:
    """One endogenous regressor less its 2SLS fit by the others (Sanderson and Windmeijer, 2016)."""
    endogenous = _own_parts(system)
    own, others = endogenous[:, position], np.delete(endogenous, position, axis=1)
    basis, upper = np.linalg.qr(system.products(system.basis, others))
    params = solve_triangular(upper, basis.T @ system.products(system.basis, own))
    return _beside(system, own - others @ params, others)


def weakest(system: System) -> Tested:
    """The combination of the endogenous regressors that the instruments explain least.

    Its Wald test is that of Cragg and Donald (1993), and if robust of Kleibergen and Paap (2006).
    """
    endogenous = _own_parts(system)
    upper = np.linalg.qr(system.triangle @ endogenous, mode="r")
    orthonormal = solve_triangular(upper, endogenous.T, trans="T").T
    variates = orthonormal @ np.linalg.svd(system.products(system.basis, orthonormal))[2].T
    return _beside(system, variates[:, -1], variates[:, :-1])


def controlled(system: System) -> Tested:
    """The model by least squares, with the first-stage residuals added (Wu, 1973)."""
    endogenous = _own_parts(system)
    endogenous /= np.linalg.norm(system.triangle @ endogenous, axis=0)
    residuals = endogenous - system.basis @ system.products(system.basis, endogenous)
    regressors = system.structural.transform().T
    estimate = system.regress(system.units[-1], np.hstack([regressors, residuals]), LEAST_SHARE)
    added = range(regressors.shape[1], len(estimate.params))
    return estimate, [k for k in added if not np.isnan(estimate.params[k])]


def _own_parts(system: System) -> Floats:
    """The endogenous regressors less their fit by the included instruments."""
    included = system.basis[:, : len(system.roles.included)]
    endogenous = system.units[:, system.roles.endogenous]
    return endogenous - included @ system.products(included, endogenous)


def _beside(system: System, target: Floats, others: Floats) -> Tested:
    """The target's first stage, in which the instruments that fit the others are not tested."""
    included, excluded = np.hsplit(system.basis, [len(system.roles.included)])
    rotation = np.linalg.qr(system.products(excluded, others), mode="complete")[0]
    estimate = system.regress(target, np.hstack([included, excluded @ rotation]))
    return estimate, list(range(included.shape[1] + others.shape[1], len(estimate.params)))
