"""The native terms that R's formulas need: C(omit=), trend(), period_mean() and zero means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import panel

DATA, INDEX = panel(), ["i", "j", "t"]


def test_omitted_levels():
    by_hand = DATA.assign(**{f"x{t}": DATA.x * (DATA.t == t) for t in range(6)})
    for omitted, columns in {"[]": "012345", "2": "01345", "[0, 2]": "1345"}.items():
        found = mp.fit(f"y ~ C(t, omit={omitted}):x + fe(i)", DATA)
        expected = mp.fit(f"y ~ {' + '.join('x' + t for t in columns)} + fe(i)", by_hand)
        assert_allclose(found.tidy(), expected.tidy())
        assert_allclose(found.predict(DATA), expected.fittedvalues)
    with pytest.raises(mp.DataError, match="omits the level 9"):
        mp.fit("y ~ C(t, omit=9)", DATA)


def test_trend_and_period_means_go_by_the_fitted_rows():
    data = DATA.assign(y=DATA.y.mask(DATA.z > 1))
    rows = data.dropna().sort_values("t")
    rows = rows.assign(
        k=rows.groupby(["i", "j"]).cumcount() + 1, m=rows.groupby("t").x.transform("mean")
    )
    found = mp.fit("y ~ trend() + period_mean(x)", data, index=INDEX)
    assert_allclose(found.tidy(), mp.fit("y ~ k + m", rows).tidy())
    with pytest.raises(mp.UnsupportedError, match="no value for new data"):
        found.predict(data)


def test_period_means_count_frequencies():
    data = DATA.assign(k=1 + DATA.i % 3)
    rows = data.loc[data.index.repeat(data.k)]
    expected = mp.fit("y ~ m", rows.assign(m=rows.groupby("t").x.transform("mean").to_numpy()))
    found = mp.fit("y ~ period_mean(x)", data, index=INDEX, weights="k", weights_type="frequency")
    assert_allclose(found.tidy(), expected.tidy())


def test_conventions_learn_before_rows_are_dropped():
    data = DATA.assign(y=DATA.y.mask(DATA.z > 1))
    model = mp.model("y ~ scale(x)", data, subset="t > 1")
    slope = mp.fit("y ~ x", data, subset="t > 1").params["x"]
    spreads = {None: data.dropna().query("t > 1"), "fixest": data.query("t > 1"), "lme4": data}
    for convention, rows in spreads.items():
        assert_allclose(model.fit(convention=convention).params.iloc[1], slope * rows.x.std())


def test_a_subtracted_slope_has_mean_zero():
    spec = mp.parse("y ~ z - x + re(x | i)")
    assert mp.parse(str(spec)) == spec
    result = mp.fit(spec, DATA)
    assert list(result.params.index) == ["Intercept", "z"]
    assert np.isfinite(result.llf) and "x" in str(result.summary())
    with pytest.raises(mp.UnsupportedError, match="mean of every random slope"):
        mp.fit(spec, DATA, "swamy")
    assert mp.model(spec, DATA).methods == ["reml", "ml"]
