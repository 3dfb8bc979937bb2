"""The options that settle what a file leaves open."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields

from multipanel.errors import OptionError, check_choice


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Those of ``mp.read``. None leaves the choice to the reader."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skiprows: int | None = None
    skipfooter: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    na_values: str | Sequence[str] | None = None
    text: str | Sequence[str] | None = None
    value_labels: bool | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        check_choice("thousands", self.thousands, (".", ",", " ", "'", None))
        check_choice("dayfirst", self.dayfirst, (True, False, None))
        check_choice("value_labels", self.value_labels, (True, False, None))
        if self.decimal is not None and self.decimal == self.thousands:
            raise OptionError("decimal= and thousands= are the same mark. Give one of them.")
        for name in ("skiprows", "skipfooter"):
            count = getattr(self, name)
            if count is not None and (type(count) is not int or count < 0):
                raise OptionError(f"{name}={count!r} is not a number of rows. Give 0 or more.")
        for name in ("na_values", "text"):
            words = getattr(self, name)
            if not (words is None or isinstance(words, str | int | float | list | tuple | set)):
                raise OptionError(f"{name}= takes one value, or a list of them.")
        if not (self.sheet is None or type(self.sheet) in (str, int)):
            raise OptionError("sheet= takes one sheet's name, or its position from 0.")
        if self.sep is not None and not _is_separator(self.separator):
            raise OptionError(f"sep={self.sep!r} is no separator. Give one character, such as ';'.")
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise OptionError(
                f"encoding={self.encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'."
            )

    @property
    def separator(self) -> str | None:
        return "\t" if self.sep in ("tab", r"\t") else " " if self.sep == r"\s+" else self.sep

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    @property
    def missing_words(self) -> list[str]:
        return _listed(self.na_values)

    @property
    def text_columns(self) -> list[str]:
        return _listed(self.text)

    def allow(self, kind: str, *names: str) -> None:
        """Refuse the given options that this kind of file has no use for."""
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) is not None:
                raise OptionError(f"{field.name}= does not apply to {kind}. Leave it out.")


def _listed(words: object) -> list[str]:
    every = words if isinstance(words, list | tuple | set) else [] if words is None else [words]
    return [str(word).strip() for word in every]


def _is_separator(mark: object) -> bool:
    return isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, UnicodeError):
        return False
    return True
