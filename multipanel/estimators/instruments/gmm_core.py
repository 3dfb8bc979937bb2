"""Linear GMM from cross-products alone: A = Z'X, c = Z'y, and a covariance S of the moments.

The estimate minimises (c - Ab)'W(c - Ab) with W = S⁺ (Hansen, 1982). Nothing here depends on the
units of an instrument or of a regressor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, count_of
from multipanel.inference.outcomes import TestResult, chi2_result

# An eigenvalue of the moments' correlation matrix below this share of the largest is rounding.
LEAST_EIGENVALUE = 1e-13
# A combination of regressors is unidentified if the instruments explain less than this share of it.
LEAST_RELEVANCE = 1e-7
# A regressor with a smaller part in an unidentified combination has none.
LEAST_LOADING = 1e-4
VALID = "the instruments are uncorrelated with the error"


@dataclass(frozen=True, eq=False)
class Weight:
    """The weight matrix ``root @ root.T``. ``root`` is instruments by ``rank``."""

    root: Floats

    @classmethod
    def inverse_of(cls, covariance: Floats, floor: Floats | float = 0.0) -> Weight:
        """The pseudo-inverse of S, taken with each instrument scaled to a unit diagonal.

        An instrument whose diagonal is no more than its ``floor`` gets no weight: scaling would
        blow up what the solver leaves of an absorbed column.
        """
        live = np.flatnonzero(covariance.diagonal() > floor)
        scales = np.sqrt(covariance.diagonal()[live])
        values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] / np.outer(scales, scales))
        used = values > LEAST_EIGENVALUE * values.max(initial=0.0)
        root = np.zeros((len(covariance), int(used.sum())))
        root[live] = vectors[:, used] / np.sqrt(values[used]) / scales[:, None]
        return cls(root)

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    def times(self, moments: Floats) -> Floats:
        """W g, for a vector or the columns of a matrix."""
        return self.root @ (self.root.T @ moments)

    def objective(self, moments: Floats) -> float:
        """g'Wg."""
        return float(np.square(self.root.T @ moments).sum())


@dataclass(frozen=True, eq=False)
class GmmFit:
    """The estimates, and what their covariances and tests are made of.

    ``root @ root.T`` is (A'WA)⁻¹, and ``influence`` is B = (A'WA)⁻¹A'W, which takes moments to
    estimates. ``moments`` is Z'e at the estimates, and ``objective`` the minimum, Hansen's J
    where the weight is the inverse of the moments' covariance.
    """

    params: Floats
    root: Floats
    influence: Floats
    moments: Floats
    objective: float
    weight: Weight

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @property
    def df(self) -> int:
        """The number of overidentifying restrictions."""
        return self.weight.rank - len(self.params)

    def sandwich(self, covariance: Floats) -> Floats:
        """B S B': the covariance of the estimates if that of the moments is S."""
        return self.influence @ covariance @ self.influence.T

    def overidentification(self, name: str, variance: float = 1.0) -> TestResult:
        """The J test, if the moments' covariance is ``variance`` times the inverse weight."""
        if self.df == 0:
            return TestResult(name, VALID, reason="the model is exactly identified")
        if not variance > 0:
            return TestResult(name, VALID, reason="the model fits exactly")
        return chi2_result(name, VALID, self.objective / variance, self.df)


def unidentified(cross: Floats, weight: Weight, sizes: Floats | None = None) -> list[int]:
    """The regressors that take part in a combination of which the instruments explain nothing.

    ``sizes`` are the lengths that the columns of W^½A would have if each regressor were its own
    instrument: for W = (Z'Z)⁺, the regressors' norms. Without them, a regressor that is orthogonal
    to the instruments only up to rounding passes for identified.
    """
    explained = weight.root.T @ cross
    sizes = np.linalg.norm(explained, axis=0) if sizes is None else sizes
    scaled = explained / np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.svd(np.linalg.qr(scaled, mode="r"))[1:]
    null = vectors[np.count_nonzero(values > LEAST_RELEVANCE) :]
    return [int(k) for k in np.flatnonzero(np.linalg.norm(null, axis=0) > LEAST_LOADING)]


def solve(
    cross: Floats,
    target: Floats,
    weight: Weight,
    names: Sequence[str],
    sizes: Floats | None = None,
) -> GmmFit:
    """b = (A'WA)⁻¹A'Wc, for ``cross`` A and ``target`` c.

    It is an error, which uses the regressors' ``names``, if any of them is ``unidentified``.
    """
    if lost := unidentified(cross, weight, sizes):
        shown = ", ".join(names[k] for k in lost[:10])
        raise IdentificationError(
            f"The model is under-identified: its {count_of(weight.rank, 'independent instrument')} "
            f"for {count_of(len(names), 'coefficient')} cannot determine {shown}. Add instruments "
            "that are correlated with these regressors after the effects are taken out."
        )
    basis, upper = np.linalg.qr(weight.root.T @ cross)
    root = solve_triangular(upper, np.eye(len(upper))) if len(upper) else upper
    influence = root @ (weight.root @ basis).T
    params = influence @ target
    moments = target - cross @ params
    return GmmFit(params, root, influence, moments, weight.objective(moments), weight)
