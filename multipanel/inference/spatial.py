"""The covariance of Conley (1999): scores correlate between places within a cutoff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.errors import LimitError
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

EARTH_RADIUS = 6371.0088
MOST_PAIRS = 5e9
BLOCK_PAIRS = 2_000_000
# On a regular grid, many places lie at the cutoff itself; rounding must not decide about them.
EDGE = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Distances are those of the plane, or great circles in kilometres."""

    cutoff: float
    kernel: str
    is_spherical: bool

    def points(self, coordinates: Floats) -> Floats:
        """On the globe, points in space, whose chords grow with their great circles."""
        if not self.is_spherical:
            return coordinates
        lat, lon = np.radians(coordinates).T
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.column_stack([EARTH_RADIUS * axis for axis in axes])

    @property
    def radius(self) -> float:
        if not self.is_spherical:
            return EDGE * self.cutoff
        half_angle = min(self.cutoff / (2 * EARTH_RADIUS), np.pi / 2)
        return float(EDGE * 2 * EARTH_RADIUS * np.sin(half_angle))

    def weights(self, chords: Floats) -> Floats:
        if self.kernel == "uniform":
            return np.ones(len(chords))
        if self.is_spherical:
            chords = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1.0))
        return np.maximum(1 - chords / self.cutoff, 0.0)


def conley(
    scores: Scores,
    places: Groups,
    coordinates: Floats,
    near: Neighbourhood,
    time: tuple[Ints, int] | None = None,
) -> tuple[Floats, float]:
    """The sandwich's filling, and the mean number of places within the cutoff of a place.

    Given each row's period and a number of lags, the kernel is multiplied by Bartlett's in time.
    """
    from scipy.spatial import KDTree

    points = near.points(coordinates)
    tree = KDTree(points)
    some = points[:: len(points) // 2000 + 1]
    neighbours = float(tree.query_ball_point(some, near.radius, return_length=True).mean())
    if neighbours * len(points) > MOST_PAIRS:
        raise LimitError(
            f"About {neighbours * len(points):.1e} pairs of places lie within the cutoff, and the "
            f"limit is {MOST_PAIRS:.0e}. Round the coordinates, or use a smaller cutoff."
        )
    if time is None:
        influence = scores.by_group(places)[:, None]
        total = _pair_sum(points, influence, tree, influence, near)
    else:
        total = _over_time(scores, places, tree, near, *time)
    return (total + total.T) / 2, neighbours


def _over_time(
    scores: Scores, places: Groups, tree: Any, near: Neighbourhood, periods: Ints, lags: int
) -> Floats:
    from scipy.spatial import KDTree

    moments, times = operations.number_values(periods.astype(np.int64) - periods.min())
    codes, cells = operations.number_values(moments.astype(np.int64) * places.count + places.codes)
    influence = scores.by_group(Groups("cells", codes, len(cells)))
    when, where = np.divmod(cells, places.count)

    def kernel(at: int) -> tuple[slice, Floats]:
        span = slice(*times.searchsorted([times[at] - lags, times[at] + lags + 1]))
        return span, 1 - np.abs(times[span] - times[at]) / (lags + 1)

    if places.count * len(times) <= 8 * len(cells):
        table = np.zeros((places.count, len(times), influence.shape[1]))
        table[where, when] = influence
        smoothed = [weights @ table[:, span] for span, weights in map(kernel, range(len(times)))]
        return _pair_sum(tree.data, table, tree, np.stack(smoothed, axis=1), near)
    # Most places are seen in few periods, so each period gets a search of its own.
    starts, total = (
        when.searchsorted(np.arange(len(times) + 1)),
        np.zeros((influence.shape[1],) * 2),
    )
    for at in range(len(times)):
        span, weights = kernel(at)
        own, others = slice(*starts[at : at + 2]), slice(starts[span.start], starts[span.stop])
        smooth = influence[others] * weights[when[others] - span.start, None]
        nearby = KDTree(tree.data[where[others]])
        total += _pair_sum(
            tree.data[where[own]], influence[own, None], nearby, smooth[:, None], near
        )
    return total


def _pair_sum(
    points: Floats, left: Floats, tree: Any, right: Floats, near: Neighbourhood
) -> Floats:
    """The kernel times left'right, over periods and all pairs of a point and one of the tree's."""
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    # In a tree's own order, a stretch of points is a compact region, which is searched quickly.
    order = KDTree(points).indices
    stride = len(order) // 2000 + 1
    counts = tree.query_ball_point(points[order[::stride]], near.radius, return_length=True)
    blocks = np.cumsum(counts.repeat(stride)[: len(order)]) // BLOCK_PAIRS
    width, flat = left.shape[2], right.reshape(len(right), -1)
    total = np.zeros((width, width))
    for block in np.split(order, np.flatnonzero(np.diff(blocks)) + 1):
        pairs = KDTree(points[block]).sparse_distance_matrix(
            tree, near.radius, output_type="ndarray"
        )
        kernel = coo_array(
            (near.weights(pairs["v"]), (pairs["i"], pairs["j"])), (len(block), tree.n)
        )
        shape = len(block) * left.shape[1], width
        total += left[block].reshape(shape).T @ (kernel @ flat).reshape(shape)
        tick("pairing places")
    return total
