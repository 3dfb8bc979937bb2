"""The covariances of a conditional logit, whose scores belong to groups or to boxes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.errors import DataError, Note, OptionError, UnsupportedError
from multipanel.estimators.conditional.cells import numbered
from multipanel.estimators.conditional.faces import Overlaps
from multipanel.estimators.conditional.maximum import ConditionalRows
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups
from multipanel.results.covariances import Covariances
from multipanel.results.fit import Fit
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS

KINDS = ("nonrobust", "HC0", "HC1", "cluster")
# Below this share of the inverse Hessian, a variance is what rounding leaves of zero.
LEAST_VARIANCE = 1e-8


def own_covariance(fit: Fit, request: Request) -> Covariance | None:
    """None unless the fit is a conditional logit."""
    rows = fit.estimate.rows
    has_boxes = isinstance(rows, ConditionalRows) and rows.overlaps is not None
    if "form" in request.keywords and rows is not None and not has_boxes:
        raise OptionError(
            "The keyword 'form' of cov_kwds belongs to a conditional logit by boxes. Leave it out."
        )
    if not isinstance(rows, ConditionalRows):
        return None
    setting = Covariances.of(fit, request, "A covariance")
    is_refitted = request.kind == "bootstrap" and request.keywords.get("method") != "wild"
    if request.kind not in KINDS and (has_boxes or not is_refitted):
        raise UnsupportedError(
            f"The conditional logit has no such cov_type={request.kind!r}. Use the default, "
            + ("or cluster=." if has_boxes else "'HC1', cluster= or the pairs bootstrap.")
        )
    ways = [_of_units(clusters, rows.units) for clusters in setting.clusters]
    if is_refitted:
        return setting.of_estimates()
    covariance = replace(Covariance.classical(fit.estimate.root, 1.0, None), kind=request.kind)
    if rows.overlaps is not None:
        return _clustered(_of_boxes(covariance, rows.overlaps, ways, request), ways, request)
    if request.kind == "nonrobust":
        return covariance
    # The rows of a group are not independent given its counts, so a sandwich takes whole groups.
    units = rows.units
    ways = ways or [_of_units(replace(units, codes=units.codes.clip(min=0)), units)]
    covariance = replace(covariance, description="", inner=sandwich.clustered(rows.scores, ways))
    covariance = _clustered(covariance, ways, request)
    return setting.repaired(covariance, "multiway clustered") if len(ways) > 1 else covariance


def _of_units(clusters: Groups, units: Groups) -> Groups:
    """The cluster of each group or cell. Rows with the unit -1 belong to none."""
    is_used, own = units.codes >= 0, np.empty(units.count, np.int32)
    codes, labels = units.codes[is_used], clusters.codes[is_used]
    own[codes] = labels
    if (own[codes] != labels).any():
        raise DataError(
            f"{clusters.name} varies within {units.name}, whose rows enter the conditional logit "
            f"together. Cluster on {units.name}, or on a grouping that holds it."
        )
    found = numbered(clusters.name, own)
    if found.count < 2:
        raise DataError(
            f"Only one cluster of {clusters.name} is informative. Cluster on a finer grouping."
        )
    return found


def _of_boxes(
    classical: Covariance, overlaps: Overlaps, ways: list[Groups], request: Request
) -> Covariance:
    """Always a sandwich, since the inverse Hessian alone takes the boxes for independent."""
    shared, notes = "cluster" if ways else "cell", []
    if request.keywords.get("form", "exact") == "exact":
        inner, is_exact = overlaps.meat(ways)
        if np.linalg.eigvalsh(inner).min() > LEAST_VARIANCE:
            manner = "exact" if is_exact else "conservative"
            description = f"{manner} sandwich over boxes that share a {shared}"
            return replace(classical, description=description, inner=inner)
        text = (
            "The exact variance of the boxes is not positive definite, as happens with few "
            f"independent ones, so the errors rest on its conservative {shared} term alone."
        )
        notes.append(Note(text))
    description = f"conservative sandwich, the {shared} term alone"
    inner = overlaps.cell_term(ways)
    if np.linalg.eigvalsh(inner).min() <= LEAST_VARIANCE:
        notes.append(Note(f"Too few {shared}s are informative for every standard error and test."))
    return replace(classical, description=description, inner=inner, notes=tuple(notes))


def _clustered(covariance: Covariance, ways: list[Groups], request: Request) -> Covariance:
    """With the factor G/(G - 1) and G - 1 degrees of freedom."""
    if not ways:
        return covariance
    fewest = min(ways, key=lambda groups: groups.count)
    count, notes = fewest.count, covariance.notes
    is_raw = request.style in ("none", "plm") or request.kind == "HC0"
    if count < FEW_GROUPS:
        text = f"There are only {count} clusters of {fewest.name}, too few for reliable errors."
        notes = (*notes, Note(text))
    listed = " and ".join(f"{groups.name} ({groups.count:,})" for groups in ways)
    parts = f"clustered by {listed}", covariance.description, "factor G/(G - 1)" * (not is_raw)
    return replace(
        covariance,
        description=", ".join(filter(None, parts)),
        inner=covariance.inner * (1 if is_raw else count / (count - 1)),
        df=None if request.convention in ("fixest", "stata") else count - 1,
        n_groups=count,
        notes=notes,
    )
