"""The options of the quantile methods."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from multipanel.errors import OptionError, check_choice
from multipanel.estimators.options import Options, check_count


def read_quantiles(given: Any) -> float | tuple[float, ...] | None:
    """A number stays one, and any kind of list becomes a tuple."""
    if given is None:
        return None
    is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
    values = list(given) if is_list else [given]
    for value in values:
        if not _is_number(value) or not 0 < float(value) < 1:
            raise OptionError(
                f"quantile={value if _is_number(value) else repr(value)} must be a number strictly "
                "between 0 and 1, such as 0.5 for the median, or a list of them."
            )
    if not values or len(set(values)) < len(values):
        raise OptionError("quantile= takes a list of different numbers, such as [0.25, 0.5, 0.75].")
    return tuple(map(float, values)) if is_list else float(given)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_bandwidth(value: Any) -> None:
    if value is not None and not (_is_number(value) and 0 < value < math.inf):
        raise OptionError(f"bandwidth={value!r} must be a number above 0, in the outcome's units.")


@dataclass(frozen=True, eq=False)
class QuantileOptions(Options):
    """``_is_named`` says that the caller chose the method."""

    _quantiles: tuple[float, ...] = (0.5,)
    _is_named: bool = True
    covariance_keywords: ClassVar[tuple[str, ...]] = ("bandwidth",)
    resamples_rows: ClassVar[bool] = True

    @property
    def keeps_singletons(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class LossOptions(QuantileOptions):
    bandwidth: float | None = None
    bias_correction: str | None = None
    bias_lags: int | None = None
    penalty: float | Mapping[str, float] | None = None
    shared_effects: str | None = None
    mundlak: bool = False

    @property
    def keeps_singletons(self) -> bool:
        """A lone row bears on the slopes unless its effect is free to fit it."""
        is_penalised = (
            any(self.penalty.values()) if isinstance(self.penalty, Mapping) else self.penalty
        )
        return bool(is_penalised or self.shared_effects)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_bandwidth(self.bandwidth)
        check_choice("bias_correction", self.bias_correction, (None, "analytic", "jackknife"))
        check_choice("mundlak", self.mundlak, (True, False))
        if self.bias_lags is not None:
            check_count("bias_lags", self.bias_lags, 0)
            if self.bias_correction != "analytic":
                raise OptionError("bias_lags= belongs to bias_correction='analytic'. Add that.")
        if self.penalty is not None:
            values = self.penalty.values() if isinstance(self.penalty, Mapping) else [self.penalty]
            if not all(_is_number(value) and 0 <= value < math.inf for value in values):
                raise OptionError(
                    "penalty= takes a number of 0 or more, or one for each fe() term, as in "
                    "{'i:j': 1.0}."
                )
        if not isinstance(self.shared_effects, str | None):
            raise OptionError("shared_effects= names fe() terms, such as 'i:j' or 'i + j'.")
