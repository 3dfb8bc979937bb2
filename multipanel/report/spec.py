"""Reads a report's spec. Specs are stored by users, so every key here must keep its meaning."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from multipanel.api.functions import MODEL_OPTIONS
from multipanel.api.plan import COVARIANCE_OPTIONS, RUNTIME_OPTIONS
from multipanel.data.files import ReadOptions
from multipanel.data.files.encodings import BYTE_ORDER_MARKS
from multipanel.errors import DataError, OptionError, did_you_mean
from multipanel.estimators.registry import REGISTRY

KEYS = ("title", "data", "index", "model", "read", "labels", "table")
TABLE_KEYS = ("keep", "drop", "order", "stars", "digits", "statistic", "stats", "notes")
WEIGHTS_KEYS = ("file", "on", "normalize", "by")
MOST_BYTES = 1_000_000
_PATH = re.compile(r"""(\b(?:data|file)["']?\s*=\s*")([^"\n]*)(?=")""")
_CURLY = "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"
_CURLY += "\N{DOUBLE LOW-9 QUOTATION MARK}"


@dataclass(frozen=True)
class Spec:
    """``models`` holds each ``[[model]]`` table, with a ``name``. Paths start from ``folder``."""

    title: str
    data: str
    index: list[str] | None
    models: list[dict[str, Any]]
    read: dict[str, Any]
    labels: dict[str, str]
    table: dict[str, Any]
    folder: Path

    def locate(self, path: str) -> Path:
        """A path that was written on Windows works elsewhere too."""
        as_written = self.folder / os.path.expanduser(path)
        return as_written if os.path.exists(as_written) else self.folder / _slashed(path)


def fit_options() -> list[str]:
    """Those of any method."""
    own = (name for estimator in REGISTRY for name in estimator.option_names)
    shared = ("method", "by", *MODEL_OPTIONS, *COVARIANCE_OPTIONS, *RUNTIME_OPTIONS)
    return list(dict.fromkeys([*shared, *own]))


def read_options() -> list[str]:
    return [field.name for field in fields(ReadOptions)]


def check_keys(given: object, known: Collection[str], place: str) -> None:
    if not isinstance(given, Mapping):
        raise OptionError(f"{place} must be a table of keys and values, not {given!r}.")
    for key in (key for key in given if key not in known):
        hint = did_you_mean(key, known) or f" Its keys are {', '.join(known)}."
        if key in KEYS:
            hint = " Move it to the top of the spec, above the first line in square brackets."
        elif known is KEYS and key in (*fit_options(), "name", "formula"):
            hint = " It belongs below a line [[model]]."
        elif known is KEYS and key in (*read_options(), *TABLE_KEYS):
            hint = f" It belongs below a line [{'table' if key in TABLE_KEYS else 'read'}]."
        raise OptionError(f"{place} has the unknown key {key!r}.{hint}")


def read_spec(path: str | os.PathLike[str]) -> Spec:
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(
            f"The spec {file} cannot be read: {error.strerror}. Check the path."
        ) from None
    try:
        return _checked(_parse(_decode(content)), file.parent)
    except OptionError as error:
        raise OptionError(f"{file.name}: {error}") from None


def _slashed(path: str) -> str:
    return os.path.expanduser(path.strip().replace("\\", "/"))


def _decode(content: bytes) -> str:
    encoding = next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and b"\0" in content[:4]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(attempt)
        except UnicodeError:
            continue
        text = text.lstrip("\N{BOM}").rstrip("\x1a")
        if "\0" not in text and len(content) <= MOST_BYTES and not text.startswith("{\\rtf"):
            return re.sub(r"\r+\n|\r", "\n", text)
    raise OptionError("This is not a spec in plain text. Save it as a text file in UTF-8.")


def _parse(text: str) -> dict[str, Any]:
    """A line that TOML refuses gets a second chance, without what editors put in unasked."""
    lines = _PATH.sub(_with_literal_backslashes, text).split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            found = re.search(r"at line (\d+)", str(error))
            at = int(found[1]) - 1 if found else len(lines) - 1
            mended = _mended(lines[at])
            if mended == lines[at]:
                line = text.split("\n")[at][:80]
                raise OptionError(
                    f"This is not valid TOML: {error}. Check {line!r}. Text needs quotes, a key "
                    "may stand once in its table, and each model begins with [[model]]."
                ) from None
            lines[at] = mended


def _with_literal_backslashes(path: re.Match[str]) -> str:
    r"""In "data\trade.csv", TOML would see a tab."""
    escapes = r"(\\\\|\\u[0-9A-Fa-f]{4}|\\U000[0-9A-Fa-f]{5})|\\"
    return path[1] + re.sub(escapes, lambda found: found[1] or "\\\\", path[2])


def _mended(line: str) -> str:
    """One repair at a time, so that text inside a value changes only if nothing else helps."""
    space = "[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{BOM}]"
    single = "[\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}]"
    repairs = {
        r"^```\w*\s*$": "",
        space: " ",
        f"[{_CURLY}]": '"',
        single: "'",
        r"(?<==)\s*(True|TRUE)\b": " true",
        r"(?<==)\s*(False|FALSE)\b": " false",
    }
    attempts = (re.sub(pattern, plain, line) for pattern, plain in repairs.items())
    return next((attempt for attempt in attempts if attempt != line), line)


def _checked(document: dict[str, Any], folder: Path) -> Spec:
    check_keys(document, KEYS, "The spec")
    given = document.get("model", [])
    models = [_model(own, at) for at, own in enumerate(_listed(given), 1)]
    for key, known in (("read", read_options()), ("table", TABLE_KEYS)):
        check_keys(document.get(key, {}), known, f"[{key}]")
    if not isinstance(document.get("data"), str) or not document["data"].strip():
        raise OptionError('The spec names no file of data. Add a line such as data = "trade.csv".')
    if not models:
        raise OptionError("The spec has no model. Add [[model]], and below it name and formula.")
    names = [model["name"] for model in models]
    if twice := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"Several models are called {twice[0]!r}. Give each its own name.")
    return Spec(
        _text(document.get("title", "Report"), "title"),
        document["data"],
        _names(document.get("index")),
        models,
        document.get("read", {}),
        document.get("labels", {}),
        document.get("table", {}),
        folder,
    )


def _model(given: Any, number: int) -> dict[str, Any]:
    place = f"Model {number}"
    check_keys(given, ["name", "formula", *fit_options()], place)
    formulas = _listed(given.get("formula"))
    if not formulas or not all(isinstance(formula, str) for formula in formulas):
        raise OptionError(f'{place} has no formula. Add a line such as formula = "y ~ x + fe(i)".')
    model = {**given, "name": _text(given.get("name", place), "name")}
    if "index" in model:
        model["index"] = _names(model["index"])
    for weights in weights_tables(given["spatial"]).values() if "spatial" in given else ():
        check_keys(weights, WEIGHTS_KEYS, f"{place}'s spatial")
        if not isinstance(weights.get("file"), str):
            raise OptionError(f'{place}\'s weights need a file: spatial = {{file = "w.csv"}}.')
    return model


def weights_tables(given: Any) -> dict[str | None, Any]:
    """One table with a ``file``, or several by name."""
    if isinstance(given, dict) and given and all(isinstance(own, dict) for own in given.values()):
        return dict(given)
    return {None: {"file": given} if isinstance(given, str) else given}


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _names(given: Any) -> Any:
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else given


def _text(given: object, key: str) -> str:
    if isinstance(given, list | dict | bool) or not str(given).strip():
        raise OptionError(f"{key} = {given!r} is empty, or is no text. Write one in quotes.")
    return str(given)
