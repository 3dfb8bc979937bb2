"""The estimators. Importing a family's modules enters them in the registry."""

from multipanel.estimators import linear, mixed, nonlinear, selection

__all__ = ["linear", "mixed", "nonlinear", "selection"]
