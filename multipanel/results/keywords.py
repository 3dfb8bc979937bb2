"""The kinds of covariance, and the keywords of ``cov_kwds`` that each takes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

from multipanel.data.panel import PanelIndex
from multipanel.errors import OptionError, check_choice, did_you_mean
from multipanel.estimators.options import Options, check_count
from multipanel.formula import Grouping, ModelSpec

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
AUTOCORRELATED = ("newey_west", "driscoll_kraay")
CLUSTERED = ("cluster", "CR2", "CR3", "bootstrap")
KEYWORDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("nonrobust", *HETEROSKEDASTIC), ("form",)),
    "groupwise": ("groups", "df_correction"),
    "cluster": ("groups", "use_correction", "repair", "form"),
    "CR2": ("groups",),
    "CR3": ("groups", "refit", "use_correction", "repair"),
    "bootstrap": ("groups", "method", "reps", "weights", "rng"),
    "dyadic": ("groups", "use_correction", "repair"),
    "newey_west": ("maxlags", "groups", "time", "use_correction"),
    "driscoll_kraay": ("maxlags", "time", "use_correction"),
    "conley": (
        *("lat", "lon", "x", "y", "cutoff", "kernel"),
        *("maxlags", "time", "use_correction", "repair"),
    ),
    "paper": (),
}
_CHOICES: dict[str, tuple[object, ...]] = {
    "form": ("exact", "cell", "observed", "expected"),
    "estimand": ("population", "sample"),
    "repair": (True, False),
    "df_correction": (True, False),
    "refit": (True, False, None),
    "method": ("pairs", "wild"),
    "weights": ("rademacher", "webb", None),
    "kernel": ("uniform", "bartlett"),
}


def check_keywords(kind: str, keywords: Mapping[str, Any], own: tuple[str, ...] = ()) -> None:
    known = KEYWORDS.get(kind, ()) + own * (kind != "paper")
    for name in keywords.keys() - set(known):
        raise OptionError(
            f"cov_type={kind!r} has no keyword {name!r} in cov_kwds."
            f"{did_you_mean(name, known)} Its keywords: {', '.join(known) or 'none'}."
        )
    for name in keywords.keys() & _CHOICES.keys():
        check_choice(name, keywords[name], _CHOICES[name])
    for name, least in (("maxlags", 0), ("reps", 2)):
        if keywords.get(name) is not None:
            check_count(name, keywords[name], least)
    Options(rng=keywords.get("rng"))
    if keywords.get("weights") and keywords.get("method") != "wild":
        raise OptionError("Only the wild bootstrap has weights. Add 'method': 'wild' to cov_kwds.")
    if kind == "conley":
        _check_conley(keywords)


def _check_conley(keywords: Mapping[str, Any]) -> None:
    coordinate_columns(keywords)
    cutoff = keywords.get("cutoff")
    if isinstance(cutoff, bool) or not (
        isinstance(cutoff, numbers.Real) and 0 < float(cutoff) < math.inf
    ):
        raise OptionError(
            "Conley errors need a cutoff above 0 in cov_kwds: the distance at which correlation "
            "ends, in kilometres for lat and lon."
        )
    if keywords.get("time") is not None and keywords.get("maxlags") is None:
        raise OptionError("Conley errors use the time only with lags. Add maxlags to cov_kwds.")


def coordinate_columns(keywords: Mapping[str, Any]) -> tuple[str, str]:
    given = tuple(name for name in ("lat", "lon", "x", "y") if name in keywords)
    names = [keywords[name] for name in given]
    are_columns = all(isinstance(name, str) for name in names) and len(set(names)) == 2
    if given not in (("lat", "lon"), ("x", "y")) or not are_columns:
        raise OptionError(
            "Conley errors need the names of two columns of coordinates: cov_kwds={'lat': ..., "
            "'lon': ..., 'cutoff': ...} in degrees, or 'x' and 'y' for a plane."
        )
    return names[0], names[1]


def dyad_columns(groups: tuple[Any, ...], index: PanelIndex) -> tuple[str, str]:
    """As given, in the form ``i + j`` or ``i:j``; else the first two of the index."""
    names = [name for group in groups for name in getattr(group, "columns", [None])]
    if not groups:
        names = [*(index.unit.columns if index.unit else ()), index.time][:2]
    if len(names) != 2 or None in names or names[0] == names[1]:
        raise OptionError(
            "Dyadic errors need the two columns that name a pair's members. Pass index=['i', 'j', "
            "'t'], or cov_kwds={'groups': 'i + j'}."
        )
    return names[0], names[1]


def settle_groups(kind: str, groups: tuple[Any, ...], spec: ModelSpec) -> tuple[Any, ...]:
    """The groups as given, or else those that the formula implies."""
    if kind in ("newey_west", "groupwise") and len(groups) > 1:
        raise OptionError(f"cov_type={kind!r} takes one grouping. Write 'i:j' for pairs.")
    if kind in CLUSTERED and not groups and not spec.lag_instruments:
        groups = tuple(dict.fromkeys(effect.grouping for effect in spec.random))
        if not groups:
            ways = ", or 'i + t' for two ways" * (kind in ("cluster", "CR3"))
            raise OptionError(f"cov_type={kind!r} needs the clusters. Pass cluster='i'{ways}.")
    return groups


def needed_groupings(
    kind: str, groups: tuple[Any, ...], keywords: Mapping[str, Any], index: PanelIndex
) -> tuple[Grouping, ...]:
    if kind == "dyadic":
        return tuple(Grouping((name,)) for name in dyad_columns(groups, index))
    needed = [group for group in groups if isinstance(group, Grouping)]
    time = keywords.get("time")
    has_lags = kind in AUTOCORRELATED or keywords.get("maxlags") is not None
    if has_lags and (time is None or isinstance(time, str)):
        needed.append(Grouping((time or index.require_time(f"cov_type={kind!r}"),)))
    if kind in ("newey_west", "groupwise") and not groups and index.unit is not None:
        needed.append(index.unit)
    if kind == "conley":
        needed.append(Grouping(coordinate_columns(keywords)))
    return tuple(needed)
