"""Reads ``select=``, and makes a result of the selection equation's fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from multipanel.api.plan import Plan, model_features
from multipanel.data.build import SampleOptions
from multipanel.data.selection import first_options
from multipanel.errors import FormulaError, OptionError, UnsupportedError, check_choice
from multipanel.estimators import registry
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import features_of, listed
from multipanel.estimators.selection.records import ANY_FIXED, SELECT_FAMILIES, SelectionDetails
from multipanel.formula import ModelSpec, parse
from multipanel.results.request import read_request

if TYPE_CHECKING:
    from multipanel.api.models import Model

SELECT_OPTIONS = ("select", "select_family")


def with_selection(options: SampleOptions, select: Any, family: Any) -> SampleOptions:
    check_choice("select_family", family, SELECT_FAMILIES)
    if select is None:
        if family is not None:
            raise OptionError("select_family= needs select=, the formula of the selection.")
        return options
    if not isinstance(select, str | ModelSpec):
        raise OptionError("select= takes a formula, such as 'd ~ x + z + fe(i)'.")
    try:
        spec = select if isinstance(select, ModelSpec) else parse(select, context=options.context)
    except FormulaError as error:
        raise FormulaError(f"In select=: {error}") from None
    if other := features_of(spec) - ANY_FIXED:
        raise UnsupportedError(
            f"select= cannot take {listed(other, ' or ')}. Use regressors, fe() and offset()."
        )
    return replace(options, select=spec, select_family=family)


def with_first_stage(model: Model, plan: Plan, estimate: Estimate) -> Estimate:
    """The first stage has the fit's covariance, with plain clusters in place of any resampling."""
    details = estimate.details
    if not isinstance(details, SelectionDetails):
        return estimate
    stage, request = details.first_stage, plan.request
    options = first_options(model._options, stage.sample.recipe.family)
    features = model_features(stage.sample.spec, options)
    estimator = registry.choose(stage.method, features)
    if request.kind in ("bootstrap", "CR2", "CR3"):
        request = replace(request, kind="cluster", keywords={})
    elif request.kind in ("HC2", "HC3", "groupwise"):
        request = replace(request, kind="HC1", groups=(), keywords={})
    elif stage.method == "conditional" and request.kind != "cluster":
        request = read_request(stage.sample.spec)
    own = estimator.options(plan.options.tol, plan.options.maxiter, plan.options.rng)
    plan = replace(plan, estimator=estimator, options=own, request=replace(request, resolved={}))
    model = replace(
        model, _recipe=stage.sample.recipe, _rows=stage.sample, _options=options, _features=features
    )
    result = model._result(plan, stage.estimate())
    return replace(estimate, details=replace(details, first_stage=result))
