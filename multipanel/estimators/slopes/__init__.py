"""Averages of slopes that differ by unit."""

from multipanel.estimators.slopes import mean_group, mean_group_iv

__all__ = ["mean_group", "mean_group_iv"]
