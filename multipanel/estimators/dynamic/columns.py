"""The columns of a dynamic model in levels, and which of them have estimates in the end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note
from multipanel.estimators.dynamic import roles
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.formula import Effect, ModelSpec, Product


@dataclass(frozen=True, eq=False)
class Columns:
    """``values`` holds ``n_regressors`` regressors, the instruments of [x ~ z], and the outcome.

    ``exogenous`` lists regressors and instruments, ``calendar`` the intercept and the period
    dummies, and ``outside`` the columns of each term on the right of the brackets.
    """

    values: Floats
    names: list[str]
    n_regressors: int
    exogenous: list[int]
    calendar: list[int]
    outside: dict[Product, list[int]]
    magnitudes: Magnitudes

    @classmethod
    def of(cls, sample: Sample, spec: ModelSpec, has_intercept: bool) -> Columns:
        recipe, own = sample.recipe, sample.recipe.instruments
        skipped, added = int(recipe.design.has_intercept), int(has_intercept)

        def renumbered(columns: list[int]) -> list[int]:
            return [0] * added + [at - skipped + added for at in columns if at >= skipped]

        names = [INTERCEPT] * added + sample.names[skipped:]
        parts = [np.ones((len(sample.values), added)), sample.values[:, skipped:-1]]
        precision = [np.zeros(added), sample.precision[skipped:]]
        count, outside = len(names), dict[Product, list[int]]()
        if own is not None and sample.instruments is not None:
            names += own.design.names
            parts.append(sample.instruments)
            precision.append(own.precision)
            for at, column in enumerate(own.design.columns, count):
                term = Product(tuple(piece.variable for piece, _ in column.parts))
                outside.setdefault(term, []).append(at)
        values = np.hstack([*parts, sample.values[:, -1:]])
        return cls(
            values,
            names,
            count,
            [*renumbered(roles.exogenous_columns(recipe, spec)), *range(count, len(names))],
            renumbered(roles.period_dummies(recipe)),
            outside,
            Magnitudes.of(values, None, np.concatenate(precision)),
        )

    @property
    def floor(self) -> Floats:
        """For each column, the sum of squares that counts as zero."""
        return np.append(self.magnitudes.floor, 0.0)

    def estimable(self, stacked: Floats, removers: str) -> tuple[list[int], list[Note]]:
        """The regressors that the equations determine, and why they leave out the others."""
        count, sizes = self.n_regressors, self.magnitudes
        values = stacked.take([*range(count), -1], axis=1)
        fit = least_squares(values, None, sizes.floor[:count], noise=sizes.noise[:count])
        causes: dict[str, list[str]] = {}
        for at in sorted(set(range(count)) - set(fit.kept)):
            is_gone = fit.squares[at] <= sizes.floor[at]
            cause = f"absorbed by {removers}" if is_gone else "collinear with the other terms"
            causes.setdefault(cause, []).append(self.names[at])
        texts = [f"No estimate for {listed(names)}: {cause}." for cause, names in causes.items()]
        if not fit.kept:
            raise IdentificationError(
                " ".join(["No regressor is left.", *texts, "Add one, or use coarser effects."])
            )
        return fit.kept, list(map(Note, texts))

    def instrument_notes(self, used: set[int], removers: str) -> Iterator[Note]:
        for term, columns in self.outside.items():
            lost = [self.names[at] for at in columns if at not in used]
            if len(lost) == len(columns):
                raise absorbed_instrument(term.name, removers)
            if lost:
                yield Note(f"Unused instrument {listed(lost)}: absorbed by {removers}.")


def absorbed_instrument(name: str, removers: str) -> IdentificationError:
    return IdentificationError(
        f"The instrument {name} is absorbed by {removers}, so what it stands for is "
        "under-identified. Use an instrument that varies within the effects, or remove it."
    )


def describe_removers(effects: Sequence[Effect], has_levels: bool) -> str:
    names = ["the units' effects"] * (not has_levels) + [str(effect) for effect in effects]
    return " + ".join(names) or "the effects"


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
