"""Random effects, with any fixed effects beside them."""

from multipanel.estimators.mixed import swar

__all__ = ["swar"]
