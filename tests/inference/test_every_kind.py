"""What each of the further covariances must do, whatever the estimator."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import cli
from tests.support import panel

INDEX = ["i", "j", "t"]
KINDS = {
    "groupwise": {"cov_type": "groupwise"},
    "dyadic": {
        "cov_type": "dyadic",
    },
    "conley": {"cov_type": "conley", "cov_kwds": {"x": "i", "y": "j", "cutoff": 1.5}},
    "CR2": {"cov_type": "CR2", "cluster": "i"},
    "CR3": {"cov_type": "CR3", "cluster": "i"},
    "pairs": {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"reps": 4}},
    "wild": {"cov_type": "bootstrap", "cluster": "i", "cov_kwds": {"method": "wild", "reps": 99}},
}
MODELS = {"within": "y ~ x + z + fe(i:j) + fe(t)", "swar": "y ~ x + z + re(i:j) + re(j:t)"}


@pytest.fixture(params=KINDS)
def options(request):
    return {**KINDS[request.param], "index": INDEX}


def assert_same(result, expected):
    assert_allclose(result.tidy(), expected.tidy(), 1e-6)
    assert_allclose(result.f_pvalue, expected.f_pvalue, 1e-6)
    assert_allclose(result.hausman().pvalue, expected.hausman().pvalue, 1e-6)


@pytest.mark.parametrize("method", MODELS)
def test_row_order_units_frequencies_and_pickles(options, method):
    data, formula = panel(shape=(16, 16, 3)), MODELS[method]
    result = mp.fit(formula, data.loc[data.index.repeat(data.f)], **options)
    assert result.bse.notna().all()
    shuffled = data.sample(frac=1, random_state=0)
    weighted = mp.fit(formula, shuffled, weights="f", weights_type="frequency", **options)
    assert_same(weighted, result)
    rescaled = shuffled.assign(x=shuffled.x * 1e8, y=shuffled.y * 1e-8)
    rescaled = mp.fit(formula, rescaled, weights="f", weights_type="frequency", **options)
    assert_allclose(rescaled.pvalues, result.pvalues, 1e-6)
    for copy in (pickle.loads(pickle.dumps(r)) for r in (result, result.without_data())):
        assert copy.summary() == result.summary()
        assert copy.delta("x / z").pvalue == result.delta("x / z").pvalue
    del options["index"]
    assert_same(pickle.loads(pickle.dumps(result)).with_cov(**options), result)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "pairs"])
@pytest.mark.parametrize("method", ["between", "first_difference"])
def test_derived_rows_are_like_data(kind, method):
    data, options = panel("complete", (8, 8, 3)).sort_values(INDEX), dict(KINDS[kind], index=INDEX)
    by_unit = data.groupby(["i", "j"])[["x", "y"]]
    if method == "between":
        rows = by_unit.mean().reset_index().assign(t=0)
    else:
        rows = data.assign(**by_unit.diff()).dropna()
    assert_same(mp.fit("y ~ x", data, method=method, **options), mp.fit("y ~ x", rows, **options))


def test_parts_of_the_data(options):
    data = panel(shape=(16, 16, 3)).assign(late=lambda d: d.t > 0)
    parts = mp.fit("y ~ x + fe(t)", data, by="late", **options)
    assert_same(parts[1], mp.fit("y ~ x + fe(t)", data[data.late], **options))
    assert f"{parts[1].bse['x']:.4f}" in str(parts)


def test_no_regressors(options):
    assert mp.fit("y ~ fe(i:j) + fe(t)", panel(), **options).summary().as_text()


def test_command_line(options, tmp_path, capsys):
    data = panel()
    data.to_csv(tmp_path / "data.csv")
    arguments = ["fit", "y ~ x", str(tmp_path / "data.csv"), "--format=json", "--index=i,j,t"]
    arguments += [f"--cov-type={options['cov_type']}"]
    if "cluster" in options:
        arguments.append(f"--cluster={options['cluster']}")
    if "cov_kwds" in options:
        arguments.append(
            "--cov-kwds=" + ",".join(f"{k}={v}" for k, v in options["cov_kwds"].items())
        )
    assert cli.main(arguments) == 0
    found = json.loads(capsys.readouterr().out)["bse"]
    assert np.isclose(found["x"], mp.fit("y ~ x", data, **options).bse["x"])
