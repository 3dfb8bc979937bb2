"""Cluster-robust covariances: the plain one, CR2, CR3 and the bootstraps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import LimitError, Note, OptionError
from multipanel.inference import adjustment, sandwich
from multipanel.inference.cluster_moments import REMEDY, ClusterMoments
from multipanel.inference.covariance import Covariance
from multipanel.inference.regression import Regression
from multipanel.inference.scores import Groups, Scores
from multipanel.inference.wild import Multipliers, WildBootstrap
from multipanel.results import refits
from multipanel.results.setting import FEW_GROUPS, STYLES, Setting

FEW_REFITS = 200
MOST_SOLVES = 3_000
WEBB_UP_TO = 12
# Tests under these hold their size with fewer clusters than plain clustered ones do.
FEW_FOR_ADJUSTED = 5
FEW_FOR_PAIRS = 30
LEAST_RATIO = 0.7
BY_REFITS = ", by refits"
ONLY_SLOPES = "The pairs bootstrap covers only the estimates, so this rests on clustered errors."


def plain(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    covariance = _started(setting, classical, "cluster", FEW_GROUPS, _ignored(setting))
    assert covariance.n_groups is not None
    factor = setting.cluster_factor(covariance.n_groups, setting.given)
    covariance = replace(
        covariance,
        description=f"clustered by {setting.ways}, {STYLES[setting.request.style]}",
        inner=factor * sandwich.clustered(scores, setting.clusters),
    )
    covariance = _if_multiway(setting, covariance)
    return replace(covariance, notes=(*covariance.notes, *_swamped(setting, covariance, classical)))


def bias_reduced(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    regression = setting.least_squares(scores)
    moments = ClusterMoments(regression, _one_way(setting))
    if not adjustment.is_within_reach(moments):
        raise _too_large(moments, "CR2", "Use cov_type='CR3' or 'cluster', or the bootstrap.")
    adjusted = adjustment.adjust(moments, 0.5)
    return replace(
        _started(setting, classical, "CR2", FEW_FOR_ADJUSTED, _modelled(setting, regression)),
        description=f"bias-reduced (CR2), clustered by {setting.ways}",
        inner=adjusted.influence.T @ adjusted.influence,
        reference=adjustment.Satterthwaite(adjusted.seen, adjusted.links),
        unseen=_unseen(moments, adjusted),
    )


def jackknife(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    """Centred at the estimates, and by inclusion and exclusion for several ways."""
    inner, unseen = np.zeros(classical.inner.shape), np.zeros(classical.inner.shape)
    manners = set()
    for size in range(1, len(setting.clusters) + 1):
        for subset in combinations(setting.clusters, size):
            groups = reduce(Groups.intersect, subset)
            shifts, lost, manner = _left_out(setting, scores, subset, groups)
            factor = 1 if setting.request.style in ("none", "plm") else 1 - 1 / groups.count
            inner += (-1) ** (size + 1) * factor * shifts.T @ shifts
            unseen += lost if size == 1 else 0
            manners.add(manner)
    factor_text = ", no small-sample factor" * (setting.request.style in ("none", "plm"))
    covariance = replace(
        _started(setting, classical, "CR3", FEW_FOR_ADJUSTED, _ignored(setting)),
        description=f"jackknife (CR3) over {setting.ways}{''.join(sorted(manners))}{factor_text}",
        inner=inner,
        unseen=unseen,
        is_refitted=manners == {BY_REFITS},
    )
    return _if_multiway(setting, covariance)


def _left_out(
    setting: Setting, scores: Scores, ways: tuple[Groups, ...], groups: Groups
) -> tuple[Floats, Floats | float, str]:
    """What leaving out each cluster does to the estimates, what it cannot show, and how."""
    refit = setting.request.keywords.get("refit") if refits.can_refit(setting, scores) else False
    is_free = refit is None and groups.count <= FEW_REFITS
    is_exact = refits.is_least_squares(setting)
    if not (refit or (is_free and not is_exact)):
        moments = ClusterMoments(setting.least_squares(scores), groups)
        if adjustment.is_within_reach(moments):
            adjusted = adjustment.adjust(moments, 1.0)
            manner = ", at the fitted variances" * bool(setting.sample.spec.random)
            manner = manner if is_exact else ", by one step from the estimates"
            return adjusted.influence[: groups.count], _unseen(moments, adjusted), manner
        if not is_free:
            remedy = f"cov_kwds={{'refit': True}} fits the model {groups.count:,} times instead."
            raise _too_large(moments, "CR3", f"{remedy} {REMEDY}")
    return refits.jackknife(setting, ways), 0.0, BY_REFITS


def bootstrap(setting: Setting, scores: Scores, classical: Covariance) -> Covariance:
    clusters, keywords = _one_way(setting), setting.request.keywords
    if keywords.get("method") == "wild":
        return _wild(setting, scores, classical, clusters)
    if not refits.can_refit(setting, scores):
        covariance = plain(setting, scores, classical)
        return replace(covariance, notes=(*covariance.notes, Note(ONLY_SLOPES)))
    notes = list(_ignored(setting))
    draws = refits.pairs(setting, clusters, keywords.get("reps") or 999, notes)
    draws -= draws.mean(axis=0)
    return replace(
        _started(setting, classical, "bootstrap", FEW_FOR_PAIRS, iter(notes)),
        description=f"pairs bootstrap over {setting.ways}, {len(draws):,} draws",
        inner=draws.T @ draws / (len(draws) - 1),
        is_refitted=True,
    )


def _wild(setting: Setting, scores: Scores, classical: Covariance, clusters: Groups) -> Covariance:
    regression, keywords = setting.least_squares(scores), setting.request.keywords
    moments = ClusterMoments(regression, clusters)
    n_solves = moments.count * moments.products.shape[1]
    if not moments.is_within_reach and (regression.random or n_solves > MOST_SOLVES):
        raise _too_large(moments, "The wild bootstrap", REMEDY)
    multipliers = Multipliers(
        keywords.get("weights") or ("webb" if clusters.count <= WEBB_UP_TO else "rademacher"),
        moments.count,
        keywords.get("reps") or (9_999 if moments.count <= 1_000 else 999),
        refits.seed(setting),
    )
    factor = setting.cluster_factor(clusters.count, setting.given)
    influence = moments.products[:, :-1, -1]
    linearised = "" if refits.is_least_squares(setting) else ", linearised at the estimates"
    return replace(
        _started(setting, classical, "bootstrap", FEW_FOR_ADJUSTED, _modelled(setting, regression)),
        description=f"clustered by {setting.ways}, {STYLES[setting.request.style]}{linearised}",
        inner=factor * influence.T @ influence,
        reference=WildBootstrap(moments.products, moments.own_links(), multipliers, factor),
    )


def _started(
    setting: Setting, classical: Covariance, kind: str, enough: int, remarks: Iterator[Note]
) -> Covariance:
    """The kind, the degrees of freedom and the notes."""
    fewest, notes = min(setting.clusters, key=lambda groups: groups.count), []
    if fewest.count < enough:
        text = (
            f"There are only {fewest.count} clusters of {fewest.name}, too few for reliable "
            "clustered standard errors."
        )
        notes.append(Note(text))
    if setting.sample.spec.random and len(setting.clusters) > 1:
        text = "Clustered several ways beside re() terms, tests reject too often in small panels."
        notes.append(Note(text, quiet=True))
    return replace(
        classical, kind=kind, df=fewest.count - 1, n_groups=fewest.count, notes=(*notes, *remarks)
    )


def _ignored(setting: Setting) -> Iterator[Note]:
    for effect in setting.outside(setting.clusters):
        remedy = (
            "Use the wild bootstrap or CR2, which allow for it."
            if setting.request.kind == "bootstrap" and setting.is_efficient
            else f"Add {effect.grouping} to cluster=."
        )
        yield Note(
            f"{effect} lies inside none of the clusters, so the standard errors ignore the "
            f"correlation that it causes, and can be far too small or too large. {remedy}"
        )


def _swamped(setting: Setting, covariance: Covariance, classical: Covariance) -> Iterator[Note]:
    """Crossed random effects enter the scores, and cancel between the ways only on average."""
    if setting.sample.spec.random and len(setting.clusters) > 1:
        ratio = np.min(covariance.matrix.diagonal() / classical.matrix.diagonal(), initial=1.0)
        if 0 < ratio < LEAST_RATIO**2:
            yield Note(
                f"A clustered standard error is only {ratio**0.5:.0%} of the nonrobust one. Beside "
                "crossed re() terms that is most likely noise, above all if their variances are "
                "large. Prefer the nonrobust one, or write those terms with fe()."
            )


def _modelled(setting: Setting, regression: Regression) -> Iterator[Note]:
    if setting.random_terms and not regression.random:
        yield from _ignored(setting)
        return
    for effect in setting.outside(setting.clusters):
        text = f"{effect} crosses the clusters, so each of its levels counts as one more cluster."
        yield Note(text, quiet=True)


def _if_multiway(setting: Setting, covariance: Covariance) -> Covariance:
    is_multiway = len(setting.clusters) > 1
    return setting.repaired(covariance, "multiway clustered") if is_multiway else covariance


def _one_way(setting: Setting) -> Groups:
    if len(setting.clusters) > 1:
        raise OptionError(
            f"cov_type={setting.request.kind!r} takes one way of clustering, and has "
            f"{setting.ways}. Name one in cluster=, or use cov_type='CR3' or 'cluster'."
        )
    return setting.clusters[0]


def _unseen(moments: ClusterMoments, adjusted: adjustment.Adjusted) -> Floats:
    unseen: Floats = (moments.products[:, :-1, :-1] - adjusted.seen).sum(axis=0)
    return unseen


def _too_large(moments: ClusterMoments, user: str, remedy: str) -> LimitError:
    return LimitError(
        f"{user} is out of reach beside {moments.n_crossed:,} effects that cross the clusters of "
        f"{moments.clusters.name}. {remedy}"
    )
