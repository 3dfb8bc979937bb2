"""Estimates on resampled clusters, in the coordinates of the scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.keys import Leaf
from multipanel.data.layout import Factor, Levels
from multipanel.data.resampling import Resampler
from multipanel.errors import DataError, IdentificationError, Note
from multipanel.estimators.features import Feature, features_of
from multipanel.estimators.options import Options
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels.runtime import tick
from multipanel.results.setting import Setting

# The interquartile range of the standard normal distribution.
QUARTILE_RANGE = 1.349


def can_refit(setting: Setting, scores: Scores) -> bool:
    """Whether these are the scores of the estimates, and not of an auxiliary regression."""
    own = setting.estimate.rows
    return own is not None and scores is own.scores


def is_least_squares(setting: Setting) -> bool:
    """Whether, at given variances, the estimates solve the regression that the scores describe."""
    rows, sample = setting.rows, setting.sample
    if Feature.INSTRUMENTS in features_of(sample.spec) or not setting.is_efficient:
        return False
    own, given = (1.0 if w is None else w for w in (rows.scores.weights, sample.weights))
    if rows.observations is None and np.any(own != given):
        return False
    return bool(sample.spec.random) or np.array_equal(rows.scores.residuals, rows.residuals)


def seed(setting: Setting) -> int:
    """Drawn once, so that every test of one result has the same draws."""
    given = setting.request.keywords.get("rng")
    options = setting.fit.options if given is None else Options(rng=given)
    return setting.request.resolve("seed", lambda: int(options.generator().integers(2**63)))


def pairs(setting: Setting, clusters: Groups, reps: int, notes: list[Note]) -> Floats:
    """One row for each draw that gave every estimate."""
    resampler, rng = _resampler(setting, [clusters]), np.random.default_rng(seed(setting))
    count, causes = resampler.clusters.n_levels, list[str]()
    draws = (np.sort(rng.integers(count, size=count)) for _ in range(reps))
    shifts = np.array([_shift(setting, resampler, chosen, causes) for chosen in draws])
    shifts = shifts[~np.isnan(shifts).any(axis=1)]
    if len(shifts) < max(reps / 2, 2):
        # Every fit takes clustered errors, but not every one the wild bootstrap.
        is_single = setting.rows.influence is None and setting.sample.selection is None
        is_linear = is_single and is_least_squares(setting)
        other = "the wild bootstrap" if is_linear else "cov_type='cluster', which fits only once"
        raise IdentificationError(
            f"{len(causes):,} of {reps:,} bootstrap draws failed. In the first, {causes[0]} Use "
            f"{other}, or fe() in place of dummies that few clusters have."
        )
    if causes:
        notes.append(
            Note(
                f"{len(causes):,} of {reps:,} bootstrap draws failed and are left out, which can "
                f"make the standard errors too small. In the first, {causes[0]}"
            )
        )
    notes.extend(_outliers(setting, shifts))
    return np.asarray(np.linalg.solve(setting.estimate.root, shifts.T).T)


def _outliers(setting: Setting, shifts: Floats) -> Iterator[Note]:
    """Draws that are all but separated or collinear can decide a standard deviation alone."""
    spread = np.subtract(*np.percentile(shifts, [75, 25], axis=0)) / QUARTILE_RANGE
    # The margin covers the noise of the quartiles.
    is_wild = shifts.std(axis=0) > (1.5 + 10 / np.sqrt(len(shifts))) * spread
    if is_wild.any():
        names = np.array(setting.estimate.names, object)[~np.isnan(setting.estimate.params)]
        yield Note(
            f"A few extreme bootstrap draws decide the standard error of "
            f"{', '.join(names[is_wild][:10])}, which is likely too large. Use cov_type='CR3'."
        )


def jackknife(setting: Setting, ways: Sequence[Groups]) -> Floats:
    """One row for each cluster that is left out."""
    resampler, causes = _resampler(setting, ways), list[str]()
    every = np.arange(resampler.clusters.n_levels)
    shifts = np.array([_shift(setting, resampler, np.delete(every, at), causes) for at in every])
    if causes:
        # The methods that can only refit have set this keyword.
        must_refit = setting.request.keywords.get("refit")
        other = "cov_type='cluster'" if must_refit else "cov_kwds={'refit': False}"
        raise IdentificationError(
            f"The jackknife needs every estimate without each cluster, but without one of them "
            f"{causes[0]} Use fe() in place of such dummies, or {other}."
        )
    return np.asarray(np.linalg.solve(setting.estimate.root, shifts.T).T)


def _resampler(setting: Setting, ways: Sequence[Groups]) -> Resampler:
    """The clusters on the sample's rows, which need not be the regression's."""
    places = [setting.given.index(groups) for groups in ways]
    factors = [setting.sample_factor(setting.request.groups[at], at)[1] for at in places]
    cells = reduce(Groups.intersect, (Groups("", f.codes, f.n_levels) for f in factors))
    levels = Levels(np.arange(cells.count), Leaf("cluster", 0))
    return setting.resampler(Factor(cells.codes, np.bincount(cells.codes), levels))


def _shift(setting: Setting, resampler: Resampler, chosen: Ints, causes: list[str]) -> Floats:
    """The estimates on some clusters less those on all; NaN, with a cause, if any is lacking."""
    fit, known = setting.fit, ~np.isnan(setting.estimate.params)
    tick("refitting")
    try:
        found = fit.model._refit(fit.method, fit.options, resampler.take(chosen))
    except (IdentificationError, DataError) as error:
        causes.append(f"the fit was refused: {error}")
        return np.full(known.sum(), np.nan)
    by_name = dict(zip(found.names, found.params, strict=True))
    params = np.array([by_name.get(name, np.nan) for name in setting.estimate.names])
    if len(lacking := np.flatnonzero(known & np.isnan(params))):
        causes.append(f"{setting.estimate.names[lacking[0]]} had no estimate.")
    elif not found.converged:
        causes.append("the fit did not converge.")
        params[:] = np.nan
    shift: Floats = (params - setting.estimate.params)[known]
    return shift
