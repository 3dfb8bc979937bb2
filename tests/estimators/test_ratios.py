"""The ratio estimators against a listing of every tetrad, triad and domestic ratio."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import multipanel as mp
from tests.support import annihilator, dummies, linked, panel

INDEX, TERMS = ["i", "j", "t"], "x + z + fe(i:t) + fe(j:t)"
MOMENTS = ["gmm1", "gmm2", "charbonneau"]


def flows(design="holed", shape=(7, 7, 2), seed=1):
    data = panel("complete" if design == "few_holes" else design, shape, seed)
    if design == "few_holes":
        data = data.sample(frac=0.85, random_state=0).reset_index(drop=True)
    rng = np.random.default_rng(seed)
    mean = np.exp(0.3 * data.x - 0.2 * data.z + np.sin(data.i + data.t) + np.cos(data.j))
    return data.assign(flow=mean * rng.gamma(3, size=len(data)) * (rng.random(len(data)) < 0.85))


def listing(data, method):
    """One row for each ratio, with the positions of its cells: first those above the line."""
    row = {cell: at for at, cell in enumerate(zip(data.i, data.j, data.t, strict=True))}
    places, found = range(max(data.i.max(), data.j.max()) + 1), []
    if method == "tetrad":
        pairs = list(itertools.combinations(places, 2))
        shapes = [[(i, j), (m, k), (i, k), (m, j)] for i, m in pairs for j, k in pairs]
    elif method == "triad":
        triples = itertools.combinations(places, 3)
        shapes = [[(i, j), (j, k), (k, i), (j, i), (k, j), (i, k)] for i, j, k in triples]
    else:
        shapes = [[(i, j), (j, j)] for i, j in itertools.permutations(places, 2)]
    for t, shape in itertools.product(data.t.unique(), shapes):
        if all((*cell, t) in row for cell in shape):
            found.append([row[(*cell, t)] for cell in shape])
    return np.array(found)


def differences(data, method):
    cells = listing(data, method)
    matrix = np.zeros((len(cells), len(data)))
    np.put_along_axis(matrix, cells, np.repeat([1, -1], cells.shape[1] // 2), axis=1)
    return matrix


@pytest.mark.parametrize(
    ("method", "design", "shape"),
    [
        ("tetrad", "holed", (7, 7, 2)),
        ("tetrad", "holed", (4, 8, 3)),
        ("tetrad", "no_self_flow", (6, 6, 1)),
        ("tetrad", "disconnected", (7, 7, 2)),
        ("triad", "few_holes", (7, 7, 3)),
        ("triad", "complete", (6, 8, 2)),
        ("eaton_kortum", "holed", (7, 7, 3)),
        ("eaton_kortum", "disconnected", (7, 7, 2)),
    ],
)
def test_least_squares_on_the_listed_ratios(method, design, shape):
    whole = flows(design, shape)
    result = mp.fit(f"y ~ {TERMS}", whole, index=INDEX, method=method, cov_type="nonrobust")
    data = whole[differences(whole, method).any(axis=0)].reset_index(drop=True)
    assert len(data) == result.nobs == len(whole) - sum(result.dropped.values())
    ratios, x = differences(data, method), data[["x", "z"]].to_numpy()
    assert result.details.n_ratios == len(ratios)
    if method == "eaton_kortum":
        ratios = annihilator(ratios @ dummies(data, "i:t")) @ ratios
    weights = np.linalg.pinv(ratios @ x) @ ratios
    assert_allclose(result.params, weights @ data.y, 1e-9)

    data["pair"] = np.minimum(data.i, data.j) * 10 + np.maximum(data.i, data.j)
    effects = dummies(data, "i:t", "j:t", *["pair:t"] * (method == "triad"))
    errors = annihilator(effects) @ (data.y - x @ result.params)
    df = len(data) - np.linalg.matrix_rank(effects) - 2
    assert result.df_resid == df
    assert_allclose(result.resid, errors, atol=1e-8)
    assert_allclose(result.cov_params(), errors @ errors / df * weights @ weights.T, 1e-7)
    moves = weights * errors
    for ways in (["i", "j"], ["j"], ["pair"]):
        found = result.with_cov(
            cluster=" + ".join(ways).replace("pair", "pair(i, j)"),
            small_sample="none",
            cov_kwds={"repair": False},
        )
        assert_allclose(found.cov_params(), moves @ linked(data, *ways) @ moves.T, 1e-7)


def test_identities_with_fixed_effects():
    full = flows("complete")
    for cov in ({}, {"cluster": "i:j"}, {"cov_type": "dyadic"}, {"cov_type": "driscoll_kraay"}):
        tetrad = mp.fit(f"y ~ {TERMS}", full, index=INDEX, method="tetrad", **cov)
        within = mp.fit(f"y ~ {TERMS}", full, index=INDEX, **cov)
        assert within.method == "within"
        assert_allclose(tetrad.tidy(), within.tidy(), 1e-7)
    assert_allclose(tetrad.predict(full), within.predict(full), atol=1e-8)
    abroad, paired = flows("no_self_flow"), f"y ~ {TERMS} + fe(pair(i, j):t)"
    within = mp.fit(paired, abroad)
    for formula in (paired, f"y ~ {TERMS}"):
        triad = mp.fit(formula, abroad, index=INDEX, method="triad")
        assert_allclose(triad.tidy(), within.tidy(), 1e-7)
    with pytest.raises(mp.UnsupportedError, match="cannot predict"):
        triad.predict(abroad)


def kernels(data, kind, params, y=None):
    """Each tetrad's moments."""
    cells, x = listing(data, "tetrad").T, data[["x", "z"]].to_numpy()
    y = (data.flow.to_numpy() if y is None else y)[cells]
    phi = np.exp((x - x.mean(axis=0)) @ params)[cells]
    above, below, up, down = y[0] * y[1], y[2] * y[3], phi[0] * phi[1], phi[2] * phi[3]
    gaps = {
        "gmm1": above / up - below / down,
        "gmm2": above * down - below * up,
        "charbonneau": above - below * up / down - below + above * down / up,
    }
    return gaps[kind][:, None] * (x[cells[0]] + x[cells[1]] - x[cells[2]] - x[cells[3]])


@pytest.mark.parametrize("kind", MOMENTS)
def test_gmm_solves_the_listed_moments(kind):
    options = {"index": INDEX, "family": "poisson", "method": "tetrad_gmm", "moments": kind}
    whole = flows(shape=(6, 7, 3))
    result = mp.fit(f"flow ~ {TERMS}", whole, cov_type="HC0", **options)
    root = optimize.root(
        lambda b: kernels(whole, kind, b).sum(axis=0), result.details.ppml, tol=1e-13
    )
    assert result.converged
    assert_allclose(result.params, root.x, 1e-8)

    data, params = whole.loc[result.resid.index], result.params.to_numpy()

    def inverse(y=None):
        steps = 1e-30j * np.eye(2)
        slopes = [kernels(data, kind, params + s, y).sum(axis=0).imag * 1e30 for s in steps]
        return np.linalg.inv(np.transpose(slopes))

    moves = inverse() @ kernels(data, kind, params).T @ np.abs(differences(data, "tetrad"))
    assert_allclose(result.cov_params(), moves @ moves.T, 1e-7)
    by_pair = result.with_cov(cluster="i:j", small_sample="none")
    assert_allclose(by_pair.cov_params(), moves @ linked(data, "i:j") @ moves.T, 1e-7)

    # Clusters that hold several cells of a tetrad take the derivative in each flow.
    means = result.fittedvalues.to_numpy()
    nudged = means + 1e-30j * np.diag(result.resid)
    moves = inverse(means) @ np.transpose(
        [kernels(data, kind, params, y).sum(axis=0).imag * 1e30 for y in nudged]
    )
    by_origin = result.with_cov(cluster="i", small_sample="none")
    assert_allclose(by_origin.cov_params(), moves @ linked(data, "i") @ moves.T, 1e-6)


@pytest.mark.parametrize("method", ["triad", "eaton_kortum"])
def test_places_match_by_label(method):
    """Place 0 is no origin, so the two columns' own codes differ."""
    data, names = flows("complete").query("i > 0"), dict(enumerate("gcaefbd"))
    named = data.assign(i=data.i.map(names).astype("category"), j=data.j.map(names))
    fits = [mp.fit(f"y ~ {TERMS}", d, index=INDEX, method=method) for d in (data, named)]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), 1e-8)
    assert fits[1].details.n_ratios == len(listing(data, method))


@pytest.mark.parametrize("method", ["tetrad", "triad", "eaton_kortum", "tetrad_gmm"])
def test_offsets_absorbed_regressors_and_sectors(method):
    data = flows("complete", (6, 6, 4)).eval("g = i * t").eval("s = t // 2").eval("u = t % 2")
    outcome, family = ("flow", "poisson") if method == "tetrad_gmm" else ("y", "gaussian")
    options = {"method": method, "family": family}
    plain = mp.fit(f"{outcome} ~ {TERMS}", data, index=INDEX, **options)
    formula = f"{outcome} ~ x + g + z + offset(I(0.5 * z)) + fe(i:s:u) + fe(u:j:s)"
    other = mp.fit(formula, data, index=["i", "j", "s", "u"], **options)
    assert np.isnan(other.params.g) and "No estimate for g" in " ".join(other.notes)
    assert_allclose(other.params.dropna(), plain.params - [0, 0.5], 1e-7)
    assert_allclose(other.bse.dropna(), plain.bse, 1e-6)


def test_gmm_reports_separation_and_failure():
    data = flows("complete").assign(d=lambda d: 1.0 * ((d.flow == 0) & (d.i < 3)))
    options = {"index": INDEX, "family": "poisson", "method": "tetrad_gmm"}
    result = mp.fit(f"flow ~ d + {TERMS}", data, **options)
    assert np.isnan(result.params.d) and result.dropped["separated"] == data.d.sum()
    assert_allclose(
        result.params[1:], mp.fit(f"flow ~ {TERMS}", data[data.d == 0], **options).params
    )
    with pytest.warns(mp.MultipanelWarning, match="did not converge"):
        assert not mp.fit(f"flow ~ {TERMS}", data, maxiter=1, **options).converged
    with pytest.raises(mp.UnsupportedError, match="get_margeff"):
        result.get_margeff()


def test_refusals():
    data = flows("complete")

    def refused(error, text, formula=f"y ~ {TERMS}", frame=data, **options):
        with pytest.raises(error, match=text):
            mp.fit(formula, frame, **{"index": INDEX, "method": "tetrad", **options})

    refused(mp.OptionError, "origin and the destination", index=None)
    refused(mp.UnsupportedError, r"Write fe\(i:t\) \+ fe\(j:t\)", f"y ~ {TERMS} + fe(i:j)")
    refused(mp.DataError, "several rows have i=., j=.", "y ~ x + fe(i) + fe(j)")
    refused(mp.UnsupportedError, "solve no single regression", cov_type="HC3")
    refused(mp.UnsupportedError, "solve no single regression", cov_type="bootstrap", cluster="i")
    refused(mp.IdentificationError, "no triad", frame=data.query("i < j"), method="triad")
    refused(mp.DataError, "Spell them alike", frame=data.eval("j = j + 9"), method="triad")
    refused(
        mp.IdentificationError, "domestic sales", frame=data.query("i != j"), method="eaton_kortum"
    )
    gmm = {"formula": f"flow ~ {TERMS}", "method": "tetrad_gmm"}
    refused(mp.UnsupportedError, "family='poisson'", family="gamma", **gmm)
    for family, index in (("poisson", INDEX), ("gamma", INDEX), ("poisson", None)):
        methods = mp.model(gmm["formula"], data, family=family, index=index).methods
        assert ("tetrad_gmm" in methods) == (family == "poisson" and index is not None)
    refused(mp.OptionError, "'gmm1'", family="poisson", moments="gmm3", **gmm)
    refused(mp.UnsupportedError, "'HC1'", family="poisson", cov_type="nonrobust", **gmm)
    with pytest.raises(mp.UnsupportedError, match="covers only the coefficients"):
        mp.fit(f"y ~ {TERMS}", data, index=INDEX, method="tetrad").effects("i:t", constraint="sum")


def test_a_regressor_that_only_longer_cycles_identify():
    """A ring of complete 2 x 2 blocks, in one of which x is 1."""
    cells = [(b + r, 2 * b + c) for b in range(5) for r in (0, 1) for c in (0, 1)]
    data = pd.DataFrame(cells, columns=["i", "j"]).eval("i = i % 5")
    data = data.assign(x=1.0 * ((data.i == 0) & (data.j < 2)), y=np.sin(np.arange(20)))
    assert mp.fit("y ~ x + fe(i) + fe(j)", data).params.notna().all()
    with pytest.raises(mp.IdentificationError, match="x cancels in every tetrad"):
        mp.fit("y ~ x + fe(i) + fe(j)", data, index=["i", "j"], method="tetrad")
