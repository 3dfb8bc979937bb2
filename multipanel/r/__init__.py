"""The calls of R's fixest, plm and lme4, translated onto ``mp.fit`` with their conventions."""

from multipanel.r.functions import (
    etable,
    feglm,
    feols,
    fepois,
    glmer,
    lmer,
    pcce,
    pgmm,
    phtest,
    plm,
    pmg,
    translate,
)

__all__ = [
    "etable",
    "feglm",
    "feols",
    "fepois",
    "glmer",
    "lmer",
    "pcce",
    "pgmm",
    "phtest",
    "plm",
    "pmg",
    "translate",
]
