"""The sample that an estimator sees, and what is needed to build its columns for new data."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.calendar import Period, number_periods
from multipanel.data.choices import Choices
from multipanel.data.columns import as_labels
from multipanel.data.design import Design
from multipanel.data.evaluator import State
from multipanel.data.instruments import InstrumentRecipe
from multipanel.data.keys import key_of_column
from multipanel.data.layout import Factor, Layout, Levels
from multipanel.data.panel import PanelIndex
from multipanel.data.smooth import SmoothRecipe
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, count_of
from multipanel.formula import Effect, Grouping, ModelSpec
from multipanel.kernels import operations

TRIALS = "trials"


class Outcome(Protocol):
    """What the data need to know of a family other than the linear model's."""

    @property
    def name(self) -> str: ...
    @property
    def is_binomial(self) -> bool: ...
    def check(self, y: Floats, trials: Floats | None, name: str) -> None: ...


@dataclass(frozen=True, eq=False)
class EffectRecipe:
    """One effect's levels, and the columns that each level has a coefficient for."""

    effect: Effect
    levels: Levels
    design: Design


@dataclass(frozen=True, eq=False)
class Recipe:
    """A sample without its rows. All fe() terms on one grouping are one effect here.

    ``family`` is None for a linear model, and ``trials`` a column's name or a number.
    """

    spec: ModelSpec
    design: Design
    effects: tuple[EffectRecipe, ...]
    state: State
    index: PanelIndex
    context: Mapping[str, Any]
    weights: str | None
    family: Outcome | None = None
    trials: str | float | None = None
    choices: Choices | None = None
    instruments: InstrumentRecipe | None = field(default=None, kw_only=True)
    smooth: SmoothRecipe | None = field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        portable = {
            name: value if _can_pickle(value) else LostFunction(name)
            for name, value in self.context.items()
        }
        return {**self.__dict__, "context": portable}


@dataclass(frozen=True, eq=False)
class Selection:
    """The ``sample`` of ``select=``, among whose rows those of ``layout`` lie at ``places``.

    ``family`` is the caller's ``select_family``, if there was one.
    """

    sample: Sample
    places: Ints
    layout: Layout
    family: str | None


@dataclass(frozen=True, eq=False)
class Sample:
    """``values`` holds the regressors and then the outcome, less any offset if the model is linear.

    ``slopes`` has, for each effect of the recipe, its block of columns, or None for an intercept.
    ``precision`` is each column's relative rounding error as the data stored it. The ``source``
    serves groupings that are asked for later, and is not pickled.
    """

    recipe: Recipe
    layout: Layout
    values: Floats
    precision: Floats
    offset: Floats | None
    slopes: tuple[Floats | None, ...]
    instruments: Floats | None = field(default=None, kw_only=True)
    """The columns of the recipe's excluded instruments."""
    smoothed: Floats | None = field(default=None, kw_only=True)
    """The variables of s()."""
    is_frequency: bool
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]
    source: Source | None
    trials: Floats | None = None
    drops_singletons: bool = True
    selection: Selection | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "source": None}

    @property
    def spec(self) -> ModelSpec:
        return self.recipe.spec

    @property
    def index(self) -> PanelIndex:
        return self.recipe.index

    @property
    def names(self) -> list[str]:
        return self.recipe.design.names

    @property
    def weights(self) -> Floats | None:
        return self.layout.weights

    @property
    def nobs(self) -> int:
        if self.is_frequency and self.weights is not None:
            return round(float(self.weights.sum()))
        return self.layout.n_rows

    def restricted(self, keep: Mask) -> Sample:
        """Some of the rows. Levels without a row go, and the regressors' columns all stay."""
        layout, rows = self.layout.restricted(keep), np.flatnonzero(keep).astype(np.int32)
        effects = tuple(
            replace(e, levels=layout.factors[e.effect.grouping].levels) for e in self.recipe.effects
        )
        vectors: dict[str, Any] = {
            name: value[rows]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name not in ("values", "precision")
        }
        return replace(
            self,
            recipe=replace(self.recipe, effects=effects),
            layout=layout,
            values=operations.take_rows(self.values, rows),
            slopes=tuple(None if block is None else block[rows] for block in self.slopes),
            **vectors,
        )

    def workspace(self, user: str) -> Workspace:
        if self.source is None:
            raise DataError(
                f"{user} needs columns of the data, which a pickled result does not hold. "
                "Fit the model again with that option."
            )
        workspace = Workspace(self.source, self.index)
        workspace.scope = self.layout.kept if self.index.spatial else None
        return workspace

    def factor(self, grouping: Grouping) -> Factor:
        """Any grouping of the data, on the sample's rows."""
        if not self.knows(grouping):
            self._refuse_missing(self.workspace(grouping.name).key(grouping).missing, grouping.name)
        return self.layout.factors[grouping]

    def knows(self, grouping: Grouping) -> bool:
        """Whether no row of the sample lacks a label of the grouping."""
        if grouping not in self.layout.factors:
            key = self.workspace(f"Grouping by {grouping}").key(grouping)
            if key.missing is not None and (key.missing & self.layout.kept).any():
                return False
            self.layout.factors[grouping] = self.layout.factor_of(key)
        return True

    def outside_factor(self, values: Any, name: str) -> Factor:
        """A grouping from labels given apart from the data, one per row of it."""
        column = self.workspace(name).source.outside_column(values, name)
        key = key_of_column(column, name)
        self._refuse_missing(key.missing, name)
        return self.layout.factor_of(key)

    def periods(self, user: str, time: Any = None) -> tuple[Ints, Period]:
        """Each row's period and a period's length: by the index, a column, or given values."""
        workspace, index = self.workspace(user), self.index
        if time is None or isinstance(time, str):
            index = index if time in (None, index.time) else replace(index, time=time, period=None)
            name = index.require_time(user)
            periods, period = Workspace(workspace.source, index).periods(user)
        else:
            name, labels = "time", as_labels(workspace.source.outside_column(time, "time"))
            by_label, period = number_periods(labels, name, None)
            periods = np.append(by_label, -1)[labels.codes]
        self._refuse_missing(periods < 0, name)
        return periods[self.layout.source_rows()], period

    def _refuse_missing(self, missing: Any, name: str) -> None:
        count = 0 if missing is None else int(np.count_nonzero(missing & self.layout.kept))
        if count:
            raise DataError(
                f"{name} is missing in {count_of(count, 'row')} of the fitted sample. Fill it in, "
                "or give it when you fit, so that those rows are dropped first."
            )


@dataclass(frozen=True, slots=True)
class LostFunction:
    """Stands in, so that no built-in function of the same name is called by mistake."""

    name: str

    def __call__(self, *arguments: object, **keywords: object) -> None:
        raise DataError(
            f"The function {self.name} of context= was not stored, so this result cannot predict. "
            "Fit again with its values as a column; a pickle keeps one that can be imported."
        )


def _can_pickle(value: object) -> bool:
    if callable(value) and getattr(value, "__module__", None) == "__main__":
        return False  # another process could not find it
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
