"""What a reader has to say about a file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Remark:
    """One about a ``column`` matters only to a model that uses it.

    A ``"refusal"`` is a reading that the file leaves open, and ``"order"`` one that matters only on
    a time axis, which refuses it itself. ``"grouping"`` warns only where the values are levels,
    and so does ``"codes"``, which is likely enough for ``mp.read`` to warn of it too.
    """

    text: str
    column: str | None = None
    weight: Literal["quiet", "warning", "grouping", "codes", "order", "refusal"] = "warning"


def give(setting: str) -> str:
    """The remedy of an option, such as ``decimal=','``, for both kinds of user."""
    flag = setting.partition("=")[0].replace("_", "-")
    return f"give {setting} to mp.read (--{flag} on the command line)"
