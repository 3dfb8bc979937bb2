"""Spatial weights are matched by label, in whatever form they come."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import multipanel as mp
from multipanel import cli

TABLE = pd.DataFrame([[0, 1, 3], [2, 0, 0], [1, 1, 0]], list("cab"), list("cab"))
EDGES = TABLE.stack().loc[lambda weight: weight > 0].reset_index()
DATA = pd.DataFrame({"i": list("abc") * 2, "t": [1, 1, 1, 2, 2, 2], "x": [1.0, 2, 4, 8, 16, 32]})
LAGS = [4, 2.5, 1.75, 32, 20, 14]


def lags(weights, data=DATA, term="slag(x)", index=("i", "t"), **options):
    model = mp.model(f"y ~ 0 + {term}", data.assign(y=1.0), index=index, spatial=weights, **options)
    sample = model._sample
    return sample.layout.in_callers_order(sample.values[:, 0]), [n.text for n in sample.notes]


@pytest.mark.parametrize(
    ("w", "ids"),
    [
        (TABLE, None),
        (TABLE[list("abc")], None),
        (TABLE.reset_index(), None),
        (EDGES, None),
        (TABLE.to_numpy(), list("cab")),
        (sparse.coo_matrix(TABLE.to_numpy()), TABLE.index),
    ],
)
def test_forms(w, ids):
    assert_allclose(lags(mp.Weights(w, "i", ids=ids), DATA[::-1])[0].sort_index(), LAGS)


def test_libpysal():
    libpysal = pytest.importorskip("libpysal")
    w = libpysal.weights.full2W(TABLE.to_numpy(float), list("cab"))
    for given in (w, libpysal.graph.Graph.from_W(w)):
        assert_allclose(lags(mp.Weights(given))[0], LAGS)


def test_normalisations():
    raw = np.array([8, 5, 7, 64, 40, 56])
    radius = np.abs(np.linalg.eigvals(TABLE)).max()
    for normalize, scale in {None: 1, "minmax": 3, "spectral": radius}.items():
        assert_allclose(lags(mp.Weights(TABLE, normalize=normalize))[0], raw / scale)


def test_by_period_pairs_and_rows():
    expected, turned = [*LAGS[:3], 24, 32, 32 / 3], TABLE.T
    expected[3:] = (turned @ DATA[3:].set_index("i").x / turned.sum(axis=1))[list("abc")]
    later = EDGES.iloc[:, [1, 0, 2]].set_axis(EDGES.columns, axis=1)
    edges = pd.concat([EDGES.assign(t=1), later.assign(t=2)])
    for weights in (mp.Weights({1: TABLE, 2: turned}, "i", by="t"), mp.Weights(edges, "i")):
        assert_allclose(lags(weights)[0], expected)
    pairs = mp.Weights(TABLE.to_numpy(), "j:i", ids=[(9, label) for label in "cab"])
    assert_allclose(lags(pairs, DATA.assign(j=9), index=["i", "j", "t"])[0], LAGS)
    by_row = np.kron(np.eye(2), TABLE.loc[list("abc"), list("abc")])
    assert_allclose(lags(mp.Weights(by_row), index=None)[0], LAGS)


def test_absent_rows_missing_values_and_islands():
    weights = mp.Weights(TABLE, "i")
    values, notes = lags(weights, DATA.drop(index=2))
    assert_allclose(values, [0, 1, *LAGS[3:]])
    assert notes == ["Islands: 1 row with no neighbour along i got a spatial lag of 0."]
    values, notes = lags(weights, DATA.assign(x=DATA.x.mask(DATA.index == 0)))
    assert_allclose(values, [4, 4, 2, *LAGS[3:]])
    assert "leaves out 1 row" in notes[0]
    assert_allclose(lags(weights, subset="i != 'c'")[0], [4, 2.5, 32, 20])
    assert_allclose(lags(weights, term="slag(lag(x))")[0], LAGS[:3])


def test_rows_missing_from_a_lag_model_are_counted():
    data = mp.datasets.simulate({"i": 8, "j": 3, "t": 4})
    weights = mp.Weights.nearest(pd.DataFrame({"x": range(8)}), 2, "i")
    for column, message in [("y", "leaves out 2 rows"), ("x1", r"In \d rows, slag\(y\) holds")]:
        holed = data.assign(**{column: data[column].mask(data.index < 2)})
        with pytest.warns(mp.MultipanelWarning) as caught:
            mp.fit("y ~ x1 + slag(y)", holed, index=["i", "j", "t"], spatial=weights)
        assert pd.Series([str(w.message) for w in caught]).str.contains(message).any()
    options = {"index": ["i", "j", "t"], "spatial": weights}
    with pytest.warns(mp.MultipanelWarning, match="lacks 2 rows"):
        mp.fit("y ~ x1 + slag(y)", data[2:], **options)
    with pytest.warns(mp.MultipanelWarning, match="taken as exogenous"):
        mp.fit("I(y - x2) ~ x1 + slag(y)", data, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Weights(TABLE + np.diag([0, 1, 0])), r"non-zero diagonal in 1 row \('a'\)"),
        (lambda: mp.Weights(TABLE.where(TABLE > 0)), "missing or infinite"),
        (lambda: mp.Weights(-TABLE), "negative weights"),
        (lambda: mp.Weights(TABLE.rename(columns={"a": "z"})), "same labels"),
        (lambda: mp.Weights(TABLE.to_numpy(), ids=list("aab")), "repeat the labels"),
        (lambda: mp.Weights(pd.concat([EDGES, EDGES])), "listed twice"),
        (lambda: mp.Weights(TABLE, ids=list("abc")), "another order"),
        (lambda: lags(TABLE), "takes mp.Weights"),
        (lambda: lags(mp.Weights(TABLE.to_numpy(), "i")), "Pass ids="),
        (lambda: lags(mp.Weights(TABLE), DATA.replace("c", "z")), r"lack 1 label of i \('z'\)"),
        (lambda: lags(mp.Weights(TABLE, "i"), index=None), "several rows have i"),
        (lambda: lags(mp.Weights(TABLE, "x")), "not in the index"),
    ],
)
def test_errors(make, message):
    with pytest.raises(mp.MultipanelError, match=message):
        make()


def test_unknown_labels_outside_the_subset_do_no_harm():
    data = pd.concat([DATA, DATA[:1].assign(i="z")], ignore_index=True)
    assert_allclose(lags(mp.Weights(TABLE), data, subset="i != 'z'")[0], LAGS)


def test_builders():
    points = pd.DataFrame(np.random.default_rng(0).random((12, 2)) * 50)
    distances = np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=2)
    np.fill_diagonal(distances, np.inf)
    nearest = distances <= np.sort(distances)[:, [2]]
    assert_allclose(mp.Weights.nearest(points, 3)._matrix.toarray(), nearest)
    band = mp.Weights.distance_band(points, 20, power=2)._matrix.toarray()
    assert_allclose(band, (distances <= 20) / distances**2)
    times = np.arange(12) // 2
    gaps = np.subtract.outer(times, times)
    found = mp.Weights.space_time(points, times, 30, 2, power=1, time_power=1)._matrix.toarray()
    assert_allclose(found, (distances <= 30) * np.isin(gaps, [1, 2]) / distances / gaps.clip(1))
    globe = pd.DataFrame({"lat": [0, 0, 90], "lon": [179.5, -179.5, 0]})
    found = mp.Weights.distance_band(globe, 200, metric="haversine", power=1)._matrix
    assert_allclose(1 / found.data, [111.195, 111.195], 1e-5)


@pytest.mark.parametrize("size", [30, 600])
def test_eigenvectors(size):
    weights = mp.Weights.nearest(pd.DataFrame(np.random.default_rng(0).random((size, 2))), 9)
    w = weights._matrix.toarray() / 9
    centre, vectors = np.eye(size) - 1 / size, weights.eigenvectors(3).to_numpy()
    matrix = centre @ (w + w.T) @ centre / 2
    assert_allclose(matrix @ vectors, vectors * np.linalg.eigvalsh(matrix)[:-4:-1], atol=1e-8)


def test_command_line(tmp_path, capsys):
    data, table = (
        mp.datasets.simulate({"i": 4, "j": 5, "t": 3}),
        pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1)),
    )
    data.to_csv(tmp_path / "data.csv")
    table.to_csv(tmp_path / "w.csv")
    files = [str(tmp_path / "data.csv"), "--spatial", str(tmp_path / "w.csv")]
    flags = ["--spatial-on", "i", "--index", "i,j,t", "--format", "json"]
    assert cli.main(["fit", "y ~ x1 + slag(y)", *files, *flags]) == 0
    result = mp.fit("y ~ x1 + slag(y)", data, index=["i", "j", "t"], spatial=mp.Weights(table, "i"))
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(result.params.to_dict())
