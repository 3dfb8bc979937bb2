"""Splits a linear fit into the parts whose variances ``mp.decompose`` reports."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping
from multipanel.effects.absorber import evaluate
from multipanel.effects.normalise import connected_components, normalise
from multipanel.errors import Note
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.kernels import operations

BETWEEN = "between components"
IDENTIFIED = 1e-5


class Parts:
    """Least squares as a linear map, from any outcome to its parts and last its residual.

    The level of a connected component can sit in either of the two largest terms, so it is a part
    of its own. Where that does not make the parts unique, they are normalised as in ``effects()``.
    """

    def __init__(self, sample: Sample, groups: Mapping[str, Sequence[int]]) -> None:
        self.sample, self.groups = sample, groups
        fixed = {e: term for e, term in terms_of(sample).items() if e.kind == "fixed"}
        ordered = sorted(fixed, key=lambda effect: effect.grouping.sort_key)
        self.terms = {effect: replace(fixed[effect], is_sorted=False) for effect in ordered}
        self._shown = [ordered.index(effect) for effect in fixed]
        self.problem = Problem.of(sample)
        self.fitted = partial_out(self.problem, self.terms, Stopping())
        self.converged = self.fitted.solution.converged
        self._linked: list[int] = []
        self._components: Codes | None = None
        self._is_unique = True
        if len(self.terms) > 1:
            self._find_components()
        self.names = [*groups, *map(str, fixed), *[BETWEEN] * (self._components is not None)]

    @property
    def absorber(self) -> Absorber:
        assert self.fitted.absorber is not None
        return self.fitted.absorber

    def notes(self) -> Iterator[Note]:
        effects = list(self.terms)
        if self._components is not None:
            yield Note(
                f"{' and '.join(str(effects[at]) for at in self._linked)} fall into "
                f"{self._components.max() + 1:,} connected components, whose levels could sit in "
                f"either. Their variances are within those, and the rest is '{BETWEEN}'."
            )
        if not self._is_unique:
            yield Note(
                "The data do not say how the fixed effects share what they have in common, so only "
                f"the sum of their lines is identified. {effects[self.absorber.order[0]]} takes "
                "all that it can, as in effects()."
            )
        if not self.converged:
            yield Note("The solver did not converge, so the decomposition is not reliable.")

    def residuals(self, outcomes: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """With the slopes and the effects behind them."""
        fit, columns, weights = self.fitted.fit, self.fitted.columns, self.sample.weights
        left, effects = outcomes, list[Floats]()
        if self.terms:
            solution = self.absorber.absorb(outcomes)
            left, effects = solution.residuals, list(solution.coefficients)
            self.converged &= solution.converged
        products = columns.T @ (left if weights is None else left * weights[:, None])
        slopes = np.zeros((columns.shape[1], outcomes.shape[1]))
        slopes[fit.kept] = fit.whiten @ (fit.whiten.T @ products[fit.kept])
        of_columns = self.fitted.solution.coefficients
        effects = [own - part @ slopes for own, part in zip(effects, of_columns, strict=True)]
        return left - columns @ slopes, slopes, effects

    def of(self, outcomes: Floats) -> list[Floats]:
        residuals, slopes, effects = self.residuals(outcomes)
        if not self._is_unique:
            effects = self._normalised(effects)
        values = self.sample.values
        regressors = [values[:, list(own)] @ slopes[list(own)] for own in self.groups.values()]
        spread = self._spread(effects)
        return [
            *regressors,
            *(spread[at] for at in self._shown),
            *spread[len(effects) :],
            residuals,
        ]

    def _find_components(self) -> None:
        terms = list(self.terms.values())
        levelled = [at for at, term in enumerate(terms) if term.has_intercept]
        self._linked = sorted(levelled, key=lambda at: -terms[at].n_levels)[:2]
        if len(self._linked) == 2:
            labels = connected_components([terms[at] for at in self._linked])[0]
            if labels.max() > 0:
                self._components = labels.astype(np.int32)[terms[self._linked[0]].codes]
        null = self._spread(self.absorber.null_vectors(2))
        if max(part.std(axis=0).max() for part in null) > IDENTIFIED:
            self._components, self._is_unique = None, False

    def _spread(self, effects: Sequence[Floats]) -> list[Floats]:
        parts = list(map(evaluate, self.terms.values(), effects))
        if (codes := self._components) is None:
            return parts
        between, weights, count = (
            np.zeros(parts[0].shape),
            self.sample.weights,
            int(codes.max()) + 1,
        )
        sizes = np.bincount(codes, weights)[:, None]
        for at in self._linked:
            means = (operations.group_sums(codes, count, parts[at], weights) / sizes)[codes]
            parts[at], between = parts[at] - means, between + means
        return [*parts, between]

    def _normalised(self, effects: Sequence[Floats]) -> list[Floats]:
        columns = []
        for k in range(effects[0].shape[2]):
            found, converged = normalise(self.absorber, [own[..., k] for own in effects])
            columns.append(found)
            self.converged &= converged
        return [np.stack(own, axis=2) for own in zip(*columns, strict=True)]
