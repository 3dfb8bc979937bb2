"""Names for the kinds of array that pass between stages, and the source of random probes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.int32]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def probe_generator(stream: int = 0) -> np.random.Generator:
    """Repeatable noise. The seed is one that nobody simulates with, or a probe could be data."""
    return np.random.default_rng([0x9E3779B97F4A7C15, stream])
