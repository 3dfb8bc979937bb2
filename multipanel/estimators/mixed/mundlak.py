"""Correlated random effects and coefficients: the regressors' means join the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.design import INTERCEPT
from multipanel.effects import Stopping
from multipanel.effects.absorber import evaluate
from multipanel.errors import IdentificationError
from multipanel.estimators.estimate import Auxiliary, Estimate
from multipanel.estimators.mixed.hausman import NULL
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.problem import Problem, partial_out
from multipanel.formula import Effect
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.kernels import operations


@dataclass(frozen=True, eq=False)
class Mean:
    """An added regressor, as the effects of some terms that add up to it."""

    name: str
    owner: str
    effects: dict[Effect, Floats]


@dataclass(frozen=True, eq=False)
class _AddedMeans:
    auxiliary: Auxiliary
    null: str = NULL

    def regression(self) -> Auxiliary:
        return self.auxiliary


@dataclass(frozen=True, eq=False)
class Means:
    """The centred means that add something to the model."""

    means: tuple[Mean, ...]

    @classmethod
    def of(cls, problem: Problem, structure: Structure, stopping: Stopping) -> Means:
        if any(effect.slopes for effect in structure.random):
            every = cls(tuple(_level_means(problem, structure)))
        else:
            every = cls(tuple(_fitted_parts(problem, structure, stopping)))
        kept = partial_out(every.added_to(problem, structure), structure.fixed, stopping).fit.kept
        first = len(problem.names)
        if max(kept, default=-1) < first:
            raise IdentificationError(
                "mundlak=True has no mean to add: each regressor is constant within the random "
                "effects, or has the same mean in all their levels. Leave the option out."
            )
        return cls(tuple(every.means[k - first] for k in kept if k >= first))

    def added_to(self, problem: Problem, structure: Structure) -> Problem:
        columns = [
            sum(evaluate(structure.terms[e], part[..., None]) for e, part in mean.effects.items())
            for mean in self.means
        ]
        return replace(
            problem,
            values=np.column_stack([problem.values[:, :-1], *columns, problem.values[:, -1]]),
            names=[*problem.names, *(mean.name for mean in self.means)],
            precision=np.append(
                problem.precision, [problem.precision.max(initial=0)] * len(columns)
            ),
            identities=(),
        )

    def report(
        self, estimate: Estimate, structure: Structure
    ) -> tuple[Estimate, TestResult, dict[str, TestResult]]:
        """Move the means' part of the fit into the effects, and make their test ``hausman()``."""
        assert estimate.rows and estimate.effects and estimate.fitted_params is not None
        params, added = np.split(estimate.fitted_params, [-len(self.means)])
        effects = dict(zip(structure.terms, estimate.effects, strict=True))
        for mean, coefficient in zip(self.means, added, strict=True):
            effects |= {e: effects[e] + coefficient * part for e, part in mean.effects.items()}
        variance = estimate.statistics.variance
        assert variance is not None
        known = ~np.isnan(estimate.params)
        owners = np.array([""] * len(params) + [mean.owner for mean in self.means])

        def test(null: str, chosen: Mask) -> TestResult:
            matrix = np.eye(len(known))[chosen & known]
            restrictions = Restrictions(matrix, np.zeros(len(matrix)), null)
            covariance = Covariance.classical(estimate.root, variance, None)
            found = joint_test(restrictions, estimate.params, estimate.names, covariance, None)
            return replace(found, name="Mundlak test (classical)")

        by_term = {
            owner: test(
                f"the effects of {owner} are uncorrelated with the regressors", owners == owner
            )
            for owner in dict.fromkeys(mean.owner for mean in self.means)
        }
        is_added = (owners != "")[known]
        auxiliary = Auxiliary(
            estimate.params[known][is_added],
            estimate.root[is_added],
            variance,
            estimate.rows.scores,
        )
        estimate = replace(
            estimate,
            fitted_params=params,
            effects=tuple(effects.values()),
            rows=replace(estimate.rows, alternative=_AddedMeans(auxiliary)),
        )
        return estimate, test(NULL, owners != ""), by_term


def _fitted_parts(problem: Problem, structure: Structure, stopping: Stopping) -> Iterator[Mean]:
    """What all effects together fit of each regressor, so that the slopes are the within ones.

    For one term that is the mean of its level (Mundlak, 1978).
    """
    within = partial_out(problem, structure.terms, stopping)
    first = next(iter(structure.random))
    owner = " + ".join(
        effect.grouping.name for effect in structure.terms if effect.kind == "random"
    )
    centres = np.average(problem.values, axis=0, weights=problem.weights)
    for k in within.fit.kept:
        parts = zip(structure.terms, within.solution.coefficients, strict=True)
        effects = {e: part[..., k] - (centres[k] if e == first else 0) for e, part in parts}
        if _varies(problem, k, problem.values[:, k] - within.columns[:, k] - centres[k]):
            yield Mean(f"mean({problem.names[k]} | {owner})", owner, effects)


def _level_means(problem: Problem, structure: Structure) -> Iterator[Mean]:
    """Each coefficient depends on its level's means (Krishnakumar et al., 2017, eq. 5.67)."""
    for effect, term in structure.random.items():
        owner = effect.grouping.name
        means = operations.group_sums(term.codes, term.n_levels, problem.values, problem.weights)
        means = means / term.level_weights(problem.weights)[:, None]
        means -= means.mean(axis=0)
        for k, name in enumerate(problem.names):
            if name != INTERCEPT and _varies(problem, k, means[term.codes, k]):
                for column, slope in enumerate(structure.names[effect]):
                    label = f"{'' if slope == INTERCEPT else slope + ':'}mean({name} | {owner})"
                    values = np.outer(means[:, k], np.eye(term.depth)[column])
                    yield Mean(label, owner, {effect: values})


def _varies(problem: Problem, regressor: int, values: Floats) -> bool:
    squares = operations.sums_of_squares(values[:, None], problem.weights)[1]
    return bool(squares.item() > problem.magnitudes.floor[regressor])
