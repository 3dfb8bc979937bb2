"""The mean-group estimators from their definitions, one unit and one dense matrix at a time."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tests.support import annihilator, dummies, panel


def sloped(design, shape, unit="i:j", seed=0):
    """A panel, sorted by unit, in which the slope of x goes with its variance in the unit."""
    data, rng = panel(design, shape, seed), np.random.default_rng([seed, 1])
    codes = data.groupby(unit.split(":")).ngroup()
    scales = rng.lognormal(0, 0.6, codes.max() + 1)[codes]
    data["x"] *= scales
    data["y"] += scales * data.x
    return data


def movers(data, unit, columns):
    def has_slopes(part):
        return np.linalg.matrix_rank(np.c_[np.ones(len(part)), part[columns]]) > len(columns)

    return data.groupby(unit.split(":")).filter(has_slopes).sort_values(unit.split(":"))


def dense_mean_group(
    data, unit, slopes, method, nuisance=(), common=(), effects=(), manner="chamberlain"
):
    """Steps 1 to 4 of the estimator, its variance and its Hausman statistic."""
    data = movers(data, unit, [*nuisance, *slopes])
    parts = [part for _, part in data.groupby(unit.split(":"))]
    own = [np.c_[np.ones(len(part)), part[list(nuisance)]] for part in parts]
    varying = [annihilator(z) @ part[slopes].to_numpy() for z, part in zip(own, parts, strict=True)]
    solvers, n, p = [np.linalg.pinv(x).T for x in varying], len(parts), len(slopes)
    d = np.array([np.linalg.det(x.T @ x) for x in varying])
    d /= [np.prod(len(z) - z.shape[1] - np.arange(p)) for z in own]
    weights = {
        "mean_group": np.ones(n),
        "trimmed_mean_group": np.minimum(1, d / (d.mean() * n ** (-1 / 3))),
        "graham_powell": 1.0 * (d > d.mean() * n ** (-2 / 3)),
    }[method]
    shares, members = weights / weights.sum(), dummies(data, unit)
    y, x = data.y.to_numpy(), data[slopes].to_numpy()
    terms = np.hstack([data[list(common)].to_numpy(), dummies(data, *effects)])
    direct = np.vstack([share * solver for share, solver in zip(shares, solvers, strict=True)])
    means = terms.T @ direct
    within = annihilator(block_diag(*own))
    off = (
        within if manner == "joint" else annihilator(np.c_[block_diag(*own), block_diag(*varying)])
    )
    regress = np.linalg.pinv(off @ terms, 1e-9)
    inflation = np.linalg.inv(np.eye(p) - means.T @ regress @ x) if manner == "joint" else np.eye(p)
    rows = (direct - regress.T @ means) @ inflation.T
    params = rows.T @ y
    phi = regress @ (y - x @ params)
    net = y - terms @ phi
    unit_params = (block_diag(*solvers).T @ net).reshape(n, p)
    left = off @ (net - x @ params)
    passed = members.T @ (regress.T @ means * left[:, None])
    moves = (shares[:, None] * (unit_params - params) - passed) @ inflation.T
    phi_moves = members.T @ (regress.T * left[:, None]) - moves @ (regress @ x).T
    pooled = annihilator(np.c_[block_diag(*own), terms])
    fixed = np.linalg.pinv(pooled @ x).T
    gaps = members.T @ ((fixed - rows) * (pooled @ (y - x @ fixed.T @ y))[:, None])
    printed = (weights[:, None] * unit_params - params) / weights.sum() @ inflation.T
    return SimpleNamespace(
        data=data,
        params=np.append(params, phi[: len(common)]),
        moves=np.c_[moves, phi_moves[:, : len(common)]],
        printed=printed.T @ printed * n / (n - 1),
        unit_params=unit_params,
        shares=shares,
        phi=phi,
        phi_moves=phi_moves,
        gap=fixed.T @ y - params,
        gaps=gaps,
        resid=pd.Series(
            annihilator(np.c_[block_diag(*own), block_diag(*varying)]) @ net, data.index
        ),
    )


def dynamic(n_units=(3, 3), periods=40, keep=1.0, factors=0, noise=1.0, seed=0):
    """Pairs with slopes of their own on the lagged outcome, x and z, which share the factors."""
    rng, count = np.random.default_rng(seed), int(np.prod(n_units))
    common = rng.normal(size=(periods, factors))
    x, z = rng.normal(size=(2, periods, count)) + common @ rng.normal(0, 2, (2, factors, count))
    slopes = np.array([[0.5], [2.0], [1.0]]) + rng.uniform(-0.2, 0.2, (3, count))
    y = rng.normal(size=count) + slopes[1] * x + slopes[2] * z
    y += noise * (rng.normal(size=y.shape) + common @ rng.normal(size=(factors, count)))
    for t in range(1, periods):
        y[t] += slopes[0] * y[t - 1]
    index = np.indices((periods, *n_units)).reshape(len(n_units) + 1, -1).T
    data = pd.DataFrame(index, columns=list("tijs")[: index.shape[1]])
    data = data.assign(y=y.ravel(), x=x.ravel(), z=z.ravel())
    data.attrs["slopes"] = slopes.T
    return data.sample(frac=keep, random_state=seed)


def with_lags(data, unit, exogenous, count):
    keys = [*unit.split(":"), "t"]
    found, source = data, data.set_index(keys)
    for name, lag in [("y", 1), *itertools.product(exogenous, range(1, count + 1))]:
        earlier = pd.MultiIndex.from_frame(data[keys].assign(t=data.t - lag))
        found = found.assign(**{f"{name}{lag}": source[name].reindex(earlier).to_numpy()})
    return found.dropna().sort_values(keys)


def best_on_simplex(quadratic, linear):
    """The least of w'Qw + 2l'w among the stationary points of all faces."""
    count, found = len(linear), []
    for size in range(1, count + 1):
        for face in map(list, itertools.combinations(range(count), size)):
            system = np.block(
                [[quadratic[np.ix_(face, face)], np.ones((size, 1))], [np.ones(size), 0]]
            )
            weights = np.zeros(count)
            weights[face] = np.linalg.lstsq(system, np.append(-linear[face], 1))[0][:-1]
            if weights.min() >= 0 and abs(weights.sum() - 1) < 1e-9:
                found.append(weights)
    return min(found, key=lambda w: w @ quadratic @ w + 2 * linear @ w)


def dense_averaged_iv(y, w, blocks, lags, free, choice="average", focus=0):
    """With explicit projectors. Returns the estimates, their rows' influence and the weights."""
    instruments = [np.hstack(blocks[: j + 1]) for j in lags]
    projectors = [z @ np.linalg.pinv(z, 1e-9) for z in instruments]
    sizes = np.array([round(np.trace(p)) for p in projectors])
    rss = np.array([np.sum((w[:, 0] - p @ w[:, 0]) ** 2) for p in projectors])
    first = projectors[np.argmin(rss + 2 * sizes * rss[-1] / (free - sizes[-1]))]
    u = y - w @ np.linalg.solve(w.T @ first @ w, w.T @ first @ y)
    target = w @ np.linalg.inv(w.T @ first @ w / free)[focus]
    v = target - first @ target
    s_u, s_v, s_uv = u @ u / free, v @ v / free, u @ v / free
    gaps = np.array([(projectors[-1] - p) @ target for p in projectors])
    quadratic = s_uv**2 * np.outer(sizes, sizes)
    quadratic += s_u * (gaps @ gaps.T - s_v * np.minimum.outer(sizes, sizes))
    linear = s_u * s_v * sizes
    weights = best_on_simplex(quadratic, linear)
    if choice == "select":
        weights = np.eye(len(sizes))[np.argmin(quadratic.diagonal() + 2 * linear)]
    fitted = sum(weight * p for weight, p in zip(weights, projectors, strict=True)) @ w
    rows = fitted @ np.linalg.inv(w.T @ fitted)
    params = rows.T @ y
    return params, rows * (y - w @ params)[:, None], weights


def transformed_units(data, unit, exogenous, count, trend=False, rank=0):
    """Each unit's y, W, blocks of instruments and degrees of freedom."""
    units = []
    for _, part in with_lags(data, unit, exogenous, count).groupby(unit.split(":")):
        off = annihilator(np.c_[np.ones(len(part)), part.t][:, : 1 + trend])
        names = [[f"{name}{lag or ''}" for name in exogenous] for lag in range(count + 1)]
        blocks = [off @ part[block].to_numpy() for block in names]
        w = off @ part[["y1", *exogenous]].to_numpy()
        units.append((off @ part.y.to_numpy(), w, blocks, len(part) - 1 - trend - rank))
    if not rank:
        return units
    grams = [sum(unit[2][lag] @ unit[2][lag].T for unit in units) for lag in range(count + 1)]
    purges = [annihilator(np.linalg.eigh(gram)[1][:, -rank:]) for gram in grams]
    first = purges[0]
    return [
        (first @ y, first @ w, [first @ m @ z for m, z in zip(purges, blocks, strict=True)], free)
        for y, w, blocks, free in units
    ]
