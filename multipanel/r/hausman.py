"""phtest."""

from __future__ import annotations

from typing import Any

from multipanel.errors import Note, OptionError
from multipanel.formula import parse
from multipanel.formula.from_r.reader import Literal, shown
from multipanel.formula.from_r.scope import refusal
from multipanel.r.arguments import Arguments, chosen
from multipanel.r.linear_panels import EFFECTS, MODELS, translate_plm, varies
from multipanel.r.native import Native
from multipanel.r.plm_panels import Panel, covariance_call
from multipanel.results.results import Results

UNBALANCED = (
    "On unbalanced data this is not plm's statistic, which leaves the constant untransformed and "
    "so changes with the units of the outcome."
)
CONSTANT = (
    "With a regressor that the effects absorb, this is not plm's statistic, which then tests the "
    "wrong coefficients of its auxiliary regression."
)
TWO_WAYS = (
    "This differs from plm's statistic, which takes the residual variance from the auxiliary "
    "regression, and on unbalanced data changes with the units of the outcome."
)


def compare_fits(arguments: Arguments, first: Any, second: Any) -> Native:
    """Each is a native call, a result, or the name of one. As in plm, their order is free."""
    fits = first, second
    if "between" in map(_method, fits) and not any(map(_is_random, fits)):
        raise refusal(
            "A comparison of the between model with another than random effects",
            "Compare 'within' and 'random', which tests the same hypothesis.",
        )
    if _is_random(first) and not _is_random(second):
        first, second = second, first
    return Native("hausman", (first, second), notes=arguments.finish())


def _method(fit: Any) -> object:
    return fit.options.get("method") if isinstance(fit, Native) else getattr(fit, "method", None)


def _is_random(fit: Any) -> bool:
    if isinstance(fit, Results):
        return bool(fit.model.spec.random)
    return isinstance(fit, Native) and fit.function == "fit" and " re(" in str(fit.arguments[0])


def translate_phtest(arguments: Arguments) -> Native:
    models = [
        chosen("model of phtest()", m, MODELS) for m in arguments.values("model") or MODELS[:2]
    ]
    if len(set(models)) != 2 or len(models) != 2:
        raise OptionError("model of phtest() names two models, such as c('within', 'random').")
    is_auxiliary = arguments.choice("method", ("chisq", "aux")) == "aux"
    shared = {"formula": arguments.formula("x")}
    effect = arguments.choice("effect", EFFECTS[:3])
    shared["effect"] = Literal(effect)
    names = ("index",) if is_auxiliary else ("index", "subset", "random.method", "inst.method")
    shared |= {name: node for name in names if (node := arguments.take(name)) is not None}
    covariance = arguments.language("vcov") if is_auxiliary else None
    notes = arguments.finish()
    fits = [
        translate_plm(Arguments("phtest", shared | {"model": Literal(model)}, arguments.frame))
        for model in models
    ]
    if not is_auxiliary:
        return compare_fits(arguments, *fits)
    spec = parse(fits[1].arguments[0])
    if models != ["within", "random"] or spec.instrumented:
        raise refusal("method = 'aux' with instruments or other models", "Use method = 'chisq'.")
    if covariance is not None and (covariance_call(covariance), effect) != (
        ("vcovHC", {}),
        "individual",
    ):
        raise refusal(
            f"vcov = {shown(covariance)} in phtest() with effect = {effect!r}",
            "Use vcovHC with its defaults, and effect = 'individual'.",
        )
    remark = Note(TWO_WAYS) if effect == "twoways" else Note(UNBALANCED, quiet=True)
    notes = (*notes, remark)
    if arguments.frame.source is None or effect != "individual":
        notes += (Note(CONSTANT, quiet=True),)
    else:
        panel = Panel.read(Arguments("phtest", shared, arguments.frame), shared["formula"])
        notes += (Note(CONSTANT),) * any(not varies(own, panel) for own in spec.regressors)
    return Native("hausman", (), {"robust": covariance is not None}, notes, fits[1])
