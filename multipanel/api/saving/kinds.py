"""What a saved file may hold.

The names and fields of these records are the stored format. A record may gain a field with a
default. Any other change needs a new version and a migration in archive.py.
"""

from __future__ import annotations

import dataclasses
import datetime
import importlib
import inspect
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any
from uuid import UUID

from multipanel.data.weights import Weights

# By module. An estimator's records are stored under its family's name too: "mixed.BayesDetails".
RECORDS = {
    "api.models": "Model",
    "data.build": "Needs SampleOptions",
    "data.calendar": "Period",
    "data.choices": "Choices",
    "data.design": "Design DesignColumn Piece",
    "data.instruments": "InstrumentRecipe",
    "data.keys": "Compacted Leaf Merge",
    "data.layout": "Levels",
    "data.panel": "PanelIndex",
    "data.sample": "EffectRecipe LostFunction Recipe",
    "data.smooth": "SmoothRecipe",
    "data.weights": "Weights",
    "effects.rank": "Rank",
    "errors": "Note",
    "estimators.conditional.logit": "ConditionalOptions",
    "estimators.conditional.maximum": "ConditionalDetails",
    "estimators.conditional.multinomial": "ChoiceDetails ChoiceOptions",
    "estimators.dynamic.options": "DynamicOptions",
    "estimators.dynamic.records": "DynamicDetails",
    "estimators.estimate": "Estimate Likelihood PaperCovariance RandomBlock Statistics",
    "estimators.factors.cce": "CceOptions",
    "estimators.factors.interactive": "InteractiveOptions",
    "estimators.factors.records": (
        "CceDetails FactorDetails InteractiveDetails LoadedDetails Spread "
    ),
    "estimators.factors.short_panels": "NeighbourOptions",
    "estimators.instruments.components": "VarianceOptions",
    "estimators.instruments.covariance_gmm": "CovarianceOptions",
    "estimators.instruments.records": "ComponentInstrumentDetails InstrumentDetails Weighted",
    "estimators.integrated.fitting": "IntegralOptions",
    "estimators.integrated.quadrature": "QuadratureOptions",
    "estimators.integrated.reporting": "IntegratedDetails",
    "estimators.linear.fgls": "FglsDetails GroupOptions",
    "estimators.linear.within": "WithinDetails",
    "estimators.mixed.bayes": "BayesDetails BayesOptions",
    "estimators.mixed.components": "ComponentDetails ComponentOptions MomentOptions",
    "estimators.mixed.fitting": "GlsOptions MixedDetails MixedOptions",
    "estimators.mixed.heteroskedastic": "MixedGroupOptions",
    "estimators.mixed.minque": "MinqueOptions",
    "estimators.mixed.projection": "ProjectionOptions QuadraticDetails",
    "estimators.mixed.reml": "LikelihoodDetails LikelihoodOptions",
    "estimators.nonlinear.binomial": "ComplementaryLogLog Logit Probit",
    "estimators.nonlinear.catalogue": "Borrowed",
    "estimators.nonlinear.control_function": "ControlDetails ControlOptions",
    "estimators.nonlinear.exponential": "NegativeBinomial PowerVariance",
    "estimators.nonlinear.ml": "LikelihoodOptions",
    "estimators.nonlinear.multinomial": "Multinomial",
    "estimators.nonlinear.records": "ClusteredMeat FamilyDetails IndexEstimate",
    "estimators.nonlinear.screening": "Direction Limits",
    "estimators.observation.mean_observation": "ObservationOptions",
    "estimators.observation.records": "ObservationDetails",
    "estimators.options": "Options",
    "estimators.quantile.options": "LossOptions QuantileOptions",
    "estimators.quantile.records": "QuantileDetails QuantileEstimate",
    "estimators.ratios.records": "RatioDetails",
    "estimators.ratios.tetrad_gmm": "TetradOptions",
    "estimators.selection.copula": "CopulaDetails CopulaOptions",
    "estimators.selection.heckman": "HeckmanDetails MillsShift",
    "estimators.selection.hmr": "HMROptions HMRShift",
    "estimators.selection.joint": "CopulaShift Dependence",
    "estimators.selection.kyriazidou": "KernelDetails KernelOptions",
    "estimators.selection.records": (
        "CorrectedOptions SelectionDetails SelectionOptions ShiftDetails "
    ),
    "estimators.selection.two_part": "TwoPartDetails",
    "estimators.slopes.iv_plan": "LagOptions",
    "estimators.slopes.mean_group": "MeanGroupOptions TrimmedOptions",
    "estimators.slopes.records": "ByUnit InstrumentedDetails MeanGroupDetails UnitDetails",
    "estimators.smooth.bandwidth": "Choice",
    "estimators.smooth.cells": "Cells",
    "estimators.smooth.options": "SmoothOptions",
    "estimators.smooth.records": "Curve SmoothEstimate",
    "estimators.smooth.window": "Window",
    "estimators.spatial.records": "MomentOptions SpatialDetails SpatialOptions",
    "formula.spec": (
        "CommonFactors Effect Grouping Instrumented LagInstruments ModelSpec Offset Pair "
        "Product Smooth SpatialErrors Variable "
    ),
    "formula.syntax": "Call Chain Constant Items Name Unary",
    "inference.adjustment": "Satterthwaite",
    "inference.cluster_moments": "Links",
    "inference.covariance": "Covariance",
    "inference.outcomes": "TTestResult TestResult",
    "inference.pivots": "Student",
    "inference.wild": "Multipliers WildBootstrap WildPivots",
    "results.bands": "Bands",
    "results.curves": "SmoothDetails",
    "results.fit": "Fit",
    "results.fitted_effects": "LevelTable",
    "results.request": "Request",
    "results.result_set": "ResultSet",
    "results.results": "Results",
}
_WEIGHTS = ("_labels", "_matrix", "_period", "_normalize", "_on")
# Labels that are stored as text.
SPELT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    **{
        kind.__name__: (kind, kind.isoformat, kind.fromisoformat)
        for kind in (datetime.date, datetime.time, datetime.datetime)
    },
}
_FAMILIES = "statsmodels.genmod.families."
_PARAMETERS = ("link", "alpha", "power", "var_power", "eql")


@cache
def classes() -> dict[str, type]:
    found: dict[str, type] = {}
    for module, listed in RECORDS.items():
        parts = module.split(".")
        prefix = f"{parts[1]}." if parts[0] == "estimators" and len(parts) > 2 else ""
        source = importlib.import_module(f"multipanel.{module}")
        found |= {prefix + name: getattr(source, name) for name in listed.split()}
    return found


@cache
def names() -> dict[type, str]:
    return {kind: name for name, kind in classes().items()}


@cache
def fields_of(kind: type) -> dict[str, Callable[[], Any]]:
    """Each with what makes its default, which may be ``MISSING``."""
    if kind is Weights:
        return dict.fromkeys(_WEIGHTS, lambda: dataclasses.MISSING)

    def default(field: dataclasses.Field[Any]) -> Callable[[], Any]:
        factory = field.default_factory
        return (lambda: field.default) if factory is dataclasses.MISSING else factory

    return {field.name: default(field) for field in dataclasses.fields(kind)}


def statsmodels_parts(value: object) -> tuple[str, Any] | None:
    """One of statsmodels' own families or links, as its name and arguments."""
    kind = type(value)
    if kind.__module__ not in (f"{_FAMILIES}family", f"{_FAMILIES}links"):
        return None
    asked = set(inspect.signature(kind).parameters) - {"check_link"}
    # A link's distribution could be any object, but its subclasses fix theirs.
    if kind.__name__ == "CDFLink":
        return None
    arguments = {name: getattr(value, name) for name in _PARAMETERS if name in asked}
    return "statsmodels", (kind.__module__.endswith("links"), kind.__name__, arguments)


def make_statsmodels(is_link: bool, name: str, arguments: dict[str, Any]) -> Any:
    module = importlib.import_module(_FAMILIES + ("links" if is_link else "family"))
    kind = vars(module)[name]
    if not issubclass(kind, module.Link if is_link else module.Family):
        raise ValueError(f"{name} is no family or link")
    return kind(**arguments, **({} if is_link else {"check_link": False}))
