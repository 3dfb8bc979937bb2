"""Mean-observation OLS against dense dummies, the paper's series, and exact identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import multipanel as mp
from tests.support import DESIGNS, DenseFit, codes, dummies, panel

SAMPLE = {"estimand": "sample"}
TWO_WAY = "y ~ x + fe(1 + x | i) + fe(1 + x | t)"


def table(units=14, periods=12, keep=1.0, seed=0):
    rng = np.random.default_rng(seed)
    i, t = np.indices((units, periods)).reshape(2, -1)
    slope = 1 + rng.normal(0, 0.4, units)[i] + rng.normal(0, 0.4, periods)[t]
    level = rng.normal(size=units)[i] + rng.normal(size=periods)[t]
    x = rng.normal(slope + level)
    data = pd.DataFrame({"i": i, "t": t, "x": x, "slope": slope, "level": level})
    data = data.assign(z=rng.normal(size=len(i)), y=rng.normal(level + slope * x))
    return data[rng.random(len(data)) < keep]


def with_slopes(groupings):
    return "y ~ x + z + " + " + ".join(f"fe(1 + x | {grouping})" for grouping in groupings)


class Twin:
    """x varies over the groupings and z is common. ``maps`` take y to the estimates."""

    def __init__(self, data, groupings, weights=None):
        levels = dummies(data, *groupings)
        effects = np.hstack([levels, levels * data[["x"]].to_numpy()])
        self.fit = fit = DenseFit(data.y, data[["z"]], effects, weights)
        self.shares = np.ones(len(data)) if weights is None else weights.to_numpy()
        self.shares = self.shares / self.shares.sum()
        self.slopes = levels @ fit.coefficients[-levels.shape[1] :]
        self.params = np.array([self.shares @ self.slopes, fit.params[0]])
        self.maps = np.array(
            [self.shares @ levels @ fit.inverse[-levels.shape[1] :], fit.inverse[0]]
        )

    def of_sample(self):
        moves = self.maps * self.fit.whitened
        return moves @ moves.T * len(self.slopes) / self.fit.df_resid

    def of_population(self, data, indices):
        through = self.maps @ self.maps[1] / (self.maps[1] @ self.maps[1])
        total = self.of_sample()[1, 1] * np.outer(through, through)
        for index in indices:
            sums = np.bincount(codes(data, index), self.shares * (self.slopes - self.params[0]))
            total[0, 0] += sums @ sums * len(sums) / (len(sums) - 1)
        return total


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("groupings", [("i", "t"), ("i", "j", "t"), ("i:j", "t"), ("i:t", "j:t")])
@pytest.mark.parametrize("weights", [None, "w"])
def test_against_dense_dummies(design, groupings, weights):
    data = panel(design, (8, 8, 7))
    result = mp.fit(with_slopes(groupings), data, weights=weights)
    assert result.method == "mean_observation"
    assert result.nobs + sum(result.dropped.values()) == len(data) < 1.5 * result.nobs
    data = data.loc[result.resid.index]
    twin = Twin(data, groupings, data.get(weights))
    indices = set(":".join(groupings).split(":"))
    assert result.df_resid == twin.fit.df_resid
    assert_allclose(result.params, twin.params, 1e-7)
    assert_allclose(result.details.row_params().x, twin.slopes, 1e-6, 1e-7)
    assert_allclose(result.cov_params(), twin.of_population(data, indices), 1e-6)
    assert_allclose(result.with_cov(cov_kwds=SAMPLE).cov_params(), twin.of_sample(), 1e-6)
    assert result.df_resid_inference == min(data[index].nunique() for index in indices) - 1


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(
    ("shape", "groupings"), [((7, 7, 7), ("i:j", "i:t", "j:t")), ((4, 4, 5, 4), ("i:j", "t:s"))]
)
def test_overlapping_and_four_dimensional(shape, groupings, is_compiled, request):
    data = panel("complete", shape)
    if is_compiled:
        request.getfixturevalue("compiled")
    result, twin = mp.fit(with_slopes(groupings), data), Twin(data, groupings)
    assert (result.nobs, result.df_resid) == (len(data), twin.fit.df_resid)
    assert_allclose(result.params, twin.params, 1e-7)
    assert_allclose(result.cov_params(), twin.of_population(data, "ijts"[: len(shape)]), 1e-6)


def own_fits(data, values, grouping):
    """By row, the least-squares intercept and slope of its level."""
    found = np.zeros((len(data), 2))
    for rows in data.groupby(grouping).indices.values() if grouping else [slice(None)]:
        found[rows] = np.polyfit(data.x.to_numpy()[rows], values[rows], 1)[::-1]
    return found


@pytest.mark.parametrize("keep", [1.0, 0.8])
def test_the_papers_series_and_its_first_term(keep):
    data = table(keep=keep)
    y, z = data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.x])
    by_unit, by_period = own_fits(data, y, "i"), own_fits(data, y, "t")
    total = by_unit + by_period - own_fits(data, y, None)
    first = mp.fit(TWO_WAY, data, preliminary=True)
    assert_allclose(first.details.row_params(), total, atol=1e-10)
    assert_allclose(first.params, total[:, 1].mean())
    assert_allclose(first.resid, y - (z * total).sum(axis=1), atol=1e-10)
    assert "for replication" in first.notes[-1]
    for step in range(1, 300):
        one, two = (z * by_unit).sum(axis=1), (z * by_period).sum(axis=1)
        by_unit, by_period = own_fits(data, two, "i"), own_fits(data, one, "t")
        total += (-1) ** step * (by_unit + by_period - own_fits(data, one + two, None))
    assert_allclose(mp.fit(TWO_WAY, data).details.row_params(), total, atol=1e-7)


def test_balanced_variances_are_those_of_the_levels_coefficients():
    data = table()
    result = mp.fit(TWO_WAY, data, index=["i", "t"])
    units, periods = result.effects("i").x, result.effects("t").x
    assert_allclose([units.mean(), periods.mean()], 0, atol=1e-12)
    assert_allclose(result.bse**2, units.var() / 14 + periods.var() / 12)
    slopes = result.details.row_params().x
    assert_allclose(slopes, result.params.x + units[data.i].to_numpy() + periods[data.t].to_numpy())
    printed = sum(((slopes - slopes.groupby(data[g]).transform("mean")) ** 2).sum() for g in "it")
    assert_allclose(result.with_cov("paper").bse ** 2, printed / 167 / 168)
    bartlett = np.maximum(0, 1 - abs(np.subtract.outer(range(12), range(12))) / 3)
    serial = units.var() / 14 + periods @ bartlett @ periods / 11 / 12
    assert_allclose(result.with_cov(cov_kwds={"maxlags": 2}).bse ** 2, serial)


def test_one_grouping_is_the_mean_group():
    data = panel("complete")
    slopes = own_fits(data, data.y.to_numpy(), ["i", "j"])[:, 1]
    slopes = pd.Series(slopes).groupby(codes(data, "i:j")).first()
    result = mp.fit("y ~ x + fe(i:j)", data, method="mean_observation")
    assert_allclose([result.params.x, result.bse.x], [slopes.mean(), slopes.sem()])
    with pytest.raises(mp.UnsupportedError, match="no default method"):
        mp.fit("y ~ x + fe(x | i:j)", data, weights="w")


def test_a_coarser_cluster_replaces_its_index():
    data = table(units=24).assign(x=lambda rows: rows.z, region=lambda rows: rows.i // 2)
    result = mp.fit(TWO_WAY, data, cluster="region")
    regions = result.effects("i").x.groupby(lambda i: i // 2).mean()
    assert_allclose(result.bse**2, regions.sem() ** 2 + result.effects("t").x.sem() ** 2)
    assert_allclose(result.with_cov(cluster="i").bse, mp.fit(TWO_WAY, data).bse)


def mostly_by_level(seed=0):
    """Little of x is left beside its parts by unit and by period, as with prices or incomes."""
    data, rng = table(16, 14, 0.9, seed), np.random.default_rng([seed, 1])
    x = rng.normal(rng.normal(size=16)[data.i] + rng.normal(size=14)[data.t], 0.1)
    return data.assign(x=x, y=rng.normal(data.slope * x), w=rng.uniform(1, 3, len(x)))


@pytest.mark.parametrize("cluster", [None, "i"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_noise_that_all_levels_share_is_added_to_their_spread(weights, cluster):
    data = mostly_by_level()
    result = mp.fit(with_slopes("it"), data, weights=weights, cluster=cluster, small_sample="none")
    twin = Twin(data, "it", data.get(weights))
    through = twin.maps[0] @ twin.maps[1] / (twin.maps[1] @ twin.maps[1])
    moves = (twin.maps[0] - through * twin.maps[1]) * twin.fit.whitened
    factor = len(data) / twin.fit.df_resid
    root = np.ones(len(data)) if weights is None else np.sqrt(data.w.to_numpy())
    total = np.square(np.bincount(data.i, moves)).sum() if cluster else factor * moves @ moves
    for grouping in "it":
        deviations = twin.shares * (twin.slopes - twin.params[0])
        total += np.square(np.bincount(data[grouping], deviations)).sum()
        for rows in data.groupby(grouping).indices.values() if grouping != cluster else ():
            own = np.linalg.pinv(np.vander(data.x.to_numpy()[rows], 2) * root[rows, None])[0]
            total -= factor * np.sum((twin.shares[rows].sum() * own * twin.fit.whitened[rows]) ** 2)
    assert_allclose(result.bse.x**2, total + (through * result.bse.z) ** 2, 1e-6)
    assert "all levels' slopes alike" in result.notes[-1]


@pytest.mark.parametrize("periods", ["fe(1 + x | t)", "fe(t)"])
def test_intervals_cover_where_the_regressor_goes_by_level(periods):
    formula = f"y ~ x + fe(1 + x | i) + {periods}"
    fits = [mp.fit(formula, mostly_by_level(s), method="mean_observation") for s in range(40)]
    assert sum(fit.t_test("x = 1").pvalue < 0.05 for fit in fits) <= 5


def test_refits_on_other_levels_are_no_errors_of_the_rows_at_hand():
    result = mp.fit(TWO_WAY, table(), cov_kwds=SAMPLE)
    for kind, keywords in (("bootstrap", {"reps": 10}), ("CR3", {"refit": True})):
        notes = result.with_cov(kind, cluster="i", cov_kwds=SAMPLE | keywords).notes
        assert "also count the spread" in notes[-1]
    assert not result.notes


def test_a_shift_of_the_slope_and_noise_free_data():
    data = table(keep=0.8)
    for keywords in (None, SAMPLE):
        one, two = (
            mp.fit(TWO_WAY, frame, cov_kwds=keywords)
            for frame in (data, data.eval("y = y + 3 * x"))
        )
        assert_allclose([two.params, two.bse], [one.params + 3, one.bse])
    exact = mp.fit(TWO_WAY, data.eval("y = level + slope * x")).details.row_params()
    assert_allclose(exact, data[["level", "slope"]], atol=1e-9)


def test_naming_the_method_lets_every_slope_vary():
    data = table()
    short = mp.fit("y ~ x + z + fe(i) + fe(t)", data, method="mean_observation")
    long = mp.fit("y ~ x + z + fe(1 + x + z | i) + fe(1 + x + z | t)", data)
    assert_allclose([short.params, short.bse], [long.params, long.bse])
    with pytest.raises(mp.MultipanelError, match="fe"):
        mp.fit("y ~ x", data, method="mean_observation")


def test_singular_levels_are_dropped_until_none_is_left():
    data = table()
    data.loc[data.i == 3, "x"] = 2.0
    # Period 0 has only the stayer and unit 5, whose other row then stands alone.
    data = data.query("(t > 0 or i in (3, 5)) and (i != 5 or t < 2)")
    result, expected = mp.fit(TWO_WAY, data), mp.fit(TWO_WAY, data.query("i not in (3, 5)"))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert result.dropped == {"singular level": 13, "singleton": 1}
    text = result.summary().as_text()
    assert "2 levels of i" in text and "3, 5" in text and "1 level of t" in text


def test_levels_that_only_together_are_singular():
    data = table().query("(t > 0 or i in (3, 5)) and (i != 5 or t < 2)")
    result, expected = mp.fit(TWO_WAY, data), mp.fit(TWO_WAY, data.query("i != 5 and t > 0"))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert sum(result.dropped.values()) == 3


def test_a_constant_nuisance_slope_costs_no_level():
    data = table().eval("g = i % 3")
    result = mp.fit("y ~ x + fe(1 + x + g | i) + fe(1 + x | t)", data)
    assert not result.dropped
    assert_allclose(result.params, mp.fit(TWO_WAY, data).params)


@pytest.mark.parametrize(
    "bad", ["sin(t)", "sin(i)", "sin(i) + cos(t)", "(2 + sin(i)) * (2 + cos(t))"]
)
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_mean_slope_that_is_not_identified_is_named(bad, scale):
    data = table(20, 20).eval(f"age = ({bad}) * {scale}")
    with pytest.raises(mp.IdentificationError, match="mean slope of age is not identified"):
        mp.fit("y ~ x + age + fe(i) + fe(t)", data, method="mean_observation")


def test_short_levels_and_few_periods_warn():
    notes = " ".join(mp.fit(TWO_WAY, table(periods=4)).notes)
    assert "14 levels of i had fewer than 5 rows" in notes and "t has only 4 levels" in notes


def test_serially_correlated_slopes_warn():
    data = table(periods=30)
    assert not mp.fit(TWO_WAY, data, index=["i", "t"]).notes
    result = mp.fit(TWO_WAY, data.eval("y = y + x * sin(t / 4)"), index=["i", "t"])
    assert "serially correlated over t" in result.notes[0]
    assert not result.with_cov(cov_kwds={"maxlags": 4}).notes


@pytest.mark.parametrize("periods", [17, 18])
def test_the_jackknife(periods):
    data, formula = table(periods=periods), "y ~ lag(y) + x + fe(i) + fe(t)"
    options = {"method": "mean_observation", "index": ["i", "t"]}
    plain = mp.fit(formula, data, **options)
    early, late = (mp.fit(formula, data, subset=rows, **options) for rows in ("t <= 8", "t > 8"))
    halves = (early.nobs * early.params + late.nobs * late.params) / plain.nobs
    result = mp.fit(formula, data, bias_correction="jackknife", **options)
    assert_allclose([result.params, result.bse], [2 * plain.params - halves, plain.bse])
    assert_allclose(result.details.uncorrected, plain.params)
    assert any("Nickell" in note for note in plain.notes)
    assert not any("Nickell" in note for note in result.notes)
    with pytest.raises(mp.IdentificationError, match="no estimate for late"):
        late = data.eval("late = z * (t > 10)")
        mp.fit(TWO_WAY + " + late", late, bias_correction="jackknife", **options)


def test_an_unseen_level_has_the_mean_coefficients():
    data = table(keep=0.8)
    result = pickle.loads(pickle.dumps(mp.fit(TWO_WAY, data)))
    means, period = result.details.row_params().mean(), result.effects("t").loc[4]
    new = pd.DataFrame({"i": [99, 99], "t": [4, 99], "x": 2.0})
    for copy in (result, result.without_data()):
        assert_allclose(copy.predict(data), result.fittedvalues)
        with pytest.warns(mp.MultipanelWarning, match="mean coefficients"):
            assert_allclose(copy.predict(new), [(means + period) @ [1, 2], means @ [1, 2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_kwds": {"estimand": "rows"}}, "estimand"),
        ({"cov_kwds": {"estimand": "sample", "maxlags": 2}}, "newey_west"),
        ({"cov_type": "driscoll_kraay"}, "does not cover the spread"),
        ({"bias_correction": "analytic"}, "jackknife"),
        ({"preliminary": True, "cov_kwds": SAMPLE}, "only the population"),
        ({"method": "within", "cov_kwds": SAMPLE}, "no keyword 'estimand'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mp.MultipanelError, match=message):
        mp.fit(TWO_WAY, table(), index=["i", "t"], **options)
