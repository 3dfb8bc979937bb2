"""Corrections of the bias that estimated effects cause, of order one over their rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.sample import Sample
from multipanel.effects import Absorber
from multipanel.errors import DataError, IdentificationError, OptionError, UnsupportedError
from multipanel.estimators.nonlinear.jackknife import index_splits
from multipanel.estimators.quantile import density
from multipanel.estimators.quantile.options import LossOptions
from multipanel.estimators.quantile.programme import Programme, Solved
from multipanel.estimators.quantile.records import Joint
from multipanel.estimators.quantile.screening import Screened
from multipanel.estimators.quantile.setup import Setup
from multipanel.estimators.quantile.solvers import rows_per_level
from multipanel.formula import Grouping
from multipanel.kernels import operations

# Outliers may widen the analytic correction's window to this multiple of a robust scale.
MOST_INFLATION = 2


@dataclass(frozen=True, eq=False)
class Bias:
    """``values`` go by quantile and regressor."""

    values: Floats
    description: str
    converged: bool = True


def check_correctable(screened: Screened, options: LossOptions) -> None:
    parts = screened.setup.parts
    if not parts:
        raise OptionError("bias_correction= removes the bias of fe() terms, and there is none.")
    if any(part.penalty for part in parts):
        raise UnsupportedError("bias_correction= does not cover penalised effects. Leave one out.")
    is_plain = all(part.term.slopes is None and not part.is_shared for part in parts)
    if options.bias_correction == "analytic" and (
        not is_plain or screened.setup.weights is not None
    ):
        raise UnsupportedError(
            "The analytic correction does not cover weights, fe() slopes or shared effects. Use "
            "bias_correction='jackknife'."
        )
    if options.bias_correction == "jackknife" and screened.setup.counts is not None:
        raise UnsupportedError(
            "The jackknife cannot halve rows that have frequency weights. Repeat the rows."
        )


def analytic(sample: Sample, joint: Joint, lags: int) -> Bias:
    """Galvao and Kato (2016) for one term. For several, the terms' biases are added."""
    pairs = list(_lagged_pairs(sample, lags))
    found = [
        _analytic(joint.setup, tau, fit, pairs)
        for tau, fit in zip(joint.setup.quantiles, joint.fits, strict=True)
    ]
    description = "analytic" + (f", with lags up to {lags}" if lags else "")
    return Bias(np.array([bias for bias, _ in found]), description, all(ok for _, ok in found))


def _analytic(
    setup: Setup, tau: float, fit: Solved, pairs: list[tuple[Ints, Ints]]
) -> tuple[Floats, bool]:
    u = fit.residuals
    deviation = density.standard_deviation(u, None)
    h = min(deviation, MOST_INFLATION * density.robust_scale(u, None))
    h *= rows_per_level(setup) ** -0.2
    weights, below = density.kernel(u, h), density.is_below(u, None) - tau
    x, converged = density.net_of_effects(Programme(setup.x, u, tau, None, setup.terms), weights)
    total = np.zeros(len(u))
    for term in Absorber(setup.terms).solved_terms:
        codes, sizes = term.codes, term.counts
        # An effect that lies between two distant rows has next to no density to divide by. It
        # could as well lie on one of them, which gives the level at least the kernel's peak.
        mass = np.maximum(term.level_weights(weights), density.kernel(np.zeros(1), h))
        variance = tau * (1 - tau) * sizes
        for lag, (earlier, later) in enumerate(pairs, 1):
            levels = codes[earlier]
            share = (levels == codes[later]) * np.maximum(1 - lag / sizes[levels], 0)
            products = share * below[earlier] * below[later]
            variance = variance + 2 * np.bincount(levels, products, term.n_levels)
            total[earlier] += share * below[later] / mass[levels]
            total[later] += share * below[earlier] / mass[levels]
        # The Gaussian kernel's derivative is -u/h² times itself.
        total -= (variance / (2 * mass**2))[codes] * u / h**2
    return (total * weights) @ density.over_gram(x, weights), converged


def _lagged_pairs(sample: Sample, lags: int) -> Iterator[tuple[Ints, Ints]]:
    """For each lag, the rows of one unit that lie so many periods apart."""
    if not lags:
        return
    periods, unit = sample.periods("bias_lags=")[0].astype(np.int64), sample.index.unit
    periods = periods - periods.min()
    keys, span = periods, int(periods.max())
    if unit is not None:
        keys = periods + sample.factor(unit).codes.astype(np.int64) * (2 * span + 1)
    order = np.argsort(keys)
    keys = keys[order]
    if (np.diff(keys) == 0).any():
        raise DataError(
            "bias_lags= needs one row for each unit and period, and some have several. Name all "
            "the panel's dimensions in index=."
        )
    for lag in range(1, min(lags, span) + 1):
        places = keys.searchsorted(keys + lag).clip(max=len(keys) - 1)
        is_found = keys[places] == keys + lag
        yield order[is_found], order[places[is_found]]


def jackknife(sample: Sample, joint: Joint, rng: np.random.Generator) -> Bias:
    """The half-panel jackknife (Dhaene and Jochmans, 2015), in every index that a term lacks."""
    setup, solver = joint.setup, joint.solver.settled(joint.fits)
    whole = np.array([fit.params for fit in joint.fits])
    bias, converged, names = np.zeros(whole.shape), True, []
    for name, share, halves in _splits(sample, setup, rng):
        names.append(name)
        for half in halves:
            try:
                fits = solver.solve(setup.take(np.flatnonzero(half)))
            except IdentificationError as error:
                raise IdentificationError(
                    f"The jackknife cannot fit a half of {name}. {error} Leave out what varies in "
                    "one half only, or use bias_correction='analytic'."
                ) from None
            bias += share * (np.array([fit.params for fit in fits]) - whole) / len(halves)
            converged &= all(fit.converged for fit in fits)
    return Bias(bias, f"jackknife, with halves of {', '.join(names)}", converged)


def _splits(
    sample: Sample, setup: Setup, rng: np.random.Generator
) -> Iterator[tuple[str, float, list[Mask]]]:
    """Time is halved in order, and all else at random."""
    terms, time = Absorber(setup.terms).solved_terms, sample.index.time
    if len(terms) == 1:
        codes, sizes = terms[0].codes, terms[0].counts
        keys: list[Ints] = [rng.permutation(len(codes))[setup.ranks()]]
        keys += [] if time is None else [sample.periods("The jackknife")[0]]
        places = (
            np.argsort(np.lexsort(np.array([*keys, codes]))) - (np.cumsum(sizes) - sizes)[codes]
        )
        manner = "at random" if time is None else f"in the order of {time}"
        yield f"each level, {manner}", 1.0, _halves(places, sizes[codes])
        return
    for split in index_splits(sample):
        factor = sample.factor(Grouping((split.name,)))
        if split.name == time:
            periods = sample.periods("The jackknife")[0].astype(np.int64)
            places = operations.number_values(periods - periods.min())[0].astype(np.int64)
        else:
            places = rng.permutation(factor.n_levels)[factor.codes]
        yield split.name, split.share, _halves(places, np.array(places.max() + 1))


def _halves(places: Ints, sizes: Ints) -> list[Mask]:
    """Both cuts of an odd number."""
    cuts = [sizes // 2, (sizes + 1) // 2] if (sizes % 2).any() else [sizes // 2]
    return [half for cut in cuts for half in (places < cut, places >= cut)]
