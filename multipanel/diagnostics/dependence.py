"""Tests of cross-sectional dependence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.diagnostics import calibration
from multipanel.diagnostics.correlations import Table, standardised
from multipanel.diagnostics.dependence_cautions import LARGE_SHIFT, cautions
from multipanel.diagnostics.null_model import NotApplicable, with_notes
from multipanel.diagnostics.unit_series import UnitSeries
from multipanel.errors import Note, OptionError, check_choice
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.options import Options, check_count
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.kernels.runtime import running

NAMES = {
    "cd": "Pesaran CD test",
    "lm": "Breusch-Pagan LM test of dependence",
    "scaled_lm": "Scaled LM test of dependence",
    "corrected_lm": "Bias-corrected scaled LM test of dependence",
    "simulated_lm": "Simulated LM test of dependence",
    "cdw": "Weighted CD test",
    "cdw_plus": "Power-enhanced weighted CD test",
    "cd_star": "CD* test",
    "mean_rho": "Mean correlation",
    "mean_abs_rho": "Mean absolute correlation",
}
NULL = "the units are uncorrelated"
NEED_RAW_SHOCKS = ("cd", "lm", "scaled_lm", "corrected_lm")
TAKEN_OUT = "period effects or factors have been taken out, which makes what is left correlate"
DRAWS = 199
# CD* fails where a unit's variance passes these multiples of the last eigenvalue and the median.
NOISY, UNEQUAL = 0.15, 5


@dataclass(frozen=True, eq=False)
class Settings:
    groups: str | None = None
    spatial: Any = None
    rank: int = 1
    draws: int = DRAWS
    rng: Any = None

    def generator(self) -> np.random.Generator:
        # A stream of its own, since the caller's data may well come from the same seed.
        return Options(rng=self.rng).generator().spawn(1)[0]


def cd(
    data: Any,
    column: str | None = None,
    *,
    index: Sequence[str] | None = None,
    time: str | None = None,
    kind: str | None = None,
    groups: str | None = None,
    spatial: Any = None,
    rank: int | None = None,
    draws: int | None = None,
    rng: Any = None,
) -> TestResult:
    """Test that the units of a result's residuals, or of a ``column``, are uncorrelated.

    CD = Σ √T r / √P over the P pairs of units, with the correlation r in their T common periods
    (Pesaran, 2004). After period effects or factors it has no normal distribution, and the default
    is ``kind="simulated_lm"`` with so many ``draws``. The other kinds are ``"lm"``,
    ``"scaled_lm"``, ``"corrected_lm"``, ``"cdw"``, ``"cdw_plus"``, ``"cd_star"`` beyond ``rank``
    factors, ``"mean_rho"`` and ``"mean_abs_rho"``. ``groups="i:t"`` keeps only the pairs that
    share i, and ``spatial`` only neighbours.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate(effects={"t": 1.0})
    >>> mp.diagnostics.cd(data, "y", index=["i", "j", "t"]).pvalue < 0.001
    True
    """
    check_choice("kind", kind, (None, *NAMES))
    for name, given, owners in (
        ("rank", rank, ["cd_star"]),
        ("draws", draws, ["simulated_lm", None]),
    ):
        if given is not None:
            check_count(name, given)
            if kind not in owners:
                raise OptionError(f"{name}= is for kind={owners[0]!r}. Leave it out.")
    if kind == "cd_star" and not (groups is None and spatial is None):
        raise OptionError("kind='cd_star' is over all pairs. Leave out groups= and spatial=.")
    settings = Settings(groups, spatial, int(rank or 1), int(draws or DRAWS), rng)
    with running():
        try:
            series = UnitSeries.of(data, column, {"index": index, "time": time})
            return dependence_test(series, kind, settings)
        except NotApplicable as reason:
            return TestResult(NAMES[kind or "cd"], NULL, reason=str(reason))


def dependence_test(series: UnitSeries, kind: str | None, settings: Settings) -> TestResult:
    notes = list(series.notes())
    if kind is None:
        kind = "simulated_lm" if series.is_centred else "cd"
        notes += [Note(f"This is not the CD test, since {TAKEN_OUT}.")] * series.is_centred
    elif kind in NEED_RAW_SHOCKS and series.is_centred:
        text = f"This p-value means nothing, since {TAKEN_OUT}. Use kind='simulated_lm'."
        notes.append(Note(text))
    null = NULL + f" within {settings.groups}" * bool(settings.groups)
    null += " with their neighbours" * (settings.spatial is not None)
    test = TestResult(NAMES[kind], null)
    if kind == "simulated_lm":
        series, passage = calibration.as_least_squares(series)
    table, rng = series.table(settings.groups, settings.spatial), settings.generator()
    if kind == "simulated_lm":
        pvalue = calibration.simulated_pvalue(series, table, passage, settings.draws, rng)
        test = TestResult(
            test.name, null, table.squared_products(), pvalue, "bootstrap", table.n_pairs
        )
        text = "The draws have the variances by unit and by period, and one serial correlation."
        notes.append(Note(text, quiet=True))
    elif kind == "cd_star":
        null = f"no dependence beyond {settings.rank} factor{'s' * (settings.rank > 1)}"
        test = _normal(replace(test, null=null), _cd_star(series, settings.rank, notes))
    elif kind in ("cd", "cdw", "cdw_plus"):
        if kind == "cdw_plus" and series.is_centred:
            text = (
                f"This test can reject for no other reason than that {TAKEN_OUT}, above all "
                "beside effects that few units share. Use kind='simulated_lm'."
            )
            notes.append(Note(text))
        test = _normal(test, _cd_family(table, kind, rng, notes))
    elif kind in ("mean_rho", "mean_abs_rho"):
        test = replace(test, statistic=_mean(table, kind, rng, notes), distribution="none")
    else:
        test = _lm_family(test, table, kind, rng, notes)
    return with_notes(test, [*notes, *cautions(series, table, kind)])


def _normal(test: TestResult, z: float) -> TestResult:
    return TestResult(test.name, test.null, z, float(2 * special.ndtr(-abs(z))), "normal")


def _checked(count: float) -> float:
    if not count:
        raise NotApplicable("no two units vary over two periods that they share")
    return count


def within_reach(table: Table, rng: np.random.Generator, notes: list[Note]) -> Table:
    if not table.is_large:
        return table
    sampled = table.sampled(rng)
    text = f"This rests on a random {sampled.n_pairs:,} of the {table.n_pairs:,} pairs."
    notes.append(Note(text, quiet=True))
    return sampled


def _cd(table: Table, notes: list[Note]) -> float:
    if table.links is None and (table.is_balanced or table.is_large):
        text = "With this many units, each series is standardised over all its own periods."
        notes += [Note(text, quiet=True)] * (not table.is_balanced)
        total, count = table.by_periods()
    else:
        sums = [(float(np.sqrt(b.periods) @ b.r), len(b.r)) for b in table.blocks()]
        total, count = np.sum(sums, axis=0)
    return float(total / math.sqrt(_checked(count)))


def _cd_family(table: Table, kind: str, rng: np.random.Generator, notes: list[Note]) -> float:
    """Random signs undo the bias that the fit leaves in the sum (Juodis and Reese, 2022)."""
    if kind == "cd":
        return _cd(table, notes)
    signs = rng.choice([-1.0, 1.0], (len(table.z), 1))
    statistic = _cd(replace(table, z=table.z * signs), notes)
    notes.append(Note("The units' signs are random, so the statistic depends on rng=.", True))
    if kind == "cdw_plus":
        bound = 4 * math.log(len(table.z))
        for block in within_reach(table, rng, notes).blocks():
            statistic += float(np.abs(block.r[block.periods * block.r**2 > bound]).sum())
    return statistic


def _mean(table: Table, kind: str, rng: np.random.Generator, notes: list[Note]) -> float:
    blocks = within_reach(table, rng, notes).blocks()
    sums = [((b.r if kind == "mean_rho" else np.abs(b.r)).sum(), len(b.r)) for b in blocks]
    total, count = np.sum(sums, axis=0)
    return float(total / _checked(count))


def _lm_family(
    test: TestResult, table: Table, kind: str, rng: np.random.Generator, notes: list[Note]
) -> TestResult:
    """Under the null, a pair's T r² has the mean 1 + 1/(T - 1)."""
    n_units, length = table.z.shape
    is_whole = table.links is None and not table.groups.any()
    if table.is_balanced:
        total, count = table.squared_products(), float(table.n_pairs)
        excess = count / (length - 1)
    else:
        is_whole &= not table.is_large
        blocks = within_reach(table, rng, notes).blocks()
        sums = [(float(b.periods @ b.r**2), len(b.r), np.sum(1 / (b.periods - 1))) for b in blocks]
        total, count, excess = np.sum(sums, axis=0)
    root = math.sqrt(2 * _checked(count))
    if kind == "corrected_lm":
        # Baltagi, Feng and Kao (2012) write N for √(N(N - 1)).
        excess *= math.sqrt(n_units / (n_units - 1)) if is_whole else 1
        return _normal(test, float((total - count - excess) / root))
    if excess / root > LARGE_SHIFT:
        text = (
            "With so few periods for so many units, this test rejects too often. Use "
            "kind='corrected_lm'."
        )
        notes.append(Note(text))
    if kind == "lm":
        return chi2_result(test.name, test.null, total, int(count))
    return _normal(test, float((total - count) / root))


def _with_factors(series: UnitSeries) -> Floats:
    """The errors with the shocks that the units share, which CD* takes out in its own way."""
    if not series.is_centred:
        return series.values
    result, sample = series.result, series.sample
    is_plain = sample.weights is None and Feature.FIXED_SLOPES not in features_of(sample.spec)
    is_plain &= all(
        series.unit.refines(e.grouping) or e.grouping == series.time for e in sample.spec.effects
    )
    if result is None or not is_plain or result.method not in ("cce", "interactive", "within"):
        raise NotApplicable("it needs series that still hold their factors; use 'simulated_lm'")
    return np.asarray(sample.values @ np.append(-np.nan_to_num(result.params.to_numpy()), 1.0))


def _cd_star(series: UnitSeries, rank: int, notes: list[Note]) -> float:
    """Pesaran and Xie (2021): the CD of what principal components leave, less its bias."""
    if not series.is_seen.all():
        raise NotApplicable("its correction is for balanced panels; use 'simulated_lm' or 'cdw'")
    z, scales = series.scaled(_with_factors(series))
    values, (n_units, length) = z * scales[:, None], z.shape
    if rank >= min(n_units, length - 1) - 1:
        raise NotApplicable(f"{n_units} units and {length} periods are too few for rank={rank}")
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    loadings = left[:, :rank] * math.sqrt(n_units)
    z, spreads = standardised(values - left[:, :rank] * sizes[:rank] @ right[:rank], series.is_seen)
    if (spreads <= 1e-8 * scales).any():
        raise NotApplicable("the factors fit a unit exactly")
    # The components lean towards a noisy unit, and so take part of its noise.
    noise = np.square(spreads / (1 - np.square(left[:, :rank]).sum(axis=1)))
    if noise.max() > max(NOISY * sizes[rank - 1] ** 2 / length, UNEQUAL * np.median(noise)):
        text = (
            "Some units are so noisy beside the factors that they distort the principal "
            "components, and this test rejects too often. Use kind='simulated_lm'."
        )
        notes.append(Note(text))
    tilt = np.mean(loadings / spreads[:, None], axis=0)
    theta = 1 - float(np.mean((1 - spreads * (loadings @ tilt)) ** 2))
    if 1 - theta < 1 / n_units:
        raise NotApplicable("the units load alike, so that it has no variance; use 'simulated_lm'")
    plain = _cd(Table(z, series.is_seen, np.zeros(n_units, np.int32)), [])
    return (plain + theta * math.sqrt(length / 2)) / (1 - theta)
