"""Each family against statsmodels on explicit dummies, and what its results show."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import multipanel as mp
from multipanel import cli
from multipanel.effects import Stopping
from multipanel.estimators.nonlinear.fitting import family_of, fit_index
from tests.estimators.nonlinear.twins import (
    FAMILIES,
    PAIRS,
    basis,
    dense_design,
    dense_glm,
    families,
    influence,
    links,
    outcomes,
)
from tests.support import codes, dummies, real_data

DESIGNS = [
    ("complete", (6, 6, 5), ["i:t", "j:t"]),
    ("holed", (8, 8, 7), ["i:j", "i:t", "j:t"]),
    ("disconnected", (7, 7, 9), ["i:j", "t"]),
    ("holed", (4, 4, 3, 9), ["i:j", "j:t", "s"]),
]


def twin_family(name, result):
    alpha = result.details.alpha
    if name == "negbin":
        return families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson()
    return FAMILIES[name][1]


def assert_equals_twin(result, twin, width=2):
    assert result.converged and twin.converged
    assert result.df_resid == twin.df_resid
    assert_allclose(result.params, twin.params[:width], 1e-7)
    assert_allclose(result.with_cov("nonrobust").bse, twin.bse[:width], 1e-6)
    assert_allclose([result.deviance, result.scale], [twin.deviance, twin.scale], 1e-7)
    # Its terms can cancel, so the log-likelihood is compared per row.
    assert_allclose(result.llf, twin.llf, 0, 1e-9 * result.nobs)


@pytest.mark.parametrize(("design", "shape", "groupings"), DESIGNS)
@pytest.mark.parametrize("name", FAMILIES)
def test_dense_twin(name, design, shape, groupings):
    family, _, outcome = FAMILIES[name]
    # In a smaller table, three pair effects would separate a binary outcome completely.
    data = outcomes(design, (12, 12, 11) if outcome == "chosen" and shape[0] == 8 else shape)
    terms = "".join(f" + fe({g})" for g in groupings)
    result = mp.fit(f"{outcome} ~ x + z{terms}", data, family=family, cov_type="HC0")
    rows = data.loc[result.resid.index]
    twin = dense_glm(rows[outcome], dense_design(rows, "xz", groupings), twin_family(name, result))
    assert_equals_twin(result, twin)
    assert_allclose(result.fittedvalues, twin.fittedvalues, 1e-6, 1e-9)
    assert_allclose(result.resid, twin.resid_response, atol=1e-6)
    assert_allclose(result.predict(rows), result.fittedvalues, 1e-7, 1e-12)
    assert_allclose(result.aic, twin.aic + 2 * (name == "negbin"), 0, 2e-9 * result.nobs)
    assert_allclose(result.prsquared, 1 - twin.deviance / twin.null_deviance, 1e-6)
    moves = influence(twin)[:, :2]
    assert_allclose(result.cov_params(), moves.T @ moves, 1e-5)
    sums = pd.DataFrame(moves).groupby(codes(rows, "i:j")).sum()
    clustered = result.with_cov(cluster="i:j", small_sample="none")
    assert_allclose(clustered.cov_params(), sums.T @ sums, 1e-5)


@pytest.mark.parametrize("name", ["poisson", "gamma", "probit"])
def test_slopes_weights_and_offsets_on_every_path(name, path):
    family, theirs, outcome = FAMILIES[name]
    data = outcomes(shape=(8, 8, 7))
    formula = f"{outcome} ~ x + z + offset(log(w)) + fe(1 + t | i) + fe(j) + fe(0 + b | t)"
    result = mp.fit(formula, data, family=family, weights="n", cov_type="HC2")
    slopes = [
        dummies(data, "i") * data[["t"]].to_numpy(),
        dummies(data, "t") * data[["b"]].to_numpy(),
    ]
    design = np.hstack([data[["x", "z"]], basis(np.hstack([dummies(data, "i", "j"), *slopes]))])
    twin = dense_glm(data[outcome], design, theirs, var_weights=data.n, offset=np.log(data.w))
    assert_equals_twin(result, twin)
    assert_allclose(result.details.null_deviance, twin.null_deviance, 1e-7)
    assert_allclose(result.predict(data), twin.fittedvalues, 1e-6)
    moves = influence(twin)[:, :2] / np.sqrt(1 - twin.get_hat_matrix_diag(observed=False))[:, None]
    assert_allclose(result.cov_params(), moves.T @ moves, 1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_binomial_counts(link):
    data = outcomes()
    data.loc[0, ["n", "successes"]] = 0
    result = mp.fit("successes ~ x + z + fe(i) + fe(j:t)", data, family=link, trials="n")
    rows = data.loc[result.resid.index]
    both = np.column_stack([rows.successes, rows.n - rows.successes])
    twin = dense_glm(both, dense_design(rows, "xz", ["i", "j:t"]), FAMILIES[link][1])
    assert_equals_twin(result, twin)
    assert result.dropped["no trials"] == 1
    assert_allclose(result.fittedvalues, twin.fittedvalues * rows.n, 1e-6)
    assert_allclose(result.predict(rows.assign(n=1)), twin.fittedvalues, 1e-6)
    with pytest.raises(mp.DataError, match="need the column 'n'"):
        result.predict(rows.drop(columns="n"))
    given = mp.fit(
        "successes ~ x + z + fe(i) + fe(j:t)", data, family=link, trials=data.n.to_numpy()
    )
    assert_allclose(given.params, result.params)
    same = [
        mp.fit("successes ~ x", data.assign(n=9), family=link, trials=n, by="b") for n in ("n", 9)
    ]
    assert_allclose(same[0][1].predict(rows.assign(n=9)), same[1][1].predict(rows))


@pytest.mark.filterwarnings("ignore:The .* link function")
@pytest.mark.parametrize(
    ("family", "outcome"),
    [
        (families.Gamma, "size"),
        (families.InverseGaussian, "size"),
        (lambda: families.Poisson(links.Sqrt()), "count"),
        (lambda: families.Binomial(links.Cauchy()), "chosen"),
        (lambda: families.Binomial(links.LogLog()), "chosen"),
    ],
)
def test_other_links_of_statsmodels(family, outcome):
    data = outcomes().assign(size=lambda d: 3 + d["size"])
    result = mp.fit(f"{outcome} ~ x + z + fe(i) + fe(t)", data, family=family())
    twin = dense_glm(data[outcome], dense_design(data, "xz", "it"), family())
    assert_equals_twin(result, twin)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(data), twin.fittedvalues, 1e-6)


def test_the_identity_link_is_the_linear_model():
    assert mp.fit("y ~ x + fe(i)", outcomes(), family=families.Gaussian()).method == "within"


def test_negative_binomial_maximises_over_alpha_too():
    data = outcomes()
    result = mp.fit("count ~ x + z", data, family="negbin")
    design = sm.add_constant(data[["x", "z"]])

    def loss(params):
        mean, size = np.exp(design @ params[:3]), np.exp(-params[3])
        return -stats.nbinom.logpmf(data["count"], size, size / (size + mean)).sum()

    best = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-8)
    assert_allclose([*result.params, np.log(result.details.alpha)], best.x, atol=1e-6)
    assert_allclose(result.llf, -best.fun, 1e-12)
    narrow = [mp.fit("successes ~ x + n", data, family=f) for f in ("negbin", "poisson")]
    assert narrow[0].details.alpha == 0 and "not overdispersed" in narrow[0].notes[0]
    assert_allclose(narrow[0].params, narrow[1].params, 1e-8)
    with pytest.warns(mp.MultipanelWarning, match="depend on its unit"):
        mp.fit("I(count / 3) ~ x", data, family="negbin")


@pytest.mark.parametrize("name", ["poisson", "gamma", "inverse_gaussian", "gaussian_log"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_unit_of_the_outcome_changes_nothing(name, scale):
    family, _, outcome = FAMILIES[name]
    data = outcomes()
    fits = [mp.fit(f"I({outcome} * {s}) ~ x + z{PAIRS}", data, family=family) for s in (1, scale)]
    assert_allclose(fits[1].tvalues, fits[0].tvalues, 1e-7)
    assert_allclose(fits[1].prsquared, fits[0].prsquared, 1e-7)
    assert fits[1].dropped == fits[0].dropped


def test_flows_of_wildly_different_size_keep_their_totals(path):
    data, rng = outcomes("no_self_flow", (12, 12, 4)), np.random.default_rng(0)
    mass = rng.normal(0, 4, 12)
    data["flow"] = data["count"] * np.exp(mass[data.i] + mass[data.j] + rng.normal(0, 2, len(data)))
    result = mp.fit("flow ~ x + fe(i:t) + fe(j:t)", data, family="poisson")
    rows = data.assign(fit=result.fittedvalues).dropna()
    assert result.converged
    for columns in (["i", "t"], ["j", "t"]):
        totals = rows.groupby(columns)[["flow", "fit"]].sum()
        assert_allclose(totals.fit, totals.flow, 1e-6)


def test_gamma_with_zeros_solves_its_equations_or_refuses():
    data = outcomes()
    result = mp.fit("count ~ x + fe(i)", data, family="gamma")
    design = np.hstack([data[["x"]], dummies(data, "i")])
    assert_allclose(design.T @ (result.resid / result.fittedvalues), 0, atol=1e-6)
    assert np.isnan([result.deviance, result.llf, result.prsquared]).all()
    # The zeros gain more from a falling index than the other rows lose.
    endless = {"y": [0, 0, 0, 1, 2, 1, 3], "x": [-5, -5, -5, 1, 2, 1.5, 3]}
    with pytest.raises(mp.IdentificationError, match="no maximum"):
        mp.fit("y ~ x", endless, family="gamma")
    below_zero = {"y": [1, -3, -1, 1, 2, 3], "d": [1, 1, 1, 0, 0, 0]}
    with pytest.raises(mp.IdentificationError, match="no maximum"):
        mp.fit("y ~ d", below_zero, family=families.Gaussian(links.Log()))


def test_default_covariances_and_normal_inference():
    data = outcomes()
    for name, (family, _, outcome) in FAMILIES.items():
        result = mp.fit(f"{outcome} ~ x + fe(i)", data, family=family)
        assert result.cov_type == ("nonrobust" if outcome == "chosen" else "HC1"), name
        assert result.with_cov(cluster="i").with_cov().cov_type == result.cov_type
        assert_allclose(result.pvalues, 2 * stats.norm.sf(abs(result.tvalues)))
    assert mp.fit("chosen ~ x", data, family="logit", weights="w").cov_type == "HC1"


def test_linear_statistics_are_not_given():
    data = outcomes()
    result = mp.fit("count ~ x + b + fe(i) + fe(t)", data, family="poisson", index=["i", "j", "t"])
    assert np.isnan(
        [result.ssr, result.rsquared, result.rsquared_adj, result.rsquared_within]
    ).all()
    assert result.variance_components.empty and not result.hausman().applies
    assert mp.diagnose(result).statistic.dropna().index.tolist() == ["all slopes"]
    linear = mp.fit("count ~ x + b + fe(i)", data)
    assert "for linear models" in mp.diagnostics.effects(result).reason
    assert "pseudo" in mp.diagnostics.lr(result, mp.fit("count ~ x", data, family="poisson")).reason
    for compare in (mp.hausman, mp.diagnostics.lr):
        with pytest.raises(mp.DataError, match="poisson and gaussian families"):
            compare(result.with_cov("nonrobust"), linear)
    text = str(result.summary())
    assert f"b {np.expm1(result.params['b']):+.1%}" in text and "R-squared:" not in text
    assert "PPML" in text and f"{result.deviance:.7g}" in text
    table = str(mp.fit(["count ~ x", "count ~ x + b"], data, family="poisson"))
    assert "Pseudo-R-squared" in table and "nan" not in table.lower()


def test_effects_are_on_the_scale_of_the_index():
    data = outcomes()
    result = mp.fit("count ~ x + fe(i) + fe(t)", data, family="poisson")
    slopes = result.params["x"] * data.x
    index = slopes + data.i.map(result.effects("i")) + data.t.map(result.effects("t"))
    assert_allclose(np.exp(index), result.fittedvalues)
    for rows in (None, data):
        assert_allclose(result.predict(rows, which="linear"), index)
        assert_allclose(result.predict(rows, effects=False), np.exp(slopes))
    assert_allclose(result.without_data().predict(data), result.fittedvalues)


@pytest.mark.parametrize("name", ["poisson", "probit", "gamma"])
def test_standard_errors_of_effects(name):
    family, theirs, outcome = FAMILIES[name]
    data = outcomes()
    result = mp.fit(f"{outcome} ~ x + fe(i) + fe(t)", data, family=family, cov_type="nonrobust")
    design = np.hstack([dummies(data, "t")[:, :-1], data[["x"]], dummies(data, "i")])
    twin = dense_glm(data[outcome], design, theirs)
    found = result.effects("t", constraint="reference")[:5]
    assert_allclose([found.effect, found.std_error], [twin.params[:5], twin.bse[:5]], 1e-6)
    robust = result.with_cov("HC0").effects("t", constraint="reference")[:5]
    assert_allclose(robust.std_error, np.linalg.norm(influence(twin)[:, :5], axis=0), 1e-6)


def test_resampling_fits_the_family_again():
    data, options = outcomes(), {"family": "logit", "trials": "n"}
    formula = "successes ~ x + offset(z) + fe(i:j) + fe(t)"
    result = mp.fit(formula, data, cov_type="CR3", cluster="i", **options)
    without = np.array(
        [mp.fit(formula, data[data.i != i], **options).params["x"] for i in range(7)]
    )
    assert_allclose(result.bse["x"] ** 2, 6 / 7 * np.sum((without - result.params["x"]) ** 2), 1e-6)


@pytest.mark.parametrize("name", ["poisson", "negbin", "gamma", "probit"])
def test_frequency_weights_repeat_rows(name):
    family, _, outcome = FAMILIES[name]
    data, formula = outcomes(), f"{outcome} ~ x + b + fe(i:j) + fe(t)"
    correction = {"bias_correction": "analytic"} if name == "probit" else {}
    ours = mp.fit(formula, data, family=family, weights="f", weights_type="frequency", **correction)
    repeated = mp.fit(formula, data.loc[data.index.repeat(data.f)], family=family, **correction)

    def numbers(result):
        effects, park = result.get_margeff(), result.details.park_test.statistic
        fit = [result.llf, result.bic, result.deviance, result.prsquared, result.scale, park]
        return [*result.params, *result.bse, *effects.margeff, *effects.margeff_se, *fit]

    assert_allclose(numbers(ours), numbers(repeated), 1e-6)


def test_a_fit_that_gives_rows_up_says_so():
    flows = real_data("gravity_agtpa.csv.gz").query("year == 2002 and trade > 0")
    with pytest.warns(mp.MultipanelWarning, match="given those rows up"):
        mp.fit("trade ~ log(dist) + fe(exporter) + fe(importer)", flows, family="inverse_gaussian")


def test_a_wild_regressor_does_not_derail_the_start():
    data = outcomes()
    data.loc[0, "x"] = -4000
    result = mp.fit("size ~ x + fe(i)", data, family="gamma")
    design = np.hstack([data[["x"]], dummies(data, "i")])
    assert_allclose(design.T @ (result.resid / result.fittedvalues), 0, atol=1e-6)


def test_a_warm_start_needs_only_to_confirm():
    sample = mp.model(
        f"count ~ x + offset(z){PAIRS}", outcomes(), family="gamma", subset="count > 0"
    )._sample
    cold = fit_index(sample, family_of(sample), Stopping()).fit
    warm = fit_index(sample, family_of(sample), Stopping(), start=cold.index).fit
    assert warm.iterations <= 2 < cold.iterations
    assert_allclose(warm.coefficients.params, cold.coefficients.params, 1e-8)


def test_command_line(tmp_path, capsys):
    data, formula = outcomes(), "successes ~ x + fe(i)"
    data.to_csv(tmp_path / "data.csv")
    options = "--family probit --trials n --bias-correction analytic --format json"
    assert cli.main(["fit", formula, str(tmp_path / "data.csv"), *options.split()]) == 0
    expected = mp.fit(formula, data, family="probit", trials="n", bias_correction="analytic")
    printed = json.loads(capsys.readouterr().out)
    assert_allclose(
        [printed["params"]["x"], printed["deviance"]], [expected.params["x"], expected.deviance]
    )


def test_models_without_slopes_absorbed_regressors_and_exact_fits():
    data = outcomes()
    means = mp.fit("count ~ fe(i)", data, family="poisson")
    assert_allclose(means.fittedvalues, data.groupby("i")["count"].transform("mean"))
    assert "Deviance" in str(means.summary())
    result = mp.fit(f"count ~ I(i * j + j * t) + x + I(2 * x + i){PAIRS}", data, family="poisson")
    assert result.params.isna().tolist() == [True, False, True]
    assert_allclose(result.bse["x"], mp.fit(f"count ~ x{PAIRS}", data, family="poisson").bse["x"])
    exact = mp.fit("exp(x + i) ~ x + fe(i)", data, family="poisson")
    assert exact.converged and exact.params["x"] == pytest.approx(1)
    assert any("fits the outcome exactly" in note for note in exact.notes)


def test_a_fit_that_stops_short_says_so():
    with pytest.warns(mp.MultipanelWarning, match="did not converge in 2 steps"):
        result = mp.fit("count ~ x + fe(i) + fe(j)", outcomes(), family="poisson", maxiter=2)
    assert not result.converged and "NOT CONVERGED" in str(result.summary())


def test_a_tolerance_beyond_rounding_still_ends():
    fits = [
        mp.fit("size ~ x + fe(i) + fe(j)", outcomes(), family="gamma", tol=tol)
        for tol in (1e-8, 1e-30)
    ]
    assert fits[1].converged and fits[1].details.iterations < 40
    assert_allclose(fits[1].params, fits[0].params, 1e-8)


def test_park_test():
    data = outcomes(shape=(12, 12, 9))
    result = mp.fit("size ~ x + z + fe(i)", data, family="poisson")
    twin = sm.OLS(np.log(result.resid**2), sm.add_constant(np.log(result.fittedvalues).to_numpy()))
    twin, test = twin.fit(cov_type="HC0"), result.details.park_test
    assert_allclose([test.effect, test.sd], [twin.params.iloc[1], twin.bse.iloc[1]], 1e-9)
    assert_allclose(test.pvalue, twin.t_test("x1 = 1").pvalue, 1e-6)
    assert (
        test.pvalue
        < 0.01
        < mp.fit("size ~ x + z + fe(i)", data, family="gamma").details.park_test.pvalue
    )
    assert not mp.fit("chosen ~ x", data, family="logit").details.park_test.applies


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("I(count - 1) ~ x", {"family": "poisson"}, mp.DataError, "negative outcome.*-1"),
        ("y ~ x", {"family": "gamma"}, mp.DataError, "negative outcome"),
        ("f ~ x", {"family": "logit"}, mp.DataError, "binary outcome.*3 values: 1, 2, 3"),
        ("I(b + 1) ~ x", {"family": "probit"}, mp.DataError, r"such as I\(.* > 1\)"),
        ("successes ~ x", {"family": "logit", "trials": "f"}, mp.DataError, "from 0 to the trials"),
        ("b ~ x", {"family": "logit", "trials": "w"}, mp.DataError, "Trials are whole numbers"),
        ("b ~ x", {"family": "poisson", "trials": "n"}, mp.OptionError, "binomial counts"),
        ("b ~ x", {"family": "poison"}, mp.OptionError, "Did you mean 'poisson'"),
        ("b ~ x", {"family": "binomial"}, mp.OptionError, "Say which link"),
        ("b ~ x", {"family": families.Poisson}, mp.OptionError, "instance of a statsmodels"),
        ("b ~ x", {"family": "logit", "method": "ols"}, mp.UnsupportedError, "family=.*: ml"),
        ("I(0 * b) ~ x", {"family": "poisson"}, mp.IdentificationError, "outcome varies"),
        ("b ~ x + offset(1e6 * w)", {"family": "poisson"}, mp.DataError, "offset is on the scale"),
        (
            "b ~ x + fe(i)",
            {"family": "logit", "weights": "f", "weights_type": "frequency", "cov_type": "HC3"},
            mp.UnsupportedError,
            "frequency weights",
        ),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        mp.fit(formula, outcomes(), **options)


@pytest.mark.parametrize("unit", [1, 300, 1e13])
def test_negative_binomial_likelihood_keeps_its_digits(unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = rng.poisson(unit * np.exp(x) * rng.gamma(2, 0.5, 200)).astype(float)
    result = mp.fit("y ~ x", {"y": y, "x": x}, family="negbin")
    size = 1 / result.details.alpha
    fitted, saturated = (
        np.log(stats.nbinom.pmf(y, size, size / (size + mean))).sum()
        for mean in (result.fittedvalues.to_numpy(), y)
    )
    assert_allclose([result.llf, result.deviance], [fitted, 2 * (saturated - fitted)], rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "poisson"}, None),
        ("I(1000 * count) ~ x", {"family": "poisson"}, "too small"),
        ("I(count / 1000) ~ x", {"family": "poisson"}, "too large"),
        ("I(count > 0) ~ x", {"family": "logit"}, None),
        ("I(9 * (count > 0)) ~ x", {"family": "logit", "trials": 9}, "too small"),
        ("I(count > 0) ~ x", {"family": "logit", "weights": "w"}, "weights' unit"),
        ("count ~ x", {"family": "gamma", "weights": "w"}, None),
    ],
)
def test_nonrobust_errors_warn_where_the_familys_variance_fails(formula, options, message):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = {"x": x, "count": rng.poisson(np.exp(x / 2)), "w": rng.uniform(500, 900, 300)}
    notes = mp.fit(formula, data, cov_type="nonrobust", **options).notes
    assert [message in note for note in notes] == [True] * bool(message)
