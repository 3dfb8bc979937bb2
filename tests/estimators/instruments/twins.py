"""Designs with endogenous regressors, and the estimators written out with n x n matrices."""

import numpy as np
import pytest
from scipy import linalg

from tests.support import annihilator, codes, dummies, panel

SHAPES = [
    *((design, (7, 7, 6)) for design in ("complete", "no_self_flow", "holed", "disconnected")),
    ("holed", (4, 5, 4, 4)),
]
DESIGNS = [pytest.param(shape, id=f"{shape[0]}-{len(shape[1])}") for shape in SHAPES]


def with_instruments(design="holed", shape=(7, 7, 6), seed=0):
    """p and q are endogenous, and a, b and c their instruments."""
    data, rng = panel(design, shape, seed), np.random.default_rng(seed + 1)
    a, b, c, error, other = rng.normal(size=(5, len(data)))
    data = data.assign(a=a + 0.2 * data.x, b=b, c=c)
    data["p"] = a + 0.5 * b + 0.4 * data.x + error
    data["q"] = c - 0.5 * b + 0.5 * error + other
    data["y"] += data.p - data.q + error
    return data


def with_levels(design="holed", shape=(7, 7, 6), seed=0):
    """Also regressors d of the pair, e of i and t, g of i and h of t, which x and z move."""
    data, rng = with_instruments(design, shape, seed), np.random.default_rng(seed + 2)
    for name, grouping in {"d": "i:j", "e": "i:t", "g": "i", "h": "t"}.items():
        levels = codes(data, grouping)
        shared, own = rng.normal(size=(2, levels.max() + 1))[:, levels]
        data[name], data["z"] = shared + 0.5 * own, data.z + shared
        data["x"] += rng.normal() * shared
        data["y"] += data[name] + own
    return data


def projector(matrix):
    return np.eye(len(matrix)) - annihilator(matrix)


class DenseIv:
    """2SLS on data that are weighted and then freed of explicit dummies."""

    def __init__(self, data, exogenous, endogenous, excluded, effects, weights=None):
        root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())[:, None]
        off = annihilator(root * effects)
        self.rank, self.n = round(len(data) - off.trace()), len(data)
        self.y, self.w, self.e, self.excluded = (
            off @ (root * data[names].to_numpy())
            for names in (["y"], exogenous, endogenous, excluded)
        )
        self.y, self.x, self.z = self.y[:, 0], np.c_[self.w, self.e], np.c_[self.w, self.excluded]
        self.fitted = projector(self.z) @ self.x
        self.bread = np.linalg.inv(self.fitted.T @ self.x)
        self.params = self.bread @ self.fitted.T @ self.y
        self.u = self.y - self.x @ self.params
        self.resid, self.df = self.u / root[:, 0], self.n - self.rank - self.x.shape[1]
        self.cov = self.u @ self.u / self.df * self.bread
        self.leverage = 1 - off.diagonal() + projector(self.fitted).diagonal()

    def sandwich(self, links):
        return self.bread @ meat(self.fitted, self.u, links) @ self.bread

    def gmm(self, links):
        """The estimates, their sandwich, and J."""
        weight, a = np.linalg.inv(meat(self.z, self.u, links)), self.z.T @ self.x
        influence = np.linalg.solve(a.T @ weight @ a, a.T @ weight)
        params = influence @ self.z.T @ self.y
        u = self.y - self.x @ params
        cov = influence @ meat(self.z, u, links) @ influence.T
        return params, cov, u @ self.z @ weight @ self.z.T @ u

    def liml(self):
        both, off = np.c_[self.y, self.e], annihilator(self.z)
        kappa = linalg.eigvalsh(both.T @ annihilator(self.w) @ both, both.T @ off @ both)[0]
        left = self.x - kappa * off @ self.x
        params = np.linalg.solve(left.T @ self.x, left.T @ self.y)
        return params, np.linalg.inv(left.T @ self.x), kappa

    def rank_statistic(self, links=None):
        """The Wald statistic of Kleibergen and Paap (2006, section 3), by Kronecker products."""
        z, e = annihilator(self.w) @ self.excluded, annihilator(self.w) @ self.e
        pi = np.linalg.solve(z.T @ z, z.T @ e)
        v, inverse = e - z @ pi, np.linalg.inv(z.T @ z)
        if links is None:
            cov = np.kron(v.T @ v / (self.n - self.rank - self.z.shape[1]), inverse)
        else:
            scores = np.hstack([z @ inverse * column[:, None] for column in v.T])
            cov = scores.T @ links @ scores
        g, f = np.linalg.cholesky(z.T @ z).T, np.linalg.inv(np.linalg.cholesky(v.T @ v))
        left, _, right = np.linalg.svd(g @ pi @ f.T)
        tested = np.kron(right[-1:] @ f, left[:, e.shape[1] - 1 :].T @ g)
        gap = tested @ pi.ravel("F")
        return gap @ np.linalg.solve(tested @ cov @ tested.T, gap)


def meat(columns, errors, links):
    scores = columns * errors[:, None]
    return scores.T @ links @ scores


def omega(data, variances, weights=None):
    errors = variances["residual"] / (np.ones(len(data)) if weights is None else data[weights])
    parts = (
        v * dummies(data, g) @ dummies(data, g).T for g, v in variances.items() if g != "residual"
    )
    return np.diag(errors) + sum(parts)


def inverse_off(covariance, effects):
    """The inverse covariance with some dummies taken as fixed."""
    inverse = np.linalg.inv(covariance)
    if not effects.shape[1]:
        return inverse
    mapped = inverse @ linalg.orth(effects)
    return inverse - mapped @ np.linalg.solve(linalg.orth(effects).T @ mapped, mapped.T)


def linear_gmm(x, h, weight):
    """The rows of (G'S⁺G)⁻¹G'S⁺H' for S = H' weight H, and the root of H S⁺ H'."""
    root = linalg.cholesky(weight)
    whitened = root @ h
    basis = np.linalg.solve(root, linalg.orth(whitened / np.linalg.norm(whitened, axis=0), 1e-9))
    return np.linalg.pinv(basis.T @ x) @ basis.T, basis


def contrast(gap, y, covariance):
    """The statistic of estimates ``gap @ y``, and its rank."""
    values, vectors = np.linalg.eigh(gap @ covariance @ gap.T)
    used = values > 1e-10 * values.max()
    return np.sum((vectors.T @ gap @ y)[used] ** 2 / values[used]), used.sum()
