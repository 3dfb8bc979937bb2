import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import multipanel as mp
from multipanel.effects import elimination
from multipanel.estimators.integrated import modes
from tests.support import dummies, panel, real_data, reference_cases


def outcomes(seed=0, shape=(8, 7, 6)):
    data, rng = panel(shape=shape, seed=seed), np.random.default_rng(seed + 50)
    u = rng.normal(size=(4, max(shape)))
    index = 0.4 * data.x + 0.8 * u[0, data.i] + 0.6 * u[1, data.j] + 0.7 * u[2, data.i] * data.z
    noise = rng.gamma(4, 0.25, len(data))
    return data.assign(
        binary=(index + rng.normal(size=len(data)) > 0) * 1,
        count=rng.poisson(np.exp(index) * noise),
        size=np.exp(index / 2) * noise,
    )


# The outcome, the log density given the index and a shape, and the expected information.
FAMILIES = {
    "logit": (
        "binary",
        lambda y, index, _: special.log_expit((2 * y - 1) * index),
        lambda index, _: stats.logistic.pdf(index),
    ),
    "probit": (
        "binary",
        lambda y, index, _: special.log_ndtr((2 * y - 1) * index),
        lambda index, _: (
            np.exp(-(index**2)) / (2 * np.pi * special.ndtr(index) * special.ndtr(-index))
        ),
    ),
    "poisson": (
        "count",
        lambda y, index, _: y * index - np.exp(index) - special.gammaln(y + 1),
        lambda index, _: np.exp(index),
    ),
    "negbin": (
        "count",
        lambda y, index, a: stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * np.exp(index))),
        lambda index, a: 1 / (np.exp(-index) + a),
    ),
    "gamma": (
        "size",
        lambda y, index, a: stats.gamma.logpdf(y, 1 / a, scale=a * np.exp(index)),
        lambda index, a: np.full(len(index), 1 / a),
    ),
    "inverse_gaussian": (
        "size",
        lambda y, index, a: stats.invgauss.logpdf(y, a * np.exp(index), scale=1 / a),
        lambda index, a: np.exp(-index) / a,
    ),
}


def dense_laplace(family, y, known, design, shape):
    _, density, information = FAMILIES[family]
    modes, step = np.zeros(design.shape[1]), 1e-3
    for _ in range(200):
        index = known + design @ modes
        near = [density(y, index + k * step, shape) for k in (-2, -1, 1, 2)]
        scores = np.dot([1, -8, 8, -1], near) / (12 * step)
        matrix = np.eye(len(modes)) + design.T * information(index, shape) @ design
        change = np.linalg.solve(matrix, design.T @ scores - modes)
        if np.abs(change).max() < 1e-11:
            return (
                density(y, index, shape).sum() - (modes @ modes + np.linalg.slogdet(matrix)[1]) / 2
            )
        modes += change / max(1, np.abs(design @ change).max())
    raise AssertionError("no mode")


@pytest.mark.parametrize("case", reference_cases("glmer"))
def test_lme4(case):
    options = {"family": "logit", "trials": case.get("trials")}
    if "agq" in case["id"]:
        options = {"family": "probit", "method": "quadrature"}
    result, expected = mp.fit(case["formula"], real_data(case["data"]), **options), case["results"]
    assert (result.nobs, result.converged) == (expected["nobs"], True)
    assert_allclose(result.llf, expected["loglik"], rtol=0, atol=1e-5)
    assert_allclose(result.params, list(expected["coef"].values()), case["rtol"])
    assert_allclose(result.bse, list(expected["se"]["iid"].values()), case["rtol"])
    assert_allclose(result.variance_components, list(expected["varcomp"].values()), case["rtol"])


@pytest.mark.parametrize("family", FAMILIES)
def test_dense_laplace(family):
    data = outcomes()
    name = FAMILIES[family][0]
    result = mp.fit(f"{name} ~ x + z + re(1 + z | i) + re(j)", data, family=family)
    x, by_i, by_j = (
        data.assign(one=1)[["one", "x", "z"]].to_numpy(),
        *(dummies(data, g) for g in "ij"),
    )
    shape = [result.details.alpha or result.scale] * (family not in ("logit", "probit", "poisson"))

    def loglik(point):
        a, b, c, d = point[3:7]
        root = np.linalg.cholesky([[a, b], [b, c]])
        design = np.hstack(
            [by_i * (x[:, [0, 2]] @ column)[:, None] for column in root.T] + [d**0.5 * by_j]
        )
        return dense_laplace(family, data[name].to_numpy(), x @ point[:3], design, point[-1])

    point = np.array([*result.params, *result.details.variances.estimate, *shape])
    assert (result.method, result.converged, result.details.boundary) == ("laplace", True, ())
    assert_allclose(result.llf, loglik(point), 1e-10)
    errors = np.append(result.bse, result.details.variances.std_error)
    assert_allclose(approx_fprime(point, loglik, 1e-4, centered=True)[:7] * errors, 0, atol=1e-5)
    if family in ("probit", "poisson"):
        cov = np.linalg.inv(-approx_hess(point, loglik, 5e-4))
        assert_allclose(errors, np.sqrt(cov.diagonal()), 1e-3)
    assert_allclose(result.predict(data), result.fittedvalues)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@pytest.mark.parametrize("family", ["probit", "poisson"])
def test_fixed_effects_equal_their_dummies(family, method):
    data, name = outcomes(), FAMILIES[family][0]
    absorbed, written = (
        mp.fit(f"{name} ~ x + z + re(i) + {terms}", data, method, family=family)
        for terms in ("fe(t) + fe(j)", "C(t) + C(j)")
    )
    assert_allclose([absorbed.llf, absorbed.aic], [written.llf, written.aic], 1e-9)
    assert_allclose(absorbed.params, written.params[["x", "z"]], 1e-6)
    assert_allclose(absorbed.bse, written.bse[["x", "z"]], 1e-5)
    assert_allclose(absorbed.predict(data), written.fittedvalues, 1e-5)


def test_elimination_in_stages(monkeypatch):
    formula, data = "count ~ x + z + re(1 + z | i:j) + re(i) + re(t)", outcomes()
    expected = mp.fit(formula, data, family="poisson")
    monkeypatch.setattr(elimination, "SMALL_REMAINDER", 0)
    monkeypatch.setattr(elimination, "SPARSE_COST", 1e-6)
    result = mp.fit(formula, data, family="poisson")
    assert_allclose([result.llf, *result.params], [expected.llf, *expected.params], 1e-7)


@pytest.mark.parametrize("family", ["logit", "negbin", "gamma"])
def test_quadrature_against_a_fine_grid(family):
    data, (name, density, _) = outcomes(shape=(10, 4, 4)), FAMILIES[family]
    result = mp.fit(
        f"{name} ~ x + z + re(1 + z || i)", data, "quadrature", family=family, points=21
    )
    grid, levels = np.linspace(-6, 6, 61), dummies(data, "i")
    x, y = data.assign(one=1)[["one", "x", "z"]].to_numpy(), data[name].to_numpy()

    def loglik(point):
        index = x @ point[:3] + point[3] * grid[:, None, None] + point[4] * grid[:, None] * x[:, 2]
        mass = np.exp(density(y, index, point[-1]) @ levels)
        for _ in range(2):
            mass = integrate.trapezoid(mass.T * stats.norm.pdf(grid), grid).T
        return np.log(mass).sum()

    point = np.array(
        [*result.params, *result.variance_components**0.5, result.details.alpha or result.scale]
    )
    assert result.converged
    assert_allclose(result.llf, loglik(point), 1e-7)
    assert_allclose(approx_fprime(point, loglik, 1e-4, centered=True), 0, atol=2e-4)


def test_clustered_errors_rest_on_each_levels_score():
    """With the variance given, the sandwich has the expected information as its bread."""
    data = outcomes(shape=(12, 4, 4))
    result = mp.fit(
        "count ~ x + re(i)", data, family="poisson", variances={"i": 0.5}, cov_type="HC0"
    )
    x, y, mean = (
        data.assign(one=1)[["one", "x"]].to_numpy(),
        data["count"].to_numpy(),
        result.fittedvalues.to_numpy(),
    )

    def by_level(params):
        rows = [data.i.to_numpy() == level for level in range(12)]
        return np.array(
            [
                dense_laplace("poisson", y[r], x[r] @ params, np.full((r.sum(), 1), 0.5**0.5), None)
                for r in rows
            ]
        )

    scores, z = (
        approx_fprime(result.params.to_numpy(), by_level, 1e-4, centered=True),
        dummies(data, "i"),
    )
    information = x.T @ np.linalg.solve(np.diag(1 / mean) + 0.5 * z @ z.T, x)
    inflation = np.linalg.eigvals(np.linalg.solve(information, scores.T @ scores))
    found = np.linalg.eigvals(
        np.linalg.solve(result.with_cov("nonrobust").cov_params(), result.cov_params())
    )
    assert_allclose(np.sort(found), np.sort(inflation), 1e-5)


def test_weights_trials_and_offsets():
    data, formula = outcomes(), "binary ~ x + re(i) + re(j)"
    repeated = mp.fit(formula, data.loc[data.index.repeat(data.f)], family="logit")
    weighted = mp.fit(formula, data, family="logit", weights="f", weights_type="frequency")
    counted = mp.fit(formula, data.eval("binary = binary * f"), family="logit", trials="f")
    shifted = mp.fit(
        f"{formula} + offset(2 * x)", data, family="logit", weights="f", weights_type="frequency"
    )
    for result, shift in ((weighted, 0), (counted, 0), (shifted, 2)):
        assert_allclose(result.params + np.array([0, shift]), repeated.params, 1e-6)
        assert_allclose([result.llf, *result.bse], [repeated.llf, *repeated.bse], 1e-6)


def test_separated_rows_go_first():
    data = outcomes().eval("d = (count == 0) & (t == 0)")
    result = mp.fit("count ~ x + d + re(i)", data, family="poisson")
    assert result.dropped == {"separated": data.d.sum()}
    assert_allclose(
        result.params.dropna(), mp.fit("count ~ x + re(i)", data[~data.d], family="poisson").params
    )
    assert (result.predict(data)[data.d] == 0).all()


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_a_variance_of_zero(method):
    data = pd.DataFrame({"g": np.repeat(range(12), 4), "y": np.tile([0, 1, 2, 3], 12)})
    result, plain = (
        mp.fit("y ~ re(g)", data, method, family="poisson"),
        mp.fit("y ~ 1", data, family="poisson"),
    )
    assert (result.converged, result.details.boundary, result.variance_components["g"]) == (
        True,
        ("g",),
        0,
    )
    assert_allclose([result.llf, *result.params], [plain.llf, *plain.params])
    assert mp.diagnostics.lr(result, plain).pvalue == 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(i > 3) ~ x + re(i)", {"family": "logit"}, "constant within every level"),
        ("binary ~ x + re(i:j:t)", {"family": "logit"}, "one row per level"),
        ("binary ~ C(i) + re(i)", {"family": "logit"}, "take up"),
        ("count ~ x + re(i)", {"family": "gamma"}, "full likelihood"),
        ("count ~ re(i) + re(j)", {"family": "poisson", "method": "quadrature"}, "one grouping"),
        ("count ~ re(i)", {"family": "poisson", "method": "quadrature", "points": 999}, "Lower"),
        ("count ~ re(i)", {"family": "poisson", "variances": {"residual": 1}}, "no residual"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(formula, outcomes(), **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("binary ~ x + re(i:j)", {"family": "logit"}, "approximation is rough"),
        (
            "I(size > 1.5 * i) ~ x + re(i:j)",
            {"family": "probit", "method": "quadrature", "points": 3},
            "Raise points",
        ),
        ("size ~ x + re(i)", {"family": "poisson"}, "not a count"),
        ("count ~ re(t)", {"family": "poisson"}, "as much as Poisson"),
        ("count ~ x + re(i)", {"family": "poisson", "maxiter": 1}, "did not converge"),
    ],
)
def test_warnings(formula, options, message):
    with pytest.warns(mp.MultipanelWarning, match=message):
        mp.fit(formula, outcomes(), **options)


def test_an_effect_for_each_row_is_poissons_overdispersion():
    result = mp.fit("count ~ x + re(i:j:t)", outcomes(), family="poisson")
    assert result.converged and result.variance_components["i:j:t"] > 0.5


@pytest.mark.parametrize(
    "options", [{"method": "reml"}, {"method": "minque"}, {"family": "poisson"}]
)
def test_data_from_the_commonest_seed_are_not_taken_for_a_probe(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"i": np.arange(120) // 12, "x": rng.standard_normal(120)})
    data["y"] = rng.poisson(np.exp(0.5 * data.x + data.i / 5))
    result, shuffled = (mp.fit("y ~ x + re(i)", own, **options) for own in (data, data[::-1]))
    assert_allclose(result.params, shuffled.params, 1e-5)


@pytest.mark.parametrize(("family", "rows"), [("poisson", 5), ("logit", 15)])
def test_laplace_warns_where_rare_events_mislead_it(family, rows):
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(200), rows)
    counts = rng.poisson(np.exp(2 * rng.normal(size=200)[levels] - 6))
    data = {"i": levels, "y": counts if family == "poisson" else np.sign(counts)}
    with pytest.warns(mp.MultipanelWarning, match="of its levels, so the Laplace"):
        rough = mp.fit("y ~ re(i)", data, family=family)
    exact = mp.fit("y ~ re(i)", data, family=family, method="quadrature", points=60)
    assert rough.variance_components["i"] > 1.5 * exact.variance_components["i"]


@pytest.mark.parametrize(
    ("method", "level"), [("laplace", 21), ("laplace", 27), ("quadrature", 17)]
)
def test_huge_counts_show_their_effects(method, level):
    """The levels' log means are then as good as observed, and are a normal sample."""
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(12), 30)
    logs = level + rng.normal(size=12)
    data = {"i": levels, "y": rng.poisson(np.exp(logs[levels]))}
    result = mp.fit("y ~ re(i)", data, family="poisson", method=method)
    found = [result.params.item(), result.variance_components["i"], result.bse.item()]
    assert result.converged
    assert_allclose(found, [logs.mean(), logs.var(), np.sqrt(logs.var() / 12)], rtol=1e-3)


def test_a_negative_binomial_of_huge_counts_is_the_gamma():
    data = outcomes().assign(dollars=lambda d: np.rint(1e12 * d["size"]))
    counts, gamma = (mp.fit("dollars ~ x + re(i)", data, family=f) for f in ("negbin", "gamma"))
    assert counts.converged
    assert_allclose([*counts.params, *counts.bse], [*gamma.params, *gamma.bse], rtol=1e-5)
    assert_allclose([counts.llf, counts.details.alpha], [gamma.llf, gamma.scale], rtol=1e-6)


def test_herds_as_lme4_prints_them():
    """glmer on cbpp. Its default tolPwrss stops early, and test_lme4 holds the tighter fit."""
    data = real_data("cbpp.csv")
    result = mp.fit("incidence ~ C(period) + re(herd)", data, family="logit", trials="size")
    found = [result.params["Intercept"], result.variance_components["herd"] ** 0.5, result.llf]
    assert_allclose(found, [-1.39834, 0.64207, -92.0266], atol=4e-4)


def test_huge_counts_keep_the_same_likelihood(monkeypatch):
    data = outcomes().assign(w=lambda d: 1 + d.t % 2)
    options = {"family": "poisson", "weights": "w", "weights_type": "frequency"}
    fits = [mp.fit("count ~ x + fe(t) + re(i) + re(j)", data, **options)]
    monkeypatch.setattr(modes, "HUGE_COUNT", 0)
    fits.append(mp.fit("count ~ x + fe(t) + re(i) + re(j)", data, **options))
    assert_allclose(*([r.llf, *r.params, *r.bse, *r.variance_components] for r in fits), rtol=1e-6)


@pytest.mark.parametrize("terms", ["re(i) + re(j)", "fe(i) + re(j)"])
def test_clustered_errors_of_large_flows_are_those_of_ppml(terms):
    """Counts this large leave no shrinkage, so the slopes have PPML's influences."""
    rng, (i, j) = np.random.default_rng(1), np.indices((15, 15)).reshape(2, -1)
    x, effects = rng.normal(size=225), rng.normal(size=15)[i] + rng.normal(size=15)[j]
    y = np.rint(np.exp(21 + x / 2 + effects) * rng.gamma(2, 0.5, 225))
    options = {"family": "poisson", "cluster": "i + j", "small_sample": "none"}
    mixed, fixed = (
        mp.fit(f"y ~ x + {own}", {"i": i, "j": j, "x": x, "y": y}, **options)
        for own in (terms, "fe(i) + fe(j)")
    )
    assert mixed.converged
    assert_allclose(*([r.params["x"], r.bse["x"]] for r in (mixed, fixed)), rtol=1e-4)


def test_the_intercepts_clustered_error_does_not_depend_on_a_large_unit():
    data = outcomes(shape=(12, 12, 2)).assign(x=lambda d: d.x + 8)
    errors = [
        mp.fit(
            f"I({unit} * count) ~ x + re(i) + re(j)", data, family="poisson", cluster="i + j"
        ).bse
        for unit in (10**6, 2 * 10**9)
    ]
    assert_allclose(*errors, rtol=1e-3)
