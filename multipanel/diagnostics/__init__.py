"""Specification tests. Each takes results and returns a ``TestResult``."""

from multipanel.diagnostics.effect_tests import effects
from multipanel.diagnostics.lm_tests import lm
from multipanel.diagnostics.pooling import poolability
from multipanel.diagnostics.serial_tests import serial

__all__ = ["effects", "lm", "poolability", "serial"]
