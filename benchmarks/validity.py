"""Bias, coverage and test size: ``python -m benchmarks.validity [DRAWS [LABEL ...]]``.

Every linear design is a 20 x 20 x 10 panel without self flows, of which 70% of the rows are kept.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import multipanel as mp
from benchmarks import (
    conditional,
    dynamic,
    factors,
    gravity,
    instruments,
    nonparametric,
    observation,
    outcomes,
    quantile,
    selection,
    slopes,
    slopes_iv,
    spatial,
)

PAIRS = {"i:j": 1.0, "i:t": 0.5, "j:t": 0.25}
FIXED = " + fe(i:j) + fe(i:t) + fe(j:t)"
TRUTH = "x1 = 1, x2 = -0.5"


@dataclass(frozen=True)
class Design:
    """``effects`` are the true variances. The regressors share ``correlation`` of the effects."""

    label: str
    terms: str
    effects: dict[str, float]
    correlation: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)
    spread: float = 0.0
    """Where positive, each origin has further noise, whose log scale has this deviation."""
    shocks: Callable[[pd.DataFrame, np.random.Generator], np.ndarray] | None = None
    """Dependent noise. Each regressor and the error gain a draw of their own."""
    slopes: tuple[str, ...] = ()
    """The groupings over which the slope of x1 varies, each with a variance of 0.25."""
    data: Callable[[int], pd.DataFrame] | None = None
    """By seed, the panel of another family, in place of the linear one."""
    regressors: str = "x1 + x2"


def by_origin(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """A trend for each origin, which pair effects do not absorb, of very uneven size."""
    return (rng.standard_normal(20) * np.geomspace(0.05, 0.5, 20))[data.i] * (data.t - 4.5)


def by_pair_variance(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(len(data)) * abs(data.i - data.j) / 4


def by_member(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    own = rng.normal(0, 0.5, 20)
    return np.asarray(own[data.i] + own[data.j])


def by_distance(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The pairs are places on a 20 x 20 map, and each shares shocks with the eight around it."""
    grid = rng.normal(0, 0.5, (21, 21))
    return np.sum([grid[data.i + a, data.j + b] for a in (0, 1) for b in (0, 1)], axis=0)


BY_ORIGIN = {
    "cluster": {},
    "CR2": {"cov_type": "CR2"},
    "CR3": {"cov_type": "CR3"},
    "wild": {"cov_type": "bootstrap", "cov_kwds": {"method": "wild", "reps": 999}},
    "pairs": {"cov_type": "bootstrap", "cov_kwds": {"reps": 99}},
}
CONLEY = {"cov_type": "conley", "cov_kwds": {"x": "i", "y": "j", "cutoff": 1.5}}

DESIGNS = [
    Design("ols", "", {}),
    Design("ols, clustered", "", {"i:j": 1.0}, options={"cluster": "i:j"}),
    Design("within", FIXED, PAIRS, 0.5),
    Design("within, clustered", FIXED, PAIRS, 0.5, {"cluster": "i:j"}),
    Design("between, HC3", "", {"i:j": 1.0}, options={"method": "between", "cov_type": "HC3"}),
    Design(
        "first_difference, clustered",
        FIXED,
        PAIRS,
        0.5,
        {"method": "first_difference", "cluster": "i:j"},
    ),
    Design("fgls", FIXED, PAIRS, 0.5, {"method": "fgls", "heteroskedastic": "i"}, spread=0.5),
    Design(
        "fgls, mixed",
        " + fe(j:t) + re(i)",
        {"j:t": 1.0, "i": 0.5},
        options={"method": "fgls", "heteroskedastic": "i"},
        spread=0.5,
    ),
    Design("swar", FIXED.replace("fe(", "re("), PAIRS),
    Design("swar, clustered", FIXED.replace("fe(", "re("), PAIRS, options={"cov_type": "cluster"}),
    Design("swar, mixed", FIXED.replace("fe(j:t)", "re(j:t)"), PAIRS),
    Design("swar, gls='none'", FIXED.replace("fe(", "re("), PAIRS, options={"gls": "none"}),
    *(
        Design(method, FIXED.replace("fe(", "re("), PAIRS, options={"method": method})
        for method in (
            "walhus",
            "amemiya",
            "henderson3",
            "nerlove",
            "means",
            "minque",
            "reml",
            "ml",
        )
    ),
    Design("reml, mixed", FIXED.replace("fe(j:t)", "re(j:t)"), PAIRS, options={"method": "reml"}),
    Design(
        "reml, mundlak",
        FIXED.replace("fe(", "re("),
        PAIRS,
        options={"method": "reml", "mundlak": True},
    ),
    *(
        Design(
            f"{method}, slopes",
            " + re(1 + x1 | i) + re(1 + x1 | j)",
            {"i": 1.0, "j": 0.5},
            options={
                "method": method,
                **({"draws": 200, "burn_in": 30} if method == "bayes" else {}),
            },
            slopes=("i", "j"),
        )
        for method in (
            "reml",
            "ml",
            "minque",
            "moments_within",
            "moments_overall",
            "swamy",
            "bayes",
        )
    ),
    *(
        Design(
            f"{method}, {name} by i",
            terms,
            effects,
            options={"cluster": "i", **options},
            shocks=by_origin,
        )
        for method, terms, effects in (
            ("within", " + fe(i:j) + fe(t)", {"i:j": 1.0, "t": 1.0}),
            ("swar", " + re(i:j)", {"i:j": 1.0}),
        )
        for name, options in BY_ORIGIN.items()
    ),
    Design(
        "swar, CR2 by i:j, crossed",
        FIXED.replace("fe(", "re("),
        PAIRS,
        options={"cov_type": "CR2", "cluster": "i:j"},
    ),
    Design(
        "within, groupwise", FIXED, PAIRS, 0.5, {"cov_type": "groupwise"}, shocks=by_pair_variance
    ),
    Design("within, dyadic", " + fe(t)", {"t": 1.0}, 0.5, {"cov_type": "dyadic"}, shocks=by_member),
    Design("within, conley", " + fe(t)", {"t": 1.0}, 0.5, CONLEY, shocks=by_distance),
    *(
        Design(label, terms, {}, options=options, data=data)
        for label, terms, data, options in outcomes.designs()
        + selection.designs()
        + conditional.designs()
        + dynamic.designs()
        + observation.designs()
        + quantile.designs()
        + nonparametric.designs()
        + slopes.designs()
        + slopes_iv.designs()
        + spatial.designs()
        + factors.designs()
    ),
    *(
        Design(label, "", {}, options=options, data=data, regressors=terms)
        for label, terms, data, options in gravity.designs() + instruments.designs()
    ),
]


def draw(design: Design, seed: int) -> dict[str, float]:
    data = mp.datasets.simulate(
        effects=design.effects, correlation=design.correlation, keep=0.7, self_flows=False, rng=seed
    )
    if design.data:
        data = design.data(seed)
    if design.spread:
        rng = np.random.default_rng([seed, 1])
        scales = rng.lognormal(0, design.spread, data.i.max() + 1)
        data["y"] += scales[data.i] * rng.standard_normal(len(data))
    if design.shocks:
        rng = np.random.default_rng([seed, 2])
        one, two, error = (design.shocks(data, rng) for _ in range(3))
        data = data.assign(x1=data.x1 + one, x2=data.x2 + two, y=data.y + one - 0.5 * two + error)
    for number, name in enumerate(design.slopes):
        data["y"] += (
            np.random.default_rng([seed, 3, number]).normal(0, 0.5, 20)[data[name]] * data.x1
        )
    result = mp.fit(
        f"y ~ {design.regressors}{design.terms}", data, index=["i", "j", "t"], **design.options
    )
    hausman = result.hausman()
    return {
        "error": result.params["x1"] - 1,
        "covered": result.t_test("x1 = 1").pvalue > 0.05,
        "F": result.f_test(TRUTH).pvalue < 0.05,
        "Hausman": hausman.pvalue < 0.05 if hausman.applies else np.nan,
    }


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    missing = set(mp.methods().index) - {design.label.partition(",")[0] for design in DESIGNS}
    if missing:
        sys.exit(f"No design for: {', '.join(sorted(missing))}")
    print(
        f"{draws:,} "
        f"draws\n{'':28}{'bias':>9}{'s.d.':>8}{'coverage':>10}{'F size':>8}{'Hausman size':>14}"
    )
    for design in [d for d in DESIGNS if d.label in sys.argv[2:]] or DESIGNS:
        found = pd.DataFrame([draw(design, seed) for seed in range(draws)], dtype=float)
        mean = found.mean()
        hausman = "" if np.isnan(mean.Hausman) else f"{mean.Hausman:.1%}"
        print(
            f"{design.label:28}{mean.error:9.4f}{found.error.std():8.4f}{mean.covered:10.1%}{mean.F:8.1%}{hausman:>14}",
            flush=True,
        )


if __name__ == "__main__":
    main()
