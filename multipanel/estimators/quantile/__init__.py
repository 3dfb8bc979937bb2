"""Quantile regression."""

from multipanel.estimators.quantile import methods

__all__ = ["methods"]
