"""What a formula without fe() slopes means to a method that averages slopes."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from multipanel.data.panel import PanelIndex
from multipanel.errors import OptionError
from multipanel.estimators.features import Feature
from multipanel.formula import Effect, Grouping, ModelSpec


def vary_slopes(spec: ModelSpec, groupings: Collection[Grouping]) -> ModelSpec:
    """Give every regressor a slope by each grouping, unless the formula has fe() slopes."""
    if _is_settled(spec):
        return spec
    effects = [
        replace(e, slopes=spec.regressors) if e.kind == "fixed" and e.grouping in groupings else e
        for e in spec.effects
    ]
    present = {effect.grouping for effect in spec.fixed}
    has_intercept = spec.intercept or bool(present)
    effects += [
        Effect("fixed", grouping, has_intercept, spec.regressors)
        for grouping in groupings
        if grouping not in present
    ]
    return replace(spec, effects=tuple(effects))


def vary_by_unit(spec: ModelSpec, index: PanelIndex) -> ModelSpec:
    """Over the unit of the index, or without one over the only fe() term."""
    if _is_settled(spec):
        return spec
    groupings = {index.unit} if index.unit else {effect.grouping for effect in spec.fixed}
    if len(groupings) != 1:
        raise OptionError(
            "A mean-group method needs to know the unit by which slopes vary. Pass "
            "index=['i', 't'], with the time column last, or write them out, as in "
            f"fe(1 + {spec.regressors[0]} | i)."
        )
    return vary_slopes(spec, groupings)


def _is_settled(spec: ModelSpec) -> bool:
    return not spec.regressors or any(effect.slopes for effect in spec.fixed)


MEAN_GROUP_TRAITS: dict[str, Any] = {
    "needs": {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.AVERAGED_SLOPES},
    "accepts": {Feature.OFFSET},
    "rewrite": vary_by_unit,
}
