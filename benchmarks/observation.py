"""The simulations of Neal (2018, Tables 2 to 7): ``python -m benchmarks.observation [DRAWS]``.

The tables need an intercept of 5 where the text has 1, and equal halves in scenario 6.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import multipanel as mp

SIZE, BURN_IN = 50, 11
SLOPE_SD, LAG_SD = 0.353, 0.104
FITS = {
    "one-way": (" + fe(i)", {}),
    "two-way": (" + fe(i) + fe(t)", {}),
    "mean group": (" + fe(i)", {"method": "mean_observation"}),
    "preliminary": (" + fe(i) + fe(t)", {"method": "mean_observation", "preliminary": True}),
    "MO-OLS": (" + fe(i) + fe(t)", {"method": "mean_observation"}),
}


def by_period(scenario: int, spread: float, periods: int, rng: np.random.Generator) -> np.ndarray:
    shocks = rng.normal(0, spread, BURN_IN + periods)
    if scenario == 5:
        return signal.lfilter([1], [1, -0.5], shocks)
    if scenario == 6:
        return np.where(np.arange(len(shocks)) < BURN_IN + periods / 2, -spread, spread)
    return shocks * (scenario != 3)


def panel(scenario: int, seed: int, periods: int = SIZE) -> pd.DataFrame:
    """Period 0 is there only for its lag. ``slope`` is each row's true slope of x."""
    rng = np.random.default_rng([scenario, seed])
    level = 5 + rng.normal(0, SLOPE_SD, (SIZE, 1))
    level = level + by_period(min(scenario, 4), SLOPE_SD, periods, rng)
    slope = 1 + rng.normal(0, SLOPE_SD, (SIZE, 1)) + by_period(scenario, SLOPE_SD, periods, rng)
    lag = 0.5 + rng.normal(0, LAG_SD, (SIZE, 1)) + by_period(scenario, LAG_SD, periods, rng)
    lag *= scenario > 2
    shocks = level + (scenario > 1) * (lag + slope) + rng.standard_normal(slope.shape)
    x = signal.lfilter([1], [1, -0.5], shocks)
    y = level + slope * x + rng.standard_normal(x.shape)
    for t in range(1, y.shape[1]):
        y[:, t] += lag[:, t] * y[:, t - 1]
    i, t = np.indices(x.shape)
    columns = {"i": i, "t": t - BURN_IN + 1, "x": x, "y": y, "slope": slope}
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}).query(f"t >= {scenario < 3:d}")


def fit(scenario: int, data: pd.DataFrame, name: str = "MO-OLS", **more: object) -> mp.Results:
    terms, options = FITS[name]
    formula = f"y ~ {'lag(y) + ' * (scenario > 2)}x{terms}"
    return mp.fit(formula, data, index=["i", "t"], **options, **more)


def draw(scenario: int, seed: int) -> dict[tuple[str, str], float]:
    data = panel(scenario, seed)
    fits = {name: fit(scenario, data, name) for name in FITS}
    own = fits["MO-OLS"]
    found = {(k, name): b for name, result in fits.items() for k, b in result.params.items()}
    at_hand = own.with_cov(cov_kwds={"estimand": "sample"})
    truth = data.slope[data.t > 0].mean()
    found["x", "size"] = own.t_test("x = 1").pvalue < 0.05
    found["x", "size, sample"] = at_hand.t_test(f"x = {truth:.12f}").pvalue < 0.05
    found["x", "size, paper"] = own.with_cov("paper").t_test("x = 1").pvalue < 0.05
    if scenario == 5:
        serial = own.with_cov(cov_kwds={"maxlags": 5})
        found["x", "size, 5 lags"] = serial.t_test("x = 1").pvalue < 0.05
        corrected = fit(scenario, data, bias_correction="jackknife")
        found["lag(y, 1)", "jackknife"] = corrected.params["lag(y, 1)"]
    return found


def flows(groupings: tuple[str, ...], seed: int) -> pd.DataFrame:
    """Half of a 20 x 20 x 20 panel. x1 moves with its slopes, and the slope of x2 is common."""
    rng = np.random.default_rng([seed, 6])
    data = pd.DataFrame(np.indices((20, 20, 20)).reshape(3, -1).T, columns=list("ijt"))
    data = data[rng.random(len(data)) < 0.5]
    levels = [data.groupby(grouping.split(":")).ngroup().to_numpy() for grouping in groupings]
    shift, level = sum(rng.normal(0, SLOPE_SD, (2, own.max() + 1))[:, own] for own in levels)
    x1, x2 = rng.normal(shift + level, 1, (2, len(data)))
    return data.assign(x1=x1, x2=x2, y=rng.normal(level + (1 + shift) * x1 - 0.5 * x2))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""
    return [
        (
            f"mean_observation, {' + '.join(groupings)}",
            "".join(f" + fe(1 + x1 | {grouping})" for grouping in groupings),
            partial(flows, groupings),
            {},
        )
        for groupings in (("i", "j", "t"), ("i:j", "t"))
    ]


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for scenario in range(1, 7):
        found = pd.DataFrame([draw(scenario, seed) for seed in range(draws)], dtype=float)
        found.columns = pd.MultiIndex.from_tuples(found.columns)
        table = found.mean().unstack(sort=False)
        table["s.d."] = found.std().xs("MO-OLS", level=1)
        print(f"Scenario {scenario}, {draws:,} draws\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
