"""What a robust covariance knows about an estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Codes, Floats
from multipanel.kernels import operations
from multipanel.kernels.runtime import row_blocks


@dataclass(frozen=True, eq=False)
class Groups:
    """Codes from 0 without gaps."""

    name: str
    codes: Codes
    count: int

    def lie_inside(self, other: Groups) -> bool:
        return operations.is_nested(self.codes, self.count, other.codes, other.count)

    def intersect(self, other: Groups) -> Groups:
        codes, count = operations.intersect(self.codes, self.count, other.codes, other.count)
        return Groups(f"{self.name}:{other.name}", codes, count)


@dataclass(frozen=True, eq=False)
class Scores:
    """Row r moves the estimates by ``transform @ columns[r] * weights[r] * residuals[r]``.

    That is in the coordinates in which the classical covariance is spherical. The product is never
    stored for all rows.
    """

    columns: Floats
    residuals: Floats
    transform: Floats
    weights: Floats | None = None
    is_frequency: bool = False

    def by_group(self, groups: Groups) -> Floats:
        """Each group's influence on the estimates."""
        scale = self.residuals if self.weights is None else self.residuals * self.weights
        return (
            operations.group_sums(groups.codes, groups.count, self.columns, scale)
            @ self.transform.T
        )

    def clustered(self, groups: Groups) -> Floats:
        """The sum of the outer products of the groups' influences."""
        if groups.count == len(self.residuals) and not self.is_frequency:
            return self.sum_of_squares()
        influence = self.by_group(groups)
        return influence.T @ influence

    def sum_of_squares(self, inflation: Floats | None = None) -> Floats:
        """The sum of the outer products of the observations' influences."""
        scale = self.residuals**2 if inflation is None else self.residuals**2 * inflation
        if self.weights is not None:
            scale *= self.weights if self.is_frequency else self.weights**2
        total = np.zeros((len(self.transform),) * 2)
        for block in row_blocks(len(scale)):
            influence = self.transform @ self.columns[block].T
            total += (influence * scale[block]) @ influence.T
        return total
