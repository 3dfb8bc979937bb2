"""The multinomial logit against statsmodels, and against listing every arrangement or box."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.cli import main
from tests.estimators.conditional.twins import BoxFit, binary, choices, enumerated, list_boxes

OCCASION = ["i", "j", "t"]


def fit(terms, data, method=None, **options):
    given = {"family": "multinomial", "choice": "i:j:t", "alternative": "alt", **options}
    return mp.fit(f"y ~ {terms}", data, method, **given)


def test_regressors_of_the_chooser_against_statsmodels():
    data = choices((40, 2, 4), keep=1)
    wide, result = data[data.y == 1], fit("v", data)
    model = sm.MNLogit(wide.alt.map("abc".index), sm.add_constant(wide.v))
    expected = model.fit(disp=0, tol=1e-12)
    assert list(result.params.index) == ["alt[T.b]", "alt[T.c]", "v:alt[T.b]", "v:alt[T.c]"]
    assert_allclose(
        [result.params, result.bse], np.reshape([expected.params, expected.bse], (2, 4))
    )
    assert_allclose([result.llf, result.aic], [expected.llf, expected.aic])
    assert_allclose(result.predict(), expected.predict().ravel())
    assert_allclose(result.predict(data.assign(i=data.i + 100)), expected.predict().ravel())
    robust = model.fit(disp=0, tol=1e-12, cov_type="HC0")
    assert_allclose(result.with_cov("HC0").bse, np.ravel(robust.bse))
    for terms in ("v * alt", "v + C(alt)", "v + fe(alt)", "v + fe(i:j:t)"):
        found = fit(terms, data).params
        assert found.notna().all()
        assert_allclose(found[result.params.index[2:]], result.params[2:], err_msg=terms)
    assert_allclose(fit("v", data, "conditional").params, result.params)


def test_uneven_choice_sets_and_weights():
    data = choices((40, 1, 4)).assign(w=lambda d: 1 + d.t % 2)
    result = fit("0 + x + z", data)
    sets = [(own[["x", "z"]].to_numpy(), own.y.to_numpy()) for _, own in data.groupby(OCCASION)]
    value, scores, information = enumerated([(y @ x, x) for x, y in sets], result.params.to_numpy())
    assert_allclose(scores.sum(axis=0), 0, atol=1e-7)
    assert_allclose([result.llf, result.deviance], [value, -2 * value])
    assert_allclose(result.cov_params(), np.linalg.inv(information))
    assert_allclose(result.predict(effects=False), result.predict())
    weighted = fit("0 + x + z", data, weights="w")
    repeated = pd.concat([data, data[data.w == 2].assign(j=1)])
    assert_allclose(weighted.params, fit("0 + x + z", repeated).params)
    assert weighted.cov_type == "cluster"


def test_predictions_with_effects_separation_and_new_choice_sets():
    data = choices((12, 1, 8))
    data["d"] = (data.y == 0) & (data.index % 20 == 0)
    result = fit("x + d + fe(i:alt)", data)
    assert np.isnan(result.params.d)
    everywhere = result.predict(data)
    assert_allclose(everywhere, result.fittedvalues.reindex(data.index, fill_value=0), atol=1e-9)
    fewer = data[(data.alt != "c") & (everywhere > 0)]
    totals = everywhere[fewer.index].groupby([fewer.i, fewer.t]).transform("sum")
    assert_allclose(result.predict(fewer), everywhere[fewer.index] / totals)
    with pytest.warns(mp.MultipanelWarning, match="NaN in"):
        holed = result.predict(data.assign(x=data.x.mask(data.index == 1)))
    assert holed.isna().equals((data[OCCASION] == data.loc[1, OCCASION]).all(axis=1))


def test_alternatives_that_never_met_have_no_prediction():
    first, second = choices((30, 1, 2), 2), choices((30, 1, 2), 2, seed=1)
    second = second.assign(j=1, alt=second.alt.str.upper())
    result = fit("x + fe(alt)", pd.concat([first, second]))
    new = pd.DataFrame({"i": [0, 0, 1, 1], "j": 0, "t": 0, "x": 0.0, "alt": list("abaB")})
    assert result.predict(new).isna().tolist() == [False, False, True, True]


def test_one_effect_against_every_arrangement():
    data = choices((25, 1, 5))
    result, groups = fit("x + v + fe(i:alt)", data, "conditional"), []
    for _, own in data.groupby("i"):
        x = {
            (r.t, r.alt): np.array([r.x, r.v * (r.alt == "b"), r.v * (r.alt == "c")])
            for r in own.itertuples()
        }
        made = own[own.y == 1]
        orders = [list(zip(made.t, p, strict=True)) for p in sorted(set(permutations(made.alt)))]
        sums = [sum(map(x.get, order)) for order in orders if set(order) <= x.keys()]
        groups.append((sum(map(x.get, zip(made.t, made.alt, strict=True))), sums))
    value, scores, information = enumerated(groups, result.params.to_numpy())
    assert_allclose(scores.sum(axis=0), 0, atol=1e-9)
    assert_allclose(result.llf, value)
    assert_allclose(result.cov_params(), np.linalg.inv(information))


def test_boxes_against_listing_them_all():
    data, listed = choices((9, 9, 3)), []
    result = fit("x + v + fe(i:t:alt) + fe(j:t:alt)", data, "conditional")
    data = data.assign(b=data.v * (data.alt == "b"), c=data.v * (data.alt == "c"))
    for pair in combinations("abc", 2):
        one, other = (data[data.alt == a].set_index(OCCASION)[["y", "x", "b", "c"]] for a in pair)
        gaps = (one - other).dropna().query("y != 0")
        cells = {
            k: (int(row[0] > 0), row[1:]) for k, row in zip(gaps.index, gaps.values, strict=True)
        }
        listed += list_boxes(cells, [(0, 1)])
    expected = BoxFit(listed)
    assert result.details.n_boxes == len(listed)
    assert_allclose(result.params, expected.params)
    assert_allclose(result.cov_params(), expected.cov(expected.shared() > 0))


@pytest.mark.parametrize(
    ("terms", "method"),
    [("fe(i:j)", "ml"), ("fe(i:j)", "conditional"), ("fe(i) + fe(j:t)", "conditional")],
)
def test_two_alternatives_are_the_logit(terms, method):
    data = binary((6, 6, 4))
    long = pd.concat([data.assign(alt=1), data.assign(alt=0, x=0.0, y=1 - data.y)])
    result = fit(f"x + {terms.replace(')', ':alt)')}", long, method)
    expected = mp.fit(f"y ~ x + {terms}", data, method, family="logit")
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-6)


def test_rows_lost_from_choice_sets_are_reported():
    data = choices(keep=1)
    chosen, other = data.index[data.y == 1][0], data.index[data.y == 0][-1]
    result = fit("x", data.assign(x=data.x.mask(data.index.isin([chosen, other]))))
    assert result.dropped == {"missing x": 2, "chosen alternative dropped": 2}
    assert "choice sets of 1 occasion lost 1 row" in result.notes[0]
    assert_allclose(result.params, fit("x", data.drop([0, 1, 2, other])).params)
    without = fit("x", data, subset="alt != 'c'")
    assert without.details.n_occasions == (data.y * (data.alt != "c")).sum()


def test_mistakes():
    data = choices(keep=1)
    for error, match, terms, own, options in [
        (mp.DataError, "more than one is, as at i=", "x", data.assign(y=data.y | (data.x > 1)), {}),
        (mp.DataError, "none is", "x", data.assign(y=data.y * (data.i > 0)), {}),
        (mp.DataError, "values such as 2", "x", data.assign(y=2 * data.y), {}),
        (mp.DataError, "several rows have", "x", pd.concat([data, data[data.y == 0][:1]]), {}),
        (mp.DataError, "has a single row", "x", data[data.y == 1], {}),
        (mp.DataError, "same weight", "x", data, {"weights": abs(data.z)}),
        (mp.DataError, "cut choice occasions", "x", data, {"cluster": "i:alt"}),
        (mp.FormulaError, r"Write fe\(i:alt\)", "x + fe(i)", data, {}),
        (mp.OptionError, "Pass choice=", "x", data, {"choice": None}),
        (mp.OptionError, "need family='multinomial'", "x", data, {"family": "logit"}),
        (mp.OptionError, "take alt out", "x", data, {"choice": "i:alt"}),
        (mp.UnsupportedError, "cov_type='HC3'", "x", data, {"cov_type": "HC3"}),
    ]:
        with pytest.raises(error, match=match):
            fit(terms, own, **options)
    with pytest.raises(mp.UnsupportedError, match="two predict"):
        fit("x", data).get_margeff()


def test_model_and_command_line(tmp_path, capsys):
    data = choices()
    model = mp.model(
        "y ~ x + fe(i:alt)", data, family="multinomial", choice="i:t", alternative="alt"
    )
    assert model.methods == ["ml", "conditional"] and "multinomial" in model.explain()
    again = model.fit().model.fit("conditional", cluster="i")
    assert_allclose(again.params, fit("x + fe(i:alt)", data, "conditional").params)
    data.to_csv(file := tmp_path / "data.csv")
    options = ["--family", "multinomial", "--choice", "i:t", "--alternative", "alt"]
    assert main(["fit", "y ~ x", str(file), *options]) == 0
    assert "120 occasions of i:t; 3 alternatives" in capsys.readouterr().out
