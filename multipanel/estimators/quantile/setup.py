"""A quantile model as arrays, and the programmes that it gives rise to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects import Term
from multipanel.estimators.quantile.programme import Programme, Solved


@dataclass(frozen=True, eq=False)
class Part:
    """A fixed term, its L1 ``penalty``, and whether all quantiles share its effects."""

    term: Term
    penalty: float = 0.0
    is_shared: bool = False
    level_weights: Floats | None = None
    """A bootstrap's weights, where it resamples whole levels along with their penalties."""

    @property
    def has_free_intercept(self) -> bool:
        return self.term.has_intercept and not self.penalty


@dataclass(frozen=True, eq=False)
class Setup:
    """``x`` has full rank beside the terms without a penalty, whose rank is ``effects_rank``."""

    x: Floats
    y: Floats
    quantiles: tuple[float, ...]
    parts: tuple[Part, ...] = ()
    weights: Floats | None = None
    counts: Floats | None = None
    """The frequency weights, if there are any."""
    effects_rank: int = 0

    @property
    def nobs(self) -> float:
        return len(self.y) if self.counts is None else float(self.counts.sum())

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(part.term for part in self.parts)

    def take(self, rows: Ints) -> Setup:
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            parts=tuple(replace(part, term=part.term.take(rows)[0]) for part in self.parts),
            weights=None if self.weights is None else self.weights[rows],
            counts=None if self.counts is None else self.counts[rows],
        )

    def ranks(self) -> Ints:
        """A numbering of the rows that their order in the data does not affect."""
        order = np.lexsort([*(term.codes for term in self.terms), *self.x.T[:1], self.y])
        return np.argsort(order)

    def stacks(self) -> Iterator[Stack]:
        """One for each quantile, or one for all if they share effects."""
        every = range(len(self.quantiles))
        if any(part.is_shared for part in self.parts):
            yield Stack(self, every)
        else:
            yield from (Stack(self, every[at : at + 1]) for at in every)


@dataclass(frozen=True, eq=False)
class Stack:
    """A copy of the rows for each quantile at ``places``, then a row for each penalised effect.

    Such a row has the outcome 0, the quantile 1/2 and twice the penalty as its weight, so its loss
    is the penalty times the effect's absolute value (Koenker, 2004).
    """

    setup: Setup
    places: range

    def copies(self, values: Floats) -> list[Floats]:
        """The data's rows of a stacked array, by quantile."""
        count = len(self.places)
        return np.split(values[: count * len(self.setup.y)], count)

    def programme(self) -> Programme:
        setup, count, n_rows = self.setup, len(self.places), len(self.setup.y)
        quantiles = [setup.quantiles[at] for at in self.places]
        if count == 1 and not any(part.penalty for part in setup.parts):
            return Programme(setup.x, setup.y, quantiles[0], setup.weights, setup.terms)
        weights = [np.tile(np.ones(n_rows) if setup.weights is None else setup.weights, count)]
        weights += [self._penalty_weights(part) for part in setup.parts]
        ends = np.cumsum([len(own) for own in weights])
        added = int(ends[-1] - ends[0])
        terms = [
            _padded(self._copied(part), int(ends[-1]), slice(ends[at], ends[at + 1]))
            for at, part in enumerate(setup.parts)
        ]
        if self._host is not None:
            codes = np.arange(count, dtype=np.int32).repeat(n_rows)
            terms.append(_padded(Term(codes, np.bincount(codes)), int(ends[-1]), slice(0, 0)))
        return Programme(
            np.pad(np.kron(np.eye(count), setup.x), ((0, added), (0, 0))),
            np.pad(np.tile(setup.y, count), (0, added)),
            np.pad(np.repeat(quantiles, n_rows), (0, added), constant_values=0.5),
            np.concatenate(weights),
            tuple(terms),
        )

    def split(self, solved: Solved) -> Iterator[Solved]:
        count = len(self.places)
        for at, residuals in enumerate(self.copies(solved.residuals)):
            effects = [
                found.copy() if part.is_shared else np.split(found, count)[at].copy()
                for part, found in zip(self.setup.parts, solved.effects, strict=False)
            ]
            if self._host is not None:
                effects[self._host][:, 0] += solved.effects[-1][at, 0]
            params = solved.params.reshape(count, -1)[at]
            yield replace(solved, params=params, residuals=residuals, effects=tuple(effects))

    def join(self, fits: list[Solved]) -> Floats:
        """The residuals of all the programme's rows."""
        own = [fits[at] for at in self.places]
        penalised = [
            -fit.effects[at][:, 0]
            for at, part in enumerate(self.setup.parts)
            for fit in (own[:1] if part.is_shared else own)
            if part.penalty
        ]
        return np.concatenate([*(fit.residuals for fit in own), *penalised])

    @property
    def _host(self) -> int | None:
        """The term whose effects take up each quantile's own intercept."""
        free = [at for at, part in enumerate(self.setup.parts) if part.has_free_intercept]
        is_needed = len(self.places) > 1 and all(self.setup.parts[at].is_shared for at in free)
        return free[0] if free and is_needed else None

    def _copied(self, part: Part) -> Term:
        term, count = part.term, len(self.places)
        step = 0 if part.is_shared else term.n_levels
        codes = np.concatenate([term.codes + np.int32(at * step) for at in range(count)])
        slopes = None if term.slopes is None else np.tile(term.slopes, (count, 1))
        return Term(codes, np.bincount(codes), slopes, term.has_intercept)

    def _penalty_weights(self, part: Part) -> Floats:
        """The penalty stands against the mean of the quantiles' losses."""
        if not part.penalty:
            return np.zeros(0)
        own = np.ones(part.term.n_levels) if part.level_weights is None else part.level_weights
        count = len(self.places)
        return 2 * part.penalty * (count * own if part.is_shared else np.tile(own, count))


def _padded(term: Term, n_rows: int, own: slice) -> Term:
    """The term is zero in the added rows, but for its ``own``, which are one for each level."""
    added = n_rows - len(term.codes)
    if not added:
        return term
    slopes = np.ones((len(term.codes), 1)) if term.slopes is None else term.slopes
    codes, slopes = np.pad(term.codes, (0, added)), np.pad(slopes, ((0, added), (0, 0)))
    codes[own], slopes[own] = np.arange(own.stop - own.start), 1.0
    return Term(codes, np.bincount(codes), slopes, has_intercept=False)
