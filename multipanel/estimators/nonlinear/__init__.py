"""Outcomes whose mean is a nonlinear function of an index: flows, counts and binary choices."""

from multipanel.estimators.nonlinear import control_function, ml

__all__ = ["control_function", "ml"]
