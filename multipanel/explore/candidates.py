"""Fits one linear model under many structures of fixed effects, on shared rows and codes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Rank, Stopping, Term
from multipanel.errors import DataError, Note, count_of
from multipanel.estimators.estimate import Statistics
from multipanel.estimators.problem import Partialled, Problem, partial_out, term_of, terms_of
from multipanel.explore.structures import Lattice, Structure, constant_term, effects_of, spelling
from multipanel.formula import Effect, Grouping
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick


@dataclass(frozen=True)
class Score:
    statistics: Statistics
    absorbed: tuple[str, ...]
    is_exact: bool
    converged: bool

    def criterion(self, price: float) -> float:
        """NaN where no degree of freedom is left."""
        likelihood = self.statistics.normal_likelihood()
        if self.statistics.df_resid <= 0:
            return math.nan
        return -math.inf if self.is_exact else price * likelihood.n_params - 2 * likelihood.value

    @property
    def aic(self) -> float:
        return self.criterion(2.0)

    @property
    def aicc(self) -> float:
        """Hurvich and Tsai (1989). It stays unbiased beside many parameters."""
        nobs, spare = self.statistics.nobs, self.statistics.df_resid - 2
        return (
            self.criterion(0.0) + 2 * nobs * (nobs - spare - 1) / spare if spare > 0 else math.nan
        )

    def order(self, is_corrected: bool) -> tuple[float, int]:
        value = self.aicc if is_corrected else self.aic
        return math.inf if math.isnan(value) else value, -self.statistics.df_resid

    def row(self) -> dict[str, Any]:
        own = self.statistics
        return {
            "rank": own.effects_rank.value,
            "n_params": own.nobs - own.df_resid,
            "df_resid": own.df_resid,
            "ssr": own.ssr,
            "rsquared": 1 - own.ssr / own.tss if own.tss else math.nan,
            "aic": self.aic,
            "aicc": self.aicc,
            "bic": self.criterion(math.log(own.nobs)),
            "absorbed": ", ".join(self.absorbed),
        }


class Candidates:
    """The sample's own effects are in every fit, and so is a constant."""

    def __init__(self, sample: Sample, names: Sequence[str]) -> None:
        self._slopes = range(sample.recipe.design.has_intercept, len(sample.names))
        self._problem = replace(Problem.of(sample), order=self._slopes)
        self._base = terms_of(sample)
        self._keys: list[np.ndarray] = [sample.values[:, -1]]
        self._keys += [sample.factor(Grouping((name,))).codes for name in names]
        self.lattice = Lattice.of(names, lambda g: term_of(sample.factor(g)), sample.layout.n_rows)
        for grouping, term in list(self.lattice.terms.items()):
            if any(own.spans(term) for own in self._base.values()):
                self.lattice.remove(grouping)
        self._scores: dict[Structure, Score] = {}

    def score(self, structure: Structure) -> Score:
        if structure not in self._scores:
            tick("searching the effects")
            problem = self._problem
            found = partial_out(problem, self._terms(structure), Stopping())
            factors = found.fit.residual_factors()
            ssr = operations.combine_columns(found.columns, factors, problem.weights)[1]
            rank: Rank = found.rank
            tss, kept = float(problem.magnitudes.centred[-1]), found.fit.kept
            self._scores[structure] = Score(
                Statistics(problem.nobs, len(kept), rank, ssr, tss, True, 0.0, problem.log_weights),
                tuple(problem.names[k] for k in self._slopes if k not in kept),
                problem.magnitudes.is_exact_fit(ssr) or ssr <= 1e-14 * tss,
                found.solution.converged,
            )
        return self._scores[structure]

    def descend(self) -> None:
        """From the pooled model to the best neighbour by AICc, until none is better."""
        current: Structure = ()
        while True:
            near = [current, *self.lattice.neighbours(current)]
            if (best := min(near, key=lambda own: self.score(own).order(True))) == current:
                return
            current = best

    def ranked(self, is_corrected: bool = False) -> list[Structure]:
        ranked = sorted(
            self._scores, key=lambda own: (self._scores[own].order(is_corrected), len(own))
        )
        if self._scores[ranked[0]].statistics.df_resid <= 0:
            raise DataError(
                "The formula leaves no degrees of freedom. Use fewer terms, or more rows."
            )
        return ranked

    def notes(self) -> Iterator[Note]:
        faults: dict[str, Callable[[Score], bool]] = {
            "did not converge": lambda score: not score.converged,
            "has no exact rank": lambda score: score.statistics.effects_rank.kind != "exact",
        }
        for fault, has in faults.items():
            if names := [spelling(own) for own, score in self._scores.items() if has(score)]:
                yield Note(f"Its place is uncertain where a fit {fault}: {'; '.join(names[:5])}.")

    def cross_validate(
        self, structures: Sequence[Structure], n_folds: int, rng: np.random.Generator
    ) -> tuple[Floats, list[Note]]:
        """Root mean squared errors, on the held-out rows whose levels every structure has seen."""
        problem, n_rows = self._problem, len(self._problem.values)
        folds = np.empty(n_rows, np.int64)
        folds[np.lexsort(self._keys)] = rng.permutation(n_rows) % n_folds
        used = {effect: t for own in structures for effect, t in self._terms(own).items()}
        weights = np.ones(n_rows) if problem.weights is None else problem.weights
        squares, n_scored, mass = np.zeros(len(structures)), 0, 0.0
        for fold in range(min(n_folds, n_rows)):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            taken = {effect: term.take(train) for effect, term in used.items()}
            for effect, (_, levels) in taken.items():
                test = test[np.isin(used[effect].codes[test], levels)]
            own_weights = None if problem.weights is None else weights[train]
            part = replace(problem, values=problem.values[train], weights=own_weights)
            for at, structure in enumerate(structures if len(test) else ()):
                tick("cross-validating")
                terms = self._terms(structure)
                found = partial_out(part, {e: taken[e][0] for e in terms}, Stopping())
                errors = problem.values[test] @ found.fit.residual_factors()
                errors -= _effects_at(found, terms, [taken[e][1] for e in terms], test)
                squares[at] += weights[test] @ errors**2
            n_scored, mass = n_scored + len(test), mass + weights[test].sum()
        text = (
            f"Cross-validation leaves out {count_of(n_rows - n_scored, 'row')} of {n_rows:,}, with "
            "a level that the other folds lack."
        )
        notes = [Note(text, 2 * n_scored > n_rows)] if n_scored < n_rows else []
        return np.sqrt(squares / (mass or math.nan)), notes

    def _terms(self, structure: Structure) -> dict[Effect, Term]:
        own = {effect: self.lattice.terms[effect.grouping] for effect in effects_of(structure)}
        has_constant = own or any(term.has_intercept for term in self._base.values())
        constant = {} if has_constant else constant_term(len(self._problem.values))
        return self._base | own | constant


def _effects_at(
    found: Partialled, terms: dict[Effect, Term], levels: Sequence[Ints], rows: Ints
) -> Floats:
    total = np.zeros(len(rows))
    for term, known, values in zip(terms.values(), levels, found.effect_estimates(), strict=True):
        own = values[np.searchsorted(known, term.codes[rows])]
        total += own[:, 0] if term.slopes is None else (own * term.slopes[rows]).sum(axis=1)
    return total
