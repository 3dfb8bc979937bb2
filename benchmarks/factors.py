"""Common factors and tests of dependence: ``python -m benchmarks.factors [STUDY ...]``.

Each cell is a mean over draws. One that has a published figure must meet it within three
simulation errors, of ours and of the source together.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import multipanel as mp
from benchmarks import factor_panels as panels
from multipanel.diagnostics import cd, cd_exponent

INDEX = ["i", "j", "t"]
CCE, SIDES = "y ~ x + cce(i:j, t)", " + fe(i:t) + fe(j:t)"
THEIR_DRAWS = 1_000


@dataclass(frozen=True)
class Cell:
    """``published`` is as printed, so that its rounding is known."""

    label: str
    value: float
    error: float
    draws: int
    published: str | None = None

    @property
    def is_met(self) -> bool:
        if self.published is None:
            return True
        rounding = 0.5 * 10.0 ** -len(self.published.partition(".")[2])
        margin = 3 * self.error * np.sqrt(1 + self.draws / THEIR_DRAWS) + rounding
        return abs(self.value - float(self.published)) <= margin


def mean(label: str, values: pd.Series, published: str | None = None) -> Cell:
    return Cell(label, values.mean(), values.sem(), len(values), published)


def rmse(label: str, errors: pd.Series, published: str) -> Cell:
    root = np.sqrt(np.mean(errors**2))
    return Cell(label, root, (errors**2).sem() / (2 * root), len(errors), published)


def repeat(draw: Callable[[np.random.Generator], dict], draws: int) -> pd.DataFrame:
    return pd.DataFrame([draw(np.random.default_rng([n, 10])) for n in range(draws)], dtype=float)


def rejects(result) -> bool:
    return result.t_test("x = 1").pvalue < 0.05


def bias(formula: str, data: pd.DataFrame, **options) -> float:
    return mp.fit(formula, data, **options).params["x"] - 1


def chapter() -> Iterator[Cell]:
    """Tables 10.1 and 10.2 of Kapetanios, Mastromarco, Serlenga and Shin (2017), at T = 50."""

    def draw(side, rng):
        first, second = panels.chapter(rng, side, False), panels.chapter(rng, side, True)
        three_way = mp.fit(CCE + SIDES, first)
        return {
            "2D": bias(CCE, first),
            "3D": bias(CCE + SIDES, second),
            "printed": rejects(three_way.with_cov("paper")),
            "corrected": rejects(three_way),
        }

    book = {5: ".0290 .0368 .133", 7: ".0207 .0238 .095", 10: ".0142 .0161 .081"}
    for side, figures in book.items():
        found, (plain, three_way, size) = repeat(partial(draw, side), 500), figures.split()
        yield rmse(f"{side} x {side}, DGP1, 2D: RMSE", found["2D"], plain)
        yield rmse(f"{side} x {side}, DGP2, 3D: RMSE", found["3D"], three_way)
        yield mean(f"{side} x {side}, DGP1, 3D: size as printed", found.printed, size)
        yield mean(f"{side} x {side}, DGP1, 3D: size", found.corrected)


def short() -> Iterator[Cell]:
    """Tables 1 and 3 of Peng and Forchini (2012), at N = 100 and T = 5."""

    def draw(variance, rng):
        model = mp.model("y ~ x + z", panels.peng_forchini(rng, variance), index=["i", "t"])
        fits = {kind: model.fit(f"factor_{kind}") for kind in ("msm", "dm", "fd")}
        found = {kind: (fit.params["x"] - 1) ** 2 for kind, fit in fits.items()}
        found |= {f"{kind} size": rejects(fit) for kind, fit in fits.items()}
        return found | {"ols": model.fit().params["x"] - 1}

    tables = (1, 0.0, ".002 .003 .002 .059 .124"), (3, 0.4, ".013 .018 .015 .064 .125")
    for table, variance, figures in tables:
        found = repeat(partial(draw, variance), 600)
        paper = dict(zip(["msm", "dm", "fd", "msm size", "ols"], figures.split(), strict=True))
        for name, values in found.items():
            measure = "" if "size" in name else " bias" if name == "ols" else " MSE"
            yield mean(f"Table {table}, {name}{measure}", values, paper.get(name))


def biases() -> Iterator[Cell]:
    """With loadings that are correlated between x and y, over 30 periods."""

    def global_factor(side, rng):
        data = panels.correlated(rng, side)
        return {
            "within": bias("y ~ x + fe(i:j)" + SIDES, data),
            "3D CCE": bias(CCE + SIDES, data),
            "ife": bias("y ~ x + ife(i:j, t, rank=1)" + SIDES, data),
        }

    def local_factors(side, rng):
        data = panels.local(rng, side)
        return {
            "local factors, 3D CCE": bias(CCE + SIDES, data),
            "local factors, local averages": bias(f"{CCE} + cce(i:j, i:t) + cce(i:j, j:t)", data),
        }

    def entry(side, rng):
        data = panels.entering(rng, side)
        return {f"late entry, {a}": bias(CCE, data, averages=a) for a in ("plain", "adjusted")}

    for draw, sides in (
        (global_factor, (12, 24, 48)),
        (local_factors, (15, 30)),
        (entry, (15, 30)),
    ):
        for side in sides:
            for name, values in repeat(partial(draw, side), 15).items():
                yield mean(f"{side} x {side}, {name}: bias", values)


def dynamics() -> Iterator[Cell]:
    """The coefficient 0.5 of lag(y), with 100 units and 50 periods."""
    ways = {"no lags": {}, "3 lags": {"cce_lags": 3}}
    ways["3 lags, jackknife"] = {"cce_lags": 3, "bias_correction": "jackknife"}

    def draw(rng):
        model = mp.model("y ~ lag(y) + x + cce(i, t)", panels.dynamic(rng), index=["i", "t"])
        found = {}
        for name, options in ways.items():
            fit = model.fit(cce_vars=["y", "x"], **options)
            (low, high), slope = fit.conf_int().iloc[0], fit.params.iloc[0]
            found |= {f"{name}: bias": slope - 0.5, f"{name}: coverage": low < 0.5 < high}
        return found

    for name, values in repeat(draw, 200).items():
        yield mean(name, values)


def tests() -> Iterator[Cell]:
    """On 14 x 14 x 49. The leftover factor has loadings of mean 0 and deviation 0.3."""

    def draw(formula, leftover, rng):
        data = panels.correlated(rng, 14, SIDES in formula, 49)
        if "cce" not in formula:
            data["y"] = rng.normal(data.x)
        shocks = rng.normal(0, leftover, (14, 14, 1)) * rng.normal(size=49)
        result = mp.fit(formula, data.assign(y=data.y + shocks.ravel()), index=INDEX)
        found = {"mean CD": cd(result, kind="cd").statistic}
        for kind in ("scaled_lm", "cdw", "cdw_plus"):
            found[kind] = cd(result, kind=kind, rng=rng).pvalue < 0.05
        return found

    within = "y ~ x + fe(i:j)"
    models = {"two-way": f"{within} + fe(t)", "three-way": within + SIDES, "CCE": CCE}
    for label, formula in models.items():
        for measure, leftover, draws in (("null", 0.0, 200), ("leftover", 0.3, 30)):
            for name, values in repeat(partial(draw, formula, leftover), draws).items():
                yield mean(f"{label}, {measure}: {name}", values)

    def star(rng):
        data = panels.frame(y=rng.normal(rng.normal(0.5, 0.7, (100, 1)) * rng.normal(size=100)))
        return {"size": cd(data, "y", index=["i", "t"], kind="cd_star").pvalue < 0.05}

    yield mean("one factor, 100 x 100: cd_star", repeat(star, 400)["size"])


def simulated() -> Iterator[Cell]:
    def draw(formula, kind, rng):
        result = mp.fit(formula, panels.errors(rng, kind), index=INDEX)
        return {"rejected": cd(result, draws=19, rng=rng).pvalue <= 0.05}

    within = "y ~ x + fe(i:j)"
    loaded = (f"loaded ~ x + {term}" for term in ("cce(i:j, t)", "ife(i:j, t, rank=1)"))
    for formula in (f"{within} + fe(t)", within + SIDES, *loaded):
        for kind, draws in (("plain", 100), ("uneven", 100), ("dependent", 20)):
            yield mean(
                f"{formula}, {kind}", repeat(partial(draw, formula, kind), draws)["rejected"]
            )


def exponents() -> Iterator[Cell]:
    def draw(truth, rng):
        data, found = panels.strength(rng, truth), {}
        for kind in ("average", "pairs"):
            estimate = cd_exponent(data, "y", index=["i", "t"], kind=kind)
            low, high = estimate.conf_int()[0]
            found |= {kind: estimate.statistic, f"{kind}, error": estimate.sd}
            found[f"{kind}, coverage"] = low <= truth <= high
        return found

    for truth in (0.6, 0.75, 0.9, 1.0):
        for name, values in repeat(partial(draw, truth), 100).items():
            yield mean(f"exponent {truth}: {name}", values)


def designs() -> list[tuple[str, str, Callable[[int], pd.DataFrame], dict[str, object]]]:
    """Each label, with its terms, its data by seed, and its options."""

    def design(label, terms, periods, is_tied):
        data = partial(panels.flows, periods, is_tied, SIDES in terms)
        return label, terms, data, {"method": label.partition(",")[0]}

    return [
        design("cce", " + cce(i:j, t)", 25, True),
        design("cce, three-way", " + cce(i:j, t)" + SIDES, 25, False),
        design("mean_group, cce", " + cce(i:j, t)", 25, True),
        design("mean_group, cce, three-way", " + cce(i:j, t)" + SIDES, 25, False),
        design("interactive", " + ife(i:j, t, rank=1)", 25, True),
        *(design(f"factor_{kind}", "", 5, False) for kind in ("msm", "dm", "fd")),
    ]


STUDIES = {
    study.__name__: study
    for study in (chapter, short, biases, dynamics, tests, simulated, exponents)
}


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    print(f"{'':48}{'draws':>6}{'ours':>9}{'error':>8}{'published':>10}")
    is_met = True
    for name in sys.argv[1:] or STUDIES:
        for cell in STUDIES[name]():
            figures = f"{cell.draws:6}{cell.value:9.4f}{cell.error:8.4f}{cell.published or '':>10}"
            print(f"{cell.label:48}{figures}{'' if cell.is_met else '  MISSED'}", flush=True)
            is_met &= cell.is_met
    sys.exit(0 if is_met else "A published figure was missed.")


if __name__ == "__main__":
    main()
