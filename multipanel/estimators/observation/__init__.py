"""Slopes that vary over several groupings at once, averaged over the rows."""

from multipanel.estimators.observation import mean_observation

__all__ = ["mean_observation"]
