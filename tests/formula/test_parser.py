import dataclasses
import pickle
import random

import pytest

import multipanel as mp


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        ("y~x+fe( i : j )+re(t)", "y ~ x + fe(i:j) + re(t)"),
        ("y ~ fe(i) + a*b", "y ~ a + b + a:b + fe(i)"),
        ("y ~ (a + b + c)**2 - a:c", "y ~ a + b + c + a:b + b:c"),
        ("y ~ (a + b)^2", "y ~ a + b + a:b"),
        ("y ~ a/b + c %in% a", "y ~ a + a:b + a:c"),
        ("y ~ x - 1", "y ~ 0 + x"),
        ("y ~ -1 + x + x", "y ~ 0 + x"),
        ("y ~ 1", "y ~ 1"),
        ("y ~ re(a/b/c)", "y ~ re(a) + re(a:b) + re(a:b:c)"),
        ("y ~ fe(x | i) + fe(0 + t | j)", "y ~ fe(1 + x | i) + fe(0 + t | j)"),
        (
            "y ~ re(1 | i) + re(x || j) + re(x - 1 | a/b)",
            "y ~ re(i) + re(1 + x || j) + re(0 + x | a) + re(0 + x | a:b)",
        ),
        ("y ~ re(i:j, correlated=x1+z1)", "y ~ re(i:j, correlated = x1 + z1)"),
        ("y ~ [x1+x2~z1+z2] + w", "y ~ w + [x1 + x2 ~ z1 + z2]"),
        (
            "y ~ lag(x) + lead(x,1) + diff(x) + lag(x, 1:2)",
            "y ~ lag(x, 1) + lead(x, 1) + diff(x) + lag(x, 2)",
        ),
        (
            "y ~ lag(diff(log(x)), -1:1)",
            "y ~ lag(diff(log(x)), -1) + lag(diff(log(x)), 0) + lag(diff(log(x)), 1)",
        ),
        ("y ~ log(lag(x, 1:2)):z", "y ~ log(lag(x, 1)):z + log(lag(x, 2)):z"),
        ("y ~ gmm(y,2:4) + gmm(x,1:) + rev(y)", "y ~ rev(y) + gmm(y, 2:4) + gmm(x, 1:)"),
        ("log(p) ~ slag(log(p)) + slag(slag(x), Wo) + serr()", None),
        ("y ~ serr(M, kind='ma')", 'y ~ serr(M, kind="ma")'),
        ('y ~ cce(i:j, t) + ife(i:j, t, rank=2) + ife(i, t, rank="auto")', None),
        ("y ~ s(x1, log(x2)) + offset(log(e)) + fe(pair(i, j):t)", None),
        ("s ~ fe + pair + C + lag + fe(s:pair:re)", None),
        ("`gdp pc` ~ log(log.dist) + class + année + fe(`a b`:c.d)", None),
        ('y ~ np.log(x) + Q("a b") + C(g, Treatment("b")) + I(x**2) + bs(x, 4) + {x + 1}', None),
        ("y ~ x + fe(i:j) + fe(j:i)", "y ~ x + fe(i:j)"),
    ],
)
def test_canonical_formula_parses_back(typed, canonical):
    spec = mp.parse(typed)
    assert str(spec) == (canonical or typed)
    assert mp.parse(str(spec)) == spec == pickle.loads(pickle.dumps(spec))
    assert hash(mp.parse(str(spec))) == hash(spec)


def test_spec_is_frozen_and_tells_models_apart():
    with pytest.raises(dataclasses.FrozenInstanceError):
        mp.parse("y ~ x").intercept = False
    texts = [
        "y ~ x",
        "y ~ 0 + x",
        "y ~ x + fe(i)",
        "y ~ x + re(i)",
        "y ~ re(x | i)",
        "y ~ re(x || i)",
    ]
    assert len(set(map(mp.parse, texts))) == len(texts)


@pytest.mark.parametrize(
    ("text", "advice", "marked"),
    [
        ("y ~ x + fe(i + j)", "fe(i) + fe(j)", "+"),
        ("y ~ x + fe(i*j)", "fe(i:j)", "*"),
        ("y ~ x + re(i, j)", "re(i) + re(j)", ","),
        ("y ~ x + fe(i^t)", "Write i:t", "^"),
        ("y ~ x^2", "I(x**2)", "x^2"),
        ("y ~ log(x)**2", "I(log(x)**2)", "log(x)**2"),
        ("y ~ x + fe(i", "never closed", "("),
        ("y ~ x + fe(i))", "closes nothing", ")"),
        ("y ~ x +", "Expected a term", ""),
        ("y x", "starts with the outcome", "y"),
        ("y ~ x z", "Expected '+'", "z"),
        ("y ~ x | i + j^t", "fe(i) + fe(j:t)", "|"),
        ("y ~ x + (1 | i:j)", "re(i:j)", "(1 | i:j)"),
        ("y ~ x + (x || g)", "re(x || g)", "(x || g)"),
        ("y ~ x:fe(i)", "fe(0 + x | g)", "fe"),
        ("y ~ x - fe(i)", "term of its own", "fe"),
        ("y ~ fe()", "needs a grouping", "fe()"),
        ("y ~ fe(x || i)", "Write '|'", "||"),
        ("y ~ fe(C(i))", "leave out C()", "C"),
        ("y ~ lgo(x)", "'log'", "lgo"),
        ("y ~ lag(x, 3:1)", "Write 1:3", "3:1"),
        ("y ~ lag(x, 1.5)", "whole number", "1.5"),
        ("lag(y, 1:2) ~ x", "single lag", "lag(y, 1:2)"),
        ("y ~ 2*x", "I(2 * x)", "2"),
        ("y ~ `a b", "never closed", "`"),
        ("y ~ gmm(y)", "gmm(y, 2:4)", ")"),
        ("y ~ x + y", "also a regressor", "x + y"),
        ("y ~ x + [x ~ z]", "both exogenous and endogenous", "x + [x ~ z]"),
    ],
)
def test_error_points_at_the_place_and_suggests_the_fix(text, advice, marked):
    with pytest.raises(mp.FormulaError) as caught:
        mp.parse(text)
    message, _, line, marks = str(caught.value).split("\n")
    assert advice in message
    assert line[marks.index("^") : len(marks)] == marked


@pytest.mark.parametrize(
    "term",
    [
        "eval('1')",
        "I(__import__('os'))",
        "np.load('file')",
        "np.ctypeslib.load_library('a', 'b')",
        "I(x.__class__())",
        "I((x).real)",
        "I(log(x).tofile('file'))",
        "I(x[0])",
        "I([v for v in x])",
        "I(lambda: 1)",
    ],
)
def test_only_listed_syntax_and_functions_pass(term):
    with pytest.raises(mp.FormulaError):
        mp.parse(f"y ~ {term}")


@pytest.mark.parametrize(
    "right",
    [
        "x + " * 5001 + "x",
        "(" * 51 + "x" + ")" * 51,
        "I(" + "-" * 5000 + "x)",
        "log(" * 60 + "x" + ")" * 60,
        "lag(x, 0:1000)",
        "lag(lag(x, 1:100), 1:100)",
        "*".join(f"x{k}" for k in range(40)),
        f"({' + '.join(f'x{k}' for k in range(200))})**9",
    ],
    ids=lambda text: text[:12],
)
def test_limits(right):
    with pytest.raises(mp.LimitError):
        mp.parse(f"y ~ {right}")


def test_long_and_deep_formulas_within_the_limits():
    assert (
        len(mp.parse("y ~ I(" + "+".join(["x"] * 5000) + ") + lag(x, 1:1000)").regressors) == 1001
    )
    assert mp.parse("y ~ " + "log(" * 50 + "x" + ")" * 50).regressors


def test_any_text_gives_a_spec_that_round_trips_or_our_error():
    words = (
        "x z 1 0 2 + + + - * : / ** ( ( ) ) [ ] ~ | , = fe( re( lag( log( I( s( gmm( pair( serr( "
        "`a+` 'a' not in"
    )
    rng, parsed = random.Random(0), 0
    for _ in range(30_000):
        try:
            spec = mp.parse("y ~ " + " ".join(rng.choices(words.split(), k=rng.randint(1, 8))))
        except mp.MultipanelError:
            continue
        parsed += 1
        assert mp.parse(str(spec)) == spec
    assert parsed > 500
