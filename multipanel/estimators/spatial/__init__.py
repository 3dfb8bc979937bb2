"""Models with spatial lags of the outcome and spatially correlated errors."""

from multipanel.estimators.spatial import methods

__all__ = ["methods"]
