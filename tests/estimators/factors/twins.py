"""Panels with factors, and the estimators from their definitions on explicit dummies."""

import numpy as np
import pandas as pd

from tests.support import annihilator, codes, dummies, panel

DESIGNS = {
    "complete": ("complete", (5, 5, 12)),
    "no_self_flow": ("no_self_flow", (5, 5, 12)),
    "holed": ("holed", (5, 5, 21)),
    "disconnected": ("disconnected", (6, 6, 13)),
    "four": ("holed", (3, 3, 24, 2)),
}


def factor_panel(name, rank=1, seed=0):
    """The data, and their unit."""
    data = panel(*DESIGNS[name], seed)
    unit, rng = "i:j:s" if "s" in data else "i:j", np.random.default_rng(seed + 1)
    units = codes(data, unit)
    loadings = rng.normal(1, 3, (units.max() + 1, rank))[units]
    common = (loadings * rng.normal(size=(data.t.max() + 1, rank))[data.t]).sum(axis=1)
    return data.assign(x=data.x + 0.3 * common, y=data.y + 1.3 * common), unit


def averages(data, names, unit, period, plain=False):
    if plain:
        return data.groupby(period.split(":"))[names].transform("mean").to_numpy()
    periods = dummies(data, period)
    found = np.linalg.lstsq(np.hstack([periods, dummies(data, unit)]), data[names], rcond=1e-10)[0]
    return periods @ found[: periods.shape[1]]


def loaded(data, grouping, columns):
    """An intercept and slopes on the columns, for each level."""
    levels = dummies(data, grouping)
    return np.hstack([levels, *(levels * column[:, None] for column in columns.T)])


def rank_of(matrix):
    return np.linalg.matrix_rank(matrix, rtol=1e-10)


class DenseCce:
    """``own`` are the units' columns, and ``others`` those of all further terms."""

    def __init__(self, data, names, unit, own, others):
        effects = np.hstack([own, others])
        left = annihilator(effects) @ data[[*names, "y"]].to_numpy()
        self.x, self.y = x, y = left[:, :-1], left[:, -1]
        self.units = [np.flatnonzero(members) for members in dummies(data, unit).T]
        self.bread = np.linalg.inv(x.T @ x)
        self.params = self.bread @ x.T @ y
        self.resid = y - x @ self.params
        self.rank, count = rank_of(effects), len(self.units)
        self.effective = count * (len(y) - self.rank) / (len(y) - rank_of(own))
        self.factor = count / (self.effective - 1)
        self.slopes = np.array([np.linalg.lstsq(x[r], y[r])[0] for r in self.units])
        self.mean = self.slopes.mean(axis=0)

    def _sandwich(self, scores):
        moves = np.array(scores) @ self.bread
        return moves.T @ moves

    def clustered(self):
        return self._sandwich([self.x[r].T @ self.resid[r] for r in self.units])

    def pesaran(self):
        pairs = zip(self.units, self.slopes, strict=True)
        return self._sandwich([self.x[r].T @ self.x[r] @ (b - self.mean) for r, b in pairs])

    def spread(self):
        moves = (self.slopes - self.mean) / len(self.slopes)
        return moves.T @ moves


def dense_interactive(data, names, unit, others, rank):
    """Minimise the sum of squares over the factors with a general optimiser, from the top
    singular vectors of the within residuals. Returns the fit at the factors, and those."""
    from scipy.optimize import least_squares

    x, y, plain = data[names].to_numpy(), data.y.to_numpy(), dummies(data, unit)

    def solve(flat):
        own = loaded(data, unit, flat.reshape(-1, rank)[data.t])
        design = np.hstack([x, own, others])
        inverse = np.linalg.pinv(design, 1e-10)
        coefficients = inverse @ y
        loadings = coefficients[len(names) :][plain.shape[1] : own.shape[1]].reshape(rank, -1)
        moving = dummies(data, "t")[:, :, None] * (plain @ loadings.T)[:, None]
        moving = moving.reshape(len(y), -1)
        return y - design @ coefficients, design @ (inverse @ moving) - moving, own, moving

    left = pd.Series(annihilator(np.hstack([x, plain, others])) @ y)
    table = left.groupby([data.t.to_numpy(), codes(data, unit)]).sum().unstack(fill_value=0.0)
    start = np.linalg.svd(table)[0][:, :rank].ravel()
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = least_squares(lambda f: solve(f)[0], start, lambda f: solve(f)[1], **tight).x
    own, moving = solve(found)[2:]
    return DenseCce(data, names, unit, own, np.hstack([others, moving])), found.reshape(-1, rank)


def dense_neighbours(data, names, unit, effects, kind):
    """Peng and Forchini's equations 9 and 10, with an explicit matrix of differences."""
    off, units = annihilator(dummies(data, "t", *effects)), codes(data, unit)
    x, y, rows = off @ data[names].to_numpy(), off @ data.y.to_numpy(), np.eye(len(data))
    later, earlier = [], []
    for period in data.t.unique():
        present = sorted(np.flatnonzero(data.t == period), key=units.__getitem__)
        later, earlier = later + present[1:], earlier + present[:-1]
    change = rows[later] - rows[earlier]
    h = {"msm": x, "dm": change.T @ x[later], "fd": change.T @ change @ x}[kind]
    weights = off @ h @ np.linalg.inv(h.T @ x).T
    params = weights.T @ y
    moves = dummies(data, unit).T @ (weights * (y - x @ params)[:, None])
    return params, moves.T @ moves
