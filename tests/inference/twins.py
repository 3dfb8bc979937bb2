"""Cluster-robust inference from its definition, with n x n matrices."""

import numpy as np

from tests.support import codes, dummies


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    used = values > 1e-9
    return (vectors[:, used] * values[used] ** exponent) @ vectors[:, used].T


class DenseClusters:
    """Least squares on dummies, after the rows are whitened by their weights and nested re().

    A crossed re() term becomes dummies and one more row, and cluster, for each level. A variance
    that is a matrix is the covariance of an intercept and a slope of x.
    """

    def __init__(self, data, x, fixed, cluster, weights=None, variances=None):
        variances = dict({"residual": 1.0} if variances is None else variances)
        scale, self.clusters = variances.pop("residual"), codes(data, cluster)
        omega = np.diag(np.ones(len(data)) if weights is None else 1 / data[weights].to_numpy())
        crossed, levels = [], []
        for grouping, variance in sorted(variances.items()):
            own, root = dummies(data, grouping), power(np.atleast_2d(variance) / scale, 0.5)
            loadings = data.assign(one=1.0)[["one", "x"][: len(root)]].to_numpy() @ root
            z = np.hstack([own * column[:, None] for column in loadings.T])
            if len(set(zip(codes(data, grouping), self.clusters, strict=True))) == own.shape[1]:
                omega += z @ z.T
            elif root.any():
                crossed.append(z)
                levels += [max(levels, default=-1) + 1 + at for at in range(own.shape[1])] * len(
                    root
                )
        whiten = power(omega, -0.5)
        design = whiten @ np.hstack([x, fixed, *crossed])
        extra = sum(z.shape[1] for z in crossed)
        self.design = np.vstack([design, np.eye(design.shape[1])[design.shape[1] - extra :]])
        self.y = np.append(whiten @ data.y.to_numpy(), np.zeros(extra))
        self.clusters = np.append(self.clusters, self.clusters.max() + 1 + np.array(levels, int))
        self.members = [self.clusters == g for g in range(self.clusters.max() + 1)]
        self.inverse = np.linalg.pinv(self.design, 1e-10)
        self.rows = self.inverse[: x.shape[1]]
        self.params = self.rows @ self.y
        self.residual_maker = np.eye(len(self.y)) - self.design @ self.inverse

    def maps(self, exponent, rows=None):
        """For each cluster, the matrix that takes y to its adjusted influence."""
        rows, maker = self.rows if rows is None else rows, self.residual_maker
        return np.array(
            [rows[:, g] @ power(maker[g][:, g], -exponent) @ maker[g] for g in self.members]
        )

    def cov(self, exponent, rows=None):
        influence = self.maps(exponent, rows) @ self.y
        return influence.T @ influence

    def wishart_df(self, rows):
        """Pustejovsky and Tipton (2018), eq. 13; for one row, Satterthwaite's."""
        maps = self.maps(0.5, np.atleast_2d(rows))
        maps = power(np.einsum("gsn,gtn->st", maps, maps), -0.5) @ maps
        omega, count = np.einsum("gsn,htn->ghst", maps, maps), maps.shape[1]
        variance = np.einsum("ghst,ghts", omega, omega) + np.einsum("ghss,ghtt", omega, omega)
        return count * (count + 1) / variance

    def wild_pvalue(self, restrictions, targets, draws):
        """Refit on every draw, which ``draws`` has by cluster in a column."""
        rows = np.atleast_2d(restrictions) @ self.rows

        def wald(y):
            parts = rows * (self.residual_maker @ y)
            scores, gap = np.array([parts[:, g].sum(1) for g in self.members]), rows @ y - targets
            return gap @ np.linalg.solve(scores.T @ scores, gap)

        errors = self.residual_maker @ self.y + np.linalg.pinv(rows) @ (rows @ self.y - targets)
        found = np.array([wald(self.y - errors + v[self.clusters] * errors) for v in draws.T])
        return np.count_nonzero(found >= wald(self.y) * (1 - 1e-9))
