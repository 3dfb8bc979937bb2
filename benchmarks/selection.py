"""Panels for the simulations of selection models. The outcome's slopes are 1 and -0.5."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

CORRELATION = 0.8


def errors(kind: str, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal errors of the selection and the outcome, under a copula."""
    if kind == "clayton":  # theta = 2, by the gamma frailty of Marshall and Olkin (1988)
        shares = (1 + rng.exponential(size=(2, count)) / rng.gamma(0.5, size=count)) ** -0.5
        first, second = special.ndtri(shares)
        return first, second
    first, own = rng.normal(size=(2, count))
    return first, CORRELATION * first + np.sqrt(1 - CORRELATION**2) * own


def panel(kind: str, groupings: tuple[str, ...], shape: tuple[int, int], seed: int) -> pd.DataFrame:
    """90% of the flows between countries. Only the selection has z, and no effects by time."""
    rng, (countries, periods) = np.random.default_rng(seed), shape
    cells = np.indices((countries, countries, periods)).reshape(3, -1).T
    data = pd.DataFrame(cells, columns=list("ijt")).query("i != j")
    data = data[rng.random(len(data)) < 0.9]
    effects = np.zeros((2, len(data)))
    for grouping in groupings:
        levels = data.groupby(grouping.split(":")).ngroup().to_numpy()
        is_shared = "t" not in grouping
        effects += rng.normal(0, 0.35, (2, levels.max() + 1))[:, levels] * [[is_shared], [1]]
    x1, x2, z = rng.normal(0.5 * effects[0], 1, (3, len(data)))
    first, second = errors(kind, len(data), rng)
    if kind == "logit":
        first = stats.logistic.ppf(special.ndtr(first))
    index, mean = 0.7 * x1 + z + effects[0], x1 - 0.5 * x2 + effects[1]
    is_selected, y = index + first > 0, mean + second
    if kind == "firms":
        y += np.log(np.expm1(0.8 * np.abs(index + first)))
    if kind == "levels":
        y = np.exp(mean) * rng.gamma(4, 0.25, len(data))
    return data.assign(x1=x1, x2=x2, z=z, d=is_selected, y=np.where(is_selected, y, np.nan))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""

    def design(label, kind, groupings, shape, **options):
        terms = "".join(f" + fe({grouping})" for grouping in groupings)
        options["method"] = label.partition(",")[0]
        if options["method"] != "within":
            own = " + fe(i:j)" if options["method"] == "kyriazidou" else terms
            options["select"] = f"d ~ x1 + x2 + z{own}"
        return label, terms, partial(panel, kind, groupings, shape), options

    sides, pairs, table = ("i", "j"), ("i:j",), (50, 1)
    short, corrected = (67, 3), {"bias_correction": "jackknife"}
    return [
        design("within, selected", "normal", sides, table),
        design("heckman", "normal", sides, table),
        design("heckman, logit", "logit", sides, table, select_family="logit"),
        design("heckman, pairs T=30", "normal", pairs, (15, 30), cluster="i:j"),
        design("heckman, pairs T=10", "normal", pairs, (25, 10), cluster="i:j"),
        design("heckman, jackknife T=10", "normal", pairs, (25, 10), cluster="i:j", **corrected),
        design("copula", "normal", sides, (50, 3)),
        design("copula, clayton", "clayton", sides, (50, 3), copula="clayton"),
        design("within, selected pairs", "normal", pairs, short, cluster="i:j"),
        design("kyriazidou", "normal", pairs, short),
        design("kyriazidou, jackknife", "normal", pairs, short, **corrected),
        design("kyriazidou, origin-time", "normal", ("i:j", "i:t"), short),
        design("hmr", "firms", sides, table),
        design("hmr, cubic", "firms", sides, table, degree=3),
        design("two_part", "levels", sides, table, family="gamma"),
    ]
