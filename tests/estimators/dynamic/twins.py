"""Dynamic panels, and GMM with every matrix written out."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tests.support import annihilator, codes, dummies


def flows(design="holed", shape=(9, 9, 6), seed=0, phi=0.0, shocks=0.5):
    """y depends on its lag, the exogenous x and q, the predetermined p and its reverse flow.

    The sizes are those of i, j, perhaps s, and t. z is an instrument of q.
    """
    rng, side, names = np.random.default_rng(seed), shape[:-1], [*"ijs"[: len(shape) - 1], "t"]
    lasting, y, p, periods = rng.normal(size=side), np.zeros(side), np.zeros(side), []
    for t in range(-8, shape[-1]):
        x, z, error, noise = rng.normal(size=(4, *side))
        x, q = x + 0.5 * lasting, z + 0.5 * error + noise
        passing = rng.normal(size=(side[0], 1)) + rng.normal(size=(1, side[1]))
        passing = shocks * passing.reshape(*side[:2], *[1] * (len(side) - 2))
        own = 0.4 * y + x + 0.5 * p - 0.5 * q * (phi == 0) + lasting + passing + error
        y = (own + phi * own.swapaxes(0, 1)) / (1 - phi**2) if phi else own
        columns = {"y": y, "x": x, "p": p, "q": q, "z": z}
        cells = pd.DataFrame(np.indices(side).reshape(len(side), -1).T, columns=names[:-1])
        periods.append(cells.assign(t=t, **{k: v.ravel() for k, v in columns.items()}))
        p = 0.5 * p + 0.3 * error + rng.normal(size=side)
    data = pd.concat(periods[8:], ignore_index=True)
    keep = {
        "complete": data.t >= 0,
        "no_self_flow": data.i != data.j,
        "holed": rng.random(len(data)) < 0.88,
        "disconnected": ((data.i < 4) == (data.j < 4)) & (rng.random(len(data)) < 0.97),
    }[design]
    return data[keep].sample(frac=1, random_state=0)


def index_of(data):
    return [name for name in "ijst" if name in data]


def look_up(data, rows, name, lag=0, reverse=False):
    index = index_of(data)
    keys = rows[index].assign(t=rows.t - lag)
    keys = keys.assign(i=keys.j, j=keys.i) if reverse else keys
    return data.set_index(index)[name].reindex(pd.MultiIndex.from_frame(keys)).to_numpy()


def pinv(matrix):
    scale = np.sqrt(np.where(matrix.diagonal() > 1e-12, matrix.diagonal(), np.inf))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(matrix / scales, 1e-11, hermitian=True) / scales


def rank(matrix):
    return np.linalg.matrix_rank(matrix, 1e-7) if matrix.size else 0


class DenseGmm:
    """``lags`` maps a column to its first and last lag, and ``ordinary`` are differenced columns.

    The columns of ``data`` are ready made; a row with a missing one serves only as an instrument.
    """

    def __init__(self, data, regressors, ordinary, lags, effects=(), cluster=None, **options):
        level = data.dropna(subset=["y", *regressors, *ordinary]).reset_index(drop=True)
        unit = ":".join(index_of(data)[:-1])
        self.differences, self.changed = self.operator(level, unit, "fd")
        transform = options.get("transform", "fd")
        operator, rows = self.operator(level, unit, transform)
        self.nobs, collapse = len(rows), options.get("collapse", False)
        z = [operator @ level[name].to_numpy() for name in ordinary]
        for name, (first, last) in lags.items():
            for lag in range(first, last + 1):
                values = look_up(data, rows, name, lag - (transform == "fod"))
                z += self.spread(values, rows, collapse)
        z, absorbed, x = np.column_stack(z), [dummies(rows, g) for g in effects], level[regressors]
        self.n_changes = z.shape[1]
        self.rank_changes = rank(np.hstack([np.zeros((len(rows), 0)), *absorbed]))
        if options.get("method") == "system_gmm":
            more = []
            for name, (first, _) in lags.items():
                now, before = (look_up(data, level, name, first - k) for k in (1, 0))
                more += self.spread(now - before, level, collapse)
            self.levels = np.arange(len(more)) + z.shape[1]
            if not effects:
                more, x = [*more, np.ones(len(level))], x.assign(one=1.0)[["one", *regressors]]
            z = block_diag(z, np.column_stack(more))
            absorbed = [
                block_diag(d, dummies(level, g)) for d, g in zip(absorbed, effects, strict=True)
            ]
            operator, rows = np.vstack([operator, np.eye(len(level))]), pd.concat([rows, level])
        every = np.hstack([np.zeros((len(rows), 0)), *absorbed])
        off = annihilator(every) if effects else np.eye(len(rows))
        self.rows, self.z, self.n_ordinary = rows, off @ z, len(ordinary)
        self.x, self.y = off @ operator @ x.to_numpy(), off @ operator @ level.y.to_numpy()
        self.dx, self.dy = self.x[: self.nobs], self.y[: self.nobs]
        if transform == "fod":
            self.dx, self.dy = (
                self.differences @ x.to_numpy(),
                self.differences @ level.y.to_numpy(),
            )
        self.unit, self.cluster = unit, cluster or unit
        self.members = dummies(rows, self.cluster)
        nested = [d for d in absorbed if ((d.T @ self.members > 0).sum(axis=1) == 1).all()]
        is_free = off.diagonal() > 1e-9
        inside = np.hstack([np.zeros((len(rows), 0)), *nested])
        crossing = rank(every[is_free]) - rank(inside[is_free])
        self.kappa = is_free.sum() / (is_free.sum() - crossing)
        self.solve(operator @ operator.T, options.get("steps", 2), 1 + (transform == "fd"))

    @staticmethod
    def operator(level, unit, transform):
        same = np.equal.outer(*[codes(level, unit)] * 2)
        gap = np.subtract.outer(*[level.t.to_numpy()] * 2)
        others = same & (gap == 1 if transform == "fd" else gap < 0)
        count = others.sum(axis=1, keepdims=True)
        matrix = np.eye(len(level)) - others / count.clip(1)
        matrix *= 1 if transform == "fd" else np.sqrt(count / (count + 1))
        return matrix[count[:, 0] > 0], level[count[:, 0] > 0]

    @staticmethod
    def spread(values, rows, collapse):
        values = np.nan_to_num(values)
        return [values] if collapse else [values * (rows.t == t).to_numpy() for t in set(rows.t)]

    def meat(self, residuals):
        scores = self.members.T @ (self.z * residuals[:, None])
        return self.kappa * scores.T @ scores

    def gmm(self, weight, columns=slice(None)):
        z = self.z[:, columns]
        bread = np.linalg.inv(self.x.T @ z @ weight @ z.T @ self.x)
        influence = bread @ self.x.T @ z @ weight
        params = influence @ z.T @ self.y
        residuals = self.y - self.x @ params
        return params, residuals, bread, influence, residuals @ z @ weight @ z.T @ residuals

    def solve(self, white_noise, steps, error_size):
        first = pinv(self.z.T @ white_noise @ self.z)
        b1, e1, bread, influence1, objective = self.gmm(first)
        self.spread_of_moments = spread = self.meat(e1)
        v1, second = influence1 @ spread @ influence1.T, pinv(spread)
        b2, e2, v2, influence2, self.hansen = self.gmm(second)
        self.n_instruments = round(np.trace(first @ self.z.T @ white_noise @ self.z))
        df = self.nobs - self.rank_changes - len(b1)
        variance = e1[: self.nobs] @ e1[: self.nobs] / error_size / df
        self.sargan = objective / variance
        # The spread is quadratic in the first step, so a central difference is its derivative.
        slopes = [(self.meat(e1 + x) - self.meat(e1 - x)) / 2 for x in self.x.T]
        d = np.column_stack([influence2 @ slope @ second @ self.z.T @ e2 for slope in slopes])
        self.params, self.resid, self.cov, self.plain, self.influence = {
            1: (b1, e1, v1, variance * bread, influence1),
            2: (b2, e2, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T, v2, influence2),
        }[steps]
        self.moves = self.z @ (influence1 if steps == 1 else influence2 + d @ influence1).T
        self.moves *= e1[:, None]

    def hansen_without(self, columns):
        rest = np.delete(np.arange(self.z.shape[1]), columns)
        return self.gmm(pinv(self.spread_of_moments[np.ix_(rest, rest)]), rest)[-1]

    def ar(self, order):
        rows = self.changed.assign(e=self.dy - self.dx @ self.params)
        lagged = np.nan_to_num(look_up(rows, rows, "e", order))
        labels = codes(pd.concat([self.rows, rows]), self.cluster)[len(self.rows) :]
        sums = np.bincount(labels, lagged * rows.e, self.members.shape[1])
        scores, wx = self.members.T @ (self.z * self.resid[:, None]), lagged @ self.dx
        variance = self.kappa * (sums @ sums - 2 * wx @ self.influence @ scores.T @ sums)
        return sums.sum() / np.sqrt(variance + wx @ self.cov @ wx)

    def first_stage_f(self, column, n_included):
        """The clustered Wald test in the regression on all instruments that are not zero."""
        live = np.flatnonzero(np.abs(self.z).max(axis=0) > 1e-8)
        inverse = np.linalg.pinv(self.z[:, live])
        params = inverse @ self.x[:, column]
        residuals = self.x[:, column] - self.z[:, live] @ params
        moves = (self.members.T @ (inverse.T * residuals[:, None]))[:, n_included:]
        wald = params[n_included:] @ np.linalg.solve(moves.T @ moves, params[n_included:])
        return wald / self.kappa / moves.shape[1]
