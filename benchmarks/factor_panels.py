"""Simulated panels with common factors. Every slope of x is 1."""

import numpy as np
import pandas as pd


def frame(**arrays: np.ndarray) -> pd.DataFrame:
    """Arrays by i, j and t, or by i and t, as a long frame."""
    shape = next(iter(arrays.values())).shape
    index = np.indices(shape).reshape(len(shape), -1)
    keys = dict(zip("ijt" if len(shape) == 3 else "it", index, strict=True))
    return pd.DataFrame(keys | {name: values.ravel() for name, values in arrays.items()})


def _sides(draw, side: int, periods: int) -> np.ndarray:
    """Shocks by origin and period, and by destination and period."""
    return draw(size=(side, 1, periods)) + draw(size=(1, side, periods))


def chapter(rng: np.random.Generator, side: int, has_sides: bool) -> pd.DataFrame:
    """DGP1 of Kapetanios, Mastromarco, Serlenga and Shin (2017), or with sides their DGP2."""
    shape, pairs = (side, side, 50), (side, side, 1)
    effect, factor = rng.normal(size=pairs), rng.normal(size=50)
    x = rng.normal(effect + rng.normal(size=pairs) + rng.uniform(1, 2, pairs) * factor, size=shape)
    y = rng.normal(x + effect + rng.uniform(1, 2, pairs) * factor)
    if has_sides:
        y += _sides(lambda size: rng.uniform(-1, 1, size), side, 50)
    return frame(x=x, y=y)


def correlated(
    rng: np.random.Generator, side: int, has_sides: bool = True, periods: int = 30
) -> pd.DataFrame:
    """One factor, whose loadings in x and y are correlated. x holds all of y's effects."""
    pairs, factor = (side, side, 1), rng.normal(size=periods)
    loading = rng.normal(1, 1, pairs)
    effects = rng.normal(size=pairs) + has_sides * _sides(rng.normal, side, periods)
    own = (0.7 * loading + 0.5 * rng.normal(1, 1, pairs)) * factor
    x = rng.normal(effects + has_sides * _sides(rng.normal, side, periods) + own)
    return frame(x=x, y=rng.normal(x + effects + loading * factor))


def local(rng: np.random.Generator, side: int) -> pd.DataFrame:
    """A global factor, one for each origin and one for each destination, all loaded by pair."""
    pairs, x, error = (side, side, 1), 0.0, 0.0
    for shape in ((1, 1, 30), (side, 1, 30), (1, side, 30)):
        loading, factor = rng.normal(1, 1, pairs), rng.normal(size=shape)
        x, error = (
            x + (0.7 * loading + 0.5 * rng.normal(1, 1, pairs)) * factor,
            error + loading * factor,
        )
    x = rng.normal(x)
    return frame(x=x, y=rng.normal(x + error))


def entering(rng: np.random.Generator, side: int) -> pd.DataFrame:
    """Pairs with small effects enter late."""
    data, effect = correlated(rng, side, False), rng.normal(0, 3, (side, side))
    own = effect[data.i, data.j]
    data = data.assign(x=data.x + own, y=data.y + 2 * own)
    return data[data.t >= np.clip(7 - 2 * own, 0, 18)]


def dynamic(rng: np.random.Generator, units: int = 100, periods: int = 50) -> pd.DataFrame:
    """y also has half its last value, and the factor is persistent."""
    factor = _autoregression(rng.normal(0, 0.8, periods + 50), 0.6)
    x = rng.normal(rng.normal(1, 0.5, (units, 1)) * factor)
    shocks = rng.normal(x + rng.normal(size=(units, 1)) + rng.normal(1, 0.5, (units, 1)) * factor)
    return frame(x=x[:, 50:], y=_autoregression(shocks, 0.5)[:, 50:])


def _autoregression(shocks: np.ndarray, rho) -> np.ndarray:
    values = shocks.copy()
    for t in range(1, values.shape[-1]):
        values[..., t] += rho * values[..., t - 1]
    return values


def peng_forchini(rng: np.random.Generator, slope_variance: float) -> pd.DataFrame:
    """Their section 4, with 100 units and 5 periods."""
    units, length = 100, 55
    factors = _autoregression(rng.normal(size=(3, length)), 0.1)
    loadings = rng.normal(rng.uniform(-0.5, 1.5, (2, 1, 3)), 0.7**0.5, (2, units, 3))
    noise = _autoregression(
        rng.normal(size=(2, units, length)), rng.uniform(0.05, 0.95, (2, units))
    )
    x, shocks = loadings @ factors + noise, rng.normal(size=(units, length))
    rho, theta = rng.uniform(0.05, 0.95, units), rng.uniform(0, 1, (units, 1))
    persistent = _autoregression(shocks * np.sqrt(1 - rho**2)[:, None], rho)
    moving = (shocks + theta * np.roll(shocks, 1, axis=1)) / np.sqrt(1 + theta**2)
    error = np.where(np.arange(units)[:, None] < units // 2, persistent, moving)
    error *= np.sqrt(rng.uniform(0.5, 1.5, (units, 1)))
    error += rng.normal(1, 0.5**0.5, (units, 2)) @ factors[:2]
    y = (rng.normal(1, slope_variance**0.5, (2, units, 1)) * x).sum(axis=0) + error
    return frame(x=x[0, :, 50:], z=x[1, :, 50:], y=y[:, 50:])


def strength(rng: np.random.Generator, exponent: float) -> pd.DataFrame:
    """Of 200 units over 100 periods, 200 to the power ``exponent`` load on a factor."""
    loadings = rng.uniform(0.5, 1.5, 200) * (np.arange(200) < round(200**exponent))
    return frame(y=rng.normal(np.outer(loadings, rng.normal(size=100))))


def errors(rng: np.random.Generator, kind: str) -> pd.DataFrame:
    """8 x 8 x 30, with errors of some ``kind``. ``loaded`` is y with a factor."""
    x, shocks = rng.normal(size=(2, 8, 8, 30))
    if kind != "plain":
        scales = rng.lognormal(0, 0.5, (8, 8, 1)) * rng.lognormal(0, 0.25, 30)
        shocks = _autoregression(shocks, 0.3) * scales
    if kind == "dependent":
        shocks += rng.normal(0, 0.5, (8, 8, 1)) * rng.normal(size=30)
    loaded = x + shocks + rng.normal(1, 0.5, (8, 8, 1)) * rng.normal(size=30)
    return frame(x=x, y=x + shocks, loaded=loaded)


def flows(periods: int, is_tied: bool, has_sides: bool, seed: int) -> pd.DataFrame:
    """For benchmarks/validity.py: 70% of 20 x 20 pairs without self flows, and two regressors."""
    rng, pairs = np.random.default_rng([seed, 8]), (20, 20, 1)
    factor, loading = rng.normal(size=periods), rng.normal(1, 0.5, pairs)
    effects = rng.normal(size=pairs) + has_sides * _sides(rng.normal, 20, periods)
    own = rng.normal(1, 0.5, (2, *pairs)) + is_tied * (loading - 1)
    x1, x2 = rng.normal(own * factor + 0.5 * is_tied * effects)
    data = frame(x1=x1, x2=x2, y=rng.normal(x1 - 0.5 * x2 + effects + loading * factor))
    return data[(data.i != data.j) & (rng.random(len(data)) < 0.7)]
