"""The covariance that the caller asks for, read from ``cov_type``, ``cluster`` and their kin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from multipanel.data.panel import PanelIndex
from multipanel.errors import OptionError, UnsupportedError, check_choice
from multipanel.formula import Grouping, ModelSpec, parse_groupings
from multipanel.results.keywords import (
    CLUSTERED,
    HETEROSKEDASTIC,
    KEYWORDS,
    check_keywords,
    needed_groupings,
    settle_groups,
)

Value = TypeVar("Value")

_KINDS = {kind.lower(): kind for kind in KEYWORDS}
_KINDS |= {"hac": "newey_west", "hac-panel": "newey_west", "hac-groupsum": "driscoll_kraay"}


@dataclass(frozen=True, eq=False)
class Request:
    """``groups`` holds groupings or the caller's own arrays, and ``time`` a name or an array.

    ``style`` names the small-sample rule: a value of ``small_sample=``, or one of plm's three.
    ``keywords`` are the rest of ``cov_kwds``. ``is_default`` says that no kind was named.
    """

    kind: str
    style: str
    small_sample: str | None = None
    convention: str | None = None
    groups: tuple[Any, ...] = ()
    time: Any = None
    lags: int | None = None
    repair: bool = True
    keywords: Mapping[str, Any] = field(default_factory=dict)
    resolved: dict[object, Any] = field(default_factory=dict)
    is_default: bool = False

    def resolve(self, name: object, read: Callable[[], Value]) -> Value:
        """Read codes or periods from the data once, so that later tests need no data."""
        if name not in self.resolved:
            self.resolved[name] = read()
        value: Value = self.resolved[name]
        return value

    def groupings(self, index: PanelIndex) -> tuple[Grouping, ...]:
        """The groupings that have to be known in every row."""
        keywords = {**self.keywords, "time": self.time, "maxlags": self.lags}
        return needed_groupings(self.kind, self.groups, keywords, index)


def read_request(
    spec: ModelSpec,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    cluster: Any = None,
    small_sample: str | None = None,
    convention: str | None = None,
    own_keywords: tuple[str, ...] = (),
    resamples_rows: bool = False,
) -> Request:
    rules = (None, "exact", "fixest", "stata", "none", *["rows"] * (convention == "plm"))
    check_choice("small_sample", small_sample, rules)
    if not isinstance(cov_kwds, Mapping | None):
        raise OptionError("cov_kwds= takes a dict, such as {'maxlags': 2}.")
    keywords = dict(cov_kwds or {})
    kind = _read_kind(cov_type, cluster is not None)
    check_keywords(kind, keywords, own_keywords)
    if cluster is not None and keywords.get("groups") is not None:
        raise OptionError("The clusters are given twice. Use cluster= or cov_kwds['groups'].")
    given = keywords.pop("groups", None)
    groups = _read_groups(given if cluster is None else cluster)
    style = _read_style(small_sample, convention, keywords.get("use_correction", True))
    if small_sample == "rows" and kind != "cluster":
        raise OptionError("small_sample='rows' is plm's HC1 factor for clusters. Add cluster=.")
    if spec.random:
        if kind in ("HC2", "HC3"):
            raise UnsupportedError(
                f"{kind} is not defined beside re() terms. Use cov_type='cluster'."
            )
        # Errors in one level of a random effect are correlated, which row-wise errors would ignore.
        style = "none" if kind == "HC0" else style
        kind = "cluster" if kind in HETEROSKEDASTIC else kind
    is_by_rows = resamples_rows and kind == "bootstrap" and not groups and not spec.random
    return Request(
        kind,
        style,
        small_sample,
        convention,
        () if is_by_rows else settle_groups(kind, groups, spec),
        keywords.pop("time", None),
        keywords.pop("maxlags", None),
        keywords.pop("repair", True),
        keywords,
        is_default=cov_type is None and cluster is None,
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
    if has_clusters and kind not in CLUSTERED:
        raise OptionError(f"cluster= conflicts with cov_type={cov_type!r}. Leave out one of them.")
    return str(kind)


def _read_style(small_sample: str | None, convention: str | None, use_correction: object) -> str:
    if not use_correction:
        return "none"
    if convention == "plm" and small_sample == "stata":
        return "plm_sss"
    if small_sample == "rows":
        return "plm_rows"
    return small_sample or (convention if convention != "lme4" else None) or "exact"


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
