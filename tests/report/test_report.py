import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import docx
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.cli import main
from multipanel.report.sentences import sentence
from multipanel.report.spec import read_spec

DATA = mp.datasets.simulate({"i": 6, "j": 5, "t": 4})
RING = pd.DataFrame({"from": range(6), "to": np.roll(range(6), 1)})
SPEC = 'title = "Année"\ndata = "panel.csv"\n[[model]]\nname = "A"\nformula = "y ~ x1"\n'


@pytest.fixture
def spec(tmp_path):
    DATA.to_csv(tmp_path / "panel.csv", index=False)

    def write(content=SPEC):
        file = tmp_path / "spec.toml"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return file

    return write


def run(file, name="out.md"):
    return main(["report", str(file), "-o", str(file.parent / name)])


def test_the_stored_spec_opens(tmp_path):
    (tmp_path / "data").mkdir()
    DATA.to_csv(tmp_path / "data/panel.csv", sep=";", decimal=",", index=False)
    RING.to_csv(tmp_path / "data/neighbours.csv", index=False)
    report = mp.Report.from_spec(shutil.copy(Path(__file__).parent / "specs/0.1.toml", tmp_path))
    assert not report.failures
    text, data = report.as_markdown(), DATA
    calls = dict(re.findall(r"^- (\w+): (mp\.fit.*)", text.replace("\\", ""), re.MULTILINE))
    assert list(calls) == list(report.results) == ["Fixed", "Quartiles", "Spatial"]
    options = {"cov_type": "newey_west", "cov_kwds": {"maxlags": 1}, "index": ["i", "j", "t"]}
    fixed = mp.fit("y ~ x1 + x2 + fe(i:j)", data[data.t > 0], **options)
    assert_allclose(report.results["Fixed"].bse, fixed.bse)
    assert_allclose(eval(calls["Fixed"].replace("&gt;", ">")).bse, fixed.bse)
    assert f"| Tariff | {fixed.params['x1']:.2f}\\*\\* |" in text
    for name in ("panel.csv", "neighbours.csv"):
        assert hashlib.sha256((tmp_path / "data" / name).read_bytes()).hexdigest() in text
    for part in ("# Trade &amp; tariffs", "Simulated data.", "by quantile", "120 combinations"):
        assert part in text
    assert f"multipanel {mp.__version__}" in text
    assert str(tmp_path) not in text


def test_a_failed_model_keeps_its_place_and_the_others(spec, capsys):
    file = spec(SPEC.replace("[[model]]", '[[model]]\nname = "B"\nformula = "y ~ x9"\n[[model]]'))
    assert run(file, "out.docx") == 1
    assert "the model B failed" in capsys.readouterr().err
    document = docx.Document(file.parent / "out.docx")
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[texts.index("B") + 1].startswith("This model failed. The data have no column 'x9'")
    assert texts.index("B") < texts.index("A")
    assert document.tables[1].cell(4, 1).text == f"{mp.fit('y ~ x1', DATA).params['x1']:.3f}***"
    assert len(document.inline_shapes) == 2


def test_the_same_bytes_in_another_process_and_style(spec):
    file, suffix = spec(), "html"
    with matplotlib.rc_context({"lines.markersize": 20, "font.size": 20}):
        assert run(file, f"one.{suffix}") == 0
    command = [
        sys.executable,
        "-m",
        "multipanel",
        "report",
        file,
        "-o",
        file.parent / f"2.{suffix}",
    ]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    text = (file.parent / f"one.{suffix}").read_bytes()
    assert text == (file.parent / f"2.{suffix}").read_bytes()
    assert not re.search(rb'(src|href)="(?!data:)', text)


def test_notes_and_a_lack_of_convergence_are_reported():
    data = DATA.assign(x1=DATA.x1.mask(DATA.index < 3))
    report = mp.Report("T", data).add("Logit", "I(y > 0) ~ x1", family="logit", maxiter=1)
    page = report.as_html()
    assert page.index("NOT CONVERGED") < page.index("<h2>Data")
    assert "<strong>Note.</strong> Dropped 3 of 120 rows" in page
    assert f"{data.x1.std():.3f}" in page


def test_holes_are_drawn_and_a_keep_that_finds_nothing_costs_no_table():
    report = mp.Report("T", DATA[7:], ["i", "j", "t"], table={"keep": "x9"})
    text = report.add("A", "y ~ x9").add("B", "y ~ x1").as_markdown()
    assert "missing cells: 113 of the 120" in text
    assert "All coefficients are shown" in text
    assert f"| x1 | {report.results['B'].params['x1']:.3f}" in text


def test_the_hash_of_a_frame_follows_its_values():
    def digest(data):
        report = mp.Report("T", data).add("A", "y ~ nothing")
        return re.search(r"\b[0-9a-f]{64}\b", report.as_markdown())[0]

    changed = DATA.assign(y=DATA.y.mask(DATA.index == 50, 0.0))
    assert digest(DATA) == digest(DATA.copy()) != digest(changed)


@pytest.mark.parametrize(
    "content",
    [
        SPEC.encode("utf-8-sig"),
        SPEC.replace("\n", "\r\n").encode("utf-16"),
        SPEC.encode("utf-16-be"),
        SPEC.replace("\n", "\r").encode("cp1252"),
        re.sub('"(.*)"', "\u201c\\1\u201d", SPEC),
        SPEC.replace(" = ", "\u00a0= "),
        SPEC.replace("[[model]]", "[model]"),
        f"```toml\n{SPEC}```",
    ],
)
def test_specs_as_people_save_them(spec, content):
    assert read_spec(spec(content)) == read_spec(spec())


@pytest.mark.parametrize("path", [r'"new\trade.csv"', r'"new\\trade.csv"', r"'.\new\trade.csv'"])
def test_windows_paths(spec, tmp_path, path):
    (tmp_path / "new").mkdir()
    DATA.to_csv(tmp_path / "new/trade.csv", index=False)
    assert mp.Report.from_spec(spec(SPEC.replace('"panel.csv"', path))).results["A"].nobs == 120


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SPEC.replace("title", "titel"), "Did you mean 'title'"),
        (SPEC + 'clustr = "i"', "Did you mean 'cluster'"),
        (SPEC + 'title = "B"', "top of the spec"),
        ('cluster = "i"\n' + SPEC, "below a line [[model]]"),
        (SPEC + "[read]\nsepp = ';'", "Did you mean 'sep'"),
        (SPEC + "[table]\ndigits = -1", "0 to 15"),
        (SPEC + '[[model]]\nname = "A"\nformula = "y ~ 1"', "Several models"),
        (SPEC + "cluster = i", "'cluster = i'"),
        (SPEC.replace("panel", "other"), "other.csv"),
        ('index = ["i", "tt"]\n' + SPEC, "no column 'tt'"),
        (SPEC.partition("[[")[0], "no model"),
        (b"PK\x03\x04\x14\x00\x00", "plain text"),
    ],
)
def test_a_mistake_gives_one_message_and_keeps_the_old_output(spec, capsys, content, message):
    file = spec(content)
    (file.parent / "out.md").write_text("old")
    assert run(file) == 2
    assert message in capsys.readouterr().err
    assert (file.parent / "out.md").read_text() == "old"


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.md").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(mp.DataError, match="No space left"):
        mp.Report("T", DATA).add("A", "y ~ nothing").save(tmp_path / "out.md")
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("out.md", "old")]


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "np.save('{}', x1)",
        "x1.tofile('{}')",
        "Q('open(\\'{}\\', \\'w\\')')",
        "C(i, open('{}', 'w'))",
        "(lambda: open('{}', 'w'))()",
    ],
)
def test_a_spec_cannot_run_code(spec, tmp_path, code):
    code = code.format((tmp_path / "ran.npy").as_posix())
    lines = [f"formula = '''y ~ {term} '''" for term in (code, f"I({code})", f"{{{code}}}")]
    for key in ("subset", "cluster", "weights", "family", "by"):
        lines.append(f"formula = 'y ~ x1'\n{key} = '''{code} '''")
    lines.append(f"formula = 'y ~ x1'\nselect = '''I(y > 0) ~ {code} '''")
    report = mp.Report.from_spec(spec("\n[[model]]\n".join(['data = "panel.csv"', *lines])))
    assert len(report.failures) == len(lines)
    assert not (tmp_path / "ran.npy").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_awkward_names_compile(tmp_path):
    names = {"x1": r"R&D_% \stop $", "x2": "σ² 贸易 #", "i": "a|b^{"}
    data = DATA.assign(i=DATA.i.map(r"\stop%{}".format)).rename(columns=names)
    formula = "y ~ `{x1}` + `{x2}` + fe(`{i}`:j)".format(**names)
    report = mp.Report("[1] & }", data).add("*\\", formula)
    report.save(tmp_path / "r.tex")
    assert (tmp_path / "r.tex").read_text("utf-8") == report.as_latex() + "\n"
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "r.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
    assert (tmp_path / "r.pdf").stat().st_size > 10_000


def test_a_long_table_is_cut_between_coefficients_and_loses_none():
    data = DATA.assign(g=np.arange(120) % 45)
    text = mp.Report("T", data).add("A", "y ~ C(g)").as_latex()
    assert "Regression results (continued)" in text
    assert "\\midrule\n & (" not in text
    assert all(text.count(f"C(g){{[}}T.{level}{{]}} &") == 2 for level in range(1, 45))


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (
            mp.TestResult("F test", "all slopes are zero", 3.2, 0.049, "F", (2, 90)),
            "reject the hypothesis that all slopes are zero (F(2, 90) = 3.20, p = 0.049).",
        ),
        (mp.TestResult("Hansen test", "it holds", 3.8, 0.051, "chi2", 1), "do not reject"),
        (mp.TestResult("First-stage F of x", "z is idle", 9.0, 1e-4, "F", (1, 90)), "weak instr"),
        (mp.TestResult("Hansen test", "it holds", reason="it is exact"), "not available: it is"),
    ],
)
def test_sentences(test, expected):
    assert expected in sentence(test)
