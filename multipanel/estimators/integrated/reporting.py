"""From the maximum of a marginal likelihood to an ``Estimate``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.errors import Note, count_of
from multipanel.estimators.estimate import Likelihood, Statistics
from multipanel.estimators.integrated.marginal import Marginal, Maximum
from multipanel.estimators.integrated.modes import Density
from multipanel.estimators.mixed.cone import as_matrix, as_triangle
from multipanel.estimators.mixed.records import (
    VarianceTable,
    boundary_notes,
    on_boundary,
    without_residual,
)
from multipanel.estimators.mixed.variances import root_of, symmetric_root
from multipanel.estimators.nonlinear.exponential import LogLink, NegativeBinomial
from multipanel.estimators.nonlinear.fitting import IndexFit, Screened
from multipanel.estimators.nonlinear.newton import Coefficients
from multipanel.estimators.nonlinear.records import IndexEstimate, IndexRows
from multipanel.estimators.nonlinear.reporting import incidental_notes, scores_of
from multipanel.estimators.regression import dynamic_notes, rank_notes
from multipanel.kernels.operations import group_sums

# On the scale of the index: a root that is what the search leaves of 0, and one that is absurd.
VANISHED, HUGE = 1e-6, 10.0
# Of the Hessian's correlations, for each unit of the root of the counts' sum, and at most.
ROUNDING, MOST_ROUNDING = 2e-8, 0.05


@dataclass(frozen=True, eq=False)
class IntegratedDetails(VarianceTable):
    """``alpha`` is the negative binomial's overdispersion."""

    family: str
    alpha: float | None
    iterations: int


class _NoAlternative:
    null = "the random effects are uncorrelated with the regressors"

    def regression(self) -> str:
        return "it is for linear models; add the regressors' level means and test those"


def report(
    marginal: Marginal,
    maximum: Maximum,
    pooled: Screened,
    rule: str,
    notes: list[Note],
    is_pseudo: bool,
) -> IndexEstimate:
    working, point = marginal.working, maximum.point
    parameters, structure, density = working.parameters, working.structure, point.density
    sample, family, kept = density.sample, density.family, working.pooled.fit.kept
    theta, table, is_edge = _variances(marginal, maximum)
    variances, fit = parameters.variances(theta), _linearised(marginal, maximum, pooled)
    params = pooled.reported(fit)
    estimated = np.flatnonzero(~np.isnan(params)).tolist()
    root, scores = scores_of(_by_source(fit, maximum), estimated)
    # The robust covariances scale the one from the whole Hessian as they would that at given θ.
    whiten, count = working.pooled.fit.whiten[np.isin(kept, estimated)], marginal.n_slopes
    half = np.linalg.solve(root, whiten)
    ratio = _without_rounding(half @ maximum.covariance[:count, :count] @ half.T, density)
    root = root @ symmetric_root(root_of(ratio))
    scale, outcome = math.sqrt(density.dispersion), sample.values[:, -1]
    _, score, _ = density.derivatives(fit.index)
    has_constant = sample.recipe.design.has_intercept or any(e.intercept for e in structure.fixed)
    by_name = {name: v for name, v in variances.by_name(structure).items() if name != "residual"}
    details = IntegratedDetails(
        family.name, getattr(family, "alpha", None), maximum.iterations, **vars(table)
    )
    notes = [*pooled.notes, *rank_notes(pooled.rank), *notes, *boundary_notes(parameters, is_edge)]
    notes += [*_notes(marginal, maximum), *incidental_notes(pooled.fit)]
    return IndexEstimate(
        names=tuple(sample.names),
        params=params,
        root=root / scale,
        statistics=Statistics(
            *(sample.nobs, len(kept), pooled.rank, math.nan, math.nan, has_constant, math.nan, 0.0),
            variance=density.dispersion,
        ),
        rows=IndexRows(
            *(outcome, outcome - fit.fitted(), replace(scores, transform=scale * scores.transform)),
            *(estimated, tuple(working.fixed)),
            alternative=_NoAlternative(),
            fit=fit,
            total_weight=pooled.total_weight,
            leverage_obstacle="beside re() terms",
        ),
        fitted_params=replace(working.pooled.fit, params=fit.coefficients.params).all_params(0.0),
        effects=fit.coefficients.effects,
        variances=by_name,
        dropped=pooled.screen.dropped,
        converged=maximum.converged,
        notes=tuple(notes),
        details=details,
        likelihood=Likelihood(
            -point.integral.deviance / 2, pooled.rank.value + int(marginal.is_free.sum())
        ),
        random=variances.blocks(structure),
        variance_errors=details.variances["std_error"][list(by_name)].to_dict(),
        facts=tuple(_facts(maximum, rule)),
        title=f"Mixed model, {family.name} family",
        default_covariance={"cov_type": "cluster" if is_pseudo else "nonrobust"},
        deviance=math.nan,
        pearson=density.dispersion * float(np.sum(score**2 / fit.weights)),
        prsquared=math.nan,
        limits=pooled.screen.limits if pooled.screen.dropped else None,
    )


def _variances(marginal: Marginal, maximum: Maximum) -> tuple[Floats, VarianceTable, Mask]:
    """θ, its table with errors by the delta method, and its entries on the boundary."""
    parameters, count = marginal.working.parameters, marginal.n_slopes
    roots, is_free = maximum.point.place[count:], marginal.is_free[count:].copy()
    theta, jacobian = np.ones(len(roots)), np.zeros((len(roots),) * 2)
    for own in parameters.cones[:-1]:
        root = as_matrix(roots[own])
        values, vectors = np.linalg.eigh(root)
        values[np.abs(values) < VANISHED * is_free[own.start]] = 0.0
        theta[own] = as_triangle((vectors * values**2) @ vectors.T)
        units = map(as_matrix, np.eye(own.stop - own.start))
        jacobian[own, own] = np.column_stack([as_triangle(e @ root + root @ e) for e in units])
    covariance = jacobian[:, is_free] @ maximum.covariance[count:, count:] @ jacobian[:, is_free].T
    is_free[-1] = False
    is_edge = on_boundary(parameters, theta) & is_free
    is_inside = is_free & ~is_edge
    table = VarianceTable.of(
        parameters, theta, covariance[np.ix_(is_inside, is_inside)], is_inside, is_edge
    )
    return theta, without_residual(table), is_edge


def _linearised(marginal: Marginal, maximum: Maximum, pooled: Screened) -> IndexFit:
    """The working regression of GLS. Its residuals are V times the scores, so those add up to 0."""
    working, point = marginal.working, maximum.point
    fit, slopes = working.pooled.fit, point.place[: marginal.n_slopes]
    params, blocks = fit.whiten @ slopes, working.parameters.blocks
    effects = {
        block.effect: u @ root @ block.change.T
        for block, root, u in zip(blocks, point.ridge.roots, point.mode.effects, strict=False)
    }
    taken = zip(working.structure.fixed, working.pooled.solution.coefficients, strict=True)
    for (effect, part), own in zip(taken, point.mode.effects[len(blocks) :], strict=True):
        effects[effect] = own - part[..., fit.kept] @ params
    weights, columns, gram = marginal.weighted_regressors(point)
    random, scores = replace(point.ridge, fixed=()), point.integral.scores
    residuals = scores / weights + random.combine(random.sums(scores))
    columns = np.column_stack([columns @ np.linalg.inv(fit.whiten), residuals])
    return replace(
        pooled.fit,
        sample=point.density.sample,
        family=point.density.family,
        problem=replace(pooled.fit.problem, kept=fit.kept),
        coefficients=Coefficients(params, tuple(effects[e] for e in working.structure.terms)),
        index=point.mode.index,
        weights=weights,
        residuals=residuals,
        columns=columns,
        root=fit.whiten @ np.linalg.inv(np.linalg.cholesky(gram)).T,
    )


def _without_rounding(ratio: Floats, density: Density) -> Floats:
    """Huge counts leave noise off the Hessian's diagonal, which a sandwich would magnify."""
    if not density.has_huge_counts:
        return ratio
    total = float(np.sum(density.y * density.prior))
    is_noise = np.abs(ratio) < min(ROUNDING * math.sqrt(total), MOST_ROUNDING)
    return np.where(is_noise & ~np.eye(len(ratio), dtype=bool), 0.0, ratio)


def _by_source(fit: IndexFit, maximum: Maximum) -> IndexFit:
    """The fit with each row's score as its columns, and each level's part shared out evenly.

    A random effect adds terms to its rows' scores that all but cancel within its level. Left in
    the rows, they would swamp the clusters that cut across that level.
    """
    random, scores = replace(maximum.point.ridge, fixed=()), maximum.point.integral.scores
    sample, ones, sums = fit.sample, np.ones(len(scores)), random.sums(scores)
    repeats = sample.weights if sample.is_frequency and sample.weights is not None else ones
    columns = fit.columns * (scores / repeats)[:, None]
    for at, term in enumerate(random.random):
        effects = random.combine([own * (k == at) for k, own in enumerate(sums)])
        totals = group_sums(term.codes, term.n_levels, fit.columns, fit.weights * effects)
        columns += (totals / term.level_weights(repeats)[:, None])[term.codes]
    return replace(fit, columns=columns, weights=repeats, residuals=ones)


def _facts(maximum: Maximum, rule: str) -> Iterator[tuple[str, str]]:
    density = maximum.point.density
    if density.family.has_dispersion:
        yield "Dispersion", f"{density.dispersion:.5g}"
    if isinstance(density.family, NegativeBinomial):
        yield "Overdispersion", f"alpha = {density.family.alpha:.5g}"
    yield "Fitting", f"{rule}; {count_of(maximum.iterations, 'step')}"


def _notes(marginal: Marginal, maximum: Maximum) -> Iterator[Note]:
    point, working = maximum.point, marginal.working
    family, sample = point.density.family, point.density.sample
    if not maximum.converged:
        yield Note(
            f"The likelihood did not converge in {count_of(maximum.iterations, 'step')}, so these "
            "numbers are not reliable. Raise maxiter=, or simplify the re() terms."
        )
    if family.is_binomial and max(np.abs(root).max() for root in point.ridge.roots) > HUGE:
        yield Note(
            "The random effects all but separate the outcome, so their variances and the size of "
            "the slopes are poorly determined, and may have no finite estimate."
        )
    outcome = sample.values[:, -1]
    is_count = isinstance(family, LogLink) and not family.has_dispersion
    if is_count and (outcome != np.rint(outcome)).any():
        yield Note(
            f"{sample.spec.outcome} is not a count. Beside re() terms the {family.name} estimates "
            "and errors depend on its unit; with fe() in their place, Poisson's do not."
        )
    elif is_count and family.name == "poisson":
        score = point.density.derivatives(point.mode.index)[1]
        ratio = (
            float(np.sum(score**2 / point.density.information(point.mode.index))) / working.df_resid
        )
        if ratio > 1.2 + 3 * math.sqrt(2 / working.df_resid):
            yield Note(
                f"The counts vary {ratio:.1f} times as much as Poisson's, so nonrobust errors are "
                "too small. Use cov_type='cluster', or family='negbin'."
            )
    parameters, is_free = working.parameters, marginal.is_free[marginal.n_slopes :]
    free = (
        parameters.blocks[at].effect
        for (at, _, _), own in zip(parameters.entries, is_free, strict=False)
        if own
    )
    yield from working.structure.few_levels(list(dict.fromkeys(free)))
    yield from dynamic_notes(sample)
