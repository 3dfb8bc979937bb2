"""Least squares on columns that the engine has transformed, with dropping of collinear ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from multipanel.arrays import Floats
from multipanel.errors import DataError
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

# A regressor is dropped when less is left of it than this share of its standard deviation ...
LEAST_VARIATION = 1e-7
# ... or this share of its root mean square, which covers constants.
LEAST_SIZE = 1e-12
# The normal equations lose the digits of the largest variance inflation factor.
MOST_INFLATION = 1e6
QR_CELLS = 400_000


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """Each column's sums of squares as given, its rounding ``noise``, and what counts as zero."""

    raw: Floats
    centred: Floats
    floor: Floats
    noise: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats | None, precision: Floats) -> Magnitudes:
        with np.errstate(over="ignore", invalid="ignore"):
            raw, centred = operations.sums_of_squares(values, weights)
        if not np.isfinite(raw).all():
            raise DataError(
                "The model has values so large that their squares overflow. Rescale them."
            )
        noise = (2 * precision) ** 2 * raw[:-1]
        floor = np.maximum(LEAST_VARIATION**2 * centred[:-1], LEAST_SIZE**2 * raw[:-1])
        return cls(raw, centred, np.maximum(floor, noise), noise)

    def is_exact_fit(self, ssr: float) -> bool:
        """Whether no more than rounding is left of the outcome."""
        return bool(ssr <= max(1e-22 * self.centred[-1], 1e-28 * self.raw[-1]))


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The fit of the last column on the others.

    ``whiten`` makes the ``kept`` columns orthonormal. ``squares`` are all columns' sums of squares,
    ``left`` what the earlier regressors leave of each kept one, and ``is_delicate`` says that the
    regressors were close to collinear.
    """

    kept: list[int]
    params: Floats
    whiten: Floats
    squares: Floats
    left: Floats
    is_delicate: bool

    def residual_factors(self) -> Floats:
        """The combination of all columns that is the residual."""
        factors = np.zeros(len(self.squares))
        factors[self.kept], factors[-1] = -self.params, 1.0
        return factors

    def orthonormal_and_residual(self) -> Floats:
        """Combinations that span what the columns do, but keep all their digits."""
        return np.column_stack([self.transform().T, self.residual_factors()])

    def transform(self) -> Floats:
        """Takes a row of all the data's columns to its orthonormal regressors."""
        transform = np.zeros((len(self.kept), len(self.squares)))
        transform[:, self.kept] = self.whiten.T
        return transform

    def all_params(self, fill: float) -> Floats:
        params = np.full(len(self.squares) - 1, fill)
        params[self.kept] = self.params
        return params


def least_squares(
    columns: Floats,
    weights: Floats | None,
    floor: Floats,
    penalty_rows: Floats | None = None,
    order: Sequence[int] | None = None,
    noise: Floats | None = None,
) -> LeastSquares:
    """Regress the last column on the others, with ``penalty_rows`` as further unweighted rows.

    Regressors enter in ``order``. One is dropped if what is left of it is no more than its
    ``floor``, or than the ``noise`` that it and the regressors which explain it carry.
    """
    gram = operations.gram(columns, weights)
    if penalty_rows is not None:
        gram += operations.gram(penalty_rows, None)
    squares = gram.diagonal()
    noise = np.zeros(len(floor)) if noise is None else noise
    kept = [k for k in (range(len(floor)) if order is None else order) if squares[k] > floor[k]]
    if not kept:
        return LeastSquares([], np.zeros(0), np.zeros((0, 0)), squares, np.zeros(0), False)
    upper, failed = lapack.dpotrf(gram.take(kept, 0).take(kept, 1))
    is_delicate = bool(failed) or bool((upper.diagonal() ** 2 <= floor[kept]).any())
    if not is_delicate:
        whiten = lapack.dtrtri(upper)[0]
        inflation = (np.square(whiten).sum(axis=1) * squares[kept]).max()
        is_delicate = bool(
            inflation > MOST_INFLATION or (noise[kept] @ np.square(whiten)).max() >= 1
        )
    if is_delicate:
        kept, upper, projected = _select(
            qr_triangle(columns, weights, penalty_rows), kept, floor, noise
        )
        whiten = lapack.dtrtri(upper)[0]
    else:
        projected = whiten.T @ gram[kept, -1]
    position = sorted(range(len(kept)), key=kept.__getitem__)
    left = upper.diagonal()[position] ** 2
    return LeastSquares(
        sorted(kept), (whiten @ projected)[position], whiten[position], squares, left, is_delicate
    )


def _upper(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def qr_triangle(columns: Floats, weights: Floats | None, penalty_rows: Floats | None) -> Floats:
    """R of the QR factorisation, one block of rows at a time."""
    width = columns.shape[1]
    triangle = np.zeros((0, width)) if penalty_rows is None else penalty_rows
    step = max(QR_CELLS // width, 4 * width)
    for first in range(0, len(columns), step):
        block = columns[first : first + step]
        if weights is not None:
            block = block * np.sqrt(weights[first : first + step, None])
        triangle = _upper(np.vstack([triangle, block]))
        tick("solving least squares")
    return triangle


def _select(
    triangle: Floats, candidates: list[int], floor: Floats, noise: Floats
) -> tuple[list[int], Floats, Floats]:
    """The regressors of which enough is new, their R, and Q' times the outcome."""
    basis = np.zeros((len(candidates), len(triangle)))
    whiten = np.zeros((len(candidates),) * 2)
    kept: list[int] = []
    for k in candidates:
        at = len(kept)
        overlap = basis[:at] @ triangle[:, k]
        new = triangle[:, k] - overlap @ basis[:at]
        new -= (basis[:at] @ new) @ basis[:at]
        combination = np.append(-whiten[:at, :at] @ overlap, 1.0)
        if new @ new > max(floor[k], combination**2 @ noise[[*kept, k]]) or not kept:
            length = np.linalg.norm(new)
            basis[at], whiten[: at + 1, at] = new / length, combination / length
            kept.append(k)
    factor = _upper(triangle[:, [*kept, -1]])
    return kept, factor[: len(kept), :-1], factor[: len(kept), -1]
