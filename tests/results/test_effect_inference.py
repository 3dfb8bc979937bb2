"""Normalised effects and contrasts against regressions on coded dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

import multipanel as mp
from tests.inference.twins import DenseClusters
from tests.support import DenseFit, dense_gls, dummies, linked, panel


def codings(blocks, constraint):
    """For each block of dummies, a basis of the coefficients that the constraint allows."""
    earlier, found = np.ones((len(blocks[0]), 1)), []
    for block in blocks:
        if constraint == "sum":
            shared = null_space(np.hstack([block, earlier]), 1e-10)[: block.shape[1]]
            found.append(null_space(shared.T, 1e-10))
        else:
            kept = []
            for at in range(block.shape[1]):
                before = np.hstack([earlier, block[:, kept]])
                fit = before @ np.linalg.lstsq(before, block[:, at])[0]
                kept += [at] * int(np.abs(block[:, at] - fit).max() > 1e-8)
            found.append(np.eye(block.shape[1])[:, kept])
        earlier = np.hstack([earlier, block @ found[-1]])
    return earlier, block_diag(*found)


@pytest.mark.parametrize("constraint", ["sum", "reference"])
@pytest.mark.parametrize(
    ("design", "groupings"),
    [
        ("holed", ["i"]),
        ("disconnected", ["i", "j"]),
        ("complete", ["i:j", "i:t", "j:t"]),
        ("holed", ["i:j", "i:t", "j:t"]),
    ],
)
def test_constraints(design, groupings, constraint):
    data, weights = panel(design, (6, 5, 4)), None if design == "complete" else "w"
    formula = " + ".join(["y ~ x + z", *(f"fe({g})" for g in reversed(groupings))])
    result = mp.fit(formula, data, weights=weights, singletons="keep")
    coded, coding = codings([dummies(data, g) for g in groupings], constraint)
    dense = DenseFit(data.y, data[["x", "z"]], coded, weights and data.w)
    rows, blocks = coding @ dense.inverse[3:], dummies(data, *groupings)
    for kind, squares in {
        "nonrobust": dense.ssr / dense.df_resid,
        "HC0": dense.whitened**2,
    }.items():
        tables = [result.with_cov(kind).effects(g, constraint=constraint) for g in groupings]
        found = pd.concat(tables, ignore_index=True)
        assert_allclose(found.effect, coding @ dense.coefficients[3:], atol=1e-9)
        known = found.std_error.notna()
        is_lone = (blocks / blocks.sum(axis=0) == 1).any(axis=1) & (kind == "HC0")
        assert list(known) == list(rows**2 @ (is_lone - 0.1) < 1e-12)
        assert_allclose(
            found.std_error[known], np.sqrt((rows**2 * squares).sum(1))[known], atol=1e-9
        )
        assert tables[0].attrs["constant"] == pytest.approx(dense.coefficients[2])


def test_codings_of_statsmodels(path):
    data = panel(shape=(7, 6, 5))
    result = mp.fit("y ~ x + fe(i) + fe(t)", data, cluster="j", small_sample="none", tol=1e-11)
    for constraint, coding in {"sum": "Sum", "reference": "Treatment(-1)"}.items():
        model = smf.ols(f"y ~ x + C(i, {coding}) + C(t, {coding})", data)
        clustered = model.fit(
            cov_type="cluster", cov_kwds={"groups": data.j, "use_correction": False}
        )
        for ours, peer in [(result, clustered), (result.with_cov("nonrobust"), model.fit())]:
            for name in "it":
                expected = [part.filter(like=f"C({name}") for part in (peer.params, peer.bse)]
                assert_allclose(ours.effects(name, constraint=constraint)[:-1].T, expected, 1e-7)


def test_slopes():
    data = panel(shape=(7, 6, 5))
    result = mp.fit("y ~ z + fe(x | i) + fe(x | t)", data)
    peer = smf.ols("y ~ z + C(i, Sum) + C(t, Sum) + C(i):x + C(t, Sum):x", data)
    i, t = dummies(data, "i"), dummies(data, "t")
    x, t = data[["x"]].to_numpy(), t[:, :-1] - t[:, -1:]
    dense = DenseFit(data.y, np.hstack([i * x, t * x]), np.hstack([data[["z"]], i, t]))
    assert dense.ssr == pytest.approx(peer.fit().ssr)
    found = pd.concat([result.effects(g, constraint="sum") for g in "it"])[:-1]
    assert_allclose(found["effect"].x, dense.params)
    assert_allclose(found["std_error"].x, dense.cov.diagonal() ** 0.5)
    gap = result.effects("i", contrast=pd.DataFrame({"x": {0: 1, 1: -1}}))
    assert gap.effect == pytest.approx(dense.params[0] - dense.params[1])


def test_beside_random_effects():
    data, variances = panel(shape=(7, 6, 5)), {"i:j": 2.0, "j:t": 0.5, "residual": 1.5}
    result = mp.fit("y ~ x + fe(t) + re(i:j) + re(j:t)", data, variances=variances)
    x = np.hstack([dummies(data, "t")[:, :-1], data.assign(one=1)[["x", "one"]]])
    params, cov, *_ = dense_gls(data, x, np.zeros((len(data), 0)), variances)
    expected = np.array([params[:4], cov.diagonal()[:4] ** 0.5])
    assert_allclose(result.effects("t", constraint="reference")[:-1].T, expected)
    test = result.effects("t", contrast={1: 1, 4: -1})
    assert_allclose([test.effect, test.sd], expected[:, 1])
    dense = DenseClusters(data, x, np.zeros((len(data), 0)), "i", None, variances)
    test = result.with_cov("CR2", cluster="i").effects("t", contrast={1: 1, 4: -1})
    assert_allclose([test.sd**2, test.df], [dense.cov(0.5)[1, 1], dense.wishart_df(dense.rows[1])])


@pytest.mark.parametrize("intercepts", ["fe(i)", "re(i)"])
def test_terms_on_one_grouping_stand_side_by_side(intercepts):
    data = panel().assign(y=lambda d: d.y + d.x * np.cos(d.i))
    result = mp.fit(f"y ~ x + {intercepts} + re(0 + x | i)", data)
    effects = result.effects("i")
    assert list(effects.columns) == ["Intercept", "x"]
    own = effects.loc[data.i].set_axis(data.index)
    expected = result.predict(data, effects=False) + own.Intercept + own.x * data.x
    assert_allclose(result.fittedvalues, expected)
    assert list(result.effects(detail=True).columns) == ["Intercept", "x", "rows", "component"]


def test_contrasts_under_each_covariance():
    data = panel(shape=(7, 6, 5))
    result = mp.fit("y ~ x + fe(i:j) + fe(t)", data, index=["i", "j", "t"])
    dummied = mp.fit("y ~ x + fe(i:j) + C(t)", data, index=["i", "j", "t"])
    for kind, options in [
        ("HC3", {}),
        ("groupwise", {}),
        ("CR2", {"cluster": "i"}),
        ("CR3", {"cluster": "i:j"}),
        ("bootstrap", {"cluster": "i", "cov_kwds": {"method": "wild", "reps": 99}}),
        ("newey_west", {}),
    ]:
        found = result.with_cov(kind, **options).effects("t", contrast={3: 1, 1: -1})
        expected = dummied.with_cov(kind, **options).t_test("C(t)[T.3] - C(t)[T.1]")
        assert_allclose(found.conf_int(), expected.conf_int(), 1e-6, err_msg=kind)
        assert found.pvalue == pytest.approx(expected.pvalue)


def test_only_estimable_contrasts():
    data = panel("no_self_flow", (5, 5, 4))
    result = mp.fit("y ~ x + fe(i:j) + fe(i:t) + fe(j:t)", data, cluster="t", small_sample="none")
    weights = pd.Series({(0, 2): 1, (0, 3): -1, (1, 2): -1, (1, 3): 1}).rename_axis(["i", "j"])
    dense = DenseFit(
        data.y, dummies(data, "i:j"), np.hstack([data[["x"]], dummies(data, "i:t", "j:t")])
    )
    form = weights.reindex(result.effects("i:j").index, fill_value=0).to_numpy()
    influence = dense.influence @ form
    for test in (result.effects("i:j", contrast=w) for w in (weights, weights.swaplevel())):
        assert_allclose(
            [test.effect, test.sd**2],
            [form @ dense.params, influence @ linked(data, "t") @ influence],
        )
    with pytest.raises(mp.IdentificationError, match="do not identify"):
        result.effects("i:j", contrast=weights[:2])
    result = result.with_cov("HC1")
    table = result.effects("i:j", constraint="sum")
    test = result.effects("i:j", constraint="sum", contrast={(0, 2): 1})
    assert_allclose([test.effect, test.sd], table.loc[(0, 2)])


def test_effects_inside_clusters_have_no_clustered_error():
    result = mp.fit("y ~ x + fe(i:j) + fe(t)", panel(), cluster="i")
    with pytest.warns(mp.MultipanelWarning, match="residuals add up to zero"):
        assert result.effects("i:j", constraint="sum").std_error.isna().all()
    effects = result.effects("i:j")
    test = result.effects("i:j", contrast=pd.Series([1, -1], effects.index[:2]))
    assert "add up to zero" in test.reason
    assert test.effect == pytest.approx(effects.iloc[0] - effects.iloc[1])
    assert result.effects("t", constraint="sum").std_error.notna().all()


def test_single_levels_whose_residuals_show_nothing():
    data = panel().query("i != 0 or j == 0")
    result = mp.fit("y ~ x + fe(i)", data, cluster="j")
    assert result.effects("i", constraint="reference").std_error.isna().tolist() == [1] + [0] * 6
    lone = data.drop(data.index[data.i == 0][1:])
    result = mp.fit("y ~ x + fe(i)", lone, singletons="keep", cov_type="HC1")
    assert result.effects("i", constraint="reference").std_error.isna().tolist() == [1] + [0] * 6


def test_refusals():
    result = mp.fit("y ~ x + fe(t) + re(i)", panel())
    for grouping, options, message in [
        ("i", {"constraint": "sum"}, "is random"),
        ("t", {"constraint": "mean"}, "not available"),
        ("t", {"contrast": [1, -1]}, "labelled by level"),
        ("t", {"contrast": {0: 1, 99: -1}}, "no level"),
        ("t", {"contrast": {0: np.nan}}, "finite"),
    ]:
        with pytest.raises(mp.OptionError, match=message):
            result.effects(grouping, **options)
    with pytest.raises(mp.UnsupportedError, match="without_data"):
        result.without_data().effects("t", constraint="sum")
