"""The one table of estimators. Defaults, refusals and the conformance tests all come from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from multipanel.data.build import Needs
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Recipe, Sample
from multipanel.errors import OptionError, UnsupportedError, did_you_mean
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature, features_of, listed
from multipanel.estimators.options import Options
from multipanel.formula import ModelSpec

Fit = TypeVar("Fit", bound=Callable[[Sample, Any], Estimate])
Features = frozenset[Feature]


@dataclass(frozen=True)
class Estimator:
    """``needs`` must all be in a model, and nothing may be that is not there or in ``accepts``.

    Of the estimators that take a model, the default is the one of the highest ``priority``. With
    priority None, with a feature of ``on_request`` or without one of ``default_for``, it runs only
    when it is named.
    ``prepare`` says what the estimator needs of the sample beyond the formula. One that serves only
    some ``families`` is not listed for the others, and itself says why it refuses them.
    """

    name: str
    title: str
    fit: Callable[[Sample, Any], Estimate]
    needs: Features = frozenset()
    accepts: Features = frozenset()
    priority: int | None = None
    on_request: Features = frozenset()
    default_for: Features = frozenset()
    options: type[Options] = Options
    prepare: Callable[[ModelSpec, PanelIndex], Needs] | None = None
    families: frozenset[str] | None = None
    is_particular: bool = False
    """Whether it takes few of the models with its features, and ``prepare`` refuses the rest."""
    rewrite: Callable[[ModelSpec, PanelIndex], ModelSpec] | None = None
    """What a formula means once this method is named. The other fields are about that model."""

    def takes(self, features: Features) -> bool:
        return self.needs <= features <= self.needs | self.accepts

    def suits(self, recipe: Recipe) -> bool:
        try:
            if self.is_particular and self.prepare is not None:
                self.prepare(recipe.spec, recipe.index)
        except (OptionError, UnsupportedError):
            return False
        family = recipe.family.name if recipe.family else "gaussian"
        return self.families is None or family in self.families

    def takes_rewritten(self, features: Features, recipe: Recipe) -> bool:
        if self.rewrite is None:
            return False
        try:
            spec = self.rewrite(recipe.spec, recipe.index)
        except (OptionError, UnsupportedError):
            return False
        return self.takes(features | features_of(spec)) and self.suits(replace(recipe, spec=spec))

    def is_default_for(self, features: Features) -> bool:
        is_met = self.default_for <= features and not features & self.on_request
        return self.priority is not None and is_met

    @property
    def option_names(self) -> list[str]:
        return [field.name for field in fields(self.options) if not field.name.startswith("_")]

    def read_options(self, given: Mapping[str, Any], elsewhere: Iterable[str]) -> Options:
        """``elsewhere`` names the options that the caller takes itself, for the error message."""
        for name in given.keys() - set(self.option_names):
            known = [*self.option_names, *elsewhere]
            owners = dict.fromkeys(other.name for other in REGISTRY if name in other.option_names)
            hint = (
                f" It belongs to method {', '.join(owners)}."
                if owners
                else did_you_mean(name, known)
            )
            raise OptionError(
                f"Method {self.name} has no option {name}=.{hint} Its options: {', '.join(known)}."
            )
        return self.options(**given)


REGISTRY: list[Estimator] = []
"""Entries share a name, as ``ml`` does, only if no model suits two of them."""


def register(name: str, title: str, **traits: Any) -> Callable[[Fit], Fit]:
    """Enter a function in the registry. ``traits`` are the other fields of ``Estimator``."""

    def enter(fit: Fit) -> Fit:
        frozen: dict[str, Any] = {
            k: frozenset(v) if isinstance(v, set) else v for k, v in traits.items()
        }
        REGISTRY.append(Estimator(name, title, fit, **frozen))
        return fit

    return enter


def candidates(features: Features) -> list[Estimator]:
    """The estimators that take a model, the default first. It is an error if there is none."""
    found = [estimator for estimator in REGISTRY if estimator.takes(features)]
    if not found:
        unknown = features.difference(*(e.needs | e.accepts for e in REGISTRY))
        what = listed(unknown, " or ") if unknown else f"{listed(features, ' and ')} together"
        raise UnsupportedError(
            f"No method in this version of multipanel takes {what}. Remove it from the model; "
            "mp.methods() lists what each method takes."
        )
    return sorted(found, key=lambda e: -(e.priority or 0) if e.is_default_for(features) else 1)


def offered(features: Features, recipe: Recipe) -> list[Estimator]:
    """The candidates that serve this model's family and terms, then those that rewrite it."""
    direct = [e for e in candidates(features) if e.suits(recipe)]
    return direct + [
        e for e in REGISTRY if not e.takes(features) and e.takes_rewritten(features, recipe)
    ]


def rewritten(
    method: str | None, spec: ModelSpec, index: PanelIndex, features: Features
) -> ModelSpec:
    """The model that a formula stands for under the method that the caller named.

    One that the method cannot take stays as it is, so that the refusal is about what was typed.
    """
    for estimator in REGISTRY:
        if isinstance(method, str) and estimator.name == method and estimator.rewrite:
            is_taken = features <= estimator.needs | estimator.accepts
            return estimator.rewrite(spec, index) if is_taken else spec
    return spec


def choose(method: str | None, features: Features) -> Estimator:
    found = candidates(features)
    names = ", ".join(e.name for e in found if not e.is_particular)
    if method is None:
        if found[0].is_default_for(features):
            return found[0]
        special = listed(features & found[0].on_request) or listed(features)
        raise UnsupportedError(
            f"A model with {special} has no default method. Name one: method={found[0].name!r}."
        )
    named = [e for e in REGISTRY if isinstance(method, str) and e.name == method]
    if not named:
        raise OptionError(
            f"There is no method {method!r}.{did_you_mean(method, (e.name for e in REGISTRY))} "
            f"These methods take this model: {names}."
        )
    estimator = min(named, key=lambda e: len(features - e.needs - e.accepts | e.needs - features))
    is_foreign = bool(features.difference(*(e.needs | e.accepts for e in named)))
    if len(named) > 1 and not is_foreign and not any(e.needs <= features for e in named):
        needs = " or ".join(listed(e.needs - features, " with ") for e in named)
        raise UnsupportedError(
            f"Method {method} needs {needs}. These methods take this model: {names}."
        )
    if not estimator.takes(features):
        extra, lacking = features - estimator.needs - estimator.accepts, estimator.needs - features
        fault = (
            f"cannot take {listed(extra, ' or ')}"
            if extra
            else f"needs {listed(lacking, ' and ')}"
            + ("" if any(f.value.endswith("=") for f in lacking) else " in the formula")
        )
        raise UnsupportedError(f"Method {method} {fault}. These methods take this model: {names}.")
    return estimator
