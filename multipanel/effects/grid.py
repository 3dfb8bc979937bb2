"""Closed forms on complete grids (Balazsi, Matyas and Wansbeek, 2017, eq. 1.14 to 1.19).

On a grid, the data split into one orthogonal *component* for each set of indices, as in the
analysis of variance. A term's dummies span the components of the subsets of its indices, so every
matrix of the model is a multiple of the identity on each component.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects.terms import Term
from multipanel.kernels import operations

MOST_AXES = 8
Component = tuple[str, ...]


@dataclass(frozen=True)
class Grid:
    """Indices of which every combination occurs equally often."""

    sizes: dict[str, int]
    n_rows: int

    def components(self, terms: Iterable[Term]) -> list[Component]:
        """The components that the terms span."""
        found = {
            subset
            for term in terms
            for length in range(len(_names(term)) + 1)
            for subset in combinations(sorted(_names(term)), length)
        }
        return sorted(found)

    def dimension(self, component: Component) -> int:
        return math.prod(self.sizes[name] - 1 for name in component)

    def rank(self, terms: Iterable[Term], beyond: Iterable[Term] = ()) -> int:
        """The rank that ``terms`` add to the terms ``beyond``."""
        spanned = set(self.components(beyond))
        return sum(self.dimension(c) for c in self.components(terms) if c not in spanned)

    def log_determinant(self, terms: Iterable[Term]) -> float:
        """log |D'D| for the terms' dummies in treatment coding."""
        return sum(
            self.dimension(c) * math.log(self.n_rows / math.prod(self.sizes[name] for name in c))
            - sum(self.dimension(c) / (self.sizes[k] - 1) * math.log(self.sizes[k]) for k in c)
            for c in self.components(terms)
            if self.dimension(c)
        )

    def solve(
        self, terms: Sequence[Term], penalties: Sequence[float], rhs: Sequence[Floats]
    ) -> list[Floats]:
        """Solve the reduced system of ``terms[1:]``, one component at a time."""
        lead, *others = terms
        per_level = [self.n_rows / term.n_levels for term in terms]
        ridges = [penalty / size for penalty, size in zip(penalties, per_level, strict=True)]
        tables = [self._table(t, b) / m for t, b, m in zip(others, rhs, per_level[1:], strict=True)]
        solution = [np.zeros(table.shape) for table in tables]
        for component in self.components(others):
            sharing = [k for k, term in enumerate(others) if _holds(term, component)]
            left = ridges[0] / (1 + ridges[0]) if _holds(lead, component) else 1.0
            parts = np.array([self._part(tables[k], component) for k in sharing])
            solved = _share(left, np.array([ridges[k + 1] for k in sharing]), parts)
            for k, part in zip(sharing, solved, strict=True):
                solution[k] += part
        return [self._by_level(t, table) for t, table in zip(others, solution, strict=True)]

    def inverse_root(
        self, terms: Sequence[Term], penalties: Sequence[float], values: Floats
    ) -> Floats:
        """Multiply by the symmetric root of σ²Ω⁻¹ (Balazsi, Baltagi et al., 2017, eq. 2.17)."""
        result = values.copy()
        done: set[Component] = set()
        for term in terms:
            sums = operations.group_sums(term.codes, term.n_levels, values)
            means = self._table(term, sums * term.n_levels / self.n_rows)
            removed = np.zeros(means.shape)
            for component in [c for c in self.components([term]) if c not in done]:
                eigenvalue = 1 + sum(
                    self.n_rows / other.n_levels / penalty if penalty else math.inf
                    for other, penalty in zip(terms, penalties, strict=True)
                    if _holds(other, component)
                )
                removed += (1 - eigenvalue**-0.5) * self._part(means, component)
                done.add(component)
            result -= self._by_level(term, removed)[term.codes]
        return result

    def _table(self, term: Term, by_level: Floats) -> Floats:
        """One axis per index of the grid, of length 1 where the term lacks it, then the columns."""
        names = _names(term)
        table = by_level.reshape(*(self.sizes[name] for name in names), -1)
        order = [names.index(name) for name in self.sizes if name in names]
        shape = [size if name in names else 1 for name, size in self.sizes.items()]
        return table.transpose(*order, len(names)).reshape(*shape, -1)

    def _by_level(self, term: Term, table: Floats) -> Floats:
        axes = [list(self.sizes).index(name) for name in _names(term)]
        return np.moveaxis(table, axes, range(len(axes))).reshape(term.n_levels, -1)

    def _part(self, table: Floats, component: Component) -> Floats:
        for axis, name in enumerate(self.sizes):
            mean = table.mean(axis=axis, keepdims=True)
            table = table - mean if name in component else mean
        return table


def find_grid(terms: Sequence[Term]) -> Grid | None:
    """The grid of the terms' indices, if the rows fill it evenly."""
    if any(term.axes is None or term.slopes is not None for term in terms):
        return None
    sizes = dict(sorted({axis for term in terms for axis in term.axes or ()}))
    n_rows, n_cells = len(terms[0].codes), math.prod(sizes.values())
    if n_rows % n_cells or len(sizes) > MOST_AXES:
        return None
    if any(term.counts.min() != term.counts.max() for term in terms):
        return None
    # Even margins do not prove that each cell is filled, so count the cells.
    cells = np.zeros(n_rows, np.int32)
    strides = {name: math.prod(list(sizes.values())[k + 1 :]) for k, name in enumerate(sizes)}
    for term in terms:
        shape = [sizes[name] for name in _names(term)]
        steps = np.array([strides.pop(name, 0) for name in _names(term)], np.int32)
        if steps.any():
            cells += (steps @ np.indices(shape, np.int32).reshape(len(shape), -1))[term.codes]
    if operations.tally(cells, n_cells)[:, 0].max() != n_rows // n_cells:
        return None
    return Grid(sizes, n_rows)


def _share(left: float, ridges: Floats, parts: Floats) -> Floats:
    """Solve (left 11' + diag(ridges)) a = parts. No cut-off would suit every ratio of variances."""
    is_fixed = ridges == 0
    inverse = np.divide(1, ridges, out=np.zeros(len(ridges)), where=~is_fixed)
    by_term = inverse.reshape(-1, *[1] * (parts.ndim - 1))
    if left == 0:
        return parts * by_term
    if is_fixed.any():
        common = parts[is_fixed].mean(axis=0)
        solved: Floats = (parts - common) * by_term
        solved[is_fixed] = (common / left - solved.sum(axis=0)) / is_fixed.sum()
        return solved
    gaps = np.array([((part - parts) * by_term).sum(axis=0) for part in parts])
    return np.asarray((parts + left * gaps) * by_term / (1 + left * inverse.sum()))


def _names(term: Term) -> list[str]:
    return [name for name, _ in term.axes or ()]


def _holds(term: Term, component: Component) -> bool:
    return set(component) <= set(_names(term))
