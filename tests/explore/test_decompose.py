"""mp.decompose against dense linear maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import multipanel as mp
from multipanel.explore import mobility
from tests.support import dummies, panel

FORMULA = "y ~ x + z + fe(i) + fe(j)"
LINES = {"var(regressors)": (0, 0), "var(fe(i))": (1, 1), "var(fe(j))": (2, 2)}
LINES |= {"2 cov(regressors, fe(j))": (0, 2), "2 cov(fe(i), fe(j))": (1, 2)}


def dense(data, weights):
    """The matrices that take y to each part, and the hat matrix."""
    blocks = [data[["x", "z"]].to_numpy(), dummies(data, "i"), dummies(data, "j")]
    roots = np.sqrt(weights)
    inverse = np.linalg.pinv(np.hstack(blocks) * roots[:, None], 1e-10) * roots
    rows = np.split(inverse, np.cumsum([block.shape[1] for block in blocks])[:-1])
    maps = [block @ own for block, own in zip(blocks, rows, strict=True)]
    return maps, sum(maps)


def form(maps, line, weights):
    shares = weights / weights.sum()
    a, b = LINES[line]
    return (1 + (a != b)) * maps[a].T @ (np.diag(shares) - np.outer(shares, shares)) @ maps[b]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("correction", [None, "analytic", "jackknife"])
def test_lines_match_the_dense_quadratic_forms(correction, weighted):
    data = panel()
    weights, y = data.w.to_numpy() if weighted else np.ones(len(data)), data.y.to_numpy()
    result = mp.fit(FORMULA, data, weights="w" if weighted else None)
    table = mp.decompose(result, bias_correction=correction)
    maps, hat = dense(data, weights)
    centred, residuals = y - np.average(y, weights=weights), y - hat @ y
    variances = {
        None: 0 * y,
        "analytic": result.scale / weights,
        "jackknife": centred * residuals / (1 - hat.diagonal()),
    }[correction]
    for line in LINES:
        matrix = form(maps, line, weights)
        assert table.loc[line, "variance"] == pytest.approx(
            y @ matrix @ y - matrix.diagonal() @ variances
        )
    assert table["variance"].sum() == pytest.approx(np.average(centred**2, weights=weights))
    if correction is None and not weighted:
        assert table.loc["var(fe(i))", "correlation"] == pytest.approx(
            np.corrcoef(maps[1] @ y, y)[0, 1]
        )
        without = mp.fit("y ~ x + z + fe(j)", data).rsquared
        assert table.loc["var(fe(i))", "conditional_share"] == pytest.approx(
            1 - without / result.rsquared
        )


@pytest.mark.parametrize("correction", ["analytic", "jackknife"])
def test_probes_agree_with_the_exact_correction(monkeypatch, correction):
    data = panel("holed", (14, 14, 2))
    exact = mp.decompose(mp.fit(FORMULA, data), bias_correction=correction)
    monkeypatch.setattr(mobility, "EXACT_ROWS", 0)
    found, shuffled = (
        mp.decompose(mp.fit(FORMULA, own), bias_correction=correction, draws=2_000)
        for own in (data, data[::-1])
    )
    assert_frame_equal(found, shuffled, atol=1e-9)
    gaps = (found["variance"] - exact["variance"]).abs()[list(LINES)]
    assert (gaps < 4 * found["simulation_error"][list(LINES)]).all()
    assert gaps["var(fe(i))"] < 0.1 * (exact["uncorrected"] - exact["variance"])["var(fe(i))"]


@pytest.mark.parametrize("correction", [None, "analytic", "jackknife"])
def test_frequency_weights_are_repeated_rows(correction):
    data = panel()
    weighted = mp.fit(FORMULA, data, weights="f", weights_type="frequency")
    repeated = mp.fit(FORMULA, data.loc[data.index.repeat(data.f)])
    assert_frame_equal(*(mp.decompose(r, bias_correction=correction) for r in (weighted, repeated)))


def test_components_have_a_line_of_their_own():
    data = panel("disconnected")
    with pytest.warns(mp.MultipanelWarning, match="2 connected components"):
        table = mp.decompose(mp.fit(f"{FORMULA} + fe(t)", data))
    moved = data.assign(y=data.y + 10 * (data.i < 3))
    other = mp.decompose(mp.fit("y ~ x + z + fe(t) + fe(j) + fe(i)", moved))
    lines = ["var(fe(i))", "var(fe(j))", "var(fe(t))"]
    assert_allclose(other.loc[lines, "variance"], table.loc[lines, "variance"])
    assert other.loc["var(between components)", "share"] > 0.5
    assert other["variance"].sum() == pytest.approx(moved.y.var(ddof=0))


def test_shares_that_the_data_leave_open_follow_the_effects():
    data = panel("complete")
    result = mp.fit("y ~ x + fe(i:j) + fe(i:t) + fe(j:t)", data)
    with pytest.warns(mp.MultipanelWarning, match="only the sum"):
        table = mp.decompose(result)
    assert table.loc["var(fe(j:t))", "variance"] == pytest.approx(result.effects("j:t").var(ddof=0))


def test_a_bridge_is_left_out_of_the_jackknife():
    data = panel("disconnected")
    bridged = data.reindex(range(len(data) + 1)).fillna(data.iloc[0].to_dict() | {"i": 0, "j": 6})
    with pytest.warns(mp.MultipanelWarning, match="leaves out 1 row"):
        table = mp.decompose(mp.fit(FORMULA, bridged), bias_correction="jackknife")
    assert_frame_equal(table, mp.decompose(mp.fit(FORMULA, data), bias_correction="jackknife"))


def test_groups_of_rows_of_regressors_and_of_fits():
    data = panel()
    result = mp.fit("y ~ x + z + C(f) + fe(i)", data)
    table = mp.decompose(result, by="t", groups={"main": ["x", "C(f)"]})
    assert_allclose(table["variance"].groupby("t").sum(), data.groupby("t").y.var(ddof=0))
    others = table.xs("var(other regressors)", level="part")["variance"]
    assert_allclose(others, (data.z * result.params["z"]).groupby(data.t).var(ddof=0))
    results = mp.fit(FORMULA, data, by="t")
    assert_frame_equal(mp.decompose(results).loc[results.labels[1]], mp.decompose(results[1]))


def test_random_effects_count_by_their_components():
    data = panel()
    result = mp.fit("y ~ x + re(i:j) + re(i:t)", data)
    expected = [(data.x * result.params["x"]).var(ddof=0), *result.variance_components]
    assert_allclose(mp.decompose(result)["variance"], expected)


@pytest.mark.parametrize(
    ("formula", "options", "asked", "message"),
    [
        ("f ~ x + fe(i)", {"family": "poisson"}, {}, "linear fit"),
        ("y ~ [x ~ z] + fe(i)", {}, {}, "linear fit"),
        ("y ~ x + re(i)", {}, {"bias_correction": "analytic"}, "as fe"),
        ("y ~ x + re(1 + x | i)", {}, {}, "as fe"),
        ("y ~ x", {}, {"groups": {"a": "xx"}}, "Did you mean 'x'"),
        ("y ~ x", {}, {"by": "i + j"}, "one grouping"),
    ],
)
def test_refusals(formula, options, asked, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.decompose(mp.fit(formula, panel(), **options), **asked)
