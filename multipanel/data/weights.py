"""Spatial weights: who is whose neighbour, by label."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.arrays import Floats, probe_generator
from multipanel.data.weight_tables import as_index, read_table
from multipanel.errors import DataError, OptionError, check_choice, did_you_mean
from multipanel.formula import parse_groupings
from multipanel.kernels.runtime import check_memory

EARTH_RADIUS = 6371.0088
DENSE_EIGENVALUES = 500
NORMALISED = {
    "row": "rows sum to 1",
    "spectral": "largest eigenvalue 1",
    "minmax": "scaled by the smaller of the largest row and column sums",
    None: "not normalised",
}
Named = tuple[tuple[str | None, "Weights"], ...]


class Weights:
    """A matrix W of spatial weights, whose labels are those of the columns ``on``.

    ``w`` is a square labelled frame, an edge list (from, to, weight), a libpysal ``W`` or
    ``Graph``, or a matrix with ``ids``. A dict of those, or an edge list with a further column,
    gives weights that vary ``by`` period. Two rows of the data are linked if their labels are
    neighbours and their other index columns agree. ``on`` defaults to the unit of the index.
    ``normalize`` is ``"row"`` (over the rows present), ``"spectral"``, ``"minmax"`` or None.

    >>> import multipanel as mp
    >>> mp.Weights([[0, 1], [1, 0]], on="state", ids=["AL", "GA"])
    <Weights: on state, 2 labels, 2 links, rows sum to 1>
    """

    def __init__(
        self,
        w: Any,
        on: str | None = None,
        *,
        normalize: str | None = "row",
        ids: Any = None,
        by: str | None = None,
    ) -> None:
        check_choice("normalize", normalize, NORMALISED)
        table = read_table(w, ids, by)
        self._labels, self._matrix, self._period = table.labels, table.matrix, table.period
        self._normalize, self._on = normalize, None if on is None else _columns(on)
        if normalize == "row" and self._matrix.data.min() < 0:
            raise DataError(
                "Rows with negative weights cannot be scaled to sum to 1. Pass normalize=None or "
                "'spectral'."
            )
        if normalize == "spectral":
            if not (radius := _spectral_radius(self._matrix)) > 1e-8 * abs(self._matrix).max():
                raise DataError("All eigenvalues of these weights are 0. Use normalize='minmax'.")
            self._matrix = self._matrix / radius
        elif normalize == "minmax":
            self._matrix = self._matrix / _largest_sum(self._matrix)

    @classmethod
    def nearest(
        cls,
        coordinates: Any,
        k: int,
        on: str | None = None,
        *,
        metric: str = "euclidean",
        power: float = 0.0,
        normalize: str | None = "row",
        ids: Any = None,
    ) -> Weights:
        """Each place's ``k`` nearest others, with weights of distance to the ``-power``.

        ``coordinates`` is a frame indexed by label. With ``metric="haversine"`` its columns are
        the latitude and the longitude, and distances are in kilometres. Places tied with the
        k-th are all neighbours, so the order of the rows never matters.

        >>> import multipanel as mp, pandas as pd
        >>> mp.Weights.nearest(pd.DataFrame({"x": [0, 1, 3]}, list("abc")), 1, on="i")
        <Weights: on i, 3 labels, 3 links, rows sum to 1>
        """
        places = _Places(coordinates, ids, metric)
        if not isinstance(k, numbers.Integral) or not 0 < k < len(places.labels):
            raise OptionError(f"k={k!r} must be a whole number from 1 to {len(places.labels) - 1}.")
        reach = places.tree.query(places.points, [k + 1])[0][:, 0]
        return cls(places.within(reach, power), on, normalize=normalize, ids=places.labels)

    @classmethod
    def distance_band(
        cls,
        coordinates: Any,
        cutoff: float,
        on: str | None = None,
        *,
        metric: str = "euclidean",
        power: float = 0.0,
        normalize: str | None = "row",
        ids: Any = None,
    ) -> Weights:
        """All other places within ``cutoff``. The options are those of ``nearest``."""
        places = _Places(coordinates, ids, metric)
        matrix = places.within(places.chord(cutoff), power)
        return cls(matrix, on, normalize=normalize, ids=places.labels)

    @classmethod
    def space_time(
        cls,
        coordinates: Any,
        times: Any,
        cutoff: float,
        max_lag: float,
        on: str | None = None,
        *,
        metric: str = "euclidean",
        power: float = 0.0,
        time_power: float = 0.0,
        normalize: str | None = "row",
        ids: Any = None,
    ) -> Weights:
        """Earlier events within ``cutoff`` and ``max_lag``: distance^-power x lag^-time_power.

        ``times`` has one number for each row of ``coordinates``; a Series is matched by label.
        """
        places = _Places(coordinates, ids, metric)
        if isinstance(times, pd.Series) and isinstance(coordinates, pd.DataFrame):
            times = (
                times if times.index.equals(coordinates.index) else times.reindex(coordinates.index)
            )
        when = np.asarray(times)
        if (
            when.shape != (len(places.labels),)
            or when.dtype.kind not in "fiu"
            or np.isnan(when).any()
        ):
            raise DataError("times takes one number for each place, such as the day of the sale.")
        matrix = places.within(
            places.chord(cutoff), power, (when.astype(float), max_lag, time_power)
        )
        return cls(matrix, on, normalize=normalize, ids=places.labels)

    def eigenvectors(self, count: int) -> pd.DataFrame:
        """The leading eigenvectors of the doubly centred (W + W')/2, by label.

        They are the map patterns with the most spatial correlation, each with a mean square of 1.
        """
        from scipy.sparse.linalg import LinearOperator, eigsh

        matrix, size = self._matrix, self._matrix.shape[0]
        if not isinstance(count, numbers.Integral) or not 0 < count < size:
            raise OptionError(f"count={count!r} must be a whole number from 1 to {size - 1}.")
        if self._normalize == "row":
            sums = matrix.sum(axis=1)
            matrix = sparse.diags_array(1 / np.where(sums > 0, sums, 1.0)) @ matrix
        matrix, shift = (matrix + matrix.T) / 2, 2 * _largest_sum(matrix + matrix.T)

        def centred(values: Floats) -> Floats:
            lagged = matrix @ (values - values.mean(axis=0))
            # The constant goes to the far end of the spectrum.
            return np.asarray(lagged - lagged.mean(axis=0) - shift * values.mean(axis=0))

        if size <= max(DENSE_EIGENVALUES, 3 * count):
            vectors = np.linalg.eigh(centred(np.eye(size)))[1]
        else:
            operator = LinearOperator((size, size), centred, dtype=float)
            vectors = eigsh(operator, count, which="LA", v0=probe_generator().random(size))[1]
        vectors = vectors[:, ::-1][:, :count]
        signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
        names = [f"e{number + 1}" for number in range(count)]
        return pd.DataFrame(vectors * signs * math.sqrt(size), self._labels, names)

    @cached_property
    def _radius(self) -> float:
        """No eigenvalue is larger, on any rows."""
        if self._normalize == "row":
            return 1.0
        return _spectral_radius(abs(self._matrix)) or _largest_sum(self._matrix)

    def _equals(self, other: Weights) -> bool:
        one, two = self._matrix, other._matrix
        is_alike = (self._on, self._normalize, one.shape) == (
            other._on,
            other._normalize,
            two.shape,
        )
        return is_alike and not (one != two).nnz

    def _describe(self) -> str:
        parts = [f"on {':'.join(self._on)}"] if self._on else []
        parts += [f"by {self._period}"] if self._period else []
        sizes = f"{self._matrix.shape[0]:,} labels, {self._matrix.nnz:,} links"
        return ", ".join([*parts, sizes, NORMALISED[self._normalize]])

    def __repr__(self) -> str:
        return f"<Weights: {self._describe()}>"


def read_spatial(given: Any) -> Named:
    """The ``spatial=`` option."""
    if given is None or isinstance(given, Weights):
        return () if given is None else ((None, given),)
    if (
        isinstance(given, Mapping)
        and given
        and all(isinstance(name, str) and isinstance(w, Weights) for name, w in given.items())
    ):
        return tuple(given.items())
    raise OptionError("spatial= takes mp.Weights(w, on='i'), or a dict of such weights by name.")


def find_weights(named: Named, name: str | None) -> Weights:
    names = [own for own, _ in named if own is not None]
    if not named:
        raise OptionError("Spatial terms need weights. Pass spatial=mp.Weights(w, on='i').")
    if name is None and len(named) == 1:
        return named[0][1]
    if name is None:
        raise OptionError(
            f"spatial= has several weights, so say which: slag(x, {names[0]}) or serr({names[0]})."
        )
    if name not in names:
        raise OptionError(
            f"spatial= has no weights called {name!r}.{did_you_mean(name, names)} Pass "
            f"spatial={{{name!r}: mp.Weights(...)}}."
        )
    return dict(named)[name]


def _columns(on: Any) -> tuple[str, ...]:
    groupings = parse_groupings(on) if isinstance(on, str) else ()
    if len(groupings) != 1 or groupings[0].factors != groupings[0].columns:
        raise OptionError(f"on={on!r} must name the labels' columns, as in 'i' or 'i:j'.")
    return groupings[0].columns


def _largest_sum(matrix: Any) -> float:
    return float(min(abs(matrix).sum(axis=axis).max() for axis in (0, 1)))


def _spectral_radius(matrix: Any) -> float:
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import ArpackError, eigs

    size = matrix.shape[0]
    if connected_components(matrix, connection="strong")[0] == size:
        return 0.0  # no cycle, as when only earlier events count
    if size <= DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    try:
        start = 1 + probe_generator().random(size)
        return float(abs(eigs(matrix, 1, v0=start, tol=1e-12, return_eigenvectors=False)[0]))
    except ArpackError:
        raise DataError(
            "The largest eigenvalue of the weights was not found. Use normalize='row'."
        ) from None


class _Places:
    """Points in a search tree. Those of the globe lie on a sphere, and distances are chords."""

    def __init__(self, coordinates: Any, ids: Any, metric: str) -> None:
        from scipy.spatial import KDTree

        check_choice("metric", metric, ("euclidean", "haversine"))
        if ids is None and not isinstance(coordinates, pd.DataFrame):
            raise OptionError("The coordinates need labels: a frame indexed by them, or ids=.")
        self.labels = as_index(coordinates.index if ids is None else ids)
        try:
            points = np.asarray(coordinates, float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.ndim != 2 or len(points) != len(self.labels) or not np.isfinite(points).all():
            raise DataError("The coordinates must be finite numbers, with one row for each label.")
        self.is_globe = metric == "haversine"
        if self.is_globe:
            first = str(getattr(coordinates, "columns", [""])[0]).lower()
            if (
                points.shape[1] != 2
                or abs(points[:, 0]).max() > 90
                or first.startswith(("lon", "lng"))
            ):
                raise DataError("metric='haversine' takes the latitude, then the longitude.")
            lat, lon = np.radians(points).T
            points = EARTH_RADIUS * np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
        self.points, self.tree = points, KDTree(points)

    def chord(self, cutoff: float) -> float:
        if not isinstance(cutoff, numbers.Real) or not cutoff > 0:
            raise OptionError(f"cutoff={cutoff!r} must be a distance above 0.")
        if not self.is_globe:
            return cutoff
        return 2 * EARTH_RADIUS * math.sin(min(cutoff / EARTH_RADIUS, math.pi) / 2)

    def within(
        self,
        reach: Floats | float,
        power: float,
        earlier: tuple[Floats, float, float] | None = None,
    ) -> Any:
        """``earlier`` holds the times, the longest lag and its power."""
        if not isinstance(power, numbers.Real) or not 0 <= power < math.inf:
            raise OptionError(f"power={power!r} must be 0 or more: weights are distance^-power.")
        reach = reach * (1 + 1e-12)
        counts = self.tree.query_ball_point(self.points, reach, return_length=True)
        check_memory(100.0 * counts.sum(), f"{counts.sum():,} links", "Use fewer neighbours.")
        rows = np.arange(len(counts)).repeat(counts)
        columns = np.concatenate(self.tree.query_ball_point(self.points, reach))
        keep = rows != columns
        if earlier is not None:
            lags = earlier[0][rows] - earlier[0][columns]
            keep = (lags > 0) & (lags <= earlier[1])
        rows, columns = rows[keep], columns[keep]
        distances = np.linalg.norm(self.points[rows] - self.points[columns], axis=1)
        if self.is_globe:
            distances = 2 * EARTH_RADIUS * np.arcsin((distances / (2 * EARTH_RADIUS)).clip(max=1))
        if power and not distances.all():
            pair = self.labels[[rows[distances.argmin()], columns[distances.argmin()]]].tolist()
            raise DataError(f"{pair[0]!r} and {pair[1]!r} lie at one point, so use power=0.")
        values = distances**-power * (1.0 if earlier is None else lags[keep] ** -earlier[2])
        return sparse.coo_array((values, (rows, columns)), (len(counts),) * 2)
