"""Spatial models with n x n matrices, straight from their definitions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

import multipanel as mp
from tests.support import annihilator, dummies, panel

SIZE = 6
LINKS = {
    "i": sum(np.roll(np.eye(SIZE), k, 1) * v for k, v in [(1, 1.0), (-1, 2.0), (2, 0.5)]),
    "j": np.triu(np.ones((SIZE, SIZE)), 1) * (np.arange(SIZE) % 2 + 1) + np.eye(SIZE, k=-1),
}
WEIGHTS = {
    name: mp.Weights(pd.DataFrame(LINKS[on]), on=on) for name, on in [("Wo", "i"), ("Wd", "j")]
}
DESIGNS = ["complete", "no_self_flow", "holed", "disconnected", "four"]


def index_of(data):
    return [name for name in "ijst" if name in data]


def dense_weights(data, on, table=None):
    table = LINKS[on] if table is None else table
    w = table[np.ix_(data[on], data[on])]
    for name in set(index_of(data)) - {on}:
        w = w * np.equal.outer(*[data[name].to_numpy()] * 2)
    return w / np.where(w.any(axis=1), w.sum(axis=1), 1)[:, None]


def flows(design="holed"):
    # Blocks of three identify the lags weakly: under some seeds the dense scores have no root.
    seed = 3 if design == "disconnected" else 0
    shape = (4, 4, 3, 3) if design == "four" else (SIZE, SIZE, 4)
    data = panel("holed" if design == "four" else design, shape, seed)
    eye, rng = np.eye(len(data)), np.random.default_rng(seed + 100)
    errors = np.linalg.solve(eye - 0.4 * dense_weights(data, "j"), rng.normal(0, 3, len(data)))
    return data.assign(y=np.linalg.solve(eye - 0.3 * dense_weights(data, "i"), data.y + errors))


def fit(terms, data, **options):
    options = {"index": index_of(data), "spatial": WEIGHTS, **options}
    return mp.fit(f"y ~ x + z + {terms}", data, **options)


@dataclass
class Dense:
    """``lags`` and ``errors`` are matrices. A point is their coefficients, then variance ratios."""

    data: pd.DataFrame
    lags: list
    errors: list
    fixed: tuple = ()
    random: tuple = ()
    is_average: bool = False
    is_outside: bool = False

    def __post_init__(self):
        self.y, self.x = self.data.y.to_numpy(), self.data[["x", "z"]].to_numpy()
        self.n, self.d = len(self.y), dummies(self.data, *self.fixed)
        self.x = self.x if self.fixed else np.column_stack([np.ones(self.n), self.x])
        self.z, self.eye = [dummies(self.data, g) for g in self.random], np.eye(self.n)
        self.basis = np.linalg.svd(annihilator(self.d))[0][
            :, : round(np.trace(annihilator(self.d)))
        ]

    def matrices(self, point):
        """A, and the covariance of Ay over the error's variance."""
        rho, lam, ratios = np.split(point, np.cumsum([len(self.lags), len(self.errors)]))
        spread = sum((c * m for c, m in zip(lam, self.errors, strict=True)), 0 * self.eye)
        mix = self.eye + spread if self.is_average else np.linalg.inv(self.eye - spread)
        effects = sum((r * z @ z.T for r, z in zip(ratios, self.z, strict=True)), 0 * self.eye)
        cov = mix @ mix.T + (effects if self.is_outside else mix @ effects @ mix.T)
        return self.eye - sum(c * w for c, w in zip(rho, self.lags, strict=True)), cov

    def profile(self, point):
        """The precision of the contrasts that are free of D, the slopes, and the residuals."""
        a, cov = self.matrices(point)
        p = self.basis @ np.linalg.solve(self.basis.T @ cov @ self.basis, self.basis.T)
        slopes = np.linalg.solve(self.x.T @ p @ self.x, self.x.T @ p @ a @ self.y)
        return p, slopes, a @ self.y - self.x @ slopes

    def log_likelihood(self, point):
        (a, cov), (p, _, e) = self.matrices(point), self.profile(point)
        fit = -self.n / 2 * (1 + np.log(2 * np.pi * (e @ p @ e) / self.n))
        return fit + np.linalg.slogdet(a)[1] - np.linalg.slogdet(cov)[1] / 2

    def scores(self, point, adjust=True):
        (a, cov), (p, _, e) = self.matrices(point), self.profile(point)
        variance = e @ p @ e / (self.basis.shape[1] if adjust else self.n)
        traced, inverse = p if adjust else np.linalg.inv(cov), np.linalg.inv(a)
        found = [
            w @ self.y @ p @ e / variance - np.trace(traced @ w @ inverse @ cov) for w in self.lags
        ]
        for step in 1e-5 * np.eye(len(point))[len(self.lags) :]:
            change = (self.matrices(point + step)[1] - self.matrices(point - step)[1]) / 2e-5
            found.append((e @ p @ change @ p @ e / variance - np.sum(traced * change)) / 2)
        return np.array(found)

    def information(self, point):
        """Of the slopes, the point and the variance, in the normal model of the contrasts."""
        (a, cov), (p, slopes, e) = self.matrices(point), self.profile(point)
        variance, inverse = e @ p @ e / self.basis.shape[1], np.linalg.inv(a)
        mean = inverse @ (a @ self.y - cov @ p @ e)
        changes = [w @ inverse @ cov + cov @ (w @ inverse).T for w in self.lags]
        for step in 1e-5 * np.eye(len(point))[len(self.lags) :]:
            changes.append((self.matrices(point + step)[1] - self.matrices(point - step)[1]) / 2e-5)
        changes = [p @ change for change in (*changes, cov)]
        moves, k = np.column_stack([self.x, *(w @ mean for w in self.lags)]), len(slopes)
        found = np.zeros((k + len(changes),) * 2)
        found[k:, k:] = [[np.sum(one * other.T) / 2 for one in changes] for other in changes]
        found[: moves.shape[1], : moves.shape[1]] += moves.T @ p @ moves / variance
        return found

    def two_stage(self, point):
        """At the errors' parameters of the point: the estimates, and their unscaled covariance."""
        p, x = self.profile(point)[0], self.data[["x", "z"]].to_numpy()
        once = [w @ x for w in self.lags]
        h = np.column_stack([self.x, *once, *(w @ lagged for w in self.lags for lagged in once)])
        r = np.column_stack([self.x, *(w @ self.y for w in self.lags)])
        fitted = p @ h @ np.linalg.pinv(h.T @ p @ h, 1e-11) @ h.T @ p @ r
        bread = np.linalg.inv(fitted.T @ r)
        return bread @ fitted.T @ self.y, bread, r, fitted

    def moments(self, weighted=False):
        """λ and the variances, the error's first, from the residuals of 2SLS."""
        params, _, r, _ = self.two_stage(np.zeros(len(self.lags) + 1 + len(self.z)))
        e, m, off = self.y - r @ params, self.errors[0], annihilator(self.d)
        means = [off @ (self.eye - annihilator(z)) @ off for z in self.z]
        forms = [annihilator(np.hstack([self.d, *self.z])), *means]
        forms = [k for q in forms for k in (q, m.T @ q @ m, (m.T @ q + q @ m) / 2)]
        table = np.array([[np.sum(z * (k @ z)) for z in (self.eye, *self.z)] for k in forms])

        def gaps(lam, variances):
            u = np.linalg.solve(self.eye + lam * m, e) if self.is_average else e - lam * m @ e
            return np.array([u @ k @ u for k in forms]) - table @ variances

        def completed(lam, variance):
            left = gaps(lam, np.append(variance, np.zeros(len(self.z))))[3::3]
            return np.append(variance, np.linalg.solve(table[3::3, 1:], left))

        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
        lam, variance = optimize.least_squares(
            lambda v: gaps(v[0], completed(*v))[:3], [0, 1], **tight
        ).x
        found = np.append(lam, completed(lam, variance))
        if weighted:
            omega = sum(
                max(s, 0) * z @ z.T for s, z in zip(found[1:], (self.eye, *self.z), strict=True)
            )
            xi = [[np.sum((a @ omega) * (omega @ b)) for a in forms] for b in forms]
            root = np.linalg.inv(np.linalg.cholesky(xi))
            found = optimize.least_squares(lambda v: root @ gaps(v[0], v[1:]), found, **tight).x
        return found


def point_of(result):
    spatial = result.params.filter(regex=r"^(slag\((slag\()?y|serr)").to_numpy()
    return np.append(spatial, result.variance_components.to_numpy()[:-1] / result.scale)
