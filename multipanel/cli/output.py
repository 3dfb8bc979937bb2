"""JSON and CSV for scripts."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

from multipanel.results.formats.sheets import inert


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: without_nan(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(table: pd.DataFrame, notes: Iterable[str]) -> str:
    """The notes go to standard error."""
    for note in dict.fromkeys(notes):
        print(f"Note: {note}", file=sys.stderr)
    table = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell)
    return str(table.rename(inert).to_csv(lineterminator="\n")).rstrip()
