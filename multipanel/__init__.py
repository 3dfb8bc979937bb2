"""Econometrics for multi-dimensional panels.

The public interface is what ``__all__`` lists, here and in ``datasets``, ``diagnostics`` and ``r``.
"""

from multipanel import datasets, diagnostics, r
from multipanel.api import Model, fit, load, methods, model, within
from multipanel.data.files import read
from multipanel.data.weights import Weights
from multipanel.diagnostics.battery import diagnose
from multipanel.diagnostics.comparison import hausman
from multipanel.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    LimitError,
    MissingLibraryError,
    MultipanelError,
    MultipanelWarning,
    OptionError,
    UnsupportedError,
)
from multipanel.explore.counterfactuals import counterfactual
from multipanel.explore.decomposition import decompose
from multipanel.explore.description import describe
from multipanel.explore.eigenfilter import eigenfilter
from multipanel.explore.grid import complete
from multipanel.explore.impacts import impacts
from multipanel.explore.long_run import long_run
from multipanel.explore.search import search_effects
from multipanel.formula import ModelSpec, parse
from multipanel.inference.outcomes import TestResult
from multipanel.report.document import Report
from multipanel.report.maketables import for_maketables
from multipanel.report.table import table
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "FormulaError",
    "IdentificationError",
    "LimitError",
    "MissingLibraryError",
    "Model",
    "ModelSpec",
    "MultipanelError",
    "MultipanelWarning",
    "OptionError",
    "Report",
    "ResultSet",
    "Results",
    "TestResult",
    "UnsupportedError",
    "Weights",
    "complete",
    "counterfactual",
    "datasets",
    "decompose",
    "describe",
    "diagnose",
    "diagnostics",
    "eigenfilter",
    "fit",
    "for_maketables",
    "hausman",
    "impacts",
    "load",
    "long_run",
    "methods",
    "model",
    "parse",
    "r",
    "read",
    "search_effects",
    "table",
    "within",
]
