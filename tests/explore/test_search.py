"""mp.search_effects against dense dummies and separate fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DESIGNS, dummies, panel

INDEX = ["i", "j", "t"]


def columns(data, formula):
    spec = mp.parse(formula)
    effects = [dummies(data, effect.grouping.name) for effect in spec.effects]
    return np.column_stack([np.ones(len(data)), data[["x", "z"]], *effects])


def planted(terms, correlated=(), shape=(12, 12, 8)):
    data, rng = panel("holed", shape), np.random.default_rng(1)
    data["x"], data["y"] = rng.normal(size=(2, len(data)))
    for term in terms:
        codes = data.groupby(term.split(":")).ngroup()
        effect = rng.normal(size=codes.max() + 1)[codes]
        data["y"] += effect
        data["x"] += effect * (term in correlated)
    return data.assign(y=data.y + data.x)


@pytest.mark.parametrize("design", DESIGNS)
def test_criteria_match_dense_least_squares(design):
    data = panel(design)
    table = mp.search_effects("y ~ x + z", data, INDEX).table
    assert len(table) == 18 + (design == "replicated")
    assert table["aic"].is_monotonic_increasing
    for row in table.itertuples():
        x, n = columns(data, row.formula), len(data)
        params, _, rank, _ = np.linalg.lstsq(x, data.y, rcond=1e-10)
        deviance = n * (1 + np.log(2 * np.pi * np.square(data.y - x @ params).mean()))
        assert row.n_params == rank
        assert_allclose(
            [row.aic, row.bic], [deviance + 2 * rank, deviance + np.log(n) * rank], 1e-9
        )


@pytest.mark.parametrize("kind", ["analytic", "frequency"])
def test_every_row_is_its_own_fit_on_the_common_sample(kind):
    data = panel().astype({"j": float})
    data.loc[:4, "j"] = np.nan
    options = {"weights": "f", "weights_type": kind}
    search = mp.search_effects("y ~ x + C(f) + offset(z) + fe(0 + w | t)", data, INDEX, **options)
    assert search.nobs == (data.f[5:].sum() if kind == "frequency" else len(data) - 5)
    for row in search.table.itertuples():
        result = mp.fit(row.formula, data[5:], singletons="keep", **options)
        assert_allclose([row.aic, row.bic, row.df_resid], [result.aic, result.bic, result.df_resid])


def test_only_distinct_structures_are_fitted():
    assert len(mp.search_effects("y ~ x", panel("complete", (3,) * 4), list("ijts")).table) == 166
    nested = panel("complete").assign(j=lambda d: d.i // 3 * 10 + d.j * 0).drop_duplicates(INDEX)
    names = {"none", "fe(i)", "fe(j)", "fe(t)", "fe(j:t)", "fe(i) + fe(t)", "fe(j) + fe(t)"}
    table = mp.search_effects("y ~ x", nested, INDEX).table
    assert set(table.index) == names | {"fe(i) + fe(j:t)"}
    kept = mp.search_effects("y ~ x + fe(i:j)", panel(), INDEX).table
    assert set(kept.index) == {"none", "fe(t)", "fe(i:t)", "fe(j:t)", "fe(i:t) + fe(j:t)"}


@pytest.mark.parametrize("stepwise", [False, True])
def test_it_finds_the_structure_and_which_terms_are_random(stepwise):
    data = planted(["i:j", "j:t"], ["j:t"])
    search = mp.search_effects("y ~ x", data, INDEX, stepwise=stepwise)
    assert search.best == "y ~ x + fe(i:j) + fe(j:t)"
    assert search.formula == "y ~ x + re(i:j) + fe(j:t)"
    alone = mp.fit(search.formula, data, singletons="keep").hausman()
    assert search.tests["i:j"].statistic == pytest.approx(alone.statistic)
    assert search.formula in str(search)
    assert ("stepwise" in str(search)) == stepwise


def test_five_indices_are_searched_stepwise():
    data = planted(["i:j"], ["i:j"], (6, 6, 4)).merge(
        pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1] * 2}), "cross"
    )
    data["y"] = np.random.default_rng(0).normal(3 * data.i * data.j + 3 * data.a * data.t)
    search = mp.search_effects("y ~ 1", data, [*INDEX, "a", "b"])
    assert "stepwise" in search.notes[0]
    assert {"fe(i:j)", "fe(t:a)"} <= set(search.best.split(" "))


def test_leave_one_out_errors_match_the_leverages():
    data = panel("complete", (3, 3, 4))
    table = mp.search_effects("y ~ x + z", data, INDEX, cv=len(data)).table
    for row in table.itertuples():
        x = columns(data, row.formula)
        hat = x @ np.linalg.pinv(x, 1e-10)
        errors = (data.y - hat @ data.y) / (1 - hat.diagonal())
        assert row.cv_rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_folds_do_not_depend_on_the_rows_order():
    one, other = (mp.search_effects("y ~ x", d, INDEX, cv=3) for d in (panel(), panel()[::-1]))
    assert_allclose(one.table["cv_rmse"], other.table["cv_rmse"])
    assert "Cross-validation leaves out" in str(one)


def test_aicc_chooses_where_aic_overfits():
    data = planted(["i:t"], ["i:t"], (12, 12, 3)).sample(190, random_state=0)
    with pytest.warns(mp.MultipanelWarning, match="chosen by AICc"):
        search = mp.search_effects("y ~ x", data, INDEX)
    assert search.best == "y ~ x + fe(i:t)"
    row = search.table.loc["fe(i:t)"]
    k = row["n_params"] + 1  # with the variance
    assert row["aicc"] == pytest.approx(row["aic"] + 2 + 2 * k * (k + 1) / (190 - k - 1))


def test_an_absorbed_regressor_and_an_exact_fit_warn():
    data = planted(["i:j"]).assign(d=lambda d: np.sin(d.i * d.j))
    with pytest.warns(mp.MultipanelWarning, match="d has no estimate"):
        mp.search_effects("y ~ x + d", data, INDEX)
    with pytest.warns(mp.MultipanelWarning, match=r"^d ~ x \+ fe\(i:j\) fits the outcome exactly"):
        mp.search_effects("d ~ x", data, INDEX)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"index": None}, "needs the index"),
        ("y ~ x + re(i)", {}, "regressors, offsets and fe"),
        ("y ~ x", {"family": "poisson"}, "no option family="),
        ("y ~ x", {"cv": 1}, "2 or more"),
        ("y ~ x", {"cluster": "nope"}, "no column"),
        ("y ~ x", {"cov_type": "nope"}, "cov_type"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.search_effects(formula, panel(), **{"index": INDEX, **options})
