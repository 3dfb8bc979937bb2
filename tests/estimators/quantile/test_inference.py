"""Covariances, tests across quantiles, refusals and warnings."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import cli
from tests.estimators.quantile import twins
from tests.support import codes, dummies, linked, panel

INDEX = ["i", "j", "t"]
FORMULA = "y ~ x + z + fe(i) + fe(t)"
TAUS = np.array([0.3, 0.55, 0.8])


@pytest.fixture(scope="module")
def data():
    return panel(shape=(8, 8, 7))


def links(data, kind):
    """How far the scores of two rows may correlate."""
    if kind == "HC0":
        return np.eye(len(data))
    if kind == "cluster":
        return linked(data, "i:j", "j:t")
    bartlett = np.maximum(1 - abs(np.subtract.outer(*[data.t.to_numpy()] * 2)) / 3, 0)
    return bartlett * (linked(data, "i:j") if kind == "newey_west" else 1)


@pytest.mark.parametrize("shared", [None, "i"])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster", "newey_west", "driscoll_kraay"])
def test_joint_covariance(data, kind, shared):
    keywords = {"bandwidth": 0.9} | ({"maxlags": 2} if "_" in kind else {})
    options = {"cov_type": kind, "cov_kwds": keywords, "small_sample": "none", "index": INDEX}
    options |= {"cluster": "i:j + j:t"} if kind == "cluster" else {}
    results = mp.fit(FORMULA, data, quantile=TAUS, shared_effects=shared, **options)
    eye, n = np.eye(3), len(data)
    effects = [np.kron(np.ones((3, 1)) if shared else eye, dummies(data, "i"))]
    effects.append(np.kron(eye, dummies(data, "t")))
    design = twins.full_rank(np.kron(eye, data[["x", "z"]]), np.hstack(effects))
    u = np.concatenate([result.resid for result in results])
    lever = twins.levers(design, u, 0.9)[:, :6]
    middle = np.kron(np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS), np.eye(n))
    if kind != "nonrobust":
        scores = TAUS.repeat(n) - (u <= 1e-8)
        middle = np.outer(scores, scores) * np.tile(links(data, kind), (3, 3))
    expected = lever.T @ middle @ lever
    assert_allclose(results[1].cov_params(), expected[2:4, 2:4], 1e-6)
    assert results[1].details.density_bandwidth == 0.9
    params = np.concatenate([result.params for result in results])
    for part, terms, contrast in (
        (results, None, np.kron(np.diff(eye, axis=0), np.eye(2))),
        (results[::2], "z", np.array([[0, 1, 0, 0, 0, -1]])),
    ):
        gap = contrast @ params
        wald = gap @ np.linalg.solve(contrast @ expected @ contrast.T, gap)
        assert mp.diagnostics.slopes(part, terms).statistic == pytest.approx(wald / len(gap), 1e-6)


@pytest.mark.parametrize("penalty", [None, 0.7])
def test_bootstrap_refits_under_weights(data, penalty):
    options = {"quantile": 0.3, "cluster": "i", "cov_type": "bootstrap", "penalty": penalty}
    result = mp.fit("y ~ x + z + fe(i)", data, cov_kwds={"reps": 5, "rng": 4}, **options)
    rng = np.random.default_rng(int(np.random.default_rng(4).integers(2**63)))
    design, draws = np.column_stack([data.x, data.z, np.ones(len(data)), dummies(data, "i")]), []
    for weights in rng.exponential(size=(5, 8)):
        costs = np.append(np.zeros(3), (penalty or 0) * weights)
        draws.append(twins.programme(data.y, design, 0.3, weights[codes(data, "i")], costs)[0][:2])
    assert_allclose(result.cov_params().iloc[-2:, -2:], np.cov(np.transpose(draws)), 1e-6)


def test_bootstrap_of_rows_and_other_covariances(data):
    results = mp.fit(FORMULA, data, quantile=[0.3, 0.6], index=INDEX)
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 30}}
    drawn = results[1].with_cov(**options)
    shuffled = mp.fit(FORMULA, data.sample(frac=1, random_state=0), quantile=0.6, **options)
    assert_allclose(drawn.bse, shuffled.bse, 1e-6)
    assert_allclose(drawn.bse, results[1].bse, 0.5)
    expected = mp.fit(FORMULA, data, quantile=0.6, index=INDEX, cov_type="dyadic")
    assert_allclose(results[1].with_cov("dyadic").bse, expected.bse)
    copy = pickle.loads(pickle.dumps(results))
    assert mp.diagnostics.slopes(copy).statistic == mp.diagnostics.slopes(results).statistic
    assert len(pickle.dumps(results[0].without_data())) < len(pickle.dumps(results[0])) / 4


def test_lists_of_quantiles_by_parts(data):
    data, options = data.assign(g=data.j % 2), {"index": INDEX, "cov_type": "newey_west"}
    results = mp.fit(FORMULA, data, quantile=[0.3, 0.6], by="g", **options)
    assert results.labels[3].endswith("1 q = 0.6")
    assert_allclose(results[3].bse, mp.fit(FORMULA, data[data.g == 1], quantile=0.6, **options).bse)
    assert mp.diagnostics.slopes(results[2:]).applies
    with pytest.raises(mp.OptionError, match="of one fit"):
        mp.diagnostics.slopes(results)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        *(("fe(i)", {"quantile": q}, "between 0 and 1") for q in (0, 1, 50, np.nan, "a", True)),
        ("fe(i)", {"quantile": [0.5, -0.1]}, "quantile=-0.1"),
        ("fe(i)", {"quantile": []}, "different numbers"),
        ("fe(i)", {"quantile": [0.5, 0.5]}, "different numbers"),
        ("j + fe(i:j)", {}, r"j has no variation left: it is absorbed by fe\(i:j\)"),
        ("I(i + j) + fe(i) + fe(j)", {}, "no variation left.*together"),
        ("I(0 * x)", {}, "no variation left"),
        ("I(2 * y)", {}, "fits the outcome exactly"),
        ("fe(i)", {"method": "within"}, "cannot take quantile="),
        ("fe(i)", {"method": "exact", "quantile": None}, "needs quantile="),
        ("fe(i)", {"family": "poisson"}, "No method"),
        ("re(1 + x | i)", {}, "No method"),
        ("[z ~ w]", {}, "No method"),
        ("fe(i)", {"method": "exact", "bandwidth": 1}, "smooths the loss"),
        ("fe(i)", {"bandwidth": 0}, "above 0"),
        ("fe(i)", {"cov_kwds": {"bandwidth": -1}}, "above 0"),
        ("fe(i)", {"cov_type": "HC3"}, "rests on least squares"),
        ("fe(i)", {"cov_type": "CR2", "cluster": "i"}, "rests on least squares"),
        ("fe(i)", {"cov_type": "bootstrap", "cov_kwds": {"method": "wild"}}, "least squares"),
        ("fe(i)", {"penalty": -1}, "0 or more"),
        ("fe(i)", {"penalty": {"j": 1}}, r"no fe\(j\)"),
        ("fe(1 + z | i)", {"penalty": 1}, "intercepts only"),
        ("fe(i)", {"shared_effects": "i"}, "several quantiles"),
        ("fe(i)", {"mundlak": True}, r"needs an re\(\)"),
        ("z", {"bias_correction": "analytic"}, "there is none"),
        ("fe(i)", {"bias_lags": 1}, "belongs to"),
        ("fe(i)", {"bias_correction": "analytic", "weights": "w"}, "does not cover weights"),
        ("fe(i)", {"bias_correction": "analytic", "bias_lags": 1, "index": ["i", "t"]}, "one row"),
        ("I(t > 4) + fe(i:j)", {"bias_correction": "jackknife", "subset": "t != 6"}, "a half"),
        ("fe(i) + fe(j)", {"method": "minimum_distance"}, r"one fe\(\)"),
        ("z + w + fe(i:j)", {"method": "minimum_distance"}, "no level has"),
    ],
)
def test_refusals(data, terms, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(f"y ~ x + {terms}", data, **{"quantile": 0.5, "index": INDEX, **options})


def test_what_a_result_refuses(data):
    result = mp.fit("y ~ x + fe(i) + re(j)", data, quantile=0.5)
    with pytest.raises(mp.UnsupportedError, match="in the error"):
        result.effects("j")
    with pytest.raises(mp.UnsupportedError, match="no errors for its effects"):
        result.effects("i", constraint="sum")
    linear = mp.fit("y ~ x + fe(i) + fe(j)", data)
    assert not result.hausman().applies and not mp.hausman(linear, result).applies
    assert list(mp.diagnose(result).query("applies").index) == ["all slopes"]
    assert "quantile=" in mp.diagnostics.spatial(result).reason
    assert result.variance_components.empty and np.isnan([result.rsquared, result.scale]).all()
    assert_allclose(result.get_margeff().margeff, result.params)


def test_discrete_outcomes_warn(data):
    rng = np.random.default_rng(0)
    counts = {"y": rng.poisson(33, 2_000), "x": rng.integers(2, size=2_000)}
    assert "continuous outcome" in " ".join(mp.fit("y ~ x", counts, quantile=0.5).notes)
    censored = data.assign(y=data.y.clip(lower=data.y.median()) - data.y.median())
    assert "y is 0 in 50%" in " ".join(mp.fit("y ~ x + offset(z)", censored, quantile=0.5).notes)
    heaped = data.assign(f=np.where(np.arange(len(data)), 1, len(data) - 1))
    result = mp.fit("y ~ x", heaped, quantile=0.9, weights="f", weights_type="frequency")
    assert "in 50% of the rows" in " ".join(result.notes)


def test_what_follows_from_a_quantile_fit(data):
    options = {"index": INDEX, "quantile": 0.7}
    ring = mp.Weights(np.roll(np.eye(8), 1, 1), on="i", ids=range(8), normalize=None)
    result = mp.fit("y ~ x + slag(x) + fe(i)", data, spatial=ring, **options)
    change = result.predict(data.assign(x=data.x + 1)) - result.predict(data)
    assert_allclose(mp.impacts(result).total["x"], change.mean())

    result = mp.fit("y ~ lag(x, 0:1) + fe(i)", data, **options)
    assert_allclose(mp.long_run(result).estimate["x"], result.params.sum())
    result = mp.fit("y ~ lag(y) + x", data, **options)
    with pytest.warns(mp.MultipanelWarning, match="stays at that quantile"):
        mp.long_run(result)

    whole = panel("complete", (3, 3, 12))
    result = mp.fit("y ~ x + fe(i:j)", whole, **options)
    series = mp.diagnostics.unit_root(whole, f"y - {result.params['x']:.17f} * x", index=INDEX)
    assert_allclose(mp.diagnostics.unit_root(result).statistic, series.statistic)

    flows = whole.assign(y=np.exp(whole.y))
    result = mp.fit("log(y) ~ x + fe(i) + fe(j)", flows, **options)
    with pytest.raises(mp.UnsupportedError, match="only for the flows at that quantile"):
        mp.counterfactual(result, flows, elasticity=-4)


def test_warnings(data):
    def notes(formula, **options):
        return " ".join(mp.fit(formula, data, **{"quantile": 0.5, **options}).notes)

    assert not notes(FORMULA)
    with pytest.warns(mp.MultipanelWarning, match=r"fe\(i\) has too few rows for quantile 0.95"):
        mp.fit("y ~ x + fe(i)", data, quantile=0.95)
    assert "continuous outcome" in notes("I(y * (y > 0)) ~ x")
    assert "collinear" in notes("y ~ x + I(2 * x) + fe(i)")
    assert "ignore the correlation" in notes("y ~ x + re(i)", cov_type="nonrobust")
    assert "above the residuals' scale" in notes(FORMULA, bandwidth=50)
    assert "built from the outcome" in notes("y ~ lag(y) + fe(i:j)", index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match="can pass the standard errors"):
        mp.fit("y ~ x + fe(i:j)", panel("complete", (40, 40, 13)), quantile=0.4)
    assert "own noise" in notes("y ~ x + fe(t)", bias_correction="jackknife")
    assert "rough guide" in notes(FORMULA, penalty=1)
    assert "of the density" in notes("y ~ x + fe(i:j) + fe(i:t)")
    for method in ("exact", "smooth", "horowitz", "canay"):
        result = mp.fit(FORMULA, data, method, quantile=0.5, maxiter=2)
        assert not result.converged and "did not converge" in " ".join(result.notes)


def test_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--quantile 0.3,0.6 --penalty i=1 --shared-effects i --format"
    command = ["fit", FORMULA, str(tmp_path / "data.csv"), *flags.split()]
    expected = mp.fit(FORMULA, data, quantile=[0.3, 0.6], penalty={"i": 1}, shared_effects="i")
    assert cli.main([*command, "json"]) == 0
    found = json.loads(capsys.readouterr().out)[1]
    assert found["quantile"] == 0.6
    assert found["params"] == pytest.approx(expected[1].params.to_dict())
    assert cli.main([*command, "csv"]) == 0
    assert capsys.readouterr().out.count(",0.6\n") == 2
