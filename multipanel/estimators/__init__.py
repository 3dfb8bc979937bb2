"""The estimators. Importing a family's modules enters them in the registry."""

from multipanel.estimators import conditional, linear, mixed, nonlinear, selection

__all__ = ["conditional", "linear", "mixed", "nonlinear", "selection"]
