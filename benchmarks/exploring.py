"""``python -m benchmarks.exploring [DRAWS]``: the search for effects, and the corrected shares."""

import sys
import timeit
import warnings

import numpy as np
import pandas as pd

import multipanel as mp
from benchmarks.panels import flows

INDEX = ["i", "j", "t"]


def planted(structure, rng, scale):
    """70% of 30 x 30 x 10 cells. x shares half of each effect, and the error's s.d. is 1."""
    data = pd.DataFrame(np.indices((30, 30, 10)).reshape(3, -1).T, columns=INDEX)
    data = data[rng.random(len(data)) < 0.7]
    effects = np.zeros(len(data))
    for term in structure:
        codes = data.groupby(term.split(":")).ngroup().to_numpy()
        effects += rng.normal(0, scale, codes.max() + 1)[codes]
    x = rng.normal(size=len(data)) + effects / 2
    return data.assign(x=x, y=x + effects + rng.normal(size=len(data)))


def recovery(draws, scale):
    """For each of the 18 structures, how often AIC and BIC find it."""
    rng = np.random.default_rng(0)
    found = {}
    for name in mp.search_effects("y ~ x", planted([], rng, 0), INDEX).table.index:
        terms = [effect.grouping.name for effect in mp.parse(f"y ~ {name}").effects]
        tables = [
            mp.search_effects("y ~ x", planted(terms, rng, scale), INDEX).table
            for _ in range(draws)
        ]
        found[name] = {c: np.mean([t[c].idxmin() == name for t in tables]) for c in ("aic", "bic")}
    return pd.DataFrame(found).T


def mobility(draws):
    """600 workers at 100 firms for three years, with uneven errors. The effects are fixed."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"worker": np.arange(600).repeat(3), "firm": rng.integers(100, size=1_800)})
    stays = (rng.random(1_800) < 0.6) & data.worker.duplicated()
    data["firm"] = data.firm.mask(stays).ffill().astype(int)
    data["y"] = rng.normal(0, 0.5, 600)[data.worker] + rng.normal(0, 0.3, 100)[data.firm]
    spread = np.where(data.groupby("worker").firm.transform("nunique") > 1, 0.7, 0.3)

    def lines(frame, **options):
        return mp.decompose(mp.fit("y ~ fe(worker) + fe(firm)", frame), **options)["variance"]

    found = {"true": lines(data)}
    samples = [data.assign(y=data.y + rng.normal(0, spread)) for _ in range(draws)]
    for kind in (None, "analytic", "jackknife"):
        every = [lines(own, bias_correction=kind, rng=k) for k, own in enumerate(samples)]
        every = pd.concat(every, axis=1)
        found[kind or "uncorrected"] = every.mean(axis=1)
    return pd.DataFrame(found).assign(error=every.sem(axis=1)).drop("var(residual)")


def speed():
    data = flows(200, 40)
    calls = {
        "within": lambda: mp.fit("y ~ x1 + x2 + x3 + fe(i:j) + fe(i:t) + fe(j:t)", data),
        "search": lambda: mp.search_effects("y ~ x1 + x2 + x3", data, INDEX),
    }
    within, search = (min(timeit.repeat(call, number=1, repeat=4)) for call in calls.values())
    print(f"search {search:.2f} s, within {within:.3f} s: {search / within:.1f} times")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    if sys.argv[1:] == ["speed"]:
        speed()
    else:
        draws = int(sys.argv[1]) if sys.argv[1:] else 50
        rates = recovery(draws, 0.5)
        print(rates, rates.mean(), mobility(4 * draws).round(4), sep="\n\n")
