"""Loops over rows: compiled kernels, their NumPy twins, and the threads that run them.

``compiled`` and ``plain`` offer the same functions. A kernel works on one block of rows and
writes into arrays that its caller provides.
"""

from __future__ import annotations

from types import ModuleType

from multipanel.kernels import plain

COMPILED_FROM_ROWS = 100_000


def for_rows(n_rows: int) -> ModuleType:
    """The kernels for data of this size. Small data never load the compiler."""
    if n_rows < COMPILED_FROM_ROWS:
        return plain
    from multipanel.kernels import compiled

    return compiled
