"""The variances of a mixed model in the user's units, estimated or given."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.effects import Term
from multipanel.errors import Note, OptionError
from multipanel.estimators.estimate import RandomBlock
from multipanel.estimators.mixed.structure import RESIDUAL, Structure
from multipanel.formula import Effect, parse_grouping

# An eigenvalue below this share of the largest is the rounding of a zero.
ROUNDING = 1e-13


def root_of(matrix: Floats) -> Floats:
    """Λ, with a column for each positive eigenvalue, such that ΛΛ' is the positive part."""
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return np.diag(np.sqrt(diagonal.clip(min=0)))[:, diagonal > 0]
    values, vectors = np.linalg.eigh(matrix)
    used = values > ROUNDING * np.abs(values).max()
    root: Floats = vectors[:, used] * np.sqrt(values[used])
    return root


def symmetric_root(root: Floats) -> Floats:
    """The symmetric root of ΛΛ', for Λ with orthogonal columns. It has no arbitrary signs."""
    return np.asarray((root / np.linalg.norm(root, axis=0)) @ root.T)


def as_ridge(term: Term, root: Floats) -> tuple[Term, float]:
    """The engine's term and penalty for effects whose covariance over the error's is ΛΛ'.

    Slopes enter as ZΛ, so that a singular covariance is never inverted.
    """
    if term.slopes is None:
        return term, float(root.item() ** -2)
    return Term(term.codes, term.counts, term.slopes @ root, False, term.is_sorted), 1.0


@dataclass(frozen=True, eq=False)
class Variances:
    """``of_terms`` holds the covariance of a level's effects, and ``roots`` the Λ that GLS uses."""

    residual: float
    of_terms: dict[Effect, Floats]
    roots: dict[Effect, Floats]

    @classmethod
    def of_intercepts(cls, residual: float, values: Mapping[Effect, float]) -> Variances:
        matrices = {effect: np.array([[value]]) for effect, value in values.items()}
        return cls(residual, matrices, {e: root_of(matrix) for e, matrix in matrices.items()})

    def active(self, structure: Structure) -> tuple[dict[Effect, Term], list[float]]:
        """The fixed terms and the random ones of positive variance, and their ridges."""
        found = {
            e: (term, 0.0) if e.kind == "fixed" else as_ridge(term, self._relative_root(e))
            for e, term in structure.terms.items()
            if e.kind == "fixed" or self.roots[e].size
        }
        return {e: term for e, (term, _) in found.items()}, [ridge for _, ridge in found.values()]

    def effects(self, structure: Structure, solved: Mapping[Effect, Floats]) -> tuple[Floats, ...]:
        """Every term's effects, from the coefficients of the ``active`` terms."""
        found = {e: np.zeros((term.n_levels, term.depth)) for e, term in structure.terms.items()}
        for effect, values in solved.items():
            is_changed = effect.kind == "random" and effect.slopes
            found[effect] = values @ self._relative_root(effect).T if is_changed else values
        return tuple(found.values())

    def blocks(self, structure: Structure) -> tuple[RandomBlock, ...]:
        return tuple(
            RandomBlock(effect.grouping.name, structure.names[effect], self.of_terms[effect])
            for effect in structure.terms
            if effect.kind == "random"
        )

    def by_name(self, structure: Structure) -> dict[str, float]:
        named = {
            label: float(value)
            for block in self.blocks(structure)
            for label, value in zip(block.labels, block.covariance.diagonal(), strict=True)
        }
        return {**named, RESIDUAL: self.residual}

    def _relative_root(self, effect: Effect) -> Floats:
        return self.roots[effect] / math.sqrt(self.residual)


@dataclass(frozen=True, eq=False)
class Given:
    """Variances from an option. Of independent slopes, those that are left out are NaN."""

    residual: float | None = None
    of_terms: dict[Effect, Floats] = field(default_factory=dict)

    def holds(self, effect: Effect) -> bool:
        return effect in self.of_terms and not np.isnan(self.of_terms[effect]).any()


def read_variances(option: str, given: Any, structure: Structure) -> Given:
    """Numbers by ``"i"``, ``"i|x"``, ``"i|Intercept,x"`` and ``"residual"``, or matrices."""
    if given is None:
        return Given()
    places = _places(structure)
    choices = ", ".join(map(repr, [*places, RESIDUAL]))
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError(f"{option}= takes a dict of numbers by name: {choices}.")
    residual = None
    matrices: dict[Effect, Floats] = {}
    for name, value in given.items():
        if name == RESIDUAL:
            residual = _read_number(name, value, least=math.ulp(0))
            continue
        label = _respell(str(name), structure)
        if np.ndim(value) == 2:
            matrices |= _read_matrix(option, label, value, structure)
        elif label in places:
            effect, row, column = places[label]
            blank = np.full((len(structure.names[effect]),) * 2, np.nan)
            matrix = matrices.setdefault(effect, blank)
            number = _read_number(name, value, least=0 if row == column else -math.inf)
            matrix[row, column] = matrix[column, row] = number
        else:
            raise OptionError(f"{option}= names {name!r}, which is no re() term. Use {choices}.")
    return Given(residual, {e: _checked(option, e, matrix) for e, matrix in matrices.items()})


def given_note(given: Any) -> Note:
    names = ", ".join(map(str, dict(given)))
    return Note(f"These variances were given, not estimated: {names}.", quiet=True)


def _places(structure: Structure) -> dict[str, tuple[Effect, int, int]]:
    places = {}
    for effect in structure.random:
        group, names = effect.grouping.name, structure.names[effect]
        for row, name in enumerate(names):
            places[group if name == INTERCEPT else f"{group}|{name}"] = (effect, row, row)
            for column in range(0 if effect.independent else row):
                places[f"{group}|{names[column]},{name}"] = (effect, row, column)
    return places


def _respell(name: str, structure: Structure) -> str:
    """With the grouping as the formula spells it."""
    spellings = {effect.grouping: effect.grouping.name for effect in structure.random}
    group, bar, rest = (part.strip() for part in name.partition("|"))
    if group not in spellings.values():
        group = spellings.get(parse_grouping(group), group)
    return group if rest == INTERCEPT else group + bar + rest


def _read_number(name: object, value: object, least: float) -> float:
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf:
        raise OptionError(
            f"The variance given for {name!r} is {value!r}. Give a finite number, of 0 or more "
            "for an effect and above 0 for the residual."
        )
    return float(value)


def _read_matrix(option: str, group: str, value: Any, structure: Structure) -> dict[Effect, Floats]:
    effects = [effect for effect in structure.random if effect.grouping.name == group]
    if len(effects) != 1:
        raise OptionError(
            f"{option}= has a matrix for {group!r}, which is not the grouping of exactly one re() "
            "term. Give each variance by its name, as in {'i|x': 1.0}."
        )
    names = list(structure.names[effects[0]])
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns) == set(names):
        value = value.loc[names, names]
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise OptionError(
            f"{option}= needs a {len(names)} x {len(names)} matrix of finite numbers for "
            f"{group!r}, in the order {', '.join(names)}."
        )
    return {effects[0]: matrix}


def _checked(option: str, effect: Effect, matrix: Floats) -> Floats:
    if effect.independent:
        if np.nan_to_num(matrix - np.diag(matrix.diagonal())).any():
            raise OptionError(f"{option}= has a covariance for {effect}, which has none. Use '|'.")
        matrix = np.diag(matrix.diagonal())
    elif np.isnan(matrix).any():
        raise OptionError(
            f"{option}= has only a part of the covariance of {effect}. Give its whole matrix, as "
            f"in {{{effect.grouping.name!r}: [[1, 0.5], [0.5, 1]]}}, or write '||' in the term."
        )
    known = np.nan_to_num(matrix)
    scale = np.sqrt(np.where(known.diagonal() > 0, known.diagonal(), 1e-300))
    with np.errstate(over="ignore"):
        scaled = (known / scale / scale[:, None]).clip(-2, 2)
    if np.abs(scaled - scaled.T).max() > 1e-9 or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise OptionError(
            f"The matrix that {option}= gives for {effect} is no covariance. Make it symmetric "
            "and positive semidefinite."
        )
    return matrix
