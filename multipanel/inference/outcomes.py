"""The result of a statistical test."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.inference.pivots import Pivots, Student


@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """A test's outcome, or, in ``reason``, why the test does not apply.

    ``distribution`` is ``"F"``, ``"chi2"``, ``"t"``, ``"normal"`` or ``"bootstrap"``. ``df`` is a
    pair for F, and an array where several t statistics each have their own.
    It is ``"none"`` for a descriptive statistic, which has no p-value.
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
        if self.distribution == "none":
            return f"{self.statistic:.6g}"
        statistics, pvalues = np.atleast_1d(self.statistic), np.atleast_1d(self.pvalue)
        degrees = self.df if isinstance(self.df, np.ndarray) else [self.df] * len(statistics)
        return "; ".join(
            f"{self._label(df)} = {value:.6g}, p {'< 1e-300' if p < 1e-300 else f'= {p:.4g}'}"
            for df, value, p in zip(degrees, statistics, pvalues, strict=True)
        )

    def _label(self, df: Any) -> str:
        if self.distribution == "bootstrap":
            return "bootstrapped " + ("t" if df is None else f"statistic({df})")
        if df is None:
            return "z"
        degrees = df if isinstance(df, tuple) else (df,)
        return f"{self.distribution}({', '.join(str(round(d, 2)) for d in degrees)})"

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}: {self.outcome()}", f"H0: {self.null}", *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class TTestResult(TestResult):
    """Also holds the restriction's estimate and standard error; arrays for several restrictions."""

    effect: Any = math.nan
    sd: Any = math.nan
    _pivots: Pivots | None = None

    @property
    def tvalue(self) -> Any:
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """One row of bounds for each restriction's ``effect``."""
        below, above = (self._pivots or Student(self.df)).margins(alpha)
        return np.column_stack([self.effect - below * self.sd, self.effect + above * self.sd])


def f_result(name: str, null: str, statistic: float, df: tuple[int, float]) -> TestResult:
    statistic = max(float(statistic), 0.0)
    return TestResult(name, null, statistic, float(special.fdtrc(*df, statistic)), "F", df)


def chi2_result(name: str, null: str, statistic: float, df: int) -> TestResult:
    statistic = max(float(statistic), 0.0)
    return TestResult(name, null, statistic, float(special.chdtrc(df, statistic)), "chi2", df)


def two_sided(statistics: Floats, df: int | None) -> Floats:
    """p-values under Student's t, or without ``df`` under the normal."""
    return Student(df).pvalues(statistics)
