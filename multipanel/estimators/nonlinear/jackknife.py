"""The split-panel jackknife (Dhaene and Jochmans, 2015; Fernández-Val and Weidner, 2016).

A term's bias goes with one over its rows per level. Halving an index that the term lacks doubles
it, so the gap between the halves' mean and the whole is the bias of the terms that lack that index.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping, Term
from multipanel.errors import IdentificationError, MultipanelError, Note, UnsupportedError
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import MANY_ROWS, Screened, family_of, fit_index
from multipanel.estimators.nonlinear.gravity import find_roles
from multipanel.estimators.nonlinear.records import Correction
from multipanel.estimators.problem import term_of, terms_of
from multipanel.estimators.regression import lagged_outcomes
from multipanel.formula import Grouping

# Halving must cut at least this share of a term's levels in two, to count as doubling its bias.
LEAST_CUT = 0.5


@dataclass(frozen=True, eq=False)
class Split:
    """The two halves of an index, and the ``share`` of their gap that is bias."""

    name: str
    halves: tuple[Mask, Mask]
    share: float


def correct(screened: Screened, stopping: Stopping) -> Correction:
    sample, fit = screened.screen.original, screened.fit
    splits, notes = plan_splits(sample)
    params = screened.reported(fit)
    corrected, converged = extrapolate(
        sample, splits, stopping, params, lambda half: half.reported(half.fit)
    )
    kept = fit.problem.kept
    corrected = np.where(np.isnan(params[kept]), fit.coefficients.params, corrected[kept])
    notes += (overshoot_note(fit.sample),)
    if not converged:
        notes += (
            Note(
                "A half of the jackknife did not converge, so the correction is not reliable. "
                "Raise maxiter=."
            ),
        )
    description = f"jackknife, with halves of {', '.join(split.name for split in splits)}"
    return Correction(corrected, description, notes, converged=converged)


def extrapolate(
    sample: Sample,
    splits: list[Split],
    stopping: Stopping,
    whole: Floats,
    statistic: Callable[[Screened], Floats],
) -> tuple[Floats, bool]:
    """A statistic of each regressor, less its bias, and whether all the halves converged."""
    corrected, converged = whole.copy(), True
    for split in splits:
        for half in split.halves:
            try:
                screened = fit_index(sample.restricted(half), family_of(sample), stopping)
            except MultipanelError as error:
                raise type(error)(
                    f"In a half of {split.name}, for the jackknife: {error}"
                ) from None
            values = statistic(screened)
            if (lost := np.isnan(values) & ~np.isnan(whole)).any():
                raise IdentificationError(
                    f"The jackknife needs {sample.names[int(lost.argmax())]} in both halves of "
                    f"{split.name}, and one has no estimate of it. Leave it out, or use "
                    "bias_correction='analytic'."
                )
            corrected -= split.share * (values - whole) / 2
            converged &= screened.fit.converged
    return corrected, converged


def plan_splits(sample: Sample) -> tuple[list[Split], tuple[Note, ...]]:
    """Shares such that each term's bias is taken off exactly once."""
    roles = (
        find_roles(sample)
        if family_of(sample) == POISSON and not lagged_outcomes(sample.spec)
        else None
    )
    if roles is not None and roles.has_pair_effects:
        # Poisson's pair effects cause no bias, so time stays whole (Weidner and Zylkin, 2021).
        sides = [Grouping(side) for side in (roles.origin, roles.destination)]
        return [Split(g.name, _halve(term_of(sample.factor(g))), 1.0) for g in sides], roles.notes
    return index_splits(sample), ()


def index_splits(sample: Sample) -> list[Split]:
    """A split of each index that some term lacks."""
    effects, terms = zip(*terms_of(sample).items(), strict=True)
    distinct = Absorber(terms).order
    index = sample.index
    names = {name for at in distinct for name in effects[at].grouping.columns}
    names |= {*(index.unit.columns if index.unit else ()), *([index.time] if index.time else [])}
    indices = {name: term_of(sample.factor(Grouping((name,)))) for name in sorted(names)}
    halves = {name: _halve(term) for name, term in indices.items()}
    lacks = np.array(
        [[not terms[at].refines(term) for term in indices.values()] for at in distinct], float
    )
    shares = np.linalg.lstsq(lacks, np.ones(len(lacks)))[0].round(10)
    for at, row in zip(distinct, lacks, strict=True):
        used = [name for name, share in zip(indices, row * shares, strict=True) if share]
        is_cut = all(_share_cut(terms[at], halves[name]) >= LEAST_CUT for name in used)
        is_plain = all(isinstance(factor, str) for factor in effects[at].grouping.factors)
        if abs(row @ shares - 1) > 1e-8 or not is_cut or not is_plain:
            raise UnsupportedError(
                f"The jackknife does not cover this structure: halving {', '.join(indices)} does "
                f"not halve the levels of {effects[at]}. Name all the panel's dimensions in "
                "index=, or use bias_correction='analytic'."
            )
    return [Split(n, halves[n], float(s)) for n, s in zip(indices, shares, strict=True) if s]


def _halve(index: Term) -> tuple[Mask, Mask]:
    """By the order of the labels. Of an odd number, the middle one is in both halves."""
    return index.codes < (index.n_levels + 1) // 2, index.codes >= index.n_levels // 2


def _share_cut(term: Term, halves: tuple[Mask, Mask]) -> float:
    first, second = (np.bincount(term.codes[half], minlength=term.n_levels) > 0 for half in halves)
    return float(np.mean(first & second))


def overshoot_note(sample: Sample) -> Note:
    rows = sample.nobs / max(term.size for term in terms_of(sample).values())
    text = (
        "The jackknife overshoots in small panels, and the standard errors leave out the noise "
        f"that it adds. A term here has {rows:,.1f} rows for each effect."
    )
    return Note(text, quiet=rows >= MANY_ROWS)
