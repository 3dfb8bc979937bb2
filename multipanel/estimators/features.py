"""The features of a model that decide which estimators can take it."""

from __future__ import annotations

from enum import Enum
from functools import lru_cache

from multipanel.formula import ModelSpec
from multipanel.formula.spatial import has_outcome_lag


class Feature(Enum):
    """Each value is how a message names the feature."""

    FIXED_EFFECTS = "fe()"
    FIXED_SLOPES = "fe() slopes"
    AVERAGED_SLOPES = "averaged fe() slopes"
    SEVERAL_AVERAGED = "fe() slopes averaged over several groupings"
    RANDOM_EFFECTS = "re()"
    RANDOM_SLOPES = "re() slopes"
    CORRELATED = "correlated ="
    INSTRUMENTS = "[x ~ z]"
    LAG_INSTRUMENTS = "gmm()"
    SPATIAL_LAG = "slag() of the outcome"
    SPATIAL_ERRORS = "serr()"
    AVERAGES = "cce()"
    INTERACTIVE = "ife()"
    SMOOTH = "s()"
    FAMILY = "family="
    CHOICES = "choice="
    TRIALS = "trials="
    SELECTION = "select="
    QUANTILE = "quantile="
    OFFSET = "offset()"
    WEIGHTS = "analytic weights"
    FREQUENCIES = "frequency weights"


def listed(features: frozenset[Feature], joiner: str = ", ") -> str:
    return joiner.join(feature.value for feature in Feature if feature in features)


@lru_cache(maxsize=256)
def features_of(spec: ModelSpec) -> frozenset[Feature]:
    fixed_slopes = {slope for effect in spec.fixed for slope in effect.slopes}
    averaged_over = {e.grouping for e in spec.fixed if set(e.slopes) & set(spec.regressors)}
    kinds = {term.kind for term in spec.common_factors}
    present = {
        Feature.FIXED_EFFECTS: spec.fixed,
        Feature.FIXED_SLOPES: fixed_slopes,
        Feature.AVERAGED_SLOPES: averaged_over,
        Feature.SEVERAL_AVERAGED: len(averaged_over) > 1,
        Feature.RANDOM_EFFECTS: spec.random,
        Feature.RANDOM_SLOPES: any(effect.slopes for effect in spec.random),
        Feature.CORRELATED: any(effect.correlated for effect in spec.random),
        Feature.INSTRUMENTS: spec.instrumented,
        Feature.LAG_INSTRUMENTS: spec.lag_instruments,
        Feature.SPATIAL_LAG: has_outcome_lag(spec, with_instrumented=False),
        Feature.SPATIAL_ERRORS: spec.spatial_errors,
        Feature.AVERAGES: "cce" in kinds,
        Feature.INTERACTIVE: "ife" in kinds,
        Feature.SMOOTH: spec.smooths,
        Feature.OFFSET: spec.offsets,
    }
    return frozenset(feature for feature, found in present.items() if found)


ROW_OPTIONS = frozenset({Feature.OFFSET, Feature.WEIGHTS, Feature.FREQUENCIES})
ANY_AVERAGES = frozenset({Feature.AVERAGED_SLOPES, Feature.SEVERAL_AVERAGED})
