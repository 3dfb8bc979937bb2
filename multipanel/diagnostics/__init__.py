"""Specification tests. Each takes results and returns a ``TestResult``."""

from multipanel.diagnostics.effect_tests import effects

__all__ = ["effects"]
