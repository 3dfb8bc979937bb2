"""The centred scores of a spatial model, with the slopes and the error's variance profiled out.

Each is a quadratic form less its expectation given the fixed effects. Without those, or without
``adjust``, they are the scores of the likelihood (Le Gallo and Pirotte, 2017, eq. 9.31).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects import Absorber, Solution, Term
from multipanel.estimators.spatial.filters import ErrorFilter, Filter
from multipanel.estimators.spatial.gls import Gls, span_probes
from multipanel.estimators.spatial.model import SpatialModel
from multipanel.estimators.spatial.nesting import Nesting
from multipanel.estimators.spatial.probes import Probes, Trace, level_probes, random_signs
from multipanel.kernels import operations


class Equations:
    """A point holds the lags' rho, the errors' λ, and for each random term log(1 + mθ).

    θ is that term's variance over the error's, and m its mean number of rows for a level.
    """

    def __init__(self, model: SpatialModel, adjust: bool) -> None:
        self.model, self.is_centred = model, adjust and bool(model.fixed)
        self.df = model.n_rows - model.rank * self.is_centred
        self.lags = Filter([lag.operator for lag in model.lags], model.geometry)
        self.errors = Filter([error.operator for error in model.errors], model.geometry)
        self.fixed, self.random = list(model.fixed.values()), list(model.random.values())
        self.sizes = np.array([model.n_rows / term.n_levels for term in self.random])
        self.n_spatial = len(model.lags) + len(model.errors)
        self.nesting = Nesting.of(self.random)
        self._stage: tuple[bytes, Stage] | None = None

    def split(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The rho, λ and θ."""
        rho, lam, logs = np.split(point, [len(self.model.lags), self.n_spatial])
        return rho, lam, np.expm1(logs) / self.sizes

    def contains(self, point: Floats) -> bool:
        rho, lam, _ = self.split(point)
        return self.lags.contains(rho) and self.errors.contains(self.error_filter(lam).values)

    def error_filter(self, lam: Floats) -> ErrorFilter:
        return ErrorFilter(self.errors, lam, self.model.is_average)

    def stage(self, lam: Floats, ratios: Floats) -> Stage:
        key = lam.tobytes() + ratios.tobytes()
        if self._stage is None or self._stage[0] != key:
            self._stage = key, Stage(self, self.error_filter(lam), ratios)
        return self._stage[1]

    def at(self, point: Floats) -> Profile:
        rho, lam, ratios = self.split(point)
        return Profile(self.stage(lam, ratios), rho)

    @cached_property
    def is_invariant(self) -> bool:
        """Whether all weights keep the span of the fixed effects, so that BD spans what D does."""
        if not self.fixed:
            return True
        absorber, ranks = Absorber(self.fixed), self.model.geometry.ranks
        signs = random_signs(ranks, len(ranks), 4)[:, :4].copy()
        inside = signs - absorber.absorb(signs, self.model.stopping).residuals
        images = (op.apply(inside) for op in self.lags.operators + self.errors.operators)
        return all(
            np.square(absorber.absorb(image, self.model.stopping).residuals).sum()
            <= 1e-16 * np.square(image).sum()
            for image in images
        )

    @cached_property
    def span(self) -> Probes:
        return span_probes(self.fixed, self.model.geometry.ranks, self.model.stopping)

    @cached_property
    def levels(self) -> list[Probes]:
        return [level_probes(t.codes, t.n_levels, 10 + k) for k, t in enumerate(self.random)]

    @cached_property
    def _shares(self) -> dict[Filter, tuple[float, int, Floats] | None]:
        return {own: self._closed_form(own) for own in (self.lags, self.errors) if own.operators}

    def _closed_form(self, system: Filter) -> tuple[float, int, Floats] | None:
        """The share of the slices that effects by position use up, the other effects' rank, and
        the weights' row sums (Lee and Yu, 2010)."""
        grid = system.grid
        by_position = [term for term in self.fixed if _crosses_positions(term, grid)]
        others = [term for term in self.fixed if term not in by_position]
        if any(t.slopes is not None or np.ptp(t.codes[grid], axis=1).any() for t in others):
            return None
        rank = Absorber(by_position).rank.value if by_position else 0
        sums = [operator.apply(np.ones((grid.size, 1))) for operator in system.operators]
        if rank < self.model.rank and any(np.ptp(own) > 1e-12 * abs(own).max() for own in sums):
            return None
        return rank / grid.size, self.model.rank - rank, np.array([own[0, 0] for own in sums])

    def centred_traces(self, system: Filter, values: Floats) -> list[Trace]:
        """tr(QWₖS⁻¹), where S is the system and Q takes the fixed effects out."""
        if not len(values):
            return []
        if (closed := self._shares[system]) is not None:
            share, rank, sums = closed
            return [
                Trace(
                    (1 - share) * own.value - rank * total / (1 - values @ sums),
                    (1 - share) ** 2 * own.variance,
                )
                for own, total in zip(system.traces(values), sums, strict=True)
            ]
        if not (system.is_factored or self.span.is_exact):
            return self._simulated_traces(system, values)
        solved = system.solve_probes(values, self.span)
        pairs = zip(system.traces(values), system.operators, strict=True)
        return [own - self.span.trace(operator.apply(solved)) for own, operator in pairs]

    @cached_property
    def _off_span(self) -> Probes:
        ranks = self.model.geometry.ranks
        signs = random_signs(ranks, len(ranks), 6)
        return Probes(Absorber(self.fixed).absorb(signs, self.model.stopping).residuals, False)

    def _simulated_traces(self, system: Filter, values: Floats) -> list[Trace]:
        """With one solve. A single W has no trace, so tr(QW) comes from the effects' span alone."""
        probes = self._off_span
        solved = system.solve_probes(values, probes)
        return [
            probes.trace(op.apply(solved - probes.columns))
            - self.span.trace(op.apply(self.span.columns))
            if len(op.chain) == 1
            else probes.trace(op.apply(solved))
            for op in system.operators
        ]


def _crosses_positions(term: Term, grid: Ints) -> bool:
    """Whether its levels are all pairs of a position and a set of whole slices."""
    codes = term.codes[grid]
    _, first, sets = np.unique(codes[:, 0], return_index=True, return_inverse=True)
    has_all = term.slopes is None and term.n_levels == len(first) * grid.shape[1]
    return has_all and np.array_equal(codes, codes[first[sets]])


class Stage:
    """What depends on the errors' parameters alone, and so serves every rho."""

    def __init__(self, equations: Equations, error: ErrorFilter, ratios: Floats) -> None:
        self.equations, self.error, self.ratios = equations, error, ratios
        model, n_fixed = equations.model, len(equations.fixed)
        self.is_outside = model.is_outside and bool(model.errors) and bool(model.random)
        self.filters_fixed = self.is_outside or (bool(model.errors) and not equations.is_invariant)
        self.outer = range(n_fixed * self.filters_fixed + len(ratios) * self.is_outside)
        """The terms that are multiplied by B."""
        self.gls = self._gls(math.inf)
        self.traced = self.gls if equations.is_centred or not n_fixed else self._gls(0.0)
        """The solver whose P stands in the expectations."""

    def _gls(self, fixed_ratio: float) -> Gls:
        own = self.equations
        ratios = [*[fixed_ratio] * len(own.fixed), *self.ratios]
        return Gls(own.fixed + own.random, ratios, len(self.outer), self.error, own.model.stopping)

    @cached_property
    def solution(self) -> Solution:
        return self.gls.fit(self.error.apply(self.equations.model.values))

    @cached_property
    def triangle(self) -> Floats:
        return self.gls.triangle(self.solution)

    def combined(self, factors: Floats) -> Solution:
        """The fit of one combination of the columns."""
        whole, column = self.solution, factors[:, None]
        parts = tuple(part @ column for part in whole.coefficients)
        return Solution(whole.residuals @ column, parts, whole.iterations, whole.converged)

    def fixed_part(self, solution: Solution) -> Floats:
        """Da, in the outcome's own terms."""
        part = self.gls.part(solution, range(len(self.equations.fixed)))
        return part if self.filters_fixed or not self.equations.fixed else self.error.undo(part)

    def design(self, columns: Floats, transpose: bool = False) -> Floats:
        """What the filter makes of the random terms' columns."""
        return self.error.apply(columns, transpose) if self.is_outside else columns

    def level_products(self, k: int, columns: Floats) -> Floats:
        """ZZ' times the columns, for one random term as it stands in the filtered model."""
        term = self.equations.random[k]
        sums = operations.group_sums(
            term.codes, term.n_levels, np.ascontiguousarray(self.design(columns, True)), None
        )
        return self.design(sums[term.codes])

    def covariance(self, columns: Floats, inside_only: bool = False) -> Floats:
        """Ω times the columns, over the error's variance."""
        if inside_only and self.is_outside:
            return columns
        parts = (r * self.level_products(k, columns) for k, r in enumerate(self.ratios) if r)
        return sum(parts, columns)

    def lag_traces(self, rho: Floats) -> list[Trace]:
        own = self.equations
        if not own.is_centred or not len(rho):
            return own.lags.traces(rho)
        if (self.error.is_identity and not self.ratios.any()) or own.is_invariant:
            return own.centred_traces(own.lags, rho)
        solved, fixed = own.lags.solve_probes(rho, own.span), range(len(own.fixed))
        images = (self.error.apply(operator.apply(solved)) for operator in own.lags.operators)
        lost = (own.span.trace(self.gls.part(self.gls.fit(image), fixed)) for image in images)
        return [whole - part for whole, part in zip(own.lags.traces(rho), lost, strict=True)]

    @cached_property
    def error_traces(self) -> list[Trace]:
        own, values, n_fixed = self.equations, self.error.values, len(self.equations.fixed)
        has_closed_form = own.is_centred and own.is_invariant
        found = (
            own.centred_traces(own.errors, values) if has_closed_form else own.errors.traces(values)
        )
        spans = (
            [(own.span, range(n_fixed))] if found and own.is_centred and not has_closed_form else []
        )
        for k, term in enumerate(own.random if self.is_outside else []):
            scaled = own.levels[k].columns / np.sqrt(term.counts[term.codes, None])
            spans.append(
                (Probes(scaled, own.levels[k].is_exact), range(n_fixed + k, n_fixed + k + 1))
            )
        for span, chosen in spans:
            fits = (self.traced.fit(self.error.slope(k, span.columns)) for k in range(len(values)))
            lost = (span.trace(self.traced.part(fit, chosen)) for fit in fits)
            found = [whole - part for whole, part in zip(found, lost, strict=True)]
        return found

    @cached_property
    def variance_traces(self) -> list[Trace]:
        """tr(Z'PZ)."""
        nesting = self.equations.nesting
        if nesting is not None and not (self.equations.is_centred or self.is_outside):
            return list(map(Trace, nesting.traces(self.ratios)))
        designs = ((own, self.design(own.columns)) for own in self.equations.levels)
        return [own.trace(self.traced.fit(z).residuals, z) for own, z in designs]

    def log_determinant(self) -> float:
        """Of B, less half that of Ω."""
        if (nesting := self.equations.nesting) is None or self.is_outside:
            return self.error.log_determinant() - self._gls(0.0).log_determinant() / 2
        return self.error.log_determinant() - float(nesting.log_determinant(self.ratios).real) / 2


class Profile:
    """The slopes and the error's variance at one point, and the scores there."""

    def __init__(self, stage: Stage, rho: Floats) -> None:
        self.stage, self.rho = stage, rho
        count, triangle = stage.equations.model.n_regressors, stage.triangle
        later = np.append(-rho, 1.0)
        self.root = np.linalg.inv(triangle[:count, :count])
        """Times its transpose, (X'PX)⁻¹."""
        self.slopes = self.root @ (triangle[:count, count:] @ later)
        self.factors = np.append(-self.slopes, later)
        left = triangle[count:, count:] @ later
        self.ssr = float(left @ left)
        self.variance = self.ssr / stage.equations.df
        self._lag_products = left @ triangle[count:, count:-1]

    @cached_property
    def scores(self) -> tuple[Floats, Floats]:
        """By the coordinates of a point; and the variance that random probes add to each."""
        stage, own = self.stage, self.stage.equations
        forms, traces = list(self._lag_products), stage.lag_traces(self.rho)
        if own.model.errors or own.random:
            fit = stage.combined(self.factors)
            residuals = fit.residuals
            errors = own.model.values @ self.factors[:, None] - stage.gls.part(fit, stage.outer)
            images = [stage.error.slope(k, errors) for k in range(len(own.model.errors))]
            images += [stage.level_products(k, residuals) for k in range(len(own.random))]
            forms += [np.vdot(image, residuals) for image in images]
            traces = traces + stage.error_traces + stage.variance_traces
        scale = np.append(np.ones(own.n_spatial), (stage.ratios + 1 / own.sizes) / 2)
        gaps = np.array(forms) / self.variance - [trace.value for trace in traces]
        return scale * gaps, scale**2 * [trace.variance for trace in traces]

    def log_likelihood(self) -> float:
        """The normal one, with the fixed effects as parameters."""
        own = self.stage.equations
        n_rows = own.model.n_rows
        fit = -n_rows / 2 * (1 + math.log(2 * math.pi * self.ssr / n_rows))
        return fit + own.lags.log_determinant(self.rho) + self.stage.log_determinant()
