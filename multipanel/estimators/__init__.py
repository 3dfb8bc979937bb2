"""The estimators. Importing a family's modules enters them in the registry."""

from multipanel.estimators import linear, mixed, nonlinear

__all__ = ["linear", "mixed", "nonlinear"]
