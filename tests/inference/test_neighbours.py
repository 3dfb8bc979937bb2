"""Groupwise, dyadic and Conley covariances against sums over all pairs of rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.inference import spatial
from tests.support import DenseFit, annihilator, codes, dense_gls, dummies, panel

INDEX = ["i", "j", "t"]
RAW = {"repair": False, "use_correction": False}
GLOBE = {"lat": "lat", "lon": "lon"}


def fits(data):
    result = mp.fit(
        "y ~ x + z + fe(i:j) + fe(t)", data, index=INDEX, weights="w", singletons="keep"
    )
    return result, DenseFit(data.y, data[["x", "z"]], dummies(data, "i:j", "t"), data.w)


def placed(data, grouping):
    """Around the date line and up to the pole."""
    rng, at = np.random.default_rng(1), codes(data, grouping)
    lat, lon = rng.uniform([60, 150], [90, 210], (len(data), 2))[at].T
    return data.assign(lat=lat, lon=(lon + 180) % 360 - 180)


@pytest.mark.parametrize(("groups", "absorbed"), [("i:j", 1), ("j:t", 0)])
def test_groupwise(groups, absorbed):
    data = panel()
    result, dense = fits(data)
    by_group = pd.Series(dense.whitened**2).groupby(codes(data, groups))
    sizes = by_group.size()
    corrected = (by_group.sum() / (sizes - absorbed).clip(lower=1)) * (sizes - absorbed).sum()
    for corrects, variances in {True: corrected / dense.df_resid, False: by_group.mean()}.items():
        rows = dense.inverse[:2]
        found = result.with_cov("groupwise", cov_kwds={"groups": groups, "df_correction": corrects})
        assert_allclose(
            found.cov_params(), rows * variances.to_numpy()[codes(data, groups)] @ rows.T
        )


def test_groupwise_beside_random_effects():
    data, variances = panel("complete", (5, 5, 4)), {"i:j": 2.0, "residual": 1.5}
    result = mp.fit("y ~ x + re(i:j)", data, index=INDEX, variances=variances, cov_type="groupwise")
    x, z = np.column_stack([np.ones(100), data.x]), dummies(data, "i:j")
    params, cov, precision, _ = dense_gls(data, x, np.zeros((100, 0)), variances)
    own = z @ z.T @ (annihilator(z) @ (data.y - x @ params)) ** 2 / 3
    rows = cov @ x.T @ precision
    assert_allclose(result.cov_params(), rows @ (np.diag(own) + 2 * z @ z.T) @ rows.T)


@pytest.mark.parametrize("design", ["holed", "no_self_flow"])
def test_dyadic_matches_labels_across_the_columns(design):
    data = panel(design, (12, 9, 3)).assign(j=lambda d: d.j + 5)
    ends = data[["i", "j"]].to_numpy()
    shares = (ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3))
    names = data.assign(i=data.i.map("n{}".format).astype("category"), j=data.j.map("n{}".format))
    result, dense = fits(names)
    raw = result.with_cov("dyadic", cov_kwds=RAW)
    assert_allclose(raw.cov_params(), dense.influence.T @ shares @ dense.influence)
    found = result.with_cov("dyadic", cov_kwds={"groups": "j + i", "repair": False})
    factor = 14 / 13 * (len(data) - 1) / (len(data) - 4)
    assert_allclose(found.cov_params(), factor * raw.cov_params())
    assert found.df_resid_inference == 13


def test_dyadic_without_shared_labels_is_two_way():
    data = panel().assign(j=lambda d: d.j + 100)
    with pytest.warns(mp.MultipanelWarning, match="No label occurs in both"):
        result = mp.fit("y ~ x + fe(t)", data, index=INDEX, cov_type="dyadic")
    assert_allclose(result.tidy(), result.with_cov(cluster="i + j").tidy())


@pytest.mark.parametrize("grouping", ["i:j", "i:j:t"])
@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
@pytest.mark.parametrize("lags", [None, 0, 2])
def test_conley(monkeypatch, grouping, kernel, lags):
    monkeypatch.setattr(spatial, "BLOCK_PAIRS", 100)
    data = placed(panel(shape=(5, 5, 12)).query("t != 4"), grouping)
    result, dense = fits(data)
    lat, lon, t = (
        np.radians(data.lat.to_numpy()),
        np.radians(data.lon.to_numpy()),
        data.t.to_numpy(),
    )
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    in_time = 1 if lags is None else np.maximum(1 - abs(t - t[:, None]) / (lags + 1), 0)
    for keywords, distance in [
        ({**GLOBE, "cutoff": 600}, 2 * 6371.0088 * np.arcsin(haversine**0.5)),
        (
            {"x": "lon", "y": "lat", "cutoff": 9},
            np.degrees(np.hypot(lat - lat[:, None], lon - lon[:, None])),
        ),
    ]:
        share = distance / keywords["cutoff"]
        weights = in_time * (share <= 1) * (1 if kernel == "uniform" else 1 - share)
        found = result.with_cov(
            "conley", cov_kwds={**keywords, **RAW, "kernel": kernel, "maxlags": lags}
        )
        assert_allclose(found.cov_params(), dense.influence.T @ weights @ dense.influence, 1e-7)


def test_conley_at_its_extremes():
    result = fits(placed(panel(), "i:j"))[0]
    with pytest.warns(mp.MultipanelWarning, match="units of the cutoff"):
        narrow = result.with_cov("conley", cov_kwds={**GLOBE, "cutoff": 0.001})
    assert_allclose(narrow.tidy(), result.with_cov(cluster="i:j").tidy())
    with pytest.warns(mp.MultipanelWarning, match="few independent regions"):
        wide = result.with_cov("conley", cov_kwds={**GLOBE, "cutoff": 50_000})
    assert wide.bse.isna().all()


def test_places_at_the_cutoff_count():
    data = panel().assign(east=lambda d: d.i / 10, north=lambda d: d.j / 10)
    keywords = {"x": "east", "y": "north", **RAW}
    at, beyond = (
        mp.fit("y ~ x", data, cov_type="conley", cov_kwds={**keywords, "cutoff": c}).cov_params()
        for c in (0.1, 0.11)
    )
    assert_allclose(at, beyond)


def test_negative_eigenvalues_are_repaired():
    data = panel(shape=(5, 5, 3))
    for kind, keywords in {"dyadic": {}, "conley": {"x": "i", "y": "j", "cutoff": 3}}.items():
        with pytest.warns(mp.MultipanelWarning, match="not positive semidefinite"):
            result = mp.fit("y ~ x + z + w", data, index=INDEX, cov_type=kind, cov_kwds=keywords)
        assert np.linalg.eigvalsh(result.cov_params()).min() > -1e-12


def test_a_missing_coordinate_drops_its_row_only_at_the_fit():
    data, keywords = placed(panel(), "i:j"), {**GLOBE, "cutoff": 300}
    data.loc[0, "lat"] = np.nan
    assert mp.fit("y ~ x", data, cov_type="conley", cov_kwds=keywords).dropped == {"missing lat": 1}
    with pytest.raises(mp.DataError, match="missing in 1 row"):
        mp.fit("y ~ x", data).with_cov("conley", cov_kwds=keywords)


def test_refusals(monkeypatch):
    monkeypatch.setattr(spatial, "MOST_PAIRS", 100)
    result = mp.fit("y ~ x", placed(panel(), "i:j").assign(name="a"))
    for kind, keywords, message in [
        ("groupwise", {}, "needs the groups"),
        ("dyadic", {}, "two columns"),
        ("dyadic", {"groups": "i + name"}, "same labels"),
        ("conley", {"lat": "lat", "cutoff": 1}, "two columns"),
        ("conley", GLOBE, "need a cutoff"),
        ("conley", {"lat": "lon", "lon": "lat", "cutoff": 1}, "swapped"),
        ("conley", {"x": "name", "y": "lat", "cutoff": 1}, "finite numbers"),
        ("conley", {**GLOBE, "cutoff": 1, "maxlags": 1}, "index="),
        ("conley", {**GLOBE, "cutoff": 1e4}, "Round the coordinates"),
    ]:
        with pytest.raises(mp.MultipanelError, match=message):
            result.with_cov(kind, cov_kwds=keywords)
