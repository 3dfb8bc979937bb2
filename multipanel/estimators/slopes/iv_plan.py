"""The options of ``mean_group_iv``, and what they make of a model's regressors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.errors import (
    IdentificationError,
    OptionError,
    UnsupportedError,
    check_choice,
    count_of,
    did_you_mean,
)
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.slopes.lag_weights import Criterion, Projected
from multipanel.estimators.slopes.lagged import USER, is_lagged_outcome
from multipanel.estimators.slopes.unit_model import UnitModel

MOST_LAGS = 1_000
USUAL_LAGS = 4


@dataclass(frozen=True, eq=False)
class LagOptions(Options):
    maxiter: int = 1_000
    iv_lags: Any = None
    iv_choice: str = "average"
    focus: str | None = None
    rank: int | str = 0
    standardize: bool = False
    pooled: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("iv_choice", self.iv_choice, ("average", "select"))
        check_choice("standardize", self.standardize, (True, False))
        check_choice("pooled", self.pooled, (True, False))
        if isinstance(self.rank, str):
            check_choice("rank", self.rank, ("auto",))
        else:
            check_count("rank", self.rank, 0)
        if self.standardize and not self.rank:
            raise OptionError("standardize= concerns the factors. Add rank=, or leave it out.")
        if self.iv_lags is not None:
            for count in self.lag_range:
                check_count("iv_lags", count)
            if len(ends := self.lag_range) != 2 or not ends[0] <= ends[1] <= MOST_LAGS:
                raise OptionError(
                    f"iv_lags={self.iv_lags!r} must be a number of lags, or the fewest and the "
                    f"most, such as (1, 4), up to {MOST_LAGS:,}."
                )

    @property
    def lag_range(self) -> tuple[int, ...]:
        given = self.iv_lags
        return tuple(given) if isinstance(given, tuple | list) else (given, given)


@dataclass(frozen=True, eq=False)
class LagPlan:
    """Positions are columns of the design. A candidate has each number of ``lags``."""

    endogenous: list[int]
    exogenous: list[int]
    lags: range
    focus: int
    choice: str

    @classmethod
    def of(cls, model: UnitModel, options: LagOptions) -> LagPlan:
        _check_terms(model, options)
        recipe, names = model.sample.recipe, model.names
        columns = enumerate(recipe.design.columns)
        endogenous = [k for k, column in columns if is_lagged_outcome(column, recipe.spec.outcome)]
        exogenous = [k for k in model.averaged if k not in endogenous]
        if not endogenous:
            raise UnsupportedError(
                f"{USER} instruments the lagged outcome, and the model has none. Add "
                f"lag({recipe.spec.outcome}), or use method='mean_group'."
            )
        if not exogenous:
            raise IdentificationError(
                f"The mean slope of {', '.join(names)} is not identified: its instruments are lags "
                "of the exogenous regressors, and the model has none. Add one."
            )
        # Estimates have a variance only with two instruments to spare.
        first = math.ceil((len(endogenous) + 2) / len(exogenous))
        last = max(first + 1, USUAL_LAGS)
        first, last = (first, last) if options.iv_lags is None else options.lag_range
        if first * len(exogenous) < len(endogenous):
            raise IdentificationError(
                f"{count_of(first, 'lag')} of {count_of(len(exogenous), 'regressor')} cannot "
                f"instrument {', '.join(names[k] for k in endogenous)}. Start iv_lags= at "
                f"{math.ceil(len(endogenous) / len(exogenous))} or more."
            )
        focus = endogenous[0] if options.focus is None else _find(options.focus, names)
        return cls(endogenous, exogenous, range(first, last + 1), focus, options.iv_choice)

    @property
    def ends(self) -> Ints:
        return np.array([(count + 1) * len(self.exogenous) for count in self.lags])

    def weights(self, found: Projected) -> Floats:
        """By unit and candidate."""
        if len(self.lags) == 1:
            return np.ones((len(found.free), 1))
        stage = self.focus if self.focus in self.endogenous else self.endogenous[0]
        criterion = Criterion.of(found, self.focus, stage)
        return criterion.average() if self.choice == "average" else criterion.select()

    def describe(self, names: list[str]) -> str:
        own = ", ".join(names[k] for k in self.exogenous)
        if len(self.lags) == 1:
            return f"{count_of(self.lags[0], 'lag')} of {own}"
        manner = "averaged" if self.choice == "average" else "selected"
        return f"{self.lags[0]} to {self.lags[-1]} lags of {own}, {manner} for {names[self.focus]}"


def _find(focus: object, names: list[str]) -> int:
    spelt = [name.replace(" ", "") for name in names]
    given = str(focus).replace(" ", "")
    for text in (given, f"{given[:-1]},1)"):
        if text in spelt:
            return spelt.index(text)
    raise OptionError(
        f"focus={focus!r} is no coefficient of the model.{did_you_mean(focus, names)} Name one "
        f"of {', '.join(names)}."
    )


def _check_terms(model: UnitModel, options: LagOptions) -> None:
    recipe = model.sample.recipe
    if model.common:
        names = ", ".join(model.sample.names[k] for k in model.common)
        raise UnsupportedError(
            f"{USER} has no common slopes. Put {names} inside {model.effect} as well."
        )
    if model.others and (options.rank or not options.pooled):
        raise UnsupportedError(
            f"{USER} cannot take {' + '.join(map(str, model.others))}, unless pooled and without "
            "factors: taking it out first is not exact where slopes differ. Remove it, and allow "
            "for common shocks with rank='auto'."
        )
    own = recipe.effects[model.position].design.columns
    for k in model.order[: model.n_nuisance]:
        if is_lagged_outcome(own[k], recipe.spec.outcome):
            raise UnsupportedError(
                f"{own[k].name} is only inside fe(), where it would count as exogenous. Add it as "
                "a main term too."
            )
