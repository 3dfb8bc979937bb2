"""A named method's reading of a formula, and a covariance that an estimator supplies."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from multipanel.data.panel import PanelIndex
from multipanel.estimators import registry
from multipanel.estimators.estimate import PaperCovariance
from multipanel.estimators.features import ANY_AVERAGES, Feature, features_of
from multipanel.estimators.linear.within import fit_within
from multipanel.estimators.slopes.varying import vary_by_unit
from multipanel.formula import parse_grouping
from tests.support import panel

PUBLISHED = np.array([[4.0, 1.0], [1.0, 9.0]])


@pytest.mark.parametrize(
    ("formula", "unit", "meaning"),
    [
        ("x + z + fe(j:i) + fe(t)", "i:j", "x + z + fe(1 + x + z | i:j) + fe(t)"),
        ("x + fe(t)", "i", "x + fe(t) + fe(1 + x | i)"),
        ("x", "i", "x + fe(1 + x | i)"),
        ("0 + x", "i", "0 + x + fe(0 + x | i)"),
        ("x + fe(j)", None, "x + fe(1 + x | j)"),
        ("x + z + fe(x | j)", "i", "x + z + fe(x | j)"),
    ],
)
def test_slopes_vary_by_the_unit(formula, unit, meaning):
    index = PanelIndex(unit and parse_grouping(unit), unit and "t")
    assert vary_by_unit(mp.parse(f"y ~ {formula}"), index) == mp.parse(f"y ~ {meaning}")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + fe(i) + fe(t)"])
def test_an_unclear_unit_is_an_error(formula):
    with pytest.raises(mp.OptionError, match="needs to know the unit"):
        vary_by_unit(mp.parse(formula), PanelIndex())


def test_only_averaged_slopes_count_as_several():
    assert features_of(mp.parse("y ~ x + fe(x | i) + fe(x | t)")) >= ANY_AVERAGES
    assert Feature.SEVERAL_AVERAGED not in features_of(mp.parse("y ~ x + fe(x | i) + fe(z | t)"))


def test_a_method_rewrites_the_formula_and_supplies_a_covariance(monkeypatch):
    def fit(sample, options):
        return replace(fit_within(sample, options), paper=PaperCovariance(PUBLISHED, "as printed"))

    needs = frozenset({Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.AVERAGED_SLOPES})
    entry = registry.Estimator("trial", "Trial", fit, needs, rewrite=vary_by_unit)
    monkeypatch.setattr(registry, "REGISTRY", [*registry.REGISTRY, entry])
    data = panel()
    model = mp.model("y ~ x + z + fe(i)", data)
    expected = mp.fit("y ~ x + z + fe(x + z | i)", data, "within")
    assert model.methods[-1] == "trial"
    assert "trial" not in mp.model("y ~ x + fe(i) + fe(t)", data).methods
    for result in (model.fit("trial"), mp.fit(model.spec, data, "trial")):
        assert result.model.spec == expected.model.spec
        assert_allclose(result.params, expected.params)
        assert_allclose(result.with_cov("paper").cov_params(), PUBLISHED)
    assert "as printed; normal" in str(model.fit("trial", cov_type="paper"))
    with pytest.raises(mp.UnsupportedError, match="within fit has none"):
        model.fit(cov_type="paper")
