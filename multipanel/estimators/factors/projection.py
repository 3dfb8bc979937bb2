"""The columns less their joint fit by loadings on some stand-ins for factors and by fe() terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.build import Needs
from multipanel.data.layout import Factor
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.effects import Solution, Stopping, Term
from multipanel.errors import IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.factors.balanced import CrossSections
from multipanel.estimators.least_squares import least_squares
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.problem import Partialled, Problem, partial_out, term_of, terms_of
from multipanel.estimators.slopes.batches import UnitBasis, Units
from multipanel.estimators.slopes.records import ByUnit
from multipanel.estimators.slopes.screening import SHORT
from multipanel.formula import Effect, Grouping, ModelSpec


def prepare_factors(spec: ModelSpec, index: PanelIndex) -> Needs:
    for term in spec.common_factors:
        if term.loadings.refines(term.factors) or term.factors.refines(term.loadings):
            raise UnsupportedError(
                f"In {term}, one grouping lies inside the other, so loadings and factors cannot "
                f"be told apart. Name the units and then the periods, as in {term.kind}(i:j, t)."
            )
    groupings = (g for term in spec.common_factors for g in (term.loadings, term.factors))
    return Needs(tuple(dict.fromkeys([*groupings, unit_of(spec)])))


def unit_of(spec: ModelSpec) -> Grouping:
    """The coarsest grouping within which no loading varies."""
    groupings = sorted((term.loadings for term in spec.common_factors), key=lambda g: g.sort_key)
    finest = [own for own in groupings if all(map(own.refines, groupings))]
    joined = tuple(dict.fromkeys(factor for own in groupings for factor in own.factors))
    return finest[0] if finest else Grouping(joined)


def row_of_level(factor: Factor | Term) -> Ints:
    rows = np.empty(len(factor.counts), np.int64)
    rows[factor.codes] = np.arange(len(factor.codes))
    return rows


@dataclass(frozen=True, eq=False)
class Proxies:
    """Columns on which the ``terms`` load. As data, they are ``origins + scales * columns``."""

    columns: Floats
    names: list[str]
    precision: Floats
    origins: Floats
    scales: Floats
    terms: str

    def joined(self, other: Proxies) -> Proxies:
        return Proxies(
            np.hstack([self.columns, other.columns]),
            self.names + other.names,
            np.append(self.precision, other.precision),
            np.append(self.origins, other.origins),
            np.append(self.scales, other.scales),
            f"{self.terms} + {other.terms}",
        )


@dataclass(frozen=True, slots=True)
class Loaded(Effect):
    """An effect with loadings, which messages call by the terms that the caller wrote."""

    label: str = ""

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True, eq=False)
class Block:
    """A grouping's own ``columns``: its intercept, any fe() slopes not averaged, and proxies."""

    factor: Factor
    columns: Floats
    names: list[str]
    precision: Floats
    has_intercept: bool

    @cached_property
    def basis(self) -> UnitBasis:
        return Units(term_of(self.factor)).basis(self.columns, self.precision)

    @cached_property
    def is_used(self) -> Mask:
        """The columns that add something in some level."""
        used = np.asarray(self.basis.is_new.any(axis=0))
        used[0] |= not used.any()
        return used

    @cached_property
    def term(self) -> Term:
        loadings = self.basis.loadings
        slopes = loadings if self.is_used.all() else loadings.compress(self.is_used, axis=1)
        return term_of(self.factor, slopes, self.has_intercept)

    @property
    def free_rows(self) -> Ints:
        return self.factor.counts - self.basis.rank()


@dataclass(frozen=True, eq=False)
class Panel:
    """A sample with its proxies. ``rows`` are its places in the sample that it was cut from."""

    sample: Sample
    unit: Grouping
    proxies: Mapping[Grouping, Proxies]
    rows: Ints
    dropped: Counter[str] = field(default_factory=Counter)
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, sample: Sample, proxies: Mapping[Grouping, Proxies]) -> Panel:
        unit = unit_of(sample.spec)
        return cls(sample, unit, proxies, np.arange(len(sample.factor(unit).codes)))

    def restricted(self, keep: Mask) -> Panel:
        proxies = {g: replace(p, columns=p.columns[keep]) for g, p in self.proxies.items()}
        sample = self.sample.restricted(keep)
        return replace(self, sample=sample, proxies=proxies, rows=self.rows[keep])

    def without(self, is_lost: Mask, reason: str, note: Note) -> Panel:
        dropped = self.dropped + Counter({reason: int(np.count_nonzero(is_lost))})
        return replace(self.restricted(~is_lost), dropped=dropped, notes=(*self.notes, note))

    def block(self, grouping: Grouping) -> Block:
        sample, factor = self.sample, self.sample.factor(grouping)
        parts, names, has_intercept = [np.zeros((len(factor.codes), 0))], [], False
        averaged = {place for places in find_averaged(sample.recipe).values() for place in places}
        for at, recipe in enumerate(sample.recipe.effects):
            if recipe.effect.grouping == grouping:
                own = [k for k in range(len(recipe.design.names)) if (at, k) not in averaged]
                slopes, has_intercept = sample.slopes[at], recipe.effect.intercept
                parts.append(np.ones((len(factor.codes), 1)) if slopes is None else slopes[:, own])
                names += [recipe.design.names[k] for k in own]
        precision = np.zeros(len(names))
        if proxies := self.proxies.get(grouping):
            parts.append(proxies.columns)
            names, precision = names + proxies.names, np.append(precision, proxies.precision)
        if not names:
            parts, precision = [np.zeros((len(factor.codes), 1))], np.zeros(1)
        return Block(factor, np.hstack(parts), names, precision, has_intercept)

    @cached_property
    def own(self) -> Block:
        """The unit's block. With no column, it has one of zeros."""
        return self.block(self.unit)

    def without_short(self, n_slopes: int = 0, n_factors: int = 0) -> Panel:
        """Drop the units that have no row beyond their block and so many more factors, or fewer
        than their own slopes need."""
        factor, name, more = self.own.factor, self.unit.name, n_factors + max(n_slopes, 1)
        is_short = self.own.free_rows < more
        count = int(np.count_nonzero(is_short))
        if factor.n_levels < 2:
            raise IdentificationError(
                f"Common factors need several units, and {name} has a single level. Name a finer "
                "grouping for the loadings."
            )
        if not count:
            return self
        width = len(self.own.names) + n_factors
        need = f"{count_of(width, 'coefficient')} for the intercept, factors and other own columns"
        need += f", and {count_of(n_slopes, 'slope')}" * bool(n_slopes)
        if factor.n_levels - count < 2:
            raise IdentificationError(
                f"There are too few periods for the factors: each unit of {name} has {need}, "
                f"which takes {len(self.own.names) + more} rows, but the second longest has "
                f"{np.sort(factor.counts)[-2]}. Use fewer factors, cce_vars= or cce_lags=, or "
                "drop the term and use method='factor_msm', which suits short panels."
            )
        text = (
            f"Dropped {count:,} of {count_of(factor.n_levels, 'unit')} of {name} as too short: "
            f"each has {need}. The estimates describe the other units only."
        )
        return self.without(is_short[factor.codes], SHORT, Note(text))

    @cached_property
    def terms(self) -> dict[Effect, Term]:
        """The unit's first. Those that its intercepts hold are left out."""
        found: dict[Effect, Term] = {}
        plain = {effect.grouping: (effect, t) for effect, t in terms_of(self.sample).items()}
        for grouping in dict.fromkeys([self.unit, *self.proxies, *plain]):
            if grouping == self.unit or grouping in self.proxies:
                block = self.own if grouping == self.unit else self.block(grouping)
                proxies = self.proxies.get(grouping)
                label = proxies.terms if proxies else f"fe({grouping})"
                found[Loaded("fixed", grouping, block.has_intercept, label=label)] = block.term
            elif not self.own.term.spans(plain[grouping][1]):
                found[plain[grouping][0]] = plain[grouping][1]
        return found

    def cross_sections(self, terms: Mapping[Effect, Term]) -> CrossSections | None:
        others = dict(list(terms.items())[1:])
        return (
            CrossSections.of(self.sample, self.unit, self.own.columns, others) if others else None
        )

    def project(self, stopping: Stopping, terms: dict[Effect, Term] | None = None) -> Partialled:
        """By the panel's terms, or by some that begin with them."""
        problem, terms = self.problem, terms or self.terms
        sections = self.cross_sections(terms)
        if len(terms) > 1 and sections is None:
            return partial_out(problem, terms, stopping)
        coordinates = self.own.basis.coordinates(problem.values)
        left, sizes = self.own.basis.residuals(problem.values, coordinates), problem.magnitudes
        solution = Solution(left, (coordinates[:, self.own.is_used],), 0, True)
        solution = solution if sections is None else sections.absorb(solution, stopping)
        fit = least_squares(solution.residuals, None, sizes.floor, noise=sizes.noise)
        return Partialled(tuple(terms), None, solution, fit)

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.sample)

    def loadings(self, coordinates: Floats) -> ByUnit | None:
        """Each unit's coefficients on its columns as the data have them, if they are identified."""
        own, proxies = self.own, self.proxies.get(self.unit)
        if len(self.terms) > 1 or proxies is None:
            return None
        values = np.einsum("ukj,uj->uk", own.basis.transform[:, :, own.is_used], coordinates)
        loaded = values[:, -len(proxies.names) :]
        loaded /= proxies.scales
        values[:, 0] -= loaded @ proxies.origins
        values[~own.basis.is_new] = np.nan
        return ByUnit(own.factor.levels, values, own.names)

    def effective_units(self, rank: int) -> float:
        """G = N (n - r) / (n - r₀), for the ``rank`` r of all terms and r₀ of the units' own."""
        factor = self.own.factor
        share = (len(factor.codes) - rank) / int(self.own.free_rows.sum())
        return checked_units(factor.n_levels, share, self.unit)

    def describe_units(self) -> str:
        counts = self.own.factor.counts
        lengths = " to ".join(f"{n:,}" for n in dict.fromkeys([counts.min(), counts.max()]))
        return f"{len(counts):,} of {self.unit.name}, with {lengths} rows each"


def checked_units(count: int, share: float, unit: Grouping) -> float:
    if count * share < 1.5:
        raise IdentificationError(
            f"The effects leave only {max(count * share, 0):.1f} of the {count:,} units of "
            f"{unit.name} independent, too few for a variance. Use fewer effects, or more data."
        )
    return count * share
