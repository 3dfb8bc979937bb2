"""The local polynomial estimators as dense matrices that act on the outcome."""

import itertools

import numpy as np

from tests.support import codes, dummies, panel

HEIGHTS = {
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
}


def curved(design="holed", shape=(7, 7, 6), seed=0):
    """x lies in (0, 1) and shares the effects; z depends on x."""
    data = panel(design, shape, seed)
    x = data.x.rank() / len(data)
    u = np.random.default_rng([seed, 1]).random(len(data))
    return data.assign(x=x, u=u, z=data.z + x**2, y=data.y - data.x + np.sin(6 * x))


def local_weights(x, points, h, d, kernel="epanechnikov", degree=1):
    """By coefficient (the level, then each slope), point and row."""
    found = []
    for point in points:
        gaps = x - point
        terms = [
            gaps[:, list(chosen)].prod(axis=1)
            for size in range(degree + 1)
            for chosen in itertools.combinations_with_replacement(range(x.shape[1]), size)
        ]
        root = np.sqrt(HEIGHTS[kernel](gaps / h).prod(axis=1) * d)
        found.append(np.linalg.pinv(np.column_stack(terms) * root[:, None]) * root)
    return np.stack(found, axis=1)[: 1 + x.shape[1]]


class Twin:
    """``curve(points)`` and ``slopes`` are weights on y, and ``omega`` is its covariance."""

    def __init__(self, data, smooth, linear, fixed, variances, method, h, w=None, **window):
        self.x, n = data[smooth].to_numpy(), len(data)
        w = np.ones(n) if w is None else w
        self.h, self.window, eye = np.asarray(h), window, np.eye(n)
        sigma = variances["residual"]
        ratios = {g: v / sigma for g, v in variances.items() if g != "residual"}
        scaled = np.diag(1 / w) + sum(
            r * dummies(data, g) @ dummies(data, g).T for g, r in ratios.items()
        )
        self.omega, inverse = sigma * scaled, np.linalg.inv(scaled)
        removed = np.column_stack([np.ones(n), *(dummies(data, g) for g in fixed)])
        gram = np.linalg.pinv(removed.T @ inverse @ removed, 1e-10, hermitian=True)
        metric = inverse - inverse @ removed @ gram @ removed.T @ inverse

        def shares(power):
            product = np.ones(n)
            for g, ridge in [*((g, 0) for g in fixed), *((g, 1 / r) for g, r in ratios.items())]:
                size = np.bincount(codes(data, g), w)[codes(data, g)]
                product *= 1 - w / size * (1 - (ridge / (ridge + size)) ** power)
            return product

        if method == "local_linear_pooled":
            self.d, self.working, metric = w, eye, np.diag(w)
        elif method == "local_linear_twostep":
            first, v = self._local(self.x, w, 0.5)[0], shares(0.5)
            values, vectors = np.linalg.eigh(np.sqrt(np.outer(w, w)) * scaled)
            root = (vectors / np.sqrt(values)) @ vectors.T * np.sqrt(np.outer(1 / w, w))
            self.d, self.working = w * v**2, first + root / v[:, None] @ (eye - first)
        else:
            # Unknown are m and a constant k: m = S(m + R(y - m)/d) + k, and m has the mean of y.
            self.d = w * shares(1)
            smoother, step = self._local(self.x, self.d)[0], metric / self.d[:, None]
            system = np.block([[eye - smoother @ (eye - step), -np.ones((n, 1))], [w, 0]])
            solved = np.linalg.solve(system, np.vstack([smoother @ step, w]))
            self.working = solved[:n] + step @ (eye - solved[:n]) + solved[n]
        left = eye - self._local(self.x, self.d)[0] @ self.working
        z = data[linear].to_numpy()
        rest = left @ z
        self.slopes = np.linalg.solve(rest.T @ metric @ rest, rest.T @ metric @ left)
        self.net = eye - z @ self.slopes

    def _local(self, points, d, narrowing=1.0):
        return local_weights(self.x, points, self.h * narrowing, d, **self.window)

    def curve(self, points):
        return self._local(points, self.d) @ self.working @ self.net

    def errors(self, weights):
        return np.sqrt(np.sum(weights @ self.omega * weights, axis=-1))
