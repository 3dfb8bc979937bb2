"""Outcomes for every family, and statsmodels' GLM on explicit dummies as the slow twin."""

import copy
import warnings

import numpy as np
import statsmodels.api as sm
from scipy import linalg, special

from tests.support import dummies, panel

links, families = sm.families.links, sm.families
PAIRS = " + fe(i:j) + fe(i:t) + fe(j:t)"
# Our family, statsmodels' and the outcome.
FAMILIES = {
    "poisson": ("poisson", families.Poisson(), "count"),
    "negbin": ("negbin", None, "count"),
    "gamma": ("gamma", families.Gamma(links.Log()), "size"),
    "inverse_gaussian": ("inverse_gaussian", families.InverseGaussian(links.Log()), "size"),
    "logit": ("logit", families.Binomial(), "chosen"),
    "probit": ("probit", families.Binomial(links.Probit()), "chosen"),
    **{
        name: (family, family, outcome)
        for name, family, outcome in [
            ("gaussian_log", families.Gaussian(links.Log()), "size"),
            ("cloglog", families.Binomial(links.CLogLog()), "chosen"),
            ("negbin_given", families.NegativeBinomial(alpha=0.4), "count"),
            ("tweedie", families.Tweedie(var_power=1.5, eql=True), "size"),
        ]
    },
}


def outcomes(design="holed", shape=(7, 7, 6), seed=0):
    data, rng = panel(design, shape, seed), np.random.default_rng(seed + 1)
    index, n = 0.15 * data.y, len(data)
    return data.assign(
        count=rng.poisson(2 * np.exp(index) * rng.gamma(1, 1, n)),
        size=np.exp(index) * rng.gamma(12, 1 / 12, n),
        chosen=(rng.random(n) < special.expit(index)) * 1,
        n=(trials := rng.integers(1, 9, n)),
        successes=rng.binomial(trials, special.expit(index)),
        b=(data.f > 1) * 1,
    )


def basis(matrix):
    """Orthonormal columns with the same span."""
    return linalg.orth(matrix) if matrix.size else matrix


def dense_design(rows, regressors, groupings):
    return np.hstack([rows[list(regressors)].to_numpy(float), basis(dummies(rows, *groupings))])


def dense_glm(y, design, family, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(np.asarray(y, float), design, copy.copy(family), **options)
        start = None
        if isinstance(family.link, links.CLogLog):
            # Fisher scoring can circle around this link's maximum, so Newton's goes first.
            start = model.fit(method="newton", max_start_irls=3, tol=1e-13).params
        return model.fit(start, tol=1e-11, tol_criterion="params", maxiter=300)


def influence(twin):
    """Each row's on all coefficients, under the expected information."""
    return twin.model.score_obs(twin.params) @ twin.cov_params()
