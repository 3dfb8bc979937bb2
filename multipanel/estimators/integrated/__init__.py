"""Random effects in other families, whose likelihood is an integral over those effects."""

from multipanel.estimators.integrated import laplace, quadrature

__all__ = ["laplace", "quadrature"]
