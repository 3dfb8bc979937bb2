"""The posterior of a mixed model (Krishnakumar et al., 2017, eq. 5.54 to 5.60)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import EffectRecipe, Sample
from multipanel.effects.absorber import evaluate
from multipanel.errors import Note, OptionError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import ANY_AVERAGES, Feature
from multipanel.estimators.mixed.cone import as_matrix
from multipanel.estimators.mixed.fitting import ANY_SLOPES, Mixed, MixedDetails, MixedOptions
from multipanel.estimators.mixed.gibbs import Sampler, effective_draws
from multipanel.estimators.mixed.variances import read_variances
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.options import check_count
from multipanel.estimators.registry import register
from multipanel.formula import parse_grouping
from multipanel.kernels import operations

FEW_DRAWS = 100


@dataclass(frozen=True, eq=False)
class BayesOptions(MixedOptions):
    """``prior`` gives the prior means of some variances, written as for ``variances``."""

    draws: int = 2000
    burn_in: int = 200
    prior: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("draws", self.draws, least=10)
        check_count("burn_in", self.burn_in, least=0)


@dataclass(frozen=True, eq=False)
class BayesDetails(MixedDetails):
    """``effective_draws`` is the least, over the variances, of what the draws are worth."""

    effective_draws: float
    _params: pd.DataFrame = field(repr=False)
    _variances: pd.DataFrame = field(repr=False)
    _spreads: tuple[tuple[EffectRecipe, Floats], ...] = field(repr=False)

    @property
    def param_draws(self) -> pd.DataFrame:
        return self._params.copy()

    @property
    def variance_draws(self) -> pd.DataFrame:
        return self._variances.copy()

    def effects_sd(self, grouping: str) -> pd.DataFrame:
        """The posterior standard deviation of each level's random coefficients."""
        frames = [
            pd.DataFrame(values, recipe.levels.labels(), recipe.design.names, copy=True)
            for recipe, values in self._spreads
            if recipe.effect.grouping == parse_grouping(grouping)
        ]
        if not frames:
            names = ", ".join(repr(recipe.effect.grouping.name) for recipe, _ in self._spreads)
            raise OptionError(f"The model has no re() term on {grouping!r}. Name one of {names}.")
        return pd.concat(frames, axis=1)


@dataclass(frozen=True, eq=False)
class _Chain:
    """``effects`` holds each term's mean, and the mean square of its draws, in the user's units."""

    thetas: Floats
    slopes: Floats
    covariance: Floats
    effects: list[Floats]
    converged: bool


@register(
    "bayes",
    "Mixed model (Bayesian posterior)",
    needs={Feature.RANDOM_EFFECTS},
    accepts=ANY_SLOPES - {*ANY_AVERAGES, Feature.FREQUENCIES},
    options=BayesOptions,
)
def fit_bayes(sample: Sample, options: BayesOptions) -> Estimate:
    """Posterior means and covariances, by Gibbs sampling, with a flat prior on all fixed parts.

    They average the exact moments given each draw of the variances, so given variances give GLS.
    """
    mixed = Mixed.of(sample, options)
    working, given = mixed.working()
    parameters, fit = working.parameters, working.pooled.fit
    chain = _run(working, given, options)
    estimate = _at_posterior(
        mixed.gls(parameters.variances(chain.thetas.mean(axis=0))), working, chain
    )
    variances = pd.DataFrame([parameters.by_label(theta) for theta in chain.thetas])
    worth = min(map(effective_draws, chain.thetas.T[np.isnan(given)]), default=float(options.draws))
    recipes = {recipe.effect: recipe for recipe in sample.recipe.effects}
    details = BayesDetails(
        worth,
        pd.DataFrame(
            fit.params + chain.slopes[..., 1] @ fit.whiten.T,
            columns=[estimate.names[k] for k in fit.kept],
        ),
        variances,
        tuple(
            (recipes[block.effect], np.sqrt((square - mean**2).clip(min=0)))
            for block, (_, mean, square) in zip(parameters.blocks, chain.effects, strict=True)
        ),
    )
    text = f"{options.draws:,} draws after {options.burn_in:,}, worth at least {worth:,.0f}"
    estimate = replace(
        estimate,
        variance_errors={name: float(variances[name].std()) for name in estimate.variances},
        facts=(("Posterior", f"means and standard deviations of {text}"),),
    )
    remark = (
        f"The draws are worth only {worth:.0f} independent ones for some variance. Raise draws=."
    )
    return mixed.finish(
        estimate, details, [Note(remark)] if worth < FEW_DRAWS else [], chain.converged
    )


def _run(working: Working, given: Floats, options: BayesOptions) -> _Chain:
    parameters = working.parameters
    prior = parameters.read(read_variances("prior", options.prior, working.structure))
    for cone in parameters.cones:
        if not np.isnan(prior[cone.start]) and np.linalg.eigvalsh(as_matrix(prior[cone]))[0] <= 0:
            raise OptionError(
                f"The prior mean of {parameters.describe(cone)} must be positive definite. To fix "
                "it at that value, use variances=."
            )
    thetas, slopes, converged = [], [], working.pooled.solution.converged
    covariance = np.zeros((working.columns.shape[1] - 1,) * 2)
    effects = [np.zeros((3, term.n_levels, term.depth)) for term in working.terms]
    sampler = Sampler(working, given, prior, options.generator())
    for sweep in islice(sampler, options.burn_in, options.burn_in + options.draws):
        thetas.append(sweep.theta)
        slopes.append(sweep.slopes)
        covariance += sweep.covariance / options.draws
        converged &= sweep.converged
        for total, block, values in zip(effects, parameters.blocks, sweep.effects, strict=True):
            mean, draw = np.moveaxis(block.change @ values, 2, 0)
            total += np.array([mean, draw, draw**2]) / options.draws
    return _Chain(np.array(thetas), np.array(slopes), covariance, effects, converged)


def _at_posterior(gls: Estimate, working: Working, chain: _Chain) -> Estimate:
    """Robust covariances stay those of GLS at the posterior means of the variances."""
    assert gls.rows is not None and gls.statistics.variance is not None
    problem, pooled, means = working.problem, working.pooled.fit, chain.slopes[..., 0]
    fit = replace(pooled, params=pooled.params + pooled.whiten @ means.mean(axis=0))
    centred = means - means.mean(axis=0)
    covariance = chain.covariance + centred.T @ centred / len(means)
    root = pooled.whiten @ np.linalg.cholesky(covariance / gls.statistics.variance)
    residuals = operations.combine_columns(problem.values, fit.residual_factors())[0][:, None]
    effects = {
        b.effect: m[0] for b, m in zip(working.parameters.blocks, chain.effects, strict=True)
    }
    for effect, values in effects.items():
        residuals -= evaluate(working.structure.random[effect], values[..., None])
    if working.pooled.absorber is not None:
        solution = working.pooled.absorber.absorb(residuals, working.stopping)
        residuals, fixed = solution.residuals, (part[..., 0] for part in solution.coefficients)
        effects |= dict(zip(working.structure.fixed, fixed, strict=True))
    transform = np.linalg.solve(root, gls.root) @ gls.rows.scores.transform
    scores = replace(gls.rows.scores, transform=transform)
    ssr = float(operations.gram(residuals, problem.weights).item())
    return replace(
        gls,
        params=fit.all_params(np.nan),
        root=root,
        statistics=replace(gls.statistics, ssr=ssr),
        rows=replace(gls.rows, residuals=residuals[:, 0], scores=scores),
        fitted_params=fit.all_params(0.0),
        effects=tuple(effects[effect] for effect in working.structure.terms),
    )
