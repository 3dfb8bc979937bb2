"""Panels for the simulations of other families. The slopes of the index are 1 and -0.5."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
TWO_WAY, THREE_WAY = ("i:t", "j:t"), ("i:j", "i:t", "j:t")


def lognormal(power: float, index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean is exp(index), and the variance is the mean to that power."""
    spread = np.log1p(np.exp((power - 2) * index))
    return rng.lognormal(index - spread / 2, np.sqrt(spread))


OUTCOMES: dict[str, Draw] = {
    "poisson": lambda index, rng: rng.poisson(np.exp(index) * rng.gamma(2, 0.5, len(index))),
    "gamma": lambda index, rng: np.exp(index) * rng.gamma(4, 0.25, len(index)),
    "inverse_gaussian": lambda index, rng: rng.wald(np.exp(index), 20),
    "gaussian": lambda index, rng: rng.normal(np.exp(index), 0.5),
    "logit": lambda index, rng: rng.logistic(index) > 0,
    "probit": lambda index, rng: rng.normal(index) > 0,
    "binomial": lambda index, rng: rng.binomial(5, special.expit(index)),
    "constant variance": partial(lognormal, 0),
    "squared variance": partial(lognormal, 2),
}


def panel(
    outcome: str,
    groupings: tuple[str, ...],
    shape: tuple[int, int],
    keep: float,
    seed: int,
    are_random: bool = False,
) -> pd.DataFrame:
    """Origin by destination by period, without self flows. The regressors share in the effects,
    unless those are random."""
    rng, (countries, periods) = np.random.default_rng(seed), shape
    cells = dict(
        zip("ijt", np.indices((countries, countries, periods)).reshape(3, -1), strict=True)
    )
    data = pd.DataFrame(cells).query("i != j")
    data = data[rng.random(len(data)) < keep]
    effect = np.zeros(len(data))
    for grouping in groupings:
        levels = data.groupby(grouping.split(":")).ngroup().to_numpy()
        effect += rng.normal(0, 0.7 if are_random else 0.25, levels.max() + 1)[levels]
    x1, x2 = rng.normal(0.5 * effect * (not are_random), 0.7, (2, len(data)))
    return data.assign(x1=x1, x2=x2, y=OUTCOMES[outcome](x1 - 0.5 * x2 + effect, rng))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""
    from statsmodels.genmod.families import Gaussian, links

    def design(label, outcome, groupings, shape=(20, 10), keep=0.7, **options):
        terms = "".join(f" + fe({grouping})" for grouping in groupings)
        return f"ml, {label}", terms, partial(panel, outcome, groupings, shape, keep), options

    main = ("i", "j", "t")
    found = [
        *(design(name, name, main, family=name) for name in list(OUTCOMES)[:3]),
        design("negbin", "poisson", main, family="negbin"),
        design("gaussian log", "gaussian", main, family=Gaussian(links.Log())),
        *(design(name, name, main, family=name) for name in ("logit", "probit")),
        design("binomial", "binomial", main, family="logit", trials=5),
    ]
    for method, family, groupings in (
        ("laplace", "probit", ("i", "j")),
        ("quadrature", "logit", ("i:j",)),
    ):
        terms = "".join(f" + re({grouping})" for grouping in groupings)
        data = partial(panel, family, groupings, (20, 5), 0.7, are_random=True)
        found.append((f"{method}, {family}", terms, data, {"method": method, "family": family}))
    corrected = [
        ("ppml 3 level", "constant variance", THREE_WAY, (20, 4), "poisson"),
        ("ppml 3 square", "squared variance", THREE_WAY, (20, 4), "poisson"),
        ("ppml 2 square", "squared variance", TWO_WAY, (20, 4), "poisson"),
        ("probit 2", "probit", TWO_WAY, (20, 3), "probit"),
        ("logit 3", "logit", THREE_WAY, (25, 10), "logit"),
        ("probit 3", "probit", THREE_WAY, (25, 10), "probit"),
    ]
    for label, outcome, groupings, shape, family in corrected:
        for kind in (None, "analytic", "jackknife")[: 2 if label.endswith(" 3") else 3]:
            options = {"family": family, "bias_correction": kind}
            options |= {"cluster": "i:j"} if family == "poisson" else {}
            found.append(
                design(f"{label} {kind or 'plain'}", outcome, groupings, shape, 0.9, **options)
            )
    return found
