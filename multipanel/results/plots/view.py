"""What the caller asks of a plot."""

from __future__ import annotations

from dataclasses import dataclass

from multipanel.results.naming import Naming


@dataclass(frozen=True)
class View:
    naming: Naming
    alpha: float = 0.05
    grouping: str | None = None
