"""Panels for the conditional and the multinomial logit. The slopes are 1 and -0.5."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.outcomes import THREE_WAY, TWO_WAY


def _cells(shape: tuple[int, int], keep: float, rng: np.random.Generator) -> pd.DataFrame:
    countries, periods = shape
    grid = np.indices((countries, countries, periods)).reshape(3, -1).T
    data = pd.DataFrame(grid, columns=list("ijt")).query("i != j")
    return data[rng.random(len(data)) < keep]


def _by_level(data: pd.DataFrame, grouping: str, rng: np.random.Generator) -> np.ndarray:
    levels = data.groupby(grouping.split(":")).ngroup().to_numpy()
    return rng.standard_normal(levels.max() + 1)[levels]


def links(groupings, shape, keep, seed, level=0.0, persistence=0.0) -> pd.DataFrame:
    """``persistence`` is the correlation over time of a pair's regressors, and of its errors."""
    rng = np.random.default_rng([seed, 4])
    data = _cells(shape, keep, rng)
    effect = 0.5 * sum(_by_level(data, grouping, rng) for grouping in groupings)
    x1, x2, error = (
        persistence**0.5 * _by_level(data, "i:j", rng)
        + (1 - persistence) ** 0.5 * rng.standard_normal(len(data))
        for _ in range(3)
    )
    x1, x2 = x1 + 0.5 * effect, x2 + 0.5 * effect
    latent = level + x1 - 0.5 * x2 + effect + special.logit(special.ndtr(error))
    return data.assign(x1=x1, x2=x2, y=latent > 0)


def choices(groupings, shape, seed) -> pd.DataFrame:
    """Three alternatives, each of which is on offer nine times in ten."""
    rng = np.random.default_rng([seed, 5])
    data = _cells(shape, 0.8, rng).merge(pd.DataFrame({"alt": list("abc")}), how="cross")
    data = data[rng.random(len(data)) < 0.9]
    effect = 0.5 * sum(_by_level(data, grouping, rng) for grouping in groupings)
    x1, x2 = rng.normal(0.5 * effect, 1, (2, len(data)))
    data = data.assign(x1=x1, x2=x2, u=rng.gumbel(x1 - 0.5 * x2 + effect))
    return data.assign(y=data.u == data.groupby(list("ijt")).u.transform("max"))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""

    def design(label, make, groupings, *sizes, **options):
        terms = "".join(f" + fe({grouping})" for grouping in groupings)
        options |= {"method": label.partition(",")[0]}
        return label, terms, partial(make, groupings, *sizes), options

    found = [design("conditional, one effect", links, ("i:j",), (15, 5), 0.8, family="logit")]
    # In the last design, max_sets is about a tenth of the boxes.
    serial = {"cluster": "i:j", "max_sets": 2_000}
    for label, make, groupings, shape, keep, options in [
        ("i+j", links, ("i", "j"), (25, 1), 0.8, {}),
        ("rare", partial(links, level=-3.0), ("i", "j"), (40, 1), 1.0, {}),
        ("three-way", links, THREE_WAY, (30, 4), 0.85, {}),
        ("serial", partial(links, persistence=0.7), TWO_WAY, (25, 4), 1.0, serial),
    ]:
        for form in ("exact", "cell"):
            own = {"family": "logit", "cov_kwds": {"form": form}, **options}
            found.append(
                design(f"conditional, {label} {form}", make, groupings, shape, keep, **own)
            )
    choice = {"family": "multinomial", "choice": "i:j:t", "alternative": "alt"}
    return [
        *found,
        design("ml, multinomial", choices, ("alt",), (15, 5), **choice),
        design("conditional, choice exact", choices, ("i:j:alt",), (15, 5), **choice),
        design("conditional, choice boxes", choices, ("i:t:alt", "j:t:alt"), (15, 5), **choice),
    ]
