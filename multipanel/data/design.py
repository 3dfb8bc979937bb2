"""The recipe that turns evaluated variables into columns. A prediction replays it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.columns import Numbers
from multipanel.data.evaluator import Categories, Matrix, Value
from multipanel.data.layout import Layout
from multipanel.errors import DataError, FormulaError, LimitError
from multipanel.formula import Product, Variable
from multipanel.formula.tokens import MOST_COLUMNS

INTERCEPT = "Intercept"
Values = Mapping[Variable, Value]
# The categorical variables of an interaction, and whether each keeps all its levels.
_Coding = frozenset[tuple[Variable, bool]]


@dataclass(frozen=True, eq=False)
class Piece:
    """One variable's columns in an interaction. ``contrast`` has a row for each of ``levels``."""

    variable: Variable
    names: tuple[str, ...]
    levels: pd.Index | None = None
    contrast: Floats | None = None

    def column(self, values: Values, at: int) -> Floats:
        """The column on all rows of the data; NaN for a missing or unknown category."""
        value = values[self.variable]
        if isinstance(value, Categories):
            assert self.levels is not None and self.contrast is not None
            found = self.levels.get_indexer(value.column.labels)
            return value.column.spread(np.append(self.contrast[:, at], np.nan)[found])
        return value.floats() if isinstance(value, Numbers) else value.values[:, at]


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """The product of one column from each of some pieces. With no piece, it is the intercept."""

    parts: tuple[tuple[Piece, int], ...]

    @property
    def name(self) -> str:
        return ":".join(piece.names[at] for piece, at in self.parts) or INTERCEPT

    @property
    def identity(self) -> frozenset[tuple[Variable, str]]:
        """Equal for two columns that hold the same values on the same rows."""
        return frozenset(
            (piece.variable, piece.names[at].removeprefix(piece.variable.name))
            for piece, at in self.parts
        )


@dataclass(frozen=True, eq=False)
class Design:
    """Columns in their printed order."""

    columns: tuple[DesignColumn, ...]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def has_intercept(self) -> bool:
        return bool(self.columns) and not self.columns[0].parts

    @property
    def pieces(self) -> list[Piece]:
        return list(dict.fromkeys(piece for column in self.columns for piece, _ in column.parts))

    def build(self, values: Values, n_rows: int) -> Iterator[Floats]:
        """Each column in turn, on all rows of the data."""
        for column in self.columns:
            factors = [piece.column(values, at) for piece, at in column.parts]
            with np.errstate(invalid="ignore", over="ignore"):
                product = reduce(np.multiply, factors) if factors else np.ones(n_rows)
            yield product


def plan_design(
    products: Sequence[Product],
    values: Values,
    layout: Layout,
    intercept: bool,
    absorbed: bool = False,
) -> Design:
    """Code categories so that no column repeats the intercept, be it a column or ``absorbed``."""
    columns = [DesignColumn(())] if intercept and not absorbed else []
    spanned: dict[frozenset[Variable], set[frozenset[Variable]]] = {
        frozenset(): {frozenset()} if intercept or absorbed else set()
    }
    levels: dict[Variable, pd.Index] = {}
    for product in products:
        categorical = [v for v in product.variables if isinstance(values[v], Categories)]
        levels |= {v: _levels(v, values[v], layout) for v in categorical if v not in levels}
        _check_width(math.prod(len(levels[v]) for v in categorical), product, bool(categorical))
        coded = [v for v in categorical if getattr(values[v], "omit", None) is None]
        numeric = frozenset(product.variables) - set(coded)
        for coding in _choose_codings(coded, spanned.setdefault(numeric, set())):
            is_full = dict(coding)
            pieces = [
                _piece(v, values[v], levels.get(v), is_full.get(v, False))
                for v in product.variables
                if v in numeric or v in is_full
            ]
            count = math.prod(len(piece.names) for piece in pieces)
            _check_width(len(columns) + count, product, bool(categorical))
            choices = [[(piece, at) for at in range(len(piece.names))] for piece in pieces[::-1]]
            columns += [DesignColumn(parts[::-1]) for parts in itertools.product(*choices)]
    design = Design(tuple(columns))
    names = pd.Index(design.names) if len(set(design.names)) < len(columns) else None
    if names is not None:
        raise FormulaError(
            f"Two coefficients would both be called {names[names.duplicated()][0]!r}. "
            "Rename the column of that name."
        )
    return design


def _choose_codings(
    categorical: list[Variable], spanned: set[frozenset[Variable]]
) -> list[_Coding]:
    """Cover each subset of the variables that no earlier term covers, in as few parts as can be."""
    codings: list[_Coding] = []
    for size in range(len(categorical) + 1):
        for subset in map(frozenset, itertools.combinations(categorical, size)):
            if subset not in spanned:
                spanned.add(subset)
                codings.append(frozenset((variable, False) for variable in subset))
    at = 0
    while at < len(codings):
        short = codings[at]
        longer = [
            k
            for k, long in enumerate(codings)
            if k > at and len(long - short) == 1 and short < long
        ]
        if longer:
            ((variable, _),) = codings[longer[0]] - short
            codings[longer[0]] = short | {(variable, True)}
            del codings[at]
        at = 0 if longer else at + 1
    return codings


def _levels(variable: Variable, value: Value, layout: Layout) -> pd.Index:
    """The categories that occur in the sample."""
    assert isinstance(value, Categories)
    column = value.column
    counts = np.bincount(column.codes[layout.kept], minlength=len(column.labels))
    present = column.labels[counts > 0]
    if value.levels is None:
        return present
    listed = pd.Index(value.levels).unique()
    if len(unlisted := present[~present.isin(listed)]):
        raise DataError(f"{variable} does not list the level {unlisted[0]!r}. Add it to levels=.")
    return listed[listed.isin(present)]


def _piece(variable: Variable, value: Value, levels: pd.Index | None, is_full: bool) -> Piece:
    if isinstance(value, Matrix):
        return Piece(variable, tuple(f"{variable.name}[{label}]" for label in value.labels))
    if isinstance(value, Numbers) or levels is None:
        return Piece(variable, (variable.name,))
    if value.omit is not None:
        return _piece_without(variable, levels, value.omit)
    from formulaic.transforms.contrasts import TreatmentContrasts

    contrast, labels = value.contrast or TreatmentContrasts(), levels.tolist()
    try:
        matrix = contrast.get_coding_matrix(labels, reduced_rank=not is_full)
        pattern = contrast.get_factor_format(labels, reduced_rank=not is_full)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{variable} cannot be coded: {str(error)[:200]} Choose a reference level that is in "
            f"the sample, such as {labels[0]!r}."
        ) from None
    names = tuple(pattern.format(name=variable.name, field=field) for field in matrix.columns)
    return Piece(variable, names, levels, matrix.to_numpy(float))


def _piece_without(variable: Variable, levels: pd.Index, omitted: list[Any]) -> Piece:
    labels = levels.tolist()
    if absent := [level for level in omitted if level not in labels]:
        raise DataError(
            f"{variable} omits the level {absent[0]!r}, which is not in the sample. Name one that "
            f"is, such as {labels[0]!r}."
        )
    kept = [at for at, label in enumerate(labels) if label not in omitted]
    names = tuple(f"{variable.name}[{labels[at]}]" for at in kept)
    return Piece(variable, names, levels, np.eye(len(labels))[:, kept])


def _check_width(count: int, product: Product, is_categorical: bool) -> None:
    if count > MOST_COLUMNS:
        grouping = product.name.replace("C(", "").replace(")", "")
        raise LimitError(
            f"With {product.name}, the model has {count:,} columns, and the limit is "
            f"{MOST_COLUMNS:,}. "
            + (f"Absorb the dummies with fe({grouping})." if is_categorical else "Use fewer terms.")
        )
