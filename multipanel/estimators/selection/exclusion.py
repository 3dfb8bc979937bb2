"""Whether anything moves the selection that does not move the outcome."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.data.selection import selection_of
from multipanel.effects import Absorber
from multipanel.errors import Note
from multipanel.estimators.problem import terms_of
from multipanel.formula import Variable, syntax

ABSORBED = 1e-6


def exclusion_notes(sample: Sample, params: Floats) -> list[Note]:
    """``params`` are those of the selection equation, with NaN where there is no estimate."""
    selection, recipe = selection_of(sample), sample.recipe
    designs = [recipe.design, *(effect.design for effect in recipe.effects)]
    included = _sources(piece.variable for design in designs for piece in design.pieces)
    excluded = [
        k
        for k, column in enumerate(selection.sample.recipe.design.columns)
        if not np.isnan(params[k])
        and _sources(piece.variable for piece, _ in column.parts) - included
    ]
    part = selection.sample.values[:, excluded][selection.places] @ params[excluded]
    part -= part.mean()
    left, terms = part, list(terms_of(sample).values())
    if terms and excluded:
        left = Absorber(terms).absorb(part[:, None]).residuals
    if np.linalg.norm(left) > ABSORBED * np.linalg.norm(part):
        return []
    cause = " that its effects do not absorb" if excluded else ""
    return [
        Note(
            f"No regressor of select= is excluded from the outcome equation{cause}, so only the "
            "functional form identifies the correction for selection. Add a regressor that moves "
            "the selection and not the outcome."
        )
    ]


def _sources(variables: Iterable[Variable]) -> set[str]:
    """A transformation of a column brings no new information, but a lag of it does."""
    found = set()
    for variable in variables:
        if syntax.functions_in(variable.expression) & syntax.PANEL:
            found.add(variable.name)
        else:
            nodes = syntax.walk(variable.expression)
            found |= {node.name for node in nodes if isinstance(node, syntax.Name)}
    return found
