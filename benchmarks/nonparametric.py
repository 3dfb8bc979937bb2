"""Bias and coverage of fitted curves: ``python -m benchmarks.nonparametric [DRAWS]``.

The curve is sin 2πx on a 20 x 20 x 10 panel with 80% of the cells. The three pair effects and the
error are standard normal. x and the fixed effects are held across the draws. Bands ignore the
smoothing bias, so their coverage is of the smoothed curve: the fit to the outcome without noise.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import multipanel as mp

INDEX = ["i", "j", "t"]
PAIRS = ("i:j", "i:t", "j:t")
GRID = np.linspace(0.05, 0.95, 10)
AT = 2
POOLED, TWO_STEP = ({"method": f"local_linear_{name}"} for name in ("pooled", "twostep"))
# The label, the fixed terms, the random terms, and the options.
FITS = [
    ("pooled", (), PAIRS, POOLED),
    ("pooled, clustered", (), PAIRS, POOLED | {"cluster": "i:j + i:t + j:t"}),
    ("pooled, no re() terms", (), (), POOLED),
    ("two-step", (), PAIRS, TWO_STEP),
    ("fixed point, all random", (), PAIRS, {}),
    ("fixed point, j:t fixed", PAIRS[2:], PAIRS[:2], {}),
    ("fixed point, all fixed", PAIRS, (), {}),
]


def _panel(keep: float, rng: np.random.Generator) -> pd.DataFrame:
    data = pd.DataFrame(np.indices((20, 20, 10)).reshape(3, -1).T, columns=INDEX)
    return data[rng.random(len(data)) < keep].reset_index(drop=True)


def _effects(data: pd.DataFrame, groupings: tuple[str, ...], rng) -> np.ndarray:
    codes = [data.groupby(grouping.split(":")).ngroup().to_numpy() for grouping in groupings]
    return sum((rng.standard_normal(own.max() + 1)[own] for own in codes), np.zeros(len(data)))


def _terms(fixed: tuple[str, ...], random: tuple[str, ...]) -> str:
    return "".join([*(f" + fe({g})" for g in fixed), *(f" + re({g})" for g in random)])


def _with_slopes(fixed: tuple[str, ...], seed: int) -> pd.DataFrame:
    """x1 depends on the curve's variable u, and both on the fixed effects."""
    rng = np.random.default_rng([seed, 11])
    data = _panel(0.7, rng)
    shared, (u, x1, x2, error) = _effects(data, fixed, rng), rng.standard_normal((4, len(data)))
    u = special.ndtr(u + 0.3 * shared)
    x1 += np.cos(3 * u) + 0.3 * shared
    error += shared + _effects(data, tuple(g for g in PAIRS if g not in fixed), rng)
    return data.assign(u=u, x1=x1, x2=x2, y=np.sin(2 * np.pi * u) + x1 - 0.5 * x2 + error)


def designs() -> list[tuple]:
    """For benchmarks.validity: the label, the terms, the data by seed, and the options."""
    rows = [
        ("local_linear", (), {}),
        ("local_linear, mixed", PAIRS[2:], {"bandwidth": "rule_of_thumb"}),
        ("local_linear, clustered", PAIRS, {"bandwidth": "rule_of_thumb", "cluster": "i:j"}),
        ("local_linear_twostep", (), {"bandwidth": "rule_of_thumb"}),
        ("local_linear_pooled", (), {"bandwidth": "rule_of_thumb"}),
    ]
    return [
        (
            label,
            " + s(u)" + _terms(fixed, tuple(g for g in PAIRS if g not in fixed)),
            partial(_with_slopes, fixed),
            {"method": label.partition(",")[0], **options},
        )
        for label, fixed, options in rows
    ]


def simulate(fixed: tuple[str, ...], random: tuple[str, ...], options: dict, draws: int) -> dict:
    rng = np.random.default_rng(0)
    data = _panel(0.8, rng)
    held = {g: _effects(data, (g,), rng) for g in PAIRS}
    data["x"] = special.ndtr(
        (0.5 * sum(held.values()) + rng.standard_normal(len(data))) / 1.75**0.5
    )
    shared = sum((held[g] for g in fixed), np.zeros(len(data)))
    mean = np.sin(2 * np.pi * data.x) + shared
    fit = partial(mp.fit, f"y ~ s(x){_terms(fixed, random)}", bandwidth=0.08, **options)
    known = {"variances": dict.fromkeys([*random, "residual"], 1.0)} if random else {}
    smoothed = fit(data.assign(y=mean), **known).details.curve(GRID, bands=False)
    found = []
    for _ in range(draws):
        noise = _effects(data, tuple(g for g in PAIRS if g not in fixed), rng)
        details = fit(data.assign(y=mean + rng.normal(noise))).details
        point, band = details.curve(GRID), details.curve(GRID, uniform=True)
        found.append(
            {
                # Beside fixed effects the level is a normalisation, which takes in their mean.
                "bias": point.estimate[AT] - 1 - shared.mean(),
                "s.e.": point.std_error[AT],
                "curve": smoothed.estimate.between(point.conf_low, point.conf_high).mean(),
                "gradient": smoothed.gradient.between(
                    point.gradient_conf_low, point.gradient_conf_high
                ).mean(),
                "uniform": smoothed.estimate.between(band.conf_low, band.conf_high).all(),
            }
        )
    table = pd.DataFrame(found, dtype=float)
    return {**table.mean(), "s.d.": table.bias.std()}


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    moments, shares = ("bias", "s.d.", "s.e."), ("curve", "gradient", "uniform")
    print(f"{draws} draws; moments at x = {GRID[AT]:g}, and coverage of 95% bands at 10 points")
    print(f"{'':26}" + "".join(f"{title:>10}" for title in moments + shares))
    for label, fixed, random, options in FITS:
        found = simulate(fixed, random, options, draws)
        cells = [f"{found[n]:10.3f}" for n in moments] + [f"{found[n]:10.1%}" for n in shares]
        print(f"{label:26}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
