"""Mean-group IV in dynamic panels: ``python -m benchmarks.slopes_iv [DRAWS]``.

The source gives designs but no results, so each figure stands beside that of a separate NumPy
prototype. The run fails if any misses by more than simulation error.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import multipanel as mp
from benchmarks.slopes import report, summarise

UNITS, DISCARDED = 100, 50
FITS = {
    "least squares": {"method": "mean_group"},
    "1 lag": {"method": "mean_group_iv", "iv_lags": 1},
    "6 lags": {"method": "mean_group_iv", "iv_lags": 6},
    "averaged": {"method": "mean_group_iv", "iv_lags": (1, 6)},
    "pooled": {"method": "mean_group_iv", "iv_lags": 6, "pooled": True},
    "averaged from 3": {"method": "mean_group_iv", "iv_lags": (3, 6)},
}
MEASURES = ("bias", "RMSE", "size")
# By beta, periods and the prototype's draws: those measures for each of the fits. A just-identified
# estimate has no mean, so with weak instruments only its size can be compared.
PROTOTYPE = {
    (3.0, 25, 300): [
        *((-0.009, 0.015, 0.10), (-0.001, 0.013, 0.04), (-0.004, 0.013, 0.06)),
        *((-0.004, 0.013, 0.06), (0.019,)),
    ],
    (3.0, 100, 150): [
        *((-0.002, 0.012, 0.05), (-0.001, 0.012, 0.03), (-0.001, 0.012, 0.04)),
        *((-0.001, 0.012, 0.04), (0.021,)),
    ],
    (0.5, 25, 300): [
        *((-0.084, 0.087, 0.98), (np.nan, np.nan, 0.04), (-0.056, 0.063, 0.50)),
        *((np.nan, np.nan, 0.24), (0.038,), (-0.06, 0.072)),
    ],
}
WITH_FACTORS = {
    "phi bias": -0.001,
    "beta1 bias": 0.003,
    "beta2 bias": 0.005,
    "phi size": 0.02,
    "phi RMSE": 0.013,
    "beta1 RMSE": 0.031,
    "beta2 RMSE": 0.033,
    "two factors": 0.995,
    "beta1 bias without": -0.064,
}


def _autoregress(shocks: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    for t in range(1, len(shocks)):
        shocks[t] += slopes * shocks[t - 1]
    return shocks


def _halved(shocks: np.ndarray) -> np.ndarray:
    """Autoregressions with a coefficient of 0.5, along the periods."""
    return lfilter([1.0], [1.0, -0.5], shocks, axis=0)


def _frame(periods: int, lags: int, **columns: np.ndarray) -> pd.DataFrame:
    """Periods 1 to T, and as many before them as the instruments need."""
    t, i = np.indices((periods + lags, columns["y"].shape[1])).reshape(2, -1)
    kept = {name: values[-periods - lags :].ravel() for name, values in columns.items()}
    return pd.DataFrame({"i": i, "t": t + 1 - lags, **kept})


def plain(beta: float, periods: int, seed: int) -> pd.DataFrame:
    """Design 5.1."""
    rng, shape = np.random.default_rng(seed), (DISCARDED + 6 + periods, UNITS)
    level, shift = rng.standard_normal(UNITS), rng.uniform(-0.2, 0.2, UNITS)
    x = _halved(rng.normal(0.5 * level, size=shape))
    y = _autoregress(rng.normal(level + (beta + 0.84**0.5 * shift) * x), 0.5 + shift)
    return _frame(periods, 6, x=x, y=y)


def factored(periods: int, seed: int) -> pd.DataFrame:
    """Design 5.2: the error has three factors, and the regressors share two of them."""
    rng, length = np.random.default_rng(seed), DISCARDED + periods
    factors = _halved(rng.normal(0, 0.75**0.5, (length, 3)))
    shift, own = rng.uniform(-0.2, 0.2, UNITS), rng.standard_normal((3, UNITS))
    level, *others = rng.normal(0, 0.5 - shift, (3, UNITS))
    error_variance = 0.75 / 0.25 * 3
    x_variance = error_variance * (4 - 0.25 / 0.75) / (10 / 0.75)
    dates = np.arange(length)[:, None] - DISCARDED + 1
    variances = rng.chisquare(2, UNITS) / 2 * np.where(dates >= 0, dates / periods, 1.0)
    y = np.sqrt(error_variance * variances / 2) * (rng.chisquare(1, (length, UNITS)) - 1)
    y += 0.5 + level + factors @ (own + np.array([[0.25], [0.5], [0.5]]))
    regressors, settings = {}, [(3, 1.0, [0.25, -1]), (1, -0.5, [-1, 0.25])]
    for number, (other, (beta, mean, loadings)) in enumerate(zip(others, settings, strict=True), 1):
        scales = np.sqrt(0.75 * x_variance * rng.uniform(0.5, 1.5, UNITS))
        noise = _halved(rng.normal(0, scales, (length, UNITS)))
        tied = rng.normal(0.5 * own[2] + np.array(loadings)[:, None], 0.75**0.5)
        x = mean + 0.5 * level + 0.75**0.5 * other + factors[:, :2] @ tied + noise
        squares = np.mean(noise[-periods:] ** 2, axis=0)
        tie = 0.4 * 0.4 / 12**0.5 * (squares - squares.mean()) / squares.std()
        y += (beta + tie + 0.84**0.5 * shift) * x
        regressors[f"x{number}"] = x
    return _frame(periods, 3, **regressors, y=_autoregress(y, 0.5 + shift))


def _measures(label: str, error: float, bse: float) -> dict[str, float]:
    values = error, error**2, abs(error) > 1.96 * bse
    return {f"{label} {name}": value for name, value in zip(MEASURES, values, strict=True)}


def draw_plain(beta: float, periods: int, seed: int) -> dict[str, float]:
    formula, found = "y ~ lag(y) + x + fe(1 + lag(y) + x | i)", {}
    model = mp.model(formula, plain(beta, periods, seed), index=["i", "t"], subset="t > 0")
    for label, options in FITS.items():
        result = model.fit(**options)
        found |= _measures(label, result.params.iloc[0] - 0.5, result.bse.iloc[0])
    return found


def draw_factored(seed: int) -> dict[str, float]:
    fit = partial(mp.fit, "y ~ lag(y) + x1 + x2", factored(50, seed), "mean_group_iv")
    result, without = (fit(index=["i", "t"], iv_lags=(1, 3), rank=rank) for rank in ("auto", 0))
    found = {}
    for measured in zip(
        ("phi", "beta1", "beta2"), result.params - [0.5, 3, 1], result.bse, strict=True
    ):
        found |= _measures(*measured)
    found["two factors"] = result.details.factors.shape[1] == 2
    return found | {"beta1 bias without": without.params["x1"] - 3}


def flows(spread: float, n_factors: int, seed: int) -> pd.DataFrame:
    """Pairs of 10 countries, which enter within 20 of 60 periods and then miss 2% of them."""
    rng, shape = np.random.default_rng(seed), (DISCARDED + 60, 100)
    factors = _halved(rng.standard_normal((shape[0], n_factors)))
    shocks = _halved(rng.standard_normal((shape[0], 3, 100)) * [[1], [1], [0]]).swapaxes(0, 1)
    x1, x2, error = shocks + factors @ rng.normal(0.5, 1, (3, n_factors, 100))
    slopes = np.array([[0.5], [1], [-0.5]]) + rng.uniform(-spread, spread, (3, 100))
    y = rng.normal(rng.standard_normal(100) + slopes[1] * x1 + slopes[2] * x2 + error)
    data = _frame(60, 0, x1=x1, x2=x2, y=_autoregress(y, slopes[0]))
    data = data[(data.t > rng.integers(20, size=100)[data.i]) & (rng.random(len(data)) < 0.98)]
    return data.assign(i=data.i // 10, j=data.i % 10).query("i != j")


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""
    terms, method = " + lag(y) + fe(i:j)", {"method": "mean_group_iv"}
    return [
        ("mean_group_iv", terms, partial(flows, 0.2, 0), method),
        ("mean_group_iv, factors", terms, partial(flows, 0.2, 2), method | {"rank": 2}),
        ("mean_group_iv, pooled", terms, partial(flows, 0.0, 0), method | {"pooled": True}),
    ]


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws, is_met = int(sys.argv[1]) if len(sys.argv) > 1 else 500, True
    print(f"{draws:,} draws of {UNITS} units{'ours':>12}{'other':>8}")
    for (beta, periods, their_draws), rows in PROTOTYPE.items():
        found = pd.DataFrame([draw_plain(beta, periods, s) for s in range(draws)], dtype=float)
        expected = {
            f"{label} {name}": value
            for label, row in zip(FITS, rows, strict=False)
            for name, value in zip(MEASURES, row, strict=False)
        }
        label = f"beta = {beta}, T = {periods}"
        is_met &= not report(label, *summarise(found, their_draws), pd.Series(expected).dropna())
    found = pd.DataFrame([draw_factored(seed) for seed in range(draws)], dtype=float)
    means, margins = summarise(found, 200)
    margins["two factors"] = max(margins["two factors"], 3 / 200)  # where we never miss
    is_met &= not report("Factors, T = 50", means, margins, pd.Series(WITH_FACTORS))
    if not is_met:
        sys.exit("Some figures miss those of the prototype.")


if __name__ == "__main__":
    main()
