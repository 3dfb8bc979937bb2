"""What the Newton loop, and everything after it, needs to know of an outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from multipanel.arrays import Floats, Mask
from multipanel.errors import DataError, count_of

Sides: TypeAlias = NDArray[np.int8]
"""Per row, -1 or 1 if its fit improves without end as its index falls or rises, and else 0."""


class Derivatives(NamedTuple):
    """Per row: the loss, and minus its first and a positive second derivative in the index."""

    loss: Floats
    score: Floats
    curvature: Floats


class Loss(ABC):
    """A function of each row's outcome and index η, whose weighted sum is minimised."""

    @abstractmethod
    def derivatives(self, y: Floats, index: Floats) -> Derivatives:
        """The loss is NaN or infinite where the index is not admissible."""

    def index_unit(self, index: Floats) -> float:
        """The size of a large change in the index."""
        return 1.0


class Family(Loss):
    """A distribution and a link. Its loss is minus the log-likelihood, up to terms without η.

    Binomial outcomes are shares here, and their trials are weights.
    """

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def is_binomial(self) -> bool:
        return False

    @property
    def is_canonical(self) -> bool:
        """Whether the curvature is the expected information."""
        return False

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a free factor."""
        return False

    @property
    def n_shape_params(self) -> int:
        """How many parameters ``refined`` estimates."""
        return 0

    @abstractmethod
    def check(self, y: Floats, trials: Floats | None, name: str) -> None:
        """Refuse an outcome that the family cannot have."""

    @abstractmethod
    def sides(self, y: Floats) -> Sides: ...

    @abstractmethod
    def start(self, y: Floats) -> Floats:
        """A rough index for each row, from its outcome."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, index: Floats) -> Floats: ...

    @abstractmethod
    def mean_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        """The mean's first and second derivatives in the index."""

    @abstractmethod
    def information(self, index: Floats) -> Floats:
        """The expected curvature."""

    @abstractmethod
    def deviance(self, y: Floats, index: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, y: Floats, index: Floats, precision: Floats | float) -> Floats:
        """``precision`` is a row's trials, or its analytic weight over the dispersion."""

    def refined(self, y: Floats, index: Floats, weights: Floats | None) -> Family:
        """The family with its own parameters at their best, given the index."""
        return self

    def held(self) -> Family:
        """The family with its own parameters fixed where they are."""
        return self


def sides_of(falls: Mask, rises: Mask) -> Sides:
    return np.asarray(np.subtract(rises, falls, dtype=np.int8))


def refuse_values(bad: Mask, y: Floats, name: str, need: str, remedy: str) -> None:
    if bad.any():
        raise DataError(
            f"{need}, but {name} has values such as {y[bad.argmax()]:g}, in "
            f"{count_of(int(bad.sum()), 'row')}. {remedy}"
        )
