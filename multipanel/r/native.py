"""A call of multipanel as a value, which can be run or written out as Python."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from multipanel.api import fit
from multipanel.diagnostics.comparison import hausman
from multipanel.errors import Note, warn
from multipanel.inference.outcomes import TestResult
from multipanel.report.table import table
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

_FUNCTIONS: dict[str, Callable[..., Any]] = {"fit": fit, "hausman": hausman, "table": table}
WIDTH = 100
# Stand-ins for the names of the data's first two columns, from Unicode's private area.
FIRST, SECOND = "\ue000", "\ue001"


@dataclass(frozen=True, eq=False)
class Computed:
    """A value that is no constant: its Python code, and the means to get it."""

    code: str
    get: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Native:
    """``mp.<function>(*arguments, **options)``, or with ``receiver`` a method of its outcome.

    ``notes`` say what differs from R. ``findings`` are those that only the outcome can show.
    """

    function: str
    arguments: tuple[Any, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    receiver: Any = None
    findings: Callable[[Results], list[Note]] = lambda _: []

    def run(self) -> Any:
        function = _FUNCTIONS.get(self.function) if self.receiver is None else None
        function = function or getattr(_value(self.receiver), self.function)
        options = {name: _value(value) for name, value in self.options.items()}
        outcome = self._annotated(function(*map(_value, self.arguments), **options))
        warn(self.notes)
        return outcome

    def _annotated(self, outcome: Any) -> Any:
        if isinstance(outcome, ResultSet):
            return ResultSet(tuple(map(self._annotated, outcome)), outcome.labels)
        if isinstance(outcome, TestResult):
            return replace(outcome, notes=(*outcome.notes, *(note.text for note in self.notes)))
        if not isinstance(outcome, Results):
            return outcome
        warn(found := self.findings(outcome))
        notes = (*outcome._fit.sample_notes, *self.notes, *found)
        return replace(outcome, _fit=replace(outcome._fit, sample_notes=notes))

    def source(self) -> str:
        """One Python expression, after a comment for each note."""
        comments = [f"# {_printable(text)}" for text in dict.fromkeys(_notes(self))]
        return "\n".join([*comments, _code(self, 0)])


def zero_weight_notes(result: Results) -> list[Note]:
    text = "These numbers differ from R's, which counts the rows of weight 0 as observations."
    return [Note(text)] * ("zero weight" in result.dropped)


def _value(value: Any) -> Any:
    if isinstance(value, Native):
        return value.run()
    if isinstance(value, list) and any(isinstance(own, Native | Computed) for own in value):
        return list(map(_value, value))
    if isinstance(value, dict):
        return {name: _value(own) for name, own in value.items()}
    return value.get() if isinstance(value, Computed) else value


def _notes(value: Any) -> list[str]:
    if isinstance(value, Native):
        inner = [value.receiver, *value.arguments]
        return [*_notes(inner), *(note.text for note in value.notes)]
    items = list(value.values()) if isinstance(value, dict) else value
    return [text for own in items for text in _notes(own)] if isinstance(items, list) else []


def _printable(text: str) -> str:
    """Without a line break, by which R text could leave its comment."""
    text = text.replace(FIRST, "the first column").replace(SECOND, "the second column")
    return "".join(char if char.isprintable() else " " for char in text)


def _code(value: Any, indent: int, frame: str = "data") -> str:
    if isinstance(value, Computed):
        return value.code
    if isinstance(value, str):
        return _string(value, frame)
    if isinstance(value, list):
        return _wrapped("[", [_code(own, indent + 4, frame) for own in value], "]", indent)
    if isinstance(value, dict):
        items = [f"{_string(k, frame)}: {_code(v, indent + 4, frame)}" for k, v in value.items()]
        return _wrapped("{", items, "}", indent)
    if not isinstance(value, Native):
        return repr(value)
    frame = value.arguments[1].code if value.function == "fit" else frame
    parts = [_code(argument, indent + 4, frame) for argument in value.arguments]
    parts += [f"{name}={_code(own, indent + 4, frame)}" for name, own in value.options.items()]
    owner = "mp" if value.receiver is None else _code(value.receiver, indent)
    return _wrapped(f"{owner}.{value.function}(", parts, ")", indent)


def _wrapped(opener: str, parts: list[str], closer: str, indent: int) -> str:
    line = f"{opener}{', '.join(parts)}{closer}"
    fits = indent + len(line.rpartition("\n")[2]) <= WIDTH
    if not parts or (fits and not any("\n" in part for part in parts)):
        return line
    margin = " " * indent
    return opener + "".join(f"\n{margin}    {part}," for part in parts) + f"\n{margin}{closer}"


def _string(text: str, frame: str) -> str:
    columns = {FIRST: f"{frame}.columns[0]", SECOND: f"{frame}.columns[1]"}
    if text in columns:
        return columns[text]
    if FIRST in text or SECOND in text:
        template = re.sub(r"[{}]", r"\g<0>\g<0>", text).replace(FIRST, "{0}").replace(SECOND, "{1}")
        return f"{_string(template, frame)}.format(*{frame}.columns)"
    return repr(text) if '"' in text else '"' + repr(f'"{text}')[2:-1].replace("\\'", "'") + '"'
