"""Local polynomial regression in the variables of s()."""

from multipanel.estimators.smooth import methods

__all__ = ["methods"]
