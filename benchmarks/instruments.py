"""Endogenous regressors: ``python -m benchmarks.instruments [DRAWS [LABEL ...]]``.

It prints the bias and coverage for x1, whose slope is 1, and how often each 5% test rejects. All
variances are 1. ``benchmarks.validity`` takes its designs from here too.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import multipanel as mp

INDEX, PAIRS = ["i", "j", "t"], ("i:j", "i:t", "j:t")


class Cells:
    """A random part of a grid, and standard normal draws by its rows or by a grouping."""

    def __init__(self, shape: tuple[int, int, int], keep: float, seed: int) -> None:
        self.rng, self.shape = np.random.default_rng(seed), shape
        cells = np.indices(shape).reshape(3, -1).T
        self.frame = pd.DataFrame(cells[self.rng.random(len(cells)) < keep], columns=INDEX)

    def draw(self, grouping: str = "i:j:t") -> np.ndarray:
        axes = [INDEX.index(name) for name in grouping.split(":")]
        values = self.rng.standard_normal([self.shape[at] for at in axes])
        return values[tuple(self.frame[INDEX[at]] for at in axes)]

    def panel(self, x1: np.ndarray, x2: np.ndarray, rest: np.ndarray, **more) -> pd.DataFrame:
        return self.frame.assign(x1=x1, x2=x2, y=x1 - 0.5 * x2 + rest, **more)


def outside(seed, shape=(20, 20, 10), groupings=PAIRS, link=0.5, count=3, strength=0.3, uneven=0.0):
    """x1 shares ``link`` of the error. With ``uneven``, that depends on z1 and has pair trends."""
    cells = Cells(shape, 0.7, seed)
    z = {f"z{k + 1}": cells.draw() + 0.5 * cells.draw("i:j") for k in range(count)}
    error = cells.draw() * (1 + uneven * np.abs(z["z1"]))
    error += uneven * cells.draw("i:j") * (cells.frame.t.to_numpy() - shape[2] / 2) / 3
    effects = sum(cells.draw(grouping) for grouping in groupings)
    x1 = strength * sum(z.values()) + link * error + cells.draw()
    return cells.panel(x1, cells.draw() + cells.draw("i:j"), effects + error, **z)


def correlated(seed, shape, keep, groupings, level):
    """x1 is its level's effect, a part that it shares with each of x2, z1 and z2, and noise."""
    cells = Cells(shape, keep, seed)
    effects, shared = {g: cells.draw(g) for g in groupings}, cells.draw(level)
    x2, z1, z2 = (shared + cells.draw(level) + cells.draw() for _ in range(3))
    rest = sum(effects.values()) + z1 + z2 + cells.draw()
    return cells.panel(effects[level] + shared + cells.draw(level), x2, rest, z1=z1, z2=z2)


def two_sided(seed):
    """x1 follows the effect of i and z1 that of j, and x2 shares a part with each."""
    cells = Cells((60, 60, 8), 0.3, seed)
    effects, shared = ({name: cells.draw(name) for name in "ij"} for _ in range(2))
    x1, z1 = (effects[name] + shared[name] + cells.draw(name) for name in "ij")
    rest = sum(effects.values()) + cells.draw("t") + z1 + cells.draw()
    return cells.panel(x1, sum(shared.values()) + cells.draw(), rest, z1=z1)


def self_instrumented(seed):
    """The pair-level x1 follows the effects of i and t, and no row-level regressor is exogenous."""
    cells = Cells((20, 20, 8), 0.63, seed)
    effects = {grouping: cells.draw(grouping) for grouping in PAIRS}
    x1 = cells.draw("i:j") + pd.Series(effects["i:t"]).groupby(cells.frame.i).transform("mean")
    total = sum(effects.values())
    return cells.panel(x1.to_numpy(), total + cells.draw(), total + cells.draw())


def loadings(seed, periods, spread=1.0):
    """x1 loads on the effect of i and t by 1, plus or minus up to ``spread``."""
    cells = Cells((6, 6, periods), 1.0, seed)
    effect = cells.draw("i:t")
    x1 = (1 + spread * np.linspace(-1, 1, 6))[cells.frame.i] * effect + cells.draw("i:t")
    rest = effect + cells.draw("i:j") + cells.draw("j:t") + cells.draw()
    return cells.panel(x1, cells.draw(), rest)


def reciprocal(seed):
    """Half of each flow comes back, and the two directions' errors are correlated."""
    rng, shape = np.random.default_rng(seed), (20, 20, 5)
    x1, x2, error = rng.standard_normal((3, *shape))
    own = x1 - 0.5 * x2 + rng.standard_normal((20, 20, 1)) + error + 0.3 * error.swapaxes(0, 1)
    columns = {"x1": x1, "x2": x2, "y": (own + 0.5 * own.swapaxes(0, 1)) / 0.75}
    data = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=INDEX)
    data = data.assign(**{name: values.ravel() for name, values in columns.items()})
    return data[(data.i != data.j) & (rng.random(len(data)) < 0.88)]


def main_effects(seed, shape, source=None):
    """Effects of i, j and t. The regressors vary in all three, and x1 follows the ``source``."""
    cells = Cells(shape, 1.0, seed)
    effects = {name: cells.draw(name) for name in INDEX}
    x1, x2 = (sum(map(cells.draw, INDEX)) + cells.draw() for _ in range(2))
    return cells.panel(x1 + 2 * effects.get(source, 0), x2, sum(effects.values()) + cells.draw())


def terms(kind: str, groupings: tuple[str, ...]) -> str:
    return "".join(f" + {kind}({grouping})" for grouping in groupings)


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with the right of its formula, its data by seed, and its options."""

    def design(label, text, data, **options):
        regressors = "x2" if "[x1" in text else "x1 + x2"
        return label, regressors + text, data, {"method": label.partition(",")[0], **options}

    three, fixed = " + [x1 ~ z1 + z2 + z3]", terms("fe", PAIRS)
    many = f" + [x1 ~ {' + '.join(f'z{k + 1}' for k in range(20))}]{fixed}"
    weak, uneven = partial(outside, count=20, strength=0.05), partial(outside, uneven=1.0)
    by_pair = partial(outside, groupings=("i:j",))
    taylor = " + z1 + z2 + re(i:j, correlated = x1)"
    crossed = partial(correlated, shape=(20, 20, 8), keep=0.63, groupings=PAIRS, level="i:j")
    mixed = partial(correlated, shape=(60, 60, 8), keep=0.3, groupings=tuple(INDEX), level="i")
    balanced = partial(correlated, shape=(25, 25, 4), keep=1.0, groupings=("i:j",), level="i:j")
    own = " + re(i:j, correlated = x2) + re(i:t, correlated = x1 + x2) + re(j:t, correlated = x2)"
    both_sides = " + z1 + re(i, correlated = x1) + re(j, correlated = z1) + fe(t)"
    one_side = " + z1 + z2 + re(i, correlated = x1) + re(j) + fe(t)"
    known = {"i": 1.0, "j": 1.0, "residual": 1.0}
    long = " + re(i:j) + re(i:t, correlated = x1) + re(j:t)"
    return [
        design("2sls", three + fixed, outside),
        design("2sls, exogenous", three + fixed, partial(outside, link=0.0)),
        design("2sls, small", three + fixed, partial(outside, shape=(8, 8, 9))),
        design("2sls, clustered", three + fixed, uneven, cluster="i:j"),
        design("gmm, clustered", three + fixed, uneven, cluster="i:j"),
        design("2sls, 20 weak", many, weak),
        design("liml, 20 weak", many, weak),
        design("2sls, reciprocity", " + [rev(y) ~ rev(x1) + rev(x2)] + fe(i:j)", reciprocal),
        design("between, instruments", three, by_pair, cov_type="HC1"),
        design("ec2sls", three + " + re(i:j)", by_pair),
        design("ec2sls, crossed", three + terms("re", PAIRS), outside),
        design("g2sls", three + " + re(i:j) + fe(i:t) + fe(j:t)", outside),
        design("swar, correlated", " + z1 + z2" + terms("re", PAIRS), crossed),
        design("hausman_taylor", taylor + terms("re", PAIRS[1:]), crossed),
        design("hausman_taylor_2sls", taylor + terms("re", PAIRS[1:]), crossed),
        design("hausman_taylor, mixed", both_sides, two_sided),
        design("hausman_taylor, weak", one_side, mixed),
        design("hausman_taylor, weak, known", one_side, mixed, variances=known),
        design("hausman_taylor, own stratum", own, self_instrumented),
        design("amemiya_macurdy", taylor, balanced),
        design("breusch_mizon_schmidt", taylor.replace("= x1", "= x1 + z2"), balanced),
        design("covariance_gmm", long, partial(loadings, periods=2000)),
        design("covariance_gmm, T=200", long, partial(loadings, periods=200)),
        design("covariance_gmm, alike", long, partial(loadings, periods=2000, spread=0.0)),
    ]


def rejects(test) -> float:
    return float(test.pvalue < 0.05) if test.applies else np.nan


def draw(text: str, data: pd.DataFrame, options: dict[str, object]) -> dict[str, float]:
    result = mp.fit(f"y ~ {text}", data, index=INDEX, **options)
    return {
        "error": result.params["x1"] - 1,
        "t": rejects(result.t_test("x1 = 1")),
        "overid": rejects(mp.diagnostics.overid(result)),
        "endogeneity": rejects(mp.diagnostics.endogeneity(result)),
        "hausman": rejects(result.hausman()),
        "warned": any("weak" in note or "hardly" in note for note in result.notes),
    }


def by_effect(seed: int) -> dict[str, float]:
    """Only the effect of i is correlated with a regressor."""
    data = main_effects(seed, (20, 20, 20), "i")
    formulas = {
        tested: f"y ~ x1 + x2 + re({tested})" + terms("fe", tuple(set(INDEX) - {tested}))
        for tested in INDEX
    }
    return {name: rejects(mp.fit(text, data).hausman()) for name, text in formulas.items()}


def fixed_sets(seed: int) -> dict[str, float]:
    """fe(i) + fe(j) against more, where the effects of t are uncorrelated, or correlated."""
    found, model = {}, "y ~ x1 + x2"
    for name, source in {"size": None, "power": "t"}.items():
        data = main_effects(seed, (12, 12, 12), source)
        small = mp.fit(model + terms("fe", ("i", "j")), data)
        for label, groupings in {"t": tuple(INDEX), "pairs": PAIRS}.items():
            large = mp.fit(model + terms("fe", groupings), data)
            found[f"{name} against {label}"] = rejects(mp.hausman(large, small))
    return found


TESTS = {"hausman, by effect": by_effect, "hausman, fixed sets": fixed_sets}


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    seeds, labels = range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000), sys.argv[2:]

    def shares(found: pd.DataFrame) -> str:
        return ", ".join(f"{name} {share:.1%}" for name, share in found.mean().dropna().items())

    print(f"{len(seeds):,} draws")
    for label, text, data, options in designs():
        if label in labels or not labels:
            found = pd.DataFrame([draw(text, data(seed), options) for seed in seeds], dtype=float)
            errors = found.pop("error")
            spread = f"median bias {errors.median():7.4f}, s.d. {errors.std():.4f}"
            print(f"{label:28}{spread}; {shares(found)}", flush=True)
    for label, run in TESTS.items():
        if label in labels or not labels:
            print(f"{label:28}{shares(pd.DataFrame(map(run, seeds)))}", flush=True)


if __name__ == "__main__":
    main()
