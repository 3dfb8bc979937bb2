"""Random effects, with any fixed effects beside them."""

from multipanel.estimators.mixed import amemiya, henderson, means, nerlove, swar, walhus

__all__ = ["amemiya", "henderson", "means", "nerlove", "swar", "walhus"]
