"""The units that have no slopes of their own: dropped, counted and named."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.layout import Levels
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.formula import Grouping

SHORT, STAYER, UNIDENTIFIED = "short unit", "stayer", "slope not identified"
NAMED = 5
# In multiples of the interquartile range, from the median.
FAR_OUT = 10
# Estimates that differ by less than this share are equal but for rounding.
TIED = 1e-7


@dataclass(eq=False)
class Screen:
    """``model`` may be of transformed data; ``sample`` has those rows untransformed."""

    model: UnitModel
    sample: Sample
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[Note] = field(default_factory=list)

    def drop(self, is_lost: Mask, reason: str, cause: str, names: list[str] | None = None) -> bool:
        """``cause`` follows "units", and ``names`` are the regressors at fault, if not all are."""
        model, count = self.model, int(np.count_nonzero(is_lost))
        if not count:
            return False
        unit = model.effect.grouping.name
        if len(is_lost) - count < 2:
            raise not_identified(
                names or model.names,
                f"{count:,} of {count_of(len(is_lost), 'unit')} of {unit} are {cause}",
            )
        keep = ~is_lost[model.units.codes]
        self.dropped[reason] += int(model.units.counts[is_lost].sum())
        self.notes.append(
            Note(
                f"Dropped {count:,} of {count_of(len(is_lost), 'unit')} of {unit} as {cause}: "
                f"{labels_of(model.levels, is_lost)}. The estimates describe the other units only."
            )
        )
        is_same = model.sample is self.sample
        self.model = replace(model, sample=model.sample.restricted(keep))
        self.sample = self.model.sample if is_same else self.sample.restricted(keep)
        return True

    def require_several(self) -> None:
        if len((model := self.model).units) < 2:
            raise not_identified(model.names, f"{model.effect.grouping.name} has a single level")

    def drop_singular(self) -> None:
        """The units that are too short for their slopes, and those in which a slope stays open."""
        self.require_several()
        model = self.model
        own = slice(model.n_nuisance, None)
        if not model.basis.lacks(own).any():
            return
        cause = f"too short for {count_of(len(model.averaged), 'slope')} of their own"
        self.drop(model.spare_rows < 0, SHORT, cause)
        self.drop_stayers(self.model.basis.lacks(own), model.names)

    def drop_stayers(self, lacks: Mask, names: list[str]) -> bool:
        """``lacks`` says, by unit and regressor, that nothing is new in it."""
        faulty = culprits(lacks, names)
        cause = f"stayers, in which {' or '.join(faulty)} is constant or collinear"
        return self.drop(np.asarray(lacks.any(axis=1)), STAYER, cause, faulty)


def culprits(lacks: Mask, names: list[str]) -> list[str]:
    """The regressors that are at fault in many of the units, as against the worst one."""
    counts = lacks.sum(axis=0)
    return [name for name, count in zip(names, counts, strict=True) if 2 * count >= counts.max()]


def labels_of(levels: Levels, chosen: Mask) -> str:
    """The first few of some levels."""
    keys = levels.keys[chosen]
    labels = replace(levels, keys=keys[:NAMED]).labels().tolist()
    return ", ".join(map(str, labels)) + ", ..." * (len(keys) > NAMED)


def dropped_levels(
    grouping: Grouping, before: Levels, after: Levels, noun: str, cause: str
) -> Iterator[Note]:
    """Of the levels that have lost all their rows."""
    is_lost = ~np.isin(before.keys, after.keys)
    if count := int(is_lost.sum()):
        yield Note(
            f"Dropped {count_of(count, noun)} of {grouping.name} {cause}: "
            f"{labels_of(before, is_lost)}."
        )


def far_out(params: Floats) -> Mask:
    """By unit and coefficient, whether the estimate lies far from the other units'."""
    lower, median, upper = np.percentile(params, [25, 50, 75], axis=0)
    is_far: Mask = np.abs(params - median) > FAR_OUT * (upper - lower) + TIED * np.abs(median)
    return is_far


def not_identified(names: list[str], cause: str, remedy: str = "") -> IdentificationError:
    return IdentificationError(
        f"The mean slope of {', '.join(names)} is not identified: {cause}. "
        + (remedy or "Remove it, let fewer slopes vary inside fe(), or take coarser units.")
    )
