"""fixest's ``vcov``, ``cluster``, ``se`` and ``ssc``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from multipanel.errors import OptionError
from multipanel.formula.from_r.expressions import column_text, constants, whole_number
from multipanel.formula.from_r.reader import Call, Chain, Literal, Name, Node, pieces, read, shown
from multipanel.formula.from_r.scope import Scope, only, refusal
from multipanel.formula.from_r.terms import grouping_text
from multipanel.r.arguments import Arguments, one_sided

_PLAIN = dict.fromkeys(("iid", "normal", "standard"), "nonrobust")
_PLAIN |= dict.fromkeys(("hetero", "white", "hc1"), "HC1") | {"hc2": "HC2", "hc3": "HC3"}
_WAYS = {"cluster": 1, "twoway": 2, "threeway": 3, "fourway": 4}
_LAGGED = dict.fromkeys(("nw", "newey_west"), "newey_west")
_LAGGED |= dict.fromkeys(("dk", "driscoll_kraay"), "driscoll_kraay")
# The current name of each argument of ssc(), its former name, and its default.
_SSC = (
    ("K.adj", "adj", True),
    ("K.fixef", "fixef.K", "nonnested"),
    ("K.exact", "fixef.force_exact", False),
    ("G.adj", "cluster.adj", True),
    ("G.df", "cluster.df", "min"),
    ("t.df", "t.df", "min"),
)
KINDS = "Use 'iid', 'hetero', 'cluster', 'twoway', ~a + b, NW(2) ~ id + t or DK(2) ~ t."


def covariance_options(
    arguments: Arguments, scope: Scope, effects: Sequence[tuple[str, ...]], index: list[str] | None
) -> dict[str, Any]:
    """``effects`` has the groupings of each model's effects, on which "cluster" falls back."""
    kind, clusters = arguments.language("vcov", "se"), arguments.language("cluster")
    if isinstance(kind, Call) and [name for name, _ in kind.keywords] == ["CRV1"]:
        kind = Call("~", (read(str(constants(kind.keywords[0][1])[0])),))
    options: dict[str, Any] = {}
    if clusters is not None:
        options["cluster"] = _clusters(clusters, scope)
        ways = str(options["cluster"]).count(" + ") + 1
        if kind is not None and _WAYS.get(shown(kind)) != ways:
            raise OptionError("vcov and cluster ask for different covariances. Give one of them.")
    elif kind is not None:
        options = _of_kind(kind, scope, effects, index)
    if (ssc := arguments.language("ssc")) is not None:
        options["small_sample"] = _small_sample(ssc, options)
    return options


def _clusters(node: Node, scope: Scope) -> Any:
    if isinstance(node, Literal) and np.ndim(node.value):
        return node.value
    if isinstance(node, Call) and node.function in ("c", "list") and node.arguments:
        ways = [
            _named(own.value, scope)
            if isinstance(own, Literal) and isinstance(own.value, str)
            else own
            for own in node.arguments
        ]
    else:
        ways = pieces(one_sided(node), "+")
    return " + ".join(grouping_text(way, scope, "^") for way in ways)


def _named(text: str, scope: Scope) -> Node:
    return read(text) if "^" in text and text not in (scope.columns or ()) else Name(text)


def _of_kind(
    node: Node, scope: Scope, effects: Sequence[tuple[str, ...]], index: list[str] | None
) -> dict[str, Any]:
    if one_sided(node) is not node:
        return {"cluster": _clusters(node, scope)}
    head, *columns = pieces(node, "~")
    call = Call(head.name, ()) if isinstance(head, Name) else head
    name = call.function.lower() if isinstance(call, Call) and len(columns) < 2 else ""
    if isinstance(call, Call) and name in _LAGGED:
        return _autocorrelated(call, columns, scope, index)
    if isinstance(head, Name) and name in _PLAIN and not columns:
        return {"cov_type": _PLAIN[name]}
    if not isinstance(head, Name) or name not in _WAYS:
        raise refusal(f"vcov = {shown(node)}", KINDS)
    if columns:
        return {"cluster": _clusters(columns[0], scope)}
    count, panel = _WAYS[name], tuple(map(column_text, index or ()))
    ways = {(panel if panel and count == 1 else own)[:count] for own in effects}
    if len(ways) > 1 or len(first := ways.pop()) < count:
        raise refusal(
            f"vcov = {name!r} without {count} effects that come first in every model",
            "Name the clusters, as in cluster = ~id.",
        )
    return {"cluster": " + ".join(first)}


def _autocorrelated(
    call: Call, given: list[Node], scope: Scope, index: list[str] | None
) -> dict[str, Any]:
    kind = _LAGGED[call.function.lower()]
    names = [scope.column(own) for side in given for own in pieces(side, "+")]
    lag = only(call, "lag", required=0).get("lag")
    keywords: dict[str, Any] = {} if lag is None else {"maxlags": whole_number(lag)}
    if len(names) not in ((0, 2) if kind == "newey_west" else (0, 1)) or not all(names):
        raise refusal(f"vcov = {shown(Chain((call, *given), ('~',)))}", KINDS)
    if not names and index is None:
        raise OptionError(f"{call.function} needs the time. Give panel.id, as in ~id + year.")
    if names:
        keywords["time"] = names[-1]
    if len(names) == 2:
        keywords["groups"] = column_text(str(names[0]))
    return {"cov_type": kind, "cov_kwds": keywords or None}


def _small_sample(node: Node, options: dict[str, Any]) -> str | None:
    if not isinstance(node, Call) or node.function not in ("ssc", "c") or node.arguments:
        raise refusal(f"ssc = {shown(node)}", "Write ssc() with named arguments.")
    spellings = {own.lower().replace("_", "."): row for row in _SSC for own in row[:2]}
    changed = {}
    for name, value in node.keywords:
        if (row := spellings.get(name.lower().replace("_", "."))) is None:
            raise refusal(f"The argument {name} of ssc()", "Leave it out.")
        if constants(value) not in ([row[2]], ["nested"] * (row[0] == "K.fixef")):
            changed[row[0]] = constants(value)
    kind = "cluster" if "cluster" in options else options.get("cov_type", "nonrobust")
    if not changed:
        return None
    if kind != "nonrobust" and changed == {"K.adj": [False], "G.adj": [False]}:
        return "none"
    if kind == "HC1" and changed == {"K.adj": [False]}:
        return "none"
    raise refusal(
        f"ssc = {shown(node)}",
        "Use the defaults, or with a robust covariance ssc(K.adj = FALSE, G.adj = FALSE).",
    )
