"""Outcomes whose mean is a nonlinear function of an index: flows, counts and binary choices."""

from multipanel.estimators.nonlinear import ml

__all__ = ["ml"]
