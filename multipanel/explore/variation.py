"""The variation that each set of effects leaves in some columns (Lopez and Mairesse, 2017)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.columns import as_floats
from multipanel.effects import Absorber, Term
from multipanel.errors import Note
from multipanel.estimators.least_squares import LEAST_VARIATION
from multipanel.estimators.problem import term_of
from multipanel.explore.shape import Shape
from multipanel.explore.structures import Lattice, Structure, spelling
from multipanel.kernels import operations
from multipanel.kernels.runtime import tick

MOST_STRUCTURES, COLUMNS_AT_ONCE = 20, 8
_MEASURES = ["share_left", "rsquared", "partial_rsquared", "resid_sd", "df_resid"]


def variation(shape: Shape, known: Mapping[str, Mask], notes: list[Note]) -> pd.DataFrame:
    """By variable and effects. Each variable uses the rows that know it."""
    lattice = Lattice.of(shape.names, lambda g: term_of(shape.factor(g)), shape.layout.n_rows)
    structures = _structures(lattice)
    one_way = lattice.reduced(g for g in lattice.terms if len(g.columns) == 1)
    wider = {own: lattice.reduced((*own, *one_way)) for own in structures}
    found = {}
    for names in _batches(known):
        rows = np.flatnonzero(known[names[0]])
        values = np.column_stack(
            [
                as_floats(shape.workspace.column(name), name)[shape.source_rows[rows]]
                for name in names
            ]
        )
        needed = dict.fromkeys([(), one_way, *structures, *wider.values()])
        left = dict(_left(lattice, list(needed), values, rows, notes))
        for structure in structures:
            squares, df = left[structure]
            with np.errstate(divide="ignore", invalid="ignore"):
                share, sd = squares / left[()][0], np.sqrt(squares / (df or np.nan))
                partial = 1 - left[wider[structure]][0] / left[one_way][0]
            for k, name in enumerate(names):
                found[name, spelling(structure)] = share[k], 1 - share[k], partial[k], sd[k], df
    keys = [(name, spelling(own)) for name in known for own in structures]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "effects"])
    return pd.DataFrame([found[key] for key in keys], index, _MEASURES)


def _structures(lattice: Lattice) -> list[Structure]:
    """All of them if they are few; else each term alone, and all terms of each size."""
    every = list(itertools.islice(lattice.structures(), MOST_STRUCTURES + 1))
    if len(every) > MOST_STRUCTURES:
        sizes = sorted({len(grouping.columns) for grouping in lattice.terms})
        whole = [lattice.reduced(g for g in lattice.terms if len(g.columns) <= s) for s in sizes]
        every = list(dict.fromkeys([(), *((grouping,) for grouping in lattice.terms), *whole]))
    return sorted(every, key=lambda own: sum(lattice.terms[g].n_levels for g in own))


def _batches(known: Mapping[str, Mask]) -> Iterator[list[str]]:
    """Columns that lack the same rows share their solves."""
    alike: dict[bytes, list[str]] = {}
    for name, is_known in known.items():
        alike.setdefault(np.packbits(is_known).tobytes(), []).append(name)
    for names in alike.values():
        yield from (
            names[at : at + COLUMNS_AT_ONCE] for at in range(0, len(names), COLUMNS_AT_ONCE)
        )


def _left(
    lattice: Lattice, structures: Sequence[Structure], values: Floats, rows: Ints, notes: list[Note]
) -> Iterator[tuple[Structure, tuple[Floats, int]]]:
    terms = {
        grouping: term if len(rows) == len(term.codes) else term.take(rows)[0]
        for grouping, term in lattice.terms.items()
    }
    values = values - values.mean(axis=0)
    floor = LEAST_VARIATION**2 * np.square(values).sum(axis=0)
    for structure in structures:
        tick("measuring the variation")
        absorber = Absorber([terms[g] for g in structure] or [Term.constant(len(rows))])
        solution = absorber.absorb(values)
        if not solution.converged or absorber.rank.kind != "exact":
            notes.append(Note(f"The figures for {spelling(structure)} are approximate."))
        squares = operations.sums_of_squares(solution.residuals, None)[0]
        yield structure, (np.where(squares > floor, squares, 0.0), len(rows) - absorber.rank.value)
