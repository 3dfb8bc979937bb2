"""From the fits of some quantiles to their estimates, with a note for each doubt."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.estimate import Likelihood, Statistics
from multipanel.estimators.quantile.bias import Bias
from multipanel.estimators.quantile.density import ZERO, Spread, robust_scale
from multipanel.estimators.quantile.programme import Solved, check_loss
from multipanel.estimators.quantile.records import (
    Joint,
    QuantileDetails,
    QuantileEstimate,
    QuantileRows,
)
from multipanel.estimators.quantile.screening import Screened
from multipanel.estimators.quantile.setup import Setup
from multipanel.estimators.regression import has_lasting_effects, lagged_outcomes
from multipanel.inference.scores import Scores

FEW_IN_TAIL = 5
# The bias is of order 1/T and the standard error 1/√n. They meet at about this √n/T.
BIAS_SHOWS = 10
# The share of rows that one value may have, in the largest samples and in the smallest.
MOST_TIED = (0.01, 0.1)
UNCORRECTED_ERRORS = (
    "The errors are those of the uncorrected estimates. They leave out the correction's own noise, "
    "so in short panels the tests reject too often."
)
NO_LIKELIHOOD = "Quantile regression has no likelihood. details.objective is its sum of losses."


def scores_of(setup: Setup, spread: Spread, span: slice) -> tuple[Floats, Scores]:
    """A root of the covariance of some coefficients, and the scores in its coordinates."""
    try:
        root = np.asarray(np.linalg.cholesky(spread.matrix[span, span]), float)
    except np.linalg.LinAlgError:
        raise IdentificationError(
            "Too few rows lie near the fitted quantile to tell the coefficients apart. Use a "
            "quantile nearer the median, or fewer or less collinear regressors."
        ) from None
    columns, ones = np.ascontiguousarray(spread.influence[:, span]), np.ones(len(setup.y))
    scale = root.diagonal()
    transform = np.linalg.inv(root / scale[:, None]) / scale
    return root, Scores(columns, ones, transform, setup.weights, setup.counts is not None)


def report(screened: Screened, joint: Joint, bias: Bias | None = None) -> QuantileEstimate:
    common = (*screened.notes, *_ties(screened), *_crossings(joint))
    common += tuple(_lagged_outcome(screened)) if bias is None else ()
    first, *others = (_estimate(screened, joint, at, bias, common) for at in range(len(joint.fits)))
    return replace(first, others=tuple(others))


def _estimate(
    screened: Screened, joint: Joint, at: int, bias: Bias | None, notes: tuple[Note, ...]
) -> QuantileEstimate:
    sample, setup, kept, fit = screened.sample, joint.setup, screened.kept, joint.fits[at]
    tau, span, spread = (
        setup.quantiles[at],
        slice(at * len(kept), (at + 1) * len(kept)),
        joint.spread(),
    )
    root, scores = scores_of(setup, spread, span)
    params, fitted = np.full(len(screened.names), np.nan), np.zeros(len(screened.names))
    params[kept], fitted[kept] = fit.params - (0 if bias is None else bias.values[at]), fit.params
    n_common = len(fitted) - len(screened.means)
    objective = _total_loss(fit.residuals, tau, setup.weights)
    constant = np.quantile(setup.y, tau, method="inverted_cdf", weights=setup.weights)
    baseline = _total_loss(setup.y - constant, tau, setup.weights)
    prsquared = 1 - objective / baseline if baseline else math.nan
    details = QuantileDetails(tau, objective, fit.iterations, fit.bandwidth, spread.bandwidths[at])
    facts = [("Quantile", f"{tau:g}"), *_facts(screened, fit)]
    facts.append(("Check loss", f"{objective:.6g}; pseudo-R-squared {prsquared:.4f}"))
    if bias is not None:
        taken = {screened.names[k]: float(b) for k, b in zip(kept, bias.values[at], strict=True)}
        details = replace(details, bias=taken)
        facts.append(("Bias correction", bias.description))
        notes += (Note(UNCORRECTED_ERRORS, quiet=True),)
    converged = fit.converged and (bias is None or bias.converged)
    if not converged:
        text = f"The fit of quantile {tau:g} did not converge, so these numbers are not reliable."
        notes += (Note(f"{text} Raise maxiter=, or use method='smooth' with a wider bandwidth=."),)
    has_constant = sample.recipe.design.has_intercept or any(e.intercept for e in screened.fixed)
    free = tuple(part.term for part in setup.parts if not part.penalty)
    return QuantileEstimate(
        names=screened.names,
        params=params,
        root=root,
        statistics=Statistics(
            sample.nobs, len(kept), screened.rank, math.nan, math.nan, has_constant, math.nan, 0, 1
        ),
        rows=QuantileRows(
            *(setup.y, fit.residuals, scores, kept, free, sample.offset),
            quantiles=joint,
            position=at,
            span=span,
            sample=sample,
        ),
        fitted_params=fitted[:n_common],
        effects=_effects(screened, fit, fitted[n_common:]),
        converged=converged,
        notes=(*notes, *_short_levels(screened, tau, bias is not None), *_oversmoothed(setup, fit)),
        details=details,
        likelihood=Likelihood(math.nan, len(kept) + screened.rank.value, obstacle=NO_LIKELIHOOD),
        facts=tuple(facts),
        prsquared=prsquared,
        n_means=len(screened.means),
    )


def _total_loss(residuals: Floats, tau: float, weights: Floats | None) -> float:
    losses = check_loss(residuals, tau)
    return float(losses.sum() if weights is None else losses @ weights)


def _effects(screened: Screened, fit: Solved, of_means: Floats) -> tuple[Floats, ...]:
    """A random term adds to a prediction only what Mundlak's means do."""
    effects = {e.effect: np.zeros((len(e.levels), 1)) for e in screened.sample.recipe.effects}
    effects |= dict(zip(screened.fixed, fit.effects, strict=True))
    for mean, coefficient in zip(screened.means, of_means, strict=True):
        effects |= {e: effects[e] + coefficient * part for e, part in mean.effects.items()}
    return tuple(effects.values())


def _facts(screened: Screened, fit: Solved) -> Iterator[tuple[str, str]]:
    if fit.bandwidth is not None:
        yield "Smoothing", f"Gaussian kernel, bandwidth {fit.bandwidth:.4g}"
    zero = ZERO * np.abs(fit.residuals).mean()
    for effect, part, found in zip(screened.fixed, screened.setup.parts, fit.effects, strict=True):
        remarks = ["common to all quantiles"] * part.is_shared
        if part.penalty:
            remarks.append(f"L1 penalty {part.penalty:g}")
            if fit.bandwidth is None:
                remarks.append(f"{count_of(int((np.abs(found) <= zero).sum()), 'effect')} at zero")
        if remarks:
            yield str(effect), ", ".join(remarks)
    if random := screened.sample.spec.random:
        yield "Random effects", f"{', '.join(map(str, random))}, left in the error"


def _short_levels(screened: Screened, tau: float, is_corrected: bool) -> Iterator[Note]:
    setup, tail = screened.setup, min(tau, 1 - tau)
    sizes = {
        f"The median level of {effect}": np.median(part.term.level_weights(setup.counts))
        / part.term.depth
        for effect, part in zip(screened.fixed, setup.parts, strict=True)
        if not part.is_shared
    }
    owner, rows = min({"The sample": setup.nobs, **sizes}.items(), key=lambda item: item[1])
    if rows * tail < FEW_IN_TAIL - 1e-9:
        can_correct = owner != "The sample" and not is_corrected
        yield Note(
            f"{owner} has too few rows for quantile {tau:g}: of {rows:g}, about {rows * tail:.2g} "
            "lie in its tail. The estimates can be badly biased, and their errors unreliable. Use "
            "coarser effects or a quantile nearer the median"
            + (", or bias_correction='jackknife'." if can_correct else ".")
        )
    elif not is_corrected and math.sqrt(setup.nobs) > BIAS_SHOWS * rows:
        # At the median, symmetric errors cause no such bias.
        yield Note(
            f"{owner} has {rows:g} rows, so few for a sample this large that the bias from "
            f"estimating the effects can pass the standard errors at quantile {tau:g}. Compare "
            "with bias_correction='jackknife'.",
            quiet=tau == 0.5,
        )


def _oversmoothed(setup: Setup, fit: Solved) -> Iterator[Note]:
    if fit.bandwidth and fit.bandwidth > (scale := robust_scale(fit.residuals, setup.counts)):
        yield Note(
            f"The bandwidth, {fit.bandwidth:.3g}, is above the residuals' scale, {scale:.3g}, so "
            "the fit can be far from the quantile. Use a smaller bandwidth=, or method='exact'."
        )


def _lagged_outcome(screened: Screened) -> Iterator[Note]:
    lagged = lagged_outcomes(screened.sample.spec)
    if lagged and has_lasting_effects(screened.sample):
        yield Note(
            f"{lagged[0]} is built from the outcome, so beside effects that last over time the "
            "estimates are biased. Use fe() terms with bias_correction='jackknife'."
        )


def _ties(screened: Screened) -> Iterator[Note]:
    """A mass matters once it is wider than the sampling error of a rank, of order 1/√n."""
    setup, offset = screened.setup, screened.sample.offset
    outcome = setup.y if offset is None else setup.y + offset
    if setup.counts is None:
        values, counts = np.unique(outcome, return_counts=True)
    else:
        values, places = np.unique(outcome, return_inverse=True)
        counts = np.bincount(places, setup.counts)
    share = counts.max() / setup.nobs
    if share > np.clip(setup.nobs**-0.5, *MOST_TIED) and counts.max() > FEW_IN_TAIL:
        yield Note(
            f"{screened.sample.spec.outcome.name} is {values[counts.argmax()]:g} in {share:.0%} of "
            "the rows. The standard errors assume a continuous outcome, and do not hold for a "
            "quantile that falls on such a mass."
        )


def _crossings(joint: Joint) -> Iterator[Note]:
    residuals = np.array([joint.fits[at].residuals for at in np.argsort(joint.setup.quantiles)])
    rises = np.diff(residuals, axis=0) > ZERO * np.abs(residuals[0]).mean()
    if count := int(rises.any(axis=0).sum()):
        text = f"The fitted quantiles cross in {count_of(count, 'row')}; sorting them repairs that."
        yield Note(text, quiet=True)
