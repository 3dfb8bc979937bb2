"""The options of a fit, read and checked before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from multipanel.data.build import Needs, SampleOptions
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import UnsupportedError, check_choice
from multipanel.estimators import registry
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.mixed.structure import check_spec
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.quantile.methods import default_method
from multipanel.estimators.quantile.options import LossOptions, QuantileOptions
from multipanel.estimators.registry import Estimator
from multipanel.formula import ModelSpec
from multipanel.results.request import Request, read_request

COVARIANCE_OPTIONS = ("cov_type", "cov_kwds", "cluster", "small_sample")
RUNTIME_OPTIONS = ("threads", "progress")
LIKELIHOODS = ("reml", "ml", "laplace", "quadrature")
# R evaluates a formula before it drops incomplete rows, and only fixest takes the subset first.
LEARNS_FROM = {"plm": "data", "lme4": "data", "fixest": "subset"}
INDEX_OPTIONS = ("index", "time", "period")
SAMPLE_OPTIONS = (
    "weights",
    "weights_type",
    "subset",
    "missing",
    "singletons",
    "context",
    "trials",
    "choice",
    "alternative",
)


@dataclass(frozen=True, eq=False)
class Plan:
    """``spec`` is the caller's, or what the method that was named makes of it."""

    spec: ModelSpec
    estimator: Estimator
    options: Options
    request: Request
    needs: Needs
    threads: int | None
    progress: bool | None

    def settled(self, sample: Sample, features: frozenset[Feature]) -> Plan:
        """The default for ``quantile=`` depends on the size of the sample."""
        if not isinstance(self.options, LossOptions) or self.options._is_named:
            return self
        method = default_method(sample, self.options)
        return replace(self, estimator=registry.choose(method, features))


def model_features(spec: ModelSpec, options: SampleOptions) -> frozenset[Feature]:
    """The model's features. It is an error if no method takes them."""
    features = features_of(spec)
    if options.weights is not None:
        features |= {
            Feature.FREQUENCIES if options.weights_type == "frequency" else Feature.WEIGHTS
        }
    if options.family is not None:
        features |= {Feature.FAMILY} if options.trials is None else {Feature.FAMILY, Feature.TRIALS}
    if options.select is not None:
        features |= {Feature.SELECTION}
    if options.choices is not None:
        features |= {Feature.CHOICES}
    if options.quantile is not None:
        features |= {Feature.QUANTILE}
    registry.candidates(features)
    check_spec(spec)
    return features


def read_runtime(given: Mapping[str, Any]) -> tuple[int | None, bool | None]:
    threads, progress = given.get("threads"), given.get("progress")
    if threads is not None:
        check_count("threads", threads)
    check_choice("progress", progress, (None, True, False))
    return threads, progress


def make_plan(
    spec: ModelSpec,
    index: PanelIndex,
    sample_options: SampleOptions,
    method: str | None,
    given: Mapping[str, Any],
    also_known: tuple[str, ...] = (),
) -> Plan:
    """``also_known`` are the options that the caller has taken out, for an error's suggestions."""
    spec = registry.rewritten(method, spec, index, model_features(spec, sample_options))
    estimator = registry.choose(method, model_features(spec, sample_options))
    if spec.zero_means and estimator.name not in LIKELIHOODS:
        raise UnsupportedError(
            f"Method {estimator.name} needs the mean of every random slope. Leave out "
            f"'- {spec.zero_means[0]}', or use method='reml' or 'ml'."
        )
    common = COVARIANCE_OPTIONS + RUNTIME_OPTIONS
    own = {name: value for name, value in given.items() if name not in common}
    options = estimator.read_options(own, common + also_known)
    if isinstance(options, QuantileOptions) and (asked := sample_options.quantile):
        quantiles = asked if isinstance(asked, tuple) else (asked,)
        options = replace(options, _quantiles=quantiles, _is_named=method is not None)
    covariance = {name: given[name] for name in COVARIANCE_OPTIONS if name in given}
    request = read_request(
        spec,
        **covariance,
        convention=options.convention,
        own_keywords=options.covariance_keywords,
        resamples_rows=options.resamples_rows,
    )
    needs = Needs() if estimator.prepare is None else estimator.prepare(spec, index)
    needs = Needs(
        needs.groupings + request.groupings(index),
        needs.keeps_singletons
        or options.convention == "plm"
        or (isinstance(options, QuantileOptions) and options.keeps_singletons),
        LEARNS_FROM.get(options.convention or "", "sample"),
    )
    return Plan(spec, estimator, options, request, needs, *read_runtime(given))
