"""Normalised fixed effects and their contrasts, with standard errors."""

from __future__ import annotations

from typing import Any

import pandas as pd

from multipanel.errors import UnsupportedError
from multipanel.inference.outcomes import TTestResult
from multipanel.results.covariances import Covariances


def infer_effects(
    covariances: Covariances,
    grouping: str | None,
    constraint: str | None,
    contrast: Any,
    detail: bool,
) -> pd.DataFrame | TTestResult:
    raise UnsupportedError(
        "This version gives no standard errors of effects. Write the term with C() for them."
    )
