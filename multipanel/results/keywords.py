"""The kinds of covariance, and the keywords of ``cov_kwds`` that each takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from multipanel.data.panel import PanelIndex
from multipanel.errors import OptionError, check_choice, did_you_mean
from multipanel.estimators.options import check_count
from multipanel.formula import Grouping, ModelSpec

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
AUTOCORRELATED = ("newey_west", "driscoll_kraay")
CLUSTERED = ("cluster",)
KEYWORDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("nonrobust", *HETEROSKEDASTIC), ()),
    "cluster": ("groups", "use_correction", "repair"),
    "newey_west": ("maxlags", "groups", "time", "use_correction"),
    "driscoll_kraay": ("maxlags", "time", "use_correction"),
}


def check_keywords(kind: str, keywords: Mapping[str, Any]) -> None:
    known = KEYWORDS.get(kind, ())
    for name in keywords.keys() - set(known):
        raise OptionError(
            f"cov_type={kind!r} has no keyword {name!r} in cov_kwds."
            f"{did_you_mean(name, known)} Its keywords: {', '.join(known) or 'none'}."
        )
    if keywords.get("maxlags") is not None:
        check_count("maxlags", keywords["maxlags"], least=0)
    check_choice("repair", keywords.get("repair", True), (True, False))


def settle_groups(kind: str, groups: tuple[Any, ...], spec: ModelSpec) -> tuple[Any, ...]:
    """The groups as given, or else those that the formula implies."""
    if kind == "newey_west" and len(groups) > 1:
        raise OptionError("Newey-West errors take one grouping, the unit. Write 'i:j' for pairs.")
    if kind in CLUSTERED and not groups:
        groups = tuple(dict.fromkeys(effect.grouping for effect in spec.random))
        if not groups:
            raise OptionError(
                f"cov_type={kind!r} needs the clusters. Pass cluster='i', or 'i + t' for two ways."
            )
    return groups


def needed_groupings(
    kind: str, groups: tuple[Any, ...], keywords: Mapping[str, Any], index: PanelIndex
) -> tuple[Grouping, ...]:
    needed = [group for group in groups if isinstance(group, Grouping)]
    time = keywords.get("time")
    if kind in AUTOCORRELATED and (time is None or isinstance(time, str)):
        needed.append(Grouping((time or index.require_time(f"cov_type={kind!r}"),)))
    if kind == "newey_west" and not groups and index.unit is not None:
        needed.append(index.unit)
    return tuple(needed)
