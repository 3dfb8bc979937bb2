"""``multipanel translate``."""

from __future__ import annotations

import sys

from multipanel.errors import OptionError
from multipanel.r import translate


def translate_call(call: str | None, data: str | None) -> str:
    if call in (None, "-"):
        try:
            call = sys.stdin.read()
        except UnicodeDecodeError:
            raise OptionError("The input is not text. Give the R call as an argument.") from None
    return translate(str(call), data)
