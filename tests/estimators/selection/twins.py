"""Selection models by explicit dummies, general optimisers and the copulas' own definitions."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime

from tests.support import dummies, panel

INDEX = ["i", "j", "t"]
FORMULA, SELECT = "y ~ x + fe(i) + fe(t)", "d ~ x + z + fe(i) + fe(j)"
LINKS = {"probit": (sm.families.links.Probit(), stats.norm)}
LINKS["logit"] = (sm.families.links.Logit(), stats.logistic)


def selected_panel(design="holed", rho=0.6, shape=(7, 7, 10), seed=0, has_sure=True):
    """Origin 0 is always selected and destination 1 otherwise never."""
    data, rng = panel(design, shape, seed), np.random.default_rng([seed, 1])
    x, first, second = rng.normal(size=(3, len(data)))
    effects = rng.normal(0, 0.3, (3, max(shape)))
    index = 0.3 + 0.6 * x + data.z + effects[0, data.i] + effects[1, data.j]
    d = index + first > 0
    if has_sure:
        d = (d & (data.j != 1)) | (data.i == 0)
    y = x + effects[0, data.i] + effects[2, data.t] + rho * first + np.sqrt(1 - rho**2) * second
    return data.assign(x=x, d=d * 1, y=np.where(d, y, np.nan), a=index)


def columns(data, names, *groupings):
    """The regressors, and then as many dummies as are independent."""
    effects = dummies(data, *groupings)
    _, upper, order = linalg.qr(effects, pivoting=True, mode="economic")
    rank = (np.abs(upper.diagonal()) > 1e-8).sum()
    return np.hstack([data[list(names)].to_numpy(float), effects[:, np.sort(order[:rank])]])


class Dense:
    """``free`` marks the rows that are not separated, and ``first`` is their design."""

    def __init__(self, data, family="probit", weights=None):
        self.data, (link, self.distribution) = data, LINKS[family]
        self.d = data.d.to_numpy() == 1
        self.w = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
        self.free = np.ones(len(data), bool)
        for name in "ijij":
            kinds = data[self.free].groupby(name).d.transform("nunique")
            self.free[np.flatnonzero(self.free)[kinds == 1]] = False
        self.first = columns(data[self.free], "xz", "i", "j")
        self.second = columns(data[self.d], "x", "i", "t")
        self.y = data.y.to_numpy()[self.d]
        model = sm.GLM(
            self.d[self.free] * 1.0,
            self.first,
            sm.families.Binomial(link),
            var_weights=self.w[self.free],
        )
        self.gamma = model.fit(tol=1e-14, maxiter=200).params

    def chance(self, gamma):
        chance = self.d * 1.0
        chance[self.free] = self.distribution.cdf(self.first @ gamma)
        return chance

    def mills(self, gamma):
        chance = self.chance(gamma)[self.d]
        return stats.norm.pdf(stats.norm.ppf(chance)) / chance

    def heckman(self):
        def mean(gamma, beta):
            return np.column_stack([self.mills(gamma), self.second]) @ beta

        root = np.sqrt(self.w[self.d])
        design = np.column_stack([self.mills(self.gamma), self.second])
        beta = np.linalg.lstsq(design * root[:, None], self.y * root)[0]
        return beta, self.influence(mean, beta), self.y - design @ beta

    def influence(self, mean, beta):
        """Of each row on ``beta``, from both steps' equations and their expected Jacobian."""
        count, start = len(self.gamma), np.append(self.gamma, beta)
        slopes = approx_fprime(beta, lambda b: mean(self.gamma, b), centered=True)

        def equations(params, d, y):
            chance, values = self.chance(params[:count])[self.free], np.zeros((len(d), len(start)))
            density = self.distribution.pdf(self.first @ params[:count])
            score = (d[self.free] - chance) * density / (chance * (1 - chance))
            values[self.free, :count] = self.first * score[:, None]
            values[self.d, count:] = slopes * (y - mean(params[:count], params[count:]))[:, None]
            return values * self.w[:, None]

        fitted = self.chance(self.gamma), mean(self.gamma, beta)
        jacobian = approx_fprime(start, lambda p: equations(p, *fitted).sum(axis=0), centered=True)
        return -np.linalg.solve(jacobian, equations(start, self.d, self.y).T).T[:, count:]

    def copula_rows(self, params, name, sign):
        """Each row's log-likelihood, for selection and outcome coefficients, sigma and theta."""
        count, (sigma, theta) = len(self.gamma), params[-2:]
        chance, error = (
            self.chance(params[:count]),
            (self.y - self.second @ params[count:-2]) / sigma,
        )
        values, is_free = np.zeros(len(chance)), self.free[self.d]
        values[~self.d] = np.log(1 - chance[~self.d])
        own = stats.norm.logpdf(error) - np.log(sigma)
        s, t = 1 - chance[self.d][is_free], stats.norm.cdf(sign * error[is_free])
        own[is_free] += np.log(1 - conditional(name, s, t, theta))
        values[self.d] = own
        return values * self.w


def distribution(name, s, t, v):
    if name == "fgm":
        return s * t * (1 + v * (1 - s) * (1 - t))
    if name == "frank":
        return -np.log(1 + (np.exp(-v * s) - 1) * (np.exp(-v * t) - 1) / (np.exp(-v) - 1)) / v
    if name == "clayton":
        return (s**-v + t**-v - 1) ** (-1 / v)
    if name == "gumbel":
        return np.exp(-(((-np.log(s)) ** v + (-np.log(t)) ** v) ** (1 / v)))
    return 1 - ((1 - s) ** v + (1 - t) ** v - ((1 - s) * (1 - t)) ** v) ** (1 / v)


def conditional(name, s, t, theta):
    """The derivative of the copula in t, by a complex step."""
    if name == "gaussian":
        return stats.norm.cdf(
            (stats.norm.ppf(s) - theta * stats.norm.ppf(t)) / np.sqrt(1 - theta**2)
        )
    return distribution(name, s, t + 1e-30j, theta).imag * 1e30


def sandwich(influence, labels=None):
    sums = influence if labels is None else pd.DataFrame(influence).groupby(labels).sum().to_numpy()
    return sums.T @ sums
