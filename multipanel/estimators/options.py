"""The options that every estimator takes. A method with more of its own extends them."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from multipanel.effects import Stopping
from multipanel.errors import OptionError, check_choice

CONVENTIONS = (None, "plm", "fixest", "lme4", "stata")


@dataclass(frozen=True, eq=False)
class Options:
    tol: float = 1e-8
    maxiter: int = 10_000
    rng: Any = None
    convention: str | None = None
    covariance_keywords: ClassVar[tuple[str, ...]] = ()
    """What the method takes in ``cov_kwds`` under every kind of covariance."""
    resamples_rows: ClassVar[bool] = False
    """Whether the method has a bootstrap that needs no clusters."""

    def __post_init__(self) -> None:
        check_choice("convention", self.convention, CONVENTIONS)
        check_count("maxiter", self.maxiter)
        if not isinstance(self.tol, numbers.Real) or not 0 < float(self.tol) < 1:
            raise OptionError(f"tol={self.tol!r} must lie between 0 and 1. The default is 1e-8.")
        if self.rng is not None:
            self.generator()

    def with_clusters(self, groups: tuple[Any, ...]) -> Self:
        """The options of one run, for a method whose estimates depend on the clusters."""
        return self

    @property
    def stopping(self) -> Stopping:
        return Stopping(self.tol, self.maxiter)

    def generator(self) -> np.random.Generator:
        try:
            return np.random.default_rng(0 if self.rng is None else self.rng)
        except (TypeError, ValueError):
            raise OptionError("rng= takes a seed of 0 or more, or a numpy Generator.") from None


def check_count(option: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{option}={value!r} must be a whole number, {least} or more.")
