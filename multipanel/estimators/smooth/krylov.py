"""GMRES (Saad and Schultz, 1986) for several columns, which share each call of the engine."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from multipanel.arrays import Floats
from multipanel.kernels.runtime import tick

MOST_STEPS = 300


def gmres(
    product: Callable[[Floats], Floats], rhs: Floats, metric: Floats, tol: float, maxiter: int
) -> tuple[Floats, bool]:
    """The tables that ``product`` takes to ``rhs``, and whether every column converged.

    ``metric`` weights a table's entries in the norm of the residual.
    """

    def inner(one: Floats, other: Floats) -> Floats:
        return np.asarray(np.einsum("mbc,mbc->c", one, other))

    def normalised(table: Floats) -> tuple[Floats, Floats]:
        length = np.sqrt(inner(table * metric, table))
        return table / np.where(length > 0, length, 1.0), length

    first, size = normalised(rhs)
    basis, left = [first], [size]
    rotations: list[tuple[Floats, Floats]] = []
    triangle: list[list[Floats]] = []
    is_open = size > 0
    while is_open.any() and len(triangle) < min(maxiter, MOST_STEPS):
        tick("smoothing")
        image, column = product(basis[-1] * is_open), []
        for earlier in basis:
            column.append(inner(image * metric, earlier))
            image -= earlier * column[-1]
        image, length = normalised(image)
        for k, (cos, sin) in enumerate(rotations):
            upper, lower = column[k : k + 2]
            column[k : k + 2] = cos * upper + sin * lower, cos * lower - sin * upper
        # A column that has converged takes no further part: its later steps are zero.
        pivot = np.hypot(column[-1], length)
        pivot[pivot == 0] = 1.0
        cos, sin = column[-1] / pivot, np.where(is_open, length / pivot, 1.0)
        column[-1] = pivot
        left[-1:] = cos * left[-1], -sin * left[-1]
        basis.append(image)
        rotations.append((cos, sin))
        triangle.append(column)
        is_open &= np.abs(left[-1]) > tol * size
    solution = np.zeros(rhs.shape)
    for k in reversed(range(len(triangle))):
        step = left[k] / triangle[k][k]
        solution += basis[k] * step
        left[:k] = [own - step * above for own, above in zip(left[:k], triangle[k], strict=False)]
    return solution, not is_open.any()
