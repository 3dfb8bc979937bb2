"""Period effects from the units whose regressors hardly move (Graham and Powell, 2012)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.slopes.common_terms import Means, separate_means
from multipanel.estimators.slopes.trimming import Trimming
from multipanel.estimators.slopes.unit_model import UnitModel

UNITS_MATTER = Note(
    "Graham and Powell's period effects weigh the equations of the intercept and the slopes alike, "
    "so they change with the origin and unit of the regressors. common_terms='joint' does not.",
    quiet=True,
)


@dataclass(frozen=True, eq=False)
class PeriodErrors:
    """Each unit's ``influence`` on each period's effect."""

    influence: Floats

    def moves(self, forms: Sequence[Floats]) -> tuple[Floats, Floats]:
        direct = self.influence @ forms[0][:, 0]
        return direct, np.zeros(direct.shape)


def is_square(model: UnitModel) -> bool:
    """Whether the only common term is a set of periods, with one row of each in every unit."""
    if model.common or len(model.others) != 1 or not model.effect.intercept:
        return False
    (term,), units, depth = model.others.values(), model.units, len(model.order)
    if term.slopes is not None or term.n_levels != depth or (units.counts != depth).any():
        return False
    return bool(np.bincount(units.codes.astype(np.int64) * depth + term.codes).max() == 1)


def from_stayers(model: UnitModel, trimming: Trimming, shares: Floats) -> Means:
    """Their eq. 24 and 25, with the sandwich of the two stacked moment conditions."""
    (term,), units, basis = model.others.values(), model.units, model.basis
    assert trimming.determinants is not None
    # As in the source, the first period's effect is 0.
    first = term.codes[model.sample.periods("Method graham_powell")[0].argmin()]
    later = np.delete(np.arange(term.n_levels), first)
    columns = np.column_stack([term.codes[:, None] == later, model.outcome])
    solved = basis.coefficients(basis.coordinates(columns))
    is_trimmed = trimming.weights == 0
    if np.count_nonzero(is_trimmed) <= len(later):
        raise IdentificationError(
            f"Graham and Powell estimate {next(iter(model.others))} from the units that are "
            f"trimmed, and there are only {np.count_nonzero(is_trimmed)}. Use common_terms='joint'."
        )
    adjugate = (solved * trimming.determinants[:, None, None])[is_trimmed]
    dummies, outcome = adjugate[..., :-1], adjugate[..., -1]
    inverse = np.linalg.pinv(dummies.reshape(-1, len(later)))
    effects, influence = np.zeros(term.n_levels), np.zeros((len(units), term.n_levels))
    effects[later] = inverse @ outcome.ravel()
    scores = inverse.T.reshape(dummies.shape) * (outcome - dummies @ effects[later])[..., None]
    influence[np.ix_(is_trimmed, later)] = scores.sum(axis=1)
    means = separate_means(model, shares, model.focal, model.outcome - effects[term.codes, None])
    passed = np.einsum("u,ukc->ck", shares, solved[:, model.n_nuisance :, :-1])
    return replace(
        means,
        moves=means.spread - influence[:, later] @ passed,
        manner="estimated from the trimmed units",
        other_effects=[effects[:, None]],
        effect_errors=PeriodErrors(influence),
        notes=(UNITS_MATTER,),
    )
