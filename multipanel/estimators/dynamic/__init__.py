"""GMM for short dynamic panels."""

from multipanel.estimators.dynamic import methods

__all__ = ["methods"]
