"""Models whose errors have common factors."""

from multipanel.estimators.factors import cce, interactive, short_panels

__all__ = ["cce", "interactive", "short_panels"]
