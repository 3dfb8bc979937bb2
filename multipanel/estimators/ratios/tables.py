"""A sample as tables of origins by destinations, one for each period or sector."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Codes, Floats, Ints
from multipanel.data.build import Needs
from multipanel.data.flows import flow_columns, shared_codes
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import DataError, IdentificationError, Note, UnsupportedError
from multipanel.formula import Grouping, ModelSpec, Pair
from multipanel.kernels.runtime import check_memory, tick

# The most arrays of a table's size, for each column, that a product needs at once.
COPIES = 10


@dataclass(frozen=True, slots=True)
class Sides:
    """The columns of the origin and the destination, and the grouping that tells tables apart."""

    origin: str
    destination: str
    table: tuple[str | Pair, ...]

    @property
    def pair(self) -> Grouping:
        """Unordered, within a table."""
        return Grouping((Pair(self.origin, self.destination), *self.table))

    def side(self, name: str) -> Grouping:
        return Grouping((name, *self.table))


def read_sides(spec: ModelSpec, index: PanelIndex, user: str, takes_pairs: bool = False) -> Sides:
    """The fe() terms must be the ones that cancel in the ratio."""
    origin, destination, *others = flow_columns(index, f"Method {user}")
    groupings = [effect.grouping for effect in spec.fixed]
    for grouping in groupings:
        sides = Sides(origin, destination, tuple(f for f in grouping.factors if f != origin))
        needed = {sides.side(origin), sides.side(destination)}
        rest = [g for g in groupings if g not in needed]
        if needed <= set(groupings) and destination not in Grouping(sides.table).columns:
            cancel = [*needed, *[sides.pair] * takes_pairs]
            if all(any(own.refines(g) for own in cancel) for g in rest):
                return sides
    usual = Sides(origin, destination, tuple(others))
    raise UnsupportedError(
        f"Method {user} cancels the effects of origin and destination"
        f"{' and of the unordered pair' * takes_pairs}, but the model has "
        f"{' + '.join(map(str, spec.fixed))}. Write fe({usual.side(origin)}) + "
        f"fe({usual.side(destination)}), or leave out method=."
    )


def preparing(
    user: str, takes_pairs: bool = False, keeps_singletons: bool = False
) -> Callable[[ModelSpec, PanelIndex], Needs]:
    """Refuses other effects before any work is done."""

    def prepare(spec: ModelSpec, index: PanelIndex) -> Needs:
        read_sides(spec, index, user, takes_pairs)
        return Needs(keeps_singletons=keeps_singletons)

    return prepare


@dataclass(frozen=True, eq=False)
class Table:
    """Some ``rows`` of the sample, and their ``cells`` in the flattened table."""

    rows: Ints
    cells: Ints
    shape: tuple[int, int]

    def spread(self, values: Floats) -> Floats:
        """A vector of the sample as a table, or each of its columns as one; 0 in the holes."""
        tables = np.zeros((*values.shape[1:], self.shape[0] * self.shape[1]))
        tables[..., self.cells] = values[self.rows].T
        return tables.reshape(*values.shape[1:], *self.shape)

    def mask(self) -> Floats:
        mask = np.zeros(self.shape)
        mask.flat[self.cells] = 1.0
        return mask

    def gather(self, tables: Floats) -> Floats:
        """The reverse of ``spread``, for this table's rows."""
        return tables.reshape(*tables.shape[:-2], self.shape[0] * self.shape[1])[..., self.cells].T


@dataclass(frozen=True, eq=False)
class Tables:
    """Square tables have one list of labels on both sides. Others are at least as tall as wide."""

    tables: list[Table]
    n_rows: int

    @classmethod
    def of(cls, sample: Sample, sides: Sides, user: str, is_square: bool) -> Tables:
        factors = [sample.factor(Grouping((n,))) for n in (sides.origin, sides.destination)]
        first, second = factors[0].codes, factors[1].codes
        if is_square:
            labels = [(factor.codes, factor.levels.labels()) for factor in factors]
            first, second, _ = shared_codes(labels[0], labels[1], f"Method {user}")
        groups: list[Ints] = [np.arange(len(first))]
        if sides.table:
            by = sample.factor(Grouping(sides.table))
            groups = np.split(np.argsort(by.codes, kind="stable"), np.cumsum(by.counts)[:-1])
        tables = [_table(rows, first[rows], second[rows], is_square) for rows in groups]
        for table in tables:
            check_memory(
                8.0 * COPIES * table.shape[0] * table.shape[1] * sample.values.shape[1],
                f"A table of {table.shape[0]:,} by {table.shape[1]:,} flows",
                "Leave out method=, which absorbs the effects without tables.",
            )
            if (counts := np.bincount(table.cells)).max() > 1:
                raise _repeated(sample, sides, table.rows[counts[table.cells].argmax()], user)
        return cls(tables, len(first))

    def __iter__(self) -> Iterator[Table]:
        for table in self.tables:
            tick("multiplying tables")
            yield table

    def apply(self, job: Callable[[Table], Floats], *width: int) -> Floats:
        """What a job gives for each cell, on the sample's rows."""
        found = np.empty((self.n_rows, *width))
        for table in self:
            found[table.rows] = table.gather(job(table))
        return found


@dataclass(frozen=True, eq=False)
class Usable:
    """The ``sample`` of the cells that lie in some ratio, with a record of the others."""

    sample: Sample
    tables: Tables
    n_ratios: int
    dropped: dict[str, int]
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Ratio:
    """One ratio is a ``noun`` of ``size`` cells. ``count`` gives those through each cell."""

    noun: str
    size: int
    need: str
    count: Callable[[Floats], Floats]
    is_square: bool = False

    def usable(self, sample: Sample, sides: Sides, user: str) -> Usable:
        tables = Tables.of(sample, sides, user, self.is_square)
        counts = tables.apply(lambda table: self.count(table.mask()))
        n_ratios, n_lost = round(counts.sum() / self.size), int(np.count_nonzero(counts == 0))
        if not n_ratios:
            raise IdentificationError(
                f"The sample has no {self.noun}, which needs {self.need}. Add such flows, or "
                "leave out method=."
            )
        if not n_lost:
            return Usable(sample, tables, n_ratios, {}, ())
        note = Note(
            f"Dropped {n_lost:,} of {len(counts):,} rows that lie in no {self.noun}, which needs "
            f"{self.need}."
        )
        sample = sample.restricted(counts > 0)
        tables = Tables.of(sample, sides, user, self.is_square)
        return Usable(sample, tables, n_ratios, {f"in no {self.noun}": n_lost}, (note,))


def _table(rows: Ints, first: Codes, second: Codes, is_square: bool) -> Table:
    if is_square:
        (first, second), size = _renumbered(np.stack([first, second]))
        return Table(rows, first.astype(np.int64) * size + second, (size, size))
    (first, height), (second, width) = sorted(
        map(_renumbered, (first, second)), key=lambda side: -side[1]
    )
    return Table(rows, first.astype(np.int64) * width + second, (height, width))


def _renumbered(codes: Codes) -> tuple[Codes, int]:
    numbers = np.cumsum(np.bincount(codes.ravel()) > 0, dtype=np.int32)
    return numbers[codes] - np.int32(1), int(numbers[-1])


def _repeated(sample: Sample, sides: Sides, row: int, user: str) -> DataError:
    cell = Grouping((sides.origin, sides.destination, *sides.table))
    shown = sample.workspace(user).key(cell).describe(int(sample.layout.source_rows()[row]))
    terms = " + ".join(f"fe({sides.side(name)}:...)" for name in (sides.origin, sides.destination))
    return DataError(
        f"Method {user} needs one row for each flow of a table, but several rows have {shown}. "
        f"Add the period or sector to both effects, as in {terms}, or remove the duplicates."
    )
