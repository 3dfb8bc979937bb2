"""Lagrange multiplier tests against n x n matrices."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import multipanel as mp
from multipanel.diagnostics import forms, lm
from multipanel.diagnostics.lm_tests import mixture_weights
from tests.diagnostics.dense import PAIRS, DenseNull, fitted
from tests.support import panel


def one_sided(scores, covariance):
    """Try every set of free variances, and keep the best whose estimates are all positive."""
    best = (0.0, 0)
    for count in range(1, len(scores) + 1):
        for free in map(list, combinations(range(len(scores)), count)):
            estimates = np.linalg.solve(covariance[np.ix_(free, free)], scores[free])
            if (estimates > 0).all():
                best = max(best, (estimates @ scores[free], count))
    return best


def dense_statistics(null, tested, standardized):
    scores, covariance = null.scores([null.shared(g) for g in tested], standardized)
    shares = covariance.diagonal() ** -0.5
    return {
        "honda": shares @ scores / np.sqrt(shares @ covariance @ shares),
        "king_wu": scores.sum() / np.sqrt(covariance.sum()),
        "breusch_pagan": scores @ np.linalg.solve(covariance, scores),
        "ghm": one_sided(scores, covariance)[0],
    }


@pytest.mark.parametrize("design", ["holed", "replicated", "disconnected"])
@pytest.mark.parametrize(
    ("fixed", "random", "tested", "weights"),
    [
        ([], [], PAIRS, None),
        ([], ["i", "i:j"], ["i", "i:j", "t", "f"], "w"),
        (["i:j"], [], ["i:t", "j:t", "t"], None),
        (["j:t"], ["i:t", "i:j"], ["i:j"], "w"),
        (["i:j", "i:t"], [], ["i:t", "f"], None),
    ],
)
def test_equals_the_dense_form(design, fixed, random, tested, weights):
    result, data = fitted(fixed, random, design, weights=weights)
    maintained = [g for g in fixed + random if g not in tested]
    null = DenseNull(data, maintained, weights)
    for standardized in {True, bool(maintained)}:
        for kind, expected in dense_statistics(null, tested, standardized).items():
            test = lm(result, " + ".join(tested), kind=kind, standardized=standardized)
            assert_allclose(test.statistic, expected, 1e-8, err_msg=kind)


def test_four_dimensions_on_every_path(path):
    result, data = fitted(["i:j:s", "t:s"], shape=(4, 4, 5, 3))
    expected = dense_statistics(DenseNull(data, ["i:j:s", "t:s"]), ["i:t:s", "j:t"], True)
    assert_allclose(lm(result, "i:t:s + j:t").statistic, expected["honda"], 1e-5)


def test_probes_come_close_and_say_so(monkeypatch):
    result, _ = fitted(["i:j"], shape=(12, 12, 8))
    exact = lm(result, "i:t + j:t + t", kind="breusch_pagan")
    monkeypatch.setattr(forms, "EXACT_CELLS", 0)
    probed = lm(result, "i:t + j:t + t", kind="breusch_pagan")
    assert probed.statistic != exact.statistic
    assert_allclose(probed.statistic, exact.statistic, 0.03)
    assert "probes" in repr(probed) and "probes" not in repr(exact)


def test_frequency_weights_repeat_rows():
    data = panel()
    for formula in ("y ~ x", "y ~ x + fe(j:t)"):
        weighted = mp.fit(formula, data, weights="f", weights_type="frequency")
        repeated = mp.fit(formula, data.loc[data.index.repeat(data.f)])
        assert_allclose(lm(weighted, "i:j + i").statistic, lm(repeated, "i:j + i").statistic, 1e-9)


def test_mixture_weights_are_the_shares_of_positive_estimates():
    rng = np.random.default_rng(0)
    information = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    draws = rng.multivariate_normal(np.zeros(4), information, 3000)
    counts = np.bincount([one_sided(draw, information)[1] for draw in draws])
    assert_allclose(mixture_weights(information), counts / 3000, atol=0.02)
    assert_allclose(mixture_weights(np.eye(5)), stats.binom.pmf(range(6), 5, 0.5))


def test_defaults():
    mixed, _ = fitted(["j:t"], ["i:j", "i:t"])
    assert lm(mixed).null == "no effects of i:j + i:t, given fe(j:t)"
    assert lm(mixed, "i:j", given="t").null == "no effects of i:j, given fe(t)"
    assert lm(fitted()[0]).null == "no effects of i:j"
    assert not lm(mp.fit("y ~ x", panel())).applies


def test_says_why_it_does_not_apply():
    data = panel().assign(k=lambda d: -d.i, one=1)
    for formula, terms, reason in [
        ("y ~ x + fe(i:j)", "i", r"fe(i:j) absorbs"),
        ("y ~ x + C(i)", "i", "absorb"),
        ("y ~ x + C(i) + fe(t)", "i", "absorb"),
        ("y ~ x", "i:j:t", "one row per level"),
        ("y ~ x", "one", "single level"),
        ("y ~ x", "i + k", "same way"),
        ("I(2 * x) ~ x", "i", "fits exactly"),
    ]:
        test = lm(mp.fit(formula, data), terms)
        assert reason in test.reason and np.isnan(test.pvalue)


def test_warnings_and_refusals():
    data = panel()
    with pytest.warns(mp.MultipanelWarning, match="standardized=True"):
        lm(mp.fit("y ~ x + C(i)", data), "i:j")
    with pytest.warns(mp.MultipanelWarning, match="equal variance"):
        lm(mp.fit("y ~ x", data, cluster="i:j"), "i:j")
    result = mp.fit("y ~ x", data)
    for options in [{"kind": "bp"}, {"given": "i"}, {"given": ["j"]}, {"standardized": "yes"}]:
        with pytest.raises(mp.OptionError):
            lm(result, "i", **options)
    with pytest.raises(mp.OptionError, match="result of mp"):
        lm(data, "i")
