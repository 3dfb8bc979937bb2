"""The least value of a convex quadratic over covariance matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from multipanel.arrays import Floats, Mask

LAST_BARRIER = 1e-14
MOST_STEPS = 500
# An eigenvalue that is worth this little of a standard error is what the barrier leaves of a zero.
NEGLIGIBLE = 1e-6


@cache
def _basis(length: int) -> Floats:
    """The symmetric matrix for each element of a lower triangle."""
    order = (math.isqrt(8 * length + 1) - 1) // 2
    basis, (rows, columns) = np.zeros((length, order, order)), np.tril_indices(order)
    basis[np.arange(length), rows, columns] = basis[np.arange(length), columns, rows] = 1.0
    return basis


@cache
def _lower(order: int) -> Mask:
    return np.tri(order, dtype=bool)


def as_matrix(triangle: Floats) -> Floats:
    return _basis(len(triangle)).T @ triangle


def as_triangle(matrices: Floats) -> Floats:
    return matrices[..., _lower(matrices.shape[-1])]


def scaled_solve(matrix: Floats, rhs: Floats) -> Floats:
    """For a positive definite matrix whose entries differ in size by any factor."""
    scale = matrix.diagonal() ** -0.5
    scaled = np.linalg.solve(matrix * scale * scale[:, None], (rhs.T * scale).T)
    return np.asarray((scaled.T * scale).T)


def minimise(curvature: Floats, gradient: Floats, start: Floats, cones: Sequence[slice]) -> Floats:
    """Of g'd + d'Hd / 2 in d = x - start, where each of ``cones`` is the triangle of a covariance.

    The function should be on the scale of a deviance.
    """
    target = start - scaled_solve(curvature, gradient)
    if all(np.linalg.eigvalsh(as_matrix(target[cone]))[0] >= 0 for cone in cones):
        return target
    if len(cones) == len(start):
        from scipy.optimize import nnls

        scale = curvature.diagonal() ** -0.5
        upper = np.linalg.cholesky(curvature * scale * scale[:, None]).T
        return np.asarray(nnls(upper, upper @ (target / scale), maxiter=MOST_STEPS)[0] * scale)
    return _follow_barrier(curvature, gradient, start, cones)


def _follow_barrier(
    curvature: Floats, gradient: Floats, start: Floats, cones: Sequence[slice]
) -> Floats:
    sizes = np.abs(start) + curvature.diagonal() ** -0.5
    roots = [np.eye(_basis(len(sizes[c])).shape[1]) * np.sqrt(sizes[c].max()) for c in cones]
    bases = [_basis(len(sizes[cone])) for cone in cones]
    traces = np.concatenate([np.einsum("aii->a", basis) for basis in bases])
    point = np.concatenate([as_triangle(root @ root.T) for root in roots])
    slope = gradient + curvature @ (point - start)
    barrier = aim = 1 + float(np.abs(slope) @ sizes + np.abs(slope * point).sum())
    change = np.zeros(curvature.shape)
    for _ in range(MOST_STEPS):
        # Each matrix is R(I + X)R', so that steps in X are relative to its own eigenvalues.
        for cone, root, basis in zip(cones, roots, bases, strict=True):
            change[cone, cone] = as_triangle(root @ basis @ root.T).T
        pull = aim * traces - change.T @ (gradient + curvature @ (point - start))
        step = scaled_solve(change.T @ curvature @ change + np.diag(barrier * (2 - traces)), pull)
        moves = [np.linalg.eigh(as_matrix(step[cone])) for cone in cones]
        length = 1 / max(1.0, *(-values[0] / 0.995 for values, _ in moves))
        for at, (values, vectors) in enumerate(moves):
            left, singular, _ = np.linalg.svd(roots[at] @ vectors * np.sqrt(1 + length * values))
            roots[at] = left * singular
        point = np.concatenate([as_triangle(root @ root.T) for root in roots])
        is_centred, barrier = aim == barrier and step @ pull < 0.1 * barrier, aim
        if is_centred and barrier <= LAST_BARRIER:
            break
        aim = barrier / 100 if is_centred else barrier
    return np.concatenate(
        [_without_dust(root, curvature[c, c]) for root, c in zip(roots, cones, strict=True)]
    )


def _without_dust(root: Floats, curvature: Floats) -> Floats:
    parts = as_triangle(np.einsum("ik,jk->kij", root, root))
    worth = np.einsum("ka,ab,kb->k", parts, curvature, parts)
    return np.asarray(parts[worth > NEGLIGIBLE**2].sum(axis=0))
