"""The row mask, the columns and the labels."""

import duckdb
import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DenseFit, dummies, panel


@pytest.mark.parametrize(
    "terms",
    [
        "x*z + I(x ** 2) + np.exp(z)",
        "C(i) * x + g",
        "0 + g + C(t)",
        "g:C(t)",
        "x:g + z",
        "g / x",
        "0 + g:x + C(t):g",
        "C(i, Treatment(3)) + C(t, contr.sum)",
        "C(i, Helmert) + C(g, levels=['c', 'a', 'b'])",
        "bs(x, 4) + poly(z, 2) + scale(w) + center(f)",
        "cr(x, df=4) - 1",
    ],
)
def test_columns_equal_formulaics(terms):
    data = panel().assign(g=lambda d: np.array(list("abc"))[d.j % 3])
    matrix = formulaic.model_matrix(terms, data)
    result = mp.fit(f"y ~ {terms}", data)
    assert list(result.params.index) == list(matrix.columns)
    assert_allclose(result.params, np.linalg.lstsq(matrix, data.y)[0], atol=1e-9)
    assert_allclose(result.predict(data.iloc[:3]), result.fittedvalues.iloc[:3])


def test_one_mask_covers_all_columns_with_counts_by_reason():
    data = panel("complete").astype({"i": float, "t": float}).assign(e=1.0)
    for row, column in enumerate(["y", "x", "x", "i", "t", "w", "e"]):
        data.loc[row, column] = np.nan
    data.loc[7, "w"], data.loc[8, "z"] = 0, -np.inf
    options = {"cluster": "t", "weights": "w", "subset": data.index != 9}
    formula = "y ~ x + z + offset(e) + fe(i)"
    with pytest.warns(mp.MultipanelWarning, match="Dropped 10 of 294 rows"):
        result = mp.fit(formula, data, **options)
    reasons = dict.fromkeys([f"missing {name}" for name in "yitwe"], 1)
    assert result.dropped == reasons | {
        "missing x": 2,
        "infinite z": 1,
        "zero weight": 1,
        "outside the subset": 1,
    }
    assert_allclose(result.bse, mp.fit(formula, data[10:], cluster="t", weights="w").bse)
    in_two_steps = mp.model(formula, data, weights="w", subset=options["subset"]).fit(cluster="t")
    assert_allclose(in_two_steps.bse, result.bse)
    with pytest.raises(mp.DataError, match="t is missing in 1 row"):
        mp.fit(formula, data).with_cov(cluster="t")
    with pytest.raises(mp.DataError, match="missing y, the first at position 0"):
        mp.fit(formula, data, missing="raise")


def test_duplicate_index_selects_by_position():
    data = pd.DataFrame({"y": [1.0, np.nan, 2, 4], "x": [1.0, 2, 3, 5]}, index=[0, 0, 1, 1])
    assert list(mp.fit("y ~ x", data).resid.index) == [0, 1, 1]


def test_log_of_zero_drops_its_row_and_mentions_ppml():
    data = panel().assign(y=lambda d: np.exp(d.y).mask(d.index == 4, 0))
    result = mp.fit("log(y) ~ x", data)
    assert result.dropped == {"infinite log(y)": 1}
    assert "PPML" in result.notes[0]


@pytest.mark.parametrize(
    "term", ["center(x)", "bs(x, 4)", "I(x > 0)", "np.where(x > 0, 1, 2)", "I(x - np.mean(x))"]
)
def test_nan_inside_a_transform_drops_just_its_row(term):
    data = panel().assign(x=lambda d: d.x.mask(d.index == 0), y=lambda d: d.y.mask(d.index == 1))
    result = mp.fit(f"y ~ {term}", data)
    assert result.nobs == len(data) - 2
    assert_allclose(result.params, mp.fit(f"y ~ {term}", data[2:]).params)


@pytest.mark.parametrize(
    ("dtype", "size"), [("int32", 50_000), ("int8", 100), ("uint8", 200), ("Int16", 300)]
)
@pytest.mark.parametrize("term", ["a:b", "I(a*b)", "I(a**2)", "I(a^2)", "np.square(a)"])
def test_integer_arithmetic_does_not_wrap(dtype, size, term):
    values = size + np.arange(5)
    data = pd.DataFrame({"a": values, "b": values}).astype(dtype).assign(y=values**2.0)
    assert mp.fit(f"y ~ 0 + {term}", data).params.item() == pytest.approx(1)


@pytest.mark.parametrize(
    "keys",
    [
        {"a": ["1_2", "1"], "b": ["3", "2_3"]},
        {"a": [2**53, 2**53 + 1], "b": [0, 0]},
        {"a": pd.array([2**53, 2**53 + 1], "Int64"), "b": [0, 0]},
        {"a": np.array([2**64 - 1, 2**64 - 2], "uint64"), "b": [0, 0]},
        {"a": np.array([-(2**63), 2**63 - 1]), "b": [0, 0]},
        {"a": np.array([-128, 127], "int8"), "b": [0.5, 0.5]},
        {"a": np.array([10**30, 10**30 + 1], object), "b": [True, True]},
        {"a": np.array([1, "1"], object), "b": [0, 0]},
    ],
)
def test_labels_stay_distinct(path, keys):
    data = pd.DataFrame(keys).iloc[[0, 0, 1, 1]].assign(y=[1.0, 3, 10, 14])
    assert sorted(mp.fit("y ~ fe(a:b)", data).effects()) == [2, 12]


def test_four_large_factors_in_one_effect():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.permutation(70_000).repeat(2) for name in "abcd"})
    data["x"], data["y"] = rng.normal(size=(2, len(data)))
    result = mp.fit("y ~ x + fe(a:b:c:d)", data)
    assert result.df_resid == 69_999
    assert_allclose(result.params, mp.fit("y ~ x + fe(a)", data).params)
    assert set(result.effects().index) == set(data[list("abcd")].itertuples(index=False))


def test_unordered_pair():
    data = panel("no_self_flow").query("i != 0")
    data = data.assign(low=np.minimum(data.i, data.j), high=np.maximum(data.i, data.j))
    named = data.assign(i=data.i.map("c{}".format).astype("category"), j=data.j.map("c{}".format))
    result = mp.fit("y ~ x + fe(pair(i, j)) + fe(t)", named, cluster="pair(j, i)")
    expected = mp.fit("y ~ x + fe(low:high) + fe(t)", data, cluster="low:high")
    assert_allclose(result.bse, expected.bse)
    assert_allclose(result.predict(named.assign(i=named.j, j=named.i)), expected.fittedvalues)


def test_unused_categories_count_nowhere():
    data = panel().astype({"i": "category", "j": "category"}).query("i != 0 and j != 0")
    result = mp.fit("y ~ i + fe(j)", data, cluster="j")
    expected = mp.fit("y ~ C(i) + fe(j)", data.astype({"i": int, "j": int}), cluster="j")
    assert result.params.index[0] == "i[T.2]"
    assert (result.df_resid, result.df_resid_inference) == (expected.df_resid, 5)
    assert_allclose(result.bse, expected.bse)


def test_names_do_not_leak_in():
    data, income = panel(), np.arange(len(panel()))
    with pytest.raises(mp.DataError, match=r"no column 'income'.*'incomes'"):
        mp.fit("y ~ income", data.assign(incomes=1))
    result = mp.fit(
        "y ~ income + twice(x, by=k)",
        data,
        context={"income": income, "k": 2, "twice": lambda v, by: v * by},
    )
    assert_allclose(result.params, mp.fit("y ~ a + I(2 * x)", data.assign(a=income)).params)


def test_a_function_from_the_context_cannot_change_the_data():
    def spoil(values):
        values += 1
        return values

    data = panel()
    mp.fit("y ~ spoil(x)", data, context={"spoil": spoil})
    with pytest.raises(mp.FormulaError, match="takes 1 argument"):
        mp.fit("y ~ np.exp(z, x)", data)
    pd.testing.assert_frame_equal(data, panel())


@pytest.mark.parametrize(
    "name", ["gdp pc", "log.dist", "class", "C", "fe", "année", "s", "pair", "R&D (%)", "in", "not"]
)
def test_awkward_names_work_in_every_position(name):
    data, quoted = panel(), name if name.replace(".", "").isalpha() else f"`{name}`"
    options = {"cluster": "i", "weights": "w", "index": ["i", "j", "t"]}
    formula = "{y} ~ {x} + exp({x}) + lag({z}) + C({j}) + fe({i}:{t})"
    expected = mp.fit(formula.format(**{c: c for c in data}), data, **options)
    for column in "yxzjitw":
        spelt = {c: c for c in data} | {column: quoted}
        renamed = {"cluster": spelt["i"], "weights": name if column == "w" else "w"}
        renamed["index"] = [name if c == column else c for c in "ijt"]
        result = mp.fit(formula.format(**spelt), data.rename(columns={column: name}), **renamed)
        assert_allclose(result.bse, expected.bse)
        if column == "x":
            assert result.params.index[0] == name
            assert result.t_test(f"{quoted} = 1").statistic == pytest.approx(
                expected.t_test("x = 1").statistic
            )


@pytest.mark.parametrize(
    "query",
    [
        "i != j",
        "t > 1 & i == 2 | j < 3",
        "1 < t <= 4 and not i in [1, 2]",
        "g not in ['a']",
        "g != h",
        "g >= 'b'",
    ],
)
def test_subset_reads_like_a_pandas_query(query):
    letters = np.array(list("abc"))
    data = panel().assign(g=lambda d: letters[d.i % 3], h=lambda d: letters[d.j % 2 + 1])
    assert mp.fit("y ~ x", data, subset=query).resid.index.equals(data.query(query).index)


def test_singletons_are_dropped_until_none_is_left(path):
    data = pd.DataFrame(
        {"i": [1, 1, 2, 2, 3, 3], "t": [1, 2, 1, 2, 2, 3], "y": [1.0, 4, 2, 7, 3, 5]}
    )
    result = mp.fit("y ~ fe(i) + fe(t)", data, cluster="i")
    assert (result.nobs, result.dropped, result.df_resid_inference) == (4, {"singleton": 2}, 1)
    kept = mp.fit("y ~ fe(i) + fe(t)", data, singletons="keep")
    assert (kept.nobs, kept.df_resid) == (6, result.df_resid)
    assert mp.model("y ~ fe(i) + fe(t)", data).fit(convention="plm").nobs == 6
    assert mp.fit("y ~ re(t)", data).nobs == 6


def test_dropping_singletons_leaves_slopes_and_errors(path):
    data = panel(shape=(12, 12, 6)).sample(frac=0.45, random_state=0)
    result = mp.fit("y ~ x + fe(i:j) + fe(i:t) + fe(j:t)", data)
    dense = DenseFit(data.y, data[["x"]], dummies(data, "i:j", "i:t", "j:t"))
    assert result.dropped["singleton"] > 20
    assert_allclose([result.params["x"], result.bse["x"] ** 2], [dense.params[0], dense.cov[0, 0]])


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ xx + fe(i)", {}, {}, "no column 'xx'. Did you mean 'x'"),
        ("y ~ x + fe(ii)", {}, {}, "no column 'ii'"),
        (
            "y ~ x",
            {"x": lambda d: d.x.astype(object).mask(d.index == 3, "n/a")},
            {},
            "'n/a' at row 3.*to_numeric",
        ),
        ("y ~ x", {"x": lambda d: d.x.astype(str)}, {}, "holds text.*C\\(x\\)"),
        ("y ~ log(x)", {"x": "a"}, {}, "x holds text"),
        ("y ~ x", {"y": "a"}, {}, "y holds text"),
        ("y ~ x", {"x": pd.Timestamp("2020")}, {}, "holds dates"),
        ("y ~ x", {"x": np.nan}, {}, "No rows are left.*missing x"),
        ("y ~ x + fe(i:j:t)", {}, {}, "No rows are left.*singleton"),
        ("y ~ x + fe(i:j:t)", {}, {"singletons": "keep"}, "no degrees of freedom"),
        ("y ~ x + re(i:j)", {}, {"subset": "t == 99"}, "No rows are left.*subset"),
        ("y ~ x", {"w": -1.0}, {"weights": "w"}, "negative"),
        ("y ~ x", {}, {"weights": "w", "weights_type": "frequency"}, "whole numbers"),
        ("y ~ x", {}, {"subset": [True, False]}, "2 values"),
        ("y ~ x", {}, {"subset": "t"}, "true or false"),
        ("y ~ x", {"g": "1"}, {"subset": "g == 1"}, "holds text"),
        ("y ~ x", {"x": lambda d: d.x * 1e200}, {}, "Rescale"),
        ("y ~ C(i, Treatment(77))", {}, {}, "reference level"),
        ("y ~ x + Intercept", {"Intercept": 2.0}, {}, "both be called"),
        ("y ~ C(x):C(z)", {}, {}, r"fe\(x:z\)"),
        ("y ~ x", {}, {"clustre": "i"}, "Did you mean 'cluster'"),
        ("y ~ x", {}, {"family": "poison"}, "not available"),
        ("y ~ x + fe(i)", {}, {"variances": {}}, "belongs to method .*swar"),
        ("y ~ x + fe(i)", {}, {"method": "ols"}, r"cannot take fe\(\).*within"),
        ("y ~ x", {}, {"method": "swar"}, r"needs re\(\).*ols"),
        ("y ~ s(x) + cce(i, t)", {}, {}, r"No method.*s\(\)"),
    ],
)
def test_bad_input_names_the_cause(formula, change, options, message):
    data = panel().assign(**change)
    before = data.copy()
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(formula, data, **options)
    pd.testing.assert_frame_equal(data, before)


def test_model_keeps_the_data_as_they_were():
    data = panel()
    expected = mp.fit("y ~ x + fe(i)", data, cluster="j").bse
    model = mp.model("y ~ x + fe(i)", data)
    data.loc[:, "x"], data["j"] = 0.0, 1
    assert_allclose(model.fit(cluster="j").bse, expected)


def test_model_keeps_the_callers_arrays_as_they_were():
    data = panel().assign(c=lambda d: d.i.mask(d.index == 0))
    subset, scale, groups = (data.t > 0).to_numpy().copy(), np.array(data.w), np.array(data.j)
    formula, options = "y ~ I(x * scale) + re(j)", {"subset": subset, "context": {"scale": scale}}
    expected = mp.fit(formula, data, cluster="c", **options).bse
    hausman = mp.fit(formula, data, cluster="j", **options).hausman().statistic
    model = mp.model(formula, data, **options)
    result = model.fit(cluster=groups)
    subset[:], scale[:], groups[:] = True, 1.0, data.t
    assert_allclose(model.fit(cluster="c").bse, expected)
    assert result.hausman().statistic == pytest.approx(hausman)


@pytest.mark.parametrize("kind", ["DECIMAL(20,0)", "HUGEINT"])
@pytest.mark.parametrize("to_frame", ["duckdb", "polars", "arrow"])
def test_wide_integers_stay_distinct(kind, to_frame):
    query = (
        f"SELECT (1152921504606846976 + range // 2)::{kind} AS id, range::{kind} AS y FROM range(6)"
    )
    relation = duckdb.sql(query)
    frame = {
        "duckdb": lambda: relation,
        "polars": relation.pl,
        "arrow": lambda: relation.pl().to_arrow(),
    }
    assert mp.fit("y ~ fe(id)", frame[to_frame]()).effects().tolist() == [0.5, 2.5, 4.5]


def test_comparisons_follow_the_columns_type():
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    data = panel().assign(
        a=lambda d: pd.Categorical.from_codes(d.i % 3, dtype=grades),
        b=lambda d: pd.Categorical.from_codes(d.j % 3, dtype=grades),
        tenth=lambda d: (d.t / 10).astype(np.float32),
    )
    expected = {
        "a > b": data.a > data.b,
        "a >= 'mid'": data.a >= "mid",
        "tenth <= 0.3": data.t <= 3,
    }
    for query, rows in expected.items():
        assert mp.fit("y ~ x", data, subset=query).resid.index.equals(data.index[rows])
    with pytest.raises(mp.DataError, match="cannot be compared"):
        mp.fit("y ~ x", data, subset="a >= 'medium'")
    holed = data.assign(z=data.z.mask(data.index < 3))
    assert mp.fit("y ~ x", holed, subset="z < 99").dropped == {"missing subset condition": 3}


@pytest.mark.parametrize("spread", [1, 40, 10**6])
def test_sparse_combinations_with_missing_labels(path, spread):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(200, size=1500) * spread for name in "abc"}).iloc[
        np.arange(3000) // 2
    ]
    data = data.assign(y=rng.normal(size=3000), b=data.b.mask(np.arange(3000) < 10))
    effects, expected = mp.fit("y ~ fe(a:b:c)", data).effects(), data.groupby(list("abc")).y.mean()
    assert list(effects.index) == list(expected.index)
    assert_allclose(effects, expected)
