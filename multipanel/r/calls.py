"""From an R call, as text or as Python's arguments, to the native call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from multipanel.data.source import Source
from multipanel.errors import LimitError, OptionError, did_you_mean
from multipanel.formula.from_r.reader import (
    Call,
    Chain,
    Literal,
    Name,
    Node,
    read,
    shown,
    unbracketed,
)
from multipanel.formula.from_r.scope import matched, only, refusal
from multipanel.r.arguments import Arguments, node_of
from multipanel.r.dynamic_panels import translate_pgmm
from multipanel.r.fixest import translate_fixest
from multipanel.r.frames import Frame, python_name
from multipanel.r.hausman import compare_fits, translate_phtest
from multipanel.r.linear_panels import translate_pcce, translate_plm, translate_pmg
from multipanel.r.lme4 import translate_lme4
from multipanel.r.native import Computed, Native
from multipanel.r.tables import translate_etable

_OF_FIXEST = "subset split fsplit split.keep split.drop cluster se ssc panel.id"
_OF_LME4 = "subset weights na.action offset contrasts"
# The translation of each function, and its first parameters in R's order.
FUNCTIONS: dict[str, tuple[Callable[[Arguments], Native], str]] = {
    "feols": (translate_fixest, f"fml data vcov weights offset {_OF_FIXEST}"),
    "fepois": (translate_fixest, f"fml data vcov offset weights {_OF_FIXEST}"),
    "feglm": (translate_fixest, f"fml data family vcov offset weights {_OF_FIXEST}"),
    "plm": (
        translate_plm,
        "formula data subset weights na.action effect model random.method random.models "
        "random.dfcor inst.method restrict.matrix restrict.rhs index",
    ),
    "pgmm": (
        translate_pgmm,
        "formula data subset na.action effect model collapse lost.ts transformation fsm index",
    ),
    "pmg": (translate_pmg, "formula data subset na.action model index trend"),
    "pcce": (translate_pcce, "formula data subset na.action model index trend"),
    "phtest": (translate_phtest, "x data model effect method index vcov"),
    "lmer": (translate_lme4, f"formula data REML control start verbose {_OF_LME4}"),
    "glmer": (translate_lme4, f"formula data family control start verbose nAGQ {_OF_LME4}"),
}
_BY_ROW = ("weights", "subset")


@contextmanager
def _within_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise LimitError("This R text is nested too deeply. Compute parts as columns.") from None


def from_python(function: str, given: Mapping[str, Any]) -> Native:
    """``given`` holds the arguments by their names in Python, the data among them."""
    others = {name: value for name, value in given.items() if name != "data"}
    frame = Frame("data", Source(given["data"]))
    with _within_depth():
        return FUNCTIONS[function][0](Arguments(function, nodes_of(others), frame))


def without_data(function: str, given: Mapping[str, Any]) -> Arguments:
    return Arguments(function, nodes_of(given), Frame("data", None))


def nodes_of(given: Mapping[str, Any]) -> dict[str, Node]:
    return {
        name.replace("_", "."): Literal(value) if name in _BY_ROW else node_of(value)
        for name, value in given.items()
        if value is not None
    }


def from_text(text: str, data: Any = None) -> Native:
    if not isinstance(text, str):
        raise OptionError(
            "translate() takes the text of an R call, such as 'lmer(y ~ (1 | g), d)'."
        )
    with _within_depth():
        return _translated(read(text), None if data is None else Source(data))


def _translated(
    node: Node, source: Source | None, added: Mapping[str, Node] | None = None
) -> Native:
    """``added`` are the arguments of a summary() around the call."""
    call = unbracketed(node)
    name = call.function if isinstance(call, Call) else ""
    if not isinstance(call, Call) or name not in (*FUNCTIONS, "etable", "summary"):
        raise refusal(
            f"{name}()" if name.isidentifier() else f"{shown(call)} as an R call",
            f"Give a call of {', '.join(FUNCTIONS)} or etable.{did_you_mean(name, FUNCTIONS)}",
        )
    if name == "summary":
        found = matched(call, ("object", "vcov"))
        if "object" not in found or added:
            raise refusal(call, "Put one call of an estimator inside summary().")
        inner = _translated(found.pop("object"), source, found)
        return Native("summary", receiver=inner) if inner.function == "fit" else inner
    if name == "etable":
        models = [_model(own, source) for own in call.arguments]
        named = dict(call.keywords) | dict(added or {})
        return translate_etable(Arguments(name, named, Frame("data", None)), models)
    translation, parameters = FUNCTIONS[name]
    found = matched(call, parameters.split())
    if twice := found.keys() & (added or {}).keys():
        raise OptionError(f"{min(twice)} is given twice. Give it once.")
    found |= added or {}
    if name == "phtest" and "x" in found and not isinstance(found["x"], Chain | Literal):
        second = found.pop("x2" if "x2" in found else "data", None)
        if second is None or ("data", second) in call.keywords:
            raise refusal("A formula by its name", "Write the formula itself.")
        models = [_model(found.pop("x"), source), _model(second, source)]
        return compare_fits(Arguments(name, found, Frame("data", None)), *models)
    frame = Frame(_frame_name(found), source)
    return translation(Arguments(name, found, frame))


def _model(node: Node, source: Source | None) -> Any:
    if isinstance(node, Name):
        return Computed(python_name(node.name), lambda: None)
    if isinstance(node, Call) and node.function == "list" and not node.keywords:
        return [_model(own, source) for own in node.arguments]
    return _translated(node, source)


def _frame_name(found: dict[str, Node]) -> str:
    """Takes the data from the arguments, and adds what pdata.frame() or panel() says of them."""
    data = found.pop("data", Name("data"))
    if isinstance(data, Call) and data.function in ("pdata.frame", "panel"):
        name = "index" if data.function == "pdata.frame" else "panel.id"
        inner = only(data, "x" if name == "index" else "data", name)
        found |= {name: inner.pop(name)} if name in inner else {}
        (data,) = inner.values()
    if not isinstance(data, Name):
        raise refusal(f"data = {shown(data)}", "Name a frame, and select its rows by subset.")
    return data.name
