"""What R's formulas and arguments become, and what is refused."""

import io
import random

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel import r
from multipanel.cli import main
from tests.support import panel

DATA = panel(shape=(30, 1, 8))[["i", "t", "x", "z", "y"]].assign(
    g=lambda d: np.array(list("abc"))[(d.i + d.t) % 3],
    w=lambda d: 1.0 + d.t % 3,
    n=lambda d: d.t % 4,
)


def formula_of(call, data=None):
    class Recorder:
        fit = staticmethod(lambda formula, *_, **__: formula)

    return eval(r.translate(call, data), {"mp": Recorder, "d": DATA})


@pytest.mark.parametrize(
    ("formula", "native"),
    [
        ("y ~ x | i^t + j[x2] | d ~ z", "y ~ x + [d ~ z] + fe(i:t) + fe(1 + x2 | j)"),
        ("y ~ 1 | i^j[[a, b]]", "y ~ fe(0 + a + b | i:j)"),
        ("y ~ x | 0 | a + b ~ z", "y ~ x + [a + b ~ z]"),
        ("y ~ i(f) + i(g, x, ref = -1)", "y ~ C(f) + C(g, omit=-1):x"),
        ("d(y) ~ l(x, c(0, 2)):z + f(x)", "diff(y) ~ (x + lag(x, 2)):z + lead(x, 1)"),
        ("y ~ x^2 + log.dist + b %in% a", "y ~ I(x^2) + log.dist + b:a"),
        ("y ~ I(a * b %% 2) + I(!a & b == TRUE)", "y ~ I(a * (b % 2)) + I(not a & b == True)"),
        ("y ~ I(g %in% c('a', 'b')) + log(x, 2)", "y ~ I(g in ['a', 'b']) + I(log(x)/log(2))"),
        ("y ~ relevel(factor(g), 'b') + d$`in`", "y ~ C(g, Treatment('b')) + `in`"),
        ("y ~ poly(x, 2, raw = T) + x:(z > 0)", "y ~ poly(x, 2, raw=True) + x:(C(I(z > 0)))"),
        ("y ~ (x + z)^2", "y ~ I((x + z)^2)"),
        ("y ~ csw0(a, b + c)", ["y ~ 1", "y ~ a", "y ~ a + b + c"]),
        ("y ~ x | sw(i, j)", ["y ~ x + fe(i)", "y ~ x + fe(j)"]),
    ],
)
def test_formulas_of_fixest(formula, native):
    assert formula_of(f"feols({formula}, d)") == native


@pytest.mark.parametrize(
    ("formula", "native"),
    [
        ("y ~ x + (1 | i:j) + (x || g)", "y ~ x + re(i:j) + re(x || g)"),
        ("y ~ (1 | a/b) - 1 + x", "y ~ - 1 + x + re(a/b)"),
        ("y ~ (0 + x | g)", "y ~ re(0 + x | g) - x"),
    ],
)
def test_formulas_of_lme4(formula, native):
    assert formula_of(f"m <- lme4::lmer({formula},  # a comment\n data = d)") == native


def test_the_data_say_what_is_a_factor():
    data = DATA.assign(o=pd.Categorical(DATA.n, ordered=True), b=DATA.x > 0)
    assert formula_of("plm(y ~ t + o + x:b, d)", data) == "y ~ C(t) + C(o, Poly) + x:C(b) + fe(i)"
    assert formula_of("glmer(g ~ (1 | i), d, binomial)", data) == "I(g != 'a') ~ re(i)"
    assert formula_of("plm(y ~ x, d)") == "y ~ x + fe(`i`)"


def test_a_missing_value_is_in_no_list():
    data = DATA.assign(g=DATA.g.mask(DATA.t == 0))
    assert r.feols("y ~ I(g %in% c('a'))", data).nobs == len(data)
    assert r.feols("y ~ I(abs(n) %in% 1:2)", DATA.assign(n=DATA.n.mask(DATA.t == 0))).nobs == len(
        data
    )


def test_a_logical_is_coded_alike_in_every_term():
    data = DATA.assign(b=DATA.x > 0)
    expected = r.feols("y ~ b*g", data).tidy()
    assert_allclose(r.feols("y ~ b + g + b:g", data).tidy(), expected)


@pytest.mark.parametrize(
    ("function", "formula", "arguments", "named"),
    [
        ("feols", "y ~ g:factor(n)", {}, "other columns than in R"),
        ("feols", "y ~ x:g + g:factor(n)", {}, "earlier interaction"),
        ("feols", "y ~ 0 + g | i", {}, "R can take the last"),
        ("feols", "y ~ h", {}, "R takes 'a'"),
        ("feols", "y ~ ordered(n)", {}, "codes for a number"),
        ("plm", "y ~ x + offset(z)", {}, "passes over offset"),
        ("plm", "y ~ x - 1", {"model": "random"}, "Without an intercept"),
        ("plm", "y ~ x", {"model": "pooling", "weights": "n"}, "weight 0"),
        (
            "plm",
            "v ~ x",
            {"model": "random", "effect": "nested", "index": ["i", "t", "k"]},
            "negative nested",
        ),
        ("lmer", "y ~ x + (1 | i)", {"weights": "n"}, "weight 0"),
        ("lmer", "y ~ (I(x > 0) || i)", {}, "both values of the logical"),
    ],
)
def test_a_difference_from_r_has_a_note(function, formula, arguments, named):
    data = DATA.assign(
        h=DATA.g.replace("b", "B"), k=DATA.i // 5, v=DATA.y - DATA.groupby("i").y.transform("mean")
    )
    with pytest.warns(mp.MultipanelWarning):
        result = getattr(r, function)(formula, data, **arguments)
    assert any(named in note for note in result.notes)


def test_the_auxiliary_hausman_test_beside_an_absorbed_regressor():
    with pytest.warns(mp.MultipanelWarning, match="wrong coefficients"):
        assert r.phtest("y ~ x + k", DATA.assign(k=DATA.i % 2), method="aux").df == 1
    assert not any("wrong" in note for note in r.phtest("y ~ x", DATA, method="aux").notes)


@pytest.mark.parametrize("terms", ["x*g", "g/x", "g + g:factor(n)", "x:g + z:g", "i(g, x) | i"])
def test_the_usual_codings_have_no_note(terms):
    assert not r.translate(f"feols(y ~ {terms}, d)", DATA).startswith("#")


@pytest.mark.parametrize("points", [1, 9])
def test_a_weight_of_glmer_is_so_many_rows(points):
    data = DATA.assign(c=np.floor(DATA.y.abs()))
    rows = data.loc[data.index.repeat(data.w)]
    found = r.glmer("c ~ x + (1 | i)", data, "poisson", weights="w", nAGQ=points)
    expected = r.glmer("c ~ x + (1 | i)", rows, "poisson", nAGQ=points)
    assert_allclose(found.params, expected.params, rtol=1e-4)
    assert_allclose(found.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "formula", "arguments", "text"),
    [
        ("feols", "y ~ x | i", {"cluster": ["i", "t"]}, "cluster = c('i', 't')"),
        ("feols", "y ~ x", {"weights": "~w^2", "vcov": {"CRV1": "i"}}, "~i, ~w^2"),
        ("fepois", "n ~ x | i", {"fixef_rm": "none"}, "fixef.rm = 'none'"),
        (
            "plm",
            "y ~ x",
            {"model": "random", "random_method": "walhus"},
            "mod = 'r', random.me = 'w'",
        ),
        ("plm", "y ~ x", {"index": "g"}, "index = 'g'"),
        ("pmg", "y ~ x", {"subset": "i != 3"}, "subset = i != 3"),
        ("lmer", "y ~ x + (1 | i)", {"REML": False, "weights": DATA.w}, "FALSE, weights = w"),
        ("glmer", "cbind(n, w) ~ x + (1 | i)", {"family": "binomial"}, "binomial"),
    ],
)
def test_the_function_and_the_translation_agree(function, formula, arguments, text):
    before = DATA.copy()
    result = getattr(r, function)(formula, DATA, **arguments)
    code = r.translate(f"{function}({formula}, my.data, {text})")
    translated = eval(code, {"mp": mp, "np": np, "my_data": DATA})
    pd.testing.assert_frame_equal(result.tidy(), translated.tidy())
    pd.testing.assert_frame_equal(DATA, before)


def test_an_index_by_the_number_of_units():
    data = panel("complete", (6, 1, 5)).sort_values(["i", "t"])
    expected = r.plm("y ~ lag(x)", data, index=["i", "t"]).tidy()
    pd.testing.assert_frame_equal(r.plm("y ~ lag(x)", data[["y", "x"]], index=6).tidy(), expected)
    with pytest.raises(mp.DataError, match="units of one length"):
        r.plm("y ~ x", data, index=7)


def test_weights_of_shares_are_trials():
    data = DATA.assign(m=DATA.n + DATA.w, share=DATA.n / (DATA.n + DATA.w))
    expected = r.glmer("cbind(n, m - n) ~ x + (1 | i)", data, "binomial")
    for outcome in ("share", "n/m"):
        found = r.glmer(f"{outcome} ~ x + (1 | i)", data, "binomial", weights="m")
        assert_allclose(found.tidy(), expected.tidy())
    glm = sm.GLM(data[["n", "w"]], sm.add_constant(data.x), family=sm.families.Binomial()).fit()
    found = r.feglm("share ~ x", data, "binomial", weights="~m")
    assert_allclose(found.params, glm.params, rtol=1e-6)
    assert_allclose(found.bse, glm.bse * np.sqrt((len(data) - 1) / glm.df_resid), rtol=1e-6)


CALLS = {
    "feols": "y ~ x",
    "fepois": "n ~ x",
    "feglm": "y ~ x",
    "plm": "y ~ x",
    "pgmm": "y ~ lag(y) | lag(y, 2:3)",
    "pmg": "y ~ x",
    "pcce": "y ~ x",
    "lmer": "y ~ (1 | i)",
    "glmer": "y ~ (1 | i)",
    "phtest": "y ~ x",
}


@pytest.mark.parametrize("function", CALLS)
def test_every_unknown_argument_is_named(function):
    with pytest.raises(mp.UnsupportedError, match=r"no\.such \(no_such\), other"):
        getattr(r, function)(CALLS[function], DATA, no_such=1, other=False)
    with pytest.raises(mp.UnsupportedError, match=r"no\.such \(no_such\), other"):
        r.translate(f"summary({function}({CALLS[function]}, d, no.such = 1), other = FALSE)")


@pytest.mark.parametrize(
    ("call", "named"),
    [
        ("feols(y ~ x, d, fsplit = ~g)", "fsplit"),
        ("feols(y ~ i(g, bin = 2), d)", "bin"),
        ("feols(y ~ l(x, fill = 0), d)", "fill"),
        ("feols(y ~ x, d, conley(100))", "conley"),
        ("feols(y ~ x, d, ~i, ssc = ssc(G.df = 'conventional'))", "G.df"),
        ("feols(y ~ x, d, subset = 1:9)", "subset"),
        ("feols(y ~ x, d, 'hetero', cluster = ~i)", "cluster"),
        ("feols(y ~ x, d[d$x > 0])", "data"),
        ("feglm(y ~ x, d, quasipoisson)", "quasipoisson"),
        ("plm(y ~ x^2, d)", r"I\(x\^2\)"),
        ("plm(y ~ x, d, model = m)", "model"),
        ("plm(y ~ x, d, model = 'random', random.dfcor = 3)", "random.dfcor"),
        ("plm(y ~ as.numeric(t), d)", "place of a factor"),
        ("plm(y ~ x + z | z | w, d, model = 'random')", "three parts"),
        ("plm(y ~ x + z + w | z | x, d, mod = 'r', random.me = 'ht', inst.m = 'am')", "w, which"),
        ("summary(plm(y ~ x, d), vcov = vcovBK)", "vcovBK"),
        ("summary(plm(y ~ x, d), vcov = vcovHC(m, type = 'HC3'))", "HC3"),
        ("summary(plm(y ~ x, d, model = 'random'), vcovHC(m, 'white1'))", "white1"),
        (
            "summary(plm(y ~ x, d, effect = 'n', model = 'r', index = c('i', 't', 'g')), vcovHC)",
            "nested",
        ),
        ("pgmm(y ~ lag(y) | lag(x, 2:3), d)", "own instrument"),
        ("pgmm(y ~ lag(y) | lag(y, 2:3), d, x > 0)", "subset"),
        ("phtest(y ~ x, d, c('within', 'between'))", "between"),
        ("lmer(y ~ lag(x) + (1 | i), d)", "lag"),
        ("lmer(y ~ (1 | i), d, control = lmerControl(standardize.X = TRUE))", "standardize.X"),
        ("glmer(n ~ (1 | i), d, poisson, nAGQ = 0)", "nAGQ"),
        ("glmer(w ~ (1 | i), d, Gamma)", "Gamma"),
        ("etable(m, extralines = 1)", "extralines"),
        ("lm(y ~ x, d)", "lm"),
        ("feols(y ~ I(system('ls')), d)", "system"),
    ],
)
def test_refusals_name_the_cause(call, named):
    with pytest.raises(mp.MultipanelError, match=named):
        r.translate(call, DATA)


def test_an_argument_without_bearing_is_named_in_a_note(tmp_path):
    with pytest.warns(mp.MultipanelWarning, match="verbose"):
        result = r.lmer("y ~ (0 + x | i)", DATA, verbose=1)
    result.save(tmp_path / "fit.mpr")
    loaded = mp.load(tmp_path / "fit.mpr")
    assert any("verbose" in note for note in loaded.notes)
    assert loaded.model.spec == mp.parse("y ~ re(0 + x | i) - x") != mp.parse("y ~ re(0 + x | i)")
    assert r.translate("feols(y ~ x, d, lean = TRUE)").startswith("# Not carried over from feols()")


def test_etable(tmp_path):
    results = r.feols("y ~ sw(x + z, x) | i", DATA)
    table = r.etable(results, dict={"x": "Size"}, keep="!z", cluster="~i", fitstat="~n")
    expected = mp.table(
        [result.with_cov(cluster="i") for result in results],
        labels={"x": "Size"},
        keep="x",
        stars=[0.05, 0.01, 0.001],
        digits=4,
        stats=["effects", "covariance", "nobs"],
    )
    assert table.as_text() == expected.as_text()
    r.etable(*results, headers=["A", "B"], file=str(tmp_path / "t.tex"))
    assert (tmp_path / "t.tex").read_text().strip() == r.etable(
        *results, headers=["A", "B"], tex=True
    )
    code = r.translate("etable(m.1, feols(y ~ x | i, d), tex = TRUE)")
    assert "toprule" in eval(code, {"mp": mp, "d": DATA, "m_1": results[0]})


@pytest.mark.parametrize(
    ("formula", "native"),
    [
        ("y ~ x | i^t + j[z] | d ~ w", "'y ~ x + [d ~ w] + fe(i:t) + fe(1 + z | j)'"),
        ("y ~ factor(t) + (1 | i:j) + (x || g)", "'y ~ C(t) + re(i:j) + re(x || g)'"),
        ("y ~ l(x, 1:2) + sw(a, b)", "'y ~ lag(x, 1) + lag(x, 2) + b']"),
    ],
)
def test_fit_shows_the_native_spelling(formula, native):
    with pytest.raises(mp.FormulaError) as caught:
        mp.fit(formula, DATA)
    assert native in str(caught.value)


def test_command_line(capsys, monkeypatch):
    call = "lmer(y ~ x + (1 | g), d)"
    monkeypatch.setattr("sys.stdin", io.StringIO(call))
    assert main(["translate", call]) == main(["translate"]) == 0
    assert capsys.readouterr().out == f"{r.translate(call)}\n" * 2
    assert main(["translate", "lmer(y ~ (1 | g), d, start = 1)"]) == 2
    assert "start" in capsys.readouterr().err


@pytest.mark.parametrize(
    "term",
    [
        "(" * 51 + "x" + ")" * 51,
        "-" * 900 + "x",
        "x" * 20_001,
        "l(x, 1:5000)",
        "mvsw(" + ", ".join("x" * 40) + ")",
        "*".join(f"x{k}" for k in range(40)),
        "l(l(l(l(x, 1:999), 1:999), 1:999), 1:999)",
    ],
    ids=range(7),
)
def test_limits(term):
    with pytest.raises((mp.LimitError, mp.UnsupportedError)):
        r.translate(f"feols(y ~ {term}, d)")


def test_text_cannot_become_code():
    code = r.translate("lmer(y ~ paste(`a\nquit()`) + `\"+quit()+'` + (1 | g), `quit()`)")
    assert compile(code, "", "eval").co_names == ("mp", "fit", "quit__")


SEEDS = [
    "feols ( c ( y , z ) ~ i ( g , x , ref = 1 ) + sw ( l ( x , 1 : 2 ) , z ) | i ^ t + g [ x ] "
    "| w ~ n , d , NW ( 2 ) ~ i + t , weights = ~ w / 2 , panel.id = ~ i + t ) ",
    "feglm ( g ~ poly ( x , 2 ) , d , binomial ( 'probit' ) , cluster = c ( 'i' ) , ssc = ssc ( "
    "adj = T ) , subset = ~ g %in% c ( 'a' ) , fixef = 'i' ) ",
    "summary ( plm ( y ~ x + z | . - x + lag ( w , 1 ) , d , index = c ( 'i' , 't' ) ) , vcov = "
    "function ( x ) vcovHC ( x , type = 'sss' ) ) ",
    "pgmm ( y ~ lag ( y , 1 ) + x | lag ( y , 2 : 9 ) | z , d , index = 3 ) ",
    "pgmm ( dynformula ( y ~ x , list ( 1 , 1 ) ) , d , gmm.inst = ~ y , lag.gmm = c ( 2 , 9 ) ) ",
    "glmer ( cbind ( n , w - n ) ~ factor ( t , levels = 1 : 3 ) + ( x || i / g ) , d , "
    "binomial , control = glmerControl ( calc.derivs = T ) ) ",
    "phtest ( y ~ x , d , method = 'aux' , vcov = vcovHC ) ",
    "pmg ( y ~ x : z , pdata.frame ( d , 'i' ) , model = 'cmg' , trend = TRUE ) ",
    "etable ( m , list ( m ) , dict = c ( x = 'a' ) , signif.code = c ( '*' = 1 ) , keep = 'x' "
    ", vcov = ~ i , fitstat = ~ n ) ",
]


def test_any_text_gives_code_or_our_error(draws=3000):
    rng, words = random.Random(0), [*" ".join(SEEDS).split(), "NULL", "''", "1e999", "c ( )", "$"]
    translated = 0
    for _ in range(draws):
        text = rng.choice(SEEDS).split()
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 3)] = rng.choices(words, k=rng.randint(0, 1))
        try:
            compile(r.translate(" ".join(text), rng.choice([None, DATA])), "", "eval")
            translated += 1
        except mp.MultipanelError:
            pass
    assert translated > draws / 30
