"""What plm's functions share: the index, the parts of a formula, and the robust covariances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from multipanel.errors import DataError, OptionError
from multipanel.formula import Product, parse
from multipanel.formula.from_r.expressions import column_text, constants, whole_number
from multipanel.formula.from_r.reader import Call, Name, Node, pieces, shown, unbracketed
from multipanel.formula.from_r.scope import Scope, matched, refusal
from multipanel.formula.from_r.terms import (
    Signed,
    has_dot,
    outcome_text,
    sides,
    signed_terms,
    sum_text,
    with_other_columns,
)
from multipanel.r.arguments import Arguments, chosen, given_only
from multipanel.r.codings import coding_notes
from multipanel.r.native import FIRST, SECOND, Computed, Native

_COVARIANCES = {
    "vcovHC": ("x", "method", "type", "cluster"),
    "vcovDC": ("x", "type"),
    "vcovSCC": ("x", "type", "maxlag"),
    "vcovNW": ("x", "type", "maxlag"),
}


@dataclass(frozen=True, eq=False)
class Panel:
    """``index`` has the unit, the time and perhaps a group of units. ``parts`` lie between bars."""

    arguments: Arguments
    index: list[str]
    scope: Scope
    outcome: str
    parts: list[Signed]

    @classmethod
    def read(cls, arguments: Arguments, formula: Node, most_parts: int = 1) -> Panel:
        index = _index(arguments)
        scope = arguments.frame.scope("plm", tuple(index))
        left, right, *others = sides(formula)
        first, *later = map(signed_terms, pieces(right, "|"))
        if others or len(later) >= most_parts:
            raise refusal(formula, f"{arguments.function}() takes {most_parts - 1} '|' at most.")
        first = with_other_columns(first, left, scope)
        for part in filter(has_dot, later):
            if ("+", Name(".")) in part:  # which here stands for the regressors
                at = part.index(("+", Name(".")))
                part[at : at + 1] = first
        return cls(arguments, index, scope, outcome_text(left, scope), [first, *later])

    @property
    def unit(self) -> str:
        return column_text(self.index[0])

    @property
    def time(self) -> str:
        return column_text(self.index[1])

    def text(self, part: int = 0) -> str:
        return sum_text(self.parts[part], self.scope)

    def products(self, part: int = 0) -> tuple[Product, ...]:
        return parse(f"`{FIRST}{SECOND}` ~ {self.text(part)}").regressors

    def fit(self, formula: str, **options: Any) -> Native:
        """The native call, with the options that all of plm's functions have."""
        arguments = self.arguments
        options = {"method": None, "index": self.index[:2], **options}
        options |= {"subset": arguments.subset(self.scope), "missing": arguments.missing()}
        spec = parse(formula)
        self.scope.notes.extend(coding_notes(spec, self.scope))
        if spec.offsets:
            arguments.note("These numbers differ from plm's, which passes over offset().")
        return Native(
            "fit",
            (formula, arguments.frame.argument()),
            given_only(options | {"convention": "plm"}),
            arguments.finish(self.scope),
        )

    def covariance(self, node: Node | None) -> dict[str, Any]:
        """From ``vcovHC``, ``vcovHC(m, type = "sss")``, or a function that makes such a call."""
        if node is None:
            return {}
        function, found = covariance_call(node)
        kind = _setting(found, "type", ("HC0", "sss", "HC1"))
        method = _setting(found, "method", ("arellano", "white1", "white2"))
        is_by_time = _setting(found, "cluster", ("group", "time")) == "time"
        way = self.time if is_by_time else self.unit
        if method == "white1":
            return {"cov_type": "HC0" if kind == "HC0" else "HC1"}
        if kind != "HC0" and (function, method) != ("vcovHC", "arellano"):
            raise refusal(f"type = {kind!r} in {shown(node)}", "Use type = 'HC0'.")
        if method == "white2":
            return {"cov_type": "groupwise", "cov_kwds": {"groups": way, "df_correction": False}}
        if function == "vcovHC":
            return {"cluster": way, "small_sample": {"sss": "stata", "HC1": "rows"}.get(kind)}
        if function == "vcovDC":
            return {"cluster": f"{self.unit} + {self.time}", "cov_kwds": {"repair": False}}
        return {
            "cov_type": "driscoll_kraay" if function == "vcovSCC" else "newey_west",
            "cov_kwds": {"maxlags": whole_number(found["maxlag"])} if "maxlag" in found else None,
        }


def covariance_call(node: Node) -> tuple[str, dict[str, Node]]:
    """The function, and its arguments but the model."""
    if isinstance(node, Call) and node.function == "function":
        node = unbracketed(node.arguments[-1])
    call = Call(node.name, ()) if isinstance(node, Name) else node
    if not isinstance(call, Call) or call.function not in _COVARIANCES:
        raise refusal(
            f"vcov = {shown(node)}",
            f"Use one of {', '.join(_COVARIANCES)}; from Python, in quotes.",
        )
    found = matched(call, _COVARIANCES[call.function])
    if unknown := [name for name in found if name not in _COVARIANCES[call.function]]:
        raise refusal(f"The argument {unknown[0]} of {call.function}()", "Leave it out.")
    if not isinstance(found.pop("x", Name("x")), Name):
        raise refusal(f"vcov = {shown(node)}", "Give the arguments with their names.")
    return call.function, found


def _setting(found: dict[str, Node], name: str, choices: tuple[str, ...]) -> str:
    values = constants(found[name]) if name in found else choices[:1]
    return chosen(f"{name} of vcov", values[0] if len(values) == 1 else values, choices)


def _index(arguments: Arguments) -> list[str]:
    names, frame = arguments.values("index"), arguments.frame
    if names is None and frame.source is None:
        arguments.note(
            "Without index, plm takes the first two columns for the unit and the time. As "
            "regressors they are factors to plm: write them in C()."
        )
        return [FIRST, SECOND]
    if names is None:
        names = list(frame.at_hand.default_index or frame.at_hand.column_names[:2])
    if len(names) == 1 and type(names[0]) in (int, float) and names[0] % 1 == 0 and names[0] > 0:
        return _numbered(arguments, int(names[0]))
    if not 1 <= len(names) <= 3 or not all(isinstance(name, str) for name in names):
        raise OptionError("index takes the names of the unit and the time, or the number of units.")
    if len(names) > 1:
        return names
    unit = names[0]

    def counts() -> Any:
        frame.at_hand.require(unit)
        return frame.at_hand.to_pandas().groupby(unit, observed=True).cumcount().to_numpy() + 1

    frame.added["time"] = Computed(f"{frame.code}.groupby({unit!r}).cumcount() + 1", counts)
    return [unit, "time"]


def _numbered(arguments: Arguments, n_units: int) -> list[str]:
    """For balanced data that are sorted by unit, and have no columns for the index."""
    frame = arguments.frame
    if frame.source is not None and frame.source.n_rows % n_units:
        raise DataError(
            f"index = {n_units} needs units of one length, but the data have "
            f"{frame.source.n_rows:,} rows. Name the columns of the unit and the time."
        )

    def numbers(part: int) -> Any:
        return np.divmod(np.arange(frame.at_hand.n_rows), frame.at_hand.n_rows // n_units)[part] + 1

    code = f"np.arange(len({frame.code})) {{}} (len({frame.code}) // {n_units}) + 1"
    frame.added["id"] = Computed(code.format("//"), lambda: numbers(0))
    frame.added["time"] = Computed(code.format("%"), lambda: numbers(1))
    return ["id", "time"]
