"""Specification tests. Each takes results and returns a ``TestResult``."""

from multipanel.diagnostics.cointegration_tests import cointegration
from multipanel.diagnostics.dependence import cd
from multipanel.diagnostics.dynamic_tests import ar
from multipanel.diagnostics.effect_tests import effects
from multipanel.diagnostics.exponent import cd_exponent
from multipanel.diagnostics.homogeneity import slopes
from multipanel.diagnostics.instrument_tests import endogeneity, overid, weak_iv
from multipanel.diagnostics.lm_tests import lm
from multipanel.diagnostics.pooling import poolability
from multipanel.diagnostics.serial_tests import serial
from multipanel.diagnostics.spatial_tests import spatial
from multipanel.diagnostics.unit_roots import unit_root
from multipanel.diagnostics.variance_tests import lr

__all__ = [
    "ar",
    "cd",
    "cd_exponent",
    "cointegration",
    "effects",
    "endogeneity",
    "lm",
    "lr",
    "overid",
    "poolability",
    "serial",
    "slopes",
    "spatial",
    "unit_root",
    "weak_iv",
]
