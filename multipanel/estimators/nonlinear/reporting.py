"""From a fit to an ``Estimate``, with the facts of its summary and a note for all that happened."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note, count_of
from multipanel.estimators.estimate import Likelihood, Statistics
from multipanel.estimators.nonlinear.binomial import Binomial
from multipanel.estimators.nonlinear.exponential import POISSON, LogLink, NegativeBinomial
from multipanel.estimators.nonlinear.fitting import (
    MANY_ROWS,
    IndexFit,
    Screened,
    family_of,
)
from multipanel.estimators.nonlinear.goodness import Goodness, park_test
from multipanel.estimators.nonlinear.margins import is_dummy
from multipanel.estimators.nonlinear.records import (
    Correction,
    FamilyDetails,
    IndexEstimate,
    IndexRows,
)
from multipanel.estimators.regression import dynamic_notes, exact_fit, rank_notes
from multipanel.inference.scores import Scores

MOST_DUMMIES_SHOWN = 6
EXACT = 1e-9
FAR = math.log(1e6)


def estimate_of(
    screened: Screened,
    fit: IndexFit,
    correction: Correction | None = None,
    keeps_original: bool = False,
) -> IndexEstimate:
    """``fit`` is the screened one, or that at corrected estimates."""
    sample, family, kept = fit.sample, fit.family, fit.problem.kept
    n_params = len(kept) + screened.rank.value
    goodness = Goodness.of(screened.fit, sample.nobs - n_params)
    meat = None if correction is None else correction.meat
    basis = fit if meat is None else screened.fit
    has_constant = sample.recipe.design.has_intercept or any(e.intercept for e in sample.spec.fixed)
    statistics = Statistics(
        *(sample.nobs, len(kept), screened.rank, math.nan, math.nan, has_constant, math.nan, 0.0),
        variance=goodness.dispersion,
    )
    params, outcome = screened.reported(fit), sample.values[:, -1]
    estimated = np.flatnonzero(~np.isnan(params)).tolist()
    root, scores = scores_of(basis, estimated)
    rows = IndexRows(
        *(outcome, outcome - fit.fitted(), scores, estimated, fit.problem.terms),
        fit=fit,
        total_weight=screened.total_weight,
        emptied=screened.emptied,
        original=screened.screen.original if keeps_original else None,
        leverage_obstacle=_leverage_obstacle(screened),
    )
    fitted_params = np.zeros(len(params))
    fitted_params[kept] = fit.coefficients.params
    return IndexEstimate(
        *(tuple(sample.names), params, root, statistics, rows),
        *(fitted_params, fit.coefficients.effects),
        dropped=screened.screen.dropped,
        converged=fit.converged and (correction is None or correction.converged),
        notes=(*screened.notes, *rank_notes(screened.rank), *_notes(fit, correction)),
        details=_details(screened, fit, goodness),
        likelihood=Likelihood(goodness.likelihood, n_params + family.n_shape_params),
        facts=tuple(_facts(fit, goodness, params, correction)),
        title=family.title,
        deviance=goodness.deviance,
        pearson=goodness.pearson,
        prsquared=goodness.prsquared,
        limits=screened.screen.limits if screened.screen.dropped else None,
        default_covariance=_default_covariance(sample)
        if meat is None
        else {"cluster": str(meat.grouping)},
        meat=meat,
    )


def _details(screened: Screened, fit: IndexFit, goodness: Goodness) -> FamilyDetails:
    family, uncorrected = fit.family, pd.Series(screened.reported(screened.fit), fit.sample.names)
    return FamilyDetails(
        *(family.name, goodness.null_deviance, goodness.pearson),
        alpha=family.alpha if isinstance(family, NegativeBinomial) else None,
        park_test=park_test(fit),
        uncorrected=None if fit is screened.fit else uncorrected,
        effects_rank=screened.rank.value,
        iterations=fit.iterations,
    )


def scores_of(fit: IndexFit, estimated: list[int]) -> tuple[Floats, Scores]:
    """The root and scores of the ``estimated`` regressors, with a column for every regressor."""
    kept, root, columns = fit.problem.kept, fit.root, fit.columns
    if len(estimated) < len(fit.sample.names):
        # Regressors that are fitted but not reported are partialled out, as the effects are.
        own = root[np.isin(kept, estimated)]
        root = np.linalg.cholesky(own @ own.T).astype(float)
        change = np.zeros((len(kept) + 1, len(fit.sample.names) + 1))
        change[:-1, estimated] = fit.root @ np.linalg.solve(root @ root.T, own).T
        columns = columns @ change
    transform = np.zeros((len(estimated), columns.shape[1]))
    transform[:, estimated] = root.T
    return root, fit.scores(columns, transform)


def _leverage_obstacle(screened: Screened) -> str | None:
    if screened.fit.sample.is_frequency and screened.fit.problem.terms:
        return "under frequency weights beside fe() terms"
    return "when separation ties regressors together" if screened.unidentified else None


def _default_covariance(sample: Sample) -> dict[str, Any]:
    """Only a binomial mean fixes the variance, and analytic weights make it a pseudo-likelihood."""
    is_weighted = sample.weights is not None and not sample.is_frequency
    return {"cov_type": "nonrobust" if family_of(sample).is_binomial and not is_weighted else "HC1"}


def _facts(
    fit: IndexFit, goodness: Goodness, params: Floats, correction: Correction | None
) -> Iterator[tuple[str, str]]:
    family, sample = fit.family, fit.sample
    if sample.recipe.trials is not None:
        trials = sample.recipe.trials
        yield "Trials", trials if isinstance(trials, str) else f"{trials:g}"
    if not math.isnan(goodness.deviance):
        yield "Deviance", f"{goodness.deviance:.7g} (pseudo-R-squared {goodness.prsquared:.4f})"
    if family.has_dispersion:
        yield "Dispersion", f"{goodness.dispersion:.5g}"
    if isinstance(family, NegativeBinomial):
        yield "Overdispersion", f"alpha = {family.alpha:.5g}" + ", as given" * family.is_fixed
    if isinstance(family, LogLink):
        dummies = [
            f"{name} {np.expm1(min(params[k], 700)):+.1%}"
            for k, name in enumerate(sample.names)
            if not np.isnan(params[k]) and is_dummy(sample.values[:, k])
        ]
        if 0 < len(dummies) <= MOST_DUMMIES_SHOWN:
            yield "Dummies, exp(b) - 1", ", ".join(dummies)
    if correction is not None:
        yield "Bias correction", correction.description
    outcome = "converged in" if fit.converged else "stopped after"
    yield "Fitting", f"{outcome} {count_of(fit.iterations, 'step')} of IRLS"


def _given_up(fit: IndexFit) -> int:
    is_positive = fit.problem.y > 0
    logs, index = np.log(fit.problem.y[is_positive]), fit.index[is_positive]
    return int(np.count_nonzero((index > logs.max() + FAR) | (index < logs.min() - FAR)))


def _notes(fit: IndexFit, correction: Correction | None) -> Iterator[Note]:
    family, sample = fit.family, fit.sample
    if not fit.converged:
        yield Note(
            f"The likelihood did not converge in {count_of(fit.iterations, 'step')}, so these "
            "numbers are not reliable. Raise maxiter=, or if it stopped earlier, tol=."
        )
    if np.abs(fit.residuals).max() < EXACT * family.index_unit(fit.index):
        yield exact_fit()
    if isinstance(family, NegativeBinomial):
        if not family.alpha:
            yield Note(
                "The outcome is not overdispersed, so alpha is 0 and this is the Poisson fit."
            )
        if (fit.problem.y != np.rint(fit.problem.y)).any():
            yield Note(
                f"{sample.spec.outcome} is not a count, and negative binomial estimates depend on "
                "its unit. Those of family='poisson' do not."
            )
    if family.has_dispersion and isinstance(family, LogLink) and (lost := _given_up(fit)):
        yield Note(
            f"In {count_of(lost, 'row')}, the fitted mean is over a million times beyond the range "
            f"of {sample.spec.outcome}. This family has given those rows up to fit a few others, "
            "so its estimates mean little. Use family='poisson' or 'gamma'."
        )
    yield from _bias_notes(fit) if correction is None else correction.notes


def _bias_notes(fit: IndexFit) -> Iterator[Note]:
    yield from dynamic_notes(fit.sample)
    yield from incidental_notes(fit)


def incidental_notes(fit: IndexFit) -> Iterator[Note]:
    family, sample = fit.family, fit.sample
    if family == POISSON or not fit.problem.terms:
        return
    term, effect = max(
        zip(fit.problem.terms, sample.recipe.effects, strict=True), key=lambda p: p[0].size
    )
    rows = sample.nobs / term.size
    kind = "analytic" if isinstance(family, Binomial) else "jackknife"
    if family.is_binomial or rows < MANY_ROWS:
        yield Note(
            f"The estimates are not corrected for the bias that estimating the effects causes: "
            f"{effect.effect} has {rows:,.1f} rows for each. See bias_correction={kind!r}"
            + ("." if family.is_binomial else ", or family='poisson'."),
            quiet=rows >= MANY_ROWS,
        )
