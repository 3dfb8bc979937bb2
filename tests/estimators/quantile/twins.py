"""Quantile regression on explicit dummies, by general-purpose optimisers and dense algebra."""

import numpy as np
from scipy import linalg, optimize, sparse, stats


def loss(residuals, tau):
    return residuals * (tau - (residuals < 0))


def programme(y, design, tau, weights=1.0, penalties=0.0):
    """The coefficients and the objective, from the primal linear programme."""
    n, k = design.shape
    ones, eye, design = np.ones(n) * weights, sparse.eye(n), sparse.csr_array(design)
    costs = np.concatenate([np.ones(k) * penalties] * 2 + [tau * ones, (1 - tau) * ones])
    found = optimize.linprog(costs, A_eq=sparse.hstack([design, -design, eye, -eye]), b_eq=y)
    return found.x[:k] - found.x[k : 2 * k], found.fun


def full_rank(x, effects):
    return np.hstack([x, linalg.orth(effects)]) if effects.size else x


def smoothed(y, design, tau, h, start=None):
    """The convolution loss; given a start, the nearest minimum of Horowitz's."""
    is_convex = start is None

    def value(b):
        u = y - design @ b
        slope, density = tau - stats.norm.cdf(-u / h), stats.norm.pdf(u / h)
        scores = slope if is_convex else slope + u / h * density
        return (u * slope + is_convex * h * density).sum(), -design.T @ scores

    def hessian(b):
        v = (y - design @ b) / h
        return design.T * (stats.norm.pdf(v) / h * (1 if is_convex else 2 - v**2)) @ design

    first = np.linalg.lstsq(design, y)[0] if is_convex else start
    options = {"method": "trust-exact", "options": {"gtol": 1e-9}}
    return optimize.minimize(value, first, jac=True, hess=hessian, **options).x


def bandwidth(u, tau):
    z = stats.norm.ppf(tau)
    b = len(u) ** (-1 / 3) * stats.norm.ppf(0.975) ** (2 / 3)
    b *= (1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    while not 0 < tau - b < tau + b < 1:
        b /= 2
    scale = min(u.std(ddof=1), stats.iqr(u) / 1.34)
    return (stats.norm.ppf(tau + b) - stats.norm.ppf(tau - b)) * scale


def levers(design, u, h):
    """How each row's score moves each coefficient."""
    return design @ np.linalg.inv(design.T * (stats.norm.pdf(u / h) / h) @ design)


def analytic_bias(data, x, u, tau, groups, effects, lags):
    """Level by level and pair by pair. ``groups`` holds each term's codes."""
    scale = min(u.std(ddof=1), 2 * stats.iqr(u) / 1.34)
    h = scale * min(np.median(np.bincount(codes)) for codes in groups) ** -0.2
    w, below = stats.norm.pdf(u / h) / h, (u <= 1e-8) - tau
    root = np.sqrt(w)[:, None]
    x = x - effects @ np.linalg.lstsq(effects * root, x * root, rcond=1e-10)[0]
    total, (i, j, t) = np.zeros(x.shape[1]), data[["i", "j", "t"]].to_numpy().T
    for codes in groups:
        for level in np.unique(codes):
            rows = np.flatnonzero(codes == level)
            n, mass, c, omega = len(rows), w[rows].sum(), 0, tau * (1 - tau)
            mass = max(mass, stats.norm.pdf(0) / h)
            for a in rows:
                for b in rows:
                    if (i[a], j[a]) == (i[b], j[b]) and 0 < (k := abs(t[a] - t[b])) <= lags:
                        c += max(1 - k / n, 0) * w[a] * x[a] * below[b]
                        omega += max(1 - k / n, 0) * below[a] * below[b] / n
            slope = -u[rows] / h * stats.norm.pdf(u[rows] / h)
            total += c / mass + omega * n / (2 * mass**2) * slope @ x[rows] / h**2
    return np.linalg.solve(x.T * w @ x, total)
