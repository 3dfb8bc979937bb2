"""The covariance that the caller asks for, read from ``cov_type``, ``cluster`` and their kin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from multipanel.data.panel import PanelIndex
from multipanel.errors import OptionError, UnsupportedError, check_choice, did_you_mean
from multipanel.estimators.options import check_count
from multipanel.formula import Grouping, ModelSpec, parse_groupings

Value = TypeVar("Value")

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
AUTOCORRELATED = ("newey_west", "driscoll_kraay")
_KINDS = {
    kind.lower(): kind for kind in ("nonrobust", *HETEROSKEDASTIC, "cluster", *AUTOCORRELATED)
}
_KINDS |= {"hac": "newey_west", "hac-panel": "newey_west", "hac-groupsum": "driscoll_kraay"}
_KEYWORDS = {
    "cluster": ("groups", "use_correction", "repair"),
    "newey_west": ("maxlags", "groups", "time", "use_correction"),
    "driscoll_kraay": ("maxlags", "time", "use_correction"),
}


@dataclass(frozen=True, eq=False)
class Request:
    """``groups`` holds groupings or the caller's own arrays, and ``time`` a name or an array.

    ``style`` names the small-sample rule: a value of ``small_sample=``, or one of plm's two.
    """

    kind: str
    style: str
    small_sample: str | None = None
    convention: str | None = None
    groups: tuple[Any, ...] = ()
    time: Any = None
    lags: int | None = None
    repair: bool = True
    resolved: dict[object, Any] = field(default_factory=dict)

    def resolve(self, name: object, read: Callable[[], Value]) -> Value:
        """Read codes or periods from the data once, so that later tests need no data."""
        if name not in self.resolved:
            self.resolved[name] = read()
        value: Value = self.resolved[name]
        return value

    def groupings(self, index: PanelIndex) -> tuple[Grouping, ...]:
        """The groupings that have to be known in every row."""
        needed = [group for group in self.groups if isinstance(group, Grouping)]
        if self.kind in AUTOCORRELATED and (self.time is None or isinstance(self.time, str)):
            needed.append(Grouping((self.time or index.require_time(f"cov_type={self.kind!r}"),)))
        if self.kind == "newey_west" and not self.groups and index.unit is not None:
            needed.append(index.unit)
        return tuple(needed)


def read_request(
    spec: ModelSpec,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    cluster: Any = None,
    small_sample: str | None = None,
    convention: str | None = None,
) -> Request:
    check_choice("small_sample", small_sample, (None, "exact", "fixest", "stata", "none"))
    if not isinstance(cov_kwds, Mapping | None):
        raise OptionError("cov_kwds= takes a dict, such as {'maxlags': 2}.")
    keywords = dict(cov_kwds or {})
    kind = _read_kind(cov_type, cluster is not None)
    for name in keywords.keys() - set(_KEYWORDS.get(kind, ())):
        known = ", ".join(_KEYWORDS.get(kind, ())) or "none"
        raise OptionError(
            f"cov_type={kind!r} has no keyword {name!r} in cov_kwds."
            f"{did_you_mean(name, _KEYWORDS.get(kind, ()))} Its keywords: {known}."
        )
    if cluster is not None and keywords.get("groups") is not None:
        raise OptionError("The clusters are given twice. Use cluster= or cov_kwds['groups'].")
    groups = _read_groups(keywords.get("groups") if cluster is None else cluster)
    if kind == "newey_west" and len(groups) > 1:
        raise OptionError("Newey-West errors take one grouping, the unit. Write 'i:j' for pairs.")
    if keywords.get("maxlags") is not None:
        check_count("maxlags", keywords["maxlags"], least=0)
    check_choice("repair", keywords.get("repair", True), (True, False))
    style = _read_style(small_sample, convention, keywords.get("use_correction", True))
    if spec.random:
        if kind in ("HC2", "HC3"):
            raise UnsupportedError(
                f"{kind} is not defined beside re() terms. Use cov_type='cluster'."
            )
        # Errors in one level of a random effect are correlated, which row-wise errors would ignore.
        style = "none" if kind == "HC0" else style
        kind = "cluster" if kind in HETEROSKEDASTIC else kind
        if kind == "cluster" and not groups:
            groups = tuple(dict.fromkeys(effect.grouping for effect in spec.random))
    if kind == "cluster" and not groups:
        raise OptionError(
            "cov_type='cluster' needs the clusters. Pass cluster='i', or 'i + t' for two ways."
        )
    return Request(
        kind,
        style,
        small_sample,
        convention,
        groups,
        keywords.get("time"),
        keywords.get("maxlags"),
        keywords.get("repair", True),
    )


def _read_kind(cov_type: str | None, has_clusters: bool) -> str:
    if cov_type is None:
        return "cluster" if has_clusters else "nonrobust"
    kind = _KINDS.get(str(cov_type).lower())
    if cov_type == "robust":
        raise OptionError(
            "Say which robust covariance: cov_type='HC1', or cluster= for clustered errors."
        )
    if kind is None:
        check_choice("cov_type", cov_type, dict.fromkeys(_KINDS.values()))
    if has_clusters and kind != "cluster":
        raise OptionError(f"cluster= conflicts with cov_type={cov_type!r}. Leave out one of them.")
    return str(kind)


def _read_style(small_sample: str | None, convention: str | None, use_correction: object) -> str:
    if not use_correction:
        return "none"
    if convention == "plm" and small_sample == "stata":
        return "plm_sss"
    return small_sample or convention or "exact"


def _read_groups(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, str):
        return parse_groupings(given)
    if isinstance(given, list | tuple) and 0 < len(given) <= 8:
        parts = [_read_groups(part) for part in given if isinstance(part, str) or np.ndim(part)]
        if len(parts) == len(given):
            return tuple(group for part in parts for group in part)
    if hasattr(given, "iloc") and np.ndim(given) == 2:
        return tuple(column for _, column in given.items())
    return tuple(np.asarray(given).T) if np.ndim(given) == 2 else (given,)
