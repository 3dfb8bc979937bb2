"""A mixed model with n x n matrices, straight from its definition."""

import numpy as np
import pandas as pd
from scipy.linalg import qr

import multipanel as mp
from tests.support import annihilator, codes, dummies, panel


def varied(design="holed", shape=(8, 7, 6), seed=0):
    """A panel whose slope on x varies over i and j."""
    data, rng = panel(design, shape, seed), np.random.default_rng(seed + 100)
    slopes = rng.normal(size=(2, max(shape)))
    return data.assign(y=data.y + data.x * (slopes[0, data.i] + 0.7 * slopes[1, data.j]))


class DenseMixed:
    """``h`` holds the derivative of Ω in each variance, by name. Rows are scaled by the weights."""

    def __init__(self, formula, data, weights=None):
        spec = mp.parse(formula)
        self.data = data = data.assign(Intercept=1.0)
        self.root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())
        self.y, self.z, self.h, fixed = self.root * data.y.to_numpy(), {}, {}, []
        for effect in spec.effects:
            group, names = effect.grouping.name, [str(slope) for slope in effect.slopes]
            names = ["Intercept"] * effect.intercept + names
            z = {n: dummies(data, group) * self.column(n)[:, None] for n in names}
            if effect.kind == "fixed":
                fixed += z.values()
                continue
            self.z.setdefault(group, {}).update(z)
            for at, name in enumerate(names):
                for other in [] if effect.independent else names[:at]:
                    cross = z[name] @ z[other].T
                    self.h[f"{group}|{other},{name}"] = cross + cross.T
                self.h[group if name == "Intercept" else f"{group}|{name}"] = z[name] @ z[name].T
        self.h["residual"] = np.eye(len(data))
        self.names = ["Intercept"] * (not any(e.intercept for e in spec.fixed))
        self.names += [str(regressor) for regressor in spec.regressors]
        self.x = np.column_stack([self.column(name) for name in self.names])
        self.fixed = np.hstack([np.zeros((len(data), 0)), *fixed])
        if fixed:
            kept = qr(self.fixed, pivoting=True)[2][: np.linalg.matrix_rank(self.fixed)]
            self.fixed = self.fixed[:, kept]
        self.full = np.hstack([self.x, self.fixed])

    def column(self, name):
        return self.root * self.data[name].to_numpy(float)

    def omega(self, theta):
        return sum(theta.get(name, 0.0) * h for name, h in self.h.items())

    def residual_maker(self, theta):
        inverse = np.linalg.inv(self.omega(theta))
        mapped = inverse @ self.full
        return inverse - mapped @ np.linalg.solve(self.full.T @ mapped, mapped.T)

    def gls(self, theta):
        mapped = np.linalg.solve(self.omega(theta), self.full)
        cov, k = np.linalg.inv(self.full.T @ mapped), len(self.names)
        return (cov @ mapped.T @ self.y)[:k], cov[:k, :k]

    def effects(self, theta, group, covariance):
        weighted = self.residual_maker(theta) @ self.y
        return np.column_stack([z.T @ weighted for z in self.z[group].values()]) @ covariance

    def loglik(self, theta, restricted):
        omega, count = self.omega(theta), len(self.y) - restricted * self.full.shape[1]
        deviance = np.linalg.slogdet(omega)[1] + self.y @ self.residual_maker(theta) @ self.y
        if restricted:
            deviance += np.linalg.slogdet(self.full.T @ np.linalg.solve(omega, self.full))[1]
        return np.log(self.root).sum() - (deviance + count * np.log(2 * np.pi)) / 2

    def score(self, theta, restricted):
        """Twice the slope of the log-likelihood, and the average information of the deviance."""
        p = self.residual_maker(theta)
        inside = p if restricted else np.linalg.inv(self.omega(theta))
        images = np.column_stack([h @ p @ self.y for h in self.h.values()])
        traces = [np.sum(inside * h) for h in self.h.values()]
        return pd.Series(self.y @ p @ images - traces, list(self.h)), images.T @ p @ images

    def equations(self, maker, forms=None):
        """S and q of the forms y'R K R y, where K is H unless it is given."""
        forms = [maker @ k @ maker for k in (forms or self.h).values()]
        matrix = np.array([[np.sum(form * h) for h in self.h.values()] for form in forms])
        return matrix, np.array([self.y @ form @ self.y for form in forms])

    def solve_with_within_residual(self, matrix, values):
        every = np.hstack([self.full, *(z for own in self.z.values() for z in own.values())])
        off = annihilator(every)
        residual = self.y @ off @ self.y / np.trace(off)
        rest = np.linalg.solve(matrix[:-1, :-1], values[:-1] - residual * matrix[:-1, -1])
        return pd.Series([*rest, residual], list(self.h))

    def same_level(self, grouping):
        return np.equal.outer(*[codes(self.data, grouping)] * 2)
