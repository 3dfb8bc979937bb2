"""Spatial models: ``python -m benchmarks.spatial [DRAWS [LABEL ...] | speed [NAME ...]]``.

The simulated flows have no self flows, and 85% of the rows are kept. Origins and destinations are
each linked to their three nearest neighbours.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import multipanel as mp
from benchmarks.panels import flows

INDEX = ["i", "j", "t"]
FIXED, NESTED = " + fe(i:j) + fe(i:t) + fe(j:t)", " + re(i/j)"
COUNTRIES = 12
RHO = LAMBDA = 0.4


def places(count: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(7).random((count, 2)))


def by_side(count: int, k: int = 3) -> dict[str, mp.Weights]:
    return {f"W{side}": mp.Weights.nearest(places(count), k, on) for side, on in ("oi", "dj")}


def on_rows(data: pd.DataFrame, on: str) -> sparse.csr_array:
    """The same weights, built without multipanel."""
    points = places(COUNTRIES).to_numpy()
    nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1:4]
    edges = pd.DataFrame({on: np.arange(COUNTRIES).repeat(3), "to": nearest.ravel()})
    rows, keys = data[INDEX].reset_index(), [name for name in INDEX if name != on]
    pairs = rows.merge(edges).merge(rows.rename(columns={on: "to"}), on=["to", *keys])
    sizes = pairs.groupby("index_x").index_y.transform("size")
    return sparse.csr_array((1 / sizes, (pairs.index_x, pairs.index_y)), (len(data),) * 2)


def panel(
    rho: float, lam: float, effects: str, seed: int, is_average: bool = False
) -> pd.DataFrame:
    """The lag is by origin and the error by destination. Fixed effects enter the regressors."""
    rng = np.random.default_rng([seed, 8])
    cells = np.indices((COUNTRIES, COUNTRIES, 4)).reshape(3, -1).T
    cells = cells[(cells[:, 0] != cells[:, 1]) & (rng.random(len(cells)) < 0.85)]
    data, (i, j, t) = pd.DataFrame(cells, columns=INDEX), cells.T
    tables, eye = rng.normal(0, 0.7, (3, COUNTRIES, COUNTRIES)), sparse.eye_array(len(data))
    fixed = (tables[0, i, j] + tables[1, i, t] + tables[2, j, t]) * (effects == FIXED)
    errors = (tables[0, i, j] + tables[1, i, 0]) * (effects == NESTED) + rng.normal(size=len(data))
    other = lam * on_rows(data, "j")
    errors = errors + other @ errors if is_average else spsolve((eye - other).tocsc(), errors)
    data["x1"], data["x2"] = rng.normal(size=(2, len(data))) + 0.3 * fixed
    mean = (data.x1 - 0.5 * data.x2).to_numpy() + fixed
    return data.assign(y=spsolve((eye - rho * on_rows(data, "i")).tocsc(), mean + errors))


def persistent(seed: int) -> pd.DataFrame:
    """y also has 0.3 of its last value, on a full grid of 8 periods after 20 of burn-in."""
    rng, shape = np.random.default_rng([seed, 9]), (COUNTRIES, 30)
    first = pd.DataFrame({"i": range(COUNTRIES), "j": 0, "t": 0})
    inverse = np.linalg.inv(np.eye(COUNTRIES) - RHO * on_rows(first, "i").toarray())
    effects, y, frames = rng.normal(size=shape), np.zeros(shape), []
    for t in range(-20, 8):
        x1, x2, error = rng.normal(size=(3, *shape))
        y = inverse @ (0.3 * y + x1 - 0.5 * x2 + effects + error)
        columns = dict(
            zip(["i", "j", "x1", "x2", "y"], [*np.indices(shape), x1, x2, y], strict=True)
        )
        frames.append(
            pd.DataFrame({name: own.ravel() for name, own in columns.items()}).assign(t=t)
        )
    return pd.concat(frames[20:], ignore_index=True)


@dataclass(frozen=True)
class Cell:
    label: str
    terms: str
    data: Callable[[int], pd.DataFrame]
    options: dict[str, Any] = field(default_factory=dict)

    def draw(self, seed: int) -> dict[str, float]:
        formula, weights = f"y ~ x1 + x2{self.terms}", by_side(COUNTRIES)
        result = mp.fit(formula, self.data(seed), index=INDEX, spatial=weights, **self.options)
        truth = {"x1": 1.0, "slag(y, Wo)": RHO, "serr": LAMBDA}
        truth = {name: value for name, value in truth.items() if name in result.params}
        found = {
            "F": result.f_test(", ".join(f"{n} = {v}" for n, v in truth.items())).pvalue < 0.05
        }
        for name, value in truth.items():
            found[name] = result.params[name] - value
            found[f"covers {name}"] = abs(found[name]) < 1.96 * result.bse[name]
        return found


LAG, ERROR, AVERAGE = " + slag(y, Wo)", " + serr(Wd)", ' + serr(Wd, kind="ma")'
GM = {"method": "gm"}
CELLS = [
    Cell("ml, spatial lag", LAG + FIXED, partial(panel, RHO, 0, FIXED)),
    Cell(
        "ml, spatial lag, adjust=False",
        LAG + FIXED,
        partial(panel, RHO, 0, FIXED),
        {"adjust": False},
    ),
    Cell("ml, spatial error", ERROR + FIXED, partial(panel, 0, LAMBDA, FIXED)),
    Cell("ml, spatial nested", LAG + ERROR + NESTED, partial(panel, RHO, LAMBDA, NESTED)),
    Cell("2sls, spatial lag", LAG + FIXED, partial(panel, RHO, 0, FIXED), {"method": "2sls"}),
    Cell("gm, spatial fixed", LAG + ERROR + FIXED, partial(panel, RHO, LAMBDA, FIXED), GM),
    Cell("gm, spatial nested", LAG + ERROR + NESTED, partial(panel, RHO, LAMBDA, NESTED), GM),
    Cell(
        "gm, spatial ma", AVERAGE + NESTED, partial(panel, 0, LAMBDA, NESTED, is_average=True), GM
    ),
    Cell(
        "difference_gmm, spatial lag",
        " + lag(y) + [slag(y, Wo) ~ slag(x1, Wo) + slag(x2, Wo)] + gmm(y, 2:3) + fe(i:j)",
        persistent,
        {"collapse": True},
    ),
]


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, Any]]]:
    """For ``benchmarks.validity``: label, further terms, data by seed, and options."""
    weights = {"spatial": by_side(COUNTRIES)}
    return [(cell.label, cell.terms, cell.data, cell.options | weights) for cell in CELLS]


def rejections(seed: int) -> dict[str, float]:
    """Rejections at 5% of true hypotheses."""
    origin, destination = by_side(COUNTRIES).values()
    fit = partial(mp.fit, index=INDEX, spatial=origin)
    within = fit(f"y ~ x1 + x2{FIXED}", panel(0, 0, FIXED, seed))
    lagged = fit(f"y ~ x1 + x2 + slag(y){NESTED}", panel(RHO, 0, NESTED, seed))
    tests = {k: mp.diagnostics.spatial(within, kind=k) for k in ("joint", "robust_lag", "moran")}
    tests["error given lag"] = mp.diagnostics.spatial(lagged, destination, kind="error")
    return {
        name: test.pvalue < 0.05 for name, test in (tests | {"hausman": lagged.hausman()}).items()
    }


def regions(count: int, periods: int = 20) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Places on a map with six neighbours each, sorted by period."""
    from scipy.spatial import KDTree

    rng, points = np.random.default_rng(3), places(count).to_numpy()
    nearest = KDTree(points).query(points, 7)[1][:, 1:].ravel()
    w = sparse.csr_array(
        (np.full(6 * count, 1 / 6), (np.arange(count).repeat(6), nearest)), (count,) * 2
    )
    x1, x2, error = rng.normal(size=(3, count, periods))
    y = x1 - 0.5 * x2 + rng.normal(size=(count, 1)) + error
    y = spsolve((sparse.eye_array(count) - RHO * w).tocsc(), y)
    t, i = np.indices((periods, count)).reshape(2, -1)
    return pd.DataFrame({"i": i, "t": t, "x1": x1[i, t], "x2": x2[i, t], "y": y[i, t]}), w


def _ours(count: int) -> Callable[[], float]:
    data, w = regions(count)
    fit = partial(mp.fit, "y ~ x1 + x2 + slag(y) + fe(i)", data, index=["i", "t"])
    return lambda: fit(spatial=mp.Weights(w, on="i", ids=range(count))).params["slag(y)"]


def _spreg(count: int) -> Callable[[], float]:
    import libpysal
    import spreg

    data, w = regions(count)
    weights = libpysal.weights.WSP(sparse.csr_matrix(w)).to_W(silence_warnings=True)
    y, x = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy()
    return lambda: float(spreg.Panel_FE_Lag(y, x, weights).rho)


def _flows(method: str) -> Callable[[], float]:
    """The outcome gains lags of 0.3 by origin and 0.2 by destination."""
    formula, data = f"y ~ x1 + x2 + x3 + slag(y, Wo) + slag(y, Wd){FIXED}", flows(200, 40)
    cells, present = tuple(data[INDEX].to_numpy().T), np.zeros((200, 200, 40))
    w, y, present[cells] = by_side(200, 5)["Wo"]._matrix.toarray(), present.copy(), 1.0

    def sums(table: np.ndarray) -> np.ndarray:
        return np.array([np.tensordot(w, table, 1)[cells], (w @ table)[cells]])

    shares = np.array([[0.3], [0.2]]) / sums(present).clip(min=1)
    for _ in range(25):
        y[cells] = data.y + (shares * sums(y)).sum(axis=0)
    data["y"] = y[cells]
    fit = partial(mp.fit, formula, data, method, index=INDEX, spatial=by_side(200, 5))
    return lambda: fit().params["slag(y, Wo)"]


def time_one(name: str) -> None:
    kind, _, size = name.partition("-")
    run = _flows(size) if kind == "flows" else {"ours": _ours, "spreg": _spreg}[kind](int(size))
    start, estimate = time.perf_counter(), run()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(name, f"{seconds:.3f}", f"{peak / 2**20:.2f}", f"{estimate:.7f}")


def speed(names: list[str]) -> None:
    """Each in a process of its own. spreg gets more regions while it should need under a minute."""

    def run(name: str) -> float:
        command = [sys.executable, "-m", "benchmarks.spatial", "time", name]
        words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        print("{:14}{:>9} s{:>7} GB   lag {}".format(*words[-4:]), flush=True)
        return float(words[-3])

    for name in names or ["ours-10000", "flows-2sls", "flows-ml"]:
        run(name)
    for count in range(1000, 1000 if names else 10_001, 1000):
        theirs = run(f"spreg-{count}")
        print(f"{theirs / run(f'ours-{count}'):.1f} times as fast as spreg on {count:,} regions")
        # Its time and its memory grow with the square of the regions.
        if theirs * (1 + 1000 / count) ** 2 > 60:
            break


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    first, *rest = sys.argv[1:] or ["400"]
    if first in ("speed", "time"):
        return speed(rest) if first == "speed" else time_one(rest[0])
    print(f"{first} draws; bias (s.d.) and coverage of each coefficient, then the size of their F")
    for cell in [cell for cell in CELLS if cell.label in rest or not rest]:
        found = pd.DataFrame([cell.draw(seed) for seed in range(int(first))], dtype=float)
        parts = [
            f"{name} {found[name].mean():.3f} ({found[name].std():.3f}) "
            f"{found[f'covers {name}'].mean():.1%}"
            for name in found.columns[1::2]
        ]
        print(f"{cell.label:30}", *parts, f"F {found.F.mean():.1%}", sep="  ", flush=True)
    if "tests" in rest or not rest:
        sizes = pd.DataFrame([rejections(seed) for seed in range(int(first))]).mean()
        print("Sizes:", ", ".join(f"{name} {size:.1%}" for name, size in sizes.items()))
    return None


if __name__ == "__main__":
    main()
