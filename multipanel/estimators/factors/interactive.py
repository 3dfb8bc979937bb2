"""Interactive fixed effects: least squares over slopes, loadings and factors (Bai, 2009)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.layout import Factor
from multipanel.data.sample import Sample
from multipanel.effects import Stopping, Term
from multipanel.errors import DataError, IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.factors.averages import Variables, find_averages
from multipanel.estimators.factors.projection import Loaded, Panel, Proxies, prepare_factors
from multipanel.estimators.factors.rank import absorbed_rank
from multipanel.estimators.factors.records import InteractiveDetails, Spread, with_influence
from multipanel.estimators.features import Feature
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, term_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import estimate_of, lagged_outcomes
from multipanel.estimators.slopes.factors import COUNTING, Series
from multipanel.estimators.slopes.records import ByUnit
from multipanel.formula import Effect
from multipanel.formula.spec import CommonFactors
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

HISTORY = 6
HALVINGS = 12
# Two sums of squares that differ by less than this share are equal but for rounding.
ROUNDING = 1e-12
FEW_PERIODS = 10


@dataclass(frozen=True, eq=False)
class InteractiveOptions(Options):
    tol: float = 1e-9
    maxiter: int = 300

    @property
    def stopping(self) -> Stopping:
        """That of the solves inside one step."""
        return Stopping(max(self.tol / 100, 1e-13))


@dataclass(frozen=True, eq=False)
class _Point:
    """The least squares at some orthonormal ``factors``, and the Gauss-Newton step from there."""

    base: Panel
    factors: Floats
    stopping: Stopping

    @property
    def term(self) -> CommonFactors:
        return self.base.sample.spec.common_factors[0]

    @property
    def periods(self) -> Factor:
        return self.base.sample.factor(self.term.factors)

    @cached_property
    def panel(self) -> Panel:
        count, rank = self.factors.shape
        columns = operations.take_rows(self.factors * np.sqrt(count), self.periods.codes)
        names, zeros = [f"factor {k + 1}" for k in range(rank)], np.zeros(rank)
        proxies = Proxies(columns, names, zeros, zeros, zeros + 1, str(self.term))
        return replace(self.base, proxies={self.base.unit: proxies})

    @cached_property
    def partialled(self) -> Partialled:
        return self.panel.project(self.stopping)

    @cached_property
    def residuals(self) -> Floats:
        return self.partialled.columns @ self.partialled.fit.residual_factors()

    @property
    def ssr(self) -> float:
        return float(self.residuals @ self.residuals)

    @cached_property
    def loadings(self) -> Floats:
        """On the orthonormal factors. What other effects could take over is left in them."""
        own, (count, rank) = self.panel.own, self.factors.shape
        transform = own.basis.transform[:, -rank:][:, :, own.is_used]
        coordinates = self.partialled.effect_estimates()[0]
        return np.asarray(np.sqrt(count) * np.einsum("ukj,uj->uk", transform, coordinates))

    @cached_property
    def terms(self) -> dict[Effect, Term]:
        """With slopes on the loadings for each period, which is how the factors move the fit."""
        slopes = operations.take_rows(self.loadings, self.panel.own.factor.codes)
        moving = Loaded("fixed", self.term.factors, False, label=f"the factors of {self.term}")
        return {**self.panel.terms, moving: term_of(self.periods, slopes, False)}

    @cached_property
    def linearised(self) -> Partialled:
        return self.panel.project(self.stopping, self.terms)

    def step(self) -> tuple[Floats, float]:
        """The change in the factors, and the fall in the sum of squares that it promises."""
        found = self.linearised
        moved = self.residuals - found.columns @ found.fit.residual_factors()
        step = _centred(self.base, found.effect_estimates()[-1])
        return step - self.factors @ (self.factors.T @ step), float(moved @ moved)

    def at(self, factors: Floats) -> _Point:
        """At the nearest orthonormal factors, so that they do not turn between steps."""
        left, _, right = np.linalg.svd(_centred(self.base, factors), full_matrices=False)
        return _Point(self.base, left @ right, self.stopping)


def _centred(panel: Panel, factors: Floats) -> Floats:
    """The units' intercepts hold the factors' means."""
    return factors - factors.mean(axis=0) if panel.own.has_intercept else factors


@register(
    "interactive",
    "Interactive fixed effects",
    needs={Feature.INTERACTIVE},
    accepts={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.OFFSET},
    priority=6,
    options=InteractiveOptions,
    prepare=prepare_factors,
)
def fit_interactive(sample: Sample, options: InteractiveOptions) -> Estimate:
    """The errors are those of the regression linearised in both loadings and factors."""
    term = _checked_term(sample)
    base = Panel.of(sample, {})
    rank, notes = term.rank, list[Note]()
    base = base.without_short(n_factors=rank if isinstance(rank, int) else 1)
    starts = _starts(base, options.stopping)
    if not isinstance(rank, int):
        rank, notes = _count(starts[0])
        if (screened := base.without_short(n_factors=rank)) is not base:
            base, starts = screened, _starts(screened, options.stopping)
    if rank >= (n_units := base.own.factor.n_levels) - 1:
        raise IdentificationError(
            f"{count_of(n_units, 'unit')} of {base.unit.name} are too few for "
            f"{count_of(rank, 'factor')}. Lower the rank."
        )
    origin = _Point(base, np.zeros((0, rank)), options.stopping)
    points = (origin.at(series.components(rank, COUNTING).values) for series in starts)
    point, iterations, converged = _descend(min(points, key=lambda p: p.ssr), options)
    if not converged:
        text = (
            f"The factors did not converge in {count_of(iterations, 'step')}, so these numbers "
            "are not reliable. Lower the rank, leave out the shortest units, or raise maxiter=."
        )
        notes.append(Note(text))
    estimate = _estimate(point, sample, iterations)
    return replace(
        estimate,
        converged=estimate.converged and converged,
        notes=(*base.notes, *estimate.notes, *notes, *_cautions(base)),
    )


def _checked_term(sample: Sample) -> CommonFactors:
    term, *more = dict.fromkeys(sample.spec.common_factors)
    if more or {*term.loadings.columns} & {*term.factors.columns}:
        raise UnsupportedError(
            "Method interactive takes one ife() term, whose factors all units share. For local "
            "factors use cce(), as in cce(i:j, t) + cce(i:j, i:t)."
        )
    units, periods = sample.factor(term.loadings), sample.factor(term.factors)
    cells = operations.intersect(units.codes, units.n_levels, periods.codes, periods.n_levels)[1]
    if cells < len(units.codes):
        raise DataError(
            f"{term} needs at most one row for each level of {term.loadings} and {term.factors}, "
            f"but {count_of(len(units.codes) - cells, 'row')} repeat one. Add the columns that "
            "tell them apart to a grouping, or remove the duplicates."
        )
    return term


def _starts(base: Panel, stopping: Stopping) -> list[Series]:
    """The outcome net of fe() and of the CCE slopes, if there are any, and of the within slopes."""
    sample, within = base.sample, base.project(stopping)
    fits = [within.fit]
    with suppress(IdentificationError):
        proxies = find_averages(sample, Variables.of(sample), False, 0).proxies
        fit = replace(base, proxies=proxies).without_short().project(stopping).fit
        fits = [fit] * bool(fit.kept and fit.kept == within.fit.kept) + fits
    periods = sample.factor(sample.spec.common_factors[0].factors)
    columns = [within.columns @ fit.residual_factors() for fit in fits]
    if base.problem.magnitudes.is_exact_fit(float(columns[-1] @ columns[-1])):
        raise IdentificationError(
            "The regressors and effects fit the outcome exactly, which leaves nothing for the "
            "factors. Remove ife()."
        )
    return [Series(column[:, None], base.own.basis, periods) for column in columns]


def _count(series: Series) -> tuple[int, list[Note]]:
    rank, notes = series.count()
    return rank, [Note(note.text.replace("leave out rank=", "remove ife()")) for note in notes]


def _descend(point: _Point, options: Options) -> tuple[_Point, int, bool]:
    """Gauss-Newton steps, which are slow beside weak factors and so are mixed (Anderson, 1965)."""
    reached: list[Floats] = []
    steps: list[Floats] = []
    for iteration in range(options.maxiter + 1):
        step, gain = point.step()
        if gain <= options.tol**2 * point.ssr or point.panel.problem.magnitudes.is_exact_fit(gain):
            return point, iteration, True
        reached = [*reached[-HISTORY:], (point.factors + step).ravel()]
        steps = [*steps[-HISTORY:], step.ravel()]
        targets = [point.factors + step / 2**k for k in range(HALVINGS)]
        if len(steps) > 1:
            weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
            mixed = reached[-1] - weights @ np.diff(reached, axis=0)
            targets.insert(0, mixed.reshape(step.shape))
        ceiling = point.ssr * (1 + ROUNDING)
        trials = enumerate(map(point.at, targets if iteration < options.maxiter else []))
        tried, better = next(((k, p) for k, p in trials if p.ssr <= ceiling), (0, None))
        if better is None:
            break
        if tried:
            reached, steps = reached[-1:], steps[-1:]
        point = better
        tick("estimating factors")
    return point, iteration, False


def _estimate(point: _Point, whole: Sample, iterations: int) -> Estimate:
    panel, found = point.panel, point.linearised
    if lost := [k for k in point.partialled.fit.kept if k not in found.fit.kept]:
        raise IdentificationError(
            f"The slope of {panel.sample.names[lost[0]]} is not identified, since the factors can "
            "take over its variation. Remove it, or lower the rank."
        )
    rank = absorbed_rank(panel, point.terms, found.absorber)
    estimate = estimate_of(panel.problem, found, point.terms, rank, panel.problem.starts_with_ones)
    assert estimate.rows is not None
    sums = panel.own.basis.units.sums(found.columns, estimate.rows.residuals)
    moves = sums[:, found.fit.kept] @ estimate.root @ estimate.root.T
    matrix, principal = moves.T @ moves, _principal(point)
    count, n_factors = point.factors.shape
    names = principal.panel.proxies[panel.unit].names
    details = InteractiveDetails(
        len(moves),
        Spread(panel.unit, panel.effective_units(rank.value), matrix, matrix),
        whole,
        _loadings(principal),
        n_factors,
        iterations,
        ByUnit(point.periods.levels, principal.factors * np.sqrt(count), names),
    )
    counted = ", by the ratio of eigenvalues" * (point.term.rank == "auto")
    return replace(
        with_influence(estimate, panel.sample, True),
        fitted_params=None,
        effects=None,
        dropped=dict(panel.dropped),
        converged=estimate.converged and point.partialled.solution.converged,
        details=details,
        facts=(("Units", panel.describe_units()), ("Factors", f"{n_factors}{counted}")),
    )


def _loadings(point: _Point) -> ByUnit | None:
    if len(point.base.terms) > 1:
        return None
    return point.panel.loadings(point.partialled.effect_estimates()[0])


def _principal(point: _Point) -> _Point:
    """The rotation in which the factors explain uncorrelated parts of what fe() leaves."""
    base, rank = point.base, point.factors.shape[1]
    left = base.project(point.stopping).columns @ point.partialled.fit.residual_factors()
    basis = point.panel.own.basis
    loadings = basis.coefficients(basis.coordinates(left[:, None]))[:, -rank:, 0]
    weighted = loadings * np.sqrt(point.panel.own.free_rows)[:, None]
    factors = point.factors @ np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1]
    signs = np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(rank)])
    return _Point(base, factors * signs, point.stopping)


def _cautions(panel: Panel) -> Iterator[Note]:
    if lagged := lagged_outcomes(panel.sample.spec):
        yield Note(
            f"{lagged[0]} is built from the outcome, so the estimates have a bias of the order of "
            "one over the number of periods (Moon and Weidner, 2017)."
        )
    if (length := int(np.median(panel.own.factor.counts))) < FEW_PERIODS:
        yield Note(
            f"With about {length} periods for each unit, the estimates are biased unless the "
            "errors are uncorrelated and of equal variance over time."
        )
