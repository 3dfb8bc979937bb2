"""Size and power on integrated series: ``python -m benchmarks.unit_roots [DRAWS]``.

The units have 12 to 20 periods. Under the null y and x are independent random walks, and under the
alternative y - x has a root of 0.7.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import multipanel as mp
from benchmarks.dynamic import INDEX, autoregression, long_frame
from multipanel.diagnostics.cointegration_tests import KINDS

PERIODS = 20


def panel(shape: tuple[int, int], seed: int) -> pd.DataFrame:
    rng, full = np.random.default_rng([14, seed]), (PERIODS, *shape)
    x, walk = rng.standard_normal((2, *full)).cumsum(axis=1)
    stable = autoregression(0.7, full, rng)
    data = long_frame(x=x, walk=walk, stable=stable, y=x + stable)
    return data[data.t >= 4 * (data.j % 3)]


def rejections(data: pd.DataFrame, series: str, outcome: str) -> dict[str, bool]:
    result = mp.fit(f"{outcome} ~ x + fe(i:j)", data, index=INDEX)
    tests = {
        "ips": mp.diagnostics.unit_root(data, series, index=INDEX),
        "ips, as in plm": mp.diagnostics.unit_root(data, series, index=INDEX, convention="plm"),
        **{kind: mp.diagnostics.cointegration(result, kind=kind) for kind in KINDS},
    }
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


def leads_and_lags(data: pd.DataFrame) -> bool:
    """x is strictly exogenous, so its leads and lags are not needed."""
    formulas = [f"y ~ x{terms} + fe(i:j)" for terms in (" + lag(diff(x), -1:1)", "")]
    return bool(mp.hausman(*mp.fit(formulas, data, index=INDEX, cluster="i:j")).pvalue < 0.05)


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws, columns = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, {}
    for shape in ((5, 6), (15, 18)):
        size, power = [], []
        for seed in range(draws):
            data = panel(shape, seed)
            size.append(rejections(data, "walk", "walk") | {"hausman": leads_and_lags(data)})
            power.append(rejections(data, "stable", "y"))
        for label, found in (("size", size), ("power", power)):
            columns[f"{label}, {shape[0] * shape[1]} units"] = pd.DataFrame(found).mean()
    print(f"{draws:,} draws; percent rejected at 5%")
    print((100 * pd.DataFrame(columns)).round(1).to_string())


if __name__ == "__main__":
    main()
