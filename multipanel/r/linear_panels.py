"""plm, with its instruments, and the mean-group estimators pmg and pcce."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from multipanel.data.evaluator import Categories, Evaluator, Matrix
from multipanel.data.panel import read_index
from multipanel.data.source import Source
from multipanel.data.workspace import Workspace
from multipanel.errors import Note, OptionError
from multipanel.formula import Product, parse
from multipanel.formula.from_r.expressions import column_text
from multipanel.formula.from_r.scope import refusal
from multipanel.formula.from_r.terms import has_intercept, joined
from multipanel.formula.syntax import SHIFTS, functions_in
from multipanel.r.arguments import Arguments
from multipanel.r.native import Native, zero_weight_notes
from multipanel.r.plm_panels import Panel
from multipanel.results.results import Results

MODELS = ("within", "random", "between", "pooling", "fd")
EFFECTS = ("individual", "time", "twoways", "nested")
_OF_MODEL = {"between": "between", "fd": "first_difference"}
_INSTRUMENTED = {"bvk": "g2sls", "baltagi": "ec2sls"}
_CORRELATED = {"baltagi": "hausman_taylor", "am": "amemiya_macurdy", "bms": "breusch_mizon_schmidt"}


def listed(products: Iterable[Product]) -> str:
    return " + ".join(map(str, products))


def translate_plm(arguments: Arguments) -> Native:
    panel = Panel.read(arguments, arguments.formula("formula"), most_parts=3)
    model, effect = arguments.choice("model", MODELS), arguments.choice("effect", EFFECTS)
    if effect == "nested" and model != "random":
        raise refusal(f"effect = 'nested' with model = {model!r}", "Use model = 'random'.")
    terms, options = _effects(panel, model, effect)
    variances = arguments.choice("random.method", ("swar", "walhus", "amemiya", "nerlove", "ht"))
    instruments = arguments.choice("inst.method", ("bvk", "baltagi", "am", "bms"))
    regressors = panel.text()
    if model == "random":
        options["method"] = variances
    if len(panel.parts) == 3 or options.get("method") == "ht":
        is_known = (len(panel.parts), options.get("method"), effect) == (3, "ht", "individual")
        if not is_known or instruments not in _CORRELATED:
            raise refusal(
                "This mix of instruments, random.method and inst.method",
                "A formula of three parts goes with model = 'random', random.method = 'ht', "
                "effect = 'individual' and inst.method = 'baltagi', 'am' or 'bms'.",
            )
        terms, options["method"] = [_correlated(panel)], _CORRELATED[instruments]
    elif len(panel.parts) == 2:
        regressors = _instrumented(panel, model)
        if model == "random" and (variances != "swar" or instruments not in _INSTRUMENTED):
            raise refusal(
                f"random.method = {variances!r} with inst.method = {instruments!r}",
                "With instruments, use 'swar' with 'bvk' or 'baltagi'.",
            )
        options |= {"method": _INSTRUMENTED[instruments]} if model == "random" else {}
    options["weights"] = arguments.numbers("weights", panel.scope)
    options |= (covariance := panel.covariance(arguments.language("vcov")))
    if model == "random" and covariance.get("cov_type") in ("HC0", "HC1", "groupwise"):
        raise refusal("vcovHC's method 'white1' or 'white2' for random effects", "Use 'arellano'.")
    if covariance and effect == "nested":
        raise refusal("vcov with effect = 'nested'", "Use with_cov(cluster=) on the result.")
    if covariance and model == "random" and instruments != "bvk" and len(panel.parts) > 1:
        arguments.note(
            "These errors differ from plm's, whose robust covariance uses other instruments than "
            "its estimates did."
        )
    if model == "random" and variances == "swar" and not has_intercept(panel.parts[0]):
        arguments.note(
            "Without an intercept, plm's variance components can differ from these, and with them "
            "its estimates."
        )
    native = panel.fit(joined(panel.outcome, regressors, terms), **options)
    return replace(native, findings=_negative_variance if effect == "nested" else zero_weight_notes)


def _negative_variance(result: Results) -> list[Note]:
    text = "These numbers differ from plm's, which goes on with a negative nested variance."
    raw = getattr(result.details, "raw_variances", ())
    return [Note(text)] * any(variance < 0 for variance in raw)


def _effects(panel: Panel, model: str, effect: str) -> tuple[list[str], dict[str, Any]]:
    """The terms and the options that say which model it is."""
    if model == "pooling":
        return [], {}
    if model in _OF_MODEL:
        parts = range(len(panel.parts))
        variables = (v for at in parts for product in panel.products(at) for v in product.variables)
        variables_and_outcome = [*variables, parse(f"{panel.outcome} ~ 1").outcome]
        has_lags = any(functions_in(v.expression) & SHIFTS for v in variables_and_outcome)
        if effect == "individual":
            return [], {"method": _OF_MODEL[model]}
        if (model, effect, has_lags) != ("between", "time", False):
            what = f"effect = {effect!r} with model = {model!r}{' and lags' * has_lags}"
            raise refusal(what, "Use effect = 'individual'.")
        return [], {"method": "between", "index": panel.index[1:2], "time": False}
    if effect == "nested":
        if len(panel.index) < 3:
            raise OptionError("effect = 'nested' needs the units' group as the third of index.")
        return [f"re({column_text(panel.index[2])}/{panel.unit})"], {}
    ways = {"individual": [panel.unit], "time": [panel.time], "twoways": [panel.unit, panel.time]}
    return [f"{'fe' if model == 'within' else 're'}({way})" for way in ways[effect]], {}


def _instrumented(panel: Panel, model: str) -> str:
    regressors, instruments = panel.products(0), panel.products(1)
    endogenous = [product for product in regressors if product not in instruments]
    outside = [product for product in instruments if product not in regressors]
    if not endogenous or not outside:
        raise refusal(
            "A list of instruments that " + ("adds none" if endogenous else "has every regressor"),
            "After '|', list the exogenous regressors and the outside instruments.",
        )
    intercepts = {has_intercept(part) for part in panel.parts}
    if len(intercepts) > 1 and model != "within":
        raise refusal("An intercept on only one side of '|'", "Write - 1 on both sides or on none.")
    exogenous = [str(product) for product in regressors if product in instruments]
    zero = ["0"] * (True not in intercepts)
    return " + ".join([*zero, *exogenous, f"[{listed(endogenous)} ~ {listed(outside)}]"])


def _correlated(panel: Panel) -> str:
    """The second part lists what is exogenous, and the third what is so only within the units."""
    regressors, exogenous, within = (panel.products(part) for part in range(3))
    if outside := [product for product in (*exogenous, *within) if product not in regressors]:
        raise refusal(f"The outside instrument {outside[0]} in three parts", "Use mp.fit.")
    correlated = [product for product in regressors if product not in exogenous]
    if not correlated:
        raise refusal("A second part that has every regressor", "Leave out the instruments.")
    unlisted = [product for product in correlated if product not in within]
    if unlisted and panel.arguments.frame.source is None:
        panel.arguments.note(f"This takes it that no unit changes in {listed(unlisted)}.")
    elif varying := [product for product in unlisted if varies(product, panel)]:
        raise refusal(
            f"{varying[0]}, which changes within units and is in neither list of instruments,",
            "Add it to the third part.",
        )
    return f"re({panel.unit}, correlated = {listed(correlated)})"


def varies(product: Product, panel: Panel) -> bool:
    source = Source(panel.arguments.frame.argument().get())
    workspace = Workspace(source, read_index(source, panel.index[:2], None, None))
    assert workspace.index.unit is not None
    units = workspace.key(workspace.index.unit).codes
    for variable in product.variables:
        value = Evaluator(workspace, {}, {}).variable(variable)
        if isinstance(value, Categories):
            values = value.column.spread(range(len(value.column.labels)))
        else:
            values = value.values if isinstance(value, Matrix) else value.floats()
        by_unit = pd.DataFrame(values).groupby(units)
        if (by_unit.max() > by_unit.min()).to_numpy().any():
            return True
    return False


def translate_pmg(arguments: Arguments) -> Native:
    panel = _with_intercept(arguments)
    model = arguments.choice("model", ("mg", "cmg", "dmg"))
    outcome, regressors, options = panel.outcome, panel.text(), {}
    terms = ["trend()"] * arguments.value("trend", bool, False)
    columns = [outcome, *(" * ".join(map(str, p.variables)) for p in panel.products())]
    if model == "cmg":
        terms[:0] = [f"period_mean({column})" for column in columns]
    elif model == "dmg" and terms:
        # plm takes the periods' means from every column but the trend.
        outcome, *others = (f"I({column} - period_mean({column}))" for column in columns)
        regressors = " + ".join(others) or "1"
    elif model == "dmg":
        terms, options = [f"fe({panel.time})"], {"common_terms": "demean"}
    formula = joined(outcome, regressors, [*terms, f"fe({panel.unit})"])
    return panel.fit(formula, method="mean_group", **options)


def translate_pcce(arguments: Arguments) -> Native:
    panel = _with_intercept(arguments)
    is_pooled = arguments.choice("model", ("mg", "p")) == "p"
    terms = [f"cce({panel.unit}, {panel.time})"]
    terms += [f"fe(0 + trend() | {panel.unit})"] * arguments.value("trend", bool, False)
    options = panel.covariance(arguments.language("vcov") if is_pooled else None)
    if options and (options.get("cluster"), options.get("small_sample")) != (panel.unit, None):
        raise refusal("This vcov for pcce()", "Use vcovHC with its defaults.")
    options |= {"small_sample": "none"} if options else {}
    formula = joined(panel.outcome, panel.text(), terms)
    return panel.fit(formula, method="cce" if is_pooled else "mean_group", **options)


def _with_intercept(arguments: Arguments) -> Panel:
    panel = Panel.read(arguments, arguments.formula("formula"))
    if not has_intercept(panel.parts[0]):
        raise refusal(f"A formula without an intercept in {arguments.function}()", "Keep it.")
    return panel
