"""Errors and bands of a fitted curve, from each row's weight in each of its values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.errors import LimitError, Note, count_of
from multipanel.estimators.smooth.records import SmoothEstimate, SmoothRows
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, tick
from multipanel.results.clustered import LEAST_RATIO
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.request import Request

DRAWS = 20_000
MOST_UNIFORM_POINTS = 2_000
# Rows times points whose weights are found at once.
BATCH_CELLS = 4_000_000
# A robust variance below this share of the model's comes from residuals that the fit has zeroed.
LEAST_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Bands:
    """Arrays are by part (the curve, then each derivative) and point.

    ``joint`` holds each part's covariance over the distinct points, if the band is uniform.
    """

    values: Floats
    errors: Floats
    df: Floats
    joint: list[Floats] | None
    notes: tuple[Note, ...]

    def critical_values(self, part: int, alpha: float, rng: np.random.Generator | None) -> Floats:
        """A uniform band is the pointwise one at the level that the largest |t| calls for."""
        tail = alpha / 2
        if self.joint is not None and rng is not None and len(self.joint[part]) > 1:
            scale = np.sqrt(self.joint[part].diagonal())
            values, vectors = np.linalg.eigh(self.joint[part] / scale / scale[:, None])
            root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
            root /= np.linalg.norm(root, axis=0)
            draws = (rng.standard_normal((DRAWS // 10, len(root))) @ root for _ in range(10))
            largest = np.concatenate([np.abs(own).max(axis=1) for own in draws])
            # Far in the tail there are too few draws, and Bonferroni's bound is close.
            simulated = special.ndtr(-np.quantile(largest, 1 - alpha)) * (alpha * DRAWS >= 20)
            tail = np.clip(simulated, tail / len(root), tail)
        return np.asarray(-special.stdtrit(self.df[part], tail))


def read_curve(fit: Fit, request: Request | None, x: Floats, is_uniform: bool) -> Bands:
    """Without a request, the errors are NaN."""
    estimate = fit.estimate
    assert isinstance(estimate, SmoothEstimate)
    curve, inside = estimate.curve, estimate.curve.cells.window.covers(x)
    points, owners = np.unique(x[inside], axis=0, return_inverse=True)
    found = np.full((3, 1 + x.shape[1], len(points)), np.nan)
    errors = None if request is None else _Errors(Covariances.of(fit, request, "A band"))
    stores = _stores(fit.n_rows, found.shape[1:]) if is_uniform and errors else None
    length = fit.n_rows if errors else curve.table.size
    step = int(np.clip(BATCH_CELLS // length // 4 * 4, 4, 128))
    for first in range(0, len(points), step):
        tick("reading the curve")
        span = slice(first, first + step)
        tables, is_known = curve.readings(points[span])
        found[0, :, span] = np.where(is_known, np.tensordot(curve.table[..., 0], tables), np.nan)
        for part, own in enumerate(is_known if errors else ()):
            if errors and own.any():
                weights, places = (
                    errors.rows.weights(tables[:, :, part, own]),
                    first + own.nonzero()[0],
                )
                covariance, found[2, part, places] = errors.covariance(weights)
                found[1, part, places] = np.sqrt(covariance.diagonal())
                if stores is not None:
                    stores[part, places] = weights.T
    notes, joint = errors.notes() if errors else (), None
    if errors and stores is not None:
        known = ~np.isnan(found[0])
        joint = [
            errors.covariance(own[is_known].T)[0]
            for own, is_known in zip(stores, known, strict=True)
        ]
    spread = np.full((*found.shape[:2], len(x)), np.nan)
    spread[..., inside] = found[..., owners.ravel()]
    return Bands(spread[0], spread[1], spread[2], joint, notes)


def _stores(n_rows: int, shape: tuple[int, ...]) -> Floats:
    """Room for the weights of all parts and points, whose covariance a uniform band needs."""
    parts, count = shape
    remedy = "Use fewer points: a few in each bandwidth give nearly the same band."
    if count > MOST_UNIFORM_POINTS:
        raise LimitError(
            f"A uniform band takes up to {MOST_UNIFORM_POINTS:,} points, not {count:,}. {remedy}"
        )
    purpose = f"A uniform band at {count:,} points on {n_rows:,} rows"
    check_memory(8.0 * n_rows * count * (parts + 2), purpose, remedy)
    return np.empty((parts, count, n_rows))


class _Errors:
    """The covariance of sums l'y under one request, and what went wrong in finding it."""

    def __init__(self, covariances: Covariances) -> None:
        assert isinstance(covariances.rows, SmoothRows)
        self.rows = covariances.rows
        # A repair would make one point's error depend on the other points that were asked for.
        self.covariances = replace(covariances, request=replace(covariances.request, repair=False))
        self.n_replaced = self.n_swamped = 0

    def covariance(self, weights: Floats) -> tuple[Floats, Floats]:
        """The matrix, and each column's degrees of freedom."""
        covariances, precision, count = self.covariances, self.rows.errors, weights.shape[1]
        parts = precision.covariance_parts(weights)
        unit = np.sum(list(parts.values()), axis=0)
        scale = np.sqrt(unit.diagonal())
        classical = covariances.classical(np.eye(count))
        modelled = classical.variance * unit
        if covariances.request.kind == "nonrobust" or not count:
            # Satterthwaite (1946): a term with few levels has an imprecise variance.
            free = {e: df for e, df in self.rows.variance_df.items() if e in parts}
            spread = sum((parts[e].diagonal() / scale**2) ** 2 / df for e, df in free.items())
            return modelled, np.broadcast_to(
                1 / np.maximum(spread, 1 / covariances.df_resid), count
            )
        own = self.rows.scores
        columns = weights if own.weights is None else weights / own.weights[:, None]
        scores = Scores(columns, own.residuals, np.diag(1 / scale), own.weights, own.is_frequency)
        robust = covariances.robust(scores, classical)
        matrix = robust.inner * scale * scale[:, None]
        is_lost = matrix.diagonal() <= LEAST_SHARE * modelled.diagonal()
        self.n_replaced += int(is_lost.sum())
        if precision.random and len(covariances.request.groups) > 1:
            is_low = matrix.diagonal() < LEAST_RATIO**2 * modelled.diagonal()
            self.n_swamped += int((is_low & ~is_lost).sum())
        matrix = np.where(is_lost | is_lost[:, None], modelled, matrix)
        return matrix, np.minimum(robust.df or np.inf, self._cluster_df(weights * columns))

    def _cluster_df(self, variances: Floats) -> Floats:
        """A window may hold few of the clusters, which count by their shares of the variance."""
        df = np.full(variances.shape[1], np.inf)
        for groups in self._ways:
            parts = operations.group_sums(groups.codes, groups.count, variances, None)
            effective = 1 / np.square(parts / parts.sum(axis=0)).sum(axis=0)
            df = np.minimum(df, np.maximum(effective - 1, 1.0))
        return df

    @cached_property
    def _ways(self) -> list[Groups]:
        return self.covariances.linked()

    def notes(self) -> tuple[Note, ...]:
        notes, kind = [], self.covariances.request.kind
        if self.n_replaced:
            text = (
                f"The {kind} variance is not positive for {count_of(self.n_replaced, 'value')} of "
                "the curve or its gradient, so the nonrobust one stands there."
            )
            notes.append(Note(text))
        if self.n_swamped:
            text = (
                f"For {count_of(self.n_swamped, 'value')} of the curve or its gradient the "
                f"clustered error is below {LEAST_RATIO:.0%} of the nonrobust one. Beside "
                "crossed re() terms that is most likely noise. Prefer the nonrobust one."
            )
            notes.append(Note(text))
        if not self.rows.solver.converged:
            notes.append(Note("A solve did not converge, so the curve's errors are not reliable."))
        return tuple(notes)
