"""Whether anything moves the selection that does not move the outcome."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.data.selection import selection_of
from multipanel.effects import Stopping
from multipanel.errors import Note
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.estimators.sources import column_sources, sources

ABSORBED = 1e-6


def exclusion_notes(sample: Sample, params: Floats) -> list[Note]:
    """``params`` are those of the selection equation, with NaN where there is no estimate."""
    selection, recipe = selection_of(sample), sample.recipe
    designs = [recipe.design, *(effect.design for effect in recipe.effects)]
    included = sources(piece.variable for design in designs for piece in design.pieces)
    excluded = [
        k
        for k, column in enumerate(selection.sample.recipe.design.columns)
        if not np.isnan(params[k]) and column_sources(column) - included
    ]
    part = selection.sample.values[:, excluded][selection.places] @ params[excluded]
    if excluded and not _is_spanned(sample, part - part.mean()):
        return []
    cause = " that its effects and regressors do not absorb" if excluded else ""
    return [
        Note(
            f"No regressor of select= is excluded from the outcome equation{cause}, so only the "
            "functional form identifies the correction for selection. Add a regressor that moves "
            "the selection and not the outcome."
        )
    ]


def _is_spanned(sample: Sample, centred: Floats) -> bool:
    """By a constant and the outcome equation's terms, under whatever names."""
    values = np.column_stack([sample.values[:, :-1], centred])
    problem = Problem(values - values.mean(axis=0), sample.names, sample.precision)
    partialled = partial_out(problem, terms_of(sample), Stopping())
    left = partialled.columns @ partialled.fit.residual_factors()
    return bool(np.linalg.norm(left) <= ABSORBED * np.linalg.norm(centred))
