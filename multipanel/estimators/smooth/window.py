"""The kernel's window around a point, and the polynomial that is fitted in it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from multipanel.arrays import Floats

Powers = tuple[int, ...]


@dataclass(frozen=True)
class Kernel:
    """``height`` is 1 at 0, and ``decay`` is minus the derivative of its log.

    It is cut at ``reach`` between rows and at ``cell_reach`` between cells. ``rule`` is the
    constant of the rule of thumb.
    """

    height: Callable[[Floats], Floats]
    decay: Callable[[Floats], Floats]
    reach: float
    cell_reach: float
    rule: float


KERNELS = {
    "epanechnikov": Kernel(
        lambda u: np.maximum(1 - u * u, 0.0), lambda u: 2 * u / (1 - u * u), 1.0, 1.0, 2.34
    ),
    "gaussian": Kernel(lambda u: np.exp(-u * u / 2), lambda u: u, 8.0, 4.0, 1.06),
}


@dataclass(frozen=True, eq=False)
class Window:
    """The sample's variables run from ``low`` to ``high``. A rough fit may use coarser cells."""

    kernel_name: str
    degree: int
    bandwidth: Floats
    low: Floats
    high: Floats
    is_rough: bool = False

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.kernel_name]

    @property
    def unit(self) -> Floats:
        """Of the coordinates. In it the polynomial is well scaled, however wide the window."""
        return np.minimum(self.bandwidth, self.high - self.low)

    @property
    def to_kernel(self) -> Floats:
        """Turns coordinates into bandwidths."""
        return self.unit / self.bandwidth

    def coordinates(self, x: Floats) -> Floats:
        return (x - self.low) / self.unit

    def covers(self, x: Floats) -> np.typing.NDArray[np.bool_]:
        slack = 1e-12 * (self.high - self.low)
        return np.asarray(((x >= self.low - slack) & (x <= self.high + slack)).all(axis=1))


@cache
def powers_up_to(degree: int, n_variables: int) -> tuple[Powers, ...]:
    """The constant, then each variable, then the higher terms."""
    return tuple(
        tuple(chosen.count(axis) for axis in range(n_variables))
        for total in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(range(n_variables), total)
    )


def monomial(offsets: Floats, powers: Powers, factor: Floats | None = None) -> Floats:
    product = np.ones(len(offsets)) if factor is None else factor
    for axis, power in enumerate(powers):
        for _ in range(power):
            product = product * offsets[:, axis]
    return product


def monomials(offsets: Floats, terms: tuple[Powers, ...]) -> Floats:
    return np.column_stack([monomial(offsets, powers) for powers in terms])


def derivatives(offsets: Floats, terms: tuple[Powers, ...], axis: int) -> Floats:
    lowered = tuple(tuple(max(p - (k == axis), 0) for k, p in enumerate(own)) for own in terms)
    return np.asarray(monomials(offsets, lowered) * [powers[axis] for powers in terms])
