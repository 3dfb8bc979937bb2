"""The result of a statistical test."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.errors import OptionError


@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """A test's outcome, or, in ``reason``, why the test does not apply.

    ``distribution`` is ``"F"``, ``"chi2"``, ``"t"`` or ``"normal"``, and ``df`` is a pair for F.
    A test that does not apply has NaN for ``statistic`` and ``pvalue``.
    """

    __test__: ClassVar[bool] = False

    name: str
    null: str
    statistic: Any = math.nan
    pvalue: Any = math.nan
    distribution: str | None = None
    df: Any = None
    reason: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def applies(self) -> bool:
        return self.reason is None

    @property
    def fvalue(self) -> float:
        """The statistic of an F test; NaN for any other."""
        return float(self.statistic) if self.distribution == "F" else math.nan

    def outcome(self) -> str:
        """The statistic and its p-value in words, such as ``F(2, 188) = 3.1, p = 0.047``."""
        if self.reason is not None:
            return f"not available: {self.reason}"
        degrees = self.df if isinstance(self.df, tuple) else () if self.df is None else (self.df,)
        label = f"{self.distribution}({', '.join(map(str, degrees))})" if degrees else "z"
        pairs = zip(np.atleast_1d(self.statistic), np.atleast_1d(self.pvalue), strict=True)
        return "; ".join(
            f"{label} = {value:.6g}, p {'< 1e-300' if p < 1e-300 else f'= {p:.4g}'}"
            for value, p in pairs
        )

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}: {self.outcome()}", f"H0: {self.null}", *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class TTestResult(TestResult):
    """Also holds the restriction's estimate and standard error; arrays for several restrictions."""

    effect: Any = math.nan
    sd: Any = math.nan

    @property
    def tvalue(self) -> Any:
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """One row of bounds for each restriction's ``effect``."""
        margin = critical_value(alpha, self.df) * self.sd
        return np.column_stack([self.effect - margin, self.effect + margin])


def f_result(name: str, null: str, statistic: float, df: tuple[int, int]) -> TestResult:
    statistic = max(float(statistic), 0.0)
    return TestResult(name, null, statistic, float(special.fdtrc(*df, statistic)), "F", df)


def chi2_result(name: str, null: str, statistic: float, df: int) -> TestResult:
    statistic = max(float(statistic), 0.0)
    return TestResult(name, null, statistic, float(special.chdtrc(df, statistic)), "chi2", df)


def two_sided(statistics: Floats, df: int | None) -> Floats:
    """p-values under Student's t, or without ``df`` under the normal."""
    tails: Floats = (
        special.ndtr(-np.abs(statistics)) if df is None else special.stdtr(df, -np.abs(statistics))
    )
    return 2 * tails


def critical_value(alpha: float, df: int | None) -> float:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1. For 95% intervals use 0.05.")
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))
