"""The distributions that t statistics are referred to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.errors import OptionError


class Pivots(Protocol):
    """The distributions of some t statistics under their nulls."""

    @property
    def distribution(self) -> str: ...
    @property
    def df(self) -> Any: ...
    def pvalues(self, statistics: Floats) -> Floats: ...
    def margins(self, alpha: float) -> tuple[Any, Any]:
        """How many standard errors an interval reaches below and above the estimate."""


@dataclass(frozen=True, eq=False)
class Student:
    """``df`` is one number, one for each statistic, or None for the normal."""

    df: Any

    @property
    def distribution(self) -> str:
        return "normal" if self.df is None else "t"

    def pvalues(self, statistics: Floats) -> Floats:
        below = -np.abs(statistics)
        tails: Floats = special.ndtr(below) if self.df is None else special.stdtr(self.df, below)
        return 2 * tails

    def margins(self, alpha: float) -> tuple[Any, Any]:
        check_alpha(alpha)
        low = special.ndtri(alpha / 2) if self.df is None else special.stdtrit(self.df, alpha / 2)
        return -low, -low


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1. For 95% intervals use 0.05.")
