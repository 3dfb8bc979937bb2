"""The errors' parameters from quadratic moments (Kapoor, Kelejian and Prucha, 2007).

For projections Q and K among Q, M'QM and M'Q, the filtered errors u have u'Ku = Σ s tr(Z'KZ) on
average, over the variances s. That is eq. 9.37 of Le Gallo and Pirotte (2017) for any gaps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from multipanel.arrays import Floats
from multipanel.effects import Absorber
from multipanel.errors import IdentificationError
from multipanel.estimators.instruments.gmm_core import Weight
from multipanel.estimators.spatial import probes
from multipanel.estimators.spatial.gls import span_probes
from multipanel.estimators.spatial.probes import Probes, Trace
from multipanel.estimators.spatial.scores import Equations
from multipanel.kernels import operations

EDGE = 0.999


@dataclass(frozen=True, eq=False)
class Components:
    """λ, if there is one, and the variances of the error and then of the random terms."""

    lam: Floats
    variances: Floats
    is_at_edge: bool = False

    @property
    def ratios(self) -> Floats:
        return np.asarray(self.variances[1:].clip(min=0) / self.variances[0])


class Moments:
    """The first Q takes out all effects; the others take each random term's means."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.model = equations, equations.model
        self.operator = next(iter(equations.errors.operators), None)
        self.width = 1 if self.operator is None else 3
        every = equations.fixed + equations.random
        self._all = Absorber(every) if every else None
        self._fixed = Absorber(equations.fixed) if equations.fixed else None

    def _off(self, absorber: Absorber | None, columns: Floats) -> Floats:
        return (
            columns if absorber is None else absorber.absorb(columns, self.model.stopping).residuals
        )

    def _projections(self, columns: Floats) -> Iterator[Floats]:
        yield self._off(self._all, columns)
        free = (
            np.ascontiguousarray(self._off(self._fixed, columns))
            if self.equations.random
            else columns
        )
        for term in self.equations.random:
            sums = operations.group_sums(term.codes, term.n_levels, free, None)
            yield self._off(self._fixed, (sums / term.counts[:, None])[term.codes])

    def _pairs(self, columns: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each K, two arrays whose columns' products are the forms."""
        if self.operator is None:
            yield from ((columns, image) for image in self._projections(columns))
            return
        lagged = self.operator.apply(columns)
        for plain, image in zip(self._projections(columns), self._projections(lagged), strict=True):
            yield from ((columns, plain), (lagged, image), (lagged, plain))

    def _images(self, columns: Floats) -> Iterator[Floats]:
        """Each symmetrised K times the columns."""
        assert self.operator is not None
        lagged = self.operator.apply(columns)
        for plain, image in zip(self._projections(columns), self._projections(lagged), strict=True):
            yield plain
            yield self.operator.apply(image, True)
            yield (self.operator.apply(plain, True) + image) / 2

    @cached_property
    def _traces(self) -> list[list[Trace]]:
        """By component and moment."""
        own, limit = self.equations, probes.EXACT_CELLS_ONCE // 2
        levels = [
            probes.level_probes(t.codes, t.n_levels, 10 + k, limit)
            for k, t in enumerate(own.random)
        ]
        first = [Trace(self.model.n_rows)]
        if self.operator is not None:
            first += [Trace(self.operator.chain[0].sum_of_squares()), Trace()]
        if self._all is not None:
            span = span_probes(
                self._all.terms, self.model.geometry.ranks, self.model.stopping, limit
            )
            lost = [Trace(self._all.rank.value), *self._root_traces(span)[1:]]
            first = [whole - part for whole, part in zip(first, lost, strict=True)]
        for term, level in zip(own.random, levels, strict=True):
            root = self._off(self._fixed, level.columns / np.sqrt(term.counts[term.codes, None]))
            first += self._root_traces(Probes(root, level.is_exact))
        others = [[z.trace(b, a) for a, b in self._pairs(z.columns)] for z in levels]
        return [first, *others]

    def _root_traces(self, root: Probes) -> list[Trace]:
        """Those of the K, where Q is the probes' outer product."""
        if self.operator is None:
            return [root.trace(root.columns)]
        turned = self.operator.apply(root.columns, True)
        return [root.trace(root.columns), root.trace(turned, turned), root.trace(turned)]

    @cached_property
    def expectations(self) -> Floats:
        """By moment and component."""
        found = np.array([[trace.value for trace in own] for own in self._traces]).T
        plain = found[:: self.width]
        if found[0, 0] < 0.5 or np.linalg.cond(plain / np.abs(plain).max(axis=1)[:, None]) > 1e10:
            raise IdentificationError(
                "The moments cannot tell the variance components apart. Use method='ml', or fewer "
                "re() terms."
            )
        return found

    def observed(self, errors: Floats, lam: Floats) -> Floats:
        filtered = self.equations.error_filter(lam).apply(errors)
        return np.array([np.vdot(a, b) for a, b in self._pairs(filtered)])

    def unweighted(self) -> Floats:
        """The root of a weight under which only the first Q's moments are fitted.

        The random terms' variances then follow exactly from the plain moments of their own Q.
        """
        table, own = self.expectations, slice(self.width, None, self.width)
        root = np.eye(len(table))[: self.width]
        if self.equations.random:
            root[:, own] = -table[: self.width, 1:] @ np.linalg.inv(table[own, 1:])
        return np.vstack([root, np.eye(len(table))[own]]).T

    def weighted(self, first: Components) -> Floats:
        return Weight.inverse_of(self.covariance(first)).root

    def solve(self, errors: Floats, root: Floats) -> Components:
        """Minimise over λ. The variances are linear, and so are concentrated out."""
        design = root.T @ self.expectations
        lengths = np.linalg.norm(design, axis=0)
        inverse = np.linalg.pinv(design / lengths) / lengths[:, None]
        if self.operator is None:
            return Components(np.zeros(0), inverse @ root.T @ self.observed(errors, np.zeros(0)))
        radius = self.operator.radius
        known: dict[float, Floats] = {}
        if not self.model.is_average:
            known = {c: self.observed(errors, np.array([c / radius])) for c in (-1.0, 0.0, 1.0)}

        def moments(c: float) -> Floats:
            if self.model.is_average:
                return root.T @ self.observed(errors, np.array([c / radius]))
            low, middle, high = known.values()
            return root.T @ (middle + c * (high - low) / 2 + c**2 * ((high + low) / 2 - middle))

        def loss(c: float) -> float:
            found = moments(c)
            return float(np.square(found - design @ (inverse @ found)).sum())

        def slope(c: float) -> float:
            return loss(c + 1e-5) - loss(c - 1e-5)

        # The loss may also fall towards an edge, where B shrinks the errors: prefer inner minima.
        grid = np.append(np.linspace(-0.95, 0.95, 20), [-EDGE, -0.98, 0.98, EDGE])
        grid.sort()
        slopes = np.array([slope(c) for c in grid])
        turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        minima = [brentq(slope, grid[k], grid[k + 1], xtol=1e-12) for k in turns]
        best = min(minima or [-EDGE, EDGE], key=loss)
        return Components(np.array([best / radius]), inverse @ moments(best), not minima)

    def covariance(self, at: Components) -> Floats:
        """Of the moments under normal errors: 2tr(KₐΩK_bΩ)."""
        stage, size = self.equations.stage(at.lam, at.ratios), len(self.expectations)
        found = np.zeros((size, size))
        for own in probes.row_probes(self.model.geometry.ranks):
            left = [stage.covariance(image) for image in self._images(own.columns)]
            for b, right in enumerate(self._images(stage.covariance(own.columns))):
                found[:, b] += [np.vdot(image, right) for image in left]
        return np.asarray((found + found.T) * at.variances[0] ** 2)

    def lam_variance(self, errors: Floats, at: Components, root: Floats) -> tuple[float, float]:
        """Given the errors; and the part that simulated traces add."""
        assert self.operator is not None
        step = 1e-5 / self.operator.radius
        change = self.observed(errors, at.lam + step) - self.observed(errors, at.lam - step)
        jacobian = root.T @ np.column_stack([-change / (2 * step), self.expectations])
        lengths = np.linalg.norm(jacobian, axis=0)
        row = root @ np.linalg.pinv(jacobian / lengths)[0] / lengths[0]
        noise = at.variances**2 @ [[trace.variance for trace in own] for own in self._traces]
        return float(row @ self.covariance(at) @ row), float(row**2 @ noise)
