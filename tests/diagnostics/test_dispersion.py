"""The Pesaran-Yamagata test against its definition."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import multipanel as mp
from tests.support import DESIGNS, annihilator, dummies, panel

INDEX = ["i", "j", "t"]


def dense_delta(data, slopes, nuisance=(), effects=()):
    data = data.sort_values(["i", "j"])
    parts = [part for _, part in data.groupby(["i", "j"])]
    own = [np.c_[np.ones(len(part)), part[list(nuisance)]] for part in parts]
    residuals = annihilator(np.c_[block_diag(*own), data[slopes], dummies(data, *effects)]) @ data.y
    units, p = [], len(slopes)
    for part, z, e in zip(
        parts, own, np.split(residuals, np.cumsum(list(map(len, own)))), strict=False
    ):
        x, free = annihilator(z) @ part[slopes].to_numpy(), len(z) - z.shape[1]
        if free > p:
            units.append((np.linalg.lstsq(x, e)[0], x.T @ x / (e @ e / free), free))
    pooled = np.linalg.solve(sum(w for _, w, _ in units), sum(w @ b for b, w, _ in units))
    total = sum((b - pooled) @ w @ (b - pooled) - p for b, w, _ in units)
    variance = sum(2 * p * (free - p) / (free + 2) for *_, free in units)
    return {
        "delta": total / np.sqrt(2 * p * len(units)),
        "delta_adjusted": total / np.sqrt(variance),
    }


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("formula", "method", "parts"),
    [
        ("y ~ x + z + fe(i:j)", "within", (["x", "z"],)),
        ("y ~ x + z", "ols", (["x", "z"],)),
        ("y ~ x + z + re(i:j)", "swar", (["x", "z"],)),
        ("y ~ x + z + fe(t)", "trimmed_mean_group", (["x", "z"], (), ["t"])),
        ("y ~ x + fe(x + z | i:j) + fe(t)", "mean_group", (["x"], ["z"], ["t"])),
        ("y ~ x + fe(z | i:j)", "within", (["x"], ["z"])),
    ],
)
def test_dense_twin(design, formula, method, parts):
    data = panel(design, (5, 5, 7))
    result = mp.fit(formula, data, method, index=INDEX)
    for kind, statistic in dense_delta(data.loc[result.resid.index], *parts).items():
        test = mp.diagnostics.slopes(result, kind=kind)
        assert (test.statistic, test.pvalue) == pytest.approx((statistic, stats.norm.sf(statistic)))


def test_short_units_are_counted_and_exact_fits_refused():
    data = panel("complete", (5, 5, 6)).query("i > 0 or t < 2")
    test = mp.diagnostics.slopes(mp.fit("y ~ x + fe(i:j)", data), "i:j", kind="delta")
    assert any("leaves out 5 units" in note for note in test.notes)
    exact = mp.fit("y ~ x + fe(i:j)", data.query("t < 2"), "trimmed_mean_group")
    assert "more rows than coefficients" in mp.diagnostics.slopes(exact, kind="delta").reason
    weighted = mp.fit("y ~ x + fe(i:j)", data, weights="w")
    assert "no weights" in mp.diagnostics.slopes(weighted, "i:j", kind="delta").reason


def test_diagnose_runs_it_on_a_mean_group_fit():
    result = mp.fit("y ~ x + fe(x | i:j)", panel("complete", (5, 5, 6)))
    table = mp.diagnose(result)
    expected = mp.diagnostics.slopes(result, kind="delta_adjusted").statistic
    assert table.statistic["slopes: delta_adjusted: i:j"] == expected
    assert table.statistic["hausman"] == result.hausman().statistic
