"""Least squares: pooled, within, between, in first differences, and weighted by group."""

from multipanel.estimators.linear import between, fgls, first_difference, ols, within

__all__ = ["between", "fgls", "first_difference", "ols", "within"]
