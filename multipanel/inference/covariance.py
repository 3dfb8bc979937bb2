"""A covariance of estimates, with what tests need to know about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.errors import Note
from multipanel.inference.outcomes import TestResult
from multipanel.inference.pivots import Pivots, Student

# A variance this far below the classical one is rounding error, or the zero that a repair left.
VANISHED = 1e-14
# A robust variance that misses more than this share of the classical one is not reported.
MOST_UNSEEN = 0.1


class Reference(Protocol):
    """Null distributions that depend on what is tested. Directions are those of ``inner``."""

    @property
    def description(self) -> str: ...

    def pivots(self, directions: Floats) -> Pivots:
        """For the t statistic along each row."""

    def joint(self, plain: TestResult, basis: Floats, gap: Floats) -> TestResult:
        """Mend the Wald or F test of estimates that miss the null by ``gap`` along ``basis``."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """The estimates' covariance is ``root @ inner @ root.T``.

    Classically, ``inner`` is ``variance`` times the identity. Tests work on ``inner``, so they
    depend neither on units nor on how collinear the regressors are. ``df`` is None for normal
    inference, and ``unrepaired`` is ``inner`` before its negative eigenvalues were set to zero.
    A ``reference`` takes the place of ``df`` in tests. ``unseen`` is the part of the identity
    that no residual bears on, as where one cluster alone determines an estimate.
    """

    kind: str
    description: str
    root: Floats
    variance: float
    inner: Floats
    df: int | None
    n_groups: int | None = None
    notes: tuple[Note, ...] = ()
    unrepaired: Floats | None = None
    reference: Reference | None = None
    unseen: Floats | None = None
    is_refitted: bool = False

    @classmethod
    def classical(cls, root: Floats, variance: float, df: int | None) -> Covariance:
        return cls("nonrobust", "nonrobust", root, variance, variance * np.eye(root.shape[1]), df)

    @property
    def matrix(self) -> Floats:
        matrix = self.root @ self.inner @ self.root.T
        return (matrix + matrix.T) / 2

    @property
    def distribution(self) -> str:
        """What t statistics are referred to, in words."""
        if self.reference is not None:
            return self.reference.description
        return "normal" if self.df is None else f"t with {self.df:,} df"

    @cached_property
    def own_pivots(self) -> Pivots:
        """Those of the estimates themselves."""
        return Student(self.df) if self.reference is None else self.reference.pivots(self.root)

    def pivots(self, restrictions: Floats) -> Pivots:
        if self.reference is None:
            return Student(self.df)
        return self.reference.pivots(restrictions @ self.root)

    def standard_errors(self, restrictions: Floats | None = None) -> Floats:
        """Of the estimates or their combinations; NaN for a variance unknown or not positive."""
        root = self.root if restrictions is None else restrictions @ self.root
        variances = ((root @ self.inner) * root).sum(axis=1)
        least = VANISHED * self.variance * np.square(root).sum(axis=1)
        is_known = (variances > least) & ~self.is_unseen(restrictions)
        return np.sqrt(np.where(is_known, variances, np.nan))

    def is_unseen(self, restrictions: Floats | None = None) -> Mask:
        root = self.root if restrictions is None else restrictions @ self.root
        missed = 0.0 if self.unseen is None else ((root @ self.unseen) * root).sum(axis=1)
        is_unseen: Mask = missed > MOST_UNSEEN * np.square(root).sum(axis=1)
        return is_unseen
