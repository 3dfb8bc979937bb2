"""Simulated panels for the benchmarks. The true slopes are 1, -0.5 and 0.25."""

import numpy as np
import pandas as pd

SLOPES = (1.0, -0.5, 0.25)


def _with_outcome(keys, effect, rng, n_slopes=3, confounding=0.3) -> pd.DataFrame:
    columns, outcome = dict(keys), effect + rng.standard_normal(len(effect))
    for number, slope in enumerate(SLOPES[:n_slopes], 1):
        columns[f"x{number}"] = confounding * effect + rng.standard_normal(len(effect))
        outcome += slope * columns[f"x{number}"]
    return pd.DataFrame({**columns, "y": outcome})


def flows(countries: int, years: int, keep: float = 0.7, exogenous: bool = False) -> pd.DataFrame:
    """Origin, destination and year in random order; small countries and early years are thinner."""
    rng = np.random.default_rng(1)
    mass = rng.standard_normal(countries)
    propensity = rng.standard_normal((countries, countries, years))
    propensity += np.add.outer(np.add.outer(mass, mass), np.arange(years) * 2 / years)
    observed = propensity > np.quantile(propensity, 1 - keep)
    observed[np.diag_indices(countries)] = False
    i, j, t = rng.permutation(np.argwhere(observed)).T
    effect = rng.normal(0, 1.0, (countries, countries))[i, j]
    effect += rng.normal(0, 0.7, (countries, years))[i, t]
    effect += rng.normal(0, 0.5, (countries, years))[j, t]
    return _with_outcome({"i": i, "j": j, "t": t}, effect, rng, confounding=0 if exogenous else 0.3)


def counts(countries: int, years: int, keep: float = 0.7) -> pd.DataFrame:
    """``flows`` with an overdispersed count for y, nearly half zeros. The slopes are halved."""
    data, rng = flows(countries, years, keep), np.random.default_rng(4)
    return data.assign(y=rng.poisson(np.exp(0.5 * data.y - 0.125) * rng.gamma(4, 0.25, len(data))))


def persistent(origins: int, destinations: int, years: int = 10) -> pd.DataFrame:
    """A full grid on which y also has half its last value. One destination makes a plain panel."""
    rng, shape = np.random.default_rng(5), (origins, destinations, years)
    i, j, t = np.indices(shape).reshape(3, -1)
    effect = rng.standard_normal((origins, destinations))[i, j]
    if destinations > 1:
        effect += rng.normal(0, 0.7, (origins, years))[i, t]
        effect += rng.normal(0, 0.5, (destinations, years))[j, t]
    data = _with_outcome({"i": i, "j": j, "t": t}, effect, rng)
    outcome = data.y.to_numpy(copy=True).reshape(shape)
    for year in range(1, years):
        outcome[..., year] += 0.5 * outcome[..., year - 1]
    return data.assign(y=outcome.ravel())


def careers(workers: int, reach: int = 20, years: int = 10) -> pd.DataFrame:
    """Worker, firm and year. Firms lie on a ring, and each year 5% of workers move along it."""
    rng = np.random.default_rng(2)
    firms = workers // 10
    moves = rng.binomial(1, 0.05, (workers, years))
    path = np.cumsum(moves * rng.integers(-reach, reach, moves.shape, endpoint=True), axis=1)
    j = np.mod(path + rng.integers(0, firms, workers)[:, None], firms).reshape(-1)
    i, t = np.divmod(np.arange(workers * years), years)
    effect = sum(rng.standard_normal(key.max() + 1)[key] for key in (i, j, t))
    return _with_outcome({"i": i, "j": j, "t": t}, effect, rng)


def prices(products: int, stores: int = 1500, weeks: int = 35, chains: int = 12) -> pd.DataFrame:
    """Scanner data by product, store and week, 70% full. Each store is in one chain."""
    rng = np.random.default_rng(3)
    sold = rng.random((products, stores, weeks), np.float32) < 0.7
    product, store, week = (key.astype(np.int32) for key in sold.nonzero())
    chain = rng.integers(0, chains, stores).astype(np.int32)[store]
    effect = rng.standard_normal((products, stores))[product, store]
    effect += rng.standard_normal((products, chains, weeks))[product, chain, week]
    keys = {"product": product, "store": store, "chain": chain, "week": week}
    return _with_outcome(keys, effect, rng, n_slopes=1)
