"""The saved format. The conformance suite saves and loads a result of every method."""

import dataclasses
import datetime
import decimal
import io
import json
import subprocess
import sys
import typing
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from statsmodels.genmod import families

import multipanel as mp
from multipanel.api.saving import archive, kinds
from multipanel.estimators.registry import REGISTRY
from tests.saving.samples import FURTHER, answers, read_sample
from tests.support import panel

FORMULA = "y ~ x + fe(i:j) + re(t)"


@pytest.fixture
def file(tmp_path):
    mp.fit(FORMULA, panel()).save(tmp_path / "fit.mpr")
    return tmp_path / "fit.mpr"


def again(result, tmp_path):
    result.save(tmp_path / "again.mpr")
    return mp.load(tmp_path / "again.mpr")


def rewrite(file, edit=lambda document: None, **members):
    with zipfile.ZipFile(file) as old:
        content = {name: old.read(name) for name in old.namelist()}
    document = json.loads(content[archive.DOCUMENT])
    edit(document)
    with zipfile.ZipFile(file, "w") as new:
        for name, own in (content | members | {archive.DOCUMENT: json.dumps(document)}).items():
            new.writestr(name, own)


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_the_sample_of_each_version_opens_whole(version):
    file, data, _, expected = read_sample(version)
    for result, own in zip(mp.load(file), expected, strict=True):
        assert result.method in str(result.summary())
        found = answers(result, data)
        for name in (name for name in own if own[name] is not None):
            assert_allclose(found[name], own[name], 1e-8, 1e-12, err_msg=f"{result.method} {name}")


def test_no_record_has_changed_without_a_new_version():
    for name, stored in read_sample(archive.VERSION)[2].items():
        fields = kinds.fields_of(kinds.classes()[name])
        assert set(stored) <= set(fields), name
        assert all(fields[new]() is not dataclasses.MISSING for new in fields.keys() - stored), name


def test_every_record_has_a_name_of_its_own_and_every_method_its_options():
    assert len(kinds.classes()) == sum(len(names.split()) for names in kinds.RECORDS.values())
    assert {estimator.options for estimator in REGISTRY} <= kinds.names().keys()


def test_whatever_a_record_can_hold_is_listed_too():
    def classes(hint):
        inner = [own for own in typing.get_args(hint) if not isinstance(own, list)]
        return {hint}.union(*map(classes, inner))

    rows = {"Sample", "RowData", "ObservationRows"}  # without_data() removes them
    for kind in filter(dataclasses.is_dataclass, kinds.names()):
        hints = typing.get_type_hints(kind, localns={"Weights": mp.Weights})
        held = set().union(*(classes(hints[field.name]) for field in dataclasses.fields(kind)))
        unlisted = {
            own.__name__ for own in held - set(kinds.names()) if dataclasses.is_dataclass(own)
        }
        assert unlisted <= rows, kind


@pytest.mark.parametrize(("formula", "options"), FURTHER)
def test_further_kinds_of_fit(tmp_path, formula, options):
    result = mp.fit(formula, panel(), index=["i", "j", "t"], **options)
    loaded = again(result, tmp_path)
    assert loaded.summary() == result.summary()
    assert answers(loaded, panel()) == answers(result, panel())


def test_another_process_prints_tests_and_predicts(file):
    script = (
        f"import multipanel as mp; r = mp.load({str(file)!r}); new = dict(x=1, i=0, j=1, t=0)\n"
        "print(r.summary(), r.f_test('x = 1'), r.predict(new).item())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    result = mp.fit(FORMULA, panel())
    new = result.predict({"x": 1, "i": 0, "j": 1, "t": 0}).item()
    assert np.isfinite(new)
    assert printed.decode().strip() == f"{result.summary()} {result.f_test('x = 1')} {new}"


def test_saving_what_was_loaded_gives_the_same_bytes(file, tmp_path):
    again(mp.load(file), tmp_path)
    assert (tmp_path / "again.mpr").read_bytes() == file.read_bytes()


def test_a_set_and_what_needs_the_rows(tmp_path):
    results = mp.fit(FORMULA, panel().assign(half=lambda d: d.z > 0), by="half")
    loaded = again(results, tmp_path)
    assert loaded.summary() == results.summary()
    with pytest.raises(mp.UnsupportedError, match=r"save\(\)"):
        loaded[0].with_cov("HC1")


LABELS = {
    "text": lambda t: t.map("é{}".format),
    "mixed": lambda t: t.map(lambda k: k if k % 2 else f"a{k}"),
    "bool": lambda t: t > 1,
    "long ids": lambda t: t.map(lambda k: 2**70 + k),
    "categories": lambda t: pd.Categorical(t.map(str), ordered=True),
    "dates": lambda t: t.map(lambda k: datetime.date(2020, 1, 1 + k)),
    "zoned": lambda t: pd.to_datetime(t, unit="D", utc=True).dt.tz_convert("Europe/Paris"),
    "offset": lambda t: pd.to_datetime(t.map("2020-01-1{}T00:00+05:30".format)),
    "periods": lambda t: pd.to_datetime(t * 100, unit="D").dt.to_period("Q"),
    "durations": lambda t: pd.to_timedelta(t, unit="h"),
    "times": lambda t: t.map(datetime.time),
    "intervals": lambda t: pd.cut(t, 3),
    "tuples": lambda t: t.map(lambda k: (k, "a")),
    "bytes": lambda t: t.map(lambda k: bytes([k])),
    "decimals": lambda t: pd.Categorical(t.map(lambda k: decimal.Decimal(k) / 10)),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_every_type(tmp_path, kind):
    data = panel().assign(g=lambda d: LABELS[kind](d.t))
    result = mp.fit("y ~ x:C(g) + fe(i:g)", data)
    loaded = again(result, tmp_path)
    assert_series_equal(loaded.effects(), result.effects())
    assert_series_equal(loaded.predict(data), result.predict(data), check_exact=True)


@pytest.mark.parametrize(
    "family",
    [families.Tweedie(var_power=1.5), families.Poisson(families.links.Power(0.5), False)],
)
def test_a_statsmodels_family(tmp_path, family):
    result = mp.fit("f ~ x + fe(t)", panel(), family=family, rng=np.random.default_rng(1))
    assert answers(again(result, tmp_path), panel()) == answers(result, panel())


def test_constants_of_the_context_are_kept_and_functions_are_not(tmp_path):
    context = {"knots": np.array([-0.5, 0.5]), "log": np.cbrt}
    result = mp.fit("y ~ bs(x, knots=knots)", panel(), context=context)
    assert again(result, tmp_path).predict(panel()).equals(result.predict(panel()))
    with pytest.warns(mp.MultipanelWarning, match="log of context= is code"):
        loaded = again(mp.fit("y ~ log(x)", panel(), context=context), tmp_path)
    with pytest.raises(mp.DataError, match="was not stored"):
        loaded.predict(panel())


def test_a_failed_save_leaves_the_earlier_file(file):
    class Own(families.Poisson):
        pass

    before, result = file.read_bytes(), mp.fit("f ~ x", panel(), family=Own())
    with pytest.raises(mp.UnsupportedError, match="holds a Own"):
        result.save(file)
    assert file.read_bytes() == before
    with pytest.raises(mp.DataError, match=r"mp\.table"):
        result.save(file.with_suffix(".tex"))


def test_a_file_that_was_cut_or_changed_is_refused(file):
    content, expected = file.read_bytes(), mp.load(file).summary()
    for length in (0, 3, len(content) // 2, len(content) - 1):
        file.write_bytes(content[:length])
        with pytest.raises(mp.DataError, match="cut short"):
            mp.load(file)
    for at in range(0, len(content), 211):
        file.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        try:
            found = mp.load(file)
        except mp.DataError:
            continue
        assert found.summary() == expected  # the bit was in an unused part of the container


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=archive.VERSION + 1), "newer multipanel"),
        (lambda d: d["records"][0].update(kind="subprocess.Popen"), "does not know"),
        (lambda d: d["records"][0]["fields"].update(__class__=1), "does not know"),
        (lambda d: d["records"][0]["fields"].clear(), "damaged"),
        (lambda d: d.update(root={"statsmodels": [False, "np", {"dict": []}]}), "damaged"),
        (lambda d: d.update(root={"record": 0}), "damaged"),
    ],
)
def test_an_edited_document_is_refused(file, edit, message):
    rewrite(file, edit)
    with pytest.raises(mp.DataError, match=message):
        mp.load(file)


def test_a_pickled_array_is_not_opened(file):
    content = io.BytesIO()
    np.save(content, np.array([print], object))
    rewrite(file, **{"arrays/0.npy": content.getvalue()})
    with pytest.raises(mp.DataError, match="allow_pickle"):
        mp.load(file)


def test_a_stored_expression_cannot_call_what_a_formula_cannot(tmp_path):
    def swap(document):
        for record in document["records"]:
            if record["kind"] == "Call":
                record["fields"]["function"] = "np.load"

    mp.fit("y ~ exp(x)", panel()).save(file := tmp_path / "fit.mpr")
    rewrite(file, swap)
    with pytest.raises(mp.FormulaError, match="cannot be evaluated"):
        mp.load(file).predict(panel())
