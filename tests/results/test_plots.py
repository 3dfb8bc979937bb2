"""What the figures show is read back from their artists."""

import io
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import multipanel as mp

matplotlib.use("agg")
DATA = mp.datasets.simulate({"i": 8, "j": 7, "t": 6}, keep=0.8)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def points(ax):
    return [line for line in ax.lines if line.get_marker() != "None"]


def cells(ax):
    return ax.collections[0].get_array().astype(float).filled(np.nan)


def test_coefficients_and_their_intervals():
    result = mp.fit("y ~ x1 + x2", DATA, cluster="i")
    (ax,) = result.plot(alpha=0.1, order="x2", labels={"x1": "First"}).axes
    assert ticks(ax.yaxis) == ["x2", "First"]
    assert_allclose(points(ax)[0].get_xdata(), result.params[["x2", "x1"]])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, result.conf_int(0.1).loc[["x2", "x1"]])
    assert ticks(result.plot(keep="Intercept").axes[0].yaxis) == ["Intercept"]


def test_coefficients_across_models_name_what_is_absorbed():
    results = mp.fit(["y ~ x1 + t", "y ~ x1 + x2 + t + fe(t)"], DATA)
    figure = results.plot()
    first, second = (line.get_xdata() for line in points(figure.axes[0]))
    assert_allclose(first, [*results[0].params[["x1", "t"]], np.nan])
    assert_allclose(second, results[1].params[["x1", "t", "x2"]])
    assert "No estimate for t in (2)" in figure.get_supxlabel()


def test_quantiles_in_order_with_a_line_for_each_part():
    data = DATA.assign(half=DATA.i % 2)
    results = mp.fit("y ~ x1 + x2", data, quantile=[0.75, 0.25, 0.5], by="half")
    panels = results.plot().axes
    assert [ax.get_title() for ax in panels] == ["x1", "x2"]
    line, own = points(panels[1])[1], sorted(results[3:], key=lambda r: r.details.quantile)
    assert_allclose(line.get_xdata(), [0.25, 0.5, 0.75])
    assert_allclose(line.get_ydata(), [r.params["x2"] for r in own])
    band = panels[1].collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 0.5, 1]), own[1].conf_int().loc["x2"])
    assert len(results.plot("coefficients").axes) == 1


def test_a_fit_that_did_not_converge_is_marked():
    result = mp.fit("I(y > 0) ~ x1 + fe(i)", DATA, family="logit", maxiter=1)
    _, ax = pyplot.subplots()
    assert result.plot(ax=ax) is ax.figure
    assert [text.get_text() for text in ax.texts] == ["NOT CONVERGED"]
    assert "NOT CONVERGED" in result.plot("residuals").get_supxlabel()


def test_residuals_as_points_and_as_counts():
    result = mp.fit("y ~ x1 + fe(i)", DATA)
    left, right = result.plot("residuals").axes
    assert_allclose(points(left)[0].get_xydata().T, [result.fittedvalues, result.resid])
    assert_allclose(points(right)[0].get_ydata()[[0, -1]], result.resid.agg(["min", "max"]))
    large = mp.fit("y ~ x1", mp.datasets.simulate({"i": 100, "t": 100}))
    expected = np.histogram2d(large.resid, large.fittedvalues, 48)[0]
    assert_allclose(np.nan_to_num(cells(large.plot("residuals").axes[0])), expected)


def test_a_pair_effect_is_a_heat_map():
    data = DATA[DATA.i != DATA.j]
    result = mp.fit("y ~ x1 + fe(i:j) + re(t)", data, index=["i", "j", "t"])
    pairs, periods, _ = result.plot("effects").axes
    assert_allclose(cells(pairs), result.effects("i:j").unstack())
    assert_allclose(points(periods)[0].get_ydata(), result.effects("t"))
    unordered = mp.fit("y ~ x1 + fe(pair(i, j))", data)
    grid = cells(unordered.plot("effects", "pair(i, j)").axes[0])
    assert grid[2, 5] == grid[5, 2] == unordered.effects()[2, 5]


def test_many_levels_are_averaged_in_blocks():
    result = mp.fit("y ~ x1 + fe(i:j)", mp.datasets.simulate({"i": 401, "j": 2, "t": 2}))
    figure, effects = result.plot("effects"), result.effects().unstack()
    assert_allclose(cells(figure.axes[0]), effects.groupby(effects.index // 2).mean())
    assert "neighbouring" in figure.get_supxlabel()


@pytest.mark.parametrize("method", ["mean_group", "within", "mean_observation"])
def test_unit_slopes_are_those_of_separate_regressions(method):
    slopes = [np.polyfit(part.x1, part.y, 1)[0] for _, part in DATA.groupby("i")]
    result = mp.fit("y ~ x1 + fe(1 + x1 | i)", DATA, method)
    (ax,) = result.plot("slopes").axes
    outline = ax.patches[0].get_xy()[:, 0]
    assert_allclose([outline.min(), outline.max()], [min(slopes), max(slopes)], 1e-6)
    assert ax.lines[0].get_xdata()[0] == result.params["x1"]


def test_random_slopes_include_their_mean():
    result = mp.fit("y ~ x1 + re(1 + x1 | i)", DATA.assign(y=DATA.y + DATA.i * DATA.x1))
    outline = result.plot("slopes").axes[0].patches[0].get_xy()[:, 0]
    assert outline.max() == pytest.approx(result.params["x1"] + result.effects()["x1"].max())


def test_missing_cells_count_gaps_duplicates_and_dropped_rows():
    data = pd.concat([DATA, DATA[:9]]).query("t != 2")
    data = data.assign(x1=data.x1.mask(data.j == data.i))
    figure = mp.fit("y ~ x1", data, index=["i", "j", "t"]).plot("missing")
    seen = data.dropna().drop_duplicates(["i", "j", "t"])
    assert_allclose(cells(figure.axes[0]), 100 * pd.crosstab(seen.i, seen.j) / 6)
    by_period = pd.crosstab(seen.i, seen.t).reindex(columns=range(6), fill_value=0)
    assert_allclose(cells(figure.axes[1]), 100 * by_period / 7)


def test_names_are_not_read_as_mathematics():
    name = r"$\nothing^$ _x"
    figure = mp.fit(f"y ~ `{name}` + fe(i)", DATA.rename(columns={"x1": name})).plot()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    assert f">{name}</text>" in picture.getvalue()
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["residual"], {}, "Did you mean 'residuals'"),
        (["slopes"], {}, "no slopes by level"),
        (["effects", "j"], {}, "no effect 'j'"),
        (["residuals", "i"], {}, "takes no grouping"),
        (["missing"], {}, "index="),
        ([], {"keep": "z"}, "leaves no coefficient"),
        ([], {"alpha": 95}, "alpha"),
        ([], {"ax": 1}, "matplotlib Axes"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit("y ~ x1 + fe(i)", DATA).plot(*arguments, **options)


def test_without_matplotlib_only_plots_fail():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'docx', 'openpyxl']))\n"
        "import multipanel as mp\n"
        "mp.fit('y ~ x1', mp.datasets.simulate()).plot()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install "multipanel[report]"' in run.stderr.splitlines()[-1]
