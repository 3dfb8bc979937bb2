"""The options of the local polynomial methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.errors import OptionError, check_choice
from multipanel.estimators.options import Options
from multipanel.estimators.smooth.window import KERNELS

RULES = ("cv", "rule_of_thumb")


@dataclass(frozen=True, eq=False)
class SmoothOptions(Options):
    """``bandwidth`` is a rule, one number, or a number for each variable of s()."""

    bandwidth: Any = "cv"
    kernel: str = "epanechnikov"
    degree: int = 1
    variances: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        is_count = isinstance(self.degree, np.integer)
        check_choice("degree", int(self.degree) if is_count else self.degree, (0, 1, 2))
        if self.convention is not None:
            raise OptionError("No other package's convention covers s(). Leave out convention=.")

    @property
    def rule(self) -> str | None:
        if self.bandwidth is None:
            return RULES[0]
        return self.bandwidth if isinstance(self.bandwidth, str) else None

    def given_bandwidth(self, names: Sequence[str], ranges: Floats) -> Floats | None:
        given = self.bandwidth
        if self.rule in RULES:
            return None
        if isinstance(given, Mapping | pd.Series):
            given = [given[name] for name in names] if set(given.keys()) == set(names) else None
        values = np.asarray(given, object)
        is_numeric = all(
            isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values.flat
        )
        if not is_numeric or values.shape not in ((), (len(names),)):
            raise OptionError(
                f"bandwidth={self.bandwidth!r} is not available. Use 'cv', 'rule_of_thumb', a "
                f"number, or a list or dict with one number for each of {', '.join(names)}."
            )
        bandwidth = np.broadcast_to(values.astype(float), len(names)).copy()
        if not np.all((bandwidth > 1e-9 * ranges) & np.isfinite(bandwidth)):
            raise OptionError(
                f"bandwidth={self.bandwidth!r} must be finite and positive, and above 1e-9 of the "
                "variable's range. It is in the units of the variable."
            )
        return bandwidth
