"""The analytic bias correction of logit and probit, for any fixed effects.

With r = f'/f and q each row's leverage over its weight, summed over the terms one at a time, the
estimates are off by -H⁻¹b, with b = ½ Σ x̃ w r q. That is the formula of Fernández-Val and Weidner
(2016) for two terms, and of Hinz, Stammann and Wanner (2020) for the three of a network.
"""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.effects.basis import make_basis
from multipanel.errors import DataError, Note, UnsupportedError, count_of
from multipanel.estimators.nonlinear.binomial import Binomial
from multipanel.estimators.nonlinear.fitting import IndexFit
from multipanel.estimators.nonlinear.records import Correction
from multipanel.estimators.regression import lagged_outcomes

FEWEST_ROWS = 8
USER = "The dynamic bias correction"


def check(sample: Sample, lags: int | None) -> None:
    if sample.weights is not None and not sample.is_frequency:
        raise UnsupportedError(
            "The analytic bias correction does not cover analytic weights. Leave them out, or use "
            "bias_correction='jackknife'."
        )
    if _count_lags(sample, lags):
        sample.index.require_time(USER)
        if sample.is_frequency or any(effect.slopes for effect in sample.spec.fixed):
            raise UnsupportedError(
                f"{USER} covers neither fixed slopes nor frequency weights. Use "
                "bias_correction='jackknife'."
            )


def correct(fit: IndexFit, lags: int | None) -> Correction:
    assert isinstance(fit.family, Binomial)
    sample, terms = fit.sample, _distinct_terms(fit)
    lags = _count_lags(sample, lags)
    shares = fit.family.density_slopes(fit.index)[0] * own_leverage(fit) / 2
    if lags:
        shares += _feedback(fit, terms, lags)
    bias = (fit.weights * shares) @ fit.columns[:, :-1]
    step, notes = fit.root @ (fit.root.T @ bias), []
    # What the correction leaves is smaller than it by about the rows for each effect.
    in_errors = float(np.max(np.abs(step) / np.linalg.norm(fit.root, axis=1), initial=0.0))
    if (rows := min(sample.nobs / term.size for term in terms)) < FEWEST_ROWS:
        notes.append(
            Note(
                f"The bias correction needs large groups, and a term has only {rows:.1f} rows "
                "for each effect. Some bias remains."
            )
        )
    elif in_errors > rows / 2:
        notes.append(
            Note(
                f"The bias correction moves an estimate by {in_errors:.1f} standard errors. With "
                f"{rows:.1f} rows for each effect, the bias that remains can still distort tests."
            )
        )
    if not lags and (lagged := lagged_outcomes(sample.spec)):
        notes.append(
            Note(
                f"{lagged[0]} is built from the outcome, and bias_lags=0 leaves the bias "
                "that this causes. Use 1 or more."
            )
        )
    description = f"analytic, with {count_of(lags, 'lag')}" if lags else "analytic"
    return Correction(fit.coefficients.params + step, description, tuple(notes))


def own_leverage(fit: IndexFit) -> Floats:
    """q: the variance of a row's estimated effects, each term taken as if it stood alone."""
    total = np.zeros(len(fit.index))
    for term in _distinct_terms(fit):
        basis = make_basis(term, term.codes, fit.weights, 0.0)
        total += (
            basis.inverse[term.codes, 0]
            if basis.loadings is None
            else np.square(basis.loadings).sum(axis=1)
        )
    return total


def _distinct_terms(fit: IndexFit) -> list[Term]:
    """Without those that another spans, which would count twice."""
    absorber = fit.absorber()
    assert absorber is not None
    return absorber.solved_terms


def _count_lags(sample: Sample, lags: int | None) -> int:
    return int(bool(lagged_outcomes(sample.spec))) if lags is None else int(lags)


def _feedback(fit: IndexFit, terms: list[Term], lags: int) -> Floats:
    """Per row, Σ T/(T - l) v(t - l)/W over lags l and the terms whose level lasts so long."""
    sample = fit.sample
    periods = sample.periods(USER)[0]
    unit = sample.index.unit
    units: Ints = np.zeros_like(periods) if unit is None else sample.factor(unit).codes
    span = int(periods.max()) + 1
    cells = units.astype(np.int64) * span + periods
    order = np.argsort(cells)
    if (np.diff(cells[order]) == 0).any():
        raise DataError(
            f"{USER} needs one row for each unit and period. Add the columns that tell the rows "
            "apart to index=."
        )
    lengths, scores = np.bincount(units)[units], fit.weights * fit.residuals
    total = np.zeros(len(cells))
    for lag in range(1, min(lags, span) + 1):
        earlier = order[np.searchsorted(cells[order], cells - lag)]
        found = (cells[earlier] == cells - lag) & (periods >= lag) & (lengths > lag)
        lagged = found * scores[earlier] * lengths / np.maximum(lengths - lag, 1)
        for term in terms:
            lasts = term.codes == term.codes[earlier]
            total += lasts * lagged / term.level_weights(fit.weights)[term.codes]
    return total
