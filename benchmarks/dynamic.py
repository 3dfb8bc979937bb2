"""Simulations of dynamic GMM: ``python -m benchmarks.dynamic [DRAWS [PART ...]]``.

The parts ``4.2`` and ``4.6`` repeat those tables of chapter 4 of Matyas (2017), and ``general`` has
reciprocity, three pair effects and missing flows at once. ``DRAWS`` of 0 takes each part's own.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import multipanel as mp

INDEX, PERIODS = ["i", "j", "t"], 6
BETA, PHI = "lag(y, 1)", "rev(y)"
PAIRS = " + fe(i:j) + fe(i:t) + fe(j:t)"
AS_PRINTED = {"small_sample": "none"}


def long_frame(**columns: np.ndarray) -> pd.DataFrame:
    """From arrays by period, origin and destination."""
    t, i, j = np.indices(next(iter(columns.values())).shape).reshape(3, -1)
    return pd.DataFrame({"i": i, "j": j, "t": t, **{k: v.ravel() for k, v in columns.items()}})


def autoregression(rho: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Stationary along the first axis, with innovations of variance 1."""
    values = rng.standard_normal(shape)
    values[0] /= np.sqrt(1 - rho**2)
    for t in range(1, len(values)):
        values[t] += rho * values[t - 1]
    return values


def settle(given: np.ndarray, beta: float, phi: float) -> np.ndarray:
    """Solve each period's pair of equations for both directions, from a start at zero."""
    y = np.zeros(given.shape)
    for t in range(len(y)):
        own = beta * y[t - 1] + given[t]
        y[t] = (own + phi * own.T) / (1 - phi**2) if phi else own
    return y


def origin_shocks(origins: int, destinations: int, rho: float | None, seed: int) -> pd.DataFrame:
    """Equations 4.16 and 4.17. ``rho`` is None where there is no effect of origin and period."""
    rng = np.random.default_rng([42, seed])
    lasting, shocks = rng.standard_normal((origins, destinations)), 0.0
    if rho is not None:
        shocks = autoregression(rho, (PERIODS, origins, 1), rng)
    given = shocks + rng.standard_normal((PERIODS, origins, destinations))
    given[0] = lasting + given[0] / np.sqrt(0.75)
    return long_frame(y=settle(lasting + given, 0.5, 0))


def reciprocal(countries: int, phi: float, beta: float, seed: int) -> pd.DataFrame:
    """Equation 4.26. With phi + beta = 1 it has a unit root, and fits a short burn-in only."""
    rng, burn_in = np.random.default_rng([46, seed]), 10 if phi + beta >= 1 else 30
    errors = rng.standard_normal((burn_in + PERIODS, countries, countries))
    return long_frame(y=settle(rng.standard_normal(errors.shape[1:]) + errors, beta, phi)[burn_in:])


def network(
    phi: float,
    beta: float,
    slopes: dict[str, float],
    seed: int,
    shape: tuple[int, int] = (50, PERIODS),
    keep: float = 0.88,
) -> pd.DataFrame:
    """Three pair effects, errors that move with those of the reverse flow, and missing flows."""
    rng, (countries, periods) = np.random.default_rng([4, seed]), shape
    full = (40 + periods, countries, countries)
    errors = rng.standard_normal(full)
    given = errors + 0.3 * errors.swapaxes(1, 2) + rng.standard_normal(full[1:])
    given += autoregression(0.5, (*full[:2], 1), rng)
    given += autoregression(0.5, (full[0], 1, countries), rng)
    columns = {name: autoregression(0.5, full, rng) for name in slopes}
    columns["y"] = settle(given + sum(slopes[name] * x for name, x in columns.items()), beta, phi)
    data = long_frame(**{name: values[-periods:] for name, values in columns.items()})
    return data[(data.i != data.j) & (rng.random(len(data)) < keep)]


@dataclass(frozen=True)
class Cell:
    label: str
    terms: str
    data: Callable[[int], pd.DataFrame]
    truth: dict[str, float]
    options: dict[str, Any] = field(default_factory=dict)

    def draw(self, seed: int) -> dict[str, float]:
        result = mp.fit(f"y ~ {self.terms}", self.data(seed), index=INDEX, **self.options)
        params, bounds, details = result.params, result.conf_int(), result.details
        found = {"J": details.hansen.pvalue < 0.05, "AR(2)": details.ar[2].pvalue < 0.05}
        for name, truth in self.truth.items():
            found[name] = params[name]
            found[f"t {name}"] = not bounds[0][name] < truth < bounds[1][name]
        return found


def table_4_2() -> Iterator[Cell]:
    designs = {
        1: (4, 50, None, ""),
        4: (50, 4, 0.0, ""),
        5: (4, 50, 0.0, " + fe(i:t)"),
        6: (50, 4, 0.0, " + fe(i:t)"),
        10: (50, 4, 0.5, ""),
    }
    for number, (*sizes, absorbed) in designs.items():
        cell = f"lag(y) + gmm(y, 2:) + fe(i:j){absorbed}", partial(origin_shocks, *sizes)
        yield Cell(f"design {number}", *cell, {BETA: 0.5}, AS_PRINTED)
        if number == 6:
            yield Cell("design 6, default", *cell, {BETA: 0.5})


def table_4_6() -> Iterator[Cell]:
    terms = "lag(y) + rev(y) + gmm(y, 2:) + gmm(rev(y), 2:) + fe(i:j)"
    designs = [(40, 0.5, 0.5), (40, 0.0, 0.5), (40, 0.5, 0.0), (80, 0.5, 0.0)]
    for number, (countries, phi, beta) in enumerate(designs, 1):
        data, options = partial(reciprocal, countries, phi, beta), {"subset": "j > i", **AS_PRINTED}
        yield Cell(f"design {number}", terms, data, {PHI: phi, BETA: beta}, options)


def general() -> Iterator[Cell]:
    data, truth = partial(network, 0.3, 0.4, {"w": 1.0}), {PHI: 0.3, BETA: 0.4, "w": 1.0}
    terms = f"lag(y) + w + [rev(y) ~ rev(w)] + gmm(y, 2:) + gmm(rev(y), 2:){PAIRS}"
    yield Cell("default", terms, data, truth)
    yield Cell("directed clusters", terms, data, truth, {"cluster": "i:j", **AS_PRINTED})
    yield Cell("without rev(w)", terms.replace("[rev(y) ~ rev(w)]", "rev(y)"), data, truth)
    for method in ("system_gmm", "difference_gmm"):
        options = {"method": method, "cluster": "pair(i, j)"}
        yield Cell(method, f"lag(y){PAIRS}", partial(network, 0, 0.8, {}), {BETA: 0.8}, options)


PARTS = {"4.2": (table_4_2, 1000), "4.6": (table_4_6, 500), "general": (general, 400)}


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, Any]]]:
    """For ``benchmarks.validity``: label, further terms, data by seed, and options."""
    slopes, size = {"x1": 1.0, "x2": -0.5}, {"shape": (20, 10), "keep": 0.7}
    plain, mutual = (partial(network, phi, 0.4, slopes, **size) for phi in (0, 0.3))
    lagged, common = f" + lag(y) + gmm(y, 2:4){PAIRS}", {"collapse": True, "cluster": "pair(i, j)"}
    return [
        *(
            (method, lagged, plain, {"method": method, **common})
            for method in ("difference_gmm", "system_gmm", "anderson_hsiao")
        ),
        ("difference_gmm, rev(y)", f"{lagged} + [rev(y) ~ rev(x1) + rev(x2)]", mutual, common),
    ]


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    for part in sys.argv[2:] or PARTS:
        cells, draws = PARTS[part]
        draws = (int(sys.argv[1]) if len(sys.argv) > 1 else 0) or draws
        print(f"\n{part}: {draws:,} draws; mean (s.d.) and rejections by t, then by J and AR(2)")
        for cell in cells():
            found = pd.DataFrame([cell.draw(seed) for seed in range(draws)], dtype=float)
            mean = found.mean()
            parts = [
                f"{name} {mean[name]:.3f} ({found[name].std():.3f}) {mean[f't {name}']:5.1%}"
                for name in cell.truth
            ]
            print(f"{cell.label:18}", *parts, f"{mean.J:5.1%}", f"{mean['AR(2)']:5.1%}", sep="  ")


if __name__ == "__main__":
    main()
