"""The ordinary instruments: exogenous regressors, and those on the right of ``[x ~ z]``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.estimators.least_squares import least_squares


@dataclass(frozen=True, eq=False)
class Ordinary:
    """An instrument that comes from the data's ``column``, as a combination of all columns.

    There is one combination for the transformed equations and one for those in levels.
    """

    column: int
    transformed: Floats
    levels: Floats

    def label(self, names: list[str]) -> str:
        return names[self.column] + "[level]" * (not self.transformed.any())


@dataclass(frozen=True, eq=False)
class Candidates:
    """``columns`` are exogenous. Of them, ``calendar`` are the intercept and period dummies.

    ``transformed`` and ``levels`` hold all columns after the effects, and ``floor`` is the sum of
    squares that counts as zero.
    """

    columns: list[int]
    calendar: list[int]
    transformed: Floats
    levels: Floats | None
    floor: Floats

    def instruments(self, convention: str | None) -> list[Ordinary]:
        found = (
            self._for_system(convention)
            if self.levels is not None
            else (self._plain(column, True, False) for column in self.columns)
        )
        return [one for one in found if self._size(one) > self.floor[one.column]]

    def _for_system(self, convention: str | None) -> Iterator[Ordinary]:
        """The level of a regressor may be correlated with the effects, whatever its changes."""
        if convention in ("stata", "pydynpd"):
            yield from (self._plain(column, True, True) for column in self.columns)
            return
        others = [column for column in self.columns if column not in self.calendar]
        yield from (self._plain(column, False, True) for column in self.calendar)
        yield from (self._plain(column, True, False) for column in others)
        if convention == "plm":
            yield from (self._plain(column, False, True) for column in others)
        elif others:
            yield from self._lasting(others)

    def _lasting(self, others: list[int]) -> Iterator[Ordinary]:
        """The combinations that the transformation removes, which only levels can estimate."""
        order = [*self.calendar, *others]
        values = self.transformed.take([*order, order[0]], axis=1)
        fit = least_squares(values, None, self.floor[order])
        for at, column in enumerate(order):
            if column in others and at not in fit.kept:
                found = self._plain(column, False, True)
                overlap = (values[:, at] @ values)[fit.kept]
                found.levels[[order[k] for k in fit.kept]] = -fit.whiten @ (overlap @ fit.whiten)
                yield found

    def _plain(self, column: int, when_transformed: bool, in_levels: bool) -> Ordinary:
        picks = np.arange(len(self.floor)) == column
        return Ordinary(column, picks * float(when_transformed), picks * float(in_levels))

    def _size(self, one: Ordinary) -> float:
        pairs = (self.transformed, one.transformed), (self.levels, one.levels)
        return sum(
            float(np.square(values[:, used] @ factors[used]).sum())
            for values, factors in pairs
            if values is not None and len(used := np.flatnonzero(factors))
        )
