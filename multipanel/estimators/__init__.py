"""The estimators. Importing a family's modules enters them in the registry."""

from multipanel.estimators import (
    conditional,
    dynamic,
    factors,
    instruments,
    integrated,
    linear,
    mixed,
    nonlinear,
    observation,
    quantile,
    ratios,
    selection,
    slopes,
    smooth,
    spatial,
)

__all__ = [
    "conditional",
    "dynamic",
    "factors",
    "instruments",
    "integrated",
    "linear",
    "mixed",
    "nonlinear",
    "observation",
    "quantile",
    "ratios",
    "selection",
    "slopes",
    "smooth",
    "spatial",
]
