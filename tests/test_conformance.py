"""What every estimator in the registry must do, under every covariance that it takes."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.fitting import MixedOptions
from multipanel.estimators.registry import REGISTRY, choose
from tests.estimators.dynamic import conformance as dynamic_cases
from tests.estimators.factors import conformance as factor_cases
from tests.estimators.instruments import conformance as instrument_cases
from tests.estimators.quantile import conformance as quantile_cases
from tests.estimators.slopes import conformance as slope_cases
from tests.estimators.smooth import conformance as smooth_cases
from tests.estimators.spatial import conformance as spatial_cases
from tests.saving.samples import answers
from tests.support import panel

# A model that has the feature. An estimator is tried with each that it needs or accepts.
TERMS = {
    Feature.FIXED_EFFECTS: "fe(i:j)",
    Feature.RANDOM_EFFECTS: "re(i:t) + re(j:t)",
    Feature.FIXED_SLOPES: "fe(0 + w | j)",
    Feature.RANDOM_SLOPES: "re(1 + x | i)",
}
COVARIANCES = [{}, {"cov_type": "HC1"}, {"cluster": "i + j"}]
NEEDED_OPTIONS = {"fgls": {"heteroskedastic": "t"}, "bayes": {"draws": 10, "burn_in": 0}}
FOR_ROWS = [{"cov_type": "newey_west"}, {"cov_type": "driscoll_kraay"}]
# Other families, with an outcome that each makes of y.
FAMILIES = {
    "poisson": ("I(y * (y > 0))", {"cluster": "i:j"}),
    "gamma": ("I(abs(y) + 9 * y * (y > 0))", {}),
    "probit": ("I(y > 0)", {"cov_type": "HC1"}),
}


def family_cases(estimator):
    terms = [terms for feature, terms in TERMS.items() if feature in estimator.accepts]
    families = FAMILIES
    if Feature.RANDOM_EFFECTS in estimator.needs:
        terms = ["re(1 + x | i)"] if estimator.name == "laplace" else ["re(i:t)"]
        families = {"probit": FAMILIES["probit"]}
    for family, (outcome, options) in families.items():
        formula = " + ".join([f"{outcome} ~ x + z + b", *terms])
        options = {"method": estimator.name, "index": ["i", "j", "t"], "family": family, **options}
        yield pytest.param((formula, options), id=f"{estimator.name}-{family}")


def selection_cases(estimator):
    """The selection depends on the outcome's error, and on w, which the outcome equation lacks."""
    select = "I(w + 0.5 * np.sin(7 * z) + 0.1 * f * (y > 0) > 1) ~ x + w + b + fe(i) + fe(j)"
    options = {"method": estimator.name, "index": ["i", "j", "t"], "select": select}
    # Only the polynomial of hmr is linear in the outcome, whose unit the tests change.
    options |= {"degree": 2} if estimator.name == "hmr" else {}
    if estimator.name == "kyriazidou":
        options["select"] = select.replace("fe(i) + fe(j)", "fe(i:j)")
    formula = "y ~ x + z + b + fe(i) + fe(j:t)"
    yield pytest.param((formula, options | {"cluster": "i"}), id=estimator.name)


def logit_cases(estimator):
    """For a choice, the alternatives are the levels of j, and the largest y is chosen."""
    options = {"method": estimator.name, "index": ["i", "j", "t"], "family": "logit"}
    models = ["I(y > 0) ~ x + z + b + fe(i:j)", "I(y > 0) ~ x + z + b + fe(i:j) + fe(t)"]
    if Feature.CHOICES in estimator.needs:
        options |= {"family": "multinomial", "choice": "i:t", "alternative": "j", "cov_type": "HC1"}
        models = [f"I(top * (y != 0)) ~ x + z + b + fe({'j' if estimator.name == 'ml' else 'i:j'})"]
    for number, formula in enumerate(models, 1):
        yield pytest.param((formula, options), id=f"{estimator.name}-{options['family']}-{number}")


def flow_cases(name):
    """Triads and domestic ratios read o and d, which keep the labels that they share."""
    i, j = "od" if name in ("triad", "eaton_kortum") else "ij"
    options = {"method": name, "index": [i, j, "t"]}
    formula = f"y ~ x + z + b + fe({i}:t) + fe({j}:t)"
    if name == "tetrad_gmm":
        formula, options["family"] = f"I(y * (y > 0)){formula[1:]}", "poisson"
    yield pytest.param((formula, options), id=name)


def control_cases(name):
    formula = "I(y * (y > 0)) ~ z + b + [x ~ I(x * f)] + fe(i:j) + fe(t)"
    options = {"method": name, "index": ["i", "j", "t"], "family": "poisson", "cluster": "i:j"}
    yield pytest.param((formula, options), id=name)


def cases():
    for estimator in REGISTRY:
        name = estimator.name
        if spatial_cases.covers(estimator):
            yield from spatial_cases.cases(estimator)
            continue
        if name in ("tetrad", "triad", "eaton_kortum", "tetrad_gmm", "control_function"):
            yield from control_cases(name) if name == "control_function" else flow_cases(name)
            continue
        if Feature.QUANTILE in estimator.needs:
            yield from quantile_cases.cases(name)
            continue
        if Feature.SMOOTH in estimator.needs:
            yield from smooth_cases.cases(name)
            continue
        if factor_cases.covers(estimator):
            yield from factor_cases.cases(name)
            continue
        if name in dynamic_cases.BY_METHOD:
            yield from dynamic_cases.cases(name)
            continue
        if instrument_cases.covers(estimator):
            yield from instrument_cases.cases(name)
            continue
        if name in slope_cases.BY_METHOD:
            yield from slope_cases.cases(name)
            continue
        if name == "mean_observation":
            formula = "y ~ x + z + b + fe(1 + x | i) + fe(1 + x | t) + fe(j)"
            for options in ({}, {"cov_kwds": {"estimand": "sample"}}, {"cov_kwds": {"maxlags": 2}}):
                yield pytest.param((formula, {"index": ["i", "j", "t"], **options}), id=name)
            continue
        if Feature.SELECTION in estimator.needs:
            yield from selection_cases(estimator)
            continue
        if name == "conditional" or Feature.CHOICES in estimator.needs:
            yield from logit_cases(estimator)
            continue
        if Feature.FAMILY in estimator.needs:
            yield from family_cases(estimator)
            continue
        needed = [TERMS[feature] for feature in estimator.needs]
        optional = [terms for feature, terms in TERMS.items() if feature in estimator.accepts]
        models = [(*needed,), (*dict.fromkeys([*needed, *optional]),)]
        if Feature.RANDOM_SLOPES in estimator.accepts:
            # fe(i:j) would absorb the random intercept of i.
            models = [tuple(terms.replace("fe(i:j)", "fe(t)") for terms in models[1])]
        for terms in dict.fromkeys(models):
            # The methods that share swar's GLS step share its covariances too.
            shares = name != "swar" and issubclass(estimator.options, MixedOptions)
            for options in (
                COVARIANCES[:1] if shares else COVARIANCES + FOR_ROWS * (name != "between")
            ):
                options = options | NEEDED_OPTIONS.get(name, {})
                formula = " + ".join(["y ~ x + z + b", *terms])
                yield pytest.param(
                    (formula, {"method": name, "index": ["i", "j", "t"], **options}),
                    id=f"{name}-{len(terms)}-{[*options.values()]}",
                )


@pytest.fixture(params=list(cases()))
def case(request):
    formula, options = request.param
    return lambda data, **more: mp.fit(formula, data, **options, **more)


@pytest.fixture
def data(request):
    return make_data("multinomial" in request.node.name)


def make_data(is_choice):
    """Values that float32 holds exactly, so that every dtype has the same data."""
    frame = panel(shape=(9, 9, 7)).assign(b=lambda d: (d.f > 1) * 1)
    frame["o"], frame["d"] = frame.i, frame.j
    if is_choice:
        # The first rows, which some tests take out, are never chosen.
        utility = frame.y.mask(frame.index < 20).groupby([frame.i, frame.t])
        frame["top"] = frame.y == utility.transform("max")
        frame["w"] = frame.groupby(["i", "t"]).w.transform("mean")
    return frame.assign(**{name: frame[name].astype(np.float32).astype(float) for name in "xyzw"})


def accepts(result, feature):
    return feature in choose(result.method, result.model._features).accepts


def assert_same(result, expected):
    assert (result.nobs, result.df_resid) == (expected.nobs, expected.df_resid)
    for name in ("params", "bse", "variance_components", "rsquared", "fvalue"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-7, err_msg=name)
    assert_allclose(result.hausman().statistic, expected.hausman().statistic, 1e-6)
    if result.model.spec.smooths:
        curves = [own.details.curve(bands=False) for own in (result, expected)]
        assert_allclose(*curves, 1e-6, 1e-6)


def test_row_order_and_the_callers_labels(case, data):
    data.index = data.index.map("row {}".format)
    shuffled = data.sample(frac=1, random_state=0)
    result, expected = case(shuffled), case(data)
    assert_same(result, expected)
    if result.method == "conditional":
        return  # it estimates no effects, so it has no residuals
    assert_allclose(result.resid, expected.resid[result.resid.index], atol=1e-9)
    if result.method != "between":
        assert list(result.resid.index) == [row for row in shuffled.index if row in result.resid]
    if result.method not in ("between", "first_difference", *dynamic_cases.BY_METHOD):
        outcome = eval(
            result.model.endog_names,
            {"I": np.float64, "y": shuffled.y.to_numpy(), "top": np.asarray(shuffled.get("top"))},
        )
        outcome = pd.Series(outcome, shuffled.index)[result.resid.index]
        assert_allclose(result.resid + result.fittedvalues, outcome, atol=1e-12)


def test_relabelled_levels(case, data):
    relabelled = data.assign(
        i=(data.i * 5 % 9).map("n{}".format), j=10**15 - data.j * 10**9, t=data.t * 5 + 1990
    )
    assert_same(case(relabelled), case(data))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units(case, data, scale):
    expected = case(data)
    for column in "xy":
        result = case(data.assign(**{column: data[column] * scale}))
        assert_allclose(result.tvalues, expected.tvalues, 1e-7)
        assert_allclose(
            [result.fvalue, result.hausman().statistic],
            [expected.fvalue, expected.hausman().statistic],
            1e-6,
        )


@pytest.mark.parametrize(
    "dtypes",
    [
        {"i": "int8", "j": "uint16", "t": "float32", "x": "float32", "b": "bool"},
        {"i": "Int64", "j": "string", "t": "Int16", "x": "Float64", "y": "Float32", "b": "boolean"},
        {
            "i": "category",
            "j": "string[pyarrow]",
            "t": "category",
            "x": "float64[pyarrow]",
            "b": "int8[pyarrow]",
        },
        dict.fromkeys("ijtxyb", object),
    ],
    ids=["small", "nullable", "arrow", "object"],
)
def test_dtypes(case, data, dtypes):
    assert_same(case(data.astype(dtypes)), case(data))


def test_kinds_of_frame_with_missing_values(case, data, tmp_path):
    data["i"] = data.i.map("n{}".format)
    holed = data.astype({"j": "Int64", "b": "boolean"})
    for row, column in enumerate("xyijb"):
        holed.loc[row, column] = None
    # A missing label drops its row only if the model uses that column.
    found = case(holed)
    first = found.details.first_stage if Feature.SELECTION in found.model._features else found
    names = ["x", first.model.endog_names, *"ijb"]
    unused = [row for row, name in enumerate(names) if f"missing {name}" not in found.dropped]
    assert set(unused) <= {2, 3}
    expected, table = case(data.iloc[[*unused, *range(5, len(data))]]), pa.Table.from_pandas(holed)
    reaches = found.model.spec.lag_instruments or Feature.SPATIAL_LAG in found.model._features
    if reaches or found.method == "mean_group_iv":
        expected = found  # lags reach the rows that lack other columns
    holed.to_csv(tmp_path / "data.csv", index=False)
    polars = pl.from_arrow(table)
    frames = [
        holed,
        holed.set_index(["i", "j", "t"]),
        table,
        polars,
        polars.lazy(),
        duckdb.from_arrow(table),
    ]
    for frame in [*frames, polars.cast({"i": pl.Categorical}), tmp_path / "data.csv"]:
        assert_same(case(frame), expected)


def test_input_is_untouched(case, data):
    data.loc[0, "x"] = np.nan
    before = data.copy()
    takes_weights = accepts(case(data), Feature.WEIGHTS)
    case(data, weights="w" if takes_weights else None).summary()
    pd.testing.assert_frame_equal(data, before)


def test_weights(case, data):
    if not accepts(case(data), Feature.WEIGHTS):
        with pytest.raises(mp.UnsupportedError, match=r"(cannot take|takes .*) analytic weights"):
            case(data, weights="w")
        return
    assert_allclose(case(data, weights=np.full(len(data), 3.0)).tvalues, case(data).tvalues, 1e-7)
    assert_same(case(data, weights=data.w.mask(data.index < 20, 0)), case(data[20:], weights="w"))
    if accepts(case(data), Feature.FREQUENCIES):
        repeated = data.loc[data.index.repeat(data.f)]
        assert_same(case(data, weights="f", weights_type="frequency"), case(repeated))


def test_compiled_kernels_give_the_same(case, data, request):
    expected = case(data)
    request.getfixturevalue("compiled")
    assert_same(case(data, tol=1e-10), expected)


def test_saving_pickles_summaries_and_tables(case, data, tmp_path):
    result = case(data)
    summary = result.summary()
    result.save(tmp_path / "fit.mpr")
    loaded = mp.load(tmp_path / "fit.mpr")
    assert loaded.summary() == summary
    assert answers(loaded, data) == answers(result.without_data(), data)
    for copy in (result, result.without_data()):
        assert pickle.loads(pickle.dumps(copy)).summary() == summary
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert f"{result.params['x']:.4f}" in text
    assert list(result.tidy().index) == list(result.params.index) == result.model.exog_names
    assert f"{result.params['x']:.6f}" in mp.table(result, digits=6).as_text()
    assert result.glance().method.item() == result.method
    assert result.method in result.model.methods
    assert result.method in mp.methods().index


@pytest.mark.parametrize("kind", ["HC0", "HC2", "HC3"])
def test_frequency_weights_under_leverage_corrections(data, kind):
    formula, repeated = "y ~ center(x) + fe(i:j) + fe(t)", data.loc[data.index.repeat(data.f)]
    weighted = mp.fit(formula, data, weights="f", weights_type="frequency", cov_type=kind)
    assert_same(weighted, mp.fit(formula, repeated, cov_type=kind))
    assert weighted.llf == pytest.approx(mp.fit(formula, repeated).llf)
