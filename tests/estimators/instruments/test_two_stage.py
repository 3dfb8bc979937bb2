import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.diagnostics import endogeneity, overid, weak_iv
from tests.estimators.instruments.twins import DESIGNS, DenseIv, projector, with_instruments
from tests.support import DenseFit, annihilator, dummies, linked

MODEL, EFFECTS = "y ~ x + [p + q ~ a + b + c]", " + fe(i:j) + fe(i:t) + fe(j:t)"
INDEX = ["i", "j", "t"]


@pytest.fixture(scope="module")
def data():
    return with_instruments(shape=(14, 6, 6))


def dense(data, weights=None, groupings=("i:j", "i:t", "j:t")):
    return DenseIv(data, ["x"], ["p", "q"], ["a", "b", "c"], dummies(data, *groupings), weights)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("design", DESIGNS)
def test_against_dense_matrices(design, weights):
    data = with_instruments(*design)
    model = mp.model(MODEL + EFFECTS, data, weights=weights, singletons="keep")
    twin, links, result = dense(data, weights), linked(data, "i:j"), model.fit()
    assert (result.method, result.df_resid) == ("2sls", twin.df)
    assert_allclose(result.params, twin.params)
    assert_allclose(result.cov_params(), twin.cov)
    assert_allclose(result.resid, twin.resid, atol=1e-9)
    assert_allclose(result.predict(data), data.y - twin.resid)
    share = twin.u @ projector(twin.z) @ twin.u / (twin.u @ twin.u)
    assert_allclose(overid(result).statistic, (twin.n - twin.rank) * share)
    assert_allclose(weak_iv(result, kind="cragg_donald").statistic, twin.rank_statistic() / 3)
    raw = {"cluster": "i:j", "small_sample": "none"}
    clustered = result.with_cov(**raw)
    assert_allclose(clustered.cov_params(), twin.sandwich(links))
    rank_test = weak_iv(clustered, kind="kleibergen_paap")
    assert_allclose(rank_test.statistic, twin.rank_statistic(links) / 3)

    params, cov, j = twin.gmm(links)
    gmm = model.fit("gmm", **raw)
    assert_allclose(gmm.params, params)
    assert_allclose(gmm.cov_params(), cov)
    assert_allclose([overid(gmm).statistic, overid(clustered).statistic], j)

    params, bread, kappa = twin.liml()
    liml, u = model.fit("liml"), twin.y - twin.x @ params
    assert_allclose([*liml.params, liml.details.kappa], [*params, kappa])
    assert_allclose(liml.cov_params(), u @ u / twin.df * bread)
    scores = twin.fitted @ bread * u[:, None]
    assert_allclose(liml.with_cov(**raw).cov_params(), scores.T @ links @ scores)


def test_engine_paths_slopes_and_offsets(data, path):
    result = mp.fit(f"{MODEL} + offset(z) + fe(1 + w | i) + fe(j:t)", data, tol=1e-11)
    effects = np.c_[dummies(data, "i", "j:t"), dummies(data, "i") * data[["w"]].to_numpy()]
    twin = DenseIv(data.assign(y=data.y - data.z), ["x"], ["p", "q"], ["a", "b", "c"], effects)
    assert_allclose(result.params, twin.params)
    assert_allclose(result.cov_params(), twin.cov)
    assert_allclose(result.fittedvalues, data.y - twin.resid)
    assert_allclose(result.predict(data), result.fittedvalues)


COVARIANCES = [
    *({"cov_type": kind} for kind in ("nonrobust", "HC1", "HC3", "dyadic", "groupwise")),
    *({"cov_type": kind, "cov_kwds": {"maxlags": 2}} for kind in ("newey_west", "driscoll_kraay")),
    {"cov_type": "conley", "cov_kwds": {"x": "i", "y": "j", "cutoff": 1.5}},
    {"cluster": "i:j + j:t"},
    {"cov_type": "CR2", "cluster": "i"},
]


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
def test_the_tests_are_those_of_explicit_regressions(data, options):
    effects = " + fe(i) + fe(j:t)"
    if options.get("cov_type") == "dyadic":
        data = with_instruments(shape=(40, 40, 2))
    result = mp.fit(MODEL + effects, data, index=INDEX).with_cov(**options)
    first = mp.fit([f"{v} ~ x + a + b + c{effects}" for v in "pq"], data, index=INDEX, **options)
    for name, stage in zip("pq", first, strict=True):
        assert_allclose(result.details.first_stage[name], stage.params)
        assert_allclose(result.details.first_stage_bse[name], stage.bse)
        expected, found = stage.f_test("a, b, c"), weak_iv(result, name)
        assert expected.applies
        assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    controls = data.assign(v=first[0].resid, r=first[1].resid)
    added = mp.fit(f"y ~ x + p + q + v + r{effects}", controls, index=INDEX, **options)
    assert_allclose(endogeneity(result).pvalue, added.f_test("v, r").pvalue, 1e-6)
    for method in ("liml", "gmm"):
        other = mp.fit(MODEL + effects, data, method, index=INDEX, **options)
        assert_allclose(other.bse, result.bse, 0.25)


def test_the_conditional_f_is_a_sargan_test_among_the_endogenous(data):
    twin, result = dense(data), mp.fit(MODEL + EFFECTS, data, singletons="keep")
    inner = DenseIv(
        data.assign(y=data.p), ["x"], ["q"], list("abc"), dummies(data, "i:j", "i:t", "j:t")
    )
    explained = inner.u @ projector(twin.z) @ inner.u
    expected = explained / 2 / ((inner.u @ inner.u - explained) / (twin.df - 1))
    test = weak_iv(result, "p", kind="conditional")
    assert_allclose([test.statistic, *test.df], [expected, 2, twin.df - 1])


def test_hansen_allows_for_effects_outside_the_clusters(data):
    result = mp.fit(MODEL + " + fe(i) + fe(j:t)", data, cluster="i")
    raw = overid(result.with_cov(small_sample="none")).statistic
    assert_allclose(overid(result).statistic, raw * (1 - (36 - 1) / len(data)))
    white = dense(data, None, ["i", "j:t"]).gmm(np.eye(len(data)))[2]
    plain = result.with_cov("nonrobust", small_sample="none")
    assert_allclose(overid(plain, kind="hansen").statistic, white)
    assert overid(plain).name == "Sargan test"


def test_leverages_and_refits(data):
    formula, twin = MODEL + " + fe(i) + fe(t)", dense(data, None, ["i", "t"])
    result = mp.fit(formula, data, cov_type="HC2")
    assert_allclose(result.cov_params(), twin.sandwich(np.diag(1 / (1 - twin.leverage))))
    left_out = np.array([mp.fit(formula, data[data.i != k]).params for k in range(14)])
    shifts = left_out - twin.params
    jackknife = result.with_cov("CR3", cluster="i")
    assert_allclose(jackknife.cov_params(), 13 / 14 * shifts.T @ shifts)
    for method in ("2sls", "liml", "gmm"):
        fit = mp.fit(formula, data, method, cluster="i:j")
        for keywords in ({"reps": 60}, {"method": "wild", "reps": 99}):
            resampled = fit.with_cov("bootstrap", cluster="i:j", cov_kwds=keywords)
            assert_allclose(resampled.params, fit.params)
            assert_allclose(resampled.bse, fit.bse, 0.35)
            assert overid(resampled).statistic == pytest.approx(overid(fit).statistic)


def test_gmm_keeps_its_weight(data):
    result = mp.fit(MODEL + " + fe(i)", data, "gmm")
    assert result.cov_type == "HC1"
    assert_allclose(result.params, dense(data, None, ["i"]).gmm(np.eye(len(data)))[0])
    assert_allclose(pickle.loads(pickle.dumps(result)).with_cov(cluster="i").params, result.params)
    plain = mp.fit(MODEL + " + fe(i)", data, "gmm", cov_type="nonrobust")
    assert_allclose(plain.bse, mp.fit(MODEL + " + fe(i)", data).bse)


@pytest.mark.parametrize("effects", ["", " + fe(j)"])
def test_between(data, effects):
    result = mp.fit(MODEL + effects, data, "between", index=INDEX, cluster="i")
    means = data.groupby(["i", "j"], as_index=False).mean()
    expected = mp.fit(MODEL + effects, means, cluster="i")
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert_allclose(mp.diagnose(result).statistic[-9:], mp.diagnose(expected).statistic[-9:])


def test_ill_conditioned_and_dependent_columns(data):
    data = data.assign(year=data.t + 2000.0, age=data.p + data.q)
    centred, raw = (mp.fit(f"{MODEL} + {t} + I({t}**2)", data) for t in ("t", "year"))
    assert_allclose(raw.tvalues[["p", "q"]], centred.tvalues[["p", "q"]], 1e-7)
    # As with schooling, experience and age, the two first-stage residuals are collinear.
    for method in ("2sls", "liml"):
        linked_stages = mp.fit("y ~ [p + q ~ a + b + age]", data, method)
        expected = mp.fit("y ~ age + [p ~ a + b]", data, method)
        assert_allclose(linked_stages.params["q"], expected.params["age"])
        assert_allclose(endogeneity(linked_stages).pvalue, endogeneity(expected).pvalue)


def test_what_is_dropped_shows(data):
    result = mp.fit("y ~ x + i + [p + j ~ a + I(2 * a) + t] + fe(i:j) + fe(t)", data)
    assert_allclose(
        result.params.dropna(), mp.fit("y ~ x + [p ~ a] + fe(i:j) + fe(t)", data).params
    )
    text = " ".join(result.notes)
    for part in ("instrument t: absorbed by fe(t)", "I(2 * a): collinear", "estimate for i, j"):
        assert part in text
    assert "exactly identified" in overid(result).reason
    assert "NOT CONVERGED" in str(
        mp.fit(MODEL + EFFECTS, with_instruments(shape=(30, 30, 25)), maxiter=1).summary()
    )


@pytest.mark.parametrize(
    ("terms", "options", "text"),
    [
        ("[p ~ w]", {}, "instruments of p are weak"),
        ("[p ~ w + f + z + j + i + I(w**2)]", {"cluster": "t"}, "instruments of p are weak"),
        ("[p + I(p + z) ~ a + b + c]", {}, "hardly tell p from"),
        ("x + z + [p ~ a + b + c]", {"cluster": "t"}, "6 instruments.* only 6 clusters"),
        ("[p ~ a + b + c + x + z]", {"cluster": "t", "method": "gmm"}, "keeps the weight of 2SLS"),
        ("I(p**2) + [p ~ a]", {}, "built from the columns of the endogenous p"),
        ("[lag(y) ~ lag(y, 2)] + fe(i:j)", {}, "Nickell"),
    ],
)
def test_warnings(data, terms, options, text):
    with pytest.warns(mp.MultipanelWarning, match=text):
        mp.fit(f"y ~ {terms}", data, index=INDEX, **options)


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ("[p + q ~ a]", r"2 endogenous regressors \(p, q\) and 1 usable"),
        ("[p ~ i] + fe(i)", r"under-identified.*instrument i: absorbed by fe\(i\)"),
        ("[p ~ useless]", "do not move p apart"),
        ("[p ~ I(p / 3)]", "determine p exactly"),
        ("[i ~ a] + fe(i)", "Nothing is left to instrument"),
    ],
)
@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_errors(data, terms, text, method):
    useless = annihilator(np.c_[data.p, np.ones(len(data))]) @ data.a.to_numpy()
    with pytest.raises(mp.IdentificationError, match=text):
        mp.fit(f"y ~ {terms}", data.assign(useless=useless), method)


def test_the_rest_of_a_result(data):
    result = mp.fit(MODEL + " + fe(i)", data, cluster="i:j")
    rest = data.y - data[["x", "p", "q"]] @ result.params
    assert_allclose(result.effects("i"), rest.groupby(data.i).mean())
    with pytest.raises(mp.UnsupportedError, match="fit with instruments"):
        result.effects("i", constraint="sum")
    assert np.isnan(result.glance().llf.item())
    assert_allclose(result.get_margeff().margeff, result.params)
    table, text = mp.diagnose(result), str(result.summary())
    names = ["First-stage F of p", "Sanderson-Windmeijer F of q", "Cragg-Donald F"]
    names += ["Kleibergen-Paap F", "Sargan test", "Hansen test", "Exogeneity test"]
    assert table.applies[names].all() and all(name in text for name in names)
    assert overid(result.without_data()).statistic == overid(result).statistic
    assert "no such test" in overid(result, kind="difference").reason
    assert "no instrumented" in overid(mp.fit("y ~ x", data)).reason
    exact = mp.fit(MODEL, data.assign(y=data.p - data.x), "liml")
    assert "fits exactly" in overid(exact).reason


def reciprocal(seed=0):
    data = with_instruments("complete", (12, 12, 4), seed).set_index(INDEX).sort_index()
    back = data.swaplevel(0, 1).rename_axis(INDEX).reindex(data.index)
    data = data.assign(y=(data.y + 0.5 * back.y) / 0.75, x_back=back.x, dist=data.a + back.a)
    return data.assign(y_back=(back.y + 0.5 * (data.y * 0.75 - 0.5 * back.y)) / 0.75).reset_index()


def test_reciprocity_is_two_stage_least_squares_clustered_by_pair():
    data = reciprocal()
    result = mp.fit("y ~ x + [rev(y) ~ rev(x)] + fe(i:j) + fe(t)", data, index=INDEX)
    flows = data[data.i != data.j]
    flows = flows.assign(dyad=np.minimum(flows.i, flows.j) * 99 + np.maximum(flows.i, flows.j))
    expected = mp.fit("y ~ x + [y_back ~ x_back] + fe(i:j) + fe(t)", flows, cluster="dyad")
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert "pair(i, j) (66)" in str(result.summary()) and "self flow" in result.notes[0]
    assert not any("biases" in note for note in result.notes)
    twin = DenseFit(flows.y, flows[["x", "y_back"]], dummies(flows, "i:j"))
    assert_allclose(mp.fit("y ~ x + rev(y) + fe(i:j)", data, index=INDEX).params, twin.params)


def test_symmetric_instruments_identify_nothing():
    data = reciprocal()
    with pytest.raises(mp.IdentificationError, match=r"Symmetric instruments \(rev\(dist\)\)"):
        mp.fit("y ~ dist + [rev(y) ~ rev(dist)]", data, index=INDEX)
    with pytest.warns(mp.MultipanelWarning, match="identify nothing"):
        mp.fit("y ~ x + dist + [rev(y) ~ rev(x) + rev(dist)]", data, index=INDEX)
    with pytest.raises(mp.IdentificationError, match="dist is symmetric"):
        mp.fit("dist ~ x + [rev(dist) ~ rev(x)]", data, index=INDEX)


@pytest.mark.parametrize(
    ("terms", "method", "warns"),
    [
        ("[p ~ lag(p)] + fe(i:j)", "2sls", True),
        ("lag(p) + [p ~ a] + fe(i:j)", "liml", True),
        ("[p ~ a + lag(p, 2)] + re(i:j)", "ec2sls", True),
        ("[p ~ a + lag(p)]", "between", True),
        ("lag(y) + [p ~ a]", "between", True),
        ("[p ~ lag(p)] + fe(i:t)", "2sls", False),
        ("[p + lag(p) ~ a + lag(a)] + fe(i:j)", "2sls", False),
        ("[p ~ a + rev(p)] + fe(i:j)", "2sls", False),
    ],
)
def test_lags_of_an_endogenous_regressor_warn_beside_lasting_effects(data, terms, method, warns):
    result = mp.fit(f"y ~ x + {terms}", data, index=INDEX, method=method)
    assert any("Nickell" in note for note in result.notes) == warns


def test_explain_names_the_unused_instruments(data):
    model = mp.model("y ~ x + [p ~ a + i + b + I(a + b)] + fe(i:j)", data)
    text = " ".join(model.explain().split())
    assert "Endogenous: p Instruments: a, b Unused instruments: i, I(a + b)" in text
