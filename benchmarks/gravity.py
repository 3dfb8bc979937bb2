"""Panels for the ratio estimators and the control function. The slopes are 1 and -0.5."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import outcomes

TWO_WAY = " + fe(i:t) + fe(j:t)"


def flows(is_log: bool, shape: tuple[int, int], seed: int) -> pd.DataFrame:
    """Tables that lack 15% of the flows abroad. In levels, half of the flows are zero."""
    rng, (countries, periods) = np.random.default_rng(seed), shape
    i, j, t = np.indices((countries, countries, periods)).reshape(3, -1)
    origins, destinations = rng.normal(0, 0.5, (2, countries, periods))
    effect = origins[i, t] + destinations[j, t]
    x1, x2 = rng.normal(0.25 * effect, 0.5, (2, len(i)))
    index = x1 - 0.5 * x2 + effect
    if is_log:
        y = index + rng.normal(0, 0.5 + 0.5 * abs(x2))
    else:
        y = np.exp(index) * rng.lognormal(-0.125, 0.5, len(i)) * 2 * rng.integers(2, size=len(i))
    data = pd.DataFrame({"i": i, "j": j, "t": t, "x1": x1, "x2": x2, "y": y})
    return data[np.where(i == j, is_log, rng.random(len(i)) > 0.15)]


def endogenous(
    outcome: str, is_binary: bool, groupings: tuple[str, ...], seed: int
) -> pd.DataFrame:
    """x1 shares a shock with the outcome, and z moves x1 alone."""
    data, rng = (
        outcomes.panel(outcome, groupings, (20, 10), 0.7, seed),
        np.random.default_rng([seed, 1]),
    )
    z, shock = rng.standard_normal((2, len(data)))
    x1 = 1.0 * (0.7 * z + shock > 0) if is_binary else 0.4 * (z + shock)
    effect = 0.3 * np.sin(data.i + data.t) * ("i:t" in groupings) + 0.3 * np.cos(data.j)
    x1 = x1 + effect * (not is_binary)
    index = (x1 - 0.5 * data.x2 + effect + 0.4 * shock).to_numpy()
    return data.assign(x1=x1, z=z, y=outcomes.OUTCOMES[outcome](index, rng))


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its whole right-hand side, its data by seed, and its options."""
    terms, logs = "x1 + x2" + TWO_WAY, partial(flows, True, (30, 3))
    found = [
        (method, terms, logs, {"method": method, **cov})
        for method, cov in [
            ("tetrad", {"cov_type": "HC1"}),
            ("triad", {"cluster": "pair(i, j)"}),
            ("eaton_kortum", {}),
        ]
    ]
    for moments in ("gmm1", "gmm2", "charbonneau"):
        options = {"family": "poisson", "method": "tetrad_gmm", "moments": moments}
        found.append((f"tetrad_gmm, {moments}", terms, partial(flows, False, (30, 1)), options))
        by_origin = partial(flows, False, (30, 5)), {**options, "cluster": "i"}
        found.append((f"tetrad_gmm, {moments} by i", terms, *by_origin))
    for label, family, is_binary, groupings, cov in [
        ("ppml", "poisson", False, outcomes.THREE_WAY, {"cluster": "i:j"}),
        ("binary", "poisson", True, ("i", "j", "t"), {}),
        ("probit", "probit", False, ("i", "j", "t"), {}),
    ]:
        terms = "x2 + [x1 ~ z]" + "".join(f" + fe({grouping})" for grouping in groupings)
        data = partial(endogenous, family, is_binary, groupings)
        found.append((f"control_function, {label}", terms, data, {"family": family, **cov}))
    return found
