"""The functions that users call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from multipanel.api import plan as planning
from multipanel.api.models import Model, build_model, quantile_labels
from multipanel.api.parts import Part, split
from multipanel.api.selection import SELECT_OPTIONS, with_selection
from multipanel.data.build import Needs, SampleOptions, build_sample
from multipanel.data.panel import PanelIndex, read_index
from multipanel.data.source import Source, snapshot
from multipanel.data.weights import Weights, read_spatial
from multipanel.data.workspace import Workspace
from multipanel.effects import Absorber
from multipanel.errors import (
    FormulaError,
    MultipanelError,
    OptionError,
    did_you_mean,
    warn,
)
from multipanel.estimators.features import listed
from multipanel.estimators.nonlinear.catalogue import read_family
from multipanel.estimators.options import Options
from multipanel.estimators.problem import terms_of
from multipanel.estimators.quantile.options import read_quantiles
from multipanel.estimators.registry import REGISTRY
from multipanel.estimators.regression import not_converged
from multipanel.formula import ModelSpec, Product, Variable, parse
from multipanel.formula.syntax import Name, Unary
from multipanel.formula.tokens import quote
from multipanel.kernels.runtime import running
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results

MODEL_OPTIONS = (
    *planning.INDEX_OPTIONS,
    *planning.SAMPLE_OPTIONS,
    *SELECT_OPTIONS,
    "family",
    "quantile",
    "spatial",
)


def model(
    formula: str | ModelSpec,
    data: Any,
    *,
    index: Sequence[str] | None = None,
    time: str | bool | None = None,
    period: float | str | None = None,
    family: Any = "gaussian",
    trials: Any = None,
    quantile: float | Sequence[float] | None = None,
    select: str | ModelSpec | None = None,
    select_family: str | None = None,
    choice: str | None = None,
    alternative: str | None = None,
    weights: Any = None,
    weights_type: str = "analytic",
    spatial: Weights | Mapping[str, Weights] | None = None,
    subset: Any = None,
    missing: str = "drop",
    singletons: str | None = None,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Model:
    """Parse a formula, check it against the data, and build the sample.

    ``data`` is a pandas or polars frame, an Arrow table, a DuckDB relation or a file's path.
    ``index`` names the unit and, last, the time; only lags and some methods and covariances need
    it. ``family`` is the kind of outcome, and ``trials`` the denominator of binomial counts.
    ``quantile``, a number or a list of them, asks for quantile regression.
    ``select`` is the formula of a selection equation, a probit unless ``select_family="logit"``.
    For ``"multinomial"``, ``choice`` groups an occasion's rows and ``alternative`` names them.
    ``spatial`` holds the ``Weights`` of ``slag()`` and ``serr()``, or a dict of them by name.

    >>> import multipanel as mp
    >>> mp.model("y ~ x1 + fe(i:j)", mp.datasets.simulate(), index=["i", "j", "t"]).methods[:4]
    ['within', 'between', 'fgls', 'first_difference']
    """
    options = {name: value for name, value in locals().items() if name in MODEL_OPTIONS}
    for name in unknown:
        raise OptionError(
            f"mp.model has no option {name}=.{did_you_mean(name, MODEL_OPTIONS)} Its options are "
            f"{', '.join(MODEL_OPTIONS)}; those of the estimation go to model.fit."
        )
    sample_options = _sample_options(options)
    spec = _spec(formula, sample_options)
    with running():
        return build_model(spec, _workspace(data, options, False), sample_options, Needs())


@overload
def fit(
    formula: str | ModelSpec,
    data: Any,
    method: str | None = None,
    *,
    by: None = None,
    quantile: float | None = None,
    **options: Any,
) -> Results: ...
@overload
def fit(
    formula: str | ModelSpec | Sequence[str | ModelSpec],
    data: Any,
    method: str | None = None,
    *,
    by: str | None = None,
    **options: Any,
) -> ResultSet: ...
def fit(
    formula: str | ModelSpec | Sequence[str | ModelSpec],
    data: Any,
    method: str | None = None,
    *,
    by: str | None = None,
    **options: Any,
) -> Results | ResultSet:
    """Build a model and fit it, with the options of ``mp.model`` and of ``Model.fit``.

    A list of formulas or quantiles, or ``by=`` a grouping, gives a ``ResultSet``. Models on the
    same rows share their codes, their sort and the columns that have been absorbed.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j) + fe(i:t) + re(j:t)", mp.datasets.simulate())
    >>> result.params.round(1).tolist()
    [1.0, -0.5]
    """
    is_list = isinstance(formula, list | tuple)
    formulas: Any = formula if is_list else [formula]
    if not formulas:
        raise FormulaError("The list of formulas is empty. Give at least one.")
    sample_options = _sample_options(options)
    specs = [_spec(text, sample_options) for text in formulas]
    workspace = _workspace(data, options, is_shared=len(specs) > 1 or by is not None)
    own = {name: value for name, value in options.items() if name not in MODEL_OPTIONS}
    plans = [
        planning.make_plan(s, workspace.index, sample_options, method, own, MODEL_OPTIONS)
        for s in specs
    ]
    results, labels, heads = list[Results](), list[str](), quantile_labels(sample_options)
    with running(plans[0].threads, plans[0].progress):
        parts = (
            [Part("", workspace)]
            if by is None
            else split(workspace, by, specs, sample_options, plans[0].request)
        )
        for part in parts:
            for number, plan in enumerate(plans, 1):
                label = f"({number}) {part.label}".strip() if is_list else part.label
                labels += [f"{label} {head}".strip() for head in heads] or [label]
                try:
                    own_options = replace(sample_options, part=part.rows)
                    built = build_model(plan.spec, part.workspace, own_options, plan.needs)
                    results += built._run(plan, part.notes)
                except MultipanelError as error:
                    if not label:
                        raise
                    raise type(error)(f"In model {label}: {error}") from None
    is_set = is_list or by is not None or bool(heads)
    return ResultSet(tuple(results), tuple(labels)) if is_set else results[0]


def methods() -> pd.DataFrame:
    """The registry: each method, the terms that it needs and accepts, and its own options.

    A name that serves several kinds of model has a row for each.

    >>> import multipanel as mp
    >>> mp.methods().loc["swar", "needs"]
    're()'
    """
    common = set(vars(Options()))
    rows = [
        {
            "method": estimator.name,
            "description": estimator.title,
            "needs": listed(estimator.needs),
            "accepts": listed(estimator.accepts),
            "options": ", ".join(o for o in estimator.option_names if o not in common),
        }
        for estimator in REGISTRY
    ]
    return pd.DataFrame(rows).set_index("method").sort_index(kind="stable")


def within(
    data: Any, effects: str, columns: str | Sequence[str], *, weights: Any = None
) -> pd.DataFrame:
    """The columns less their least-squares fit by some fixed effects.

    The frame has a row for each row of the data. A row with a missing value is left out of the fit,
    and is NaN throughout.

    >>> import multipanel as mp
    >>> data = {"g": ["a", "a", "b", "b"], "x": [1.0, 3.0, 5.0, 9.0]}
    >>> mp.within(data, "fe(g)", ["x"])["x"].tolist()
    [-1.0, 1.0, -2.0, 2.0]
    """
    names = list(
        dict.fromkeys([columns] if isinstance(columns, str) else () if columns is None else columns)
    )
    terms = parse(f"_ ~ {effects}")
    if not terms.fixed or terms != ModelSpec(terms.outcome, effects=terms.fixed):
        raise FormulaError(
            f"mp.within takes only fe() terms, such as 'fe(i:t) + fe(j:t)', but got {effects!r}."
        )
    if not names:
        raise OptionError("mp.within needs the columns to transform. Pass a list of their names.")
    workspace = Workspace(Source(data), PanelIndex())
    for name in names:
        workspace.source.require(name)
    # The unary plus refuses text, which a bare column would turn into dummies.
    *others, last = (Variable(Unary("+", Name(name)), quote(name)) for name in names)
    spec = ModelSpec(
        last, False, tuple(Product((variable,)) for variable in others), effects=terms.fixed
    )
    with running():
        sample = build_sample(spec, workspace, SampleOptions(weights, singletons="keep"), Needs())
        solution = Absorber(list(terms_of(sample).values()), sample.weights).absorb(sample.values)
    warn([*sample.notes, *([] if solution.converged else [not_converged(solution.iterations)])])
    values = solution.residuals[sample.layout.places]
    values[~sample.layout.kept] = np.nan
    return pd.DataFrame(values, sample.layout.row_labels, names, copy=False)


def _spec(formula: str | ModelSpec, options: SampleOptions) -> ModelSpec:
    return formula if isinstance(formula, ModelSpec) else parse(formula, context=options.context)


def _sample_options(given: Mapping[str, Any]) -> SampleOptions:
    own = {
        name: snapshot(given[name])
        for name in planning.SAMPLE_OPTIONS
        if given.get(name) is not None
    }
    if isinstance(own.get("context"), Mapping):
        own["context"] = {name: snapshot(value) for name, value in own["context"].items()}
    own["quantile"] = read_quantiles(given.get("quantile"))
    options = SampleOptions(**own, family=read_family(given.get("family")))
    return with_selection(options, *map(given.get, SELECT_OPTIONS))


def _workspace(data: Any, given: Mapping[str, Any], is_shared: bool) -> Workspace:
    source = Source(data)
    index = read_index(source, *map(given.get, planning.INDEX_OPTIONS))
    return Workspace(source, replace(index, spatial=read_spatial(given.get("spatial"))), is_shared)
