"""From a curve and its slopes to an ``Estimate``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.absorber import evaluate
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Likelihood, Statistics
from multipanel.estimators.problem import Problem
from multipanel.estimators.regression import dynamic_notes, exact_fit, rank_notes
from multipanel.estimators.smooth.bandwidth import Choice, quantiles
from multipanel.estimators.smooth.components import Components
from multipanel.estimators.smooth.partial import PartialFit
from multipanel.estimators.smooth.precision import Precision
from multipanel.estimators.smooth.records import LANDMARKS, Curve, SmoothEstimate, SmoothRows
from multipanel.estimators.smooth.setup import Setup
from multipanel.estimators.smooth.smoothers import Stage
from multipanel.formula import Effect
from multipanel.inference.scores import Scores

DEGREES = ("local constant", "local linear", "local quadratic")
NO_LIKELIHOOD = Likelihood(math.nan, 0, obstacle="A kernel regression has no likelihood.")
# With less than this share left by the curve, a regressor may be a function of its variables.
NEARLY_ABSORBED = 0.01
MANY_THIN = 0.01
# The residuals are summed between these quantiles. Chance passes MISFIT once in 300,000 fits.
BORDERS, MISFIT = tuple(k / 20 for k in range(1, 20)), 60.0


def estimate_of(
    setup: Setup, fit: PartialFit, solver: Precision, components: Components, choice: Choice | None
) -> SmoothEstimate:
    sample, structure, stage = setup.sample, setup.structure, fit.smoother.stage
    variances = components.variances
    errors = solver if solver.terms else setup.precision(variances)
    residuals, whole, effects = _split(errors, setup.values @ fit.factors - fit.curve)
    slopes = fit.slope_weights(solver.weights_tol)
    root = np.linalg.cholesky(np.sum(list(errors.covariance_parts(slopes).values()), axis=0))
    scores = Scores(
        slopes / setup.weights[:, None],
        whole,
        np.linalg.inv(root),
        sample.weights,
        sample.is_frequency,
    )
    statistics, is_exact = _statistics(setup, stage, residuals)
    params = np.full(len(sample.names), np.nan)
    params[setup.kept] = fit.params
    marks = np.column_stack([quantiles(c, setup.weights, LANDMARKS + BORDERS) for c in setup.x.T])
    landmarks, borders = np.split(marks, [len(LANDMARKS)])
    table = (fit.tables @ fit.factors)[..., None]
    converged = solver.converged and errors.converged and components.converged
    notes = [*setup.notes(), *components.notes, *_notes(setup, fit, converged)]
    if not is_exact:
        variance = variances.residual if variances else statistics.ssr / statistics.df_resid
        notes += _misfit(setup, residuals / math.sqrt(variance), borders, stage.fits.trace)
    estimate = SmoothEstimate(
        names=tuple(sample.names),
        params=params,
        root=root,
        statistics=statistics,
        rows=SmoothRows(
            sample.values[:, -1],
            residuals,
            scores,
            list(range(len(root))),
            tuple(structure.fixed.values()),
            sample.offset,
            sample=sample,
            smoother=fit.smoother,
            solver=solver,
            errors=errors,
            variance_df=components.df,
            curve=fit.curve,
            regressors=fit.tables[..., :-1],
        ),
        fitted_params=np.nan_to_num(params),
        effects=tuple(effects.values()),
        converged=converged,
        notes=tuple(dict.fromkeys([*notes, *[exact_fit()] * is_exact])),
        likelihood=NO_LIKELIHOOD,
        facts=tuple(_facts(setup, stage, choice)),
        curve=Curve(tuple(setup.names), stage.binned.cells, stage.masses, table, landmarks),
        effective_df=stage.fits.trace,
        choice=choice,
    )
    if variances is None:
        return estimate
    return replace(
        estimate,
        statistics=replace(statistics, variance=variances.residual),
        effects=variances.effects(structure, effects),
        variances=variances.by_name(structure),
        random=variances.blocks(structure),
    )


def _split(errors: Precision, left: Floats) -> tuple[Floats, Floats, dict[Effect, Floats]]:
    """The residuals, the same with the random effects still in them, and all effects."""
    solution = errors.absorb(left[:, None])
    effects = dict(zip(errors.terms, solution.coefficients, strict=True))
    whole = solution.residuals + sum(evaluate(term, effects[e]) for e, term, _ in errors.random)
    return solution.residuals[:, 0], whole[:, 0], {e: own[..., 0] for e, own in effects.items()}


def _statistics(setup: Setup, stage: Stage, residuals: Floats) -> tuple[Statistics, bool]:
    """The curve counts as its trace in coefficients. The flag says that the fit is exact."""
    sample, sizes = setup.sample, Problem.of(setup.sample).magnitudes
    used = len(setup.kept) + round(stage.fits.trace) - setup.has_fixed_level
    if sample.nobs - used - setup.rank.value <= 0:
        raise IdentificationError(
            f"At this bandwidth the curve and the other terms use up all {sample.nobs:,} "
            "observations. Widen the bandwidth, which is in the units of the variable."
        )
    ssr, within = float(setup.weights @ np.square(residuals)), math.nan
    if setup.structure.fixed and not setup.structure.random:
        left = setup.precision().absorb(setup.values[:, -1:]).residuals[:, 0]
        within = 1 - ssr / (float(setup.weights @ np.square(left)) or math.nan)
    tss = float(sizes.centred[-1])
    statistics = Statistics(sample.nobs, used, setup.rank, ssr, tss, True, within, 0.0)
    return statistics, ssr <= 1e-14 * tss or sizes.is_exact_fit(ssr)


def _facts(setup: Setup, stage: Stage, choice: Choice | None) -> Iterator[tuple[str, str]]:
    cells = stage.binned.cells
    window = cells.window
    yield (
        "Curve",
        f"{DEGREES[window.degree]}, {window.kernel_name.title()} kernel, "
        f"{stage.fits.trace:.1f} effective df"
        + (f", on {len(cells.centres):,} cells" if cells.step else ""),
    )
    manner = "by the rule of thumb" if setup.options.rule else "as given"
    if choice is not None:
        manner = f"by cross-validation over {choice.left_out}"
    widths = (f"{h:.4g} for {name}" for h, name in zip(window.bandwidth, setup.names, strict=True))
    yield "Bandwidth", f"{', '.join(widths)}, {manner}"


def _misfit(setup: Setup, residuals: Floats, borders: Floats, trace: float) -> Iterator[Note]:
    """A χ² test of the standardised residuals' means by rank of x.

    The bias of a good bandwidth adds less to the statistic than the curve's trace.
    """
    for name, column, own in zip(setup.names, setup.x.T, borders.T, strict=True):
        bins = own.searchsorted(column)
        sums, sizes = np.bincount(bins, setup.weights * residuals), np.bincount(bins, setup.weights)
        if np.sum(np.square(sums[sizes > 0]) / sizes[sizes > 0]) > MISFIT + trace:
            yield Note(
                f"The residuals still vary with {name}: the curve is too smooth for the data, "
                "which biases it and any linear term that moves with it by more than their errors "
                "say. Narrow the bandwidth, or take logs or ranks of a variable with heavy tails.",
                quiet=setup.options.rule is None,
            )


def _notes(setup: Setup, fit: PartialFit, converged: bool) -> Iterator[Note]:
    sample, stage = setup.sample, fit.smoother.stage
    if not converged:
        yield Note(
            "The curve or the effects did not converge, so these numbers are not reliable. Raise "
            "maxiter=, or widen the bandwidth."
        )
    if setup.structure.fixed:
        yield Note(
            "Beside fixed effects the curve's level is a normalisation: with the linear terms it "
            "has the outcome's mean. Only its shape is estimated.",
            quiet=True,
        )
    if any(setup.structure.few_levels(list(setup.structure.random))):
        yield Note(
            "With so few levels of a re() term, more rows do not pin down the curve's level.",
            quiet=True,
        )
    for k, left in zip(setup.kept, fit.left, strict=True):
        if left < NEARLY_ABSORBED:
            yield Note(
                f"{setup.term} leaves only {left:.2g} of the variation of {sample.names[k]}. If "
                "that is a function of the curve's variables, its estimate means nothing."
            )
    if thin := int(stage.binned.term.counts[stage.fits.is_thin].sum()):
        yield Note(
            f"In {count_of(thin, 'row')} the window has too few distinct points, so the curve "
            "passes through them and has no gradient there. Widen the bandwidth, or take logs or "
            "ranks of a variable with heavy tails.",
            quiet=thin < MANY_THIN * len(setup.x),
        )
    yield from rank_notes(setup.rank)
    yield from dynamic_notes(sample)
