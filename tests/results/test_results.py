"""Effects, prediction, summaries, lists of models and pickling."""

import dataclasses
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.effects import Absorber
from tests.support import DESIGNS, dummies, panel

PAIRS = "fe(i:j) + fe(i:t) + fe(j:t)"


@pytest.mark.parametrize("design", DESIGNS)
def test_effects_add_up_to_the_fit_in_any_order_of_terms(path, design):
    data = panel(design)
    result = mp.fit(f"y ~ x + {PAIRS}", data, singletons="keep")
    other = mp.fit("y ~ fe(j:t) + fe(i:t) + x + fe(i:j)", data[::-1], singletons="keep")
    total = result.params["x"] * data.x
    for grouping in ("i:j", "i:t", "j:t"):
        effects = result.effects(grouping)
        total += effects.reindex(pd.MultiIndex.from_frame(data[grouping.split(":")])).to_numpy()
        assert_allclose(other.effects(grouping), effects, atol=1e-6)
    assert_allclose(total, result.fittedvalues, atol=1e-6)


def test_effects_state_their_normalisation_and_components(path):
    data = panel("disconnected")
    result = mp.fit("y ~ x + fe(i) + fe(j)", data)
    with pytest.warns(mp.MultipanelWarning, match="2 connected components"):
        assert "fe(i) takes the constant" in result.effects("j").attrs["normalisation"]
    detail = result.effects("j", detail=True)
    assert detail.component.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert_allclose((detail.effect * detail.rows).groupby(detail.component).sum(), 0, atol=1e-8)
    with pytest.warns(mp.MultipanelWarning, match="separate components"):
        predicted = result.predict(pd.DataFrame({"i": [0, 0], "j": [1, 5], "x": 0.0}))
    assert predicted.isna().tolist() == [False, True]


def test_prediction_is_nan_exactly_where_it_is_not_estimable(path):
    grid = panel("complete", (6, 6, 5))
    fitted = np.random.default_rng(1).random(len(grid)) < 0.45
    result = mp.fit(f"y ~ {PAIRS}", pd.concat([grid[fitted]] * 2))
    rows = dummies(grid, "i:j", "i:t", "j:t")
    inverse = np.linalg.pinv(rows[fitted])
    estimable = np.abs(rows - rows @ inverse @ rows[fitted]).max(axis=1) < 1e-8
    assert fitted.sum() < estimable.sum() < len(grid)
    assert_allclose(
        result.predict(grid),
        np.where(estimable, rows @ inverse @ grid.y[fitted], np.nan),
        atol=1e-6,
    )


def test_predicting_new_levels():
    data = pd.concat([panel(), panel()[:1].assign(i=50)]).assign(
        g=lambda d: np.where(d.f > 1, "a", "b")
    )
    result = mp.fit("y ~ center(x) + g + offset(z) + fe(i) + re(j)", data)
    new = pd.DataFrame(
        {"x": 1.0, "z": 2.0, "g": list("aaaac"), "i": [0, 0, 99, 50, 0], "j": [0, 99, 0, 0, 0]},
        list("vwxyz"),
    )
    with pytest.warns(mp.MultipanelWarning) as caught:
        predicted = result.predict(new)
    assert len(caught) == 2
    common = result.params["center(x)"] * (1 - panel().x.mean()) + 2
    base = common + result.effects("i")[0]
    assert_allclose(predicted, [base + result.effects("j")[0], base, np.nan, np.nan, np.nan])
    assert list(predicted.index) == list("vwxyz")
    assert result.predict(new[:1].astype({"i": float})).item() == predicted["v"]
    assert result.predict(new[["x", "z", "g"]][:1], effects=False).item() == pytest.approx(common)
    assert_allclose(result.predict(effects=False), result.predict(data[:-1], effects=False))


def test_results_are_immutable():
    result = mp.fit("y ~ x + re(i:j)", panel())
    text = str(result.summary())
    for series in (
        result.params,
        result.bse,
        result.resid,
        result.variance_components,
        result.effects(),
    ):
        series.iloc[0] = 99.0
    assert str(result.summary()) == text
    assert 99.0 not in (result.resid.iloc[0], result.effects().iloc[0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.df_resid = 1


def test_pickle_works_in_a_new_process_without_the_frame(tmp_path):
    data = panel().assign(secret="unused-column")
    result = mp.fit("y ~ bs(x, 4) + C(f) + fe(i:j) + re(j:t)", data)
    saved = pickle.dumps((result, result.without_data(), panel()[:3]))
    assert b"unused-column" not in saved
    (tmp_path / "saved").write_bytes(saved)
    script = (
        "import pickle; *fits, new = pickle.load(open('saved', 'rb'))\n"
        "for fit in fits: print(fit.summary(), fit.predict(new).round(9), "
        "fit.effects('i:j').round(9))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    parts = result.summary(), result.predict(data[:3]).round(9), result.effects("i:j").round(9)
    assert output == f"{' '.join(map(str, parts))}\n" * 2


def test_without_data_holds_nothing_as_long_as_the_data():
    data = panel(shape=(5, 5, 2000))
    options = {"weights": data.w.to_numpy(), "subset": data.t > 0, "cluster": data.t // 50}
    slim = mp.fit("y ~ x + fe(i) + re(j)", data, **options).without_data()
    assert len(pickle.dumps(slim)) < 10_000
    with pytest.raises(mp.UnsupportedError, match="without_data"):
        slim.with_cov("HC1")


def test_names_are_escaped_in_every_format():
    name = "<b>R&D_%|$x"
    data = panel().assign(**{name: lambda d: d.x * 1e7, "y_#": lambda d: d.y, "c<": lambda d: d.i})
    summary = mp.fit(
        f"`y_#` ~ `{name}` + I(2 * `{name}`) + re(`c<`)", data, cluster="`c<`"
    ).summary()
    assert name in summary.as_text()
    assert "e-07" in summary.as_text()
    assert name in [
        "".join(cell.itertext()) for cell in ElementTree.fromstring(summary.as_html()).iter("th")
    ]
    assert summary._repr_html_() == summary.as_html()
    latex = summary.as_latex()
    assert r"\textless{}b\textgreater{}R\&D\_\%\textbar{}\$x" in latex
    assert not any(f"{before}{sign}" in latex for before in "RDyc" for sign in "&_%#<")
    assert r"&lt;b&gt;R&amp;D\_%\|\$x" in summary.as_markdown()
    assert "<" not in summary.as_markdown()


def test_explain():
    data = pd.concat([panel("complete", (4, 5, 6)), panel()[:1].assign(y=np.nan)]).assign(
        dist=lambda d: d.i * d.j
    )
    text = " ".join(mp.model(f"y ~ x + dist + {PAIRS}", data).explain().split())
    for part in (
        "fe(i:j) 20 20 dist",
        "fe(i:t) 24 20",
        "fe(j:t) 30 20",
        "missing y: 1",
        "Residual df: 59",
        "Estimator: within",
    ):
        assert part in text


def test_a_list_of_formulas_absorbs_each_column_once(path, monkeypatch):
    data = panel()
    formulas = [
        f"{model} + {PAIRS}" for model in ("y ~ x", "y ~ z + x", "x ~ z", "y ~ x + offset(z)")
    ]
    expected = [mp.fit(formula, data, cluster="i:j") for formula in formulas]
    widths, absorb = [], Absorber.absorb
    monkeypatch.setattr(
        Absorber, "absorb", lambda self, v, *a: widths.append(v.shape[1]) or absorb(self, v, *a)
    )
    results = mp.fit(formulas, data, cluster="i:j")
    results[1].with_cov(cluster="i + t")
    assert widths == [2, 1, 1]
    for result, alone in zip(results, expected, strict=True):
        assert_allclose(result.tidy(), alone.tidy(), 1e-9)
    assert all(label in str(results) for label in ("(4)", "fe(j:t)", "Observations"))

    mixed = mp.fit("y ~ x + fe(i:j) + re(j:t)", data)
    widths.clear()
    assert mixed.hausman().applies and mixed.hausman(robust=True).applies
    assert not widths


def test_models_in_a_list_keep_their_own_rows():
    data = panel().assign(z=lambda d: d.z.mask(d.t == 0))
    first, second = mp.fit(["y ~ x + fe(i)", "y ~ x + z + fe(i)"], data)
    assert (first.nobs, second.nobs) == (len(data), data.z.count())
    assert_allclose(second.params, mp.fit("y ~ x + z + fe(i)", data.dropna()).params)


def test_by():
    data = panel()
    results = mp.fit("y ~ x + fe(i)", data, by="f")
    assert results.labels == ("f=1", "f=2", "f=3")
    assert_allclose(results[1].bse, mp.fit("y ~ x + fe(i)", data.query("f == 2")).bse)


@pytest.mark.parametrize(
    "options", [{}, {"subset": "t > 0"}, {"weights": np.arange(1.0, 1 + len(panel()))}]
)
@pytest.mark.parametrize("term", ["x", "lag(x)"])
def test_by_equals_subsets_and_reports_rows_without_a_part(options, term):
    data = panel().assign(g=lambda d: (d.t % 2).mask(d.index < 2), y=lambda d: d.y.mask(d.t == 5))
    formula, common = f"y ~ {term} + fe(i)", {"index": ["i", "j", "t"], **options}
    for level, result in enumerate(mp.fit(formula, pl.from_pandas(data), by="g", **common)):
        alone = mp.fit(
            formula, data, **common | {"subset": f"g == {level} & {options.get('subset', 1)}"}
        )
        assert_allclose(result.bse, alone.bse)
        assert result.resid.index.equals(alone.resid.index)
        assert "missing g" in result.notes[0]
    assert mp.fit(formula, data, by="g", **common | {"subset": "g == 1"}).labels == ("g=1",)


@pytest.mark.parametrize(
    "options", [{"cov_type": "driscoll_kraay"}, {"cluster": panel().j.to_numpy()}]
)
def test_summary_after_pickling_needs_no_data(options):
    def fit():
        return mp.fit("y ~ x + fe(i) + re(j)", panel(), index=["i", "j", "t"], **options)

    assert pickle.loads(pickle.dumps(fit())).summary() == fit().summary()


def test_prediction_takes_constants_but_not_rows_from_the_context():
    data = panel()
    context = {"q": data.z.to_numpy(), "k": 2, "log": lambda v: np.log10(v)}
    result = mp.fit("y ~ I(k * x) + q + log(w)", data, context=context)
    new = data.assign(q=data.z, k=5)[::-1]
    assert_allclose(result.predict(new), result.fittedvalues[::-1])
    with pytest.raises(mp.DataError, match="no column 'q'"):
        result.predict(data[::-1])
    with pytest.raises(mp.DataError, match="was not stored"):
        pickle.loads(pickle.dumps(result)).predict(new)


def test_prediction_matches_labels_by_value_or_refuses():
    data = panel().assign(b=lambda d: d.i > 2)
    data["day"] = pd.date_range("2020", periods=6, tz="Asia/Tokyo")[data.t]
    result = mp.fit("y ~ x + fe(b) + re(j) + re(day)", data)
    for new in (pl.from_pandas(data), data.astype({"b": object, "j": float})):
        assert_allclose(result.predict(new), result.fittedvalues)
    with pytest.raises(mp.DataError, match="held numbers in the fit, but holds text"):
        result.predict(data.astype({"j": str}))
