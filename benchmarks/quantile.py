"""The bias of quantile regression with effects: ``python -m benchmarks.quantile [DRAWS [TITLE]]``.

The outcome is a + x + (1 + x/2) e for a standard normal e, so the slope at quantile τ is
1 + Φ⁻¹(τ)/2. A bias is the mean gap to the pooled fit with known effects, which has the same noise.
The second column smooths that fit by the same loss and bandwidth, and so leaves out the bias of
smoothing. TITLE keeps the designs whose titles contain it.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import signal, special

import multipanel as mp

INDEX = ["i", "j", "t"]
PAIRS = ("i:j", "i:t", "j:t")
ANALYTIC, JACKKNIFE = ({"bias_correction": kind} for kind in ("analytic", "jackknife"))
HOROWITZ = {"method": "horowitz"}


def _grid(shape: tuple[int, ...]) -> pd.DataFrame:
    return pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=INDEX)


def _effects(data: pd.DataFrame, groupings: tuple[str, ...], rng) -> np.ndarray:
    codes = [data.groupby(grouping.split(":")).ngroup().to_numpy() for grouping in groupings]
    return sum(rng.standard_normal(own.max() + 1)[own] for own in codes)


def scaled(shape: tuple[int, ...], groupings: tuple[str, ...], seed: int) -> pd.DataFrame:
    data, rng = _grid(shape), np.random.default_rng(seed)
    a, (noise, error) = _effects(data, groupings, rng), rng.standard_normal((2, len(data)))
    x = 2 * special.ndtr(noise + 0.3 * a * (len(groupings) > 1))
    return data.assign(a=a, x=x, y=a + x + (1 + x / 2) * error)


def autoregressive(shape: tuple[int, ...], groupings: tuple[str, ...], seed: int) -> pd.DataFrame:
    """x is the last outcome, with a coefficient of 0.5, after 50 periods that are left out."""
    data, rng = _grid((*shape[:2], shape[2] + 50)), np.random.default_rng(seed)
    a = _effects(data, groupings, rng)
    shocks = (a + rng.standard_normal(len(data))).reshape(shape[0] * shape[1], -1)
    y = signal.lfilter([1], [1, -0.5], shocks).ravel()
    return data.assign(a=a, x=np.roll(y, 1), y=y).query("t >= 50")


ONE_EFFECT = {
    "exact": {},
    "horowitz": HOROWITZ,
    "horowitz, analytic": HOROWITZ | ANALYTIC,
    "horowitz, jackknife": HOROWITZ | JACKKNIFE,
    "exact, jackknife": JACKKNIFE,
}
SMOOTH = {
    label: {"bandwidth": 0.25, **options}
    for label, options in (
        ("smooth", {}),
        ("smooth, analytic", ANALYTIC),
        ("smooth, jackknife", JACKKNIFE),
    )
}
LAGGED = {
    "horowitz": HOROWITZ,
    **{f"analytic, {m} lags": HOROWITZ | ANALYTIC | {"bias_lags": m} for m in (1, 3)},
    "jackknife": HOROWITZ | JACKKNIFE,
}
BIASES = [
    ("one effect, T = 10", scaled, (60, 50, 10), PAIRS[:1], 0.75, ONE_EFFECT),
    ("one effect, T = 30", scaled, (40, 25, 30), PAIRS[:1], 0.75, ONE_EFFECT),
    ("one effect, T = 20", scaled, (30, 50, 20), PAIRS[:1], 0.75, {"canay": {"method": "canay"}}),
    ("ij + it + jt", scaled, (30, 30, 20), PAIRS, 0.75, SMOOTH),
    ("i + j + t", scaled, (30, 30, 20), tuple(INDEX), 0.75, SMOOTH),
    ("AR(1), T = 30", autoregressive, (20, 20, 30), PAIRS[:1], 0.5, LAGGED),
]


def _holed(groupings: tuple[str, ...], tau: float, kind: str, seed: int) -> pd.DataFrame:
    """20 x 20 x 10 with 70% of the rows. At quantile ``tau`` the slopes are 1 and -0.5.

    Under ``"scale"`` x1 widens the errors, and under ``"shift"`` nothing does. ``"random"`` effects
    are independent of the regressors, which have effects of their own.
    """
    rng, data = np.random.default_rng([seed, 9]), _grid((20, 20, 10))
    data = data[(data.i != data.j) & (rng.random(len(data)) < 0.7)]
    a, (noise, x2, error) = _effects(data, groupings, rng), rng.standard_normal((3, len(data)))
    x1 = 2 * special.ndtr(noise + (_effects(data, groupings, rng) if kind == "random" else 0.3 * a))
    error = (error - special.ndtri(tau)) * (1 + x1 / 2 if kind == "scale" else 1)
    return data.assign(x1=x1, x2=x2, y=a + x1 - 0.5 * x2 + error)


def designs() -> list[tuple]:
    """For benchmarks.validity: the label, the terms, the data by seed, and the options."""
    bootstrap = {"cov_type": "bootstrap", "cov_kwds": {"reps": 49}}
    rows = [
        ("exact", "fe", INDEX, 0.75, "scale", {}),
        ("exact, clustered", "fe", INDEX, 0.75, "scale", {"cluster": "i:j"}),
        ("exact, pair effects", "fe", PAIRS[:1], 0.5, "scale", {}),
        ("exact, jackknife", "fe", PAIRS[1:2], 0.75, "scale", JACKKNIFE),
        ("exact, random", "re", PAIRS[:1], 0.75, "random", {}),
        ("exact, mundlak", "re", PAIRS[:1], 0.5, "random", {"mundlak": True}),
        ("exact, penalised", "fe", PAIRS[:1], 0.5, "random", {"penalty": 1, **bootstrap}),
        ("smooth", "fe", INDEX, 0.75, "scale", {}),
        ("smooth, pair effects", "fe", PAIRS, 0.5, "scale", {}),
        ("horowitz", "fe", INDEX, 0.75, "scale", {}),
        ("canay", "fe", PAIRS[1:2], 0.75, "shift", {}),
        ("canay, bootstrap", "fe", PAIRS[1:2], 0.75, "shift", bootstrap),
        ("minimum_distance", "fe", ["t"], 0.5, "scale", {}),
    ]
    return [
        (
            label,
            "".join(f" + {term}({grouping})" for grouping in groupings),
            partial(_holed, tuple(groupings), tau, kind),
            {"method": label.partition(",")[0], "quantile": tau, **options},
        )
        for label, term, groupings, tau, kind, options in rows
    ]


def _gaps(
    data: pd.DataFrame, groupings: tuple[str, ...], tau: float, fits: dict
) -> Iterator[np.ndarray]:
    @cache
    def known(method: str = "exact", bandwidth: float | None = None) -> float:
        return mp.fit("I(y - a) ~ x", data, method, quantile=tau, bandwidth=bandwidth).params["x"]

    formula = " + ".join(["y ~ x", *(f"fe({grouping})" for grouping in groupings)])
    for options in fits.values():
        result = mp.fit(formula, data, index=INDEX, quantile=tau, **options)
        bandwidth = result.details.bandwidth
        references = [known(), known(result.method, bandwidth) if bandwidth else known()]
        yield (result.params["x"] if result.converged else np.nan) - np.array(references)


def main() -> None:
    warnings.simplefilter("ignore", mp.MultipanelWarning)
    draws, chosen = int(sys.argv[1]) if len(sys.argv) > 1 else 100, " ".join(sys.argv[2:])
    print(f"{draws} draws\n{'':44}{'bias (s.e.)':>17}{'less smoothing':>17}")
    for title, make, shape, groupings, tau, fits in BIASES:
        if chosen not in title:
            continue
        samples = (make(shape, groupings, seed) for seed in range(draws))
        gaps = np.array([list(_gaps(data, groupings, tau, fits)) for data in samples])
        means, errors = gaps.mean(axis=0), gaps.std(axis=0, ddof=1) / draws**0.5
        for label, *own in zip(fits, means, errors, strict=True):
            cells = "".join(f"{m:9.3f} ({e:.3f})" for m, e in zip(*own, strict=True))
            print(f"{title:22}{label:22}{cells}", flush=True)


if __name__ == "__main__":
    main()
