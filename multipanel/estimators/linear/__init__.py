"""Least squares: pooled, within, between and in first differences."""

from multipanel.estimators.linear import between, first_difference, ols, within

__all__ = ["between", "first_difference", "ols", "within"]
