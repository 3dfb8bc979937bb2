"""Random effects and slopes, with any fixed effects beside them."""

from multipanel.estimators.mixed import (
    amemiya,
    bayes,
    henderson,
    heteroskedastic,
    means,
    minque,
    nerlove,
    pooled,
    reml,
    residual_moments,
    swamy,
    swar,
    walhus,
)

__all__ = [
    "amemiya",
    "bayes",
    "henderson",
    "heteroskedastic",
    "means",
    "minque",
    "nerlove",
    "pooled",
    "reml",
    "residual_moments",
    "swamy",
    "swar",
    "walhus",
]
