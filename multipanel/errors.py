"""Every exception and warning of the package."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any


class MultipanelError(Exception):
    """Base of everything that multipanel raises."""


class FormulaError(MultipanelError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(MultipanelError, ValueError):
    """The data do not hold what the model needs."""


class OptionError(MultipanelError, ValueError):
    """An option is unknown, has a bad value or conflicts with another."""


class UnsupportedError(MultipanelError, ValueError):
    """The method cannot take this model."""


class IdentificationError(MultipanelError, ValueError):
    """The data cannot tell two parts of the model apart."""


class LimitError(MultipanelError, ValueError):
    """The request is past a stated limit, or beyond the machine's memory."""


class MissingLibraryError(MultipanelError, ImportError):
    """An optional library is not installed."""


class MultipanelWarning(UserWarning):
    """Base of everything that multipanel warns of."""


@dataclass(frozen=True, slots=True)
class Note:
    """A remark that stays on a result. Unless it is ``quiet``, it is also issued as a warning."""

    text: str
    quiet: bool = False


def warn(notes: Iterable[Note]) -> None:
    """Issue the notes as warnings that point at the caller's own line."""
    texts = [note.text for note in notes if not note.quiet]
    if not texts:
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for text in texts:
        warnings.warn(text, MultipanelWarning, stacklevel=level)


@contextmanager
def silence() -> Iterator[None]:
    """For work whose notes the caller reports itself."""
    with warnings.catch_warnings(action="ignore", category=MultipanelWarning):
        yield


@contextmanager
def recorded() -> Iterator[list[warnings.WarningMessage]]:
    """Collects the warnings in place of issuing them, ours whatever the caller's filters say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MultipanelWarning)
        yield caught


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """A sentence, led by a space, that names the nearest choices; empty if none is near."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.5)
    if not nearest:
        return ""
    return f" Did you mean {' or '.join(repr(by_folded[match]) for match in nearest)}?"


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value of an option that is not among its choices."""
    allowed = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        listed = ", ".join(repr(choice) for choice in allowed if choice is not None)
        raise OptionError(
            f"{option}={value!r} is not available. Use one of {listed}."
            + did_you_mean(value, allowed)
        )


def import_extra(module: str, extra: str, user: str) -> Any:
    """An optional library, or an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"{user} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install it with: pip install "multipanel[{extra}]"'
        ) from None


def count_of(number: int, noun: str) -> str:
    """``"1 row"`` or ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
