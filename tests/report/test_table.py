import csv
import io
import re
from html.parser import HTMLParser

import docx
import maketables
import numpy as np
import openpyxl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import multipanel as mp

DATA = mp.datasets.simulate({"i": 12, "j": 11, "t": 4}, slopes=[1.0, -0.5, 0.0])
FIXED = mp.fit("y ~ x1 + x2 + t + fe(i:j) + fe(t)", DATA, cluster="i:j")
MIXED = mp.fit("y ~ x1 + x3 + fe(t) + re(j:i)", DATA)
NAMES = ["<script>", "R&D_%", "a|b", "=1+1", '@x;=2 "q" \\ $m$ *b* #', "-y"]


def rows(table):
    """The Markdown table's cells, without their escapes."""
    lines = [line for line in table.as_markdown().splitlines() if line.startswith("| ")]
    cells = [re.split(r"(?<!\\)\|", line)[1:-1] for line in lines]
    plain = re.compile(r"\\(.)|&emsp;")
    return [[plain.sub(r"\1", cell.strip()) for cell in row] for row in cells]


def row(table, name, below=0):
    found = rows(table)
    return found[[own[0] for own in found].index(name) + below][1:]


def names_in(table):
    return [own[0] for own in rows(table)[2::2]]


def test_every_kind_of_row():
    table, hausman = mp.table([FIXED, MIXED]), MIXED.hausman()
    assert row(table, "x1") == [f"{r.params['x1']:.3f}***" for r in (FIXED, MIXED)]
    assert row(table, "x2", below=1) == [f"({FIXED.bse['x2']:.3f})", ""]
    assert row(table, "t") == ["dropped", ""]
    assert row(table, "*Fixed effects*", 1) == ["Yes", "No"]
    assert row(table, "*Random effects*", 1) == ["No", "Yes"]
    assert row(table, "*Variance components*", 1) == ["", f"{MIXED.variance_components['j:i']:.3f}"]
    assert row(table, "Covariance") == ["Clustered", "Classical"]
    assert row(table, "Clusters") == ["i:j", ""]
    assert row(table, "Observations") == ["528", "528"]
    assert row(table, hausman.name) == ["", f"{hausman.statistic:.3f}"]
    assert row(table, hausman.name, 1) == ["", f"[{hausman.pvalue:.3f}]"]
    assert f"For (1): {FIXED.notes[0]}" in " ".join(table.as_text().split())


def test_one_effect_in_two_spellings_is_one_row():
    table = mp.table([FIXED, mp.fit("y ~ x1 + fe(j:i) + fe(0 + x2 | t)", DATA)])
    assert row(table, "i:j") == ["Yes", "Yes"]
    assert row(table, "Slope of x2 by t") == ["No", "Yes"]


def test_keep_drop_order_and_labels():
    result = mp.fit("y ~ x1 * x2 + x10 + C(t)", DATA.assign(x10=DATA.x3))

    def shown(**options):
        return names_in(mp.table(result, stats=[], **options))

    assert shown(keep="x1") == ["x1"]
    assert shown(keep=["x2", "C(t)"], drop="C(t)[T.2]") == ["x2", "C(t)[T.1]", "C(t)[T.3]"]
    assert shown(keep="^x", order="x10") == ["x10", "x1", "x2", "x1:x2"]
    assert shown(keep="x1:x2", labels={"x1": "A"}) == ["A \N{MULTIPLICATION SIGN} x2"]
    with pytest.warns(mp.MultipanelWarning, match="Did you mean 'Intercept'"):
        shown(drop="intercep")


def test_stars_digits_and_small_numbers():
    p, b = MIXED.pvalues["x3"], MIXED.params["x3"]
    assert row(mp.table(MIXED, stars=[p * 0.999, p * 1.001], digits=5), "x3") == [f"{b:.5f}*"]
    assert row(mp.table(MIXED, statistic="p", stars=False), "x3", 1) == [f"({p:.3f})"]
    tiny = mp.fit("y ~ x1", DATA.assign(x1=DATA.x1 * 1e7))
    assert row(mp.table(tiny, stars=False), "x1") == [f"{tiny.params['x1']:.1e}"]


def test_heads_and_a_fit_that_did_not_converge():
    stopped = mp.fit("I(y > 0) ~ x1", DATA, family="logit", maxiter=1)
    parts = mp.fit(["y ~ x1"], DATA, quantile=[0.25, 0.5])
    table = mp.table([stopped, parts], model_notes=False)
    assert rows(table)[0][1:] == ["(1) NOT CONVERGED", "(2) q = 0.25", "(3) q = 0.5"]
    assert rows(mp.table({"A": FIXED}))[0] == ["", "A"]
    assert "NOT CONVERGED" in summary_col([FIXED, stopped]).as_text()
    assert "NOT CONVERGED" in maketables.ETable(mp.for_maketables(stopped)).make("tex")


def test_loaded_results_give_the_same_table(tmp_path):
    for at, result in enumerate((FIXED, MIXED)):
        result.save(tmp_path / f"{at}.mpr")
        assert mp.table(mp.load(tmp_path / f"{at}.mpr")).as_latex() == mp.table(result).as_latex()


@pytest.mark.parametrize(
    ("formula", "options", "word", "clusters"),
    [
        ("y ~ x1", {"cluster": "i + j:t"}, "Clustered", "i, j:t"),
        ("y ~ x1", {"cluster": "i", "cov_type": "CR3"}, "CR3", "i"),
        ("y ~ lag(y) + gmm(y, 2:) + fe(i:j)", {}, "Clustered", "i:j"),
        (
            "I(y > 0) ~ x1 + fe(t:i)",
            {"family": "logit", "method": "conditional", "cov_type": "HC1"},
            "Clustered",
            "t:i",
        ),
        ("y ~ x1 + fe(1 + x1 | i)", {}, "Spread of slopes", ""),
        ("y ~ x1", {"cov_type": "newey_west"}, "Newey-West", ""),
    ],
)
def test_the_covariance_that_was_used(formula, options, word, clusters):
    table = mp.table([mp.fit(formula, DATA, index=["i", "j", "t"], **options), FIXED])
    assert (row(table, "Covariance")[0], row(table, "Clusters")[0]) == (word, clusters)


@pytest.mark.parametrize(
    ("formula", "options", "shown"),
    [
        (
            "y ~ x1",
            {"cluster": "i", "cov_type": "bootstrap", "cov_kwds": {"method": "wild", "reps": 99}},
            "p-values and intervals from 99",
        ),
        ("y ~ x1", {"cluster": "i", "cov_type": "CR2"}, "Satterthwaite"),
        ("y ~ lag(y) + gmm(y, 2:) + fe(i:j)", {}, "Instruments 3 "),
        ("y ~ x1", {"select": "I(x2 + x3 * y > 0) ~ x1 + x2"}, "~ x1 + x2 (probit)"),
        ("I(t**3) ~ x1", {"family": "negbin"}, "Overdispersion alpha ="),
        ("y ~ x1 + re(i)", {"method": "bayes", "draws": 50, "burn_in": 10}, "posterior means"),
    ],
)
def test_what_a_reader_needs_to_judge_the_figures(formula, options, shown):
    table = mp.table(mp.fit(formula, DATA, index=["i", "j", "t"], **options))
    assert shown in " ".join(table.as_text().split())


def test_random_slopes_have_no_within_share():
    table = mp.table([mp.fit("y ~ x1 + re(1 + x1 | i)", DATA), FIXED])
    assert row(table, "Within R-squared") == ["", f"{FIXED.rsquared_within:.3f}"]


def test_statsmodels_results():
    ours = mp.fit("y ~ x1", DATA, cov_type="HC1")
    theirs = sm.OLS(DATA.y.to_numpy(), sm.add_constant(DATA.x1.to_numpy())).fit(cov_type="HC1")
    table = mp.table([ours, theirs], stats=["covariance", "nobs", "rsquared", "llf", "bic"])
    assert len(rows(table)) == 11
    assert all(one == other for _, one, other in rows(table)[1:])


def test_a_mixed_model_of_statsmodels_shows_its_true_variances():
    theirs = smf.mixedlm("y ~ x1", DATA, groups="i").fit()
    table = mp.table([mp.fit("y ~ x1 + re(i)", DATA, "reml"), theirs], digits=2)
    found = rows(table)
    start = found.index(["*Variance components*", "", ""])
    variances = [cell for own in found[start + 1 : start + 4] for cell in own[1:] if cell]
    assert sorted(variances) == sorted(
        [f"{theirs.cov_re.iloc[0, 0]:.2f}", f"{theirs.scale:.2f}"] * 2
    )
    assert found[6][0] == "*Random effects*"


def test_a_multinomial_model_of_statsmodels():
    theirs = smf.mnlogit("t ~ x1", DATA).fit(disp=0)
    assert row(mp.table(theirs, stars=False), "2: x1") == [f"{theirs.params.loc['x1', 1]:.3f}"]


@pytest.fixture(scope="module")
def awkward():
    noise = np.random.default_rng(0).normal(size=(len(NAMES), len(DATA)))
    data = DATA.assign(**dict(zip(NAMES, noise, strict=True)))
    result = mp.fit("y ~ x2 + " + " + ".join(f"`{name}`" for name in NAMES), data)
    return result, mp.table({"=A1": result}, title="+T\x07", notes=NAMES, drop="Intercept")


def test_text_stays_text_in_markup(awkward):
    class Page(HTMLParser):
        def handle_starttag(self, tag, _):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags, texts, (_, table) = set(), [], awkward
    Page().feed(table.as_html())
    assert "script" not in tags
    assert all(name in "".join(texts) for name in NAMES)
    assert {len(own) for own in rows(table)} == {2}
    assert "<script>" not in table.as_markdown()
    assert r"R\&D\_\% &" in table.as_latex()
    assert r'"@x;=2 \"q\" \\ $m$ *b* #",' in table.as_typst()


def test_text_stays_text_in_word_and_excel(awkward, tmp_path):
    result, table = awkward
    table.save(tmp_path / "t.docx")
    cells = docx.Document(tmp_path / "t.docx").tables[0].columns[0].cells
    assert [cell.text for cell in cells[4:16:2]] == NAMES
    table.save(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert not [cell for line in sheet.iter_rows() for cell in line if cell.data_type == "f"]
    assert [sheet.cell(at, 1).value for at in range(6, 18, 2)] == NAMES
    expected = pytest.approx([result.params["x2"], result.bse["x2"]], rel=1e-14)
    assert [sheet["B4"].value, sheet["B5"].value] == expected


@pytest.mark.parametrize("separator", ",;")
def test_csv_holds_no_formula_and_no_bracketed_number(awkward, separator):
    result, table = awkward
    lines = list(csv.reader(io.StringIO(table.as_csv()), delimiter=separator))
    active = [cell for line in lines for cell in line if cell.startswith(tuple("=+-@("))]
    assert all(float(cell) < 0 for cell in active)
    assert (
        f"x2,{result.params['x2']:.3f},***\nStandard error,{result.bse['x2']:.3f},"
        in table.as_csv()
    )


def test_summary_col_labels_coefficients_that_are_no_regressors():
    result = mp.fit("y ~ x1 + re(i)", DATA, mundlak=True)
    column = summary_col([result, smf.ols("y ~ x1", DATA).fit()]).tables[0].iloc[:, 0]
    assert len(result.params) == 3
    assert all(column[name] == f"{value:.4f}" for name, value in result.params.items())


def test_maketables_keeps_the_effects():
    models = mp.for_maketables([FIXED, MIXED, smf.ols("y ~ x1", DATA).fit()])
    frame = maketables.ETable(models).df.droplevel(0)
    assert list(frame.loc["i:j"]) == ["x", "-", "-"]
    assert list(frame.loc["j:i (random)"]) == ["-", "x", "-"]
    assert frame.loc["Variance: j:i"].iloc[1] == f"{MIXED.variance_components['j:i']:.3f}"
    assert f"({FIXED.bse['x1']:.3f})" in frame.loc["x1"].iloc[0]


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ([], {}, "no result"),
        ([mp.model("y ~ x1", DATA)], {}, r"Call \.fit\(\)"),
        (FIXED, {"stats": ["nob"]}, "Did you mean 'nobs'"),
        (FIXED, {"stars": [5]}, "p-values"),
        (FIXED, {"digits": 2.5}, "decimals"),
        (FIXED, {"labels": ["A"]}, "dict"),
        (FIXED, {"keep": "z"}, "leaves no coefficient"),
    ],
)
def test_refusals(results, options, message):
    with pytest.raises(mp.OptionError, match=message):
        mp.table(results, **options)


def test_save_checks_the_path(tmp_path):
    with pytest.raises(mp.OptionError, match=r"\.xlsx"):
        mp.table(FIXED).save(tmp_path / "t.pdf")
    with pytest.raises(mp.DataError, match="no folder"):
        mp.table(FIXED).save(tmp_path / "absent" / "t.tex")
