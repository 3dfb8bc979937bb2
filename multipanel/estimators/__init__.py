"""The estimators. Importing a family's modules enters them in the registry."""

from multipanel.estimators import (
    conditional,
    integrated,
    linear,
    mixed,
    nonlinear,
    observation,
    ratios,
    selection,
    slopes,
)

__all__ = [
    "conditional",
    "integrated",
    "linear",
    "mixed",
    "nonlinear",
    "observation",
    "ratios",
    "selection",
    "slopes",
]
