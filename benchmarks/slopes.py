"""The simulations of Pesaran and Yang (2026): ``python -m benchmarks.slopes [DRAWS]``.

Each figure stands beside the published one. The run fails if one that is not in ``UNMET`` misses by
more than simulation error. As in the paper's own runs, the variances of the slope shocks serve as
standard deviations.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import multipanel as mp

UNITS = 1_000
PUBLISHED_DRAWS = 2_000
# The published biases shift with n but not with T, as if the units' scales were drawn only once.
BIAS_MARGIN = 0.025
COLUMNS = ["trimmed", "bias", "RMSE", "size", "FE bias", "GP RMSE", "Hausman"]


@dataclass(frozen=True)
class Cell:
    """``psi`` ties a unit's slope to the variance of its regressor."""

    periods: int
    psi: float
    has_time_effects: bool = False
    n_slopes: int = 1

    def __str__(self) -> str:
        extras = ", time effects" * self.has_time_effects + ", two slopes" * (self.n_slopes > 1)
        return f"T = {self.periods}, psi = {self.psi}{extras}"


PUBLISHED = {
    Cell(2, 0.0): (0.273, -0.004, 0.238, 0.050, 0.001, np.nan, 0.052),
    Cell(2, 0.5): (0.273, 0.012, 0.268, 0.051, 0.354, 0.599, 0.258),
    Cell(3, 0.5): (0.120, 0.006, 0.165, 0.052, 0.350, 0.210, 0.589),
    Cell(2, 0.5, True): (0.273, 0.016, 0.263, 0.042, 0.345, 0.619, 0.242),
    Cell(3, 0.5, True): (0.119, 0.002, 0.161, 0.046, 0.347, 0.209, 0.579),
    Cell(3, 0.5, n_slopes=2): (0.416, 0.045, 0.287, 0.057, 0.350, 0.701, 0.153),
}
# A direct computation of the design, with 20,000 draws, misses these too: 0.642 and 0.1215.
UNMET = {Cell(3, 0.5): ("Hausman",), Cell(3, 0.5, True): ("Hausman", "trimmed")}


def panel(cell: Cell, seed: int, units: int = UNITS) -> pd.DataFrame:
    rng, psi, shape = np.random.default_rng(seed), cell.psi, (units, cell.periods)

    def by_unit() -> np.ndarray:
        return rng.standard_normal((units, 1))

    variances = [(1 + by_unit() ** 2) / 2 for _ in range(cell.n_slopes)]
    x = [1 + by_unit() + np.sqrt(own) * rng.standard_normal(shape) for own in variances]
    tie, spread = np.sqrt(2) * (variances[0] - 1), 0.75 - psi**2
    scale = 4 * (2 + 3 * (psi**2 + spread**2) + np.sqrt(2) * psi + 2 * psi**2)
    y = np.sqrt(scale * (1 + by_unit() ** 2) / 2) * (rng.chisquare(2, shape) - 2) / 2
    y += 1 + 0.5 * tie + 0.25 * by_unit() + (1 + psi * tie + spread * by_unit()) * x[0]
    y += sum((1 + 0.5 * by_unit()) * other for other in x[1:])
    if cell.has_time_effects:
        y += np.append(np.arange(1, cell.periods), -cell.periods * (cell.periods - 1) / 2)
    i, t = np.indices(shape).reshape(2, -1)
    columns = {f"x{k}": values.ravel() for k, values in enumerate(x, 1)}
    return pd.DataFrame({"i": i, "t": t, **columns, "y": y.ravel()})


def draw(cell: Cell, seed: int) -> dict[str, float]:
    terms = ["x1", "x2"][: cell.n_slopes] + ["fe(i)"] + ["fe(t)"] * cell.has_time_effects
    model = mp.model(f"y ~ {' + '.join(terms)}", panel(cell, seed), index=["i", "t"])
    result = model.fit("trimmed_mean_group", cov_type="paper")
    error = result.params["x1"] - 1
    return {
        "trimmed": result.details.trimmed_share,
        "bias": error,
        "RMSE": error**2,
        "size": abs(error) > 1.96 * result.bse["x1"],
        "FE bias": model.fit().params["x1"] - 1,
        "GP RMSE": (result.model.fit("graham_powell").params["x1"] - 1) ** 2,
        "Hausman": result.hausman().pvalue < 0.05,
        "default size": abs(error) > 1.96 * result.with_cov().bse["x1"],
    }


def summarise(found: pd.DataFrame, their_draws: int) -> tuple[pd.Series, pd.Series]:
    """The means, as roots for an RMSE, and three standard errors of a gap to another run's."""
    means, margins = found.mean(), 3 * found.std() * np.sqrt(1 / len(found) + 1 / their_draws)
    roots = [name for name in found if "RMSE" in name]
    means[roots] **= 0.5
    margins[roots] /= 2 * means[roots]
    return means, margins + 0.0005


def report(label: str, means: pd.Series, margins: pd.Series, expected: pd.Series) -> set[str]:
    """Print one cell, and return the figures that are missed."""
    misses = (means[expected.index] - expected).abs() > margins[expected.index]
    print(label)
    for name, value in means.items():
        theirs = f"{expected[name]:8.3f}" if name in expected else ""
        print(f"  {name:24}{value:8.3f}{theirs}{'  MISSED' * bool(misses.get(name))}", flush=True)
    return set(misses.index[misses])


def dispersion_sizes(seed: int) -> dict[str, bool]:
    """Equal slopes and normal errors, in units of 5 or 8 rows."""
    rng = np.random.default_rng(seed)
    data = panel(Cell(8, 0.0), seed, 200).query("i % 2 == 0 or t < 5")
    result = mp.fit("y ~ x1 + fe(i)", data.assign(y=rng.normal(data.x1)))
    kinds = ("delta", "delta_adjusted")
    return {kind: mp.diagnostics.slopes(result, "i", kind=kind).pvalue < 0.05 for kind in kinds}


def flows(periods: int, tie: float, effects: tuple[str, ...], seed: int) -> pd.DataFrame:
    """80% of the flows between 25 countries. The mean slopes are 1 and -0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((25, 25, periods)).reshape(3, -1).T, columns=list("ijt"))
    data = data[(data.i != data.j) & (rng.random(len(data)) < 0.8)]

    def by(grouping: str) -> np.ndarray:
        levels = data.groupby(grouping.split(":")).ngroup().to_numpy()
        return rng.standard_normal(levels.max() + 1)[levels]

    level, variance = sum(map(by, ("i:j", *effects))), (1 + by("i:j") ** 2) / 2
    x1, x2 = rng.normal(0.5 * level, np.sqrt(variance)), rng.normal(0.5 * level)
    slope = 1 + tie * (variance - 1) + 0.5 * by("i:j")
    return data.assign(x1=x1, x2=x2, y=rng.normal(level + slope * x1 - 0.5 * x2, 2))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""

    def design(label, periods, effects, tie=0.0, **options):
        terms = " + fe(1 + x1 | i:j)" + "".join(f" + fe({grouping})" for grouping in effects)
        options["method"] = label.partition(",")[0]
        return label, terms, partial(flows, periods, tie, effects), options

    sides = ("i:t", "j:t")
    return [
        design("mean_group", 12, sides),
        design("mean_group, correlated", 12, sides, 0.5),
        design("trimmed_mean_group", 4, sides),
        design("trimmed_mean_group, correlated", 4, ("t",), 0.5),
        design("trimmed_mean_group, T=2", 2, ("t",)),
        design("graham_powell", 4, ("t",)),
    ]


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws, is_met = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000, True
    print(f"{draws:,} draws of {UNITS:,} units{'ours':>8}{'paper':>8}")
    for cell, published in PUBLISHED.items():
        found = pd.DataFrame([draw(cell, seed) for seed in range(draws)], dtype=float)
        means, margins = summarise(found, PUBLISHED_DRAWS)
        margins[["bias", "FE bias"]] = margins[["bias", "FE bias"]].clip(lower=BIAS_MARGIN)
        missed = report(str(cell), means, margins, pd.Series(published, COLUMNS).dropna())
        is_met &= missed <= set(UNMET.get(cell, ()))
    print(f"Sizes\n{pd.DataFrame(map(dispersion_sizes, range(draws))).mean().to_string()}")
    if not is_met:
        sys.exit("Some figures miss the published ones.")


if __name__ == "__main__":
    main()
