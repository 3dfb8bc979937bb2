"""One small regression for each unit, all at once. Arrays and codes in, arrays out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multipanel import kernels
from multipanel.arrays import Floats, Ints, Mask
from multipanel.effects import Term
from multipanel.effects.basis import SINGULAR
from multipanel.effects.terms import Arrangement
from multipanel.kernels.operations import read_only
from multipanel.kernels.runtime import check_memory, run_blocks


def is_faint(pivots: Floats) -> Mask:
    """Whether what is new in a unit's column is nothing, or rounding beside the other units'.

    A difference of equal numbers is not always 0, and has no level of its own to be judged by.
    """
    least = np.sqrt(SINGULAR)
    if 0 < least * pivots.max() < pivots.min():
        return np.zeros(pivots.shape, bool)
    lengths = (pivots > 0) / np.where(pivots > 0, pivots, 1.0)
    faint: Mask = lengths <= least * np.quantile(lengths, 0.99, axis=0, method="lower")
    return faint


class Units:
    """The levels of a term. Arrays by row are in the term's order, which need not be sorted."""

    def __init__(self, term: Term) -> None:
        self.codes, self.counts = term.codes, term.counts
        self._rows = Arrangement([term])

    @classmethod
    def equal(cls, count: int, length: int) -> Units:
        codes = np.arange(count, dtype=np.int32).repeat(length)
        return cls(Term(codes, np.full(count, length), is_sorted=True))

    def __len__(self) -> int:
        return len(self.counts)

    def basis(self, columns: Floats, precision: Floats | float = 0.0) -> UnitBasis:
        """The columns made orthonormal in their order. ``precision`` is their rounding error."""
        width, n_rows = columns.shape[1], len(columns)
        check_memory(
            8.0 * width * (n_rows + len(self) * width),
            f"A regression on {width:,} columns for each of {len(self):,} units",
            "Let fewer slopes vary.",
        )
        noise = np.maximum((2 * precision) ** 2, np.full(width, SINGULAR))
        loadings, transform = np.empty(columns.shape), np.empty((len(self), width, width))
        values, kernel = self._sorted(columns), kernels.for_rows(n_rows).unit_bases
        run_blocks(
            lambda b: kernel(self._starts(b), values, noise, loadings, transform[b]),
            self._rows.blocks,
        )
        return UnitBasis(self, self._rows.unsort(loadings), transform)

    def products(self, left: Floats, right: Floats) -> Floats:
        """Each unit's ``left``' ``right``."""
        out = np.empty((len(self), left.shape[1], right.shape[1]))
        left, right = self._sorted(left), self._sorted(right)
        kernel = kernels.for_rows(len(left)).unit_products
        run_blocks(lambda b: kernel(self._starts(b), left, right, out[b]), self._rows.blocks)
        return out

    def sums(self, columns: Floats, scale: Floats) -> Floats:
        """Each unit's sum of its rows of ``columns``, each times its ``scale``."""
        return self.products(columns, scale[:, None])[:, :, 0]

    def squares(self, columns: Floats) -> Floats:
        return self.sums(columns**2, np.ones(len(columns)))

    def combine(self, columns: Floats, factors: Floats) -> Floats:
        """Each unit's ``columns`` times its own matrix of ``factors``."""
        out = np.empty((len(columns), factors.shape[2]))
        columns, factors = self._sorted(columns), read_only(factors)
        kernel = kernels.for_rows(len(columns)).unit_combinations
        run_blocks(lambda b: kernel(self._starts(b), columns, factors[b], out), self._rows.blocks)
        return self._rows.unsort(out)

    def without_noise(self, left: Floats, before: Floats, precision: Floats | float) -> Floats:
        """What a projection has ``left`` of some columns, with zeros where that is rounding."""
        noise = np.maximum((2 * precision) ** 2, SINGULAR)
        is_real = self.squares(left) > noise * self.squares(before)
        return left if is_real.all() else left * is_real[self.codes]

    def _starts(self, block: slice) -> Ints:
        return self._rows.starts[block.start : block.stop + 1]

    def _sorted(self, values: Floats) -> Floats:
        return read_only(self._rows.sort(values) if values.size else values)


@dataclass(frozen=True, eq=False)
class UnitBasis:
    """A unit's ``loadings`` are orthonormal, and are its columns times its upper ``transform``.

    Both have zeros for a column that depends on earlier ones, whose coefficient is then 0.
    """

    units: Units
    loadings: Floats
    transform: Floats

    @property
    def pivots(self) -> Floats:
        """By unit and column, one over the length of what is new in it, or 0."""
        return self.transform.diagonal(axis1=1, axis2=2)

    @cached_property
    def is_new(self) -> Mask:
        return self.pivots > 0

    def lacks(self, columns: slice) -> Mask:
        """By unit, which of these columns get no slope."""
        return is_faint(self.pivots[:, columns])

    def rank(self, width: int | None = None) -> Ints:
        """Of each unit's first columns."""
        ranks = np.zeros(len(self.units), np.int64)
        for is_new in self.is_new.T[:width]:
            ranks += is_new
        return ranks

    def coordinates(self, values: Floats) -> Floats:
        """By unit, loading and column of ``values``."""
        return self.units.products(self.loadings, values)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Those of the columns as given."""
        found: Floats = np.einsum("ukj,ujc->ukc", self.transform, coordinates)
        return found

    def residuals(self, values: Floats, coordinates: Floats | None = None) -> Floats:
        coordinates = self.coordinates(values) if coordinates is None else coordinates
        fitted = self.units.combine(self.loadings, coordinates)
        return np.subtract(values, fitted, out=fitted)

    def forms(self, shares: Floats, columns: list[int]) -> Floats:
        """What each coordinate adds to the means of some coefficients, under these shares."""
        return self.transform[:, columns].mT * shares[:, None, None]
