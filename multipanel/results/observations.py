"""The covariance of mean slopes, for the population or for the rows at hand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term
from multipanel.errors import DataError, Note, OptionError, UnsupportedError, count_of
from multipanel.estimators.observation.records import ObservationRows
from multipanel.estimators.slopes.batches import Units
from multipanel.formula import Grouping
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups, Scores
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.keywords import KEYWORDS
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
# Shared noise below this share of the spread moves no standard error by a tenth.
NOTICEABLE = 0.2
SHARED = Note(
    "The errors include noise that the other fe() terms pass to all levels' slopes alike, which "
    "their spread does not show.",
    quiet=True,
)


def settled(request: Request) -> Request:
    """The noise of the rows is heteroskedastic unless the caller says otherwise."""
    return replace(request, kind="HC1") if request.is_default else request


def mean_covariance(fit: Fit, request: Request, rows: ObservationRows) -> Covariance:
    setting = Covariances.of(fit, request, "A covariance")
    if request.keywords.get("estimand", "population") == "population":
        return _of_population(setting, rows)
    if rows.is_preliminary:
        raise UnsupportedError("preliminary=True has only the population estimand. Leave out one.")
    if request.lags is not None and "maxlags" not in KEYWORDS[request.kind]:
        raise OptionError(
            "With the sample estimand, maxlags needs cov_type='newey_west' or 'driscoll_kraay'."
        )
    covariance = setting.of_estimates()
    return replace(
        covariance,
        description=f"mean over the rows at hand, {covariance.description}",
        notes=(*covariance.notes, *(_resampled(setting) if covariance.is_refitted else ())),
    )


def _resampled(setting: Covariances) -> Iterator[Note]:
    yield Note(
        f"Fitting again on other clusters of {setting.ways} changes the rows at hand, so these "
        "errors also count the spread of the slopes between the clusters, and can be far too "
        "large. Use the default, or cov_type='newey_west'."
    )


def _of_population(setting: Covariances, rows: ObservationRows) -> Covariance:
    """The spread of the rows' slopes between the levels of each index.

    That holds each level's own noise too. The noise that the levels share is apart from it, as is
    that of the common coefficients, which keeps the requested form.
    """
    request, n_common = setting.request, len(rows.estimated)
    if request.kind not in KINDS:
        raise UnsupportedError(
            f"cov_type={request.kind!r} does not cover the spread of the slopes. Use cluster= or "
            "cov_kwds={'maxlags': 2}, or add cov_kwds={'estimand': 'sample'}."
        )
    covariance = replace(setting.classical(), kind=request.kind)
    inner, noise = np.zeros(covariance.inner.shape), ""
    if n_common:
        common = replace(rows.scores, transform=rows.scores.transform[:n_common])
        covariance = setting.classical(np.eye(n_common))
        covariance = (
            covariance if request.kind == "nonrobust" else setting.robust(common, covariance)
        )
        inner[:n_common, :n_common] = covariance.inner
        noise = f"; common coefficients {covariance.description}"
    ways, deviations = _ways(setting, rows), _deviations(setting, rows)
    spread, lags = _spread(setting, deviations, ways)
    shared = _shared_noise(setting, rows, ways, NOTICEABLE * spread)
    inner[n_common:, n_common:] = spread if shared is None else spread + shared
    counts = " and ".join(f"{groups.name} ({groups.count:,})" for groups in ways)
    df = min(groups.count for groups in ways) - 1
    return Covariance(
        request.kind,
        f"mean of the population, from the slopes' spread over {counts}{lags}{noise}",
        setting.estimate.root,
        covariance.variance,
        inner,
        min(df, covariance.df or df),
        notes=(
            *covariance.notes,
            *_notes(setting, deviations, ways),
            *[SHARED] * (shared is not None),
        ),
    )


def _ways(setting: Covariances, rows: ObservationRows) -> list[Groups]:
    """The indices of the groupings, or the only grouping. A cluster replaces those inside it."""
    groupings = rows.varying.groupings
    if len(groupings) > 1:
        groupings = [Grouping((factor,)) for g in groupings for factor in g.factors]
    named = sorted(set(groupings), key=lambda grouping: grouping.sort_key)
    ways = [*setting.given, *map(setting.groups, named)]
    for groups in ways:
        if groups.count < 2:
            raise DataError(
                f"{groups.name} has one level, so its slopes have no spread. Take it out of the "
                "model, or use cov_kwds={'estimand': 'sample'}."
            )
    return sandwich.outermost(ways)


def _deviations(setting: Covariances, rows: ObservationRows) -> Scores:
    """What each row's slopes add to the means, in the coordinates of the means' own noise."""
    varying, weights = rows.varying, setting.sample.weights
    deviations = varying.slopes(rows.effects) - varying.means(rows.effects)
    estimated = np.flatnonzero(~np.isnan(setting.estimate.params))
    own = setting.estimate.root[np.isin(estimated, list(varying.averaged)), len(rows.estimated) :]
    total = len(deviations) if weights is None else weights.sum()
    return Scores(deviations, np.ones(len(deviations)), np.linalg.inv(own) / total, weights)


def _spread(setting: Covariances, scores: Scores, ways: list[Groups]) -> tuple[Floats, str]:
    parts, remark = {groups: scores.clustered(groups) for groups in ways}, ""
    if (lags := setting.request.lags) is not None:
        periods, name = setting.periods()
        if (time := _time_among(ways, setting)) is None:
            raise OptionError(
                "maxlags allows for serial correlation of the periods' slopes, but these slopes "
                "do not go by single periods. Leave it out."
            )
        parts[time] = sandwich.autocorrelated(scores, None, periods, lags)[0]
        remark = f", with {count_of(lags, 'lag')} of {name}"
    is_plain = setting.request.style == "none"
    scaled = [part * (1 if is_plain else g.count / (g.count - 1)) for g, part in parts.items()]
    return np.sum(scaled, axis=0), remark


def _shared_noise(
    setting: Covariances, rows: ObservationRows, ways: list[Groups], least: Floats
) -> Floats | None:
    """The means' noise less what the spread holds of it, if that anywhere exceeds ``least``.

    An error in the periods' effects moves all units' slopes alike, the more so the more of a
    regressor goes by period. The spread holds a term's own noise once for each way that it lies in.
    """
    varying, count = rows.varying, len(least)
    if len(varying.terms) == 1 or rows.is_preliminary or not setting.df_resid:
        return None
    scores, factor = rows.scores, setting.estimate.statistics.nobs / setting.df_resid
    scores = replace(
        scores, columns=scores.columns[:, -count:], transform=scores.transform[-count:, -count:]
    )
    clusters = setting.clusters if setting.request.kind == "cluster" else []
    if clusters:
        noise = setting.robust(scores, setting.classical(np.eye(count))).inner
    else:
        noise = factor * scores.sum_of_squares()
    if np.linalg.eigvalsh(noise - least)[-1] <= 0:
        return None
    terms, forms = list(varying.terms.values()), varying.forms().values()
    for at in varying.by_effect:
        term, own = terms[at], np.stack([form[at] for form in forms], axis=-1)
        alone = replace(scores, columns=_own_weights(term, own, scores.weights))
        levels = Groups("", term.codes, term.n_levels)
        # Clustered errors already lack the own noise of levels that lie inside the clusters.
        times = sum(map(levels.lie_inside, ways)) - any(map(levels.lie_inside, clusters))
        noise = noise - times * factor * alone.sum_of_squares()
    noise = sandwich.clip_eigenvalues(noise, None)
    is_noticeable = np.linalg.eigvalsh(noise - least)[-1] > 0 and noise.any()
    return noise if is_noticeable else None


def _own_weights(term: Term, forms: Floats, weights: Floats | None) -> Floats:
    """What each row adds to these forms in a term's slopes, were the other terms known."""
    assert term.slopes is not None
    roots = 1.0 if weights is None else np.sqrt(weights[:, None])
    basis = Units(term).basis(term.slopes if weights is None else term.slopes * roots)
    return basis.units.combine(basis.loadings, basis.transform.mT @ forms) / roots


def _time_among(ways: list[Groups], setting: Covariances) -> Groups | None:
    return next((groups for groups in ways if groups.name == setting.sample.index.time), None)


def _notes(setting: Covariances, scores: Scores, ways: list[Groups]) -> Iterator[Note]:
    fewest = min(ways, key=lambda groups: groups.count)
    if fewest.count < FEW_GROUPS:
        yield Note(
            f"{fewest.name} has only {fewest.count} levels, too few for reliable mean slopes."
        )
    if setting.request.lags is None and (time := _time_among(ways, setting)):
        sums = replace(scores, transform=np.eye(len(scores.transform))).by_group(time)
        linked, squares = (sums[1:] * sums[:-1]).sum(axis=0), np.square(sums).sum(axis=0)
        if (linked > 2 * squares / np.sqrt(time.count)).any():
            yield Note(
                f"The slopes are serially correlated over {time.name}, which makes these errors "
                f"too small. Add cov_kwds={{'maxlags': {round(time.count**0.4)}}}."
            )
