"""Averages of slopes that differ by unit."""

from multipanel.estimators.slopes import mean_group

__all__ = ["mean_group"]
