"""How often tests reject a true null: ``python -m benchmarks.sizes [DRAWS [LABEL ...]]``.

The level is 5%. Every design is a 20 x 20 x 10 panel without self flows, of which 70% of the rows
are kept, so that the pairs' series have gaps.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

import multipanel as mp
from benchmarks.validity import FIXED, PAIRS
from multipanel.diagnostics.effect_tests import effects
from multipanel.diagnostics.homogeneity import slopes_test
from multipanel.diagnostics.lm_tests import lm_test
from multipanel.diagnostics.null_model import Study
from multipanel.diagnostics.pooling import poolability_test
from multipanel.diagnostics.serial_tests import serial_test
from multipanel.diagnostics.variance_tests import lr_test

Test = Callable[[Study], mp.TestResult]
BY_PERIOD = {"i:t": 0.5, "j:t": 0.25}


def serial(*kinds: str, order: int | None = None) -> dict[str, Test]:
    suffix = f", order {order}" if order else ""
    return {kind + suffix: partial(serial_test, kind=kind, order=order) for kind in kinds}


def lm(terms: str) -> dict[str, Test]:
    kinds = ["honda", "breusch_pagan"] + ["king_wu", "ghm"] * ("+" in terms)
    return {f"{kind} {terms}": partial(lm_test, terms=terms, kind=kind) for kind in kinds}


BY_UNIT = serial("wooldridge", "first_difference") | serial("wooldridge", order=2)
SERIAL = BY_UNIT | serial("breusch_godfrey", "durbin_watson", "baltagi_wu")
SERIAL |= serial("breusch_godfrey", order=2)
POOLING = {"poolability i": partial(poolability_test, text="i")}
NO_PAIR_EFFECTS = serial("bera_ar", "bera_re", "baltagi_li", "unobserved")


@dataclass(frozen=True)
class Design:
    """``effects`` are the true variances, and ``errors`` is "white", "uneven" or "walk"."""

    label: str
    terms: str
    effects: dict[str, float]
    tests: dict[str, Test]
    errors: str = "white"
    options: dict[str, str] = field(default_factory=dict)


DESIGNS = [
    Design("fixed", FIXED, PAIRS, SERIAL | POOLING | lm("pair(i, j):t")),
    Design("random", FIXED.replace("fe(", "re("), PAIRS, SERIAL | POOLING),
    Design("fixed, uneven", FIXED, PAIRS, BY_UNIT, "uneven"),
    Design("fixed, walk", FIXED, PAIRS, serial("random_walk"), "walk"),
    Design("fixed pairs", " + fe(i:j)", {"i:j": 1.0}, lm("i:t + j:t")),
    Design("by period", " + re(i:j) + re(i:t) + fe(j:t)", BY_PERIOD, NO_PAIR_EFFECTS | lm("i:j")),
    Design(
        "pooled",
        "",
        {},
        serial("wooldridge", "breusch_godfrey") | NO_PAIR_EFFECTS | lm("i:j + i:t + j:t"),
    ),
    Design(
        "likelihood",
        " + re(i:j) + re(i:t) + re(j:t)",
        {"i:j": 1.0, "i:t": 0.5},
        {
            "F of effects j:t": lambda study: effects(study.result, "j:t"),
            "lr j:t": partial(lr_test, terms="j:t"),
        },
        options={"method": "reml"},
    ),
    Design(
        "slopes",
        " + re(1 + x1 | i) + re(1 + x1 | t) + re(j)",
        {"i": 1.0, "j": 0.5},
        {
            "lr i|x1": partial(lr_test, terms="i|x1"),
            **{
                f"slopes t, {kind}": partial(slopes_test, text="t", kind=kind)
                for kind in ("gls", "ols")
            },
        },
    ),
    Design("pooled, nested", "", {}, lm("i + i:j")),
    Design(
        "plm, pairs",
        " + fe(i:j)",
        {"i:j": 1.0},
        serial("wooldridge") | serial("breusch_godfrey", order=1),
        options={"convention": "plm"},
    ),
    Design("plm, pooled", "", {}, serial("bera_ar", "baltagi_li"), options={"convention": "plm"}),
]


def draw(design: Design, seed: int) -> dict[str, float]:
    data = mp.datasets.simulate(effects=design.effects, keep=0.7, self_flows=False, rng=seed)
    rng, (i, j, t) = np.random.default_rng([seed, 1]), data[["i", "j", "t"]].to_numpy().T
    if design.errors == "uneven":
        data["y"] += rng.lognormal(0, 0.5, (20, 20))[i, j] * rng.standard_normal(len(data))
    if design.errors == "walk":
        # The outcome's own white noise is not part of a random walk, so it is made anew.
        data["y"] = data.x1 + rng.standard_normal((20, 20, 10)).cumsum(axis=2)[i, j, t]
    result = mp.fit(f"y ~ x1 + x2{design.terms}", data, index=["i", "j", "t"], **design.options)
    study = Study(result)  # as in mp.diagnose, the tests share their null models
    return {name: test(study).pvalue for name, test in design.tests.items()}


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(f"{draws:,} draws; the standard error of a size is {(0.05 * 0.95 / draws) ** 0.5:.1%}")
    for design in [d for d in DESIGNS if d.label in sys.argv[2:]] or DESIGNS:
        pvalues = pd.DataFrame([draw(design, seed) for seed in range(draws)])
        print(f"{design.label}: y ~ x1 + x2{design.terms}")
        for name, column in pvalues.items():
            missing = f" ({column.isna().sum()} not available)" if column.hasnans else ""
            print(f"    {name:36}{(column.dropna() < 0.05).mean():7.1%}{missing}", flush=True)


if __name__ == "__main__":
    main()
