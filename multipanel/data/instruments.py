"""The columns of ``[x ~ z]``: which regressors are endogenous, and the instruments left out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from multipanel.arrays import Floats
from multipanel.data.design import Design
from multipanel.errors import FormulaError
from multipanel.formula import ModelSpec, Product


@dataclass(frozen=True, eq=False)
class InstrumentRecipe:
    """The regressors from ``n_exogenous`` on are endogenous, and ``design`` instruments them all.

    It has only the excluded instruments. ``precision`` is their relative rounding error.
    """

    n_exogenous: int
    design: Design
    precision: Floats


def plan_regressors(
    spec: ModelSpec,
    plan: Callable[[Sequence[Product]], Design],
    precision: Callable[[Design], Floats],
) -> tuple[Design, InstrumentRecipe | None]:
    """All regressors, the endogenous ones last, and their instruments if there are any."""
    endogenous = tuple(dict.fromkeys(p for block in spec.instrumented for p in block.endogenous))
    exogenous = tuple(p for p in spec.regressors + spec.implied_means if p not in endogenous)
    design = plan(exogenous + endogenous)
    if not endogenous:
        return design, None
    listed = dict.fromkeys(p for block in spec.instrumented for p in block.instruments)
    for product in listed:
        if product in (*endogenous, Product((spec.outcome,))):
            role = "endogenous" if product in endogenous else "the outcome"
            raise FormulaError(
                f"{product} is {role}, so it cannot be an instrument. Remove it from the right "
                "of [... ~ ...]."
            )
    # Categories are coded as in the first stage, where they follow the exogenous regressors.
    count = len(plan(exogenous).columns)
    first_stage = plan(exogenous + tuple(p for p in listed if p not in exogenous))
    excluded = Design(first_stage.columns[count:])
    return design, InstrumentRecipe(count, excluded, precision(excluded))
